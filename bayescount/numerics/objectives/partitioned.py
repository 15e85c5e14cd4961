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
from bayescount.numerics.objectives.base import Value
from bayescount.numerics.objectives.plain import Plain, RowSpace, constraints_in
from bayescount.numerics.objectives.regression import RegressionObjective, RegressionSpace
from bayescount.numerics.objectives.space import Constraints
from bayescount.support.compilation import Array
from bayescount.support.partitions import Partitions


def _value(theta: Array, rows: Likelihood) -> Value:
    return Plain(rows)(theta)


def _values_at(thetas: Array, rows: Likelihood) -> Array:
    return Plain(rows).values_at(thetas)


def _least_slack(constraint: int, theta: Array, rows: Likelihood) -> float:
    return rows.least_slack(rows.family.constraints[constraint], theta)


def _tightest_rows(points: list[Array], rows: Likelihood) -> Predictors:
    return RowSpace(rows).tightest_rows(points)


class Partitioned(RegressionObjective):
    """Σ wᵢ ln P(yᵢ) over all partitions. Its `likelihood` is only a sample of their rows."""

    is_sampled = True

    def __init__(self, sample: Likelihood, partitions: Partitions | None, totals: Totals) -> None:
        self.likelihood = sample
        #: Each partition's likelihood. A fit that is read from a file has none.
        self.partitions = partitions
        self.totals = totals
        self.space = _PartitionedSpace(self)
        #: The matrix that takes θ to the partitions' own coordinates.
        self.to_own = np.eye(len(sample.lower))
        #: The arguments of each call of `mixed` that led to that matrix.
        self.mixings: tuple[tuple[Array, Array], ...] = ()

    def gather(self, function: Callable[[Likelihood], Any], purpose: str) -> list[Any]:
        """Apply a function to each partition's likelihood, and collect the results."""
        if self.partitions is None:
            raise InputError(
                "That needs the Dask table, which a saved fit does not hold. Make the Model again, "
                "and fit it with start= these estimates."
            )
        return self.partitions.held().gather(function, purpose)

    def __call__(self, theta: Array) -> Value:
        parts = self.gather(partial(_value, self.to_own @ theta), "The log-likelihood")
        llf, gradient, hessian = reduce(Value.plus, parts)
        with np.errstate(all="ignore"):
            return Value(llf, gradient @ self.to_own, self.to_own.T @ hessian @ self.to_own)

    def values_at(self, thetas: Array) -> Array:
        purpose = f"The log-likelihood at {len(thetas):,} points"
        return np.sum(self.gather(partial(_values_at, thetas @ self.to_own.T), purpose), axis=0)

    def with_likelihood(self, likelihood: Likelihood) -> RegressionObjective:
        raise NotImplementedError("the rows lie on workers, and cannot be replaced")

    def mixed(self, members: Array, mixing: Array) -> RegressionObjective:
        other = copy(self)
        other.likelihood = self.likelihood.mixed(members, mixing)
        other.mixings = (*self.mixings, (members, mixing))
        other.to_own = self.to_own.copy()
        other.to_own[:, members] = self.to_own[:, members] @ mixing.T
        other.space = _PartitionedSpace(other)
        return other

    def merged(self) -> RegressionObjective:
        partitions = self.partitions and self.partitions.then(Likelihood.merged)
        return Partitioned(self.likelihood, partitions, self.totals)

    def pilot(self, rows: int) -> tuple[RegressionObjective, float]:
        """The objective of the stored sample and its share, however many rows are asked for."""
        sample = self.likelihood
        share = float(sample.weights.sum() / self.totals.weight)
        return Plain(sample.take(slice(None), sample.weights / share)), share

    @property
    def noise(self) -> float:
        return self.totals.noise


class _PartitionedSpace(RegressionSpace):
    """The parameters at which the rows of every partition keep their family's constraints."""

    def __init__(self, whole: Partitioned) -> None:
        super().__init__(whole.likelihood)
        self._whole = whole

    def least_slack_of(self, constraint: Constraint, theta: Array) -> float:
        sample = self.likelihood
        if self._whole.partitions is None or sample.guaranteed_slack(constraint, theta):
            return sample.least_slack(constraint, theta)
        work = partial(
            _least_slack, sample.family.constraints.index(constraint), self._whole.to_own @ theta
        )
        return float(np.min(self._whole.gather(work, f"The limit {constraint.text}")))

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        if not self.likelihood.family.constraints:
            return None
        work = partial(_tightest_rows, [self._whole.to_own @ point for point in (theta, *probes)])
        found = []
        for rows in self._whole.gather(work, "The rows that are nearest to a limit"):
            for members, mixing in self._whole.mixings:
                rows = rows.mixed(members, mixing)
            found.append(constraints_in(self.likelihood.family, rows, theta))
        return Constraints.joined(found)
