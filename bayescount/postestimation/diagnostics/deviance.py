"""Deviance residuals: ±√(2(ℓ* - ℓ)), where ℓ* is the log-likelihood of a row's saturated model.

ℓ* is the maximum over one response's linear predictor and any zero part, with all else held fixed.
Under truncation, censoring or a hurdle, ℓ* can be a supremum that is reached only as μ goes to 0 or
to infinity, and it need not be 0: a negative binomial never makes the top of a range certain.
"""

import numpy as np

from bayescount.errors import InputError
from bayescount.families import fully_observed, without_epidemic
from bayescount.families.base import Family
from bayescount.families.tails.far_above import least_log_total
from bayescount.families.tails.sums import between
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array

_GOLDEN = (np.sqrt(5) - 1) / 2
#: The log of a rate that is as good as 0.
_NO_RATE = -40.0
#: Where μ is the mean, the grid for ln μ lies at these distances from the log of the count.
_ABOUT_THE_COUNT = np.arange(-10.0, 6.0)
#: Under truncation, censoring or a hurdle, the grid for ln μ runs from `_NO_RATE` for as long as
#: the kernels stay accurate: to `_LAST`, or to `_LAST_CAPPED` if truncation from above caps μ.
_LAST, _LAST_CAPPED = 29.0, 46.0
#: A log rate that every kernel can take, and that is far above any range.
_HUGE_RATE = 24.0


def _tends_to_certainty(family: Family, y: Array, arguments: Array, on_grid: Array) -> Array:
    """The rows whose probability tends to 1 beyond an end of the grid, however slowly.

    That is possible only for the lowest or the highest count that can be observed. A probability
    that tends to less than 1 levels off within the grid.
    """
    lowest, highest = family.response_type.ends
    is_falling, is_rising = on_grid[0] - on_grid[1] > 1e-9, on_grid[-1] - on_grid[-2] > 1e-9
    if highest < np.inf:  # past its cap on μ, a truncated kernel no longer shows the rise
        far = np.column_stack([np.full(len(y), _HUGE_RATE), arguments[:, 1:]])
        log_total = between(fully_observed(family), family.response_type.ends, far).logp
        is_rising |= log_total < least_log_total(highest)
    return np.asarray(is_falling & (y[:, 0] <= max(lowest, 1)) | is_rising & (y[:, -1] >= highest))


def _saturated_log_likelihood(family: Family, y: Array, arguments: Array, response: int) -> Array:
    """Each row's log-probability, maximised over one response's linear predictor.

    A grid search is refined by a golden-section search.
    """

    def log_probabilities(linear: Array) -> Array:
        moved = arguments.copy()
        moved[:, response] = np.exp(linear) if family.response_link == "log" else linear
        return np.nan_to_num(family.logpmf(y, moved), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    if family.response_type.is_ordinal:  # a level is likeliest midway between its cutpoints
        cutpoints = np.r_[-80, 0, arguments[0, 1:], 80 + arguments[0, 1:].sum()]
        return log_probabilities((cutpoints[:-1] + cutpoints[1:])[y[:, 0].astype(int)] / 2)
    is_wide = family.response_type.is_partly_observed or "hurdle" in family.name
    grid = np.log(y[:, response] + 0.5) + _ABOUT_THE_COUNT[:, None]
    if is_wide:
        rates = np.arange(
            _NO_RATE, _LAST_CAPPED if family.response_type.ends[1] < np.inf else _LAST
        )
        grid = np.broadcast_to(rates[:, None], (len(rates), len(y)))
    on_grid = np.array([log_probabilities(linear) for linear in grid])
    best = grid[on_grid.argmax(axis=0), np.arange(len(y))]
    low, high = best - 1, best + 1
    found = np.maximum(on_grid.max(axis=0), log_probabilities(np.full(len(y), _NO_RATE)))
    for _ in range(36):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = log_probabilities(left), log_probabilities(right)
        # Where both break a constraint of the family, the feasible rates lie toward `best`.
        is_left = np.where(at_left == at_right, best < left, at_left > at_right)
        low, high = np.where(is_left, low, left), np.where(is_left, right, high)
        found = np.maximum(found, np.maximum(at_left, at_right))
    if is_wide and family.responses == 1:
        found[_tends_to_certainty(family, y, arguments, on_grid)] = 0
    return np.asarray(found)


@np.errstate(all="ignore")
def deviance_residuals(fitted: Predictive) -> Array:
    """The deviance residuals (n, R), at the estimate or at the posterior mean."""
    family, design, point = fitted.family, fitted.design, fitted.uncertainty.point
    if fitted.linear.marginalised_predictors:
        raise InputError("Deviance residuals need effects='fitted' or 'zero'.")
    y, observed = design.likelihood.y, design.likelihood.observed
    arguments = np.column_stack(family.combined(*fitted.linear.arguments(point).T))
    family = without_epidemic(family)
    logp, gains = family.logpmf(observed, arguments), []
    for response in range(family.responses):
        freed = arguments.copy()
        for at, parameter in enumerate(family.parameters, family.responses):
            if parameter.of_zeros and parameter.response in (None, response):
                freed[:, at] = ~(
                    y.any(axis=1) if parameter.response is None else y[:, response] > 0
                )
        gains.append(
            np.maximum(_saturated_log_likelihood(family, observed, freed, response) - logp, 0)
        )
    deviances = 2 * design.weights.precisions * np.array(gains)
    return np.asarray(np.sign(fitted.counts().T - fitted.mean_at(point)) * np.sqrt(deviances)).T
