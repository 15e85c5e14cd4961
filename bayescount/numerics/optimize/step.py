"""One step of the safeguarded Newton search: the constrained maximum of a concave quadratic.

This is a step of sequential quadratic programming. Steps are taken in *search coordinates*. They
are θ, except that a variance that can diverge is ln(1 + θ), in which its likelihood is much closer
to a quadratic.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

from bayescount.numerics.objectives.base import MANY_PARAMETERS, Objective, Value
from bayescount.numerics.objectives.space import Constraints
from bayescount.support.compilation import Array


class StepBounds(NamedTuple):
    """How far each coordinate can move down (≤ 0) and up (≥ 0)."""

    down: Array
    up: Array


class Step(NamedTuple):
    """A proposed step, in search coordinates."""

    direction: Array
    bounds: StepBounds
    #: The squared Newton decrement: the rise that the gradient promises for the whole step.
    decrement: float
    #: What the active constraints add to the information, for the next step to use.
    correction: Array | None = None
    #: M such that MM' is the modified inverse information that the step was found with.
    factor: Array | None = None

    def length_to_boundary(self, objective: Objective, theta: Array) -> float:
        """The multiple of the step at which it first meets a bound of `objective`, or infinity."""
        bounds = _step_bounds(objective, theta)
        ahead = np.where(self.direction > 0, bounds.up, bounds.down)
        is_nearing = ahead * self.direction > 0
        return float((ahead[is_nearing] / self.direction[is_nearing]).min(initial=np.inf))

    def taken(self, objective: Objective, theta: Array, length: float) -> Array:
        """θ after a share of the step. A coordinate that reaches a bound is put exactly on it."""
        change = length * self.direction
        moved = theta + np.where(objective.space.log_scaled, (1 + theta) * np.expm1(change), change)
        moved = np.where(change <= self.bounds.down, objective.space.lower, moved)
        moved = np.where(change >= self.bounds.up, objective.space.upper, moved)
        return moved.clip(objective.space.lower, objective.space.upper)


def _in_search_coordinates(
    objective: Objective, theta: Array, value: Value
) -> tuple[Array, Array, StepBounds]:
    """The gradient, the information and the bounds on a step, in search coordinates."""
    logged = objective.space.log_scaled
    jacobian = 1 + logged * theta  # dθ / d ln(1 + θ)
    gradient = value.gradient * jacobian
    information = -value.hessian
    if logged.any():
        information = information * jacobian * jacobian[:, None] - np.diag(logged * gradient)
    return gradient, information, _step_bounds(objective, theta)


def _step_bounds(objective: Objective, theta: Array) -> StepBounds:
    logged = objective.space.log_scaled
    bounds = np.array([objective.space.lower - theta, objective.space.upper - theta]) / (
        1 + logged * theta
    )
    bounds[:, logged] = np.log1p(bounds[:, logged])
    return StepBounds(*bounds)


def _constraints(objective: Objective, theta: Array, probes: list[Array]) -> Constraints | None:
    """The objective's constraints, in search coordinates."""
    found, jacobian = (
        objective.space.constraints(theta, probes),
        1 + objective.space.log_scaled * theta,
    )
    if found is None:
        return None
    return found._replace(
        normals=found.normals * jacobian,
        curvature=lambda multipliers: found.curvature(multipliers) * jacobian * jacobian[:, None],
    )


def _inverse_factor(information: Array, gradient: Array, radius: float) -> Array:
    """M such that MM' is the inverse information, where that is safe to use.

    Curvature of the wrong sign is reversed. Curvature so slight that the step would be longer than
    `radius` is raised, in that direction alone.
    """
    cholesky, indefinite = dpotrf(information)
    is_large = len(gradient) > MANY_PARAMETERS
    # The usual case, at a fifth of the cost. In a large model a long step is shortened as a whole.
    if not indefinite and cholesky.diagonal().min() > (1e-7 if is_large else 1e-2):
        factor = dtrtri(cholesky, overwrite_c=True)[0]
        length = np.abs(factor @ (gradient @ factor)).max()
        if length <= radius:
            return np.asarray(factor)
        if is_large and length < 10 * radius:
            return np.asarray(factor * np.sqrt(radius / length))
    scale = np.maximum(np.abs(information.diagonal()), 1e-14) ** -0.5
    curvatures, directions = np.linalg.eigh(information * scale * scale[:, None])
    directions *= scale[:, None]
    least = np.abs(gradient @ directions) * np.abs(directions).max(axis=0) / radius
    return directions / np.sqrt(np.maximum(np.abs(curvatures), np.maximum(least, 1e-14)))


def _multipliers(rows: Array, shortfall: Array) -> Array:
    """The multipliers m of the shortest x with rows @ x ≥ shortfall, which is m @ rows.

    Lawson and Hanson reduce this least-distance problem to non-negative least squares.
    """
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
    movable = np.isfinite(shortfall) & (lengths > 1e-150) & (lengths < np.inf)
    size = np.max(shortfall / lengths, where=movable, initial=1e-150)
    near = np.flatnonzero(movable & (shortfall > -1e8 * size * lengths))
    multipliers = np.zeros(len(shortfall))
    if near.size:
        system = np.vstack([rows[near].T, shortfall[near] / size]) / lengths[near]
        weights, residual = nnls(system, np.eye(len(system))[-1], maxiter=50 * sum(system.shape))
        multipliers[near] = weights * size / max(residual**2, 1e-20) / lengths[near]
    return multipliers


def _solve_quadratic_program(
    unconstrained: Array, factor: Array, bounds: StepBounds, constraints: Constraints | None
) -> tuple[Array, Array]:
    """The best step within the bounds and the constraints, and the Lagrange multipliers."""
    size = len(unconstrained)
    leaves_bounds = (unconstrained < bounds.down).any() or (unconstrained > bounds.up).any()
    if not leaves_bounds and (
        constraints is None
        or not (constraints.slack + constraints.normals @ unconstrained < 0).any()
    ):
        return unconstrained, np.zeros(0)
    slack, normals = np.r_[-bounds.down, bounds.up], np.r_[np.eye(size), -np.eye(size)]
    if constraints is not None:
        slack, normals = np.r_[slack, constraints.slack], np.r_[normals, constraints.normals]
    rows = normals @ factor
    multipliers = _multipliers(rows, -slack - normals @ unconstrained)
    active = multipliers > 0
    step = unconstrained + factor @ (multipliers[active] @ rows[active])
    step = np.where(active[:size], bounds.down, step)
    step = np.where(active[size : 2 * size], bounds.up, step)
    return step, multipliers[2 * size :]


def _within_constraints(
    objective: Objective, theta: Array, unconstrained: Array, factor: Array, bounds: StepBounds
) -> tuple[Array, Constraints | None, Array]:
    """The best feasible step, the working set of constraints, and their multipliers.

    Each round adds to the working set the constraints that the last round's step broke.
    """
    constraints: Constraints | None = None
    probes = []
    step, multipliers = _solve_quadratic_program(unconstrained, factor, bounds, None)
    for _ in range(12):
        probes.append(Step(step, bounds, 0.0).taken(objective, theta, 1))
        if not objective.space.least_slack(probes[-1]) < -1e-12:
            break
        known, constraints = constraints, _constraints(objective, theta, probes)
        if known and constraints and len(constraints.slack) == len(known.slack):
            break
        step, multipliers = _solve_quadratic_program(unconstrained, factor, bounds, constraints)
    return step, constraints, multipliers


def restore_feasibility(
    objective: Objective, theta: Array, factor: Array, rounds: int = 5
) -> Array:
    """A point near θ that meets the constraints, by the shortest steps that their tangents allow.

    A step along the tangent of a constraint that curves inward always ends a little beyond it.
    """
    for _ in range(rounds):
        if not objective.space.least_slack(theta) < -1e-12:
            break
        bounds = _step_bounds(objective, theta)
        step = _solve_quadratic_program(
            np.zeros(len(theta)), factor, bounds, _constraints(objective, theta, [])
        )[0]
        if not np.isfinite(step).all():
            break
        theta = Step(step, bounds, 0.0).taken(objective, theta, 1 / max(np.abs(step).max() / 5, 1))
    return theta


def _correction(constraints: Constraints, multipliers: Array, information: Array) -> Array:
    """The information of the augmented Lagrangian, less that of the objective.

    It is the active constraints' curvature, plus a quadratic penalty across them. Without the
    penalty, a maximum on a constraint can look like a saddle point.
    """
    active = constraints.normals[multipliers > 0]
    active = active / np.linalg.norm(active, axis=1, keepdims=True)
    penalty = 10 * np.abs(information.diagonal()).max()
    return np.asarray(penalty * active.T @ active - constraints.curvature(multipliers))


def propose(objective: Objective, theta: Array, value: Value, correction: Array | None) -> Step:
    """The step from θ, given the `correction` of the step before."""
    gradient, information, bounds = _in_search_coordinates(objective, theta, value)
    free = np.flatnonzero(np.where(gradient > 0, bounds.up > 0, bounds.down < 0))
    if not free.size:
        return Step(np.zeros_like(theta), bounds, 0.0)

    corrected = information
    if correction is not None and np.isfinite(correction).all():
        corrected = information + correction
    radius = max(
        2, (objective.space.magnitudes(theta) / (1 + objective.space.log_scaled * theta)).max() / 2
    )
    if len(free) == len(theta):
        factor = _inverse_factor(corrected, gradient, radius)
    else:
        factor = np.zeros((len(theta), len(free)))
        factor[free] = _inverse_factor(corrected[free][:, free], gradient[free], radius)
    unconstrained = factor @ (gradient @ factor)

    direction, constraints, multipliers = _within_constraints(
        objective, theta, unconstrained, factor, bounds
    )
    step = Step(direction, bounds, float(gradient @ direction), factor=factor)
    if constraints is None or not multipliers.any():
        return step
    return step._replace(correction=_correction(constraints, multipliers, information))
