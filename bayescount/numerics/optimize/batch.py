"""Many small likelihoods at once, each of its own rows and with its own θ.

Bootstraps and local regressions fit thousands of small tables. Fitted one by one, they would spend
most of their time in Python, so this pass exists to take a Newton step in all of them together. It
is the plain method, projected onto the bounds. What it cannot finish is left to the safeguarded
search.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.linalg.lapack import dpotrf

from bayescount.numerics.likelihood.loops import ADD_GRADIENT, ADD_HESSIAN, FILL, TILE, loops
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.optimize.newton import CAUTIOUS_STEPS, PART_OF_THE_WAY
from bayescount.support.addresses import caller
from bayescount.support.compilation import Array, compiled, reads, writes

_MAXITER = 40
#: With a variance above this in working coordinates, a direction may be flat.
_LARGEST_VARIANCE = 1e4
_fill, _add_gradient, _add_hessian = caller(FILL), caller(ADD_GRADIENT), caller(ADD_HESSIAN)


def _fill_each(
    fill: int, columns: Array, layout: Array, link_table: Array, starts: Array, thetas: Array,
    p: Array, work: Array,
) -> None:  # fmt: skip
    for j in range(len(thetas)):
        own = p[starts[j] : starts[j + 1]]
        _fill(fill, (columns, layout, link_table, thetas[j], starts[j], own, work[0]))


def _sum_each(
    add_gradient: int, add_hessian: int, columns: Array, layout: Array, starts: Array, w: Array,
    logp: Array, g: Array, h: Array, llf: Array, gradients: Array, hessians: Array, work: Array,
) -> None:  # fmt: skip
    for j in range(len(llf)):
        first, last = starts[j], starts[j + 1]
        for i in range(first, last):
            llf[j] += w[i] * logp[i]
        rows = columns, layout, first, w[first:last]
        _add_gradient(add_gradient, (*rows, g[first:last], gradients[j], work))
        _add_hessian(add_hessian, (*rows, h[first:last], hessians[j], work))


@cache
def _compiled_loops() -> tuple[Any, Any]:
    """The compiled `_fill_each` and `_sum_each`, bound to the addresses of the loops they call."""
    table, index, address = reads(2, np.int64), reads(1, np.int64), numba.int64
    rows, sums = (reads(1), reads(1), reads(2), reads(3)), (writes(1), writes(2), writes(3))
    fill = numba.void(address, reads(2), table, table, index, reads(2), writes(2), writes(2))
    total = numba.void(address, address, reads(2), table, index, *rows, *sums, writes(2))
    adding = loops().add_gradient.address(), loops().add_hessian.address()
    return (
        partial(compiled(_fill_each, "fill_each", fill), loops().fill.address()),
        partial(compiled(_sum_each, "sum_each", total), *adding),
    )


class Values(NamedTuple):
    """Each likelihood's value (m,), gradient (m, k) and Hessian (m, k, k)."""

    llf: Array
    gradient: Array
    hessian: Array

    @property
    def finite(self) -> Array:
        """Where a Newton step can be taken."""
        return np.isfinite(self.llf + self.gradient.sum(axis=1) + self.hessian.sum(axis=(1, 2)))


class Batch(NamedTuple):
    """Rows, of which those from starts[j] up to starts[j + 1] are the jth likelihood's."""

    rows: Likelihood
    starts: Array

    def arguments(self, thetas: Array) -> Array:
        """Each row's kernel arguments, at the θ of its likelihood."""
        dense, _, expansion = self.rows.predictors.flat()
        p, work = np.empty((len(self.rows), len(dense.link_table))), np.empty((1, TILE))
        _compiled_loops()[0](
            dense.columns,
            dense.layout,
            dense.link_table,
            self.starts,
            thetas @ expansion.T,
            p,
            work,
        )
        return p

    def __call__(self, thetas: Array, weights: Array | None = None) -> Values:
        dense, _, expansion = self.rows.predictors.flat()
        weights = self.rows.weights if weights is None else weights
        count, size, work = len(thetas), len(expansion), np.empty((2, TILE))
        rows = self.rows.family.evaluate(self.rows.observed, p := self.arguments(thetas))
        dense.to_linear(p, rows.gradient, rows.hessian)
        llf, gradient, hessian = (
            np.zeros(count),
            np.zeros((count, size)),
            np.zeros((count, size, size)),
        )
        _compiled_loops()[1](
            dense.columns, dense.layout, self.starts, weights, *rows, llf, gradient, hessian, work
        )
        if dense is self.rows.predictors:
            return Values(llf, gradient, hessian)
        return Values(llf, gradient @ expansion, expansion.T @ hessian @ expansion)

    def only(self, kept: Array) -> "Batch":
        """The batch of the likelihoods for which the mask `kept` is true."""
        if kept.all():
            return self
        counts = np.diff(self.starts)
        rows = self.rows.take(np.flatnonzero(np.repeat(kept, counts)))
        return Batch(rows, np.r_[0, counts[kept].cumsum()])

    def one(self, position: int) -> Likelihood:
        """The likelihood at one position in the batch."""
        return self.rows.take(slice(*self.starts[position : position + 2]))


def without(information: Array, held: Array) -> Array:
    """Replace the held (m, k) rows and columns of matrices (m, k, k) by those of the identity."""
    if not held.any():
        return information
    return np.where(held[:, None] | held[..., None], np.eye(held.shape[1]), information)


def _definite(information: Array) -> Array:
    """Which of some matrices are positive definite by more than rounding.

    Cholesky's method can pass a singular matrix, with a pivot that is nothing but rounding.
    """
    try:
        pivots = np.einsum("mkk->mk", np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        factors = map(dpotrf, information)
        pivots = np.array([factor.diagonal() * (not failed) for factor, failed in factors])
    return np.asarray((pivots**2 > 1e-12 * np.abs(np.einsum("mkk->mk", information))).all(axis=1))


def _steps(rows: Likelihood, thetas: Array, values: Values) -> tuple[Array, Array]:
    """Each Newton step, and its squared length in standard errors."""
    rising = values.gradient > 0
    held = np.where(rising, thetas >= rows.upper, thetas <= rows.lower)
    gradient, information = np.where(held, 0, values.gradient), without(-values.hessian, held)
    steps, is_definite = np.empty_like(gradient), _definite(information)
    steps[is_definite] = np.linalg.solve(information[is_definite], gradient[is_definite, :, None])[
        ..., 0
    ]
    if (wrong := ~is_definite).any():  # curvature of the wrong sign is reversed
        curvatures, vectors = np.linalg.eigh(information[wrong])
        along = np.einsum("mk,mkc->mc", gradient[wrong], vectors)
        steps[wrong] = np.einsum(
            "mkc,mc->mk", vectors, along / np.maximum(np.abs(curvatures), 1e-12)
        )
    longest = np.maximum(2, np.abs(thetas).max(axis=1) / 2)
    shares = np.minimum(1, longest / np.abs(steps).max(axis=1))
    return steps * shares[:, None], (gradient * steps).sum(axis=1)


@np.errstate(all="ignore")
def maximize_each(
    batch: Batch, starts: Array, tol: float, is_cautious: bool = False
) -> tuple[Array, Values, Array]:
    """Each likelihood's last θ, its values there, and whether it converged."""
    thetas, values, rows = starts.copy(), batch(starts), batch.rows
    in_batch, lengths = np.arange(len(thetas)), np.ones(len(thetas))
    converged, is_running = np.zeros(len(thetas), bool), values.finite
    noise = rows.noise / len(thetas)
    for iteration in range(_MAXITER):
        steps = np.zeros(thetas.shape)
        own = Values(*(part[is_running] for part in values))
        steps[is_running], decrements = _steps(rows, thetas[is_running], own)
        converged[is_running] = decrements <= tol**2
        is_running &= ~converged & (lengths > 1e-4)
        if not is_running.any():
            break
        if is_running[in_batch].mean() < 0.7:
            batch, in_batch = batch.only(is_running[in_batch]), in_batch[is_running[in_batch]]
        ends = [rows.lower, rows.upper]
        if is_cautious and iteration < CAUTIOUS_STEPS:
            ends = [thetas[in_batch] + PART_OF_THE_WAY * (end - thetas[in_batch]) for end in ends]
        trials = (thetas + lengths[:, None] * steps)[in_batch].clip(*ends)
        found = batch(trials)
        floor = values.llf[in_batch] - 1e-12 * np.abs(values.llf[in_batch]) - noise
        rose = is_running[in_batch] & found.finite & (found.llf >= floor)
        for old, new in zip((thetas, *values), (trials, *found), strict=True):
            old[in_batch[rose]] = new[rose]
        lengths[in_batch] = np.where(rose, 1, lengths[in_batch] / 4)
    return thetas, values, converged


def best_searches(batch: Batch, starts: Sequence[Array], tol: float) -> tuple[Array, Values, Array]:
    """Run `maximize_each` from several starts, and keep each likelihood's highest maximum."""
    thetas, values, converged = maximize_each(batch, starts[0], tol)
    for start in starts[1:]:
        other, other_values, other_converged = maximize_each(batch, start, tol)
        is_better = other_converged & ~(other_values.llf <= values.llf + 1e-6)
        for old, new in zip(
            (thetas, converged, *values), (other, other_converged, *other_values), strict=True
        ):
            old[is_better] = new[is_better]
    return thetas, values, converged


def regular_inverses(rows: Likelihood, thetas: Array, values: Values) -> tuple[Array, Array]:
    """Each inverse information (m, k, k), and whether each maximum is regular (m,).

    Parameters on their bounds are held fixed. A maximum is regular if its information is positive
    definite and no direction is nearly flat.
    """
    held = (thetas <= rows.lower) | (thetas >= rows.upper)
    information = without(np.nan_to_num(-values.hessian, posinf=0, neginf=0), held)
    is_regular = _definite(information)
    information = np.where(is_regular[:, None, None], information, np.eye(thetas.shape[1]))
    inverses = np.linalg.inv(information) * ~held[:, None]
    variances = np.einsum("mkk->mk", inverses)
    return inverses, is_regular & ((variances >= 0) & (variances < _LARGEST_VARIANCE)).all(axis=1)
