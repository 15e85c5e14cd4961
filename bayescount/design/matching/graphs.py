"""Adjacency graphs, from the forms in which people hold their neighbours."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, issparse

from bayescount.design.data.frames import as_frame
from bayescount.design.data.labels import as_index, label_codes, positions, whole_numbers
from bayescount.design.matching.graph_files import read_graph_file
from bayescount.errors import DataWarning, InputError, listing, warn
from bayescount.support.compilation import Array

_WEIGHT = re.compile(r"w|weights?|wij|value|dist(ance)?", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"|index|unnamed:? ?\d*|column_?\d+|\.\.\.1", re.IGNORECASE)
_FORMS = (
    "neighbours must be a table with two columns of areas' names and perhaps one of weights, a "
    "mapping from each area to its neighbours, a square matrix, a libpysal W or Graph, a "
    "GeoDataFrame of polygons, or the path of a .gal, .gwt, .adj or .graph file."
)


class Graph(NamedTuple):
    """Areas, and the pairs of them that are neighbours."""

    #: The areas' distinct names, in the order in which the given object has them.
    names: pd.Index
    #: (m, 2) positions among the names, with each pair once.
    pairs: Array
    #: The number of areas, if the object says it. A list of pairs leaves its islands out.
    size: int | None = None
    #: What the names are, as far as the object shows: given by the user; the index or the row
    #: numbers of the table that libpysal made it from; or absent, as in a plain matrix.
    origin: Literal["names", "index", "rows", "none"] = "names"
    #: What the object calls its names, such as the ID variable in a GAL file's header.
    key: str | None = None

    @property
    def linked(self) -> Array:
        """The positions of the areas that have a neighbour."""
        return np.unique(self.pairs)


def _shown(names: pd.Index, pairs: Iterable[Sequence[int]]) -> str:
    return listing((f"{names[a]} – {names[b]}" for a, b in pairs), 3)


def _distinct_pairs(names: pd.Index, listed: Array, is_two_sided: bool) -> Array:
    """Each pair once, with a warning on any that are repeated or are listed from one side only."""
    if len(own := names[listed[listed[:, 0] == listed[:, 1], 0]]):
        raise InputError(
            f"An area cannot be its own neighbour, and {listing(own, 3)} is listed so."
        )
    counts = Counter(map(tuple, listed.tolist()))
    if repeated := [pair for pair, count in counts.items() if count > 1]:
        shown = _shown(names, repeated)
        warn(f"These neighbours are repeated, and count once: {shown}.", DataWarning)
    one_sided = [(a, b) for a, b in counts if (b, a) not in counts]
    if one_sided and (is_two_sided or len(one_sided) < len(counts)):
        warn(
            f"These neighbours are listed from one side only: {_shown(names, one_sided)}. "
            "Each pair is taken to be neighbours both ways.",
            DataWarning,
        )
    return np.unique(np.sort(listed, axis=1), axis=0)


def _with_weight(listed: Array, weights: Array, size: int) -> Array:
    """The listed pairs whose weight is not 0. Unequal weights are not used, with a warning."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("The weights of neighbours must be numbers of 0 or more.")
    listed, weights = listed[weights > 0], weights[weights > 0]
    by_area = pd.Series(weights).groupby(listed[:, 0])
    if (by_area.max() > by_area.min() * 1.01).any():
        if len(listed) == size * (size - 1):
            raise InputError(
                "neighbours gives every pair of areas a weight, as a table of distances does. "
                "Keep the pairs that are neighbours, or give 0 to the others."
            )
        warn(
            "The weights of an area's neighbours differ, and are not used: every pair with a "
            "weight above 0 counts alike.",
            DataWarning,
        )
    return listed


def _graph(
    areas: Sequence[Any], pairs: Sequence[Any], weights: Any = None, is_two_sided: bool = True
) -> Graph:
    """The graph of the areas that are listed on their own, and of some pairs of names."""
    every = [*areas, *(name for pair in pairs for name in pair)]
    try:
        codes, names = label_codes(pd.Series(as_index(every)))
    except TypeError as error:
        raise InputError(_FORMS) from error
    names, listed = as_index(names), codes[len(areas) :].reshape(-1, 2)
    has_partner = (listed >= 0).all(axis=1)  # an island may be listed with a missing one
    listed = listed[has_partner]
    if weights is not None:
        listed = _with_weight(listed, np.asarray(weights, float)[has_partner], len(names))
    return Graph(names, _distinct_pairs(names, listed, is_two_sided))


def _from_lists(lists: Mapping[Any, Any]) -> Graph:
    """The graph of a mapping from each area to its neighbours, which may map to weights."""
    pairs, weights = [], []
    for area, others in lists.items():
        is_one = isinstance(others, str) or not isinstance(others, Iterable)
        for other in [others] if is_one else others:
            pairs.append((area, other))
            is_weighted = isinstance(others, Mapping) and np.isscalar(others[other])
            weights.append(others[other] if is_weighted else 1)
    return _graph(list(lists), pairs, _numbers(pd.Series(weights, dtype=object)))


def _from_ragged(lists: list[Any]) -> Graph | None:
    """The graph of each area's list of neighbours' positions, from 0 or from 1 (spdep's ``nb``)."""
    others = whole_numbers([other for own in lists for other in own])
    if others is None:
        return None
    areas = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    for first in (0, 1):
        pairs = set(zip(areas.tolist(), (others - first).tolist(), strict=True))
        if pairs == {(b, a) for a, b in pairs}:
            return _graph(range(len(lists)), sorted(pairs))._replace(size=len(lists), origin="none")
    return None


def _from_libpysal(given: Any) -> Graph:
    order = list(getattr(given, "id_order", given.neighbors))
    graph = _from_lists({area: given.neighbors[area] for area in order})
    origin: Any = "index" if getattr(given, "id_order_set", True) else "rows"
    is_plain = type(given).__name__ == "W"  # its subclasses, and a Graph, are made from tables
    return graph._replace(size=len(graph.names), origin="names" if is_plain else origin)


def _from_matrix(matrix: Any, names: pd.Index | None = None) -> Graph:
    entries, size = coo_array(matrix), matrix.shape[0]
    entries.sum_duplicates()
    listed = _with_weight(np.column_stack(entries.coords), entries.data.astype(float), size)
    own = pd.RangeIndex(size) if names is None else names
    is_triangle = len(np.unique(np.sign(listed[:, 0] - listed[:, 1]))) == 1
    pairs = _distinct_pairs(own, listed, not is_triangle)
    return Graph(own, pairs, size, "none" if names is None else "names")


def _numbers(cells: Any) -> Array:
    """Weights as floats. An empty cell is 0."""
    try:
        return np.asarray(cells.astype(float).fillna(0))
    except (TypeError, ValueError) as error:
        raise InputError(f"The weights of neighbours must be numbers. {_FORMS}") from error


def _as_matrix(frame: pd.DataFrame) -> Graph | None:
    """The graph of a square table, or None. Its index or a first column may name its rows."""
    if frame.shape[1] == len(frame) + 1 and len(frame) > 2:
        frame = frame.set_index(frame.columns[0])
    if frame.shape[0] != frame.shape[1] or not frame.columns.is_unique:
        return None
    order, count = positions(frame.columns, frame.index), pd.RangeIndex(len(frame))
    is_labelled = sorted(order) == list(count)
    if len(frame) < 3 and (not is_labelled or frame.index.equals(count)):
        return None
    if not all(dtype.kind in "biuf" for dtype in frame.infer_objects().dtypes):
        return None
    cells = _numbers(frame.iloc[:, order] if is_labelled else frame)
    if len(frame) == 3 and cells.diagonal().any():  # three pairs with their weights
        return None
    if frame.index.equals(count):
        is_unnamed = is_labelled or all(re.fullmatch(r"[VX]\d+", name) for name in frame.columns)
        return _from_matrix(cells, None if is_unnamed else frame.columns)
    if not frame.index.is_unique:
        raise InputError("The matrix of neighbours has two rows with one name.")
    if not is_labelled and (order >= 0).any():
        odd = listing(frame.index[order < 0], 5)
        raise InputError(f"The matrix of neighbours has a row, and no column, for {odd}.")
    return _from_matrix(cells, as_index(frame.index))


def _without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of pairs without the first column that `to_csv` and `write.csv` add."""
    first = frame.iloc[:, 0]
    is_numbered = first.is_unique and whole_numbers(first) is not None
    has_more = frame.shape[1] > 2 and _ROW_NUMBERS.fullmatch(frame.columns[0])
    return frame.iloc[:, 1:] if is_numbered and has_more else frame


def _from_table(frame: pd.DataFrame) -> Graph:
    if matrix := _as_matrix(frame):
        return matrix
    frame, weights = _without_row_numbers(frame) if frame.shape[1] else frame, None
    if frame.shape[1] == 3:
        named = [j for j, name in enumerate(frame.columns) if _WEIGHT.fullmatch(name)]
        at = named[-1] if named else 2
        frame, weights = frame.iloc[:, np.arange(3) != at], _numbers(frame.iloc[:, at])
    if frame.shape[1] != 2:
        raise InputError(_FORMS)
    pairs = list(frame.itertuples(index=False, name=None))
    return _graph([], pairs, weights, is_two_sided=False)._replace(key=frame.columns[0])


def read_graph(given: Any) -> Graph:
    """The graph in any form of ``neighbours`` but polygons. It warns of doubtful pairs."""
    if isinstance(given, str | PathLike):
        areas, pairs, size, key = read_graph_file(given)
        return _graph(areas, pairs)._replace(size=size, key=key)
    if issparse(given) and given.shape[0] == given.shape[-1]:
        return _from_matrix(given)
    if isinstance(given, pd.Series):
        is_adjacency = given.index.nlevels == 2
        return _from_table(as_frame(given.reset_index())) if is_adjacency else read_graph({**given})
    if hasattr(given, "columns"):
        return _from_table(as_frame(given))
    if isinstance(getattr(given, "neighbors", None), Mapping):
        return _from_libpysal(given)
    if isinstance(given, Mapping):
        return _from_lists(given)
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return _from_table(as_frame(pd.DataFrame(np.asarray(given))))
    if isinstance(given, list | tuple | set) and all(map(pd.api.types.is_list_like, given)):
        if len({len(item) for item in given}) > 1 and (graph := _from_ragged(list(given))):
            return graph
        return _from_table(as_frame(pd.DataFrame(list(given)) if given else {0: [], 1: []}))
    raise InputError(_FORMS)
