"""The posterior precision H of a part's spherical effects, factored by block elimination.

The *main* term is the one with the most effects. It comes first, and is eliminated first:

        ⎡ D   B ⎤    D has a small block for each level of the main term, with D⁻¹ = RR'.
    H = ⎣ B'  A ⎦    C = R'B is sparse, and the Schur complement S = A - C'C is dense.

A matrix with H's pattern is given by its *row blocks* (r, r, n): what each row of the data adds to
the entries between its own r effects.
"""

from functools import cache, cached_property
from typing import Any

import numba
import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.parts import Part
from bayescount.support.compilation import Array, compiled, reads, writes
from bayescount.support.threads import in_threads


def _subtract_products(starts: Array, others: Array, left: Array, right: Array, out: Array) -> None:
    """out -= left' right, for two matrices with C's pattern."""
    for level in range(len(starts) - 1):
        for e in range(len(left)):
            for a in range(starts[level], starts[level + 1]):
                target, factor = out[others[a]], left[e, a]
                for b in range(starts[level], starts[level + 1]):
                    target[others[b]] -= factor * right[e, b]


def _subtract_square(starts: Array, others: Array, matrix: Array, out: Array) -> None:
    """out -= matrix' matrix in the upper triangle only, for a matrix with C's pattern.

    Within each level, `others` must be in rising order.
    """
    for level in range(len(starts) - 1):
        for e in range(len(matrix)):
            for a in range(starts[level], starts[level + 1]):
                target, factor = out[others[a]], matrix[e, a]
                for b in range(a, starts[level + 1]):
                    target[others[b]] -= factor * matrix[e, b]


def _times_dense(starts: Array, others: Array, sparse: Array, dense: Array, out: Array) -> None:
    """The entries of sparse @ dense that lie within C's pattern, for a symmetric `dense`."""
    for level in range(len(starts) - 1):
        for e in range(len(sparse)):
            for a in range(starts[level], starts[level + 1]):
                source, total = dense[others[a]], 0.0
                for b in range(starts[level], starts[level + 1]):
                    total += source[others[b]] * sparse[e, b]
                out[e, a] = total


@cache
def _loops() -> tuple[Any, Any, Any]:
    index = reads(1, np.uint32)
    signature = numba.void(index, index, reads(2), reads(2), writes(2))
    return (
        compiled(_subtract_products, "subtract_products", signature),
        compiled(_times_dense, "times_dense", signature, fastmath={"reassoc", "contract"}),
        compiled(
            _subtract_square, "subtract_square", numba.void(index, index, reads(2), writes(2))
        ),
    )


def _inverse_factors(blocks: Array) -> Array:
    """Upper triangular R with RR' the inverse of each block of (q, q, G)."""
    if len(blocks) > 1:
        return np.linalg.inv(np.linalg.cholesky(blocks.T)).T.copy()  # .T also transposes each
    if not (blocks > 0).all():
        raise np.linalg.LinAlgError
    return np.asarray(blocks**-0.5)


class BlockPrecision:
    """H = I + the sum of row blocks. Raises LinAlgError unless it is positive definite."""

    def __init__(self, part: Part, row_blocks: Array) -> None:
        self.part = part
        self.width = width = len(part.main.linear_predictors)
        self.rest = part.size - part.main.size
        main = sums(part.main.codes, row_blocks[:width, :width], part.main.levels)
        #: R, of shape (q, q, G): for each level, a triangular factor of its block of D⁻¹.
        self.inverse_factors = _inverse_factors(main + np.eye(width)[..., None])
        #: ln det H, as a sum with a term for each effect.
        self.log_pivots = -2 * np.log(np.einsum("eeg->ge", self.inverse_factors)).ravel()
        if self.rest:
            self.cross, schur = self._other_blocks(row_blocks)
            _loops()[2](*part.crossing.unsigned, np.ascontiguousarray(self.cross), schur)
            self.schur_factor = cholesky(schur + np.eye(self.rest), check_finite=False)
            self.log_pivots = np.r_[self.log_pivots, 2 * np.log(self.schur_factor.diagonal())]
        if not np.isfinite(self.log_pivots).all():
            raise np.linalg.LinAlgError

    def _other_blocks(self, row_blocks: Array) -> tuple[Array, Array]:
        """The blocks C = R'B and A of the matrix that has these row blocks."""
        crossing, width = self.part.crossing, self.width
        cross = sums(crossing.of_row, row_blocks[:width, width:], len(crossing.others))
        others = self.part.index[width:] - self.part.main.size
        cells = others[:, None] * self.rest + others
        rest = sums(cells, row_blocks[width:, width:], self.rest**2).reshape(self.rest, self.rest)
        return np.einsum("ecp,ep->cp", self.inverse_factors.take(crossing.levels, -1), cross), rest

    def _subtract(self, left: Array, right: Array, out: Array) -> None:
        crossing = self.part.crossing
        operands = map(np.ascontiguousarray, (left, right))
        _loops()[0](*crossing.unsigned, *operands, out)

    def _times_schur_inverse(self, sparse: Array) -> Array:
        crossing, out = self.part.crossing, np.empty(sparse.shape)
        sparse = np.ascontiguousarray(sparse)
        _loops()[1](*crossing.unsigned, sparse, self._schur_inverse, out)
        return out

    @cached_property
    def _schur_inverse_factor(self) -> Array:
        return np.asarray(dtrtri(self.schur_factor)[0])

    @cached_property
    def _schur_inverse(self) -> Array:
        return np.ascontiguousarray(self._schur_inverse_factor @ self._schur_inverse_factor.T)

    @cached_property
    def _cross_matrix(self) -> csr_array:
        """C = R'B, as a sparse matrix."""
        order, pattern = self.part.cross_pattern
        return csr_array(
            (self.cross.ravel()[order], pattern.indices, pattern.indptr), pattern.shape
        )

    def _main_times(self, vectors: Array, transposed: bool) -> Array:
        """R or R' times the main term's effects, along the last axis."""
        by_level = vectors.reshape(*vectors.shape[:-1], -1, self.width)
        rule = "ceg,...gc->...ge" if transposed else "ecg,...gc->...ge"
        return np.asarray(np.einsum(rule, self.inverse_factors, by_level).reshape(vectors.shape))

    def solve(self, vectors: Array) -> Array:
        """H⁻¹ times vectors along the last axis."""
        main = self.part.main
        whitened = self._main_times(vectors[..., : main.size], transposed=True)
        if not self.rest:
            return self._main_times(whitened, transposed=False)
        left = vectors[..., main.size :] - whitened @ self._cross_matrix
        rest = cho_solve((self.schur_factor, False), left.T, check_finite=False)
        whitened, rest = whitened - (self._cross_matrix @ rest).T, rest.T
        return np.concatenate([self._main_times(whitened, transposed=False), rest], axis=-1)

    def correlate_noise(self, noise: Array) -> Array:
        """A normal vector with the precision H, from a standard normal one."""
        main, rest = np.split(noise, [self.part.main.size])
        if self.rest:
            rest = self._schur_inverse_factor @ rest
            main = main - self._cross_matrix @ rest
        return np.r_[self._main_times(main, transposed=False), rest]

    def inverse_by_row(self) -> Array:
        """The entries of H⁻¹ between each row's own effects, of shape (r, r, n)."""
        part, width, factors = self.part, self.width, self.inverse_factors
        if not self.rest:
            return np.einsum("ecg,fcg->efg", factors, factors).take(part.main.codes, axis=-1)
        crossing = part.crossing
        solved = self._times_schur_inverse(self.cross)
        inner = sums(crossing.levels, solved[:, None] * self.cross, part.main.levels)
        main = np.einsum("ecg,cdg,fdg->efg", factors, inner + np.eye(width)[..., None], factors)
        cross = -np.einsum("ecp,cp->ep", factors[..., crossing.levels], solved)
        others = part.index[width:] - part.main.size
        inverse = np.empty((len(part.linear_predictors), *part.index.shape))
        inverse[:width, :width] = main[..., part.main.codes]
        inverse[:width, width:] = cross[:, crossing.of_row]
        inverse[width:, :width] = inverse[:width, width:].swapaxes(0, 1)
        inverse[width:, width:] = self._schur_inverse[others[:, None], others]
        return inverse

    def trace_products(self, changes: Array, is_exact: bool) -> Array:
        """tr(H⁻¹ Aⱼ H⁻¹ Aₖ) for every two of the matrices whose row blocks are (k, r, r, n).

        With H⁻¹ = TT', it is the inner product of T'AⱼT and T'AₖT, which is taken block by block.
        Unless it `is_exact`, only the diagonal counts outside the main block.
        """
        part, width, count = self.part, self.width, len(changes)
        main = sums(part.main.codes, changes[:, :width, :width], part.main.levels)
        main = np.einsum("ecg,jefg->jcfg", self.inverse_factors, main)
        main = np.einsum("jcfg,fdg->jcdg", main, self.inverse_factors)
        products = main.reshape(count, -1) @ main.reshape(count, -1).T
        if not self.rest:
            return np.asarray(products)
        if not is_exact:
            others = part.index[width:] - part.main.size
            diagonals = sums(others, np.einsum("jeen->jen", changes[:, width:, width:]), self.rest)
            diagonals *= self._schur_inverse.diagonal()
            return np.asarray(products + diagonals @ diagonals.T)
        blocks = zip(*in_threads(self._whitened, main, list(changes)), strict=True)
        crosses, solved, rests = (np.array(each) for each in blocks)
        flat, flipped = rests.reshape(count, -1), rests.swapaxes(1, 2).reshape(count, -1)
        return np.asarray(products + 2 * solved @ crosses.T + flat @ flipped.T)

    def _whitened(self, main: Array, change: Array) -> tuple[Array, Array, Array]:
        """The blocks of T'AT that lie outside the main block, for one matrix A of `trace_products`.

        They are given without the factor of S⁻¹ that T holds. So the result is the off-diagonal
        block, that block times S⁻¹, and the lower right block times S⁻¹.
        """
        cross, rest = self._other_blocks(change)
        through_main = np.einsum("ecp,cp->ep", main.take(self.part.crossing.levels, -1), self.cross)
        half, beside = np.zeros_like(rest), cross - through_main
        self._subtract(self.cross, cross - through_main / 2, half)
        solved = self._times_schur_inverse(beside)
        return beside.ravel(), solved.ravel(), (rest + half + half.T) @ self._schur_inverse

    def variances(self, rows: csr_array) -> Array:
        """The diagonal of rows @ H⁻¹ @ rows', for sparse rows (N, m)."""
        main = self.part.main
        positions = main.positions(np.arange(main.levels))
        ends = np.broadcast_arrays(positions[:, None], positions)
        factors = csr_array((self.inverse_factors.ravel(), (ends[0].ravel(), ends[1].ravel())))
        whitened = rows[:, : main.size] @ factors
        total = (whitened * whitened).sum(axis=1)
        if not self.rest:
            return np.asarray(total)
        left = (rows[:, main.size :] - whitened @ self._cross_matrix).tocsr()
        for first in range(0, left.shape[0], 2000):
            dense = left[first : first + 2000] @ self._schur_inverse_factor
            total[first : first + 2000] += (dense**2).sum(axis=1)
        return np.asarray(total)
