"""What the caller asked for, in a form that can be saved."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bayescount.design.data.frames import column_name
from bayescount.design.matching.entries import aligned
from bayescount.design.matching.neighbours import SavedAdjacency

#: For `exposure` or `offset`: a column or an expression for all responses, or one for each.
Scaling = str | Sequence[str | None] | Mapping[str, str | None] | None


class Specification(NamedTuple):
    """The arguments of `Model` that fix its likelihood. All are plain JSON values."""

    formula: tuple[str, ...]
    family: str
    exposure: Scaling = None
    offset: Scaling = None
    weights: str | None = None
    rates: str = "component"
    missing: str = "raise"
    #: The columns that ``.`` stands for, once a table has decided them.
    dot: tuple[str, ...] | None = None
    #: Whether terms are computed as they were for saved files of format 1.
    legacy_terms: bool = False
    #: Whether random effects are parameterised on their columns as written, as priors on them need.
    raw_effects: bool = False
    #: The lowest and the highest count that can be observed, with None for no end.
    truncated: Sequence[int | None] | None = None
    censored: str | None = None
    #: The adjacency graph of each spatial grouping, by its column.
    neighbours: Mapping[str, SavedAdjacency] | None = None
    #: The column that orders the rows, and the one that separates series.
    time: str | None = None
    series: str | None = None


class Options:
    """Turns options that are given as arrays into columns of the table, and gives their names."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def column(self, option: str, given: Any) -> str | None:
        """An option as a column's name or an expression. An array is first added to the table."""
        if given is None or (name := column_name(given, self.frame)) is not None:
            return None if given is None else name
        values = aligned(option, given, self.frame)
        # An array may well be one of the table's own columns, which new rows will then have too.
        likely = [str(given.name)] if isinstance(given, pd.Series) else []
        for name in [*likely, option]:
            if name in self.frame.columns and values.equals(self.frame[name]):
                return name
        name = option
        while name in self.frame.columns:
            name += "_"
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = values.array.copy()
        return name

    def scaling(self, option: str, given: Any) -> Scaling:
        """`exposure` or `offset` as names or expressions: one in all, or one for each response."""
        if isinstance(given, Mapping):
            return {str(key): self.column(option, value) for key, value in given.items()}
        if isinstance(given, list | tuple) and not any(map(pd.api.types.is_number, given)):
            return [self.column(option, value) for value in given]
        return self.column(option, given)
