"""Orthonormal design columns, so that no fit depends on a predictor's units or origin."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri

from bayescount.design.matrices.sparse import SparseColumns
from bayescount.errors import InputError
from bayescount.support.compilation import Array
from bayescount.support.threads import blas_threads_for

_CHUNK = 4096
#: A column is redundant (aliased) if the others leave under this share of its spread unexplained.
_REDUNDANT = 1e-9
#: The threshold for sparse columns, which are judged by a Gram matrix with half as many digits.
_REDUNDANT_IF_SPARSE = 1e-5


def _centred(columns: Sequence[Array], centre: Array) -> Iterator[tuple[slice, Array]]:
    """The columns less their centres, as (p, rows) arrays for a chunk of rows at a time."""
    count = len(columns[0])
    buffer = np.empty((len(columns), min(count, _CHUNK)))  # each piece takes the place of the last
    for first in range(0, count, _CHUNK):
        rows, piece = slice(first, first + _CHUNK), buffer[:, : count - first]
        for column, middle, out in zip(columns, centre.tolist(), piece, strict=True):
            np.subtract(column[rows], middle, out=out)
        yield rows, piece


class Basis(NamedTuple):
    """Working columns Z = whitening @ (X - centre). An intercept stays first, and stays 1."""

    centre: Array
    #: Each column's root mean square about `centre`.
    spread: Array
    whitening: Array
    has_intercept: bool
    #: For sparse columns, which are never multiplied out: the basis of the dense ones among them,
    #: and the matrix that takes θ to the coefficients of that basis and of the sparse columns.
    of_dense: "Basis | None" = None
    expansion: Array | None = None

    def fill(self, columns: Sequence[Array], out: Array) -> None:
        """Write the working columns (p, n) of raw ones."""
        for rows, piece in _centred(columns, self.centre):
            np.matmul(self.whitening, piece, out=out[:, rows])

    def to_reported(self) -> Array:
        """The matrix that takes working coefficients to those of the raw columns."""
        matrix = self.whitening.T.copy()
        matrix[0] -= self.centre @ matrix
        return matrix


class _Factored(NamedTuple):
    """Columns' centres and spreads, with the Cholesky factor R of their correlation matrix R'R."""

    centre: Array
    spread: Array
    triangle: Array
    least: float = _REDUNDANT

    @property
    def tolerances(self) -> Array:
        """Each column's unexplained share that is only rounding: infinite for a constant one."""
        with np.errstate(all="ignore"):
            offcentre = np.nan_to_num(np.abs(self.centre) / self.spread, nan=np.inf)
        return np.where(offcentre > 1e12, np.inf, np.maximum(self.least, 1e-14 * offcentre))


def _products(columns: SparseColumns, dense: Array, share: Array) -> Array:
    """The weighted Gram matrix of all columns, with `dense` (d, n) in place of the dense ones."""
    sparse, is_sparse = columns.sparse, columns.is_sparse
    gram, weighted = np.empty((len(columns),) * 2), dense * share
    gram[np.ix_(is_sparse, is_sparse)] = (sparse.T @ (sparse * share[:, None])).toarray()
    gram[np.ix_(~is_sparse, ~is_sparse)] = weighted @ dense.T
    gram[np.ix_(~is_sparse, is_sparse)] = cross = weighted @ sparse
    gram[np.ix_(is_sparse, ~is_sparse)] = cross.T
    return gram


def _moments(columns: SparseColumns, share: Array, has_intercept: bool) -> tuple[Array, Array]:
    """Each column's centre, and the weighted Gram matrix of the centred columns."""
    centre = share @ columns.matrix * has_intercept
    centre[0] = 0
    dense = np.reshape(columns.dense, (-1, len(share))) - centre[~columns.is_sparse, None]
    gram, left = _products(columns, dense, share), centre * columns.is_sparse
    gram -= np.outer(left, left)
    if has_intercept:
        gram[0, 1:] = gram[1:, 0] = 0
    return centre, gram


def _factor_sparse(columns: SparseColumns, share: Array, has_intercept: bool) -> _Factored:
    """Factor sparse columns' correlation as R'R, for `find_redundant`. R is not triangular."""
    centre, gram = _moments(columns, share, has_intercept)
    spread = np.sqrt(np.maximum(gram.diagonal(), 0))
    scale = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    factor = np.sqrt(np.where(values > 1e-12, values, 0))[:, None] * vectors.T
    return _Factored(centre, spread, factor, _REDUNDANT_IF_SPARSE)


def _sparse_basis(
    columns: SparseColumns, share: Array, names: Sequence[str], has_intercept: bool
) -> Basis | None:
    """An orthonormal basis for columns of which some are sparse, or None if some are redundant.

    The dense columns are first made orthonormal among themselves, to keep their precision.
    """
    is_dense, raw = ~columns.is_sparse, columns.dense
    centre, working = share @ columns.matrix * has_intercept, np.empty((len(raw), len(share)))
    of_dense = (
        find_basis(raw, share, list(compress(names, is_dense)), has_intercept) if raw else None
    )
    if raw and of_dense is None:
        return None
    if of_dense:
        of_dense.fill(raw, working)
        centre[is_dense] = of_dense.centre
    gram = _products(columns, working, share)
    triangle, failed = dpotrf(gram)
    if failed or (triangle.diagonal() < _REDUNDANT_IF_SPARSE * np.sqrt(gram.diagonal())).any():
        return None
    mixing = dtrtri(triangle)[0]
    whitening, spread = mixing.T.copy(), np.sqrt(np.abs(gram.diagonal() - centre**2))
    if of_dense:
        whitening[:, is_dense] = whitening[:, is_dense] @ of_dense.whitening
        spread[is_dense] = of_dense.spread
    if has_intercept:
        whitening[1:, 0] = 0
    expansion = mixing[np.argsort(columns.is_sparse, kind="stable")]
    return Basis(centre, spread, whitening, has_intercept, of_dense, expansion)


@np.errstate(all="ignore")
def _factor(columns: Sequence[Array], share: Array, has_intercept: bool) -> _Factored:
    if isinstance(columns, SparseColumns):
        return _factor_sparse(columns, share, has_intercept)
    centre = np.zeros(len(columns))
    if has_intercept:
        centre[1:] = [np.einsum("n,n->", column, share) for column in columns[1:]]
    is_even = share.min() == share.max()
    unit = float(share[0]) if is_even else 1.0

    def pieces() -> Iterator[Array]:
        for rows, piece in _centred(columns, centre):
            yield piece if is_even else piece * np.sqrt(share[rows])

    gram = unit * sum((piece @ piece.T for piece in pieces()), np.zeros((len(columns),) * 2))
    spread = np.sqrt(np.diag(gram))
    scale = np.where(spread > 0, spread, 1)
    try:
        triangle = np.linalg.cholesky(gram / scale / scale[:, None]).T
        if np.diag(triangle).min() > 1e-3:
            return _Factored(centre, spread, triangle)
    except np.linalg.LinAlgError:
        pass
    # Nearly dependent columns, such as a year and its square, need the precision of QR.
    triangle = np.zeros_like(gram)
    for piece in pieces():
        triangle = np.linalg.qr(np.vstack([triangle, piece.T * (unit**0.5 / scale)]), mode="r")
    return _Factored(centre, spread, triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None])


def find_basis(
    columns: Sequence[Array], share: Array, names: Sequence[str], has_intercept: bool
) -> Basis | None:
    """Orthonormalise columns under row shares that sum to 1. None if some are redundant."""
    if isinstance(columns, SparseColumns):
        with blas_threads_for(len(columns)):
            return _sparse_basis(columns, share, names, has_intercept)
    factored = _factor(columns, share, has_intercept)
    if not np.isfinite(factored.spread).all():
        name = names[int(np.argmin(np.isfinite(factored.spread)))]
        raise InputError(f"The values of {name} are too large to square. Rescale them.")
    if (np.diag(factored.triangle) < factored.tolerances).any():
        return None
    whitening = np.tril(np.linalg.inv(factored.triangle).T) / factored.spread
    if has_intercept:
        whitening[:, 0] = np.eye(len(columns))[0]
    return Basis(factored.centre, factored.spread, whitening, has_intercept)


class Redundancy(NamedTuple):
    """The linear combination of kept columns that equals a redundant one in the training rows."""

    constant: float
    #: The positions, among the kept columns, of those that take part, and their multiples.
    partners: Array
    multiples: Array
    #: The size of a difference that is more than rounding.
    tolerance: float

    def broken_in(self, column: Array, kept: Sequence[Array]) -> Array:
        """The rows in which the column is not what the training rows would make it."""
        gap, size = column - self.constant, np.abs(column)
        for position, multiple in zip(self.partners, self.multiples, strict=True):
            gap = gap - multiple * kept[position]
            size = size + np.abs(multiple * kept[position])
        return np.asarray(np.abs(gap) > self.tolerance + 1e-9 * size)


def find_redundant(
    columns: Sequence[Array], share: Array, has_intercept: bool
) -> dict[int, Redundancy]:
    """The columns that earlier ones can reproduce, by position: Gram-Schmidt that skips them."""
    factored = _factor(columns, share, has_intercept)
    centre, spread, tolerances = factored.centre, factored.spread, factored.tolerances
    directions, triangle = np.zeros_like(factored.triangle), np.zeros_like(factored.triangle)
    kept: list[int] = []
    found = {}
    for j, column in enumerate(factored.triangle.T):
        count = len(kept)
        known = directions[:count]
        loadings = known @ column
        loadings += known @ (column - loadings @ known)  # a second pass removes the rounding
        rest = column - loadings @ known
        length = float(np.linalg.norm(rest))
        if length >= tolerances[j]:
            directions[count] = rest / length
            triangle[: count + 1, count] = *loadings, length
            kept.append(j)
            continue
        weights = solve_triangular(triangle[:count, :count], loadings) if count else loadings
        partners = np.flatnonzero((np.abs(weights) > 1e-8) & np.isfinite(tolerances[j]))
        sources = np.array(kept, int)[partners]
        multiples = weights[partners] * spread[j] / spread[sources]
        constant = centre[j] - multiples @ centre[sources]
        found[j] = Redundancy(float(constant), partners, multiples, 1e-6 * float(spread[j]))
    return found
