"""Matching things that have an entry for each row or each area: Series, coordinates and shapes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.labels import as_index, label_codes, positions, whole_numbers
from bayescount.design.matching.readings import (
    Key,
    Reading,
    are_row_numbers,
    column_keys,
    index_key,
    key_named,
    position_key,
    readings_of,
    share_found,
    warn_of_rival,
)
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array
from bayescount.support.partitions import series_in_memory

#: The code in `Reading.found` for a row whose name has several entries that differ.
_REPEATED = -2


class Entries(NamedTuple):
    """An object that is attached to a table."""

    #: The argument that it was given as.
    option: str
    #: Its index, and any columns that may name its entries.
    names: pd.DataFrame
    #: What it holds, by column. Two entries with one name must agree in these.
    contents: pd.DataFrame
    #: The advice, in messages, on how to have it matched by position.
    by_position: str = "pass .to_numpy()"


class _Named(NamedTuple):
    """A reading by names, the object's key that holds the names, and how far to trust it."""

    reading: Reading
    own: Key
    rank: tuple[bool, ...]


def _content_codes(entries: Entries) -> Array:
    """A number for each distinct entry."""
    contents = entries.contents.reset_index(drop=True)
    return np.asarray(contents.groupby(list(contents), dropna=False, observed=True).ngroup())


def _read(entries: Entries, own: Key, keys: Sequence[Key]) -> list[Reading]:
    """The readings of one of the object's keys against some of the table's."""
    codes, distinct = label_codes(pd.Series(own.labels))
    named = np.flatnonzero(codes >= 0)
    entry = np.full(len(distinct) + 1, -1)
    entry[codes[named]] = named
    if len(distinct) < len(named):
        content = _content_codes(entries)
        entry[codes[named][content[named] != content[entry[codes[named]]]]] = _REPEATED
    return [Reading(key, entry[found]) for key, found in readings_of(as_index(distinct), keys)]


def _together(table: pd.DataFrame, names: Sequence[str]) -> Key | None:
    """Several columns as one key, such as a state and a county."""
    keys = [key for name in names if (key := key_named(table, name))]
    if len(keys) < max(len(names), 1):
        return None
    if len(keys) == 1:
        return keys[0]
    labels = pd.MultiIndex.from_arrays([key.labels for key in keys])
    return Key("column", " and ".join(names), as_index(labels))


def _by_index_name(entries: Entries, table: pd.DataFrame) -> Reading | None:
    """The reading by the table's columns that the object's index is named after, if any."""
    names = list(entries.names.index.names)
    key = None if None in names else _together(table, list(map(str, names)))
    if key is None or (names == list(table.index.names) and not table.index.is_unique):
        return None
    return next(iter(_read(entries, index_key(entries.names), [key])), None)


def _are_codes(own: Key, reading: Reading) -> bool:
    """Whether whole numbers under two different headings match by design, and not by chance."""
    if own.name is None and reading.key.kind == "index":  # pandas' own reading, which is weaker
        return False
    used = np.unique(reading.found[reading.found >= 0])
    numbers = whole_numbers(own.labels[used])
    are_long = numbers is not None and len(used) > 2 and numbers.min() >= 1000
    return len(used) > len(own.labels) / 2 or (own.name is not None and bool(are_long))


def _by_names(entries: Entries, table: pd.DataFrame, area: str | None) -> Iterator[_Named]:
    """Every reading by names, whatever the two sides call their columns."""
    ours, theirs = [index_key(table), *column_keys(table)], list(column_keys(entries.names))
    pairs = [(own, ours) for own in (index_key(entries.names), *theirs)]
    is_text = {str(k.name): whole_numbers(k.labels.dropna()) is None for k in theirs}
    common = [name for name in is_text if is_text[name] and key_named(table, name)]
    if len(common) > 1 and (both := _together(entries.names, common)):
        pairs.append((both, list(filter(None, [_together(table, common)]))))
    size = max(len(table), len(entries.names))
    for own, keys in pairs:
        is_numbered = are_row_numbers(own.labels, size)
        if is_numbered:  # these are names only if both sides call them the same
            keys = [key for key in keys if own.name is not None and key.name == own.name]
        for reading in _read(entries, own, keys) if keys else []:
            are_words = whole_numbers(own.labels.dropna()) is None
            is_alike = own.name is not None and own.name == reading.key.name
            is_area = area is not None and reading.key.name == area
            if share_found(reading) > 0.5 and (are_words or is_alike or _are_codes(own, reading)):
                rank = not is_numbered, is_area or are_words, is_alike, is_area
                yield _Named(reading, own, rank)


def _by_numbers(entries: Entries, table: pd.DataFrame, area: str | None) -> list[Reading]:
    """The readings of an index that may be mere row numbers. Alignment by index comes first."""
    index, own, count = entries.names.index, as_index(entries.names.index), len(entries.names)
    readings = []
    if index.equals(table.index):
        readings.append(Reading(index_key(table), np.arange(count)))
    elif index.is_unique:
        readings.append(Reading(index_key(table), positions(own, table.index)))
    if area and index.is_unique and (key := key_named(table, area)):
        by_area = Reading(key, positions(own, key.labels))
        readings += [by_area] * (len(np.unique(by_area.found)) >= count)
    return readings + [Reading(position_key(table), np.arange(count))] * (count == len(table))


def _is_confirmed(entries: Entries, table: pd.DataFrame, reading: Reading) -> bool:
    """Whether, under a reading, the object's values rank as the table's column of that name does.

    Ranks are compared so that a column's logarithm confirms the reading too.
    """
    for name, column in entries.contents.items():
        if list(table.columns).count(str(name)) == 1 and (reading.found >= 0).all():
            ours, theirs = table[str(name)], column.iloc[reading.found]
            if {ours.dtype.kind, theirs.dtype.kind} <= set("biuf"):
                codes = [side.rank(method="dense").fillna(0) for side in (ours, theirs)]
            else:
                codes = [label_codes(side)[0] for side in (ours, theirs)]
            if np.array_equal(*codes):
                return True
    return False


class _Choice:
    """Chooses among readings, for the rows of a table that need an entry."""

    def __init__(self, entries: Entries, table: pd.DataFrame, rows: Array | None) -> None:
        self.entries, self.table = entries, table
        self.rows = slice(None) if rows is None else rows

    def is_whole(self, reading: Reading) -> bool:
        """Whether every row that needs an entry finds one."""
        return bool((reading.found[self.rows] >= 0).all())

    def agree(self, one: Reading, other: Reading) -> bool:
        """Whether two readings give equal entries to the rows for which both find one."""
        first, second = one.found[self.rows], other.found[self.rows]
        differs = (first != second) & (first >= 0) & (second >= 0)
        if not differs.any():
            return True
        content = _content_codes(self.entries)
        return np.array_equal(content[first[differs]], content[second[differs]])

    def among_names(self, named: list[_Named], by_numbers: list[Reading]) -> Reading:
        """The most trusted reading, completed by row numbers if they agree with it."""

        def merit(each: _Named) -> tuple[Any, ...]:
            return *each.rank[:2], self.is_whole(each.reading), *each.rank[2:]

        best, *others = sorted(named, key=merit, reverse=True)
        for other in others:
            if merit(other) == merit(best) and not self.agree(best.reading, other.reading):
                remedy = "give it an index that is named as the table's column is"
                shown = (f"{e.reading.key} and its {e.own.name or 'index'}" for e in (best, other))
                warn_of_rival(self.what, next(shown), next(shown), remedy)
                break
        candidates = [best.reading, *(each.reading for each in others), *by_numbers]
        whole = (r for r in candidates if self.is_whole(r) and self.agree(r, best.reading))
        return next(whole, best.reading)

    def among_numbers(self, readings: list[Reading]) -> Reading:
        """The reading by the index, unless the object's own contents confirm another."""
        whole = list(filter(self.is_whole, readings))
        has_index = bool(whole) and whole[0].key.kind != "position"
        if has_index and all(self.agree(whole[0], other) for other in whole):
            return whole[0]
        for reading in whole:
            if _is_confirmed(self.entries, self.table, reading):
                return reading
        if not has_index:
            nothing = Reading(index_key(self.table), np.full(len(self.table), _REPEATED))
            return next((each for each in readings if each.key.kind == "index"), nothing)
        is_counted = self.entries.names.index.equals(pd.RangeIndex(len(self.entries.names)))
        for rival in whole[1:]:
            if (is_counted or rival.key.kind == "column") and not self.agree(whole[0], rival):
                remedy = f"{self.entries.by_position} for the order of the rows, or "
                if rival.key.kind == "column":
                    remedy = f"use .rename_axis({rival.key.name!r}) for that column, or "
                remedy += "give it the table's own index, by .loc[table.index]"
                warn_of_rival(self.what, whole[0].key, rival.key, remedy)
                break
        return whole[0]

    @property
    def what(self) -> str:
        """The subject of a message."""
        return f"The entries of {self.entries.option}"


def match_entries(
    entries: Entries, table: pd.DataFrame, rows: Array | None = None, area: str | None = None
) -> Reading:
    """Find each row's entry. Rows with none are left to `require_entries`, or to the caller.

    `rows` are the positions of those that need one, and `area` is the column that names the areas
    of a spatial grouping. The result is for those rows alone.
    """
    choice = _Choice(entries, table, rows)
    chosen = _by_index_name(entries, table)
    if chosen is None or not choice.is_whole(chosen):
        by_numbers = _by_numbers(entries, table, area)
        has_columns = len(entries.names.columns) > 0
        is_by_index = any(r.key.kind == "index" and choice.is_whole(r) for r in by_numbers)
        named = list(_by_names(entries, table, area)) if has_columns or not is_by_index else []
        if chosen is not None and share_found(chosen) > 0.5:
            named.append(_Named(chosen, index_key(entries.names), (True,) * 5))
        if named:
            chosen = choice.among_names(named, by_numbers)
        else:
            chosen = choice.among_numbers(by_numbers)
    key = chosen.key._replace(labels=chosen.key.labels[choice.rows])
    return Reading(key, chosen.found[choice.rows])


def unmatched(entries: Entries, reading: Reading) -> str | None:
    """The message for rows that have found no entry, or None if there are none."""
    option, key, found = entries.option, reading.key, reading.found
    if key.kind == "index" and (found == _REPEATED).any():
        return (
            f"The index of {option} repeats, and is not the table's, so its rows cannot be "
            f"matched. To match them by position, {entries.by_position}."
        )
    if (found == _REPEATED).any():
        names = listing(key.labels[found == _REPEATED].unique(), 5)
        return f"{option} has several entries that differ for these of {key}: {names}."
    if (found >= 0).all():
        return None
    message = f"{option} has no value for {key} {listing(key.labels[found < 0].unique(), 5)}."
    if key.kind == "index":
        message += (
            " It is matched by index, or by names that it shares with the table. To match by "
            f"position, {entries.by_position}."
        )
    return message


def require_entries(entries: Entries, reading: Reading) -> Array:
    """The position of each row's entry. A row that has none is refused."""
    if problem := unmatched(entries, reading):
        raise InputError(problem)
    return reading.found


def by_position(
    option: str, count: int, table: pd.DataFrame, rows: Array | None, unit: str = "values"
) -> Array:
    """Each row's entry in an array, which has one for every row of the table, or for the `rows`."""
    if rows is not None and count == len(rows):
        return np.arange(count)
    if count != len(table):
        fitted = "" if rows is None else f", of which {len(rows):,} are fitted"
        raise InputError(
            f"{option} has {count:,} {unit}, and the table {len(table):,} rows{fitted}."
        )
    return np.arange(count) if rows is None else rows


def aligned(option: str, given: Any, table: pd.DataFrame, rows: Array | None = None) -> pd.Series:
    """A Series by its names, or an array by position, as a column for some rows of a table."""
    given = series_in_memory(option, given)
    index = table.index if rows is None else table.index[rows]
    if isinstance(given, pd.Series):
        if rows is not None and given.index.equals(index) and not index.is_unique:
            return given
        contents = given.to_frame("" if given.name is None else str(given.name))
        entries = Entries(option, contents[[]], contents)
        found = require_entries(entries, match_entries(entries, table, rows))
        return given.iloc[found].set_axis(index)
    try:
        shape = np.shape(given)
    except ValueError:
        shape = ()
    if len(shape) != 1:
        raise InputError(
            f"{option} must be the name of a column, an expression of columns, a Series or an "
            "array with one value per row."
        )
    values = pd.Series(given if isinstance(given, pd.Categorical | list) else np.asarray(given))
    return values.iloc[by_position(option, shape[0], table, rows)].set_axis(index)
