"""Deviance residuals: ±√(2(ℓ* - ℓ)), where ℓ* is the highest log-probability that a row could have.

For ℓ*, one response's linear predictor and any zero part are set freely, and all else is held.
"""

import numpy as np

from bayescount.errors import InputError
from bayescount.families.base import Family
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

_GOLDEN = (np.sqrt(5) - 1) / 2
#: A log rate that is as good as 0.
_NO_RATE = -40.0


def _highest(family: Family, y: Array, arguments: Array, slot: int) -> Array:
    """Each row's highest log-probability over one slot: on a grid, then by golden sections."""

    def heights(linear: Array) -> Array:
        moved = arguments.copy()
        moved[:, slot] = np.exp(linear) if family.response_link == "log" else linear
        return family.logpmf(y, moved)

    if family.ordinal:  # a level is likeliest midway between its cuts
        cuts = np.r_[-80, 0, arguments[0, 1:], 80 + arguments[0, 1:].sum()]
        return heights((cuts[:-1] + cuts[1:])[y[:, 0].astype(int)] / 2)
    centres, offsets = np.log(y[:, slot] + 0.5), np.arange(-10.0, 6.0)
    best = centres + offsets[np.argmax([heights(centres + offset) for offset in offsets], axis=0)]
    low, high = best - 1, best + 1
    for _ in range(36):
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        is_left = heights(left) > heights(right)
        low, high = np.where(is_left, low, left), np.where(is_left, right, high)
    return np.asarray(np.maximum(heights((low + high) / 2), heights(np.full(len(y), _NO_RATE))))


@np.errstate(all="ignore")
def deviance_residuals(fitted: Predictive) -> Array:
    """(n, R), at the estimate or at the posterior mean."""
    family, design, point = fitted.family, fitted.design, fitted.uncertainty.point
    if fitted.linear.open_slots:
        raise InputError("Deviance residuals need effects='fitted' or 'zero'.")
    y, observed = design.likelihood.y, design.likelihood.observed
    arguments = fitted.linear.arguments(point)
    logp, gains = family.logpmf(observed, arguments), []
    can_be_certain = observed[:, -1] >= family.support.ends[1]  # as the mean grows without end
    for slot in range(family.responses):
        freed = arguments.copy()
        for at, parameter in enumerate(family.parameters, family.responses):
            if parameter.of_zeros and parameter.response in (None, slot):
                freed[:, at] = ~(y.any(axis=1) if parameter.response is None else y[:, slot] > 0)
        highest = np.where(can_be_certain, 0, _highest(family, observed, freed, slot))
        gains.append(np.maximum(highest - logp, 0))
    weights = design.given_weights if family.quasi else 1
    return np.asarray(
        np.sign(fitted.counts().T - fitted.mean_at(point)) * np.sqrt(2 * weights * np.array(gains))
    ).T
