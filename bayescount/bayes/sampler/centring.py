"""Partial non-centring: coordinates z in which the random effects are nearly standard normal.

Effects that the data pin down should be sampled as they are (the centred parameterisation), and
those that the data say little of as multiples of their SD (the non-centred one). This does both,
level by level and at any θ, for terms whose levels are independent.

Near the mode, the log-likelihood of one level's effects b = Λu is about a'b - b'Ab/2. Here A is the
information, and a is the precision-weighted mean. It moves linearly with the coefficients and with
the effects of the terms that are taken before. So the spherical effects u are about normal, with
the precision H = I + Λ'AΛ = LL', and

    u = L⁻ᵀ(L⁻¹Λ'a + z).

Any A ⪰ 0 and any a make that a valid change of variables. A poor choice costs only speed.

The backward pass is reverse-mode differentiation: a name by_x holds the gradient in x.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.support.compilation import Array, compiled, jitable, reads, writes

#: The columns of the table of terms: the number of effects in a level, the number of levels, and
#: where the term's Λ, its effects and its A begin in their flat arrays.
WIDTH, LEVELS, FACTOR_START, EFFECTS_START, INFORMATION_START = range(5)

#: The number of matrices in the work space `m`.
MATRICES = 5
#: The positions in `m` of Λ, AΛ, L⁻¹, a temporary, and the gradient in Λ through H.
FACTOR, A_FACTOR, INVERSE_CHOLESKY, TEMPORARY_MATRIX, BY_FACTOR = range(MATRICES)
#: The number of vectors in the work space `v`.
VECTORS = 7
#: The positions in `v` of a, L⁻¹Λ'a, u and a temporary.
WEIGHTED_MEAN, WHITENED_MEAN, SPHERICAL, TEMPORARY = range(4)
#: The positions in `v` of the gradients in z, in Λ'a and in a.
BY_Z, BY_PROJECTED_MEAN, BY_WEIGHTED_MEAN = range(4, VECTORS)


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
def _invert_cholesky(h: Array, q: int) -> None:
    """Overwrite H - I with L⁻¹, the inverse of the Cholesky factor of H."""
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
    """Find one level's spherical effects u, given FACTOR and WEIGHTED_MEAN in the work space.

    It fills in A_FACTOR, INVERSE_CHOLESKY, WHITENED_MEAN and SPHERICAL.
    """
    q = row[WIDTH]
    # The place of L⁻¹ holds A first, and then Λ'AΛ.
    _unpack(information, row[INFORMATION_START] + level * q * q, m[INVERSE_CHOLESKY], q)
    _multiply(m[INVERSE_CHOLESKY], m[FACTOR], m[A_FACTOR], q)
    _multiply(m[FACTOR].T, m[A_FACTOR], m[INVERSE_CHOLESKY], q)
    _invert_cholesky(m[INVERSE_CHOLESKY], q)
    _apply(m[FACTOR].T, v[WEIGHTED_MEAN], v[TEMPORARY], q)
    _apply(m[INVERSE_CHOLESKY], v[TEMPORARY], v[WHITENED_MEAN], q)
    for e in range(q):
        v[TEMPORARY, e] = v[WHITENED_MEAN, e] + z[row[EFFECTS_START] + level * q + e]
    _apply(m[INVERSE_CHOLESKY].T, v[TEMPORARY], v[SPHERICAL], q)


def _forward(
    table: Array, information: Array, starts: Array, sources: Array, couplings: Array,
    factors: Array, z: Array, weighted_means: Array, values: Array, m: Array, v: Array,
) -> float:  # fmt: skip
    """Write the effects to the end of `values`, and give their log prior with the log Jacobian.

    The arguments are described in `effects.Centring`. `weighted_means` comes as each a where all
    values are 0, and is left as a at these values. `m` and `v` are the matrices and the vectors of
    the work space.
    """
    total, first = 0.0, len(values) - len(z)
    for row in table:
        q = row[WIDTH]
        _unpack(factors, row[FACTOR_START], m[FACTOR], q)
        for level in range(row[LEVELS]):
            at = row[EFFECTS_START] + level * q
            for e in range(q):
                for entry in range(starts[at + e], starts[at + e + 1]):
                    weighted_means[at + e] -= couplings[entry] * values[sources[entry]]
                v[WEIGHTED_MEAN, e] = weighted_means[at + e]
            _level(row, level, information, z, m, v)
            _apply(m[FACTOR], v[SPHERICAL], values[first + at :], q)
            for e in range(q):
                total += math.log(m[INVERSE_CHOLESKY, e, e]) - v[SPHERICAL, e] ** 2 / 2
    return total


@jitable
def _through_precision(z: Array, m: Array, v: Array, q: int) -> None:
    """Set BY_FACTOR to the part of the gradient in Λ that comes through H, given BY_Z."""
    for i in range(q):
        for j in range(i + 1):
            both = v[BY_Z, i] * v[WHITENED_MEAN, j] + v[BY_Z, j] * v[WHITENED_MEAN, i]
            both = both + z[i] * v[BY_Z, j] + (i == j)
            m[TEMPORARY_MATRIX, i, j] = m[TEMPORARY_MATRIX, j, i] = -both
    _multiply(m[TEMPORARY_MATRIX], m[INVERSE_CHOLESKY], m[BY_FACTOR], q)
    _multiply(m[INVERSE_CHOLESKY].T, m[BY_FACTOR], m[TEMPORARY_MATRIX], q)
    _multiply(m[A_FACTOR], m[TEMPORARY_MATRIX], m[BY_FACTOR], q)


def _backward(
    table: Array, information: Array, starts: Array, sources: Array, couplings: Array,
    factors: Array, z: Array, weighted_means: Array, by_values: Array, by_factors: Array,
    m: Array, v: Array,
) -> None:  # fmt: skip
    """Apply the chain rule through `_forward`.

    In `by_values`, the gradient in the effects becomes that in z. The gradient in each Λ is added
    to `by_factors`.
    """
    first = len(by_values) - len(z)
    for position in range(len(table) - 1, -1, -1):
        row = table[position]
        q = row[WIDTH]
        _unpack(factors, row[FACTOR_START], m[FACTOR], q)
        for level in range(row[LEVELS]):
            at = row[EFFECTS_START] + level * q
            by_effects = by_values[first + at :]
            for e in range(q):
                v[WEIGHTED_MEAN, e] = weighted_means[at + e]
            _level(row, level, information, z, m, v)
            _apply(m[FACTOR].T, by_effects, v[TEMPORARY], q)
            for e in range(q):
                v[TEMPORARY, e] -= v[SPHERICAL, e]
            _apply(m[INVERSE_CHOLESKY], v[TEMPORARY], v[BY_Z], q)
            _apply(m[INVERSE_CHOLESKY].T, v[BY_Z], v[BY_PROJECTED_MEAN], q)
            _apply(m[FACTOR], v[BY_PROJECTED_MEAN], v[BY_WEIGHTED_MEAN], q)
            _through_precision(z[at:], m, v, q)
            for e in range(q):
                for c in range(q):
                    direct = by_effects[e] * v[SPHERICAL, c]
                    direct += v[WEIGHTED_MEAN, e] * v[BY_PROJECTED_MEAN, c]
                    by_factors[row[FACTOR_START] + e * q + c] += direct + m[BY_FACTOR, e, c]
                by_effects[e] = v[BY_Z, e]
                for entry in range(starts[at + e], starts[at + e + 1]):
                    by_values[sources[entry]] -= couplings[entry] * v[BY_WEIGHTED_MEAN, e]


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
