"""Whether the priors conflict with the data.

Each prior has a range that holds 99% of it. They conflict with the data if a likelihood ratio test
at the 1% level rejects that every parameter is within its range. The test has a degree of freedom
for each bound that is active at the restricted maximum.
"""

from functools import lru_cache

import numpy as np
from scipy.special import chdtri, ndtri

from bayescount.bayes.priors.descriptions import descriptions
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.penalty import confined
from bayescount.bayes.priors.scalar import FLAT, LKJ, Prior
from bayescount.errors import listing
from bayescount.numerics.curvature import examine
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.starts import feasible
from bayescount.support.compilation import Array

_LEVEL = 0.01


@lru_cache(maxsize=256)
def _central_range(prior: Prior, lower: float, upper: float) -> tuple[float, float]:
    """The middle 99% of a prior that is truncated to [lower, upper]."""
    if prior.name in (FLAT.name, LKJ):
        return lower, upper
    if prior.name == "Normal" and np.isinf([lower, upper]).all():
        centre, half_width = prior.arguments[0], prior.arguments[1] * ndtri(1 - _LEVEL / 2)
        return centre - half_width, centre + half_width
    draws = prior.draw(np.random.default_rng(0), 20_000)
    draws = draws[(draws >= lower) & (draws <= upper)]
    if len(draws) < 100:  # nearly all of it is beyond one end, so what is left is at that end
        end = float(np.clip(np.median(prior.draw(np.random.default_rng(0), 100)), lower, upper))
        return end, end
    low, median, high = np.quantile(draws, [_LEVEL / 2, 0.5, 1 - _LEVEL / 2])
    # Where the density stays high right up to an end, values at that end are no surprise.
    if low - lower < 0.03 * (median - lower):
        low = lower
    if upper - high < 0.03 * (upper - median):
        high = upper
    return float(low), float(high)


def _statement(priors: Priors, culprits: Array, estimates: Array, diverging: Array) -> str:
    labels = priors.design.parameters.labels
    first = int(culprits[0])
    whose = "Your prior" if priors.is_custom[first] else "The default prior"
    others = f" The same goes for {listing((labels[j] for j in culprits[1:]), 4)}."
    advice = "Check the prior's scale, or give a wider one with priors=."
    if priors.is_custom[first] and labels[first].endswith("[Intercept]"):
        advice = (
            "An intercept is the value where every predictor is 0: centre the predictors, or "
            "leave the intercept its default prior."
        )
    finding = (
        "give it no finite value" if diverging[first] else f"put it near {estimates[first]:.4g}"
    )
    return (
        f"{whose} of {labels[first]}, {descriptions(priors)[first]}, is in conflict with the data, "
        f"which alone {finding}.{others if len(culprits) > 1 else ''} The "
        f"estimates are a compromise that neither supports. {advice}"
    )


@np.errstate(all="ignore")
def conflicts(priors: Priors, theta: Array) -> list[str]:
    """A statement, if there is a conflict. θ is a point in the bulk of the posterior."""
    objective, unit = priors.design.objective, priors.units
    lower, upper = np.transpose([*map(_central_range, priors.priors, priors.lower, priors.upper)])
    unrestricted = maximize(objective, feasible(objective, theta), tol=0.01, maxiter=50)
    wanted = priors.coordinates(unrestricted.theta)
    beyond = np.maximum(lower - wanted, wanted - upper) / unit
    if not unrestricted.value.finite() or not (beyond > 1e-9).any():
        return []

    ranged = confined(priors, objective, lower, upper)
    restricted = maximize(ranged, feasible(ranged, theta), tol=0.01, maxiter=50)
    reached = priors.coordinates(restricted.theta)
    is_narrowed = np.array([lower > priors.range_lower, upper < priors.range_upper])
    is_active = ((np.abs(reached - [lower, upper]) < 1e-6 * unit) & is_narrowed).any(axis=0)
    statistic = 2 * (unrestricted.value.llf - restricted.value.llf)
    if not restricted.value.finite() or not statistic > chdtri(max(is_active.sum(), 1), _LEVEL):
        return []
    suspects = beyond > 0
    culprits = np.flatnonzero(suspects & is_active if (suspects & is_active).any() else suspects)
    furthest_first = culprits[np.argsort(-beyond[culprits])]
    parameters, end = priors.design.parameters, maximize(objective, unrestricted.theta)
    diverging = examine(objective, end.theta, end.value).unbounded(parameters.transform)
    return [_statement(priors, furthest_first, parameters.reported(end.theta), diverging)]
