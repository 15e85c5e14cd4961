"""The log-likelihood of independent rows, with its gradient and Hessian, in one pass."""

from collections.abc import Sequence
from functools import partial, reduce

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

#: Of a large table's rows, this many nearest to the family's limit are taken as constraints.
_NEAREST = 200
#: A thread takes so many rows at a time, or so many points.
_PIECE, _POINTS = 12_800, 100


def _in_one_pass(inputs: list[Array], theta: Array, piece: range) -> Value:
    [llf], [gradient], hessian = summed(inputs, theta[None], piece, HESSIAN)
    return Value(float(llf), gradient, hessian)


def _height_by_rows(rows: Likelihood, theta: Array) -> float:
    logp = rows.family.logpmf(rows.observed, rows.predictors.arguments(theta))
    return float(np.einsum("n,n->", logp, rows.weights))


def _heights(inputs: list[Array], thetas: Array) -> Array:
    batches = np.array_split(thetas, -(-len(thetas) // _POINTS))
    work = partial(summed, inputs, rows=range(len(inputs[-1])), order=VALUE)
    return np.concatenate([values for values, *_ in in_threads(work, batches)])


def _one_of_each_outcome(rows: Likelihood) -> Likelihood | None:
    """Weighted rows that stand for all in a staged kernel's second stage, if few can."""
    is_alike = not rows.family.parameters or rows.constant[-1]
    kinds = covariate_patterns([], *rows.y.T) if rows.family.is_staged and is_alike else None
    return rows.take(kinds.firsts, kinds.totals(rows.weights)) if kinds else None


@np.errstate(invalid="ignore")
def _heights_in_stages(rows: Likelihood, few: Likelihood, thetas: Array) -> Array:
    """The smooth part of every row, and the rest once for each outcome."""
    of_all, of_few = (_heights(inputs_of(each, SMOOTH), thetas) for each in (rows, few))
    heights = of_all + (_heights(inputs_of(few, VALUE), thetas) - of_few)
    return np.where(np.isfinite(heights), heights, -np.inf)


class RowSpace(RegressionSpace):
    """The parameters at which every row keeps its family's constraints."""

    def tightest_rows(self, points: Sequence[Array]) -> Predictors:
        """Those that are nearest to the family's limit at any of some points."""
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
    """Σ wᵢ ln P(yᵢ)."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.space = RowSpace(likelihood)

    def _pieces(self, length: int) -> list[range]:
        """They are summed in order, so that no result depends on the number of threads."""
        count = len(self.likelihood)
        return [range(count)[first : first + length] for first in range(0, count, length)]

    def __call__(self, theta: Array) -> Value:
        if has_one_pass(self.likelihood):
            work = partial(_in_one_pass, inputs_of(self.likelihood, HESSIAN), theta)
            return reduce(Value.plus, in_threads(work, self._pieces(_PIECE)))
        self.likelihood.family.compile()  # before the threads start
        pieces = self._pieces(self.likelihood.predictors.rows_at_once)
        return reduce(Value.plus, in_threads(partial(self._step_by_step, theta), pieces))

    def _step_by_step(self, theta: Array, piece: range) -> Value:
        predictors, first = self.likelihood.predictors, piece.start
        rows = self.likelihood.rows(theta, first, len(piece))
        weights = self.likelihood.weights[first : piece.stop]
        return Value(
            float(rows.logp @ weights),
            predictors.sum_gradients(weights, rows.gradient, first),
            predictors.sum_hessians(weights, rows.hessian, first),
        )

    def values_at(self, thetas: Array) -> Array:
        rows = self.likelihood.merged() if len(thetas) > _POINTS else self.likelihood
        if not has_one_pass(rows):
            rows.family.compile()
            return np.array(list(in_threads(partial(_height_by_rows, rows), list(thetas))))
        if is_long(rows, len(thetas)) and (few := _one_of_each_outcome(rows)):
            return _heights_in_stages(rows, few, thetas)
        return _heights(inputs_of(rows, VALUE, len(thetas)), thetas)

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
    """A family's constraints in some rows."""
    arguments = rows.arguments(theta)
    limits = family.slack(seeds(arguments))
    gradients, hessians = zip(*(rows.jet_derivatives(arguments, j) for j in limits), strict=True)

    def curvature(multipliers: Array) -> Array:
        by_limit = np.split(multipliers, len(limits))
        return np.sum(list(map(rows.sum_hessians, by_limit, hessians)), axis=0)

    slack = np.concatenate([limit.value for limit in limits])
    normals = np.concatenate([rows.spread(gradient) for gradient in gradients])
    return Constraints(slack, normals, curvature, of_family=len(slack))
