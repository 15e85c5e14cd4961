"""The fit at each place i, which maximises Σⱼ wᵢⱼ ℓⱼ (Nakaya et al. 2005).

With Iⱼ a row's observed information and Aᵢ = Σ wᵢⱼIⱼ, the covariance is Aᵢ⁻¹(Σ wᵢⱼ²Iⱼ)Aᵢ⁻¹, and the
effective number of parameters is Σᵢ tr(Aᵢ⁻¹Iᵢ).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayescount.numerics.curvature import examine
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.plain import Plain
from bayescount.numerics.optimize.batch import Batch, best_searches, regular_inverses
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.newton import TOLERANCE, maximize
from bayescount.numerics.optimize.starts import feasible
from bayescount.spatial.places import Pairs, Places, Window
from bayescount.support.compilation import Array

FITTED, TOO_FEW_ROWS, FAILED = range(3)
#: Columns have a mean square of 1 over the table. One whose weighted sum of squares about the
#: others is below this, around some place, does not vary there.
_NO_SPREAD = 1e-3


class Problem(NamedTuple):
    """All that the local fits need. `starts` begins with the global estimate."""

    likelihood: Likelihood
    places: Places
    starts: Array
    #: Takes θ to the reported parameters.
    transform: Array

    @property
    def fewest_rows(self) -> float:
        """The effective rows that a place needs: two more than its parameters for each response."""
        return self.starts.shape[1] / self.likelihood.family.responses + 2


class LocalFits(NamedTuple):
    """The local fits, with a row for each place. θ is NaN where `status` is not `FITTED`."""

    thetas: Array
    #: A⁻¹, the inverse of the weighted information, and in a final fit the sandwich covariance.
    inverses: Array
    covariances: Array
    status: Array
    #: Whether each reported parameter's estimate is on the boundary, and whether it diverges.
    on_boundary: Array
    unbounded: Array
    #: Kish's effective sample size, (Σw)²/Σw².
    effective_rows: Array

    @classmethod
    def blank(cls, count: int, size: int) -> "LocalFits":
        """A record for `count` places and `size` parameters, all marked as having too few rows."""
        squares = (np.full((count, size, size), np.nan) for _ in range(2))
        masks = (np.zeros((count, size), bool) for _ in range(2))
        status = np.full(count, TOO_FEW_ROWS)
        return cls(np.full((count, size), np.nan), *squares, status, *masks, np.zeros(count))  # type: ignore[call-arg]


def _breaks_constraint(batch: Batch, thetas: Array) -> Array:
    if not batch.rows.family.constraints:
        return np.zeros(len(thetas), bool)
    slack = np.min(batch.rows.family.slack(batch.arguments(thetas).T), axis=0)
    return ~(np.minimum.reduceat(slack, batch.starts[:-1]) > 0)


def _refit_alone(problem: Problem, rows: Likelihood, theta: Array, tol: float) -> tuple:
    """Fit one place by the safeguarded search: its θ, A⁻¹, status, on_boundary and unbounded."""
    objective, transform = Plain(rows), problem.transform
    path = maximize(objective, feasible(objective, theta), min(tol, 1e-4))
    if path.failure and rows.y.any(axis=0).all():
        path = search(objective, scatter=False, transform=transform)
    curvature = examine(objective, path.theta, path.value, converged=not path.failure)
    if path.failure or not curvature.is_maximum:
        return np.nan, np.nan, FAILED, False, False
    on_boundary = curvature.fixed(transform)
    for constraint in rows.family.constraints if curvature.on_constraint else ():
        if rows.least_slack(constraint, path.theta) < 1e-6:
            on_boundary[
                rows.predictors.members(rows.family.position_of(constraint.parameter))[0]
            ] = True
    return (
        path.theta,
        curvature.covariance,
        FITTED,
        on_boundary,
        curvature.unbounded(transform) & ~on_boundary,
    )


def _fit_batch(problem: Problem, pairs: Pairs, warm: Array | None, is_final: bool) -> LocalFits:
    whole, counts = problem.likelihood, np.diff(pairs.starts)
    found = LocalFits.blank(len(counts), len(whole.lower))
    owners = np.repeat(np.arange(len(counts)), counts)
    weights = pairs.weights * whole.weights[pairs.rows]
    total, squares = (
        np.bincount(owners, w, len(counts)) for w in (weights, weights * pairs.weights)
    )
    found.effective_rows[:] = np.nan_to_num(total**2 / squares)
    if not (has_rows := found.effective_rows >= problem.fewest_rows).any():
        return found
    batch = Batch(whole.take(pairs.rows, weights), pairs.starts).only(has_rows)
    places, tol = np.flatnonzero(has_rows), TOLERANCE if is_final else 2e-3
    starts = [np.tile(start, (len(places), 1)) for start in problem.starts]
    if warm is not None:  # a warm start replaces the global estimate, unless it has diverged
        starts[0] = np.where(
            (np.abs(warm[places] - whole.origin) < 10).all(axis=1)[:, None], warm[places], starts[0]
        )

    thetas, values, converged = best_searches(batch, starts, tol)
    found.thetas[places], found.status[places] = thetas, FITTED
    found.inverses[places], is_regular = regular_inverses(batch.rows, thetas, values)
    found.on_boundary[places] = (thetas <= whole.lower) | (thetas >= whole.upper)
    for j in np.flatnonzero(~converged | ~is_regular | _breaks_constraint(batch, thetas)).tolist():
        columns = found.thetas, found.inverses, found.status, found.on_boundary, found.unbounded
        refit = _refit_alone(problem, batch.one(j), thetas[j], tol)
        for column, value in zip(columns, refit, strict=True):
            column[places[j]] = value
    if is_final:
        squared = batch.rows.weights * pairs.weights[has_rows[owners]]
        meat = -batch(np.nan_to_num(found.thetas[places]), squared).hessian
        inverses = found.inverses[places]
        found.covariances[places] = inverses @ meat @ inverses
    return found


@np.errstate(all="ignore")
def fit_places(
    problem: Problem,
    window: Window,
    targets: Array | None = None,
    warm: Array | None = None,
    is_final: bool = True,
) -> LocalFits:
    """The fits at the rows' own places, or at other coordinates.

    `warm` holds a start for each place. Unless `is_final`, the fits only suffice for an AICc.
    """
    parts = [
        _fit_batch(problem, pairs, None if warm is None else warm[own], is_final)
        for own, pairs in problem.places.batches(window, targets)
    ]
    return LocalFits(*map(np.concatenate, zip(*parts, strict=True)))


def unidentified(
    problem: Problem, window: Window, fits: LocalFits, targets: Array | None = None
) -> dict[int, Array]:
    """The places whose rows have collinear columns, each with a basis (k, d) of the null space.

    That happens where a predictor is constant over a whole neighbourhood. The likelihood is then
    flat, so only the places with no finite estimate, or no fit, are looked at.
    """
    suspects = np.flatnonzero(fits.unbounded.any(axis=1) | (fits.status == FAILED))
    if not suspects.size:
        return {}
    whole, found = problem.likelihood, {}
    points = problem.places.coordinates if targets is None else targets
    for own, pairs in problem.places.batches(window, points[suspects]):
        for place, (first, last) in zip(suspects[own], pairwise(pairs.starts), strict=True):
            rows = pairs.rows[first:last]
            weights = pairs.weights[first:last] * whole.weights[rows]
            columns = whole.predictors.take(rows).tangents() * np.sqrt(weights)
            eigenvalues, directions = np.linalg.eigh(
                np.tensordot(columns, columns, ((1, 2), (1, 2)))
            )
            if eigenvalues[0] < _NO_SPREAD:
                found[int(place)] = directions[:, eigenvalues < _NO_SPREAD]
    return found


@np.errstate(all="ignore")
def llf_and_size(likelihood: Likelihood, fits: LocalFits) -> tuple[float, float]:
    """The sum of each row's ℓ at its own place, and the effective number of parameters."""
    if (fits.status != FITTED).any():
        return np.nan, np.nan
    own = Batch(likelihood, np.arange(len(likelihood) + 1))(fits.thetas)
    return float(own.llf.sum()), float(-np.einsum("mjk,mkj->", fits.inverses, own.hessian))
