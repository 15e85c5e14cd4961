"""The maps of spatial groupings: from `Model`'s ``neighbours`` to a saved form, and to a field."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from bayescount.design.edges import (
    Edge,
    is_graph,
    names_in,
    naming_column,
    read_edges,
    require_known,
)
from bayescount.errors import InputError, listing
from bayescount.numerics.groups.field import Field, adjacency


class Map(TypedDict):
    """Plain JSON values."""

    areas: list[Any]
    #: The positions among those of the two sides of each pair.
    first: list[int]
    second: list[int]


def plain(name: Any) -> Any:
    """An area's name as a value that JSON keeps."""
    name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
    return name if isinstance(name, str | int | float) else str(name)


def _by_own_names(edges: list[Edge], column: pd.Series) -> list[Edge]:
    """libpysal names the areas by the table's index, unless it is told otherwise."""
    names, index = names_in(edges), column.index
    if names & set(column) or not index.is_unique or not names <= set(index):
        return edges
    own = column.to_dict()
    return [(own[a], own[b]) for a, b in edges if own[a] != own[b]]


def _map(edges: list[Edge], column: pd.Series) -> Map:
    edges = _by_own_names(edges, column.dropna())
    if not edges:
        raise InputError(f"neighbours holds no pair of areas for {column.name!r}.")
    advice = (
        "Mend the names, or remove those pairs. An area with no data can stay on the map: give it "
        "a row with a missing count, and use missing='drop'."
    )
    require_known(edges, column.dropna(), f"Column {column.name!r}", advice)
    positions = {name: j for j, name in enumerate(dict.fromkeys(n for e in edges for n in e))}
    pairs = sorted({tuple(sorted((positions[a], positions[b]))) for a, b in edges})
    first, second = map(list, zip(*pairs, strict=True))
    return {"areas": list(map(plain, positions)), "first": first, "second": second}


def read_maps(given: Any, frame: pd.DataFrame, groupings: Sequence[str]) -> dict[str, Map]:
    """By column. `groupings` are the columns that are groupings on their own."""
    is_by_column = isinstance(given, Mapping) and (
        any(map(is_graph, given.values())) or (given and set(given) <= set(groupings))
    )
    if is_by_column:
        edges = {str(name): read_edges(own) for name, own in given.items()}
    else:
        found, column = read_edges(given), groupings[0] if groupings else "area"
        if len(groupings) > 1:
            column = naming_column(frame[groupings].set_axis([None] * len(frame)), found) or column
        edges = {column: found}
    for name in edges:
        if name not in groupings:
            have = f"The formula's groupings are {listing(groupings)}. " if groupings else ""
            raise InputError(
                f"neighbours makes a group effect spatial, and the formula has no (1 | {name}). "
                f"{have}To test the residuals alone, give the neighbours to spatial_test()."
            )
    return {name: _map(own, frame[name]) for name, own in edges.items()}


def field_of(saved: Map, levels: pd.Index) -> Field:
    """On a grouping's levels, which include every area of the map."""
    known = {plain(name): j for j, name in enumerate(levels)}
    positions = np.array([known[name] for name in saved["areas"]])
    return Field(adjacency(positions[saved["first"]], positions[saved["second"]], len(levels)))
