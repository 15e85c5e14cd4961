"""Other coordinates for a fit, in which one reported parameter is a coordinate and can be held."""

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
    """Takes θ to one with another chart for one grouping."""

    span: slice
    old: CovarianceParameterisation
    new: CovarianceParameterisation

    def __call__(self, theta: Array) -> Array:
        moved = theta.copy()
        moved[self.span] = self.new.matching(self.old, theta[self.span])
        return moved


class Aligned(NamedTuple):
    """The parameter is `unit` times the coordinate at `position`, or follows an angle's sine."""

    objective: RegressionObjective
    position: int
    unit: float
    #: Takes the fit's θ to the new coordinates, after any change of chart, and is its own inverse.
    mirror: Array
    reparameterised: _Reparameterised | None = None
    #: For an angle: the parameter's range.
    ends: tuple[float, float] | None = None

    def moved(self, theta: Array) -> Array:
        """A point in the new coordinates."""
        return self.mirror @ (self.reparameterised(theta) if self.reparameterised else theta)

    def held(self, value: float) -> RegressionObjective:
        """The objective, with the parameter at a value."""
        coordinate = to_angle(value, *self.ends) if self.ends else value / self.unit
        return pinned(self.objective, [self.position], coordinate)


def _of_group(fit: Estimate, position: int, owner: int) -> Aligned:
    """On the columns as written, an SD is a coordinate, and so is the first two's correlation."""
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
    """For a coefficient, this reflects its block's columns."""
    parameters = fit.design.parameters
    if (owner := parameters.group_of(position)) is not None:
        return _of_group(fit, position, owner)
    predictors, row = fit.objective.likelihood.predictors, parameters.transform[position]
    mirror, unit = np.eye(len(row)), float(np.linalg.norm(row))
    if parameters.constant[position]:
        return Aligned(fit.objective, position, unit, mirror)
    slot = predictors.linear_predictor_of[position]
    is_tied = parameters.shared and position in parameters.intercepts
    members = np.flatnonzero(row) if is_tied else predictors.members(slot)
    normal = (mirror[position] + row / unit)[members]
    reflection = 2 * np.outer(normal, normal) / (normal @ normal) - np.eye(len(members))
    mirror[np.ix_(members, members)] = reflection
    return Aligned(fit.objective.mixed(members, reflection), position, unit, mirror)


def zeroed(fit: Estimate, positions: Sequence[int]) -> tuple[RegressionObjective, Array]:
    """The objective with several of the rows' parameters held at 0, or at their neutral values.

    Each block's columns are rotated so that the first few coordinates are those that must vanish.
    Also gives the rotation, which takes the fit's θ to the new coordinates.
    """
    parameters, turned = fit.design.parameters, fit.objective
    rotation, held = np.eye(len(parameters)), list[int]()
    if parameters.shared and set(positions) & set(parameters.intercepts):
        raise InputError("With shared(), an intercept can be tested only on its own, or by Wald.")
    for block in parameters.blocks:
        own = [j for j in positions if block.span.start <= j < block.span.stop]
        if own and block.terms:
            rows = parameters.transform[own, block.span]
            turn = np.linalg.qr(rows.T, mode="complete")[0].T
            rotation[block.span, block.span] = turn
            turned = turned.mixed(
                turned.likelihood.predictors.members(block.linear_predictor), turn
            )
        held += range(block.span.start, block.span.start + len(own))
    return pinned(turned, held, parameters.neutral[held]), rotation
