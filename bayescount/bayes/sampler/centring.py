"""Coordinates z for the group effects, in which they are nearly standard normal whatever θ is.

Effects that the data pin down should be sampled as they are, and those that the data say little of
as multiples of their SD. This does both, level by level. Near the mode, the log-likelihood of one
level's effects b = Λu is about a'b - b'Ab/2, where a moves linearly with the coefficients and with
the effects of the groupings that are taken before. So u is about normal, with the precision
H = I + Λ'AΛ = LL', and

    u = L⁻ᵀ(L⁻¹Λ'a + z).

Any A ⪰ 0 and any a make that a valid change of variables. A poor choice costs only speed.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.support.compilation import Array, compiled, jitable, reads, writes

#: A row of the table of groupings: the number of effects and of levels, and where its Λ, its
#: effects and its A begin.
WIDTH, LEVELS, ROOT, EFFECTS, INFORMATION = range(5)
#: The work space has this many matrices, and this many vectors.
MATRICES, VECTORS = 5, 7


@jitable
def _multiply(left: Array, right: Array, out: Array, q: int) -> None:
    for i in range(q):
        for j in range(q):
            out[i, j] = 0.0
            for c in range(q):
                out[i, j] += left[i, c] * right[c, j]


@jitable
def _apply(matrix: Array, vector: Array, out: Array, q: int) -> None:
    for i in range(q):
        out[i] = 0.0
        for j in range(q):
            out[i] += matrix[i, j] * vector[j]


@jitable
def _unpack(flat: Array, first: int, out: Array, q: int) -> None:
    for i in range(q):
        for j in range(q):
            out[i, j] = flat[first + i * q + j]


@jitable
def _invert_root(h: Array, q: int) -> None:
    """In place: from H - I to L⁻¹."""
    for j in range(q):
        for i in range(j, q):
            total = h[i, j] + (i == j)
            for c in range(j):
                total -= h[i, c] * h[j, c]
            h[i, j] = math.sqrt(total) if i == j else total / h[j, j]
    for i in range(q):
        for j in range(i):
            total = 0.0
            for c in range(j, i):
                total -= h[i, c] * h[c, j]
            h[i, j], h[j, i] = total / h[i, i], 0.0
        h[i, i] = 1 / h[i, i]


@jitable
def _level(row: Array, level: int, information: Array, z: Array, m: Array, v: Array) -> None:
    """From Λ in m[0] and a in v[0]: AΛ in m[1], L⁻¹ in m[2], L⁻¹Λ'a in v[1] and u in v[2]."""
    q = row[WIDTH]
    _unpack(information, row[INFORMATION] + level * q * q, m[2], q)
    _multiply(m[2], m[0], m[1], q)
    _multiply(m[0].T, m[1], m[2], q)
    _invert_root(m[2], q)
    _apply(m[0].T, v[0], v[3], q)
    _apply(m[2], v[3], v[1], q)
    for e in range(q):
        v[3, e] = v[1, e] + z[row[EFFECTS] + level * q + e]
    _apply(m[2].T, v[3], v[2], q)


def _forward(
    table: Array, information: Array, starts: Array, sources: Array, rates: Array, roots: Array,
    z: Array, pulls: Array, values: Array, m: Array, v: Array,
) -> float:  # fmt: skip
    """Write the effects to the end of `values`, and give their log prior with the log Jacobian.

    `pulls` comes as each a where all values are 0, and is left as a. `starts`, `sources` and
    `rates` are the sparse matrix of how a falls with the values.
    """
    total, first = 0.0, len(values) - len(z)
    for row in table:
        q = row[WIDTH]
        _unpack(roots, row[ROOT], m[0], q)
        for level in range(row[LEVELS]):
            at = row[EFFECTS] + level * q
            for e in range(q):
                for entry in range(starts[at + e], starts[at + e + 1]):
                    pulls[at + e] -= rates[entry] * values[sources[entry]]
                v[0, e] = pulls[at + e]
            _level(row, level, information, z, m, v)
            _apply(m[0], v[2], values[first + at :], q)
            for e in range(q):
                total += math.log(m[2, e, e]) - v[2, e] ** 2 / 2
    return total


@jitable
def _through_precision(z: Array, m: Array, v: Array, q: int) -> None:
    """Leave in m[4] what the change of H adds to the derivative in Λ, given that in z in v[4]."""
    for i in range(q):
        for j in range(i + 1):
            both = v[4, i] * v[1, j] + v[4, j] * v[1, i] + z[i] * v[4, j] + (i == j)
            m[3, i, j] = m[3, j, i] = -both
    _multiply(m[3], m[2], m[4], q)
    _multiply(m[2].T, m[4], m[3], q)
    _multiply(m[1], m[3], m[4], q)


def _backward(
    table: Array, information: Array, starts: Array, sources: Array, rates: Array, roots: Array,
    z: Array, pulls: Array, by_values: Array, by_roots: Array, m: Array, v: Array,
) -> None:  # fmt: skip
    """The chain rule through `_forward`. The derivatives in the effects become those in z."""
    first = len(by_values) - len(z)
    for position in range(len(table) - 1, -1, -1):
        row = table[position]
        q = row[WIDTH]
        _unpack(roots, row[ROOT], m[0], q)
        for level in range(row[LEVELS]):
            at = row[EFFECTS] + level * q
            by_effects = by_values[first + at :]
            for e in range(q):
                v[0, e] = pulls[at + e]
            _level(row, level, information, z, m, v)
            _apply(m[0].T, by_effects, v[3], q)
            for e in range(q):
                v[3, e] -= v[2, e]
            _apply(m[2], v[3], v[4], q)  # in z
            _apply(m[2].T, v[4], v[5], q)  # in Λ'a
            _apply(m[0], v[5], v[6], q)  # in a
            _through_precision(z[at:], m, v, q)
            for e in range(q):
                for c in range(q):
                    direct = by_effects[e] * v[2, c] + v[0, e] * v[5, c]
                    by_roots[row[ROOT] + e * q + c] += direct + m[4, e, c]
                by_effects[e] = v[4, e]
                for entry in range(starts[at + e], starts[at + e + 1]):
                    by_values[sources[entry]] -= rates[entry] * v[6, e]


@cache
def passes() -> tuple[Any, Any]:
    """The forward and the backward pass, compiled."""
    index, vector = reads(1, np.int64), reads(1)
    shared = reads(2, np.int64), vector, index, index, vector, vector, vector
    work = writes(3), writes(2)
    return (
        compiled(_forward, "centring_forward", numba.float64(*shared, writes(1), writes(1), *work)),
        compiled(
            _backward, "centring_backward", numba.void(*shared, vector, writes(1), writes(1), *work)
        ),
    )
