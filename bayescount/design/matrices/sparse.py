"""Design columns of which most are sparse, as those of a factor with many levels are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from bayescount import limits
from bayescount.support.compilation import Array

#: A term with more columns than this is kept sparse, if it has few values in any row.
WIDE = 64
MOST_IN_A_ROW = 8


class SparseColumns(Sequence[Array]):
    """A sparse matrix that reads as a list of dense columns, each made when it is asked for."""

    def __init__(self, matrix: Any, is_sparse: Array) -> None:
        self.matrix = csc_array(matrix)
        self.is_sparse = is_sparse

    def __len__(self) -> int:
        return len(self.is_sparse)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return self.only(range(len(self))[position])
        matrix, j = self.matrix, range(len(self))[position]
        column, own = np.zeros(matrix.shape[0]), slice(*matrix.indptr[j : j + 2])
        column[matrix.indices[own]] = matrix.data[own]
        return column

    def only(self, positions: Sequence[int]) -> "SparseColumns":
        """The columns at some positions."""
        return SparseColumns(self.matrix[:, list(positions)], self.is_sparse[list(positions)])

    @property
    def dense(self) -> list[Array]:
        """The columns that are not sparse."""
        return [self[j] for j in np.flatnonzero(~self.is_sparse)]

    @property
    def sparse(self) -> csr_array:
        """The sparse columns, as an (n, s) matrix."""
        return csr_array(self.matrix[:, np.flatnonzero(self.is_sparse)])

    def by_row(self) -> tuple[Array, Array]:
        """Each row's entries in the sparse columns: their positions, and their values.

        Both have shape (w, n), where w is the most entries in any row, and are padded with zeros.
        """
        rows = self.sparse
        counts = np.diff(rows.indptr)
        index = np.zeros((counts.max(), len(counts)), np.int64)
        values, row = np.zeros(index.shape), np.repeat(np.arange(len(counts)), counts)
        place = np.arange(rows.nnz) - rows.indptr[row]
        index[place, row], values[place, row] = rows.indices, rows.data
        return index, values


def indicators(codes: Array, levels: int) -> csc_array:
    """A column of 0 and 1 for each level."""
    rows = np.ones(len(codes)), codes, np.arange(len(codes) + 1)
    return csc_array(csr_array(rows, (len(codes), levels)))


def dense_count(columns: Sequence[Array]) -> int:
    """How many of any design columns are dense."""
    return int((~columns.is_sparse).sum()) if isinstance(columns, SparseColumns) else len(columns)


def as_matrix(columns: Sequence[Array]) -> Array:
    """Any design columns as one dense (n, p) array."""
    cells = len(columns) * len(columns[0])
    limits.require_within(cells, limits.DESIGN_CELLS, "Design cells", "Use fewer levels or rows.")
    return np.column_stack(list(columns))
