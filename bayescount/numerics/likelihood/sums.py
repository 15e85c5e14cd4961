"""A log-likelihood and its derivatives in one compiled pass, a block of rows at a time.

This is the usual pass for independent rows. It exists for speed: each block stays in the cache from
its linear predictors to its share of X'WX, and Python is not entered in between. The compiled
sampler also needs it, since that cannot call Python at all. The other loops are called by address,
so this one is compiled once for all families.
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
_BLOCK = 2048
#: The order of the loops in `addresses`.
_FILL, _TO_LINEAR, _ADD_GRADIENT, _ADD_HESSIAN, _KERNEL = range(5)
_TABLE = reads(2, np.int64)
SUM_ROWS = numba.void(
    reads(1, np.int64), reads(2), _TABLE, _TABLE, reads(2), reads(1), reads(2),
    *[numba.int64] * 3, writes(1), writes(2), writes(2), writes(1),
)  # fmt: skip
_kernel, _fill, _to_linear = caller(LOOP), caller(loops.FILL), caller(loops.TO_LINEAR)
_add_gradient, _add_hessian = caller(loops.ADD_GRADIENT), caller(loops.ADD_HESSIAN)


def _sum_rows(
    addresses: Array, columns: Array, layout: Array, link_table: Array, y: Array, w: Array,
    thetas: Array, first: int, last: int, order: int,
    values: Array, gradients: Array, hessian: Array, workspace: Array,
) -> None:  # fmt: skip
    """Add some rows' terms to the value and the gradient at each θ, and to the Hessian."""
    size, width, k = len(link_table), y.shape[1], len(layout)
    work, total = view(workspace, 0, (2, TILE)), view(workspace, 0, (TILE,))
    for block in range((last - first + _BLOCK - 1) // _BLOCK):
        start = first + block * _BLOCK
        n = min(_BLOCK, last - start)
        logp, p = view(workspace, 2 * TILE, (n,)), view(workspace, 2 * TILE + n, (n, size))
        g = view(workspace, 2 * TILE + (1 + size) * n, (n, size))
        h = view(workspace, 2 * TILE + (1 + 2 * size) * n, (n, size, size))
        counts, weights = view(y, start * width, (n, width)), view(w, start, (n,))
        for j in range(len(thetas)):
            theta, gradient = view(thetas, j * k, (k,)), view(gradients, j * k, (k,))
            _fill(addresses[_FILL], (columns, layout, link_table, theta, start, p, total))
            _kernel(addresses[_KERNEL], (counts, p, logp, g, h))
            value = 0.0
            for i in range(n):
                value += weights[i] * logp[i]
            values[j] += value
            if order >= GRADIENT:
                _to_linear(addresses[_TO_LINEAR], (link_table, p, g, h))
                _add_gradient(
                    addresses[_ADD_GRADIENT], (columns, layout, start, weights, g, gradient, work)
                )
            if order >= HESSIAN:
                _add_hessian(
                    addresses[_ADD_HESSIAN], (columns, layout, start, weights, h, hessian, work)
                )


@cache
def summing_loop() -> Any:
    """The compiled `_sum_rows`."""
    return by_address(_sum_rows, "sum_rows", SUM_ROWS, fastmath=loops.IN_ANY_ORDER)


def has_one_pass(likelihood: Likelihood) -> bool:
    """Whether this pass applies: all columns are dense, and the family has a loop of its own."""
    return type(likelihood.predictors) is Predictors and not likelihood.family.assemble


def is_long(likelihood: Likelihood, passes: int) -> bool:
    """Whether this many passes over the rows repay compiling a loop that skips some work."""
    return len(likelihood) * passes > _WORTH_COMPILING


def inputs_of(likelihood: Likelihood, order: int, passes: int = 1) -> list[Array]:
    """The first six arguments of `summing_loop`, for about `passes` passes over the rows.

    Every loop that they refer to is compiled on return, so threads can then start.
    """
    summing_loop()
    rows, is_specialised = likelihood.predictors, order == SMOOTH or is_long(likelihood, passes)
    kernel_loop = likelihood.family.compile(order if is_specialised else HESSIAN)
    addresses = np.array([each.address() for each in (*loops.loops(), kernel_loop)], np.int64)
    arrays = rows.columns, rows.layout, rows.link_table, likelihood.observed, likelihood.weights
    return [addresses, *map(np.ascontiguousarray, arrays)]


@jitable
def room_for(rows: int, size: int) -> int:
    """The length of `summing_loop`'s workspace, for a kernel of `size` arguments."""
    return 2 * TILE + (1 + size) * (1 + size) * min(rows, _BLOCK)


def summed(
    inputs: list[Array], thetas: Array, rows: range, order: int
) -> tuple[Array, Array, Array]:
    """The log-likelihoods (m,) and gradients (m, k) of some rows at each θ (m, k), and a Hessian.

    `order` says which derivatives are computed. The Hessian (k, k) needs a single θ.
    """
    count, size = thetas.shape
    found = np.zeros(count), np.zeros((count, size)), np.zeros((size * (order == HESSIAN), size))
    workspace = np.zeros(room_for(len(rows), len(inputs[3])))
    summing_loop()(
        *inputs, np.ascontiguousarray(thetas), rows.start, rows.stop, order, *found, workspace
    )
    return found
