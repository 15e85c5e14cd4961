"""The levels of one grouping, such as ``subject`` or ``nation:region``."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.labels import label_codes, positions
from bayescount.design.data.table import Table
from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.functions import DECLARING
from bayescount.design.formulas.grammar import Term, label
from bayescount.design.matching.neighbours import plain
from bayescount.errors import InputError, printable
from bayescount.support.compilation import Array
from bayescount.support.indexing import renumbered


def _undeclared(factor: Expression) -> Expression:
    """``g`` for ``factor(g)``: a grouping is categories anyway."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and called(tree) in DECLARING and tree.args:
        return Expression(factor.label, column_of(tree.args[0]), tree.args[0])
    return factor


def sole_column(by: Term) -> str | None:
    """The column that a grouping is, if it is one."""
    return column_of(_undeclared(by[0]).tree) if len(by) == 1 else None


def _sorted_values(column: pd.Series) -> pd.Index:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories[renumbered(column.cat.codes.to_numpy(int))[0]]
    try:
        return pd.Categorical(column).categories
    except TypeError as error:  # such as lists
        raise InputError(f"The values of {column.name!r} cannot be taken as groups.") from error


def _codes(values: pd.Index, column: pd.Series) -> Array:
    """Each row's position among the values. Each other value gets a negative number of its own."""
    found = positions(values, column)
    if (is_unseen := found < 0).any():
        found[is_unseen] = -1 - label_codes(column[is_unseen])[0]
    return found


def _combinations(codes: list[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations of codes in order, and give a row that has each."""
    combined = renumbered(codes[0])[1]
    for own in codes[1:]:
        keys = combined * (np.ptp(own) + 1) + own - own.min()
        combined = np.unique(keys, return_inverse=True)[1]
    rows = np.empty(combined.max() + 1, int)
    rows[combined] = np.arange(len(combined))
    return combined, rows


class Levels:
    """A grouping's levels: the combinations of values in the training rows, whatever their types.

    The `areas` of an adjacency graph are levels too. Those that have no row come last.
    """

    def __init__(self, by: Term, table: Table, areas: Sequence[Any] = ()) -> None:
        self.name = printable(label(by))
        #: The grouping's column, if it is a single one, as in ``(1 | g)`` or ``(1 | C(g))``.
        self.column = sole_column(by)
        #: Every column whose values are taken as they are, such as a and b in ``(1 | a:C(b))``.
        self.columns = [name for factor in by if (name := sole_column((factor,)))]
        self._readers = [OptionColumn(_undeclared(factor), table) for factor in by]
        columns = self._read(table)
        self._values = [_sorted_values(column) for column in columns]
        codes = list(map(_codes, self._values, columns))
        #: Each training row's level.
        self.codes, first = _combinations(codes)
        self._known = [own[first] for own in codes]
        with_rows = set(map(plain, self._values[0])) if areas else set()
        if rowless := [name for name in areas if name not in with_rows]:
            self._values = [self._values[0].append(pd.Index(rowless))]
            self._known = [np.arange(len(self._values[0]))]
        if len(first) < 2:
            raise InputError(
                f"The grouping {self.name} has one level, so nothing varies between its groups. "
                "Remove it."
            )

    def __len__(self) -> int:
        return len(self._known[0])

    @property
    def labels(self) -> pd.Index:
        """Each level's label: one column's own value, or those of several joined by colons."""
        parts = [values[known] for values, known in zip(self._values, self._known, strict=True)]
        if len(parts) == 1:
            return parts[0]
        return pd.Index([":".join(map(str, values)) for values in zip(*parts, strict=True)])

    def _read(self, table: Table) -> list[pd.Series]:
        tables = [reader(table) for reader in self._readers]
        for own in tables:
            own.require_complete("Every row needs a group.")
        return [column for own in tables for column in own.columns.values()]

    def of(self, table: Table) -> Array:
        """The level of each of some new rows. Each unseen level has its own negative number."""
        if any(n not in table.columns for r in self._readers for n in r.expression.columns):
            return -1 - np.arange(len(table))
        codes = list(map(_codes, self._values, self._read(table)))
        rows, first = _combinations(codes)
        known = pd.MultiIndex.from_arrays(self._known)
        found = known.get_indexer(pd.MultiIndex.from_arrays([own[first] for own in codes]))
        return np.asarray(np.where(found < 0, -1 - np.arange(len(first)), found)[rows])

    def shown(self, table: Table, rows: Array) -> list[str]:
        """The distinct levels of some rows, as text."""
        values = (column.iloc[rows] for column in self._read(table))
        return list(dict.fromkeys(":".join(map(str, row)) for row in zip(*values, strict=True)))
