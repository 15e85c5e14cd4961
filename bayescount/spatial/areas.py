"""Which of the fitted rows' areas are neighbours, for a test of the residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.design import Design
from bayescount.design.fitted_rows import FittedRows
from bayescount.design.matching.areas import by_column, described, match_areas
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array
from bayescount.support.indexing import adjacency_matrix


class Areas(NamedTuple):
    """Each row's area, and a symmetric matrix with 1 for each two that are neighbours."""

    codes: Array
    adjacency: csr_array

    @classmethod
    def among(cls, codes: Array, links: csr_array) -> "Areas":
        """Those of a larger map that have a row, numbered in order of appearance."""
        own, used = pd.factorize(codes)
        return cls(own, links[used][:, used])


def own_areas(design: Design) -> tuple[Areas, list[str]] | None:
    """Those of a model with one map, and a note on them."""
    maps = [group for group in design.groups if group.structure.adjacency is not None]
    if len(maps) != 1:
        return None
    [group] = maps
    areas = Areas.among(group.levels.codes, group.structure.adjacency)
    return areas, [described(f"named by {group.name}", areas.adjacency)]


def read_areas(design: Design, source: pd.DataFrame | None, given: Any) -> tuple[Areas, list[str]]:
    """`given` is the neighbours, or a mapping from the column that names the areas to them."""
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
