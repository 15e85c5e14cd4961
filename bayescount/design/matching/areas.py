"""Matching the areas of an adjacency graph to a table's rows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.labels import as_index, label_codes, positions, whole_numbers
from bayescount.design.matching.entries import match_entries, require_entries
from bayescount.design.matching.geometry import geometry_of, places_in, queen_pairs, shape_entries
from bayescount.design.matching.graphs import Graph, read_graph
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
from bayescount.errors import DataWarning, InputError, listing, unknown, warn
from bayescount.support.compilation import Array

#: Places settle between two readings if one puts neighbours this many times as far apart.
_FARTHER = 1.5
#: On a map of fewer areas, true neighbours are not much closer than others.
_FEWEST_TO_JUDGE = 20
_REMEDY = (
    "put the numbers that the neighbours use in a column, and name it: "
    "neighbours={'id': pairs}, or {'id': w.neighbors} for libpysal's"
)


class Matched(NamedTuple):
    """A graph in the table's own terms."""

    #: What names the areas, and what the graph was matched by. They are often the same.
    areas: Key
    by: Key
    #: The distinct labels of `areas`, and each row's position among them.
    labels: pd.Index
    codes: Array
    #: (m, 2) positions among those labels, with each pair once.
    pairs: Array

    @property
    def how(self) -> str:
        """What names the areas, for a result's notes, and what else the graph was matched by."""
        areas, by = self.areas, self.by
        named = areas.name if areas.kind != "position" and areas.name else str(areas)
        return f"named by {named}" + f", and were matched by {by}" * (str(by) != str(areas))


def _is_graph(given: Any) -> bool:
    """Whether a mapping's value is a whole graph, and not the neighbours of one area."""
    if isinstance(given, Mapping):
        return not all(map(pd.api.types.is_number, given.values()))
    if isinstance(given, list | tuple | set):
        return len(given) > 0 and all(map(pd.api.types.is_list_like, given))
    is_table = hasattr(given, "columns") or getattr(given, "ndim", 0) == 2
    return is_table or hasattr(given, "neighbors") or geometry_of(given) is not None


def by_column(given: Any, table: pd.DataFrame) -> dict[str, Any] | None:
    """``{"county": edges}`` as it is, or None if the argument names no column."""
    if not isinstance(given, Mapping) or not given or any(isinstance(k, tuple) for k in given):
        return None
    are_columns = all(key_named(table, str(name)) for name in given)
    may_be_graphs = all(isinstance(v, str | PathLike | Mapping | pd.Series) for v in given.values())
    if any(map(_is_graph, given.values())) or (are_columns and may_be_graphs):
        return {str(name): graph for name, graph in given.items()}
    return None


def _in_table_terms(pairs: Array, reading: Reading, areas: Key | None) -> Matched | None:
    """None if a linked area of the graph has no row, or has rows in several of the `areas`."""
    areas = areas or reading.key
    codes, labels = label_codes(pd.Series(areas.labels))
    has_both = (reading.found >= 0) & (codes >= 0)
    nodes, own = reading.found[has_both], codes[has_both]
    area_of = np.full(max(pairs.max(initial=0), nodes.max(initial=0)) + 1, -1)
    area_of[nodes] = own
    if (area_of[nodes] != own).any() or (area_of[pairs] < 0).any():
        return None
    ends = np.unique(np.sort(area_of[pairs], axis=1), axis=0)
    return Matched(areas, reading.key, as_index(labels), codes, ends[ends[:, 0] < ends[:, 1]])


def _pairs_of_rows(matched: Matched) -> Array:
    """The pairs, with each area as its first row, which any two readings can be compared by."""
    first_rows = np.unique(matched.codes, return_index=True)[1][int(matched.codes.min() < 0) :]
    return np.unique(np.sort(first_rows[matched.pairs], axis=1), axis=0)


def _agree(one: Matched, other: Matched) -> bool:
    return np.array_equal(_pairs_of_rows(one), _pairs_of_rows(other))


def _mean_distance(places: Array, pairs: Array) -> float:
    """Between the two rows of each pair, among those that have a place."""
    gaps = places[pairs[:, 0]] - places[pairs[:, 1]]
    return float(pd.Series(np.hypot(*gaps.T)).mean())


def _nearest(candidates: Sequence[Matched], places: Array) -> Matched | None:
    """The reading under which neighbours are much the closest, if there is one."""
    lengths = [_mean_distance(places, _pairs_of_rows(each)) for each in candidates]
    best = candidates[int(np.argmin(lengths))]
    rivals = [n for n, each in zip(lengths, candidates, strict=True) if not _agree(each, best)]
    return best if min(rivals) > _FARTHER * min(lengths) else None


def _warn_if_scattered(matched: Matched, places: Array) -> None:
    """Numbers that fit the table may still be those of its rows in another order."""
    pairs = _pairs_of_rows(matched)
    rows = np.unique(pairs)
    if len(rows) < _FEWEST_TO_JUDGE or len(pairs) > len(rows) ** 2 / 6:
        return
    at_random = np.random.default_rng(0).choice(rows, (2000, 2))
    if _mean_distance(places, pairs) > 0.75 * _mean_distance(places, at_random):
        warn(
            f"Matched by {matched.by}, neighbours lie about as far apart as any two areas. If the "
            f"table was sorted or renumbered after they were made, {_REMEDY}.",
            DataWarning,
        )


class _Search:
    """The readings of one graph against one table.

    `areas` is any key that must name the areas, and `likely` are the columns to prefer.
    """

    def __init__(
        self, graph: Graph, table: pd.DataFrame, areas: Key | None, likely: Sequence[str]
    ) -> None:
        self.graph, self.table, self.areas, self.likely = graph, table, areas, likely
        self.is_numbered = are_row_numbers(graph.names, len(table))
        keys = {str(key): key for key in (index_key(table), *column_keys(table), areas) if key}
        self.by_labels = readings_of(graph.names, list(keys.values()))

    @cached_property
    def places(self) -> Array | None:
        """The rows' places, if the table has them."""
        return places_in(self.table)

    def _by_position(self) -> Iterator[Reading]:
        numbers, size = whole_numbers(self.graph.names), self.graph.size
        if numbers is None or not self.is_numbered:
            return
        for first in (0, 1):
            if not first <= numbers.min() <= numbers.max() < first + (size or len(self.table)):
                continue
            keys = [position_key(self.table, first)] if size in (None, len(self.table)) else []
            if first and self.table.index.dtype.kind == "i" and self.table.index.min() == 0:
                keys.append(Key("position", "the index, counted from 1", self.table.index + 1))
            if self.areas and size == self.areas.labels.nunique() < len(self.table):
                for order, name in ((False, "order of first appearance"), (True, "sorted order")):
                    codes = pd.factorize(pd.Series(self.areas.labels), sort=order)[0]
                    name = f"the {name} of {self.areas}"
                    keys.append(Key("position", name, pd.Index(codes + first)))
            yield from (Reading(key, positions(numbers, key.labels)) for key in keys)

    def _is_credible(self, reading: Reading) -> bool:
        """Small whole numbers occur in many columns, so they must account for most areas."""
        if not self.is_numbered or (self.areas and str(reading.key) == str(self.areas)):
            return True
        return share_found(reading, self.areas.labels if self.areas else None) > 0.5

    def candidates(self) -> list[tuple[Reading, Matched]]:
        """Those that can be right, the likeliest first."""
        readings = sorted([*self.by_labels, *self._by_position()], key=self._doubt)
        terms = ((r, _in_table_terms(self.graph.pairs, r, self.areas)) for r in readings)
        return [(r, matched) for r, matched in terms if matched and self._is_credible(r)]

    def is_in_row_order(self, reading: Reading) -> bool:
        """Whether the graph lists its areas in the order of the table's rows."""
        return np.array_equal(pd.unique(reading.found), np.arange(len(self.graph.names)))

    def _doubt(self, reading: Reading) -> int:
        """0 for the reading that the kind of object suggests, and more for less likely ones."""
        key, origin = reading.key, self.graph.origin
        if origin == "rows" and key.kind == "position":
            return 0
        if origin == "index" and key.kind == "index" and self.is_in_row_order(reading):
            return 0
        if key.name is not None and key.name in self.likely:
            return 1
        if key.name is not None and key.name == self.graph.key:
            return 2
        order = ["position", "index"] if origin == "none" else ["index", "position"]
        is_early = self.areas is None and origin != "none" and key.kind == "column"
        if is_early and not any(r.key.kind == "index" for r in self.by_labels if self._is_whole(r)):
            return 3
        return 4 + [*order, "column"].index(key.kind)

    def _is_whole(self, reading: Reading) -> bool:
        return bool(np.isin(self.graph.linked, reading.found).all())

    def refusal(self, advice: str) -> InputError:
        """Why there is no candidate."""
        graph, linked = self.graph, self.graph.linked
        if self.is_numbered and self.areas and self.areas.labels.hasnans:
            return InputError(f"Every row needs an area, and {self.areas} has a missing value.")
        own = [r for r in self.by_labels if self.areas and str(r.key) == str(self.areas)]
        best = max(
            own or self.by_labels, key=lambda r: np.isin(linked, r.found).sum(), default=None
        )
        is_close = best is not None and np.isin(linked, best.found).mean() > 0.5
        if self.is_numbered and not (is_close and best and best.key.kind == "column"):
            return InputError(
                f"The neighbours number their {graph.size or len(graph.names):,} areas, and "
                f"neither a column nor the order of the table's {len(self.table):,} rows says "
                f"which is which. Say which column does: {_REMEDY}."
            )
        if best is None and self.areas is None:
            return InputError(
                "Say which column holds the areas that the neighbours are named by: "
                f"neighbours={{'county': edges}}. None holds {listing(graph.names, 3)}."
            )
        absent = graph.names[linked if best is None else np.setdiff1d(linked, best.found)]
        where = str(best.key if best else self.areas)
        if not len(absent):
            return InputError(
                f"The neighbours are named by {where}, and one of those lies in several areas of "
                f"{self.areas}. Give neighbours that are named by the latter."
            )
        return InputError(
            f"{where[0].upper()}{where[1:]} lacks these of the neighbours: "
            f"{listing(sorted(map(str, absent)), 5)}. {advice}".strip()
        )


def _choose(search: _Search, candidates: list[tuple[Reading, Matched]], is_named: bool) -> Matched:
    """Settle between readings by what the graph and the table show, or else warn."""
    graph, first = search.graph, candidates[0][1]
    rivals = [matched for _, matched in candidates[1:] if not _agree(matched, first)]
    if not rivals:
        return first
    is_likely = first.by.name is not None and first.by.name in (*search.likely, graph.key)
    if whole_numbers(graph.names) is None:
        if is_likely:
            return first
        raise InputError(
            f"Both {first.by} and {rivals[0].by} hold the neighbours' names. Say which column "
            "holds the areas: neighbours={'county': edges}."
        )
    is_told = is_named and first.by.name in search.likely
    if graph.origin == "names" and (is_told or (is_likely and first.by.name == graph.key)):
        return first
    if search.places is not None and (nearest := _nearest([first, *rivals], search.places)):
        return nearest
    numbers = whole_numbers(graph.names)
    if graph.size and numbers is not None and (np.diff(numbers) < 0).any():
        in_order = [matched for each, matched in candidates if search.is_in_row_order(each)]
        if in_order:
            return in_order[0]
    if graph.origin == "index":  # its names were given to it, so are no positions
        rivals = [rival for rival in rivals if rival.by.kind != "position"]
    if rivals:
        warn_of_rival("The neighbours", first.by, rivals[0].by, _REMEDY)
    return first


def _warn_if_rows_are_left_over(graph: Graph, reading: Reading, matched: Matched) -> None:
    """Numbers that stop well short of the last row may be those of areas, and not of rows."""
    if reading.key.kind == "column" or not are_row_numbers(graph.names, len(reading.found)):
        return
    rows, covered = len(reading.found), int(np.flatnonzero(reading.found >= 0).max()) + 1
    is_by_area = reading.key.kind == "position" and reading.key.labels.has_duplicates
    if is_by_area or min(covered, int((reading.found >= 0).sum()) * 1.4) < 0.9 * rows:
        warn(
            f"The neighbours number their {graph.size or len(graph.names):,} areas, and the table "
            f"has {rows:,} rows. They were matched by {matched.by}. To be sure, {_REMEDY}.",
            DataWarning,
        )


def _of_polygons(
    given: Any, table: pd.DataFrame, areas: Key | None, rows: Array | None, likely: Sequence[str]
) -> Matched:
    """Queen contiguity among the polygons that the table's rows have."""
    entries = shape_entries("neighbours", given)
    reading = match_entries(entries, table, None, likely[0] if likely else None)
    needed = slice(None) if rows is None else rows
    key = reading.key._replace(labels=reading.key.labels[needed])
    require_entries(entries, Reading(key, reading.found[needed]))
    shapes = np.append(pd.factorize(entries.contents["geometry"])[0], [-1, -1])[reading.found]
    used, first_rows, nodes = np.unique(shapes, return_index=True, return_inverse=True)
    nodes, first_rows = nodes - int(used[0] < 0), first_rows[used >= 0]
    pairs = queen_pairs(geometry_of(given).iloc[reading.found[first_rows]])
    if areas is None and len(first_rows) < reading.key.labels.nunique():
        areas = Key("position", "their polygons", pd.Index(np.where(nodes < 0, np.nan, nodes)))
    matched = _in_table_terms(pairs, Reading(reading.key, nodes), areas)
    if matched is None:
        raise InputError(f"Some areas of {areas} have the same polygon, or a polygon has no area.")
    return matched


def match_areas(
    given: Any,
    table: pd.DataFrame,
    column: str | None,
    *,
    is_named: bool,
    likely: Sequence[str] = (),
    rows: Array | None = None,
    advice: str = "",
) -> Matched:
    """Read any form of ``neighbours``, and find its areas in a table.

    Parameters
    ----------
    column : str or None
        The one that names the areas. Without it, they are named by whatever matches the graph.
    is_named : bool
        Whether the user named that column beside the graph, which settles what its numbers are.
    likely : columns
        Those to prefer, such as a model's groupings.
    rows : positions, optional
        The rows that must have a polygon.
    advice : str
        What to do about an area that the table lacks.
    """
    areas = None if column is None else key_named(table, column)
    if column is not None and areas is None:
        raise unknown("column", column, table.columns)
    likely = likely if column is None else [column]
    if geometry_of(given) is not None:
        return _of_polygons(given, table, areas, rows, likely)
    graph = read_graph(given)
    if not len(graph.pairs):
        raise InputError(f"neighbours holds no pair of areas{f' for {column!r}' * bool(column)}.")
    search = _Search(graph, table, areas, likely)
    if not (candidates := search.candidates()):
        raise search.refusal(advice)
    chosen = _choose(search, candidates, is_named)
    if all(_agree(chosen, matched) for _, matched in candidates):
        reading = next(each for each, matched in candidates if matched is chosen)
        _warn_if_rows_are_left_over(graph, reading, chosen)
    if search.is_numbered and search.places is not None:
        _warn_if_scattered(chosen, search.places)
    return chosen


def described(areas: int, pairs: int, islands: int) -> str:
    """A map's size, for a result's notes."""
    counted = "no islands" if not islands else f"{islands:,} island{'s' * (islands > 1)}"
    return f"{areas:,} areas, {pairs:,} pair{'s' * (pairs > 1)} of neighbours and {counted}"
