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
    """The sampler's coordinates are about origin + root @ z, for a standard normal z."""

    #: The same centre in working coordinates.
    theta: Array
    origin: Array
    root: Array
    #: See `coordinates`.
    folds: Array


class Limits(NamedTuple):
    """Of each prior coordinate."""

    lower: Array
    upper: Array


def _rough_posterior(priors: Priors) -> RegressionObjective:
    is_normal = [prior.name == "Normal" for prior in priors.priors]
    centres, scales = np.zeros(len(is_normal)), 2.5 * priors.units
    for j in np.flatnonzero(is_normal):
        centres[j], scales[j] = priors.priors[j].arguments
    rows = priors.from_working / scales[:, None]
    objective = priors.design.objective
    of_latent_terms, is_angle = (
        objective.space.of_latent_terms,
        priors.is_angle[objective.space.of_latent_terms],
    )

    def log_prior(theta: Array) -> Value:
        gap = rows @ theta - centres / scales
        value = Value(float(-gap @ gap) / 2, -gap @ rows, -rows.T @ rows)
        # The Jacobians of ln s and of atanh(sin ψ) keep the parameters of groups off their limits.
        own = theta[of_latent_terms]
        heights = np.where(is_angle, np.cos(own) ** 2, own)
        value.gradient[of_latent_terms] += np.where(is_angle, -2 * np.tan(own), 1 / own)
        value.hessian[of_latent_terms, of_latent_terms] -= np.where(
            is_angle, 2 / heights, 1 / own**2
        )
        return value._replace(llf=value.llf + np.log(heights).sum())

    return Penalised(objective, log_prior, is_mirrored=False)


def _find_mode(priors: Priors, start: Array | None) -> tuple[Array, Normal]:
    """θ at the rough mode, and the normal approximation there in prior coordinates."""
    objective = _rough_posterior(priors)
    path = search(objective, start, tol=0.01, scatter=False)
    covariance = examine(objective, path.theta, path.value).covariance
    if np.isnan(covariance).any():
        covariance = 0.01 * np.eye(len(covariance))
    slopes = priors.from_working * priors.angle_derivatives(path.theta)
    return path.theta, Normal(priors.coordinates(path.theta), slopes @ covariance @ slopes.T)


def _limits_at(priors: Priors, theta: Array) -> Limits:
    """The priors' limits, and those that the rates set, as they are at θ."""
    design, limits = priors.design, Limits(priors.lower.copy(), priors.upper.copy())
    family, predictors = design.family, design.likelihood.predictors
    blocks = {block.linear_predictor: block for block in design.parameters.blocks}
    for constraint in family.constraints:
        block = blocks[family.position_of(constraint.parameter)]
        if block.terms and not priors.is_capped(block):
            continue
        arguments, j = predictors.arguments(theta), block.span.start
        by_row = np.array(constraint.limits(*arguments.T[: block.linear_predictor]))
        if block.terms:  # the intercept can move as far as the tightest row allows
            link = LINKS[str(block.link)]
            by_row = np.maximum(by_row, -BELOW_ONE) if block.link == "atanh" else by_row
            room = link(by_row) - link(arguments[:, block.linear_predictor])
            by_row = priors.from_working[j] @ theta + room
        else:
            by_row = by_row / predictors.matrix(block.linear_predictor) * priors.units[j]
        if constraint.side > 0:
            limits.upper[j] = min(limits.upper[j], by_row.min())
        else:
            limits.lower[j] = max(limits.lower[j], by_row.max())
    return limits


def _in_unbounded_coordinates(normal: Normal, limits: Limits, units: Array) -> Normal:
    """The delta method, except within a standard error of a limit, where it fails.

    A coordinate that near is moved off the limit, and is given a variance of 1 on its own.
    """
    (lower, upper), variances = limits, normal.covariance.diagonal()
    distance = np.minimum(normal.centre - lower, upper - normal.centre)
    is_near = (distance <= np.sqrt(np.abs(variances))) | (variances <= 0)
    moved = inside(normal.centre / units, lower / units, upper / units) * units
    centre = np.where(is_near, moved, normal.centre)

    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    slopes = np.where(is_bounded, 1 / (centre - lower) + 1 / (upper - centre), 1) * ~is_near
    own_variances = is_near * np.where(is_bounded, 1, 0.1 * units) ** 2
    covariance = normal.covariance * slopes * slopes[:, None] + np.diag(own_variances)
    return Normal(to_unbounded(centre, lower, upper), covariance)


@np.errstate(all="ignore")
def near_mode(priors: Priors) -> Normal:
    """The normal, in the prior coordinates with only their own limits taken away."""
    limits = Limits(priors.lower, priors.upper)
    return _in_unbounded_coordinates(_find_mode(priors, None)[1], limits, priors.units)


@np.errstate(all="ignore")
def approximation(priors: Priors, start: Array | None = None) -> Approximation:
    """The normal, in the sampler's coordinates."""
    theta, (centre, covariance) = _find_mode(priors, start)
    normal = Normal(
        priors.to_sampled @ centre, priors.to_sampled @ covariance @ priors.to_sampled.T
    )
    unbounded = _in_unbounded_coordinates(normal, _limits_at(priors, theta), priors.units)
    is_deviation = priors.design.objective.space.of_latent_terms & ~priors.is_angle
    is_folded = is_deviation & (priors.lower == 0) & np.isinf(priors.upper)
    folds = np.where(is_folded, normal.centre, 0)
    # At s = a, v is asinh 1, and moves by 1/√2 for a change of 1 in ln s.
    root = unbounded.root * np.where(is_folded, np.sqrt(0.5), 1)[:, None]
    return Approximation(theta, np.where(is_folded, np.arcsinh(1), unbounded.centre), root, folds)
