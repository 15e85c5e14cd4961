"""Which areas are neighbours, from what the caller gives as ``neighbours``."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.coordinates import fitted_columns
from bayescount.design.design import Design
from bayescount.design.frames import as_frame
from bayescount.errors import DataWarning, InputError, listing, warn
from bayescount.support.compilation import Array

Edge = tuple[Any, Any]


class Areas(NamedTuple):
    """Each row's area, and a symmetric matrix with 1 for each two that are neighbours."""

    codes: Array
    adjacency: csr_array


def adjacency(first: Array, second: Array, size: int) -> csr_array:
    """The matrix of some pairs, in both directions."""
    ends = np.r_[first, second].astype(int), np.r_[second, first].astype(int)
    return csr_array(csr_array((np.ones(len(ends[0])), ends), (size, size)) > 0).astype(float)


def _is_graph(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "neighbors") or hasattr(given, "columns")


def _edges(given: Any) -> tuple[list[Edge], bool]:
    """The pairs as they are listed, and whether each is due to be listed from both sides."""
    given = getattr(given, "neighbors", given) if not hasattr(given, "columns") else given
    if isinstance(given, Mapping):
        lists = {
            a: [bs] if isinstance(bs, str) or not isinstance(bs, Iterable) else bs
            for a, bs in given.items()
        }
        return [(a, b) for a, others in lists.items() for b in others], True
    frame = as_frame(given) if hasattr(given, "columns") else None
    if frame is None or frame.shape[1] != 2:
        raise InputError(
            "neighbours must be a table with two columns of areas' names, a mapping from each area "
            "to its neighbours, or a libpysal W or Graph."
        )
    return list(
        frame.dropna().itertuples(index=False, name=None)
    ), False  # an island has no partner


def _shown(edges: Iterable[Edge]) -> str:
    return listing((f"{a} – {b}" for a, b in edges), 3)


def _check(edges: list[Edge], is_two_sided: bool) -> None:
    if own := [a for a, b in edges if a == b]:
        raise InputError(
            f"An area cannot be its own neighbour, and {listing(own, 3)} is listed so."
        )
    counts = Counter(edges)
    if repeated := [edge for edge, count in counts.items() if count > 1]:
        warn(f"These neighbours are repeated, and count once: {_shown(repeated)}.", DataWarning)
    one_sided = [(a, b) for a, b in counts if (b, a) not in counts]
    if one_sided and (is_two_sided or len(one_sided) < len(counts)):
        warn(
            f"Some neighbours are listed from both sides, but {len(one_sided):,} only from one: "
            f"{_shown(one_sided)}. Each pair is taken to be neighbours both ways.",
            DataWarning,
        )


def _naming_column(frame: pd.DataFrame, names: set[Any]) -> str | None:
    """The one column that holds most of the areas' names, or None if the index holds more."""
    found = {
        name: len(names & set(column))
        for name, column in frame.items()
        if column.dtype.kind in "iuOSUT" and name != "geometry"
    }
    most, in_index = max(found.values(), default=0), len(names & set(frame.index))
    best = [name for name, count in found.items() if count == most]
    if in_index > most:
        return None
    if most == 0 or len(best) > 1 or in_index == most:
        raise InputError(
            "Say which column holds the areas that the neighbours are named by: "
            "neighbours={'county': edges}."
        )
    return best[0]


def read_areas(design: Design, source: pd.DataFrame | None, given: Any) -> Areas:
    """`given` is the neighbours, or a mapping from the column that names the areas to them."""
    frame, column = design.table.frame() if source is None else source, None
    if isinstance(given, Mapping) and len(given) == 1 and _is_graph(next(iter(given.values()))):
        [(column, given)] = given.items()
    edges, is_two_sided = _edges(given)
    _check(edges, is_two_sided)
    names = {name for edge in edges for name in edge}
    column = _naming_column(frame, names) if column is None else str(column)
    if column is None:
        known, of_rows = frame.index, design.table.index
    else:
        table = fitted_columns(design, source, [column])
        table.require_complete("Every row needs an area.")
        known, of_rows = frame[column], table.columns[column]
    if unknown := sorted(map(str, names - set(known))):
        where = "The table's index" if column is None else f"Column {column!r}"
        raise InputError(f"{where} lacks these of the neighbours: {listing(unknown, 5)}.")
    codes, levels = pd.factorize(of_rows)
    position = {name: j for j, name in enumerate(levels)}
    pairs = [(position[a], position[b]) for a, b in edges if a in position and b in position]
    if not pairs:
        raise InputError("No two of the fitted rows' areas are neighbours.")
    first, second = np.transpose(pairs)
    return Areas(codes, adjacency(first, second, len(levels)))
