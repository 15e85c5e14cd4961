"""A log-likelihood and its derivatives in one compiled pass, a stretch of rows at a time.

Each stretch stays in the cache from its linear predictors to its share of X'WX. The other
loops are called by address, so this one is compiled once for all families.
"""

from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.families.kernels.loops import GRADIENT, HESSIAN, LOOP, SMOOTH
from bayescount.numerics.likelihood import loops
from bayescount.numerics.likelihood.loops import TILE
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.addresses import by_address, caller
from bayescount.support.compilation import Array, jitable, reads, view, writes

#: Past this many evaluations of a row, a loop that skips some derivatives repays compiling it.
_WORTH_COMPILING = 4 * 10**7
_STRETCH = 2048
_TABLE = reads(2, np.int64)
SUM_ROWS = numba.void(
    reads(1, np.int64), reads(2), _TABLE, _TABLE, reads(2), reads(1), reads(2),
    *[numba.int64] * 3, writes(1), writes(2), writes(2), writes(1),
)  # fmt: skip
_kernel, _fill, _to_linear = caller(LOOP), caller(loops.FILL), caller(loops.TO_LINEAR)
_add_gradient, _add_hessian = caller(loops.ADD_GRADIENT), caller(loops.ADD_HESSIAN)


def _sum_rows(
    addresses: Array, columns: Array, layout: Array, slots: Array, y: Array, w: Array,
    thetas: Array, first: int, last: int, order: int,
    values: Array, gradients: Array, hessian: Array, room: Array,
) -> None:  # fmt: skip
    """Add some rows' terms to the value and the gradient at each θ, and to the Hessian."""
    size, width, k = len(slots), y.shape[1], len(layout)
    work, total = view(room, 0, (2, TILE)), view(room, 0, (TILE,))
    for stretch in range((last - first + _STRETCH - 1) // _STRETCH):
        start = first + stretch * _STRETCH
        n = min(_STRETCH, last - start)
        logp, p = view(room, 2 * TILE, (n,)), view(room, 2 * TILE + n, (n, size))
        g = view(room, 2 * TILE + (1 + size) * n, (n, size))
        h = view(room, 2 * TILE + (1 + 2 * size) * n, (n, size, size))
        counts, weights = view(y, start * width, (n, width)), view(w, start, (n,))
        for j in range(len(thetas)):
            theta, gradient = view(thetas, j * k, (k,)), view(gradients, j * k, (k,))
            _fill(addresses[0], (columns, layout, slots, theta, start, p, total))
            _kernel(addresses[4], (counts, p, logp, g, h))
            value = 0.0
            for i in range(n):
                value += weights[i] * logp[i]
            values[j] += value
            if order >= GRADIENT:
                _to_linear(addresses[1], (slots, p, g, h))
                _add_gradient(addresses[2], (columns, layout, start, weights, g, gradient, work))
            if order >= HESSIAN:
                _add_hessian(addresses[3], (columns, layout, start, weights, h, hessian, work))


@cache
def summing_loop() -> Any:
    """That, compiled."""
    return by_address(_sum_rows, "sum_rows", SUM_ROWS, fastmath=loops.IN_ANY_ORDER)


def has_one_pass(likelihood: Likelihood) -> bool:
    """Whether its columns are all dense, and its family has a loop of its own."""
    return type(likelihood.predictors) is Predictors and not likelihood.family.assemble


def is_long(likelihood: Likelihood, passes: int) -> bool:
    """Whether so many passes repay compiling a loop that skips some of the work."""
    return len(likelihood) * passes > _WORTH_COMPILING


def inputs_of(likelihood: Likelihood, order: int, passes: int = 1) -> list[Array]:
    """The loop's first six arguments, for about so many passes. All is compiled by then."""
    summing_loop()
    rows, is_own = likelihood.predictors, order == SMOOTH or is_long(likelihood, passes)
    kernel_loop = likelihood.family.compile(order if is_own else HESSIAN)
    addresses = np.array([each.address() for each in (*loops.loops(), kernel_loop)], np.int64)
    arrays = rows.columns, rows.layout, rows.link_table, likelihood.observed, likelihood.weights
    return [addresses, *map(np.ascontiguousarray, arrays)]


@jitable
def room_for(rows: int, size: int) -> int:
    """The length of the loop's work space, for a kernel of `size` arguments."""
    return 2 * TILE + (1 + size) * (1 + size) * min(rows, _STRETCH)


def summed(
    inputs: list[Array], thetas: Array, rows: range, order: int
) -> tuple[Array, Array, Array]:
    """The values and gradients at some θ (m, k), and for one θ the Hessian."""
    count, size = thetas.shape
    found = np.zeros(count), np.zeros((count, size)), np.zeros((size * (order == HESSIAN), size))
    room = np.zeros(room_for(len(rows), len(inputs[3])))
    summing_loop()(
        *inputs, np.ascontiguousarray(thetas), rows.start, rows.stop, order, *found, room
    )
    return found
