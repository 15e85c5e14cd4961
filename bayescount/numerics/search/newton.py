"""Newton's method made safe: it climbs from anywhere, and stops exactly on a limit.

Each step maximises a concave quadratic model within the limits, and is then halved until the
objective rises.
"""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.objective import Objective, Value
from bayescount.numerics.search.path import Path, out_of_iterations, visit
from bayescount.numerics.search.step import Step, propose
from bayescount.support.compilation import Array

TOLERANCE = 1e-6
MAXITER = 300
#: Armijo's condition: a step must deliver this share of the rise that the gradient promises.
_SUFFICIENT = 1e-4


class _Trial(NamedTuple):
    theta: Array
    value: Value
    length: float


def _backtrack(objective: Objective, theta: Array, value: Value, step: Step) -> _Trial:
    """The first of the step, half of it, and so on, that rises enough; or else the last tried."""
    for halvings in range(40):
        length = 0.5**halvings
        moved = step.taken(objective, theta, length)
        found = objective(moved)
        enough = value.llf + _SUFFICIENT * length * step.slope - objective.noise
        if found.llf >= enough and found.finite():
            break
    return _Trial(moved, found, length)


@np.errstate(all="ignore")
def maximize(
    objective: Objective, theta: Array, tol: float = TOLERANCE, maxiter: int = MAXITER
) -> Path:
    """Climb to a local maximum: until the next step would be shorter than `tol` standard errors."""
    value = objective(theta)
    iterates = [visit(theta, value)]
    if not value.finite():
        return Path(iterates, value._replace(llf=-np.inf), "the start has probability 0")
    rounding = max(objective.noise, 1e-10)
    correction, previous_slope = None, np.inf
    while True:
        # The slope of a Newton step is its squared length in standard errors.
        step = propose(objective, theta, value, correction)
        is_lost_in_rounding = 0.9 * previous_slope < step.slope < rounding
        if step.slope <= tol**2 or is_lost_in_rounding:
            return Path(iterates, value)
        if len(iterates) > maxiter:
            return Path(iterates, value, out_of_iterations(maxiter))

        trial = _backtrack(objective, theta, value, step)
        is_too_short = trial.length * step.slope < 1e-3 * min(rounding, step.slope)
        if is_too_short or not trial.value.finite():
            is_far = step.slope > max(1e-7, 10 * rounding)
            return Path(iterates, value, "no step raises the likelihood any more" if is_far else "")
        theta, value = trial.theta, trial.value
        correction, previous_slope = step.correction, step.slope
        iterates.append(visit(theta, value))
