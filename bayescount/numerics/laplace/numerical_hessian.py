"""The Hessian under quadrature, by forward differences of the exact gradient."""

import numpy as np

from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.space import ParameterSpace
from bayescount.support.compilation import Array


def _steps(space: ParameterSpace, theta: Array, approximate: Array) -> Array:
    """The steps, as the columns of a matrix that spans θ.

    Each is about 1e-4 standard errors long by the `approximate` Hessian, and keeps within the
    bounds of the rows' parameters. The coordinates of latent terms are valid beyond theirs.
    """
    is_bounded = ~space.of_latent_terms & np.isfinite(space.lower)
    is_near_upper = space.upper - theta < theta - space.lower
    directions = np.diag(np.where(is_bounded & is_near_upper, -1.0, 1.0))
    square = np.ix_(~is_bounded, ~is_bounded)
    directions[square] = np.linalg.eigh(approximate[square])[1]
    curvatures = np.abs(np.sum(directions * (approximate @ directions), axis=0))
    return np.asarray(directions * 1e-4 / np.sqrt(np.maximum(curvatures, 1e-2)))


def hessian_by_differences(objective: Objective, theta: Array, value: Value) -> Array:
    """The Hessian at θ, given the `value` there with an exact gradient and a rough Hessian."""
    steps = _steps(objective.space, theta, value.hessian)
    changes = np.array(
        [objective.value_and_gradient(theta + step)[1] - value.gradient for step in steps.T]
    )
    hessian = np.linalg.solve(steps.T, changes) if np.isfinite(changes).all() else changes
    return np.asarray((hessian + hessian.T) / 2)
