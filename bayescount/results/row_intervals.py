"""Intervals for a new count, and for any other quantity that each row has."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from bayescount.fits.uncertainty import PROBABILITY_DRAWS, Slopes
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

#: (rows, point) -> (n, W).
Quantity = Callable[[Predictive, Array], Array]

_STEP = 1e-5
#: Each maps a range to the whole line, and back.
SCALES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (np.asarray, np.asarray),
    "log": (lambda values: np.log(np.maximum(values, 1e-300)), np.exp),
    "atanh": (lambda values: np.arctanh(np.clip(values, -1 + 1e-16, 1 - 1e-16)), np.tanh),
    "logit": (lambda values: logit(np.clip(values, 1e-300, 1 - 1e-16)), expit),
}


def count_interval(predictive: Predictive, response: int, mean: Array, alpha: float) -> Array:
    """(2, n): the α/2 and 1 - α/2 quantiles of each row's count.

    Probabilities are summed up to a bound, which is doubled for the rows that reach beyond it.
    """
    ends, levels = np.empty((2, len(mean)), int), np.array([alpha / 2, 1 - alpha / 2])
    sizes = np.ceil(np.log2(np.minimum(mean, 1e15) * 1.5 + 8))
    while (size := sizes.min()) < np.inf:
        alike, largest = np.flatnonzero(sizes == size), int(2**size)
        if predictive.family.ordinal:
            largest = len(predictive.family.levels) - 1
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * largest // 10**7)):
            pmf = predictive.take(rows).marginal(response, largest)
            cdf = pmf.cumsum(axis=1)
            # An underdispersed generalized Poisson ends a little short of 1.
            has_ended = (pmf[:, -1:] == 0) & (cdf[:, -1:] > 0.99)
            cdf /= np.where(has_ended, cdf[:, -1:], 1)
            ends[:, rows] = (cdf < levels[:, None, None] - 1e-12).sum(axis=2)
            sizes[rows] = np.where(ends[1, rows] > largest, size + 1, np.inf)
    return ends


def _slopes(predictive: Predictive, quantity: Quantity, point: Array) -> Slopes:
    """By central differences in each row's linear predictors, and in the groups' parameters."""
    linear, size = predictive.linear, predictive.family.size
    steps, changes = _STEP * (0.01 + np.abs(linear.at(point))), []
    for slot in range(size):
        shift = np.eye(size)[slot, :, None] * steps
        above, below = (quantity(predictive.shifted(each), point) for each in (shift, -shift))
        changes.append((above - below) / (2 * steps[slot, :, None]))
    # A parameter on its limit has no slope on one side, and no variance either.
    gradients = np.nan_to_num(np.transpose(changes), posinf=0, neginf=0)
    slopes = Slopes.stacked([linear.slopes(gradient) for gradient in gradients])
    first = predictive.design.parameters.of_rows.stop
    for j in range(first, linear.size if linear.open_slots else first):
        step = _STEP * (np.arange(len(point)) == j)
        rise = quantity(predictive, point + step) - quantity(predictive, point - step)
        slopes.by_theta[:, j] = rise.T.ravel() / (2 * _STEP)
    return slopes


def interval_of(
    predictive: Predictive, quantity: Quantity, width: int, scale: str, alpha: float
) -> Array:
    """(2, n, W) ends: from the draws, or by the delta method on the given scale."""
    forward, backward = SCALES[scale]
    uncertainty = predictive.uncertainty

    def scaled(rows: Predictive, point: Array) -> Array:
        return forward(quantity(rows, point))

    def ends(rows: Predictive) -> Array:
        found = uncertainty.summarise(
            lambda point: scaled(rows, point).T,
            lambda point: _slopes(rows, scaled, point),
            alpha,
            most=PROBABILITY_DRAWS,
        )
        return np.array(found[2:]).swapaxes(1, 2)

    cells = width * (len(uncertainty.points(PROBABILITY_DRAWS)) + predictive.linear.size)
    with np.errstate(over="ignore"):
        return backward(np.concatenate([ends(piece) for piece in predictive.pieces(cells)], axis=1))
