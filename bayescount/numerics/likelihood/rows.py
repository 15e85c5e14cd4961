"""A family on some rows: each row's log-probability, with its derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescount.families.base import Constraint, Family
from bayescount.families.kernels.loops import Rows
from bayescount.families.tails.far_above import least_log_total
from bayescount.numerics.likelihood.loops import linear_loops, loops
from bayescount.numerics.likelihood.patterns import covariate_patterns
from bayescount.numerics.likelihood.predictors import CHUNK, Predictors
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads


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
    #: Which parameters are constants or the λ's of epidemic terms, as opposed to coefficients.
    constant: Array
    #: (n, 2) for a censored count: the ends of each row's range. `y` then holds the lower ones.
    ends: Array | None = None

    @property
    def observed(self) -> Array:
        """The observations as the family's loop takes them: `y`, or `ends` if they are censored."""
        return self.y if self.ends is None else self.ends

    def __len__(self) -> int:
        return len(self.y)

    def rows(self, theta: Array, first: int = 0, count: int | None = None) -> Rows:
        """Unweighted log-probabilities, with derivatives in each row's linear predictors."""
        y = self.observed[first:][:count]
        arguments = self.predictors.arguments(theta, first, len(y))
        rows = self.family.evaluate(y, arguments)
        self.predictors.to_linear(arguments, rows.gradient, rows.hessian)
        return rows

    def at_linear(self, linear: Array, with_hessians: bool = True) -> tuple[Array, Array, Array]:
        """Weighted log-probabilities (..., n) at linear predictors (..., K, n), rows last.

        With them come their first (..., K, n) and second (..., K, K, n) derivatives. Latent terms
        need this pass: it starts from linear predictors that their effects have shifted, and not
        from θ, and it leaves the rows unsummed, to be summed by level.
        """
        size, count = linear.shape[-2:]
        tables = np.ascontiguousarray(linear).reshape(-1, size, count)
        logp, gradients = np.empty((len(tables), count)), np.empty(tables.shape)
        hessians = np.empty((len(tables), size * with_hessians, size, count))
        link_table, kernel_loop = self.predictors.link_table, self.family.compile()
        to_linear, (link, rows_last) = loops().to_linear, linear_loops()

        def work(first: int) -> None:
            rows = slice(first, min(first + CHUNK, count))
            some = len(self.y[rows])
            p, g, h = np.empty((some, size)), np.zeros((some, size)), np.zeros((some, size, size))
            for j, table in enumerate(tables):
                link(link_table, table, first, p)
                kernel_loop(self.observed[rows], p, logp[j, rows], g, h)
                to_linear(link_table, p, g, h)
                rows_last(self.weights, first, g, h, logp[j], gradients[j], hessians[j])

        list(in_threads(work, range(0, count, CHUNK)))
        leading = linear.shape[:-2]
        hessians = hessians.reshape(*leading, *hessians.shape[1:])
        return logp.reshape(*leading, count), gradients.reshape(linear.shape), hessians

    def take(self, rows: Array | slice, weights: Array | None = None) -> "Likelihood":
        """The likelihood of a selection of rows, optionally with other weights."""
        return replace(
            self,
            predictors=self.predictors.take(rows),
            y=np.ascontiguousarray(self.y[rows]),
            weights=np.ascontiguousarray(self.weights[rows] if weights is None else weights),
            ends=None if self.ends is None else np.ascontiguousarray(self.ends[rows]),
        )

    def mixed(self, members: Array, mixing: Array) -> "Likelihood":
        """The likelihood with some parameters' columns mixed by a matrix."""
        return replace(self, predictors=self.predictors.mixed(members, mixing))

    def __sizeof__(self) -> int:
        """The bytes that the rows take, by which a Dask worker knows when to spill to disk."""
        dense, entries, _ = self.predictors.flat()
        return sum(a.nbytes for a in (dense.columns, *entries, self.observed, self.weights))

    @property
    def is_weighted(self) -> bool:
        """Whether any row stands for more than one observation."""
        return bool((self.weights != 1).any())

    def response_products(self) -> Array:
        """(k, k): the mean products of the columns, summed over the responses."""
        unit = np.diag(np.arange(self.family.size) < self.family.responses) * 1.0
        share = self.weights / self.weights.sum()
        return self.predictors.sum_hessians(share, np.tile(unit, (len(self), 1, 1)))

    def observation_rows(self) -> Array:
        """Each row's position, as many times as its weight says."""
        return np.repeat(np.arange(len(self)), self.weights.astype(int))

    def merged(self) -> "Likelihood":
        """One weighted row for each set of equal rows, where that is worthwhile."""
        patterns = covariate_patterns([self.predictors], *self.observed.T)
        return self.take(patterns.firsts, patterns.totals(self.weights)) if patterns else self

    @cached_property
    def noise(self) -> float:
        """A bound on rounding in the log-likelihood, whose terms are as large as y ln y.

        At the upper end of a truncated range they are as large as μ, which can grow up to its cap.
        """
        total = float((self.weights[:, None] * self.y).sum())
        size = total * np.log(self.y.max() + 2) + 4 * self.weights.sum()
        if (highest := self.family.response_type.ends[1]) < np.inf:
            size -= least_log_total(highest) * self.weights[self.observed[:, -1] >= highest].sum()
        return float(1e-15 * size)

    @cached_property
    def origin(self) -> Array:
        """The θ that cancels the mean offsets. Distances from it are free of exposure's units."""
        origin = np.zeros(len(self.lower))
        for position in range(self.family.size):
            if mean := np.average(self.predictors.offset(position), weights=self.weights):
                origin -= mean * level_direction(self, position)
        return origin

    @cached_property
    def unbounded_variances(self) -> Array:
        """Which parameters are constants, such as α, that can diverge to infinity."""
        mask = np.zeros(len(self.lower), bool)
        for position, parameter in enumerate(self.family.parameters, self.family.responses):
            if parameter.link == "log" and not parameter.is_rate:
                mask[self.predictors.members(position)] = True
        return mask & self.constant

    @cached_property
    def distinct_rows(self) -> Predictors:
        """The design with one row for each covariate pattern."""
        return self.predictors.distinct()

    def guaranteed_slack(self, constraint: Constraint, theta: Array) -> float:
        """A lower bound on a constraint's slack in any row, or 0 if none is clearly positive.

        There is one where the constrained parameter is a constant that is valid for any rates.
        """
        position = self.family.position_of(constraint.parameter)
        first, safe = self.predictors.members(position)[0], constraint.for_any_rates.get("lower")
        if constraint.side > 0 or safe is None or not self.constant[first]:
            return 0.0
        slack = (theta[first] - safe) / (1 + abs(theta[first]))
        return float(slack) if slack > 1e-3 else 0.0

    def least_slack(self, constraint: Constraint, theta: Array) -> float:
        """The least slack of one of the family's constraints, relative to its parameter's size.

        Where the slack is far from 0, the result may be only a lower bound.
        """
        if guaranteed := self.guaranteed_slack(constraint, theta):
            return guaranteed
        least, position = np.inf, self.family.position_of(constraint.parameter)
        rows = self.distinct_rows if self.family.assemble else self.predictors  # costly constraints
        for first in range(0, len(rows), CHUNK):
            columns = rows.arguments(theta, first, min(CHUNK, len(rows) - first)).T
            slack = self.family.slack(columns, [constraint])
            least = min(least, np.min(slack / (1 + np.abs(columns[position]))))
        return float(least)


def level_direction(likelihood: Likelihood, position: int) -> Array:
    """The change of θ that comes closest to adding 1 to a linear predictor in every row."""
    predictors, weights = likelihood.predictors, likelihood.weights
    direction = np.zeros(len(likelihood.lower))
    direction[predictors.members(position)] = predictors.project(position, weights) / weights.sum()
    return direction
