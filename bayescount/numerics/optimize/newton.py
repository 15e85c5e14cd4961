"""Safeguarded Newton's method, which converges from any start and can stop exactly on a bound.

Each step maximises a concave quadratic model within the bounds and constraints. A backtracking line
search then halves it until the objective rises.
"""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.space import Bounds
from bayescount.numerics.objectives.wrappers import Bounded, holding
from bayescount.numerics.optimize.path import STALLED, Path, out_of_iterations, visit
from bayescount.numerics.optimize.step import Step, propose, restore_feasibility
from bayescount.support.compilation import Array

TOLERANCE = 1e-6
MAXITER = 300
#: Armijo's condition: a step must deliver this share of the rise that the gradient promises.
_SUFFICIENT = 1e-4
#: A mirrored coordinate this near its bound is tried on it, and a search starts no nearer.
_NEAR = 0.05
#: A step that moves no reported parameter this far is not worth taking.
_NEGLIGIBLE = 2e-9
#: The most steps that are taken with an approximate Hessian.
_APPROXIMATE_STEPS = 9
#: A cautious search cuts so many steps short, at this share of the way to a boundary, so that it
#: does not step over a maximum beside the boundary.
CAUTIOUS_STEPS, PART_OF_THE_WAY = 5, 0.7
#: No step is cut to less than this share of itself, or a coordinate that is already next to its
#: boundary would stall all the others.
_SHORTEST_CUT = 0.05


class _Trial(NamedTuple):
    theta: Array
    value: Value
    length: float


def _line_search(
    objective: Objective, theta: Array, value: Value, step: Step, longest: float
) -> _Trial:
    """Halve the step, from the share `longest`, until it meets Armijo's condition.

    If no length meets it, the last trial is returned.
    """
    for halvings in range(40):
        length = longest * 0.5**halvings
        moved = step.taken(objective, theta, length)
        found = objective(moved)
        if found.llf == -np.inf and step.correction is not None and step.factor is not None:
            moved = restore_feasibility(objective, moved, step.factor)
            found = objective(moved)
        enough = value.llf + _SUFFICIENT * length * step.decrement - objective.noise
        if found.llf >= enough and found.finite():
            break
    return _Trial(moved, found, length)


def _iterate(
    objective: Objective,
    theta: Array,
    tol: float,
    maxiter: int,
    cautious_of: Objective | None = None,
) -> Path:
    """Newton's iteration. It nears the bounds of `cautious_of`, if given, by short steps."""
    value = objective(theta)
    iterates = [visit(theta, value)]
    if not value.finite():
        return Path(iterates, value._replace(llf=-np.inf), "the start has probability 0")
    rounding = max(objective.noise, 1e-10)
    correction, previous_decrement, shortened = None, np.inf, 0
    while True:
        # The decrement is the squared length of the Newton step in standard errors.
        step = propose(objective, theta, value, correction)
        is_lost_in_rounding = 0.9 * previous_decrement < step.decrement < rounding
        if step.decrement <= tol**2 or is_lost_in_rounding:
            return Path(iterates, value, remaining=step.direction)
        if len(iterates) > maxiter:
            return Path(iterates, value, out_of_iterations(maxiter))

        longest = 1.0
        if cautious_of is not None and shortened < CAUTIOUS_STEPS:
            longest = min(PART_OF_THE_WAY * step.length_to_boundary(cautious_of, theta), 1)
            longest = max(longest, _SHORTEST_CUT)
            shortened += longest < 1
        trial = _line_search(objective, theta, value, step, longest)
        is_too_short = trial.length * step.decrement < 1e-3 * min(rounding, step.decrement)
        if is_too_short or not trial.value.finite():
            is_far = step.decrement > max(1e-7, 10 * rounding)
            return Path(iterates, value, STALLED if is_far else "")
        theta, value = trial.theta, trial.value
        correction, previous_decrement = step.correction, step.decrement
        iterates.append(visit(theta, value))


def _snapped_to_bounds(objective: Objective, theta: Array, least_value: float) -> Array:
    """Put mirrored coordinates on nearby bounds, nearest first, if the value stays high enough."""
    bounds = np.where(
        theta - objective.space.lower < _NEAR, objective.space.lower, objective.space.upper
    )
    distances = np.where(objective.space.mirrored, np.abs(theta - bounds), np.inf)
    for j in np.argsort(distances)[: np.count_nonzero(distances < _NEAR)]:
        trial = objective.space.folded(np.where(np.arange(len(theta)) == j, bounds, theta))
        if not objective.space.on_boundary(theta)[j] and objective.value_at(trial) >= least_value:
            theta = trial
    return theta


def _iterate_with_reflection(
    objective: Objective,
    theta: Array,
    tol: float,
    maxiter: int,
    cautious_of: Objective | None = None,
) -> Path:
    """Newton's iteration for an objective that is symmetric about some of its bounds.

    On such a bound the derivative is always 0, so a search that stopped there could be at a saddle
    point. This one starts off those bounds and may cross them. Its end is then reflected back.
    """
    mirrored, lower, upper = objective.space.mirrored, objective.space.lower, objective.space.upper
    opened = Bounded(
        objective, Bounds(np.where(mirrored, -np.inf, lower), np.where(mirrored, np.inf, upper))
    )
    inward = _NEAR * mirrored * ((theta <= lower).astype(int) - (theta >= upper))
    path = _iterate(opened, theta + inward, tol, maxiter, cautious_of)
    theta = path.theta
    if not path.value.finite():
        return path
    if ((theta < lower) | (theta > upper)).any():
        theta = objective.space.folded(theta)
    theta = _snapped_to_bounds(
        objective, theta, path.value.llf - max(tol**2, 1e-8, objective.noise)
    )
    if theta is path.theta:
        return path
    held = np.flatnonzero(mirrored & objective.space.on_boundary(theta))
    steps_left = maxiter + 1 - len(path.iterates)
    last = _iterate(
        Bounded(objective, holding(objective.space, held, theta[held])), theta, tol, steps_left
    )
    if last.failure == out_of_iterations(steps_left):
        last = last._replace(failure=out_of_iterations(maxiter))
    return path.then(last)


def _saddles(objective: Objective, path: Path) -> Array:
    """The inward direction, ±1, of each coordinate that ended at a saddle on its bound, else 0.

    There the derivative is 0 and the objective curves upward. That happens on a mirrored bound that
    cannot be crossed, as under a prior that is not symmetric.
    """
    theta, value = path.theta, path.value
    inward = (theta <= objective.space.lower).astype(int) - (theta >= objective.space.upper)
    inward *= objective.space.of_latent_terms
    return np.asarray(inward * (np.abs(value.gradient) < 1e-6) * (value.hessian.diagonal() > 1e-6))


@np.errstate(all="ignore")
def maximize(
    objective: Objective,
    theta: Array,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    is_cautious: bool = False,
) -> Path:
    """Find a local maximum, stopping when the next step is shorter than `tol` standard errors."""
    iterate = _iterate_with_reflection if objective.space.mirrored.any() else _iterate
    cautious_of = objective if is_cautious else None
    if maxiter > _APPROXIMATE_STEPS and (approximate := objective.with_cheap_hessian()):
        near = iterate(
            approximate, theta, tol, _APPROXIMATE_STEPS + CAUTIOUS_STEPS * is_cautious, cautious_of
        )
        path = near.then(iterate(objective, near.theta, tol, maxiter))
    else:
        path = iterate(objective, theta, tol, maxiter, cautious_of)
    for distance in (_NEAR, 4 * _NEAR):
        if path.failure or not (inward := _saddles(objective, path)).any():
            break
        further = iterate(
            objective, objective.space.project(path.theta + distance * inward), tol, maxiter
        )
        if further.value.llf > path.value.llf:
            path = path.then(further)
    return path


@np.errstate(all="ignore")
def polished(objective: Objective, path: Path, transform: Array) -> Path:
    """A converged path, with one more step if the reported parameters would show it.

    Searches from different starts then agree to about nine decimals.
    """
    if (
        path.remaining is None
        or objective.space.of_latent_terms.any()
        or np.abs(path.remaining).max() > 1e-4
    ):
        return path
    if np.abs(transform @ path.remaining).max() < _NEGLIGIBLE:
        return path
    theta = propose(objective, path.theta, path.value, None).taken(objective, path.theta, 1)
    value = objective(theta)
    is_better = value.finite() and value.llf >= path.value.llf - max(objective.noise, 1e-12)
    if not is_better or objective.space.least_slack(theta) < 1e-4:
        return path
    return path._replace(
        iterates=[*path.iterates, visit(theta, value)], value=value, remaining=None
    )
