"""The one place where an estimate with a covariance and a set of posterior draws differ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bayescount.errors import require_fraction
from bayescount.numerics.curvature import moves_along
from bayescount.numerics.laplace.conditional import Conditional
from bayescount.support.compilation import Array

#: Probabilities cost a kernel call per count, so they are averaged over this many posterior draws.
PROBABILITY_DRAWS = 400


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval with coverage 1 - alpha."""
    require_fraction("alpha", alpha)
    return float(ndtri(1 - alpha / 2))


def summary_of_draws(values: Array, alpha: float) -> tuple[Array, Array, Array, Array]:
    """The mean, the SD and an equal-tailed interval of draws along the first axis."""
    lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
    return values.mean(axis=0), values.std(axis=0), lower, upper


class Jacobian(NamedTuple):
    """The derivatives of N quantities in θ (N, k), and in any random effects (N, m)."""

    by_theta: Array
    by_effects: csr_array | None = None

    def plus(self, other: "Jacobian", sign: float = 1.0) -> "Jacobian":
        """The Jacobian of the sums of two sets of quantities, or with sign -1 the differences."""
        by_theta = self.by_theta + sign * other.by_theta
        if self.by_effects is None or other.by_effects is None:
            return Jacobian(by_theta)
        return Jacobian(by_theta, self.by_effects + sign * other.by_effects)

    def combined(self, matrix: Any) -> "Jacobian":
        """The Jacobian of linear combinations of the quantities, given as the rows of a matrix."""
        by_effects = None if self.by_effects is None else csr_array(matrix) @ self.by_effects
        return Jacobian(matrix @ self.by_theta, by_effects)

    @classmethod
    def stacked(cls, parts: Sequence["Jacobian"]) -> "Jacobian":
        """The Jacobian of several sets of quantities, one after another."""
        sparse = [part.by_effects for part in parts if part.by_effects is not None]
        by_theta = np.concatenate([part.by_theta for part in parts])
        return cls(by_theta, vstack(sparse, "csr") if sparse else None)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What is known of θ, in working coordinates, and of any random effects b.

    A *point* is θ followed by b.
    """

    theta: Array
    #: The covariance of θ that the caller chose, which intervals use.
    covariance: Array
    #: The covariance of θ that trusts the family, whatever the caller chose.
    model_based: Array
    #: The points of a posterior.
    draws: Array | None = None
    #: Directions (k, f) in which the estimate diverges, as under separation.
    flat: Array | None = None
    #: Directions (k, b) in which a sandwich cannot estimate the variance, each one SE long.
    blind: Array | None = None
    #: For a quasi fit: the factor by which `model_based` is too small.
    dispersion: float = 1.0
    #: The degrees of freedom of `covariance`. Wald tests and intervals use t and F on these, or
    #: with None the normal distribution and χ².
    df: int | None = None
    #: Finds what is known of the random effects, if there are any.
    find_effects: Callable[[], Conditional] | None = None

    @cached_property
    def effects(self) -> Conditional:
        """The conditional distribution of the random effects. The fit must have some."""
        assert self.find_effects is not None
        return self.find_effects()

    @property
    def point(self) -> Array:
        """The estimate, or the posterior mean."""
        return np.r_[self.theta, self.effects.values] if self.find_effects else self.theta

    def through_effects(self, jacobian: Jacobian) -> Array:
        """The total derivatives in θ, including those through the effects' conditional modes."""
        if jacobian.by_effects is None:
            return jacobian.by_theta
        return np.asarray(jacobian.by_theta + jacobian.by_effects @ self.effects.jacobian)

    def variances_given_theta(self, jacobian: Jacobian) -> Array | float:
        """The variances that the effects would still give if θ were known."""
        return 0.0 if jacobian.by_effects is None else self.effects.variances(jacobian.by_effects)

    def quantile(self, alpha: float) -> float:
        """The half-width of an interval, in standard errors."""
        z = normal_quantile(alpha)
        return z if self.df is None else float(stdtrit(self.df, 1 - alpha / 2))

    def pvalues(self, statistics: Array) -> Array:
        """Two-sided p-values of estimates that are divided by their standard errors."""
        tails = -np.abs(statistics)
        return np.asarray(2 * (ndtr(tails) if self.df is None else stdtr(self.df, tails)))

    @np.errstate(all="ignore")
    def lacks_error(self, rows: Array, tolerance: float = 1e-6) -> Array:
        """Which linear functions of θ get no standard error from a sandwich covariance.

        They are those that owe more than the share `tolerance` of their model-based variance to the
        `blind` directions, and those whose sandwich variance has all but vanished.
        """
        if self.blind is None:
            return np.zeros(rows.shape[:-1], bool)
        variance = self.dispersion * np.sum(rows @ self.model_based * rows, axis=-1)
        unseen = np.sum((rows @ self.blind) ** 2, axis=-1)
        chosen = np.sum(rows @ self.covariance * rows, axis=-1)
        return np.asarray((unseen > tolerance * variance) | (chosen < 1e-8 * variance))

    def points(self, most: int | None = None) -> Array:
        """The estimate as one row, or evenly spaced posterior draws."""
        if self.draws is None:
            return self.point[None]
        return self.draws[:: -(-len(self.draws) // (most or len(self.draws)))]

    def at_one_draw(self, generator: np.random.Generator) -> "Uncertainty":
        """A posterior with only a random one of its draws, or an estimate as it is."""
        if self.draws is None:
            return self
        return replace(self, draws=self.draws[[generator.integers(len(self.draws))]])

    def average(self, function: Callable[[Array], Any], most: int | None = None) -> Array:
        """A function of a point at the estimate, or its posterior mean."""
        points = self.points(most)
        with np.errstate(all="ignore"):
            return np.asarray(sum(np.asarray(function(theta)) for theta in points) / len(points))

    @np.errstate(all="ignore")
    def summarise(
        self,
        function: Callable[[Array], Array],
        jacobian: Callable[[Array], Jacobian],
        alpha: float,
        positive: bool = False,
        most: int | None = None,
        further_variance: Array | float = 0.0,
    ) -> tuple[Array, Array, Array, Array]:
        """Estimate, standard error and interval: from the draws, or by the delta method.

        The delta method works on the log scale for a `positive` quantity.
        """
        z = self.quantile(alpha)
        if self.draws is not None:
            return summary_of_draws(np.array(list(map(function, self.points(most)))), alpha)
        value, direct = np.asarray(function(self.point)), jacobian(self.point)
        total = self.through_effects(direct)
        variance = np.sum(total @ self.covariance * total, axis=-1)
        error = np.sqrt(np.maximum(variance, 0) + self.variances_given_theta(direct))
        # An average over many rows can do without a small part of its variance.
        error = np.where(self.lacks_error(total, tolerance=0.05), np.nan, error)
        if self.flat is not None:
            error = np.where(moves_along(total, self.flat), np.inf, error)
        error = np.sqrt(error.reshape(value.shape) ** 2 + further_variance)
        if positive:
            factor = np.exp(z * error / np.maximum(value, 1e-300))
            return value, error, value / factor, np.where(np.isinf(factor), np.inf, value * factor)
        return value, error, value - z * error, value + z * error
