"""The right side of one formula, turned into design columns for the training rows or new ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser import types
from scipy.sparse import csc_array, hstack

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.data.variables import learn_variables
from bayescount.design.formulas.expression import Expression, called
from bayescount.design.formulas.grammar import INTERCEPT, RightSide, Term, degree, label
from bayescount.design.matrices.basis import Basis, Redundancy, find_basis, find_redundant
from bayescount.design.matrices.factors import Factor
from bayescount.design.matrices.sparse import MOST_IN_A_ROW, WIDE, SparseColumns, indicators
from bayescount.errors import InputError, NoPrediction, listing
from bayescount.support.compilation import Array


def _lookups(terms: tuple[Term, ...]) -> SimpleFormula:
    """The terms for formulaic, which is to look each factor's value up and evaluate nothing."""

    def factor(expression: Expression) -> types.Factor:
        method = "literal" if expression.is_number else "lookup"
        return types.Factor(expression.label, eval_method=method)

    return SimpleFormula([types.Term(map(factor, term)) for term in terms])


def _chosen(columns: Sequence[Array], positions: list[int]) -> Sequence[Array]:
    if isinstance(columns, SparseColumns):
        return columns.only(positions)
    return [columns[j] for j in positions]


def _require_finite(name: str, values: Array, table: Table) -> None:
    if not np.isfinite(values).all():
        at = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"The term {name} is {values[at]} in {table.row(at)}. "
            "Change the transform, or remove the row."
        )


class Terms:
    """The design matrix of one right side.

    It holds all that the training rows decided: levels, centres, knots and redundant (aliased)
    columns. Call `learn` once, before anything else.
    """

    #: For each design column: its name, and the term that makes it.
    names: list[str]
    owners: list[Term]
    basis: Basis

    def __init__(self, right: RightSide, table: Table, legacy: bool) -> None:
        self.right = right
        self.has_intercept = right.terms[0] == INTERCEPT
        self.variables = learn_variables(right.factors, table)
        self.factors = {each: Factor(each, self.variables, table, legacy) for each in right.factors}
        #: The columns that are left out, by name.
        self.redundant: dict[str, Redundancy] = {}
        self._spec: Any = None
        #: The terms whose columns are kept sparse.
        self._wide: set[Term] = set()
        # Sums of numeric columns, the usual case, need no formula machinery and no copies.
        self._is_plain = all(map(self._is_numeric_column, right.terms[self.has_intercept :]))

    def _is_numeric_column(self, term: Term) -> bool:
        variable = self.variables.get(str(term[0].column))
        if len(term) > 1 or variable is None:
            return False
        return variable.kind in ("number", "boolean") and variable.levels is None

    def learn(self, table: Table, share: Array) -> Sequence[Array]:
        """The design columns of the training rows. `share` is their weights, scaled to sum to 1."""
        self._require_narrow({}, len(table))
        if self._is_plain:
            self.owners = list(self.right.terms)
            self.names = ["Intercept" if t == INTERCEPT else label(t) for t in self.owners]
            columns: Sequence[Array] = self._plain_columns(table)
        else:
            columns = self._learn_coding(table)
        basis = find_basis(columns, share, self.names, self.has_intercept)
        if basis is None:
            columns = self._leave_out_redundant(columns, share)
            basis = find_basis(columns, share, self.names, self.has_intercept)
        if basis is None:
            raise InputError(f"The effects of {listing(self.names)} cannot be told apart.")
        self.basis = basis
        return columns

    def columns(self, table: Table) -> Sequence[Array]:
        """One array per design column, for any rows."""
        if self._is_plain:
            return self._plain_columns(table)
        values = {factor.label: factor(table) for factor in self.factors.values()}
        if self._spec is None:
            every: Sequence[Array] = self._main_effects(values, table)
        else:
            every = self._checked(self._materialise(self._spec, values, table), table)
        places = {name: j for j, name in enumerate(self._all_names)}
        columns = _chosen(every, [places[name] for name in self.names]) if self.redundant else every
        for name, redundancy in self.redundant.items():
            if (broken := redundancy.broken_in(every[places[name]], columns)).any():
                at = int(np.argmax(broken))
                cell = self._cell(name, table, at)
                raise NoPrediction(
                    f"There is no prediction for {cell}, as in {table.row(at)}: the fit had no "
                    f"such rows, so {name} could not be estimated."
                )
        return columns

    def _cell(self, name: str, table: Table, at: int) -> str:
        used = dict.fromkeys(c for factor in self._lost_terms[name] for c in factor.columns)
        return " with ".join(f"{column} = {table.columns[column].iloc[at]}" for column in used)

    def _plain_columns(self, table: Table) -> list[Array]:
        ones = [np.broadcast_to(1.0, len(table))] * self.has_intercept
        return ones + [table.numbers(str(f.column), "A predictor") for f in self.factors]

    def _learn_coding(self, table: Table) -> Sequence[Array]:
        values, widths = {}, {}
        for expression, factor in self.factors.items():
            if factor.label in values:
                raise InputError(f"A column and a term are both named {factor.label}. Rename it.")
            values[factor.label] = factor.learn(table)
            if factor.width > 1:
                widths[expression] = factor.width
                self._require_narrow(widths, len(table))
        self._wide = {term for term in self.right.terms if self._is_wide(term, widths)}
        if self._wide and self.has_intercept and all(map(self._is_simple, self.right.terms[1:])):
            self._name([["Intercept"], *(self._simple_names(t) for t in self.right.terms[1:])])
            return self._main_effects(values, table)
        options = {"na_action": "ignore", "output": "sparse" if self._wide else "pandas"}
        spec = ModelSpec(_lookups(self.right.terms), materializer="pandas", **options)
        matrix = self._materialise(spec, values, table)
        self._spec = matrix.model_spec
        self._name([list(map(str, part.columns)) for part in self._spec.structure])
        return self._checked(matrix, table)

    def _name(self, by_term: list[list[str]]) -> None:
        parts = list(zip(self.right.terms, by_term, strict=True))
        self.names = self._all_names = [name for _, names in parts for name in names]
        self.owners = [term for term, names in parts for _ in names]
        self._is_sparse = np.array([owner in self._wide for owner in self.owners])
        if len(self.names) > len(set(self.names)):
            repeated = pd.Index(self.names)[pd.Index(self.names).duplicated()]
            raise InputError(f"Two terms would be named {listing(repeated)}. Rename a column.")

    def _is_simple(self, term: Term) -> bool:
        """Whether a term is a numeric column, or a factor that is measured from its first level."""
        return len(term) == 1 and (self._is_numeric_column(term) or self.factors[term[0]].is_plain)

    def _simple_names(self, term: Term) -> list[str]:
        levels = self.factors[term[0]].levels
        return [label(term)] if levels is None else [f"{label(term)}[T.{v}]" for v in levels[1:]]

    def _main_effects(self, values: dict[str, Any], table: Table) -> SparseColumns:
        """The columns of simple terms, built directly: formulaic would take longer than the fit."""
        parts = [csc_array(np.ones((len(table), 1)))]
        for [expression] in self.right.terms[1:]:
            value, levels = values[expression.label], self.factors[expression].levels
            if levels is None:
                parts.append(csc_array(value[:, None]))
            else:
                parts.append(
                    indicators(np.asarray(value.__wrapped__.cat.codes), len(levels))[:, 1:]
                )
        return SparseColumns(hstack(parts, "csc"), self._is_sparse)

    def _is_wide(self, term: Term, widths: Mapping[Expression, int]) -> bool:
        sizes = {f: widths[f] for f in term if f in widths}
        in_a_row = math.prod(n for f, n in sizes.items() if not self.factors[f].is_indicators)
        return math.prod(sizes.values()) > WIDE and in_a_row <= MOST_IN_A_ROW

    def _require_narrow(self, widths: Mapping[Expression, int], rows: int) -> None:
        """Refuse too many design columns, before any is made."""
        sizes = {term: math.prod(widths.get(f, 1) for f in term) for term in self.right.terms}
        widest, total = max(sizes, key=sizes.__getitem__), sum(sizes.values())
        remedy = "Use fewer terms."
        if sizes[widest] > 1:
            remedy = (
                f"The term {label(widest)} alone makes {sizes[widest]:,}. Is it an ID? "
                "Merge or drop it."
            )
        limits.require_within(total, limits.DESIGN_COLUMNS, "Design columns", remedy)
        dense = sum(size for term, size in sizes.items() if not self._is_wide(term, widths))
        limits.require_within(dense * rows, limits.DESIGN_CELLS, "Design cells", remedy)

    def _materialise(self, spec: Any, values: dict[str, Any], table: Table) -> Any:
        rows = pd.DataFrame(index=pd.RangeIndex(len(table)))
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(rows, context=values)
        except Exception as error:  # contrasts are the caller's, and can raise anything
            cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
            terms = listing(map(label, self.right.terms[self.has_intercept :]))
            raise InputError(f"Cannot compute the terms {terms}: {cause}.") from error

    def _checked(self, matrix: Any, table: Table) -> Sequence[Array]:
        """A model matrix's columns, redundant ones included, checked to be finite numbers."""
        if self._wide:
            sparse = SparseColumns(matrix.__wrapped__.astype(float), self._is_sparse)
            for j in np.flatnonzero(~np.isfinite(sparse.matrix.sum(axis=0))):
                _require_finite(self._all_names[j], sparse[j], table)
            return sparse
        columns = []
        for name, column in matrix.items():
            if column.dtype.kind not in "biuf":
                raise InputError(f"The term {name} is not numeric. Wrap categories in C().")
            columns.append(column.to_numpy(float))
            _require_finite(name, columns[-1], table)
        return columns

    def _leave_out_redundant(self, columns: Sequence[Array], share: Array) -> Sequence[Array]:
        """Leave out columns that empty cells make redundant, and refuse any other collinearity."""
        found = find_redundant(columns, share, self.has_intercept)
        kept = [j for j in range(len(columns)) if j not in found]
        surviving = {self.owners[j] for j in kept}
        for j, redundancy in found.items():
            term = self.owners[j]
            is_categorical = any(
                self.factors[f].levels is not None for f in term if not f.is_number
            )
            if not kept or not (degree(term) > 1 or (is_categorical and term in surviving)):
                raise self._mistake(j, [self.names[kept[m]] for m in redundancy.partners])
        self.redundant = {self.names[j]: redundancy for j, redundancy in found.items()}
        self._lost_terms = {self.names[j]: self.owners[j] for j in found}
        self.names = [self.names[j] for j in kept]
        self.owners = [self.owners[j] for j in kept]
        return _chosen(columns, kept)

    def _mistake(self, position: int, partners: list[str]) -> InputError:
        name, [factor, *_] = self.names[position], self.owners[position]
        if not partners:
            return InputError(f"The predictor {name} is constant, so it has no effect. Remove it.")
        if called(factor.tree) in ("cc", "cr", "cs") and "constraints" not in factor.label:
            return InputError(
                f"The columns of {factor.label} add up to a constant, which the model already has. "
                f"Write {factor.label[:-1]}, constraints='center')."
            )
        return InputError(
            f"The predictor {name} duplicates, or is a linear combination of, {listing(partners)}, "
            "so their effects cannot be told apart. Remove one of them."
        )

    def cautions(self) -> list[str]:
        """Warnings about whatever in the formula is not fitted as it was written."""
        found = [
            doubt.message
            for doubt in self.right.doubts
            if all(f in self.factors and self.factors[f].levels is None for f in doubt.factors)
        ]
        if self.redundant:
            found.append(
                f"{listing(self.redundant)} cannot be estimated, and "
                f"{'is' if len(self.redundant) == 1 else 'are'} left out: some combinations of the "
                "predictors have no rows, or too few. Those combinations cannot be predicted."
            )
        return list(dict.fromkeys(found))
