"""The log-likelihood of independent rows, with its gradient and Hessian."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np

from bayescount.families.base import Family
from bayescount.families.kernels.jet import seeds
from bayescount.families.kernels.loops import HESSIAN, SMOOTH, VALUE
from bayescount.numerics.likelihood.patterns import covariate_patterns
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.likelihood.sums import has_one_pass, inputs_of, is_long, summed
from bayescount.numerics.objectives.base import Value
from bayescount.numerics.objectives.regression import RegressionObjective, RegressionSpace
from bayescount.numerics.objectives.space import Constraints
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads

#: Of a large table's rows, this many with the least slack are taken as constraints.
_NEAREST = 200
#: How many rows, or how many values of θ, a thread takes at a time.
_PIECE, _POINTS = 12_800, 100


def _derivatives_in_one_pass(inputs: list[Array], theta: Array, piece: range) -> Value:
    [llf], [gradient], hessian = summed(inputs, theta[None], piece, HESSIAN)
    return Value(float(llf), gradient, hessian)


def _value_from_logpmf(rows: Likelihood, theta: Array) -> float:
    """The log-likelihood at θ, from the family's log-probabilities.

    This pass serves where the compiled one does not apply: see `has_one_pass`. Unlike
    `Plain._step_by_step`, it does not form X'WX, which a value alone does not need.
    """
    logp = rows.family.logpmf(rows.observed, rows.predictors.arguments(theta))
    return float(np.einsum("n,n->", logp, rows.weights))


def _values_in_one_pass(inputs: list[Array], thetas: Array) -> Array:
    """The log-likelihood at each θ (m, k), by the compiled pass of `likelihood.sums`."""
    batches = np.array_split(thetas, -(-len(thetas) // _POINTS))
    work = partial(summed, inputs, rows=range(len(inputs[-1])), order=VALUE)
    return np.concatenate([values for values, *_ in in_threads(work, batches)])


class _Table:
    """Rows to sum over, which keep their distinct outcomes once those have been found."""

    def __init__(self, rows: Likelihood) -> None:
        self.rows = rows

    @cached_property
    def outcomes(self) -> Likelihood | None:
        """One weighted row for each distinct outcome, or None if those cannot stand for all rows.

        They can in the second stage of a staged kernel, if its parameter is the same in every row.
        """
        rows = self.rows
        is_shared = not rows.family.parameters or rows.constant[-1]
        if not (rows.family.is_staged and is_shared):
            return None
        patterns = covariate_patterns([], *rows.y.T)
        return rows.take(patterns.firsts, patterns.totals(rows.weights)) if patterns else None


@np.errstate(invalid="ignore")
def _values_in_stages(rows: Likelihood, outcomes: Likelihood, thetas: Array) -> Array:
    """The log-likelihood at each θ: the smooth part for every row, the rest once per outcome.

    This pass exists for speed on many rows and many points. The rest, such as ln y!, depends on a
    row only through its outcome, and a table of counts has few distinct outcomes.
    """
    of_all, of_outcomes = (
        _values_in_one_pass(inputs_of(each, SMOOTH), thetas) for each in (rows, outcomes)
    )
    values = of_all + (_values_in_one_pass(inputs_of(outcomes, VALUE), thetas) - of_outcomes)
    return np.where(np.isfinite(values), values, -np.inf)


class RowSpace(RegressionSpace):
    """The parameters at which every row keeps its family's constraints."""

    def tightest_rows(self, points: Sequence[Array]) -> Predictors:
        """The rows whose constraints have the least slack at any of the given points."""
        rows, family = self.likelihood.distinct_rows, self.likelihood.family
        if len(rows) <= _NEAREST:
            return rows
        slacks = [slack for point in points for slack in family.slack(rows.arguments(point).T)]
        return rows.take(np.unique([np.argpartition(s, _NEAREST)[:_NEAREST] for s in slacks]))

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        family = self.likelihood.family
        if not family.constraints:
            return None
        return constraints_in(family, self.tightest_rows([theta, *probes]), theta)


class Plain(RegressionObjective):
    """The weighted log-likelihood Σ wᵢ ln P(yᵢ) of a model without latent terms."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.space = RowSpace(likelihood)
        self._unmerged = _Table(likelihood)

    def _pieces(self, length: int) -> list[range]:
        """Consecutive ranges of rows. Summing them in order makes any number of threads agree."""
        count = len(self.likelihood)
        return [range(count)[first : first + length] for first in range(0, count, length)]

    def __call__(self, theta: Array) -> Value:
        if has_one_pass(self.likelihood):
            work = partial(_derivatives_in_one_pass, inputs_of(self.likelihood, HESSIAN), theta)
            return reduce(Value.plus, in_threads(work, self._pieces(_PIECE)))
        self.likelihood.family.compile()  # before the threads start
        pieces = self._pieces(self.likelihood.predictors.rows_at_once)
        return reduce(Value.plus, in_threads(partial(self._step_by_step, theta), pieces))

    def _step_by_step(self, theta: Array, piece: range) -> Value:
        """The log-likelihood and derivatives of some rows, by a separate call for each step.

        This pass serves where the compiled one does not apply: for a design with sparse columns,
        and for a family that is assembled from several loops.
        """
        predictors, first = self.likelihood.predictors, piece.start
        rows = self.likelihood.rows(theta, first, len(piece))
        weights = self.likelihood.weights[first : piece.stop]
        return Value(
            float(rows.logp @ weights),
            predictors.sum_gradients(weights, rows.gradient, first),
            predictors.sum_hessians(weights, rows.hessian, first),
        )

    def values_at(self, thetas: Array) -> Array:
        table = self._merged if len(thetas) > _POINTS else self._unmerged
        rows = table.rows
        if not has_one_pass(rows):
            rows.family.compile()
            return np.array(list(in_threads(partial(_value_from_logpmf, rows), list(thetas))))
        if is_long(rows, len(thetas)) and table.outcomes:
            return _values_in_stages(rows, table.outcomes, thetas)
        return _values_in_one_pass(inputs_of(rows, VALUE, len(thetas)), thetas)

    @cached_property
    def _merged(self) -> _Table:
        """One weighted row for each set of equal rows, found once for all batches of points."""
        merged = self.likelihood.merged()
        return self._unmerged if merged is self.likelihood else _Table(merged)

    def with_likelihood(self, likelihood: Likelihood) -> RegressionObjective:
        return Plain(likelihood)

    def pilot(self, rows: int) -> tuple[RegressionObjective, float] | None:
        whole = self.likelihood
        if rows < 10 * len(self.space):
            return None
        chosen = np.sort(np.random.default_rng(0).choice(len(whole), rows, replace=False))
        share = whole.weights[chosen].sum() / whole.weights.sum()
        return Plain(whole.take(chosen, whole.weights[chosen] / share)), share

    @property
    def noise(self) -> float:
        return self.likelihood.noise


def constraints_in(family: Family, rows: Predictors, theta: Array) -> Constraints:
    """A family's constraints in the given rows, linearised at θ."""
    arguments = rows.arguments(theta)
    slack_jets = family.slack(seeds(arguments))
    gradients, hessians = zip(
        *(rows.jet_derivatives(arguments, j) for j in slack_jets), strict=True
    )

    def curvature(multipliers: Array) -> Array:
        by_constraint = np.split(multipliers, len(slack_jets))
        return np.sum(list(map(rows.sum_hessians, by_constraint, hessians)), axis=0)

    slack = np.concatenate([jet.value for jet in slack_jets])
    normals = np.concatenate([rows.spread(gradient) for gradient in gradients])
    return Constraints(slack, normals, curvature, of_family=len(slack))
