"""The fitted rows within the caller's whole table, for what is named or attached after a fit."""

from typing import Any, NamedTuple

import pandas as pd

from bayescount.design.data.frames import column_name
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.design.matching.entries import aligned
from bayescount.errors import InputError
from bayescount.support.compilation import Array


class FittedRows(NamedTuple):
    """A table, and the positions in it of the fitted rows, or None if those are all of them."""

    table: pd.DataFrame
    rows: Array | None
    #: Whether the table is only what a saved or a pickled model has kept of it.
    is_partial: bool
    #: The columns that are groupings on their own. Those with an adjacency graph come first.
    groupings: list[str]

    @classmethod
    def of(cls, design: Design, source: pd.DataFrame | None) -> "FittedRows":
        """A design's rows within `source`, the table that the model was made from.

        A model that no longer has that table passes None, and gets only the columns that it uses.
        """
        groups = sorted(design.groups, key=lambda group: group.structure.adjacency is None)
        groupings = [name for group in groups if (name := group.levels.column)]
        if source is None:
            return cls(design.table.frame(), None, True, groupings)
        return cls(source, design.table.positions, False, groupings)

    @property
    def area(self) -> str | None:
        """The column that most likely names the rows' areas."""
        return self.groupings[0] if self.groupings else None

    def select(self, values: Any) -> Any:
        """The fitted rows' part of an array that has a value for every row."""
        return values if self.rows is None else values[self.rows]

    def require_kept(self, name: str) -> None:
        """Refuse a column that the caller's table may have had, and a saved model has not."""
        if self.is_partial and name not in [*self.table.columns, *self.table.index.names]:
            raise InputError(
                f"A saved model keeps only the columns that it uses, and not {name!r}. Give "
                "the values themselves, or make the Model again from the whole table."
            )

    def columns(self, names: list[str]) -> Table:
        """The named columns, in the fitted rows."""
        for name in names:
            self.require_kept(name)
        table = Table.select(self.table, names)
        return table if self.rows is None else table.take(self.rows)

    def is_index_level(self, name: str) -> bool:
        """Whether a name is that of a level of the table's index, and of no column."""
        return name in self.table.index.names and name not in self.table.columns

    def column(self, option: str, given: Any) -> pd.Series:
        """The fitted rows' values of a named column or index level, a Series or an array."""
        name = column_name(given, self.table)
        if name is None:
            return aligned(option, given, self.table, self.rows)
        if self.is_index_level(name):
            level = self.table.index.get_level_values(name)
            return aligned(option, level, self.table, self.rows).rename(name)
        return self.columns([name]).columns[name]
