"""Objectives that are made from others: by other bounds, or by adding a log prior."""

from collections.abc import Callable
from copy import copy
from typing import Self

import numpy as np

from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.space import Bounds, ParameterSpace, RestrictedSpace
from bayescount.support.compilation import Array


def holding(space: ParameterSpace, positions: Array | list[int], values: Array | float) -> Bounds:
    """The bounds that hold some coordinates at given values."""
    lower, upper = space.lower.copy(), space.upper.copy()
    lower[positions] = upper[positions] = values
    return Bounds(lower, upper)


class Bounded(Objective):
    """An objective whose bounds are replaced by others."""

    def __init__(self, inner: Objective, bounds: Bounds) -> None:
        self.inner = inner
        self._bounds = bounds
        self.space = RestrictedSpace(inner.space, bounds)

    def _around(self, inner: Objective) -> Self:
        """A copy of this wrapper around another objective."""
        other = copy(self)
        other.inner, other.space = inner, RestrictedSpace(inner.space, self._bounds)
        return other

    def __call__(self, theta: Array) -> Value:
        return self.inner(theta)

    def value_at(self, theta: Array) -> float:
        return self.inner.value_at(theta)

    def with_cheap_hessian(self) -> Objective | None:
        cheap = self.inner.with_cheap_hessian()
        return cheap and self._around(cheap)

    @property
    def noise(self) -> float:
        return self.inner.noise


class BoundedRegression(Bounded, RegressionObjective):
    """A regression's objective within other bounds, as for a profile or a null hypothesis."""

    inner: RegressionObjective

    def __init__(self, inner: RegressionObjective, bounds: Bounds) -> None:
        super().__init__(inner, bounds)
        self.likelihood, self.is_sampled, self.prior = (
            inner.likelihood,
            inner.is_sampled,
            inner.prior,
        )

    def _of_rows(self, inner: RegressionObjective) -> Self:
        other = self._around(inner)
        other.likelihood, other.is_sampled = inner.likelihood, inner.is_sampled
        return other

    def with_likelihood(self, likelihood: Likelihood) -> RegressionObjective:
        return self._of_rows(self.inner.with_likelihood(likelihood))

    def take(self, rows: Array, weights: Array | None = None) -> RegressionObjective:
        return self._of_rows(self.inner.take(rows, weights))

    def pilot(self, rows: int) -> tuple[RegressionObjective, float] | None:
        found = self.inner.pilot(rows)
        return found and (self._of_rows(found[0]), found[1])

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        return self.inner.simulate(theta, generator)

    def completed(self, theta: Array) -> Array:
        return self.inner.completed(theta)

    def further_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        return list(map(self.space.project, self.inner.further_starts(theta, is_doubtful)))


def pinned(
    objective: RegressionObjective, positions: Array | list[int], values: Array | float
) -> RegressionObjective:
    """A regression's objective, with some coordinates held at given values."""
    return BoundedRegression(objective, holding(objective.space, positions, values))


class Penalised(BoundedRegression):
    """A log-likelihood plus a log prior, whose maximum is a MAP estimate.

    `is_mirrored` says whether the prior is smooth and symmetric about the bounds about which the
    likelihood is symmetric: see `ParameterSpace.mirrored`.
    """

    def __init__(
        self, inner: RegressionObjective, prior: Callable[[Array], Value], is_mirrored: bool = True
    ) -> None:
        space = inner.space
        super().__init__(inner, Bounds(space.lower, space.upper, keeps_mirrors=is_mirrored))
        self.prior = self._log_prior = prior

    def value_at(self, theta: Array) -> float:
        return self.inner.value_at(theta) + self._log_prior(theta).llf

    def __call__(self, theta: Array) -> Value:
        return self.inner(theta).plus(self._log_prior(theta))
