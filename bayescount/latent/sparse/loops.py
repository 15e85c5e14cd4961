"""The compiled loops of a sparse factor K = LSL', where S is diagonal and holds ±1.

L is kept column by column, with the diagonal first. `starts` says where each column begins, and
`rows` gives each entry's row. For the entries left of the diagonal, row by row, `row_starts` says
where each row begins, and `row_columns` and `row_places` give the column and the place in L.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from bayescount.support.compilation import Array, compiled, reads, writes


def _fill_in(starts: Array, earlier: Array, work: Array, row_starts: Array, out: Array) -> None:
    """The symbolic factorisation: find the columns in which each row of L has entries.

    They are all that lie on the way up the elimination tree from the columns of K's row. If `out`
    is empty, they are only counted.
    """
    parents, marks, count = work[0], work[1], 0
    for j in range(len(parents)):
        parents[j], marks[j] = -1, j
        for entry in range(starts[j], starts[j + 1]):
            k = earlier[entry]
            while marks[k] != j:
                if count < len(out):
                    out[count] = k
                if parents[k] < 0:
                    parents[k] = j
                marks[k], k, count = j, parents[k], count + 1
        row_starts[j + 1] = count


def _factor(
    starts: Array, rows: Array, row_starts: Array, row_columns: Array, row_places: Array,
    signs: Array, values: Array, work: Array,
) -> bool:  # fmt: skip
    """Overwrite K's lower triangle with L. Returns False if a pivot has the wrong sign."""
    for j in range(len(signs)):
        for at in range(starts[j], starts[j + 1]):
            work[rows[at]] = values[at]
        for entry in range(row_starts[j], row_starts[j + 1]):
            k, place = row_columns[entry], row_places[entry]
            multiple = signs[k] * values[place]
            for at in range(place, starts[k + 1]):
                work[rows[at]] -= multiple * values[at]
        if not signs[j] * work[j] > 0:
            return False
        scale = signs[j] / math.sqrt(signs[j] * work[j])
        for at in range(starts[j], starts[j + 1]):
            values[at] = scale * work[rows[at]]
    return True


def _pull_back(
    starts: Array, rows: Array, row_starts: Array, row_columns: Array, row_places: Array,
    signs: Array, values: Array, adjoints: Array, work: Array,
) -> None:  # fmt: skip
    """Overwrite a function's derivatives in L with its derivatives in K.

    This is reverse-mode differentiation of `_factor`.
    """
    for j in range(len(signs) - 1, -1, -1):
        scale, through_pivot = signs[j] / values[starts[j]], 0.0
        for at in range(starts[j], starts[j + 1]):
            through_pivot += adjoints[at] * values[at]
            adjoints[at] *= scale
        adjoints[starts[j]] -= signs[j] * through_pivot * scale**2 / 2
        for at in range(starts[j], starts[j + 1]):
            work[rows[at]] = adjoints[at]
        for entry in range(row_starts[j], row_starts[j + 1]):
            k, place = row_columns[entry], row_places[entry]
            multiple, total = signs[k] * values[place], 0.0
            for at in range(place, starts[k + 1]):
                total += work[rows[at]] * values[at]
                adjoints[at] -= multiple * work[rows[at]]
            adjoints[place] -= signs[k] * total


def _solve(starts: Array, rows: Array, values: Array, kept: Array, vector: Array) -> None:
    """Forward substitution: overwrite a vector with L⁻¹ times it.

    Each row of L at which `kept` is 0 is taken to be that row of the identity.
    """
    for j in range(len(vector)):
        if kept[j]:
            vector[j] /= values[starts[j]]
        own = vector[j]
        for at in range(np.uint32(starts[j] + 1), starts[j + 1]):
            vector[rows[at]] -= kept[rows[at]] * values[at] * own


def _solve_back(starts: Array, rows: Array, values: Array, kept: Array, vector: Array) -> None:
    """Back substitution: overwrite a vector with L⁻ᵀ times it, with `kept` as in `_solve`."""
    for j in range(len(vector) - 1, -1, -1):
        total = vector[j]
        for at in range(np.uint32(starts[j] + 1), starts[j + 1]):
            total -= kept[rows[at]] * values[at] * vector[rows[at]]
        vector[j] = total / values[starts[j]] if kept[j] else total


class Loops(NamedTuple):
    """The compiled functions that factor a sparse matrix, differentiate that, and solve with it."""

    fill_in: Any
    factor: Any
    pull_back: Any
    solve: Any
    solve_back: Any


@cache
def loops() -> Loops:
    """Compile the loops. Their indices are unsigned, which spares a test at every step."""
    index, vector, out = reads(1, np.uint32), reads(1), writes(1)
    wide, pattern = reads(1, np.int64), (index,) * 5 + (vector,)
    symbolic = numba.void(wide, wide, writes(2, np.int64), *[writes(1, np.int64)] * 2)
    solving, any_order = numba.void(index, index, vector, vector, out), {"reassoc", "contract"}
    return Loops(
        compiled(_fill_in, "sparse_fill_in", symbolic),
        compiled(_factor, "sparse_factor", numba.boolean(*pattern, out, out), fastmath=any_order),
        compiled(
            _pull_back, "sparse_pull", numba.void(*pattern, vector, out, out), fastmath=any_order
        ),
        compiled(_solve, "sparse_solve", solving),
        compiled(_solve_back, "sparse_solve_back", solving, fastmath=any_order),
    )
