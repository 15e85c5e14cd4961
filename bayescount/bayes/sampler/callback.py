"""A log density as the C function that nutpie calls, with a table of the data that it reads."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bayescount.support.compilation import Array, source_digest

_DOUBLES = numba.types.CPointer(numba.float64)
#: nutpie's callback: (size, point, gradient, log density, data) -> 0, or a code for what failed.
LOGP = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, numba.types.voidptr)
#: The codes for a gradient, and for a log density, that is not finite.
BAD_GRADIENT, BAD_VALUE = 3, 4
#: The columns of a callback's table, which has a row for each array: its address and its shape.
ADDRESS, ROWS, COLUMNS = range(3)
TABLE_WIDTH = 3
#: The first rows of the table of a `Preconditioned` density.
ORIGIN, FACTOR, PLACES = range(3)
_C_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


@intrinsic
def pointer(typing: Any, address: Any) -> Any:
    """In compiled code: an address as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], numba.core.cgutils.voidptr_t)

    return numba.types.voidptr(address), generate


def table_row(array: Array) -> list[int]:
    """An array's address, then its shape, padded to two dimensions."""
    return [array.ctypes.data, *array.shape] + [0] * (2 - array.ndim)


def compiled_callback(function: Any, name: str, signature: Any = LOGP) -> Any:
    """A C function, from Numba's disk cache if it is there."""
    function.__qualname__ = f"{name}_{source_digest()}"
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):  # there is nowhere to cache it
        return numba.cfunc(signature, error_model="numpy")(function)


class Callback:
    """A log density that nutpie can call: a C function, and the table of data that it is given."""

    def __init__(self, size: int, logp: Any, table: Array) -> None:
        self.size = size
        self.logp = logp
        self.table = table
        self._call = _C_CALLBACK(logp.address)

    def __call__(self, z: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        z, gradient, value = np.array(z, float), np.empty(len(z)), np.empty(1)
        self._call(len(z), *(array.ctypes.data for array in (z, gradient, value, self.table)))
        return float(value[0]), gradient

    def _expanded(self, points: Array, table: Array) -> Array:
        """Call the function with a size of 0, at each point along the last axis.

        That asks it for the variables that the point stands for, in place of the gradient.
        """
        points = np.ascontiguousarray(points, float)
        found, value = np.empty_like(points), np.empty(1)
        source, target, *rest = (array.ctypes.data for array in (points, found, value, table))
        for at in range(0, points.nbytes, 8 * points.shape[-1]):
            self._call(0, source + at, target + at, *rest)
        return found

    def parameters(self, points: Array) -> Array:
        """The model's variables at each point along the last axis."""
        raise NotImplementedError


class Preconditioned(Callback):
    """A log density of z, where the unbounded variables are origin + factor @ z.

    Its arrays begin with the origin, the factor, and the places in z that the factor applies to.
    """

    def __init__(self, logp: Any, arrays: Sequence[Array]) -> None:
        # The table points into these arrays, so they must live as long as it does.
        self._arrays = [np.asarray(array, order="C") for array in arrays]
        table = np.array(list(map(table_row, self._arrays)), np.int64)
        super().__init__(len(arrays[ORIGIN]), logp, table)

    def _set_factor(self, factor: Array, places: Array) -> None:
        for row, array in (FACTOR, np.ascontiguousarray(factor)), (PLACES, places.astype(np.int64)):
            self._arrays[row], self.table[row] = array, table_row(array)

    def isolate(self, positions: Array, units: Array) -> tuple[Array, Array]:
        """Make some coordinates of z the unbounded variables themselves, in given units.

        The other coordinates are then about standard normal, given the isolated ones. It returns
        the mean of the isolated ones, and a lower triangular factor of their covariance.
        """
        origin, factor, places = (self._arrays[row] for row in (ORIGIN, FACTOR, PLACES))
        count = len(positions)
        rotation, triangle = np.linalg.qr(factor[positions].T / units, "complete")
        centre, own_factor, rotated = (
            origin[positions] / units,
            triangle[:count].T,
            factor @ rotation,
        )
        new_factor = np.empty_like(factor)
        new_factor[:, positions] = rotated[:, :count] @ np.linalg.inv(own_factor)
        new_factor[:, np.delete(np.arange(len(factor)), positions)] = rotated[:, count:]
        origin[places] -= new_factor[:, positions] @ centre
        self._set_factor(new_factor, places)
        return centre, own_factor


def _copy(size: int, _: int, z: Any, out: Any, data: Any) -> int:
    for j in range(size):
        out[j] = z[j]
    return 0


@cache
def keep_point() -> Any:
    """nutpie's second callback, which says what to store of a draw. It stores z unchanged."""
    signature = numba.int64(numba.uint64, numba.uint64, _DOUBLES, _DOUBLES, numba.types.voidptr)
    return compiled_callback(_copy, "keep_point", signature)
