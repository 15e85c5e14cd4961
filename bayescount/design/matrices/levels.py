"""The levels of one grouping, such as ``subject`` or ``nation:region``."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.labels import label_codes, positions
from bayescount.design.data.table import Table
from bayescount.design.formulas.grammar import Term, label
from bayescount.design.formulas.groupings import sole_column, undeclared
from bayescount.design.matching.neighbours import plain
from bayescount.errors import InputError, printable
from bayescount.support.compilation import Array
from bayescount.support.indexing import renumbered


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

    The `areas` of an adjacency graph are levels too. In an ``ar1`` term, every area has a level at
    every time. Levels that have no row come last.
    """

    def __init__(self, by: Term, table: Table, areas: Sequence[Any] = ()) -> None:
        self.name = printable(label(by))
        #: The grouping's column, if it is a single one, as in ``(1 | g)`` or ``(1 | C(g))``.
        self.column = sole_column(by)
        #: Every column whose values are taken as they are, such as a and b in ``(1 | a:C(b))``.
        self.columns = [name for factor in by if (name := sole_column((factor,)))]
        self._readers = [OptionColumn(undeclared(factor), table) for factor in by]
        columns = self._read(table)
        #: For each factor: its distinct values.
        self.factor_values = [_sorted_values(column) for column in columns]
        codes = list(map(_codes, self.factor_values, columns))
        #: Each training row's level.
        self.codes, first = _combinations(codes)
        #: For each factor: the position of each level's value among those.
        self.factor_codes = [own[first] for own in codes]
        with_rows = set(map(plain, self.factor_values[0])) if areas else set()
        if rowless := [name for name in areas if name not in with_rows]:
            self.factor_values[0] = self.factor_values[0].append(pd.Index(rowless))
        if areas:
            self._add_every_combination()
        if len(first) < 2:
            raise InputError(
                f"The grouping {self.name} has one level, so nothing varies between its groups. "
                "Remove it."
            )

    def _add_every_combination(self) -> None:
        shape = [len(values) for values in self.factor_values]
        limits.require_within(
            math.prod(shape), limits.TABLE_CELLS, f"Levels of {self.name}", "Use fewer."
        )
        is_absent = np.ones(shape, bool)
        is_absent[tuple(self.factor_codes)] = False
        self.factor_codes = list(map(np.append, self.factor_codes, is_absent.nonzero()))

    def __len__(self) -> int:
        return len(self.factor_codes[0])

    @property
    def labels(self) -> pd.Index:
        """Each level's label: one column's own value, or those of several joined by colons."""
        parts = [
            values[known]
            for values, known in zip(self.factor_values, self.factor_codes, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        return pd.Index([":".join(map(str, values)) for values in zip(*parts, strict=True)])

    def _read(self, table: Table) -> list[pd.Series]:
        tables = [reader(table) for reader in self._readers]
        for own in tables:
            own.require_complete("Every row needs a group.")
        return [column for own in tables for column in own.columns.values()]

    def are_given_in(self, table: Table) -> bool:
        """Whether some new rows have the columns that say which levels they are in."""
        return all(n in table.columns for r in self._readers for n in r.expression.columns)

    def factor_codes_of(self, table: Table) -> list[Array]:
        """For each factor: the positions of new rows' values among its own, or negative numbers."""
        return list(map(_codes, self.factor_values, self._read(table)))

    def of(self, table: Table) -> Array:
        """The level of each of some new rows. Each unseen level has its own negative number."""
        if not self.are_given_in(table):
            return -1 - np.arange(len(table))
        codes = self.factor_codes_of(table)
        rows, first = _combinations(codes)
        known = pd.MultiIndex.from_arrays(self.factor_codes)
        found = known.get_indexer(pd.MultiIndex.from_arrays([own[first] for own in codes]))
        return np.asarray(np.where(found < 0, -1 - np.arange(len(first)), found)[rows])

    def shown(self, table: Table, rows: Array) -> list[str]:
        """The distinct levels of some rows, as text."""
        values = (column.iloc[rows] for column in self._read(table))
        return list(dict.fromkeys(":".join(map(str, row)) for row in zip(*values, strict=True)))
