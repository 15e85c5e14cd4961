"""The adjacency graphs of spatial groupings: from ``neighbours`` to a saved form, and a matrix."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.data.labels import label_codes
from bayescount.design.matching.areas import by_column, match_areas
from bayescount.design.matching.geometry import geometry_of
from bayescount.design.matching.graph_readings import Matched
from bayescount.design.matching.graphs import read_graph
from bayescount.errors import InputError, collected, listing
from bayescount.support.indexing import adjacency_matrix


class SavedAdjacency(TypedDict):
    """An adjacency graph as plain JSON values."""

    areas: list[Any]
    #: For each pair of neighbours, the positions in `areas` of its two sides.
    first: list[int]
    second: list[int]


def plain(name: Any) -> Any:
    """An area's name as a value that JSON keeps."""
    name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
    return name if isinstance(name, str | int | float) else str(name)


def _saved(matched: Matched) -> SavedAdjacency:
    """A graph's saved form, with only the areas that have a neighbour. Other levels are islands."""
    if not len(matched.pairs):
        raise InputError(f"neighbours holds no pair of areas for {matched.areas.name!r}.")
    linked, ends = np.unique(matched.pairs, return_inverse=True)
    first, second = ends.reshape(-1, 2).T.tolist()
    return {"areas": list(map(plain, matched.labels[linked])), "first": first, "second": second}


def _grouping_of(given: Any, frame: pd.DataFrame, groupings: Sequence[str]) -> str:
    """The grouping that a graph is for, among several, if the caller has not said."""
    with collected():  # a trial: the graph is matched again, with warnings, given its grouping
        matched = match_areas(given, frame, None, is_named=False, likely=groupings)
    alike = [
        name
        for name in groupings
        if np.array_equal(label_codes(frame[name])[0], matched.codes) or name == matched.areas.name
    ]
    if len(alike) != 1:
        raise InputError(
            f"Say which of {listing(groupings)} holds the areas that the neighbours are named by: "
            f"neighbours={{{groupings[0]!r}: edges}}."
        )
    return alike[0]


def _by_grouping(given: Any, frame: pd.DataFrame, groupings: Sequence[str]) -> dict[str, Any]:
    """Neighbours that name no column, in the form ``{grouping: neighbours}``."""
    if len(groupings) < 2:
        return {groupings[0] if groupings else "area": given}
    if geometry_of(given) is None:
        given = read_graph(given)
    return {_grouping_of(given, frame, groupings): given}


def match_neighbours(
    given: Any, frame: pd.DataFrame, groupings: Sequence[str]
) -> dict[str, Matched]:
    """The argument ``neighbours`` as one matched graph for each spatial grouping, by its column.

    `groupings` are the columns that are groupings on their own.
    """
    named = by_column(given, frame, groupings)
    graphs = named or _by_grouping(given, frame, groupings)
    for name in graphs:
        if name not in groupings:
            have = f"The formula's groupings are {listing(groupings)}. " if groupings else ""
            raise InputError(
                f"neighbours makes a group effect spatial, and the formula has no (1 | {name}). "
                f"{have}To test the residuals alone, give the neighbours to spatial_test()."
            )
    advice = (
        "Mend the names, or remove those pairs. An area with no data can stay on the map: give it "
        "a row with a missing count, and use missing='drop'."
    )
    return {
        name: match_areas(graph, frame, name, is_named=bool(named), advice=advice)
        for name, graph in graphs.items()
    }


def saved_adjacencies(graphs: Mapping[str, Matched]) -> dict[str, SavedAdjacency]:
    """Matched graphs in the form that a specification keeps."""
    return {name: _saved(matched) for name, matched in graphs.items()}


def adjacency_of(saved: SavedAdjacency, levels: pd.Index) -> csr_array:
    """The adjacency matrix of a grouping's levels, which include every area of the graph."""
    known = {plain(name): j for j, name in enumerate(levels)}
    positions = np.array([known[name] for name in saved["areas"]])
    return adjacency_matrix(positions[saved["first"]], positions[saved["second"]], len(levels))
