"""Which of the fitted rows' areas are neighbours, for a test of the residuals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.coordinates import fitted_columns
from bayescount.design.design import Design
from bayescount.design.edges import is_graph, naming_column, read_edges, require_known
from bayescount.errors import InputError
from bayescount.numerics.groups.field import adjacency
from bayescount.support.compilation import Array


class Areas(NamedTuple):
    """Each row's area, and a symmetric matrix with 1 for each two that are neighbours."""

    codes: Array
    adjacency: csr_array


def own_areas(design: Design) -> Areas | None:
    """Those of a model with one map."""
    maps = [(g.codes, g.field.links) for g in design.groupings if g.field]
    if len(maps) != 1:
        return None
    codes, used = pd.factorize(maps[0][0])  # numbered as `read_areas` does
    return Areas(codes, maps[0][1][used][:, used])


def read_areas(design: Design, source: pd.DataFrame | None, given: Any) -> Areas:
    """`given` is the neighbours, or a mapping from the column that names the areas to them."""
    frame, column = design.table.frame() if source is None else source, None
    if isinstance(given, Mapping) and len(given) == 1 and is_graph(next(iter(given.values()))):
        [(column, given)] = given.items()
    edges = read_edges(given)
    column = naming_column(frame, edges) if column is None else str(column)
    if column is None:
        known, of_rows = frame.index, design.table.index
    else:
        table = fitted_columns(design, source, [column])
        table.require_complete("Every row needs an area.")
        known, of_rows = frame[column], table.columns[column]
    require_known(edges, known, "The table's index" if column is None else f"Column {column!r}")
    codes, levels = pd.factorize(of_rows)
    position = {name: j for j, name in enumerate(levels)}
    pairs = [(position[a], position[b]) for a, b in edges if a in position and b in position]
    if not pairs:
        raise InputError("No two of the fitted rows' areas are neighbours.")
    first, second = np.transpose(pairs)
    return Areas(codes, adjacency(first, second, len(levels)))
