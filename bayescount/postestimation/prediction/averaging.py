"""Averages over each row's marginalised random effects, by the trapezoid rule.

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

#: How far the nodes extend, in standard deviations: in one dimension, and in several.
_HALF_WIDTH, _RADIUS = 8.5, 6.0
_CELLS_AT_ONCE = 500_000


class IntegrandShape(NamedTuple):
    """What the trapezoid rule must know of its integrand, a function of the linear predictors."""

    #: The function grows no faster than exp(growth · η), and no feature of it is narrower than
    #: 1/sharpness.
    growth: float = 2.0
    sharpness: float = 1.0
    #: How many numbers the function gives for a row.
    width: int = 1

    @classmethod
    def of_probabilities(cls, largest: float, width: int) -> "IntegrandShape":
        """For probabilities: that of a count y has a peak at least 1/√y wide, on the log scale."""
        return cls(0.0, math.sqrt(largest + 1), width)


def _grid(deviations: Array, shape: IntegrandShape) -> tuple[Array, Array]:
    """Standard normal nodes (J, d) and weights, for directions with these largest SDs."""
    radius = (_RADIUS if len(deviations) > 1 else _HALF_WIDTH) + shape.growth * deviations.max()
    steps = 1 / np.hypot(1, deviations * shape.sharpness)
    half_counts = np.where(deviations > 1e-6, radius / steps, 0)
    remedy = "Ask for fewer counts, or use simulate()."
    limits.require_within(
        np.prod(2 * half_counts + 1), limits.NODES * 50, "Nodes over new groups", remedy
    )
    axes = [
        step * np.arange(-int(r), int(r) + 1) for step, r in zip(steps, half_counts, strict=True)
    ]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    squares = (nodes**2).sum(axis=1)
    weights = np.exp(-squares[squares <= radius**2] / 2)
    return nodes[squares <= radius**2], weights / weights.sum()


def normal_scores(count: int, dimensions: int) -> Array:
    """Quasi-random standard normal values (count, dimensions), from Sobol's sequence.

    If `count` is a power of 2, each column holds the quantiles at (i + ½)/count in some order.
    """
    from scipy.stats.qmc import Sobol  # slow to import

    uniform = Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(count)))
    return np.asarray(ndtri(uniform + 0.5 / len(uniform))[:count])


class TrapezoidRule:
    """Quadrature for some rows at one point, over the marginalised random effects.

    Only the effects in the linear predictors that the integrand depends on are integrated over.
    """

    def __init__(
        self, linear: Linear, point: Array, depends_on: Collection[int], shape: IntegrandShape
    ) -> None:
        self.linear = linear
        self.point = point
        self.shape = shape
        self.linear_predictors = sorted(linear.marginalised_predictors.intersection(depends_on))
        self.weights = np.ones(1)
        if self.linear_predictors:
            used = self.linear_predictors
            covariance = linear.marginalised_covariance(point)[:, used][:, :, used]
            variances, directions = np.linalg.eigh(covariance)
            deviations = np.sqrt(np.maximum(variances, 0))
            self.factors = directions * deviations[:, None, :]
            self.nodes, self.weights = _grid(deviations.max(axis=0), shape)

    def average(self, function: Callable[[Array], Array]) -> Array:
        """The average of a function from kernel arguments (N, K) to values (N, ...)."""
        if not self.linear_predictors:
            return function(self.linear.arguments(self.point))
        centre, total = self.linear.at(self.point), np.zeros(())
        step = max(1, _CELLS_AT_ONCE // (len(self.linear) * self.shape.width))
        for first in range(0, len(self.nodes), step):
            nodes, weights = self.nodes[first : first + step], self.weights[first : first + step]
            shifted = np.repeat(centre[:, None], len(nodes), axis=1)
            shifted[self.linear_predictors] += np.einsum("nsd,jd->sjn", self.factors, nodes)
            values = function(self.linear.predictors.linked(shifted.reshape(len(centre), -1)))
            total = total + np.tensordot(
                weights, values.reshape(len(nodes), -1, *values.shape[1:]), 1
            )
        return np.asarray(total)
