"""The one place where an estimate with a covariance and a set of posterior draws differ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from bayescount.errors import require_fraction
from bayescount.numerics.curvature import moves_along
from bayescount.support.compilation import Array

#: Probabilities cost a kernel call per count, so they are averaged over this many posterior draws.
PROBABILITY_DRAWS = 400


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval with coverage 1 - alpha."""
    require_fraction("alpha", alpha)
    return float(ndtri(1 - alpha / 2))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What is known of θ, in working coordinates."""

    theta: Array
    #: For intervals: the one that the caller chose.
    covariance: Array
    #: The one that trusts the family, whatever the caller chose.
    model_based: Array
    #: (S, k) for a posterior.
    draws: Array | None = None
    #: (k, f) directions in which an estimate has no finite value.
    flat: Array | None = None
    #: (k, b) directions that `covariance` says nothing of, each one standard error long.
    blind: Array | None = None
    #: For a quasi fit: the factor by which `model_based` is too small.
    dispersion: float = 1.0
    #: The degrees of freedom of that factor, where intervals allow for them.
    df: int | None = None

    def quantile(self, alpha: float) -> float:
        """The half-width of an interval, in standard errors."""
        z = normal_quantile(alpha)
        return z if self.df is None else float(stdtrit(self.df, 1 - alpha / 2))

    @np.errstate(all="ignore")
    def lacks_error(self, rows: Array, tolerance: float = 1e-6) -> Array:
        """Which linear functions of θ owe more than a share of their variance to blind directions.

        So does one whose variance has all but vanished.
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
            return self.theta[None]
        return self.draws[:: -(-len(self.draws) // (most or len(self.draws)))]

    def average(self, function: Callable[[Array], Any], most: int | None = None) -> Array:
        """A function of θ at the estimate, or its posterior mean."""
        points = self.points(most)
        with np.errstate(all="ignore"):
            return np.asarray(sum(np.asarray(function(theta)) for theta in points) / len(points))

    @np.errstate(all="ignore")
    def summarise(
        self,
        function: Callable[[Array], Array],
        jacobian: Callable[[Array], Array],
        alpha: float,
        positive: bool = False,
        most: int | None = None,
    ) -> tuple[Array, Array, Array, Array]:
        """Estimate, standard error and interval: from the draws, or by the delta method.

        The delta method works on the log scale for a `positive` quantity.
        """
        z = self.quantile(alpha)
        if self.draws is not None:
            values = np.array([function(theta) for theta in self.points(most)])
            lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
            return values.mean(axis=0), values.std(axis=0), lower, upper
        value, slopes = function(self.theta), jacobian(self.theta)
        error = np.sqrt(np.maximum(np.sum(slopes @ self.covariance * slopes, axis=-1), 0))
        # An average over many rows can do without a small part of its variance.
        error = np.where(self.lacks_error(slopes, tolerance=0.05), np.nan, error)
        if self.flat is not None:
            error = np.where(moves_along(slopes, self.flat), np.inf, error)
        if positive:
            factor = np.exp(z * error / np.maximum(value, 1e-300))
            return value, error, value / factor, np.where(np.isinf(factor), np.inf, value * factor)
        return value, error, value - z * error, value + z * error
