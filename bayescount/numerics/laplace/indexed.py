"""The products Z'x and Zb: sums of rows by level, and the levels' effects added to their rows.

They are compiled because NumPy's own functions for this hold the interpreter lock.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.support.compilation import Array, compiled, reads, writes


def _add_up(index: Array, values: Array, out: Array) -> None:
    """out[j, index[i]] += values[j, i].

    A run of rows of one level is summed in a local variable, so that no step waits for the store
    before it.
    """
    for j in range(len(values)):
        level, total = index[0], 0.0
        for i in range(len(index)):
            if index[i] != level:
                out[j, level] += total
                level, total = index[i], 0.0
            total += values[j, i]
        out[j, level] += total


def _spread(
    linear_predictors: Array, index: Array, columns: Array, effects: Array, out: Array
) -> None:
    for j in range(len(effects)):
        for e in range(len(linear_predictors)):
            target = out[j, linear_predictors[e]]
            for i in range(len(target)):
                target[i] += columns[e, i] * effects[j, index[e, i]]


@cache
def _loops() -> tuple[Any, Any]:
    spread = numba.void(reads(1, np.int64), reads(2, np.int64), reads(2), reads(2), writes(3))
    return (
        compiled(_add_up, "add_up", numba.void(reads(1, np.int64), reads(2), writes(2))),
        compiled(_spread, "spread", spread),
    )


def sums(index: Array, values: Array, size: int) -> Array:
    """Add up the values whose last axes match `index`, by that index, which is below `size`."""
    leading = values.shape[: values.ndim - index.ndim]
    flat = np.ascontiguousarray(values, float).reshape(-1, index.size)
    totals = np.zeros((len(flat), size))
    _loops()[0](np.ascontiguousarray(index, np.int64).ravel(), flat, totals)
    return totals.reshape(*leading, size)


def spread(
    linear_predictors: Array, index: Array, columns: Array, effects: Array, linear: Array
) -> None:
    """linear[..., linear_predictors[e], i] += columns[e, i] · effects[..., index[e, i]]."""
    effects = np.ascontiguousarray(effects).reshape(-1, effects.shape[-1])
    _loops()[1](linear_predictors, index, columns, effects, linear.reshape(-1, *linear.shape[-2:]))
