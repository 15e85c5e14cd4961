"""One step of the safeguarded Newton search: the maximum of a concave quadratic within the limits.

Steps are taken in *search coordinates*. They are θ, except that a variance that can run to infinity
is ln(1 + θ), in which its likelihood is much closer to a quadratic.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

from bayescount.numerics.objectives.base import MANY_PARAMETERS, Objective, Value
from bayescount.numerics.objectives.space import Constraints
from bayescount.support.compilation import Array


class Room(NamedTuple):
    """How far each coordinate can move down (≤ 0) and up (≥ 0)."""

    down: Array
    up: Array


class Step(NamedTuple):
    """A proposed step, in search coordinates."""

    direction: Array
    room: Room
    #: The squared Newton decrement: the rise that the gradient promises for the whole step.
    decrement: float
    #: What the active constraints add to the information, for the next step to use.
    correction: Array | None = None
    #: The root of the metric that it was found in.
    root: Array | None = None

    def length_to_boundary(self, objective: Objective, theta: Array) -> float:
        """The multiple of the step at which it first meets a limit of `objective`, or infinity."""
        room = _room(objective, theta)
        ahead = np.where(self.direction > 0, room.up, room.down)
        is_nearing = ahead * self.direction > 0
        return float((ahead[is_nearing] / self.direction[is_nearing]).min(initial=np.inf))

    def taken(self, objective: Objective, theta: Array, length: float) -> Array:
        """θ after a share of the step. A limit that it reaches is reached exactly."""
        change = length * self.direction
        moved = theta + np.where(objective.space.log_scaled, (1 + theta) * np.expm1(change), change)
        moved = np.where(change <= self.room.down, objective.space.lower, moved)
        moved = np.where(change >= self.room.up, objective.space.upper, moved)
        return moved.clip(objective.space.lower, objective.space.upper)


def _in_search_coordinates(
    objective: Objective, theta: Array, value: Value
) -> tuple[Array, Array, Room]:
    """The gradient, the information and the room."""
    logged = objective.space.log_scaled
    stretch = 1 + logged * theta  # dθ / d ln(1 + θ)
    gradient = value.gradient * stretch
    information = -value.hessian
    if logged.any():
        information = information * stretch * stretch[:, None] - np.diag(logged * gradient)
    return gradient, information, _room(objective, theta)


def _room(objective: Objective, theta: Array) -> Room:
    logged = objective.space.log_scaled
    room = np.array([objective.space.lower - theta, objective.space.upper - theta]) / (
        1 + logged * theta
    )
    room[:, logged] = np.log1p(room[:, logged])
    return Room(*room)


def _constraints(objective: Objective, theta: Array, probes: list[Array]) -> Constraints | None:
    """The objective's constraints, in search coordinates."""
    found, stretch = (
        objective.space.constraints(theta, probes),
        1 + objective.space.log_scaled * theta,
    )
    if found is None:
        return None
    return found._replace(
        normals=found.normals * stretch,
        curvature=lambda multipliers: found.curvature(multipliers) * stretch * stretch[:, None],
    )


def _inverse_root(information: Array, gradient: Array, radius: float) -> Array:
    """M such that MM' is the inverse information, where that is safe to use.

    Curvature of the wrong sign is reversed. Curvature so slight that the step would be longer than
    `radius` is raised, in that direction alone.
    """
    factor, indefinite = dpotrf(information)
    is_large = len(gradient) > MANY_PARAMETERS
    # The usual case, at a fifth of the cost. In a large model a long step is shortened as a whole.
    if not indefinite and factor.diagonal().min() > (1e-7 if is_large else 1e-2):
        root = dtrtri(factor, overwrite_c=True)[0]
        length = np.abs(root @ (gradient @ root)).max()
        if length <= radius:
            return np.asarray(root)
        if is_large and length < 10 * radius:
            return np.asarray(root * np.sqrt(radius / length))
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


def _confined(
    wanted: Array, root: Array, room: Room, constraints: Constraints | None
) -> tuple[Array, Array]:
    """The best step within the room and the constraints, and the constraints' multipliers."""
    size = len(wanted)
    leaves_room = (wanted < room.down).any() or (wanted > room.up).any()
    if not leaves_room and (
        constraints is None or not (constraints.slack + constraints.normals @ wanted < 0).any()
    ):
        return wanted, np.zeros(0)
    slack, normals = np.r_[-room.down, room.up], np.r_[np.eye(size), -np.eye(size)]
    if constraints is not None:
        slack, normals = np.r_[slack, constraints.slack], np.r_[normals, constraints.normals]
    rows = normals @ root
    multipliers = _multipliers(rows, -slack - normals @ wanted)
    active = multipliers > 0
    step = wanted + root @ (multipliers[active] @ rows[active])
    step = np.where(active[:size], room.down, step)
    step = np.where(active[size : 2 * size], room.up, step)
    return step, multipliers[2 * size :]


def _within_constraints(
    objective: Objective, theta: Array, wanted: Array, root: Array, room: Room
) -> tuple[Array, Constraints | None, Array]:
    """The best step, the constraints that were looked at, and their multipliers.

    Each round adds the constraints that the last round's step broke.
    """
    constraints: Constraints | None = None
    probes = []
    step, multipliers = _confined(wanted, root, room, None)
    for _ in range(12):
        probes.append(Step(step, room, 0.0).taken(objective, theta, 1))
        if not objective.space.least_slack(probes[-1]) < -1e-12:
            break
        known, constraints = constraints, _constraints(objective, theta, probes)
        if known and constraints and len(constraints.slack) == len(known.slack):
            break
        step, multipliers = _confined(wanted, root, room, constraints)
    return step, constraints, multipliers


def mended(objective: Objective, theta: Array, root: Array, rounds: int = 5) -> Array:
    """A point near θ that keeps the constraints, by the shortest steps that their tangents allow.

    A step along the tangent of a limit that curves inward always ends a little beyond it.
    """
    for _ in range(rounds):
        if not objective.space.least_slack(theta) < -1e-12:
            break
        room = _room(objective, theta)
        step = _confined(np.zeros(len(theta)), root, room, _constraints(objective, theta, []))[0]
        if not np.isfinite(step).all():
            break
        theta = Step(step, room, 0.0).taken(objective, theta, 1 / max(np.abs(step).max() / 5, 1))
    return theta


def _correction(constraints: Constraints, multipliers: Array, information: Array) -> Array:
    """The information of the augmented Lagrangian, less that of the objective.

    It is the active constraints' curvature, and a stiffness across them. Without the stiffness, a
    maximum on a constraint can look like a saddle.
    """
    active = constraints.normals[multipliers > 0]
    active = active / np.linalg.norm(active, axis=1, keepdims=True)
    stiffness = 10 * np.abs(information.diagonal()).max()
    return np.asarray(stiffness * active.T @ active - constraints.curvature(multipliers))


def propose(objective: Objective, theta: Array, value: Value, correction: Array | None) -> Step:
    """The step from θ, given the `correction` of the step before."""
    gradient, information, room = _in_search_coordinates(objective, theta, value)
    free = np.flatnonzero(np.where(gradient > 0, room.up > 0, room.down < 0))
    if not free.size:
        return Step(np.zeros_like(theta), room, 0.0)

    corrected = information
    if correction is not None and np.isfinite(correction).all():
        corrected = information + correction
    radius = max(
        2, (objective.space.magnitudes(theta) / (1 + objective.space.log_scaled * theta)).max() / 2
    )
    if len(free) == len(theta):
        root = _inverse_root(corrected, gradient, radius)
    else:
        root = np.zeros((len(theta), len(free)))
        root[free] = _inverse_root(corrected[free][:, free], gradient[free], radius)
    wanted = root @ (gradient @ root)

    direction, constraints, multipliers = _within_constraints(objective, theta, wanted, root, room)
    step = Step(direction, room, float(gradient @ direction), root=root)
    if constraints is None or not multipliers.any():
        return step
    return step._replace(correction=_correction(constraints, multipliers, information))
