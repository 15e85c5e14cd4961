"""Choosing among the readings of an adjacency graph, and warning where that is in doubt."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescount.design.data.labels import whole_numbers
from bayescount.design.matching.graph_readings import REMEDY, GraphReadings, Matched
from bayescount.design.matching.graphs import Graph
from bayescount.design.matching.readings import (
    Reading,
    are_row_numbers,
    warn_of_rival,
)
from bayescount.errors import DataWarning, InputError, warn
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows

#: Coordinates decide between two readings if one puts neighbours this many times as far apart.
_FARTHER = 1.5
#: In a graph of fewer areas, true neighbours are not much closer than others.
_FEWEST_TO_JUDGE = 20


def _pairs_of_rows(matched: Matched) -> Array:
    """The pairs of neighbours, with each area as its first row, so that readings are comparable."""
    row_of_area = first_rows(matched.codes)[int(matched.codes.min() < 0) :]
    return np.unique(np.sort(row_of_area[matched.pairs], axis=1), axis=0)


def _agree(one: Matched, other: Matched) -> bool:
    return np.array_equal(_pairs_of_rows(one), _pairs_of_rows(other))


def _mean_distance(places: Array, pairs: Array) -> float:
    """The mean distance between the two rows of each pair, among those with coordinates."""
    gaps = places[pairs[:, 0]] - places[pairs[:, 1]]
    return float(pd.Series(np.hypot(*gaps.T)).mean())


def _nearest(candidates: Sequence[Matched], places: Array) -> Matched | None:
    """The reading under which neighbours are much the closest, if there is one."""
    lengths = [_mean_distance(places, _pairs_of_rows(each)) for each in candidates]
    best = candidates[int(np.argmin(lengths))]
    rivals = [n for n, each in zip(lengths, candidates, strict=True) if not _agree(each, best)]
    return best if min(rivals) > _FARTHER * min(lengths) else None


def _warn_if_scattered(matched: Matched, places: Array) -> None:
    """Warn if neighbours lie no closer than random pairs, as when the rows were reordered."""
    pairs = _pairs_of_rows(matched)
    rows = np.unique(pairs)
    if len(rows) < _FEWEST_TO_JUDGE or len(pairs) > len(rows) ** 2 / 6:
        return
    at_random = np.random.default_rng(0).choice(rows, (2000, 2))
    if _mean_distance(places, pairs) > 0.75 * _mean_distance(places, at_random):
        warn(
            f"Matched by {matched.by}, neighbours lie about as far apart as any two areas. If the "
            f"table was sorted or renumbered after they were made, {REMEDY}.",
            DataWarning,
        )


def _settled(
    search: GraphReadings, candidates: list[tuple[Reading, Matched]], is_named: bool
) -> Matched:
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
    if first.by.name in search.likely:  # other columns hold small numbers by chance, as counts do
        rivals = [rival for rival in rivals if rival.by.kind != "column"]
    if rivals:
        warn_of_rival("The neighbours", first.by, rivals[0].by, REMEDY)
    return first


def _warn_if_rows_are_left_over(graph: Graph, reading: Reading, matched: Matched) -> None:
    """Warn if a graph's numbers leave many rows out: they may number areas, and not rows."""
    if reading.key.kind == "column" or not are_row_numbers(graph.names, len(reading.found)):
        return
    rows, with_area = len(reading.found), np.flatnonzero(reading.found >= 0)
    stops_short = with_area[-1] + 1 < 0.9 * rows
    are_many_islands = len(with_area) < 2 / 3 * rows
    is_by_area = reading.key.kind == "position" and reading.key.labels.has_duplicates
    if is_by_area or stops_short or are_many_islands:
        warn(
            f"The neighbours number their {graph.size or len(graph.names):,} areas, and the table "
            f"has {rows:,} rows. They were matched by {matched.by}. To be sure, {REMEDY}.",
            DataWarning,
        )


def choose_reading(
    search: GraphReadings, candidates: list[tuple[Reading, Matched]], is_named: bool
) -> Matched:
    """The reading to use, with a warning wherever it is in doubt.

    `is_named` says that the user named the areas' column beside the graph.
    """
    graph = search.graph
    chosen = _settled(search, candidates, is_named)
    if all(_agree(chosen, matched) for _, matched in candidates):
        reading = next(each for each, matched in candidates if matched is chosen)
        _warn_if_rows_are_left_over(graph, reading, chosen)
    if search.is_numbered and search.places is not None:
        _warn_if_scattered(chosen, search.places)
    return chosen
