"""The fitted distribution of some rows. A posterior gives the posterior predictive one."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.families.jet import seeds
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import PROBABILITY_DRAWS
from bayescount.numerics.predictors import Predictors
from bayescount.support.compilation import Array


class Predictive:
    """The fitted distribution of some rows."""

    def __init__(self, fit: Fit, predictors: Predictors, index: pd.Index) -> None:
        self.fit = fit
        self.design = fit.design
        self.family = fit.design.family
        self.uncertainty = fit.uncertainty
        self.predictors = predictors
        self.index = index

    @classmethod
    def of(cls, fit: Fit, data: Any = None) -> "Predictive":
        """For new rows, or for the fitted ones."""
        return cls(fit, *fit.design.predictors(data))

    def take(self, rows: Array | slice) -> "Predictive":
        """The same for a selection of rows."""
        return Predictive(self.fit, self.predictors.take(rows), self.index[rows])

    def draw(self, generator: np.random.Generator, tables: int) -> Array:
        """New responses for the rows of several tables, each at a random one of the draws."""
        points = self.uncertainty.points()
        chosen = points[generator.integers(len(points), size=tables)]
        return self.family.sample(
            generator, np.concatenate([*map(self.predictors.arguments, chosen)])
        )

    def _pieces(self, cells_per_row: int) -> Iterator["Predictive"]:
        step = max(1, 2_000_000 // cells_per_row)
        return (self.take(slice(at, at + step)) for at in range(0, len(self.predictors), step))

    def mean_at(self, theta: Array) -> Array:
        """(R, n) means at one θ."""
        return np.array(self.family.moments.mean(*self.predictors.arguments(theta).T))

    def mean_derivatives(self, theta: Array) -> list[tuple[Array, Array]]:
        """For each response, its mean's gradient and Hessian in each row's linear predictors."""
        arguments = self.predictors.arguments(theta)
        jets = self.family.moments.mean(*seeds(arguments))
        return [self.predictors.jet_derivatives(arguments, jet) for jet in jets]

    def mean_jacobian(self, theta: Array) -> Array:
        """(R, n, k) derivatives of the means in θ."""
        return np.array([self.predictors.spread(g) for g, _ in self.mean_derivatives(theta)])

    def mean(self) -> Array:
        """(R, n) means."""
        return self.uncertainty.average(self.mean_at)

    def mean_interval(self, alpha: float) -> Array:
        """(4, R, n): the means, their standard errors, and their lower and upper limits."""
        positive, cells = not self.family.ordinal, len(self.uncertainty.points()) + 100
        parts = [
            self.uncertainty.summarise(piece.mean_at, piece.mean_jacobian, alpha, positive)
            for piece in self._pieces(cells)
        ]
        return np.concatenate(parts, axis=-1)

    def moments(self) -> tuple[Array, Array]:
        """Means (R, n) and covariances (R, R, n), by the law of total covariance."""
        mean = self.mean()

        def spread(theta: Array) -> Array:
            columns = self.predictors.arguments(theta).T
            gap = np.array(self.family.moments.mean(*columns)) - mean
            return np.array(self.family.moments.covariance(*columns)) + gap * gap[:, None]

        scale = self.uncertainty.dispersion / self.design.weight_unit if self.family.quasi else 1
        return mean, scale * self.uncertainty.average(spread)

    def _probabilities(self, function: Any, width: int) -> Array:
        self.family.require_distribution("A probability")
        rows, draws = len(self.predictors), len(self.uncertainty.points(PROBABILITY_DRAWS))
        remedy = "Ask for fewer rows, or a lower max_count."
        limits.require_within(rows * width, limits.TABLE_CELLS, "Probabilities to return", remedy)
        limits.require_within(rows * width * draws, limits.PROBABILITIES, "Probabilities", remedy)

        def averaged(piece: Predictive) -> Array:
            arguments = piece.predictors.arguments
            return self.uncertainty.average(lambda t: function(arguments(t)), PROBABILITY_DRAWS)

        return np.concatenate([averaged(piece) for piece in self._pieces(width)])

    def marginal(self, response: int, largest: int) -> Array:
        """(n, largest + 1) probabilities of one response."""
        return self._probabilities(
            lambda p: self.family.marginal_pmf(response, largest, p), largest + 1
        )

    def frequencies(self, response: int, largest: int) -> Array:
        """For the fitted rows: the expected number of observations at each count."""
        weights, step = self.design.frequencies, max(1, 10**6 // (largest + 1))
        pieces = (slice(at, at + step) for at in range(0, len(weights), step))
        return np.sum(
            [weights[r] @ self.take(r).marginal(response, largest) for r in pieces], axis=0
        )

    def joint(self, counts: Sequence[Any]) -> Array:
        """Each row's probabilities of all combinations of counts, the last varying fastest."""
        size, remedy = math.prod(map(len, counts)), "Give a lower max_count."
        limits.require_within(size, limits.TABLE_CELLS, "Combinations of counts", remedy)
        outcomes = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(size, -1)
        return self._probabilities(lambda p: self.family.pmf_at(outcomes, p), size)

    def reach(self, response: int) -> int:
        """A count above the observed ones, with under 1e-6 beyond it in the widest rows."""
        if self.family.ordinal:
            return len(self.family.levels) - 1
        mean, covariance = self.moments()
        spread = np.nan_to_num(mean[response] + 6 * np.sqrt(covariance[response, response]))
        widest, largest = self.take(np.argsort(spread)[-3:]), int(min(spread.max(), 1e12)) + 4
        for _ in range(4):  # a very heavy tail is cut short
            largest *= 2
            tail = widest.marginal(response, largest)[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
            if tail[largest * 3 // 4] < 1e-7:
                break
        return max(int((tail > 1e-6).sum()), int(self.design.likelihood.y[:, response].max()))
