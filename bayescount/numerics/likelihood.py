"""A family on some rows: each row's log-probability, with its derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescount.families.base import Family, Rows
from bayescount.numerics.predictors import Predictors
from bayescount.support.compilation import Array

#: Rows are evaluated this many at a time, so that memory does not grow with the table.
CHUNK = 8192


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The rows that every objective sums over, and the range of the parameters that they share."""

    family: Family
    predictors: Predictors
    #: (n, R) responses, and (n,) weights.
    y: Array
    weights: Array
    lower: Array
    upper: Array
    #: Which parameters are constants, as opposed to coefficients.
    constant: Array

    def __len__(self) -> int:
        return len(self.y)

    def rows(self, theta: Array, first: int = 0, count: int | None = None) -> Rows:
        """Unweighted log-probabilities, with derivatives in each row's linear predictors."""
        y = self.y[first:][:count]
        arguments = self.predictors.arguments(theta, first, len(y))
        rows = self.family.evaluate(y, arguments)
        self.predictors.to_linear(arguments, rows.gradient, rows.hessian)
        return rows

    def take(self, rows: Array | slice, weights: Array | None = None) -> "Likelihood":
        """A selection of rows."""
        return replace(
            self,
            predictors=self.predictors.take(rows),
            y=np.ascontiguousarray(self.y[rows]),
            weights=np.ascontiguousarray(self.weights[rows] if weights is None else weights),
        )

    @property
    def is_weighted(self) -> bool:
        """Whether any row stands for more than one observation."""
        return bool((self.weights != 1).any())

    def observation_rows(self) -> Array:
        """Each row's position, as many times as its weight says."""
        return np.repeat(np.arange(len(self)), self.weights.astype(int))

    def merged(self) -> "Likelihood":
        """For a design that is the same in every row: one weighted row per distinct outcome."""
        outcome = np.zeros(len(self), int)
        for column in self.y.T:  # number the distinct outcomes, a response at a time
            values, codes = np.unique(column, return_inverse=True)
            keys = outcome * len(values) + codes
            _, first, outcome = np.unique(keys, return_index=True, return_inverse=True)
        return self.take(first, np.bincount(outcome, self.weights))

    @cached_property
    def noise(self) -> float:
        """A bound on rounding in the log-likelihood, whose terms are as large as y ln y."""
        total = float((self.weights[:, None] * self.y).sum())
        return float(1e-15 * (total * np.log(self.y.max() + 2) + 4 * self.weights.sum()))

    @cached_property
    def unbounded_variances(self) -> Array:
        """Which parameters are constants, such as α, that can run to infinity."""
        mask = np.zeros(len(self.lower), bool)
        for slot, parameter in enumerate(self.family.parameters, self.family.responses):
            if parameter.link == "log" and not parameter.is_rate:
                mask[self.predictors.members(slot)] = True
        return mask & self.constant

    def family_clearance(self, theta: Array) -> float:
        """The least slack of the family's constraint, relative to the size of what it limits."""
        least = np.inf
        if self.family.constraint is not None:
            slot = self.family.slot(self.family.constraint.parameter)
            for first in range(0, len(self), CHUNK):
                columns = self.predictors.arguments(theta, first, min(CHUNK, len(self) - first)).T
                least = min(least, np.min(self.family.slack(columns) / (1 + np.abs(columns[slot]))))
        return float(least)
