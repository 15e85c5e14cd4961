"""The ways in which an object's names can be read against a table's rows."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.labels import (
    as_index,
    label_codes,
    may_be_among,
    meaning,
    positions,
    whole_numbers,
)
from bayescount.errors import DataWarning, warn
from bayescount.support.compilation import Array

#: How many of a column's labels are tried first, to see whether matching all is worthwhile.
_PROBED = 200


class Key(NamedTuple):
    """Something that gives each row of a table a label."""

    kind: Literal["column", "index", "position"]
    #: The name of the column or the index, if it has one. For positions, the order that they count.
    name: str | None
    labels: pd.Index

    def __str__(self) -> str:
        if self.kind == "column":
            return f"column {self.name!r}"
        return "the table's index" if self.kind == "index" else str(self.name)


class Reading(NamedTuple):
    """One way to match: for each row of the table, its position among some names, or -1."""

    key: Key
    found: Array


def index_key(table: pd.DataFrame) -> Key:
    """The key that labels each row by the table's whole index."""
    name = table.index.name
    return Key("index", None if name is None else str(name), as_index(table.index))


def position_key(table: pd.DataFrame, first: int = 0) -> Key:
    """The key that labels each row by its position, counted from `first`."""
    name = "the order of the rows" + ", counted from 1" * first
    return Key("position", name, pd.RangeIndex(first, first + len(table)))


def _can_label(column: pd.Series) -> bool:
    """Whether a column could hold names. Measurements, shapes and lists do not."""
    if column.dtype.kind == "f":
        return bool((column.dropna() % 1 == 0).all())
    is_plain = all(map(pd.api.types.is_hashable, column.iloc[:_PROBED]))
    return is_plain and column.dtype.kind != "b" and column.dtype.name != "geometry"


def column_keys(table: pd.DataFrame) -> Iterator[Key]:
    """The columns that could hold names, and the named levels of a MultiIndex."""
    columns: list[tuple[Any, pd.Series]] = list(table.items())
    if table.index.nlevels > 1:
        levels = table.index.to_frame(index=False, allow_duplicates=True)
        columns += [(n, level) for n, level in levels.items() if n in table.index.names]
    for name, column in columns:
        if _can_label(column):
            yield Key("column", str(name), as_index(column))


def key_named(table: pd.DataFrame, name: str) -> Key | None:
    """The column, the level of the index, or the index that has a name."""
    if list(table.columns).count(name) == 1:
        return Key("column", name, as_index(table[name]))
    if name in table.index.names:
        kind: Any = "index" if table.index.nlevels == 1 else "column"
        return Key(kind, name, table.index.get_level_values(name))
    return None


def are_row_numbers(names: pd.Index, rows: int) -> bool:
    """Whether names are whole numbers that could be positions in a table of so many rows."""
    numbers = whole_numbers(names.dropna())
    return numbers is not None and bool(((numbers >= 0) & (numbers <= rows)).all())


def readings_of(names: pd.Index, keys: Sequence[Key]) -> list[Reading]:
    """The reading of distinct names by each key that holds any of them."""
    folded = {meaning(name).casefold() for name in names}

    def may_hold(key: Key) -> bool:
        distinct = key.labels.dropna().unique()
        if not (is_possible := may_be_among(names, distinct)).all():
            return bool(is_possible.any())
        probes = distinct[:: len(distinct) // _PROBED + 1]
        is_few = len(names) * 10 < len(distinct)  # which probes could miss
        return any(meaning(p).casefold() in folded for p in (distinct if is_few else probes))

    return [Reading(k, positions(names, k.labels, any_case=True)) for k in keys if may_hold(k)]


def share_found(reading: Reading, labels: pd.Index | None = None) -> float:
    """The share of the distinct labels, by default the key's own, that have a row with a match."""
    codes, distinct = label_codes(pd.Series(reading.key.labels if labels is None else labels))
    return len(np.unique(codes[(reading.found >= 0) & (codes >= 0)])) / max(len(distinct), 1)


def warn_of_rival(what: str, used: Any, rival: Any, remedy: str) -> None:
    """Say that two readings differ, and that nothing shows which is meant."""
    warn(
        f"{what} can be matched to the rows by {used}, or by {rival}, and the two differ. They "
        f"were matched by {used}. To settle it, {remedy}.",
        DataWarning,
    )
