"""A design: a model's equations applied to its rows."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.assembly import assemble
from bayescount.design.data.ranges import read_ranges
from bayescount.design.data.table import Table
from bayescount.design.data.variables import Variable
from bayescount.design.equations import Equations
from bayescount.design.facts import model_facts
from bayescount.design.family_choice import family_for_equations
from bayescount.design.matrices.basis import Basis
from bayescount.design.matrices.epidemic import EpidemicTerms
from bayescount.design.matrices.offsets import Offset
from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.matrices.sparse import WIDE, dense_count
from bayescount.design.matrices.terms import Terms
from bayescount.design.parameters.blocks import Block, arrange
from bayescount.design.parameters.groups import learn_groups
from bayescount.design.parameters.layout import Parameters
from bayescount.design.rows import read_counts, read_new_rows, read_responses
from bayescount.design.specification import Specification
from bayescount.design.timeline import Timeline
from bayescount.design.weights import Weights
from bayescount.errors import InputError, listing, unknown
from bayescount.families.response import ResponseType
from bayescount.latent.term import LatentTerm
from bayescount.numerics.curvature import moves_along
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.likelihood.totals import Totals
from bayescount.numerics.objectives.plain import Plain
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.starts import level_direction
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows
from bayescount.support.threads import blas_threads_for, one_thread_at_a_time


class Layout(NamedTuple):
    """The design matrices and latent terms of some rows, with the table that they come from."""

    predictors: Predictors
    latent_terms: list[LatentTerm]
    table: Table


class Columns(NamedTuple):
    """What a prior needs to know of a block's columns."""

    basis: Basis
    #: The coefficients of the orthonormal columns that come closest to 1 in every row.
    constant: Array
    #: The values that are subtracted from the columns to centre them.
    centre: Array


class Design:
    """A model on its rows: its design matrices, its parameters, and the objective to maximise."""

    #: Whether its rows lie on Dask's workers.
    is_partitioned = False
    #: False for the design of a Dask table that was loaded from a file, which keeps no rows.
    has_rows = True
    #: The design that `with_weights` made this one from, whose rows decided its columns.
    _original: "Design | None" = None

    def __init__(
        self, specification: Specification, equations: Equations, table: Table, weights: Array
    ) -> None:
        self.specification = specification
        self.equations = equations
        self.table = table
        self.responses = list(equations.responses)
        #: Statements on the table and the formula, for every summary.
        self.notes: list[str] = []
        family = family_for_equations(specification, equations)
        self.family, y = read_responses(table, self.responses, family)
        y, ends = self._with_ranges(table, y)
        self.weights = Weights.of(self.response_type, weights, y)

        #: Where the rows lie in time, if the model says.
        self.timeline = _timeline(specification, equations, table)

        share = weights / weights.sum()
        self.offsets = {scales: Offset(scales, table) for scales in equations.scales if scales}
        offsets = self._offsets_of(table)
        by_side = {
            right: Terms(right, table, specification.legacy_terms)
            for right in [*equations.right_sides, *(each.term.right for each in equations.groups)]
        }
        self.terms = list(by_side.values())
        learned = {right: terms.learn(table, share) for right, terms in by_side.items()}
        raw = {by_side[right]: learned[right] for right in equations.right_sides}
        shared = None
        if equations.shared:
            shared = SharedTerms(equations.shared, table, len(self.responses))
            raw[shared] = shared.learn(table, share)
            self.terms.append(shared)
        epidemic = {}
        for j in self.family.epidemic:
            sources = equations.epidemic[self.responses[j]]
            epidemic[j] = terms = EpidemicTerms(sources, table, float(share @ y[:, j]))
            raw[terms] = terms.learn(table, share)
            self.terms.append(terms)
        self._row_terms = list(raw)
        targets = [*self.responses, *(parameter.name for parameter in self.family.parameters)]
        self.groups = learn_groups(
            equations.groups,
            by_side,
            table,
            targets,
            specification.raw_effects,
            specification.neighbours or {},
        )
        blocks = arrange(
            self.family,
            {name: by_side[right] for name, right in equations.responses.items()},
            {name: by_side[right] for name, right in equations.others.items()},
            shared,
            epidemic,
        )
        self._rate_unit = _rate_unit(y, share, offsets[0])
        self._require_within_limits(list(raw.values()), blocks[-1].span.stop)
        self.parameters = parameters = Parameters(blocks, self._rate_unit, self.groups)
        self.likelihood = Likelihood(
            self.family,
            assemble(self.family, blocks, raw, offsets, self._rate_unit),
            y,
            self.weights.in_objective,
            parameters.lower[parameters.of_rows],
            parameters.upper[parameters.of_rows],
            parameters.constant[parameters.of_rows],
            ends,
        )
        self._require_distinct_shared()
        self.latent_terms = [group.on(table, group.levels.codes) for group in self.groups]
        #: The log-likelihood. Any random effects are integrated out by Laplace's approximation.
        self.objective: RegressionObjective = (
            Integrated(self.likelihood, self.latent_terms)
            if self.groups
            else Plain(self.likelihood)
        )

    @property
    def response_type(self) -> ResponseType:
        """The kind of the responses, and which of their values can be observed."""
        return self.family.response_type

    @cached_property
    def nobs(self) -> int:
        """The number of observations."""
        return self.weights.nobs

    def _with_ranges(self, table: Table, y: Array) -> tuple[Array, Array | None]:
        """The responses within the observable range, and their ends (n, 2) if they are censored."""
        if not self.response_type.is_partly_observed:
            return y, None
        censored, support = self.specification.censored, self.response_type.ends
        ends = read_ranges(table, self.responses[0], y[:, 0], censored, support)
        return y.clip(*support), ends

    @property
    def sample(self) -> "Design":
        """A design with the same parameters whose rows are in memory, which here is itself."""
        return self

    def summed(
        self, function: Callable[[Likelihood], Any], purpose: str, keep: bool = False
    ) -> Any:
        """The value, over all rows, of a function that is additive over partitions of them.

        A design on a Dask table reports the `purpose`, and can `keep` the sum under that name.
        """
        return function(self.likelihood)

    @cached_property
    def totals(self) -> Totals:
        """The sums over all rows, such as those of the weights and of the counts."""
        return Totals.of(self.likelihood)

    def columns_of(self, block: Block) -> Columns:
        """The basis and the centre of a block's columns, computed from all rows."""
        assert block.terms is not None
        basis, size = block.terms.basis, len(block.labels)
        if isinstance(block.terms, SharedTerms):
            return Columns(basis, np.zeros(size), block.terms.centre)
        if basis.has_intercept:
            return Columns(basis, np.eye(size)[0], basis.centre)
        return Columns(
            basis,
            level_direction(self.likelihood, block.linear_predictor)[block.span],
            basis.centre,
        )

    def on_rows(self, table: Table, weights: Array) -> "Design":
        """A design with the same parameters and columns, on other rows that have responses.

        It is for models without random effects.
        """
        if self.response_type.is_ordinal:
            levels = pd.Index(self.ordinal_values(np.arange(len(self.response_type.levels))))
            y = table.categories(self.responses[0], levels).codes[:, None].astype(float)
        else:
            y = read_counts(table, self.responses, self.family)
        y, ends = self._with_ranges(table, y)
        own = self.weights.with_values(weights)
        rows: dict[str, Any] = {"y": y, "ends": ends, "weights": own.in_objective}
        other = self._copy(
            replace(self.likelihood, predictors=self._predictors(table), **rows), own
        )
        other.table, other._original = table, None  # noqa: SLF001
        return other

    def merged(self) -> "Design":
        """The design with one weighted row for each set of equal rows, where there are many.

        Its table is not merged. A design with random effects is returned as it is.
        """
        return self if self.groups else self._copy(self.likelihood.merged())

    def _copy(self, likelihood: Likelihood, weights: Weights | None = None) -> "Design":
        """The design with another likelihood. Whatever was computed from the rows is forgotten."""
        other = Design.__new__(Design)
        vars(other).update({k: v for k, v in vars(self).items() if k not in ("totals", "nobs")})
        other.likelihood, other.objective = likelihood, self.objective.with_likelihood(likelihood)
        other.weights = self.weights if weights is None else weights
        return other

    @property
    def integrated(self) -> Integrated:
        """The marginal likelihood `objective`, for code that runs only with random effects."""
        assert isinstance(self.objective, Integrated)
        return self.objective

    def objective_by(self, nodes: int) -> RegressionObjective:
        """The log-likelihood, with any random effects integrated out by this many nodes."""
        return self.integrated.with_nodes(nodes) if self.groups and nodes > 1 else self.objective

    def threads(self) -> AbstractContextManager:
        """The setting of BLAS's threads under which a fit is quickest."""
        size = len(self.parameters)
        return blas_threads_for(size) if size > WIDE else nullcontext()

    def require_no_groups(self, what: str, advice: str) -> None:
        """Refuse a method that needs independent rows, if the model has random effects."""
        if self.groups:
            raise InputError(f"{what} does not apply to a model with group effects. {advice}")

    def require_no_epidemic(self, what: str, advice: str) -> None:
        """Refuse a method that needs a log-linear mean, if the model has epidemic terms."""
        if self.family.epidemic:
            raise InputError(f"{what} does not apply to a model with epidemic terms. {advice}")

    def required_timeline(self, what: str) -> Timeline:
        """The timeline, for work that needs one row at each time of each series."""
        if self.timeline is None:
            raise InputError(
                f"{what} needs to know the rows' times. Give Model the column with time=, and "
                "with series= any column that separates series."
            )
        self.timeline.require_no_repeats(self.table)
        return self.timeline

    def _offsets_of(self, table: Table) -> list[Array | None]:
        """Each response's offset. Equal ones are the same array."""
        totals = {scales: offset(table) for scales, offset in self.offsets.items()}
        return [totals.get(scales) for scales in self.equations.scales]

    def _require_within_limits(self, columns: list[Sequence[Array]], parameters: int) -> None:
        remedy, cells = "Use fewer terms.", sum(map(dense_count, columns)) * len(self.table)
        limits.require_within(
            sum(map(len, columns)), limits.DESIGN_COLUMNS, "Design columns", remedy
        )
        limits.require_within(cells, limits.DESIGN_CELLS, "Design cells", remedy)
        if parameters > self.nobs:
            raise InputError(
                f"The model has more parameters ({parameters}) than rows ({self.nobs}). {remedy}"
            )

    def _require_distinct_shared(self) -> None:
        """Refuse shared terms that are collinear with the responses' own terms.

        The shared columns are orthonormal among themselves, but need not be orthogonal to those.
        """
        if (block := self.parameters.shared) is None:
            return
        own = slice(0, block.span.stop)
        values, vectors = np.linalg.eigh(self.likelihood.response_products()[own, own])
        if values[0] < 1e-10:
            transform = self.parameters.transform[own, own]
            involved = self.parameters.named(moves_along(transform, vectors[:, :1]))
            raise InputError(
                f"The effects of {listing(involved)} cannot be told apart: a shared term repeats "
                "what the responses' own terms fit. Remove one of them."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        if self._original:
            return Design.with_weights, (self._original, self.weights.values)
        parts = self.specification, self.equations, self.table, self.weights.values
        return Design, parts, {"notes": self.notes}

    @one_thread_at_a_time()
    def rows(
        self, data: Any = None, needs_levels: bool = True, with_offsets: bool = True
    ) -> Layout:
        """The design matrices of new rows, or of the training rows if there is no `data`.

        A new row that comes without its level of a grouping is a new group of its own.
        """
        if data is None:
            return Layout(self.likelihood.predictors, self.latent_terms, self.table)
        table = read_new_rows(data, self.equations, needs_levels, self.table.history)
        latent_terms = [group.on(table, group.levels.of(table)) for group in self.groups]
        return Layout(self._predictors(table, with_offsets), latent_terms, table)

    @one_thread_at_a_time()
    def _predictors(self, table: Table, with_offsets: bool = True) -> Predictors:
        raw = {terms: terms.columns(table) for terms in self._row_terms}
        offsets = self._offsets_of(table) if with_offsets else [None] * len(self.responses)
        return assemble(self.family, self.parameters.blocks, raw, offsets, self._rate_unit)

    def variable(self, name: Any) -> Variable:
        """The predictor of that name. It is categorical if any formula takes it as categories."""
        if not np.isscalar(name):
            raise InputError(f"Give the name of a predictor, and not a {type(name).__name__}.")
        found = [terms.variables[str(name)] for terms in self.terms if str(name) in terms.variables]
        if not found:
            raise unknown("predictor", name, self.equations.predictors)
        return max(found, key=lambda variable: variable.levels is not None)

    def ordinal_values(self, codes: Array) -> Any:
        """The values in an ordinal response's column that some level codes stand for."""
        first = first_rows(self.sample.likelihood.y[:, 0])
        return self.sample.table.columns[self.responses[0]].array.take(first[codes])

    @one_thread_at_a_time()
    def variant(
        self, family: str, equations: Equations | None = None, rows: Array | None = None
    ) -> "Design":
        """The design of another family or other equations, on the same rows or on some of them."""
        rates = self.specification.rates if family == self.family.name else "component"
        specification = self.specification._replace(family=family, rates=rates)
        table, weights = self.table, self.weights.values
        if rows is not None:
            table, weights = table.take(rows), weights[rows]
        if not weights.all():
            table, weights = table.take(weights > 0), weights[weights > 0]
        design = Design(specification, equations or self.equations, table, weights)
        design.notes = self.notes
        return design

    def with_weights(self, values: Array) -> "Design":
        """The same parameters and columns, with other weights. A row whose weight is 0 is left out.

        Its level of any grouping stays in the model, so that the row can still be predicted.
        """
        whole = self._original or self
        # A count that is left out must not rule any parameters out, and the lowest never does.
        is_kept, lowest = values[:, None] > 0, self.response_type.ends[0]
        y, ends = whole.likelihood.y, whole.likelihood.ends
        ends = None if ends is None else np.where(is_kept, ends, lowest)
        y, weights = np.where(is_kept, y, lowest), self.weights.with_values(values)
        likelihood = replace(whole.likelihood, y=y, ends=ends, weights=weights.in_objective)
        other = self._copy(likelihood, weights)
        other._original = whole  # noqa: SLF001
        return other

    def outside(self, params: Array) -> str | None:
        """Why reported parameters are not in the parameter space, or None if they are."""
        if cause := self.parameters.out_of_range(params):
            return cause
        with np.errstate(all="ignore"):
            slack = self.objective.space.least_slack(self.parameters.working(params))
        if slack < -1e-11:
            constraints = listing(dict.fromkeys(each.text for each in self.family.constraints))
            return f"some rows break the limit {constraints}"
        return None

    def facts(self) -> dict[str, Any]:
        """The lines that describe the model at the head of every summary."""
        censored = self.totals.censored if self.response_type.is_censored else None
        time = self.timeline.description(self.table) if self.timeline else None
        return model_facts(self.specification, self.family, self.groups, self.nobs, censored, time)


def _timeline(specification: Specification, equations: Equations, table: Table) -> Timeline | None:
    """The times of the rows. Those that an ``ar1`` term alone gives may repeat."""
    if not equations.time_columns:
        return None
    *series, time = equations.time_columns
    timeline = Timeline.of(table, time, series)
    if specification.time is not None or specification.series is not None:
        timeline.require_no_repeats(table)
    return timeline


def _rate_unit(y: Array, share: Array, offset: Array | None) -> float:
    """The unit of a constant rate in θ: about the smallest mean count per unit of exposure.

    It is a power of 2, so that scaling by it is exact.
    """
    with np.errstate(divide="ignore"):
        log_unit = np.log(np.einsum("n,nr->r", share, y).min())
    log_unit -= 0 if offset is None else offset.mean()
    return float(2.0 ** np.clip(np.rint(log_unit / np.log(2)), -900, 900))
