"""The method "auto", which finds the MLE and the MAP alike, and the checks of its arguments."""

from numbers import Real
from typing import Any

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import InputError, require_count
from bayescount.fits.findings import finite_but_rejected, higher_at_infinity
from bayescount.fits.integration import (
    Goal,
    by_quadrature,
    laplace_cautions,
    requested_nodes,
    with_cause,
)
from bayescount.fits.outcome import Outcome, conclude
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.newton import MAXITER, TOLERANCE, polished
from bayescount.numerics.optimize.starts import feasible, textbook_start
from bayescount.support.compilation import Array


def stopping_rule(
    tol: Any, maxiter: Any, defaults: tuple[float, int] = (TOLERANCE, MAXITER)
) -> tuple[float, int]:
    """The caller's `tol` and `maxiter`, checked, or else a method's own."""
    tol = defaults[0] if tol is None else tol
    maxiter = defaults[1] if maxiter is None else maxiter
    require_count("maxiter", maxiter)
    if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
        raise InputError(f"tol must be a number of 0 or more, not {tol!r}.")
    return float(tol), maxiter


@np.errstate(all="ignore")
def checked_start(design: Design, start: Any) -> Array:
    """The caller's start as θ. Parameters that it leaves out get the textbook starting values."""
    parameters = design.parameters
    default = parameters.reported(textbook_start(design.objective))
    params = parameters.vector({} if start is None else start, fallback=default)
    if cause := design.outside(params):
        raise InputError(f"The start is outside the parameter space: {cause}.")
    theta = parameters.working(params)
    if not design.objective(theta).finite():
        raise InputError("At the start the data have probability 0, or a rate overflows.")
    return theta


@np.errstate(all="ignore")
def find_maximum(
    design: Design,
    start: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    integration: Any = "auto",
    goal: Goal = lambda likelihood: likelihood,
) -> Outcome:
    """Maximise from every start, refine by quadrature where it applies, and examine the best."""
    tol, maxiter = stopping_rule(tol, maxiter)
    nodes, objective = requested_nodes(design, integration), goal(design.objective)
    theta = None if start is None else feasible(objective, checked_start(design, start))
    tol = min(tol, 100 * TOLERANCE)  # a looser one could not tell a maximum from divergence
    path = search(objective, theta, tol, maxiter, transform=design.parameters.transform)
    if not path.value.finite():
        raise InputError(
            "The data have probability 0, or a rate overflows, at every start. Check the size of "
            "any offset: it is added to the log rate as it is."
        )
    if tol <= TOLERANCE and len(path.iterates) <= maxiter:
        path = polished(objective, path, design.parameters.transform)
    alarms: list[str] = []
    if nodes != 1:
        path, nodes, alarms = by_quadrature(design, goal, path, nodes, tol, maxiter)
        objective = goal(design.objective_by(nodes))
    elif design.groups:
        path = with_cause(design, path)
    if not path.failure:
        alarms += higher_at_infinity(design, objective, path)
        alarms += finite_but_rejected(design, objective, path)
    outcome = conclude(design, objective, "auto", path, alarms)._replace(nodes=nodes)
    if design.groups and nodes == 1 and not outcome.failure:
        notes, alarms = laplace_cautions(design, path.theta, outcome.covariance)
        outcome.findings.notes.extend(notes)
        outcome.findings.alarms.extend(alarms)
    return outcome
