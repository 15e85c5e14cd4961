"""Which of the fitted rows' areas are neighbours, for a test of the residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.design import Design
from bayescount.design.fitted_rows import FittedRows
from bayescount.design.matching.areas import by_column, described, match_areas
from bayescount.errors import InputError, listing, printable
from bayescount.support.compilation import Array
from bayescount.support.indexing import adjacency_matrix


class Areas(NamedTuple):
    """Each row's area, and the areas' symmetric adjacency matrix of 0 and 1."""

    codes: Array
    adjacency: csr_array

    @classmethod
    def among(cls, codes: Array, adjacency: csr_array) -> "Areas":
        """The subgraph of the areas that have a row, which are numbered in order of appearance."""
        own, used = pd.factorize(codes)
        return cls(own, adjacency[used][:, used])


def own_areas(design: Design) -> tuple[Areas, list[str]] | None:
    """The areas of a model's own adjacency graph, and a note. None unless it has exactly one."""
    spatial = [group for group in design.groups if group.area_graph is not None]
    if len(spatial) != 1:
        return None
    [group] = spatial
    codes, name = group.levels.codes, group.name
    if group.series:  # its levels are the times of each area
        codes, name = group.series.series[codes], printable(group.levels.columns[0])
    areas = Areas.among(codes, group.area_graph)
    return areas, [described(f"named by {name}", areas.adjacency)]


def read_areas(design: Design, source: pd.DataFrame | None, given: Any) -> tuple[Areas, list[str]]:
    """Match the fitted rows to the areas of a given adjacency graph, with a note on how.

    `given` is the neighbours, or a mapping from the column that names the areas to them.
    """
    fitted, column = FittedRows.of(design, source), None
    if named := by_column(given, fitted.table):
        if len(named) > 1:
            raise InputError(f"The test takes one map, and neighbours has {listing(named)}.")
        [(column, given)] = named.items()
        fitted.require_kept(column)
    options: dict[str, Any] = {"likely": fitted.groupings, "rows": fitted.rows}
    matched = match_areas(given, fitted.table, column, is_named=bool(named), **options)
    codes = fitted.select(matched.codes)
    if (codes < 0).any():
        row = design.table.row(int(np.argmin(codes)))
        raise InputError(f"Every row needs an area, and {matched.areas} has none in {row}.")
    first, second = matched.pairs.T
    areas = Areas.among(codes, adjacency_matrix(first, second, len(matched.labels)))
    if not areas.adjacency.nnz:
        raise InputError("No two of the fitted rows' areas are neighbours.")
    return areas, [described(matched.how, areas.adjacency)]
