"""New coordinates for a fit, in which a reported parameter is a coordinate and can be fixed.

The search works on orthonormal columns, so a reported coefficient is a combination of several
coordinates. Profiles and likelihood ratio tests need it to be a single one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescount.errors import InputError
from bayescount.fits.fit import Estimate
from bayescount.latent.angles import to_angle
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.wrappers import pinned
from bayescount.support.compilation import Array


class _Reparameterised(NamedTuple):
    """Converts θ from one covariance parameterisation of a latent term to another."""

    span: slice
    old: CovarianceParameterisation
    new: CovarianceParameterisation

    def __call__(self, theta: Array) -> Array:
        moved = theta.copy()
        moved[self.span] = self.new.matching(self.old, theta[self.span])
        return moved


class Aligned(NamedTuple):
    """An objective in coordinates of which one, at `position`, determines a reported parameter.

    The parameter is `unit` times that coordinate or, if it has `bounds`, follows its sine.
    """

    objective: RegressionObjective
    position: int
    unit: float
    #: Takes the fit's θ, once it is `reparameterised`, to the new coordinates. Its own inverse.
    reflection: Array
    reparameterised: _Reparameterised | None = None
    #: The parameter's bounds, if its coordinate is an angle.
    bounds: tuple[float, float] | None = None

    def moved(self, theta: Array) -> Array:
        """A θ of the fit, converted to the new coordinates."""
        return self.reflection @ (self.reparameterised(theta) if self.reparameterised else theta)

    def held(self, value: float) -> RegressionObjective:
        """The objective with the parameter fixed at a value."""
        coordinate = to_angle(value, *self.bounds) if self.bounds else value / self.unit
        return pinned(self.objective, [self.position], coordinate)


def _aligned_variance_component(fit: Estimate, position: int, owner: int) -> Aligned:
    """Coordinates in which a variance component of the latent term `owner` can be fixed.

    On the random effects' columns as written, each SD is a coordinate, and so is the correlation of
    the first two effects. For another correlation, its two effects are put first.
    """
    parameters, objective = fit.design.parameters, fit.objective
    span = parameters.groups[owner].span
    assert isinstance(objective, Integrated)
    parameterisation, own = objective.terms[owner].parameterisation, position - span.start
    is_angle, order = bool(parameterisation.is_angle[own]), np.arange(parameterisation.effects)
    if parameterisation.is_correlation[own]:
        pair = [side[own - parameterisation.effects] for side in parameterisation.pairs]
        order, own = np.r_[pair, np.delete(order, pair)], parameterisation.effects
    scales = np.linalg.norm(parameterisation.basis, axis=1)
    new = replace(
        parameterisation, basis=np.diag(scales)[:, order], blocks=parameterisation.blocks[order]
    )
    return Aligned(
        objective.with_parameterisation(owner, new),
        span.start + own,
        1.0 if is_angle else float(scales[own]),
        np.eye(len(fit.params)),
        _Reparameterised(span, parameterisation, new),
        (parameters.lower[position], parameters.upper[position]) if is_angle else None,
    )


def aligned(fit: Estimate, position: int) -> Aligned:
    """Coordinates in which the reported parameter at `position` can be fixed.

    For a coefficient, they come from a Householder reflection of its block's columns.
    """
    parameters = fit.design.parameters
    if (owner := parameters.group_of(position)) is not None:
        return _aligned_variance_component(fit, position, owner)
    predictors, row = fit.objective.likelihood.predictors, parameters.transform[position]
    reflection, unit = np.eye(len(row)), float(np.linalg.norm(row))
    if parameters.constant[position]:
        return Aligned(fit.objective, position, unit, reflection)
    linear_predictor = predictors.linear_predictor_of[position]
    is_tied = parameters.shared and position in parameters.intercepts
    members = np.flatnonzero(row) if is_tied else predictors.members(linear_predictor)
    normal = (reflection[position] + row / unit)[members]
    householder = 2 * np.outer(normal, normal) / (normal @ normal) - np.eye(len(members))
    reflection[np.ix_(members, members)] = householder
    return Aligned(fit.objective.mixed(members, householder), position, unit, reflection)


def zeroed(fit: Estimate, positions: Sequence[int]) -> tuple[RegressionObjective, Array]:
    """The objective with several fixed-effect parameters held at 0, or at their neutral values.

    Each block's columns are rotated so that the first few coordinates are those that must vanish.
    Also returns the rotation, which takes the fit's θ to the new coordinates.
    """
    parameters, rotated = fit.design.parameters, fit.objective
    rotation, held = np.eye(len(parameters)), list[int]()
    if parameters.shared and set(positions) & set(parameters.intercepts):
        raise InputError("With shared(), an intercept can be tested only on its own, or by Wald.")
    for block in parameters.blocks:
        own = [j for j in positions if block.span.start <= j < block.span.stop]
        if block.is_epidemic:  # each λ is a coordinate already
            held += own
            continue
        if own and block.terms:
            rows = parameters.transform[own, block.span]
            block_rotation = np.linalg.qr(rows.T, mode="complete")[0].T
            rotation[block.span, block.span] = block_rotation
            rotated = rotated.mixed(
                rotated.likelihood.predictors.members(block.linear_predictor), block_rotation
            )
        held += range(block.span.start, block.span.start + len(own))
    return pinned(rotated, held, parameters.neutral[held]), rotation
