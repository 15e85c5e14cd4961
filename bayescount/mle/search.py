"""The default method: safeguarded Newton from as many starts as the problem calls for."""

from itertools import chain

import numpy as np

from bayescount.compilation import Array
from bayescount.likelihood import Likelihood
from bayescount.mle.halfspaces import halfspace_climbs
from bayescount.mle.maxima import choose, highest
from bayescount.mle.newton import MAXITER, TOLERANCE, maximize
from bayescount.mle.path import Path
from bayescount.mle.starts import family_starts, feasible, scattered

#: A large table is first searched on about this many of its rows.
_PILOT_ROWS = 3000
_SCATTERED_STARTS = 24


def _doubtful(likelihood: Likelihood, path: Path) -> bool:
    """Whether a search stopped early, on a limit, or where the data say little."""
    free = likelihood.lower < likelihood.upper
    on_limit = free & ((path.theta <= likelihood.lower) | (path.theta >= likelihood.upper))
    return bool(path.failure or on_limit.any() or np.abs(path.value.hessian.diagonal()).min() < 1)


def _vague(likelihood: Likelihood, path: Path) -> bool:
    """Whether the rows are few, or some standard error is above 0.2 on the link scale."""
    if likelihood.weights.sum() < 30 * len(path.theta) or not path.value.finite():
        return True
    return bool(np.linalg.eigvalsh(-path.value.hessian)[0] < 25)


def _climb_all(likelihood: Likelihood, given: list[Array], tol: float, maxiter: int) -> list[Path]:
    starts = chain(given, family_starts(likelihood))
    paths = [maximize(likelihood, next(starts), tol, maxiter)]
    if likelihood.family.multimodal or _doubtful(likelihood, paths[0]):
        if given and not likelihood.family.multimodal and not paths[0].failure:
            next(starts)  # the given start has done the work of the family's first
        paths += [maximize(likelihood, start, tol, maxiter) for start in starts]
    return paths


def _from_pilot(likelihood: Likelihood, given: list[Array], tol: float, maxiter: int) -> list[Path]:
    """Find the maxima of a sample of rows, and climb from each that is distinct on all rows."""
    rows = np.sort(np.random.default_rng(0).choice(len(likelihood.y), _PILOT_ROWS, replace=False))
    weights = likelihood.weights[rows]
    share = weights.sum() / likelihood.weights.sum()
    pilot = likelihood.take(rows, weights / share)
    if not pilot.y.any(axis=0).all():
        return []
    # The sample's own error is about 1/√share standard errors, so it needs no tight tolerance.
    found = _climb_all(pilot, [], 0.03 / np.sqrt(share), MAXITER)
    found.sort(key=lambda path: -path.value.llf)
    distinct = [found[0]]
    for path in found[1:]:
        behind = (found[0].value.llf - path.value.llf) * share
        if (distinct[-1].value.llf - path.value.llf) * share > 0.01 and behind < 20:
            distinct.append(path)
    # A rare category can run away in the sample, which makes a poor start for the whole.
    starts = [feasible(likelihood, p.theta) for p in distinct if np.abs(p.theta).max() < 15]
    return [maximize(likelihood, start, tol, maxiter) for start in [*given, *starts]]


@np.errstate(all="ignore")
def climbs(
    likelihood: Likelihood,
    start: Array | None = None,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    scatter: bool = True,
) -> list[Path]:
    """Climb from every start. `start` is tried first; `scatter` allows the costliest stage."""
    given = [] if start is None else [start]
    if len(likelihood.y) > 4 * _PILOT_ROWS:
        paths = _from_pilot(likelihood, given, tol, maxiter)
        if not paths or _doubtful(likelihood, highest(paths, likelihood.noise)):
            paths += _climb_all(likelihood, [], tol, maxiter)
        return paths
    paths = _climb_all(likelihood, given, tol, maxiter)
    if scatter and likelihood.family.multimodal:
        best = highest(paths, likelihood.noise)
        disagree = np.ptp([path.value.llf for path in paths]) > 1e-6
        if disagree or _vague(likelihood, best) or _doubtful(likelihood, best):
            starts = scattered(likelihood, _SCATTERED_STARTS)
            paths += [maximize(likelihood, theta, tol, maxiter) for theta in starts]
            paths += halfspace_climbs(likelihood, highest(paths, likelihood.noise), tol, maxiter)
    return paths


@np.errstate(all="ignore")
def search(
    likelihood: Likelihood,
    start: Array | None = None,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    scatter: bool = True,
    transform: Array | None = None,
) -> Path:
    """Find the estimate: the highest maximum, or a finite one in place of a point at infinity.

    `transform` gives the reported parameters, in which those that run away are counted. Without
    it they are counted in working coordinates, where one level of a factor can involve several.
    """
    return choose(likelihood, climbs(likelihood, start, tol, maxiter, scatter), transform)
