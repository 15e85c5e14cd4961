"""The density under a horseshoe, as a wrapper around the density under its slabs alone.

    Normal(β; 0, h/√(1 + h²)) = Normal(β; 0, 1) · Normal(β; 0, h) · √(2π(1 + h²))

with β in units of its slab. The first factor is in the wrapped density, which is close to a known
normal. The second makes the slopes random effects with SDs h, so `centring` gives them coordinates
that are nearly standard normal whatever the scales are, and there is no funnel to diverge in.

A point is the wrapped density's z, followed by the logs of τ (in its prior's scale) and of each λ.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from bayescount.bayes.priors.horseshoe import Horseshoe
from bayescount.bayes.sampler import centring
from bayescount.bayes.sampler.callback import (
    ADDRESS,
    BAD_GRADIENT,
    BAD_VALUE,
    COLUMNS,
    ROWS,
    TABLE_WIDTH,
    Callback,
    Preconditioned,
    compiled_callback,
    pointer,
    table_row,
)
from bayescount.bayes.sampler.centring import EFFECTS_START, FACTOR_START, MATRICES, VECTORS, WIDTH
from bayescount.bayes.sampler.effects import Centring
from bayescount.support.compilation import Array

#: So many slopes are centred jointly, at a cost that grows with the cube of their number.
_BLOCK_SIZE = 20
#: The number of rows in the callback's table.
_ARRAYS = 9
#: Its first row has the wrapped callback's address, the address of that one's table, and its size.
_WRAPPED = 0
#: The next rows are the fields of a `Centring`.
_WEIGHTED_MEANS, _BLOCKS, _INFORMATION, _STARTS, _SOURCES, _COUPLINGS = range(1, 7)
#: The last rows are the slopes' places in z, and the scale of τ's prior.
_PLACES, _GLOBAL_SCALE = range(7, _ARRAYS)
_forward, _backward = centring.passes()


@intrinsic
def _call(typing: Any, address: Any, size: Any, z: Any, out: Any, logp: Any, data: Any) -> Any:
    """In compiled code: call another of nutpie's callbacks. Every argument is a 64-bit integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        kind = ir.FunctionType(word, [word] * 5).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), arguments[1:])

    return numba.int64(*[numba.int64] * 6), generate


def _log_density(size: int, x: Any, out: Any, logp: Any, data: Any) -> int:
    """nutpie's callback. A size of 0 asks for the wrapped density's z, in place of the gradient."""
    rows = numba.carray(data, (_ARRAYS, TABLE_WIDTH), np.int64)
    wrapped, wrapped_table, wrapped_size = rows[_WRAPPED]
    weighted_means = numba.carray(
        pointer(rows[_WEIGHTED_MEANS, ADDRESS]), rows[_WEIGHTED_MEANS, ROWS], np.float64
    ).copy()
    blocks = numba.carray(
        pointer(rows[_BLOCKS, ADDRESS]), (rows[_BLOCKS, ROWS], rows[_BLOCKS, COLUMNS]), np.int64
    )
    information = numba.carray(
        pointer(rows[_INFORMATION, ADDRESS]), rows[_INFORMATION, ROWS], np.float64
    )
    starts = numba.carray(pointer(rows[_STARTS, ADDRESS]), rows[_STARTS, ROWS], np.int64)
    sources = numba.carray(pointer(rows[_SOURCES, ADDRESS]), rows[_SOURCES, ROWS], np.int64)
    couplings = numba.carray(pointer(rows[_COUPLINGS, ADDRESS]), rows[_COUPLINGS, ROWS], np.float64)
    places = numba.carray(pointer(rows[_PLACES, ADDRESS]), rows[_PLACES, ROWS], np.int64)
    global_scale = numba.carray(pointer(rows[_GLOBAL_SCALE, ADDRESS]), 1, np.float64)[0]
    count, first_local = len(places), wrapped_size + 1

    h, free, slopes = np.empty(count), np.empty(count), np.zeros(count)
    factors, diagonal = np.zeros(len(information)), np.empty(count, np.int64)
    for block in blocks:
        for e in range(block[WIDTH]):
            diagonal[block[EFFECTS_START] + e] = block[FACTOR_START] + e * (block[WIDTH] + 1)
    for j in range(count):
        h[j] = factors[diagonal[j]] = global_scale * math.exp(x[wrapped_size] + x[first_local + j])
        free[j] = x[places[j]]
    m, v = np.empty((MATRICES, _BLOCK_SIZE, _BLOCK_SIZE)), np.empty((VECTORS, _BLOCK_SIZE))
    total = _forward(
        blocks, information, starts, sources, couplings, factors, free, weighted_means, slopes,
        m, v,
    )  # fmt: skip

    z = numba.carray(x, wrapped_size).copy()
    for j in range(count):
        z[places[j]] = slopes[j]
    if size == 0:
        for j in range(wrapped_size):
            out[j] = z[j]
        return 0
    value, gradient = numba.carray(logp, 1), numba.carray(out, first_local + count)
    z_at, gradient_at = np.int64(z.ctypes.data), np.int64(gradient.ctypes.data)
    value_at = np.int64(value.ctypes.data)
    failure = _call(wrapped, wrapped_size, z_at, gradient_at, value_at, wrapped_table)
    if failure or not np.isfinite(z[0]):  # using z here keeps it in memory through the call
        return BAD_GRADIENT

    by_slopes, by_factors = np.empty(count), np.zeros(len(factors))
    for j in range(count):
        by_slopes[j] = out[places[j]]
    _backward(
        blocks, information, starts, sources, couplings, factors, free, weighted_means, by_slopes,
        by_factors, m, v,
    )  # fmt: skip
    for at in range(wrapped_size, first_local + count):  # the log of a half-Cauchy variable
        total -= math.log(math.cosh(x[at]))
        out[at] = -math.tanh(x[at])
    for j in range(count):
        total += math.log1p(h[j] ** 2) / 2
        by_log_h = by_factors[diagonal[j]] * h[j] + h[j] ** 2 / (1 + h[j] ** 2)
        out[places[j]] = by_slopes[j]
        out[wrapped_size] += by_log_h
        out[first_local + j] += by_log_h
    value[0] += total
    return 0 if np.isfinite(value[0] + out[wrapped_size]) else BAD_VALUE


_CALLBACK = compiled_callback(_log_density, "shrinkage")


def _centring(centre: Array, factor: Array) -> Centring:
    """The arrays for `centring`, which takes each block of slopes given the earlier blocks.

    The slopes are about normal, with the mean `centre` and the Cholesky factor `factor`.
    """
    whitening = solve_triangular(factor, np.eye(len(factor)), lower=True)
    couplings, weighted_means, table, information = np.zeros_like(factor), [], [], list[float]()
    for first in range(0, len(factor), _BLOCK_SIZE):
        own = slice(first, first + _BLOCK_SIZE)
        precision = whitening[own, own].T @ whitening[own]
        table.append([len(precision), 1, len(information), first, len(information)])
        information += precision[:, own].ravel().tolist()
        couplings[own, :first] = precision[:, :first]
        weighted_means.append(precision @ centre)
    sparse = csr_array(couplings)
    return Centring(
        np.concatenate(weighted_means),
        np.array(table, np.int64),
        np.array(information),
        sparse.indptr.astype(np.int64),
        sparse.indices.astype(np.int64),
        sparse.data,
    )


class HorseshoeDensity(Callback):
    """The posterior density under a horseshoe."""

    def __init__(self, wrapped: Preconditioned, horseshoe: Horseshoe) -> None:
        positions, slabs, global_scale = horseshoe
        self._wrapped = wrapped
        self._global_scale = global_scale
        # The table points into these arrays, so they must live as long as it does.
        self._arrays = [
            *_centring(*wrapped.isolate(positions, slabs)),
            positions.astype(np.int64),
            np.array([global_scale]),
        ]
        head = [wrapped.logp.address, wrapped.table.ctypes.data, wrapped.size]
        table = np.array([head, *map(table_row, self._arrays)], np.int64)
        super().__init__(wrapped.size + 1 + len(positions), _CALLBACK, table)

    def parameters(self, points: Array) -> Array:
        """The parameters of the wrapped density, and then the scales τ and λ."""
        size = self._wrapped.size
        z, scales = self._expanded(points, self.table)[..., :size], np.exp(points[..., size:])
        scales[..., 0] *= self._global_scale
        return np.concatenate([self._wrapped.parameters(z), scales], axis=-1)
