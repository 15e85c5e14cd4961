"""Matching the areas of an adjacency graph to a table's rows."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.matching.entries import match_entries, require_entries
from bayescount.design.matching.geometry import geometry_of, queen_pairs, shape_entries
from bayescount.design.matching.graph_choice import choose_reading
from bayescount.design.matching.graph_readings import GraphReadings, Matched, in_table_terms
from bayescount.design.matching.graphs import Graph, read_graph
from bayescount.design.matching.readings import (
    Key,
    Reading,
    key_named,
)
from bayescount.errors import InputError, unknown
from bayescount.latent.bym2 import islands
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows, renumbered


def _is_graph(given: Any) -> bool:
    """Whether a mapping's value is a whole graph, and not the neighbours of one area."""
    if isinstance(given, Mapping):
        return not all(map(pd.api.types.is_number, given.values()))
    if isinstance(given, list | tuple | set):
        return len(given) > 0 and all(map(pd.api.types.is_list_like, given))
    is_table = hasattr(given, "columns") or getattr(given, "ndim", 0) == 2
    return is_table or hasattr(given, "neighbors") or geometry_of(given) is not None


def by_column(
    given: Any, table: pd.DataFrame, groupings: Sequence[str] = ()
) -> dict[str, Any] | None:
    """The graphs of an argument such as ``{"county": edges}``, or None if it names no column.

    A mapping whose keys are all among a model's `groupings` has that form, whatever its values.
    """
    if not isinstance(given, Mapping) or not given or any(isinstance(k, tuple) for k in given):
        return None
    if set(given) <= set(groupings):
        return dict(given)
    are_columns = all(key_named(table, str(name)) for name in given)
    may_be_graphs = all(isinstance(v, str | PathLike | Mapping | pd.Series) for v in given.values())
    if any(map(_is_graph, given.values())) or (are_columns and may_be_graphs):
        return {str(name): graph for name, graph in given.items()}
    return None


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
    used, nodes = renumbered(shapes)
    nodes, row_of_node = nodes - int(used[0] < 0), first_rows(shapes)[used >= 0]
    pairs = queen_pairs(geometry_of(given).iloc[reading.found[row_of_node]])
    if areas is None and len(row_of_node) < reading.key.labels.nunique():
        areas = Key("position", "their polygons", pd.Index(np.where(nodes < 0, np.nan, nodes)))
    matched = in_table_terms(pairs, Reading(reading.key, nodes), areas)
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
    given : any form of ``neighbours``, or a Graph
        A `Graph` has been read already, so its warnings are not given again.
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
    graph = given if isinstance(given, Graph) else read_graph(given)
    if not len(graph.pairs):
        raise InputError(f"neighbours holds no pair of areas{f' for {column!r}' * bool(column)}.")
    search = GraphReadings(graph, table, areas, likely)
    if not (candidates := search.candidates()):
        raise search.refusal(advice)
    return choose_reading(search, candidates, is_named)


def described(how: str, adjacency: Any) -> str:
    """A result's note on how the areas were matched, and on the size of their adjacency graph."""
    areas, pairs, alone = adjacency.shape[0], adjacency.nnz // 2, int(islands(adjacency).sum())
    counted = "no islands" if not alone else f"{alone:,} island{'s' * (alone > 1)}"
    size = f"{areas:,} areas, {pairs:,} pair{'s' * (pairs > 1)} of neighbours and {counted}"
    return f"The areas are {how}: {size}."
