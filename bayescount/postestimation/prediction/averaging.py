"""Averages over the open effects of each row, by the trapezoid rule.

For a smooth integrand under a normal density its error falls as exp(-2π²(width/step)²), where the
width is that of the integrand's sharpest feature. Unlike Gauss-Hermite nodes, evenly spaced ones
therefore serve for the narrow peak of a large count's probability, wherever that lies.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayescount import limits
from bayescount.postestimation.prediction.linear import Linear
from bayescount.support.compilation import Array

#: How far the nodes reach, in standard deviations: in one direction, and in several.
_REACH, _RADIUS = 8.5, 6.0
_CELLS_AT_ONCE = 500_000


class Shape(NamedTuple):
    """What the rule must know of a function of the linear predictors."""

    #: It grows no faster than exp(growth · η), and changes over no less than 1/sharpness.
    growth: float = 2.0
    sharpness: float = 1.0
    #: How many numbers it gives for a row.
    width: int = 1

    @classmethod
    def of_probabilities(cls, largest: float, width: int) -> "Shape":
        """A count y makes a peak of width 1/√y or more, on the log scale."""
        return cls(0.0, math.sqrt(largest + 1), width)


def _grid(deviations: Array, shape: Shape) -> tuple[Array, Array]:
    """Standard normal nodes (J, d) and weights, for directions with these largest SDs."""
    radius = (_RADIUS if len(deviations) > 1 else _REACH) + shape.growth * deviations.max()
    steps = 1 / np.hypot(1, deviations * shape.sharpness)
    reaches = np.where(deviations > 1e-6, radius / steps, 0)
    remedy = "Ask for fewer counts, or use simulate()."
    limits.require_within(
        np.prod(2 * reaches + 1), limits.NODES * 50, "Nodes over new groups", remedy
    )
    axes = [step * np.arange(-int(r), int(r) + 1) for step, r in zip(steps, reaches, strict=True)]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    squares = (nodes**2).sum(axis=1)
    weights = np.exp(-squares[squares <= radius**2] / 2)
    return nodes[squares <= radius**2], weights / weights.sum()


def normal_scores(count: int, dimensions: int) -> Array:
    """(count, dimensions): evenly spread standard normal values, from Sobol's sequence.

    If `count` is a power of 2, each column holds the quantiles at (i + ½)/count in some order.
    """
    from scipy.stats.qmc import Sobol  # slow to import

    uniform = Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(count)))
    return np.asarray(ndtri(uniform + 0.5 / len(uniform))[:count])


class Average:
    """The rule for some rows at one point, over the open effects in the slots that matter."""

    def __init__(self, linear: Linear, point: Array, slots: Collection[int], shape: Shape) -> None:
        self.linear = linear
        self.point = point
        self.shape = shape
        self.linear_predictors = sorted(linear.open_linear_predictors.intersection(slots))
        self.weights = np.ones(1)
        if self.linear_predictors:
            covariance = linear.open_covariance(point)[:, self.linear_predictors][
                :, :, self.linear_predictors
            ]
            variances, directions = np.linalg.eigh(covariance)
            deviations = np.sqrt(np.maximum(variances, 0))
            self.roots = directions * deviations[:, None, :]
            self.nodes, self.weights = _grid(deviations.max(axis=0), shape)

    def of(self, function: Callable[[Array], Array]) -> Array:
        """The average of a function from kernel arguments (N, K) to values (N, ...)."""
        if not self.linear_predictors:
            return function(self.linear.arguments(self.point))
        centre, total = self.linear.at(self.point), np.zeros(())
        step = max(1, _CELLS_AT_ONCE // (len(self.linear) * self.shape.width))
        for first in range(0, len(self.nodes), step):
            nodes, weights = self.nodes[first : first + step], self.weights[first : first + step]
            shifted = np.repeat(centre[:, None], len(nodes), axis=1)
            shifted[self.linear_predictors] += np.einsum("nsd,jd->sjn", self.roots, nodes)
            values = function(self.linear.predictors.linked(shifted.reshape(len(centre), -1)))
            total = total + np.tensordot(
                weights, values.reshape(len(nodes), -1, *values.shape[1:]), 1
            )
        return np.asarray(total)
