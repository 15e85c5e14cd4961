"""Intervals for a new count, and for any other quantity that each row has."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
from scipy.special import expit, logit, ndtri

from bayescount.fits.uncertainty import PROBABILITY_DRAWS, Jacobian, summary_of_draws
from bayescount.postestimation.prediction.averaging import normal_scores
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array

#: A function (rows, point) -> (n, W) that gives W numbers for each row.
Quantity = Callable[[Predictive, Array], Array]

_STEP = 1e-5
#: At an estimate, the interval of a new group is read from this many values of its effects.
_NEW_GROUPS = 512
#: For each scale, the transformation from a range to the whole real line, and its inverse.
SCALES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (np.asarray, np.asarray),
    "log": (lambda values: np.log(np.maximum(values, 1e-300)), np.exp),
    "atanh": (lambda values: np.arctanh(np.clip(values, -1 + 1e-16, 1 - 1e-16)), np.tanh),
    "logit": (lambda values: logit(np.clip(values, 1e-300, 1 - 1e-16)), expit),
}


def count_interval(predictive: Predictive, response: int, mean: Array, alpha: float) -> Array:
    """The prediction interval (2, n): the α/2 and 1 - α/2 quantiles of each row's count.

    Probabilities are summed up to a bound, which is doubled for the rows that reach beyond it.
    """
    ends, levels = np.empty((2, len(mean)), int), np.array([alpha / 2, 1 - alpha / 2])
    sizes = np.ceil(np.log2(np.minimum(mean, 1e15) * 1.5 + 8))
    while (size := sizes.min()) < np.inf:
        alike, largest = np.flatnonzero(sizes == size), int(2**size)
        if predictive.family.response_type.is_ordinal:
            largest = len(predictive.family.response_type.levels) - 1
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * largest // 10**7)):
            pmf = predictive.take(rows).marginal(response, largest)
            cdf = pmf.cumsum(axis=1)
            # An underdispersed generalized Poisson ends a little short of 1.
            has_ended = (pmf[:, -1:] == 0) & (cdf[:, -1:] > 0.99)
            cdf /= np.where(has_ended, cdf[:, -1:], 1)
            ends[:, rows] = (cdf < levels[:, None, None] - 1e-12).sum(axis=2)
            sizes[rows] = np.where(ends[1, rows] > largest, size + 1, np.inf)
    return ends


def _jacobian(predictive: Predictive, quantity: Quantity, point: Array) -> Jacobian:
    """The Jacobian of a quantity, by central differences.

    The differences are in each row's linear predictors, and in the variance components.
    """
    linear, size = predictive.linear, predictive.family.size
    steps, changes = _STEP * (0.01 + np.abs(linear.at(point))), []
    for k in range(size):
        shift = np.eye(size)[k, :, None] * steps
        above, below = (quantity(predictive.shifted(each), point) for each in (shift, -shift))
        changes.append((above - below) / (2 * steps[k, :, None]))
    # A parameter on the boundary has no derivative on one side, and no variance either.
    gradients = np.nan_to_num(np.transpose(changes), posinf=0, neginf=0)
    jacobian = Jacobian.stacked([linear.jacobian(gradient) for gradient in gradients])
    first = predictive.design.parameters.of_rows.stop
    for j in range(first, linear.size if linear.marginalised_predictors else first):
        step = _STEP * (np.arange(len(point)) == j)
        difference = quantity(predictive, point + step) - quantity(predictive, point - step)
        jacobian.by_theta[:, j] = difference.T.ravel() / (2 * _STEP)
    return jacobian


def _of_known_groups(rows: Predictive, quantity: Quantity, alpha: float) -> Array:
    """The intervals' ends (2, n, W), from a posterior's draws or by the delta method."""
    found = rows.uncertainty.summarise(
        lambda point: quantity(rows, point).T,
        lambda point: _jacobian(rows, quantity, point),
        alpha,
        most=PROBABILITY_DRAWS,
    )
    return np.array(found[2:]).swapaxes(1, 2)


def _at_normal_score(values: Array, z: float) -> Array:
    """The quantile at Φ(z) along the first axis, of sorted values at evenly spread normal scores.

    It is interpolated between the scores, and so is exact for a normal distribution.
    """
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    above = int(np.clip(np.searchsorted(scores, z), 1, len(scores) - 1))
    share = (z - scores[above - 1]) / (scores[above] - scores[above - 1])
    return np.asarray(values[above - 1] + share * (values[above] - values[above - 1]))


def _of_new_groups(
    rows: Predictive, quantity: Quantity, depends_on: list[int], alpha: float
) -> Array:
    """The intervals' ends (2, n, W) at an estimate, for groups that the fit did not see.

    A new group's linear predictors are normal, with the variance of the estimates plus that between
    groups. That is too wide for the delta method: a probability can rise and fall within it. So the
    quantity is evaluated across the distribution of those predictors that have a new effect. It is
    linearised only in the others, such as a dispersion, which a normal could take out of range.
    """
    uncertainty, typical = rows.uncertainty, rows.typical()
    point, size = uncertainty.point, rows.family.size
    covariance = typical.linear_covariance(uncertainty.covariance)
    covariance = np.nan_to_num(covariance + rows.linear.marginalised_covariance(point))
    variances, directions = np.linalg.eigh(covariance[:, depends_on][:, :, depends_on])
    factors = (directions * np.sqrt(np.maximum(variances, 0))[:, None])[..., ::-1]  # widest first
    has_effect = np.isin(np.arange(size), list(rows.linear.marginalised_predictors))[:, None]

    def at(score: Array) -> Array:
        shift = np.zeros((size, len(factors)))
        shift[depends_on] = (factors @ score).T
        value = quantity(typical.shifted(shift * has_effect), point)
        if has_effect[depends_on].all():
            return value
        nudged = quantity(typical.shifted(shift * np.where(has_effect, 1, _STEP)), point)
        return np.asarray(value + np.nan_to_num((nudged - value) / _STEP, posinf=0, neginf=0))

    values = np.sort(list(map(at, normal_scores(_NEW_GROUPS, len(depends_on)))), axis=0)
    z = uncertainty.quantile(alpha)
    ends = np.array([_at_normal_score(values, -z), _at_normal_score(values, z)])
    # Where a typical group's interval is not finite, because an estimate diverges or has no
    # covariance, a new group's is not finite either.
    of_typical = _of_known_groups(typical, quantity, alpha)
    return np.where(np.isfinite(of_typical), ends, of_typical)


def interval_of(
    predictive: Predictive,
    quantity: Quantity,
    depends_on: Collection[int],
    width: int,
    scale: str,
    alpha: float,
) -> Array:
    """The intervals' ends (2, n, W) for a quantity of the linear predictors in `depends_on`.

    They come from a posterior's draws, or from the delta method on the given scale. For a row of a
    group that the fit did not see, they are for that one group, and not for the average of groups.
    """
    forward, backward = SCALES[scale]
    uncertainty, linear = predictive.uncertainty, predictive.linear
    # A lone quantity is cheap enough for all of a posterior's draws, as the mean is.
    most = None if width == 1 else PROBABILITY_DRAWS

    def scaled(rows: Predictive, point: Array) -> Array:
        return forward(quantity(rows, point))

    def of_new_groups(rows: Predictive) -> Array:
        if uncertainty.draws is None:
            return _of_new_groups(rows, scaled, sorted(depends_on), alpha)
        drawn = [scaled(*pair) for pair in rows.with_drawn_groups(most)]
        return np.array(summary_of_draws(np.array(drawn), alpha)[2:])

    ends = np.empty((2, len(linear), width))
    is_new = predictive.in_new_groups() & bool(
        linear.marginalised_predictors.intersection(depends_on)
    )
    for chosen, find, points in (
        (~is_new, partial(_of_known_groups, quantity=scaled, alpha=alpha), 0),
        (is_new, of_new_groups, max(_NEW_GROUPS, len(uncertainty.points(most)))),
    ):
        if chosen.any():
            cells = width * (points + len(uncertainty.points(PROBABILITY_DRAWS)) + linear.size)
            pieces = predictive.take(np.flatnonzero(chosen)).pieces(cells)
            with np.errstate(all="ignore"):
                ends[:, chosen] = backward(np.concatenate(list(map(find, pieces)), axis=1))
    return ends
