"""BFGS and Nelder-Mead from SciPy.

Neither takes bounds here, so a bounded parameter is searched as lower + u², or as lower +
width·sin²u. Unlike a logarithm, these transformations reach the bound.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayescount.design.design import Design
from bayescount.numerics.optimize.path import Path, out_of_iterations, visit
from bayescount.support.compilation import Array

_RESTARTS = 20


def scipy_search(name: str, design: Design, theta: Array, tol: float, maxiter: int) -> Path:
    """Run a SciPy method, restarting it from where it stops for as long as that helps."""
    objective = design.objective
    lower, width = objective.space.lower, objective.space.upper - objective.space.lower
    cases = [np.isfinite(width), np.isfinite(lower)]

    def constrained(u: Array) -> Array:
        return np.select(cases, [lower + width * np.sin(u) ** 2, lower + u**2], u)

    def loss(u: Array) -> Any:
        value = objective(constrained(u))
        if name != "BFGS":
            return -value.llf
        if not value.finite():  # a finite penalty, from which the line search can backtrack
            return 1e3 - 2 * iterates[0].llf, np.zeros_like(u)
        return -value.llf, -value.gradient * np.select(cases, [width * np.sin(2 * u), 2 * u], 1)

    def record(u: Array) -> None:
        iterates.append(visit(constrained(u), objective(constrained(u))))

    iterates = [visit(theta, objective(theta))]
    u = np.select(
        cases, [np.arcsin(np.sqrt((theta - lower) / width)), np.sqrt(theta - lower)], theta
    )
    for _ in range(_RESTARTS):
        options: dict[str, Any] = {"gtol": tol}
        if name != "BFGS":
            simplex = np.vstack([u, u + 0.1 * np.eye(len(u))])
            options = {"xatol": tol, "fatol": tol, "adaptive": True, "initial_simplex": simplex}
        before, options["maxiter"] = iterates[-1].llf, maxiter + 1 - len(iterates)
        found = minimize(loss, u, method=name, jac=name == "BFGS", callback=record, options=options)
        u, exhausted = found.x, found.nit >= options["maxiter"]
        if exhausted or iterates[-1].llf - before < tol:
            break
    theta = constrained(u)
    for bound in (lower, objective.space.upper):
        theta = np.where(np.abs(theta - bound) < 1e-9, bound, theta)
    value = objective(theta)
    iterates[max(len(iterates) - 1, 1) :] = [visit(theta, value)]
    return Path(iterates, value, out_of_iterations(maxiter) if exhausted else "")
