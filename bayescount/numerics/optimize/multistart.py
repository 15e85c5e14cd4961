"""The default method: safeguarded Newton from as many starts as the problem calls for."""

from itertools import chain

import numpy as np

from bayescount.numerics.objectives.base import MANY_PARAMETERS
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.wrappers import pinned
from bayescount.numerics.optimize.boundary import restarts_from_inside, stuck_on_boundary
from bayescount.numerics.optimize.halfspaces import halfspace_searches
from bayescount.numerics.optimize.maxima import choose, highest
from bayescount.numerics.optimize.newton import MAXITER, TOLERANCE, maximize
from bayescount.numerics.optimize.path import Path
from bayescount.numerics.optimize.starts import family_starts, feasible, scattered
from bayescount.numerics.optimize.step import propose
from bayescount.support.compilation import Array

#: A large table is first searched on about this many of its rows.
_PILOT_ROWS = 3000
_SCATTERED_STARTS = 24


def are_doubtful(on_boundary: Array, hessians: Array) -> Array:
    """Which searches ended on a bound (..., k), or with little curvature (..., k, k)."""
    return np.asarray((on_boundary | (np.abs(hessians.diagonal(0, -2, -1)) < 1)).any(axis=-1))


def _is_doubtful(objective: RegressionObjective, path: Path) -> bool:
    on_boundary = stuck_on_boundary(objective, path.theta)
    return bool(path.failure or are_doubtful(on_boundary, path.value.hessian))


def _is_weakly_identified(objective: RegressionObjective, path: Path) -> bool:
    """Whether the rows are few, or some standard error is above 0.2 on the link scale."""
    if objective.likelihood.weights.sum() < 30 * len(path.theta) or not path.value.finite():
        return True
    return bool(np.linalg.eigvalsh(-path.value.hessian)[0] < 25)


def _without_constraint(
    objective: RegressionObjective, path: Path, tol: float, maxiter: int
) -> list[Path]:
    """Under truncation from above, a search that first holds a constrained dispersion at 0.

    Where μ diverges, a constraint such as α ≥ -1/(2μ) closes in on 0, and a search that follows it
    gains too little at each step to converge.
    """
    rows, family = objective.likelihood, objective.likelihood.family
    if np.isinf(family.response_type.ends[1]) or not objective.space.least_slack(path.theta) < 1e-4:
        return []
    positions = [family.position_of(constraint.parameter) for constraint in family.constraints]
    held = np.flatnonzero(np.isin(rows.predictors.linear_predictor_of, positions) & rows.constant)
    held = held[(objective.space.lower[held] < 0) & (objective.space.upper[held] >= 0)]
    if not held.size:
        return []
    at_zero = pinned(objective, held, 0.0)
    near = maximize(at_zero, feasible(at_zero, path.theta), tol, maxiter)
    return [near.then(maximize(objective, near.theta, tol, maxiter))]


def _maximize_from_starts(
    objective: RegressionObjective, given: list[Array], tol: float, maxiter: int
) -> list[Path]:
    """Maximise from the first start, and from the others if there may be a higher maximum."""
    multimodal = objective.likelihood.family.starts.multimodal
    starts = chain(given, family_starts(objective))
    first = maximize(objective, next(starts), tol, maxiter)
    is_doubtful = _is_doubtful(objective, first)
    others = objective.further_starts(first.theta, is_doubtful)
    if multimodal or is_doubtful:
        if given and not multimodal and not first.failure:
            next(starts)  # the given start has done the work of the family's first
        others = [*starts, *others]
    # A family with several maxima has starts beside its bounds. Others must not step over one.
    has_latent_terms = objective.space.of_latent_terms.any()
    is_cautious = not (multimodal or first.failure or has_latent_terms)
    paths = [first, *(maximize(objective, start, tol, maxiter, is_cautious) for start in others)]
    if has_latent_terms:  # the family's starts can miss a maximum beside a boundary
        paths += restarts_from_inside(objective, highest(paths, objective.noise), tol, maxiter)
    return paths + _without_constraint(objective, highest(paths, objective.noise), tol, maxiter)


def _refined(objective: RegressionObjective, theta: Array) -> Array:
    """One step on a quarter of the rows, which saves one on all of them if rows are costly."""
    rows = len(objective.likelihood) // 4
    is_worthwhile = objective.likelihood.family.assemble and rows > 4 * _PILOT_ROWS
    is_worthwhile = is_worthwhile and not objective.is_sampled
    sample = objective.pilot(rows) if is_worthwhile else None
    if sample is None or not (value := sample[0](theta)).finite():
        return theta
    return propose(sample[0], theta, value, None).taken(objective, theta, 1)


def _from_pilot(
    objective: RegressionObjective, given: list[Array], tol: float, maxiter: int
) -> list[Path]:
    """Find the maxima of a sample of rows, and refine each distinct one on all rows."""
    pilot, share = objective.pilot(_PILOT_ROWS) or (None, 1.0)
    if pilot is None or not pilot.likelihood.y.any(axis=0).all():
        return []
    # The sample's own error is about 1/√share standard errors, so it needs no tight tolerance.
    rough_tol = 0.03 / np.sqrt(share)
    if objective.is_sampled:  # there is no other search, so this one is in full
        found = local_searches(pilot, None, tol if share == 1 else rough_tol)
    else:
        found = _maximize_from_starts(pilot, [], rough_tol, MAXITER)
    found.sort(key=lambda path: -path.value.llf)
    distinct = [found[0]]
    for path in found[1:]:
        behind = (found[0].value.llf - path.value.llf) * share
        if (distinct[-1].value.llf - path.value.llf) * share > 0.01 and behind < 20:
            distinct.append(path)
    # A rare category can be separated in the sample, which makes a poor start for all rows.
    distinct = [
        path for path in distinct if pilot.space.magnitudes(path.theta).max() < 15 or share == 1
    ]
    thetas = [_refined(objective, path.theta) for path in distinct]
    starts = [feasible(objective, theta) for theta in thetas]
    return [maximize(objective, start, tol, maxiter) for start in [*given, *starts]]


@np.errstate(all="ignore")
def local_searches(
    objective: RegressionObjective,
    start: Array | None = None,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    scatter: bool = True,
) -> list[Path]:
    """Search from every start. `start` is tried first; `scatter` allows the costliest stage."""
    given = [] if start is None else [start]
    if objective.is_sampled or len(objective.likelihood.y) > 4 * _PILOT_ROWS:
        paths = _from_pilot(objective, given, tol, maxiter)
        if not paths or _is_doubtful(objective, highest(paths, objective.noise)):
            paths += _maximize_from_starts(objective, [], tol, maxiter)
        return paths
    paths = _maximize_from_starts(objective, given, tol, maxiter)
    is_costly = (
        objective.space.of_latent_terms.any() or len(objective.space.lower) > MANY_PARAMETERS
    )
    if scatter and objective.likelihood.family.starts.multimodal and not is_costly:
        best = highest(paths, objective.noise)
        disagree = np.ptp([path.value.llf for path in paths]) > 1e-6
        if disagree or _is_weakly_identified(objective, best) or _is_doubtful(objective, best):
            starts = scattered(objective, _SCATTERED_STARTS)
            paths += [maximize(objective, theta, tol, maxiter) for theta in starts]
            paths += halfspace_searches(objective, highest(paths, objective.noise), tol, maxiter)
    return paths


@np.errstate(all="ignore")
def search(
    objective: RegressionObjective,
    start: Array | None = None,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    scatter: bool = True,
    transform: Array | None = None,
) -> Path:
    """Find the estimate: the highest maximum, or a finite one in place of a point at infinity.

    `transform` gives the reported parameters, in which those that diverge are counted. Without
    it they are counted in working coordinates, where one level of a factor can involve several.
    """
    return choose(objective, local_searches(objective, start, tol, maxiter, scatter), transform)
