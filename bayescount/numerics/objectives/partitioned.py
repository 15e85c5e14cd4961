"""The log-likelihood of rows that lie on workers. Only θ goes out, and only sums come back."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from typing import Any

import numpy as np

from bayescount.errors import InputError
from bayescount.families.base import Constraint
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.likelihood.totals import Totals
from bayescount.numerics.objectives.base import Constraints, Objective, Value
from bayescount.numerics.objectives.plain import Plain, limits_in
from bayescount.support.compilation import Array
from bayescount.support.partitions import Partitions


def _value(theta: Array, rows: Likelihood) -> Value:
    return Plain(rows)(theta)


def _heights(thetas: Array, rows: Likelihood) -> Array:
    return Plain(rows).heights(thetas)


def _clearance(constraint: int, theta: Array, rows: Likelihood) -> float:
    return rows.clearance(rows.family.constraints[constraint], theta)


def _tightest(points: list[Array], rows: Likelihood) -> Predictors:
    return Plain(rows).tightest_rows(points)


class Partitioned(Objective):
    """Σ wᵢ ln P(yᵢ) over all partitions. Its `likelihood` is only a sample of their rows."""

    is_sampled = True

    def __init__(self, sample: Likelihood, partitions: Partitions | None, totals: Totals) -> None:
        self.likelihood = sample
        #: Each partition's likelihood. A fit that is read from a file has none.
        self.partitions = partitions
        self.totals = totals
        self.lower = sample.lower
        self.upper = sample.upper
        self.log_scaled = sample.unbounded_variances
        #: Takes θ to the coordinates that the partitions have, and the changes that made it so.
        self._to_own = np.eye(len(sample.lower))
        self._mixings: tuple[tuple[Array, Array], ...] = ()

    def gather(self, function: Callable[[Likelihood], Any], purpose: str) -> list[Any]:
        """A function of each partition's rows."""
        if self.partitions is None:
            raise InputError(
                "That needs the Dask table, which a saved fit does not hold. Make the Model again, "
                "and fit it with start= these estimates."
            )
        return self.partitions.held().gather(function, purpose)

    def __call__(self, theta: Array) -> Value:
        parts = self.gather(partial(_value, self._to_own @ theta), "The log-likelihood")
        llf, gradient, hessian = reduce(Value.plus, parts)
        with np.errstate(all="ignore"):
            return Value(llf, gradient @ self._to_own, self._to_own.T @ hessian @ self._to_own)

    def heights(self, thetas: Array) -> Array:
        purpose = f"The log-likelihood at {len(thetas):,} points"
        return np.sum(self.gather(partial(_heights, thetas @ self._to_own.T), purpose), axis=0)

    def mixed(self, members: Array, mixing: Array) -> Objective:
        other = copy(self)
        other.likelihood = self.likelihood.mixed(members, mixing)
        other._mixings = (*self._mixings, (members, mixing))  # noqa: SLF001
        other._to_own = self._to_own.copy()  # noqa: SLF001
        other._to_own[:, members] = self._to_own[:, members] @ mixing.T  # noqa: SLF001
        return other

    def merged(self) -> Objective:
        partitions = self.partitions and self.partitions.then(Likelihood.merged)
        return Partitioned(self.likelihood, partitions, self.totals)

    def pilot(self, rows: int) -> tuple[Objective, float]:
        """The sample, however many rows are asked for."""
        sample = self.likelihood
        share = float(sample.weights.sum() / self.totals.weight)
        return Plain(sample.take(slice(None), sample.weights / share)), share

    @property
    def noise(self) -> float:
        return self.totals.noise

    def clearance_of(self, constraint: Constraint, theta: Array) -> float:
        sample = self.likelihood
        if self.partitions is None or sample.sure_clearance(constraint, theta):
            return sample.clearance(constraint, theta)
        work = partial(
            _clearance, sample.family.constraints.index(constraint), self._to_own @ theta
        )
        return float(np.min(self.gather(work, f"The limit {constraint.text}")))

    def clearance(self, theta: Array) -> float:
        constraints = self.likelihood.family.constraints
        return min((self.clearance_of(each, theta) for each in constraints), default=np.inf)

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        if not self.likelihood.family.constraints:
            return None
        work = partial(_tightest, [self._to_own @ point for point in (theta, *probes)])
        found = []
        for rows in self.gather(work, "The rows that are nearest to a limit"):
            for members, mixing in self._mixings:
                rows = rows.mixed(members, mixing)
            found.append(limits_in(self.likelihood.family, rows, theta))
        return Constraints.joined(found)
