"""A normal distribution near the posterior, from which a sampler starts and takes its scales.

It needs only to be close. So it takes the normal priors as they are, and a mild ridge in place of
the others.
"""

from typing import NamedTuple

import numpy as np

from bayescount.bayes.graph.data import inside
from bayescount.bayes.normal import Normal
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.unbounded import to_unbounded
from bayescount.families.base import BELOW_ONE
from bayescount.numerics.curvature import examine
from bayescount.numerics.objectives.base import Value
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.wrappers import Penalised
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.starts import LINKS
from bayescount.support.compilation import Array


class Approximation(NamedTuple):
    """The sampler's coordinates are about origin + factor @ z, for a standard normal z."""

    #: The approximate mode, in working coordinates.
    theta: Array
    origin: Array
    factor: Array
    #: The scale at which each SD is folded, or 0 for no fold: see `sampler.coordinates`.
    folds: Array


class _Bounds(NamedTuple):
    """The lower and the upper bound of each prior coordinate."""

    lower: Array
    upper: Array


def _rough_posterior(priors: Priors) -> RegressionObjective:
    is_normal = [prior.name == "Normal" for prior in priors.priors]
    centres, scales = np.zeros(len(is_normal)), 2.5 * priors.units
    for j in np.flatnonzero(is_normal):
        centres[j], scales[j] = priors.priors[j].arguments
    rows = priors.from_working / scales[:, None]
    objective = priors.design.objective
    of_latent_terms = objective.space.of_latent_terms
    is_angle = priors.is_angle[of_latent_terms]

    def log_prior(theta: Array) -> Value:
        gap = rows @ theta - centres / scales
        value = Value(float(-gap @ gap) / 2, -gap @ rows, -rows.T @ rows)
        # The Jacobians of ln s and of atanh(sin ψ) keep the variance components off their bounds.
        own = theta[of_latent_terms]
        jacobians = np.where(is_angle, np.cos(own) ** 2, own)
        value.gradient[of_latent_terms] += np.where(is_angle, -2 * np.tan(own), 1 / own)
        value.hessian[of_latent_terms, of_latent_terms] -= np.where(
            is_angle, 2 / jacobians, 1 / own**2
        )
        return value._replace(llf=value.llf + np.log(jacobians).sum())

    return Penalised(objective, log_prior, is_mirrored=False)


def _find_mode(priors: Priors, start: Array | None) -> tuple[Array, Normal]:
    """θ at the rough mode, and the normal approximation there in prior coordinates."""
    objective = _rough_posterior(priors)
    path = search(objective, start, tol=0.01, scatter=False)
    covariance = examine(objective, path.theta, path.value).covariance
    if np.isnan(covariance).any():
        covariance = 0.01 * np.eye(len(covariance))
    derivatives = priors.from_working * priors.angle_derivatives(path.theta)
    return path.theta, Normal(
        priors.coordinates(path.theta), derivatives @ covariance @ derivatives.T
    )


def _bounds_at(priors: Priors, theta: Array) -> _Bounds:
    """The priors' bounds, narrowed by those that the family's constraints set at θ."""
    design, bounds = priors.design, _Bounds(priors.lower.copy(), priors.upper.copy())
    family, predictors = design.family, design.likelihood.predictors
    blocks = {block.linear_predictor: block for block in design.parameters.blocks}
    for constraint in family.constraints:
        block = blocks[family.position_of(constraint.parameter)]
        if block.terms and not priors.is_capped(block):
            continue
        arguments, j = predictors.arguments(theta), block.span.start
        by_row = np.array(family.bounds_of(constraint, arguments.T))
        if block.terms:  # the intercept can move as far as the tightest row allows
            link = LINKS[str(block.link)]
            by_row = np.maximum(by_row, -BELOW_ONE) if block.link == "atanh" else by_row
            slack = link(by_row) - link(arguments[:, block.linear_predictor])
            by_row = priors.from_working[j] @ theta + slack
        else:
            by_row = by_row / predictors.matrix(block.linear_predictor) * priors.units[j]
        if constraint.side > 0:
            bounds.upper[j] = min(bounds.upper[j], by_row.min())
        else:
            bounds.lower[j] = max(bounds.lower[j], by_row.max())
    return bounds


def _in_unbounded_coordinates(normal: Normal, bounds: _Bounds, units: Array) -> Normal:
    """The delta method, except within a standard error of a bound, where it fails.

    A coordinate that near is moved off the bound, and is given a variance of 1 on its own.
    """
    (lower, upper), variances = bounds, normal.covariance.diagonal()
    distance = np.minimum(normal.centre - lower, upper - normal.centre)
    is_near = (distance <= np.sqrt(np.abs(variances))) | (variances <= 0)
    moved = inside(normal.centre / units, lower / units, upper / units) * units
    centre = np.where(is_near, moved, normal.centre)

    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    derivatives = np.where(is_bounded, 1 / (centre - lower) + 1 / (upper - centre), 1) * ~is_near
    own_variances = is_near * np.where(is_bounded, 1, 0.1 * units) ** 2
    covariance = normal.covariance * derivatives * derivatives[:, None] + np.diag(own_variances)
    return Normal(to_unbounded(centre, lower, upper), covariance)


@np.errstate(all="ignore")
def near_mode(priors: Priors) -> Normal:
    """The normal approximation, in prior coordinates that `to_unbounded` has transformed."""
    bounds = _Bounds(priors.lower, priors.upper)
    return _in_unbounded_coordinates(_find_mode(priors, None)[1], bounds, priors.units)


@np.errstate(all="ignore")
def approximation(priors: Priors, start: Array | None = None) -> Approximation:
    """The normal approximation in the sampler's coordinates. `start` is a θ near the mode."""
    theta, (centre, covariance) = _find_mode(priors, start)
    normal = Normal(
        priors.to_sampled @ centre, priors.to_sampled @ covariance @ priors.to_sampled.T
    )
    unbounded = _in_unbounded_coordinates(normal, _bounds_at(priors, theta), priors.units)
    is_deviation = priors.design.objective.space.of_latent_terms & ~priors.is_angle
    is_folded = is_deviation & (priors.lower == 0) & np.isinf(priors.upper)
    folds = np.where(is_folded, normal.centre, 0)
    # At s = a, v is asinh 1, and moves by 1/√2 for a change of 1 in ln s.
    factor = unbounded.factor * np.where(is_folded, np.sqrt(0.5), 1)[:, None]
    return Approximation(theta, np.where(is_folded, np.arcsinh(1), unbounded.centre), factor, folds)
