"""Plain Newton-Raphson, as the textbooks state it: θ ← θ - H⁻¹g on the reported parameters."""

import numpy as np

from bayescount.design.design import Design
from bayescount.numerics.optimize.path import Path, out_of_iterations, visit
from bayescount.support.compilation import Array


def _singular(hessian: Array) -> bool:
    """Whether the Hessian is singular once scaled to a unit diagonal, so units play no part."""
    scale = np.sqrt(np.abs(hessian.diagonal()))
    return not scale.all() or not np.linalg.cond(hessian / scale / scale[:, None]) < 1e14


def newton_raphson(design: Design, theta: Array, tol: float, maxiter: int) -> Path:
    """Full steps until ‖Δθ‖ ≤ tol. Nothing is halved, clipped or restarted.

    The iteration is unchanged by a linear change of parameters, so the linear system is solved for
    the orthonormal columns, where it is best conditioned.
    """
    value = design.objective(theta)
    iterates = [visit(theta, value)]
    for iteration in range(1, maxiter + 1):
        if _singular(value.hessian):
            return Path(iterates, value, f"the Hessian at iterate {iteration - 1} is singular")
        step = -np.linalg.solve(value.hessian, value.gradient)
        theta = theta + step

        cause = design.outside(design.parameters.reported(theta))
        if cause or not (following := design.objective(theta)).finite():
            cause = cause or "the data have probability 0 there, or a rate overflows"
            return Path(iterates, value, f"iterate {iteration} leaves the parameter space: {cause}")
        value = following
        iterates.append(visit(theta, value))
        if np.linalg.norm(design.parameters.transform @ step) <= tol:
            return Path(iterates, value)
    return Path(iterates, value, out_of_iterations(maxiter))
