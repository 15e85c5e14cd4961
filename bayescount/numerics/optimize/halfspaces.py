"""Climbs toward the suprema at infinity that a search from ordinary starts passes by.

As a block of coefficients grows along b, its parameter goes to one end of its range in the rows
with x'b < 0, and to the other where x'b > 0. That raises the likelihood in two ways.

- A *cliff*: the probability of an extra zero is 1 beyond a plane that has only zeros beyond it, and
  0 elsewhere.
- A *face*: a rate or a dispersion is 0 except in the rows on one face of the predictors' convex
  hull, where it is free to fit those few rows closely.

There are far too many planes to climb from each. So every row is given the gain in log-likelihood
that it would have if it were picked, and the planes that pick the most gain become starts.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from bayescount.numerics.likelihood.loops import LOG, LOGIT
from bayescount.numerics.likelihood.rows import Likelihood, level_direction
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.wrappers import pinned
from bayescount.numerics.optimize.maxima import SAME_VALUE, highest
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import Path, out_of_iterations
from bayescount.numerics.optimize.planes import Planes, separating, supporting
from bayescount.numerics.optimize.starts import LINKS, family_starts, feasible
from bayescount.support.compilation import Array

#: Planes are grown from this many orders of the rows, and the best become starts.
_ORDERS = 24
_PLANES = 8
#: The most rows that a plane is asked to pick.
_CANDIDATES = 30
#: A few rows matter less in a longer table, so the effort shrinks in proportion beyond this length.
_SHORT_TABLE = 150
#: What a plane's heights are multiplied by. A gentle start can also end on a steep finite maximum.
_CLIFF_STEEPNESS = (0.5, 3)
_FACE_STEEPNESS = (5, 40)
#: A climb is first taken to this tolerance, and is given up if it is then this far below the best.
_ROUGH = 0.03
_HOPELESS = 8


def _counted(likelihood: Likelihood, slot: int) -> Array:
    """The rows that are not zeros, in the responses that a slot bears on."""
    family = likelihood.family
    own = family.parameters[slot - family.responses].response if slot >= family.responses else None
    return np.asarray(likelihood.y.any(axis=1) if own is None else likelihood.y[:, own] > 0)


def _logp_at(likelihood: Likelihood, theta: Array, slot: int, value: float) -> Array:
    """Each row's weighted log-probability with one parameter set to a value in all rows."""
    arguments = likelihood.predictors.arguments(theta)
    arguments[:, slot] = value
    return likelihood.weights * likelihood.family.logpmf(likelihood.observed, arguments)


def _best_planes(planes: Planes, required: list[int], gains: Array) -> list[Array]:
    """Of the planes that pick the required rows, those whose other rows have the most gain."""
    effort = min(1, _SHORT_TABLE / len(gains))
    leverage = (planes.x**2).sum(axis=1)
    promising = np.argsort(-gains * leverage, kind="stable")[:_CANDIDATES]
    alone = {row: planes.picking([*required, row]) for row in promising[gains[promising] > 0]}
    first_planes = {row: plane for row, plane in alone.items() if plane is not None}
    if not first_planes:
        return []
    rows = np.array(list(first_planes))
    generator = np.random.default_rng(0)
    found = {}
    for k in range(1 + int(effort * _ORDERS)):
        first = rows[k % len(rows)]
        order = rows[np.argsort(-gains[rows] * generator.exponential(size=len(rows)))]
        plane = planes.greedy(first_planes[first], [*required, first], order)
        found[planes.picked(plane).tobytes()] = plane
    ranked = sorted(found.values(), key=lambda plane: -gains @ planes.picked(plane))
    return ranked[: max(1, int(effort * _PLANES))]


def _with_block(objective: RegressionObjective, theta: Array, slot: int, block: Array) -> Array:
    start = theta.copy()
    start[objective.likelihood.predictors.members(slot)] = block
    return feasible(objective, start)


def _cliffs_along_columns(
    objective: RegressionObjective, theta: Array, slot: int
) -> Iterator[Array]:
    """Cliffs beyond the last non-zero row at each end of each column."""
    predictors, counted = objective.likelihood.predictors, _counted(objective.likelihood, slot)
    level = level_direction(objective.likelihood, slot)[predictors.members(slot)]
    for unit in np.eye(len(level)):
        for direction in (unit, -unit):
            along = direction @ predictors.matrix(slot)
            last = along[counted].max()
            if along.max() > last + 1e-6:
                beyond = np.quantile(along[along > last + 1e-6], 0.25, method="lower")
                steepness = min(8 / (beyond - last), 300)
                plane = direction - (last + beyond) / 2 * level
                yield _with_block(objective, theta, slot, steepness * plane)


def _zero_gains(objective: RegressionObjective, theta: Array, slot: int) -> Array:
    """A zero beyond a cliff gains all that it cost as an ordinary zero."""
    costs = np.minimum(-_logp_at(objective.likelihood, theta, slot, 0), 1e3)
    return np.where(_counted(objective.likelihood, slot), 0, costs)


def _cliffs_can_compete(objective: RegressionObjective, best: Path, slot: int) -> bool:
    """False for a long table whose extra zeros lie mostly among the other rows.

    The zeros beyond the last non-zero row, along the fitted direction and each column, show about
    how much a cliff can gain over a fit with no extra zeros. Three times that is allowed for.
    """
    if len(objective.likelihood.y) <= _SHORT_TABLE:
        return True
    members = objective.likelihood.predictors.members(slot)
    held = pinned(objective, members, -30 * level_direction(objective.likelihood, slot)[members])
    without = maximize(held, feasible(held, best.theta), tol=_ROUGH)
    columns = objective.likelihood.predictors.matrix(slot)
    along = np.vstack([best.theta[members] @ columns, columns, -columns])
    beyond = along > along[:, _counted(objective.likelihood, slot)].max(axis=1, keepdims=True)
    gain = (beyond @ _zero_gains(objective, without.theta, slot)).max()
    return bool(without.failure or without.value.llf + 3 * gain > best.value.llf - 2 * _HOPELESS)


def _cliffs(objective: RegressionObjective, theta: Array, slot: int) -> Iterator[Array]:
    """Cliffs in any direction."""
    planes = separating(
        objective.likelihood.predictors.matrix(slot).T, _counted(objective.likelihood, slot)
    )
    for plane in _best_planes(planes, [], _zero_gains(objective, theta, slot)):
        for steepness in _CLIFF_STEEPNESS:
            yield _with_block(objective, theta, slot, steepness * plane)


def _required_rows(objective: RegressionObjective, theta: Array, slot: int) -> list[int]:
    """The rows that would be impossible with the parameter at 0."""
    return np.flatnonzero(_logp_at(objective.likelihood, theta, slot, 0) == -np.inf).tolist()


def _without(objective: RegressionObjective, slot: int, planes: Planes) -> Path | None:
    """The fit with the parameter at 0 in as many rows as can be, or None if there are none."""
    starts = list(family_starts(objective))
    smallest = planes.picking(_required_rows(objective, starts[0], slot))
    if smallest is None:
        return None
    members = objective.likelihood.predictors.members(slot)
    level = level_direction(objective.likelihood, slot)[members]
    typical = level * (starts[0][members] @ level)
    held = pinned(objective, members, typical + _FACE_STEEPNESS[-1] * smallest)
    return highest((maximize(held, feasible(held, start), _ROUGH) for start in starts), 0)


def _faces(
    objective: RegressionObjective, theta: Array, slot: int, planes: Planes
) -> Iterator[Array]:
    """Faces, judged at a θ where the other parameters have adapted to the loss of this one."""
    predictors = objective.likelihood.predictors
    is_rate = predictors.links[slot] == LOG
    values = (
        np.geomspace(0.1, objective.likelihood.y.max(), 12) if is_rate else np.linspace(0.1, 0.9, 9)
    )
    logp = np.array([_logp_at(objective.likelihood, theta, slot, value) for value in values])
    gains = logp.max(axis=0) - _logp_at(objective.likelihood, theta, slot, 0)
    gains = np.where(np.isfinite(gains), gains.clip(0), 0)
    link = LINKS["log" if is_rate else "logit"]
    best_heights = link(values[logp.argmax(axis=0)]) - predictors.offset(slot)

    level = level_direction(objective.likelihood, slot)[predictors.members(slot)]
    for plane in _best_planes(planes, _required_rows(objective, theta, slot), gains):
        height = best_heights[planes.picked(plane)].mean()
        for steepness in _FACE_STEEPNESS:
            yield _with_block(objective, theta, slot, height * level + steepness * plane)


class Climber:
    """Climbs from starts on planes, and keeps the paths that come near the best so far."""

    def __init__(
        self, objective: RegressionObjective, best: Path, tol: float, maxiter: int
    ) -> None:
        self.objective = objective
        self.best = best
        self.tol = tol
        self.maxiter = maxiter
        self.paths: list[Path] = []

    def _finish(self, rough: Path) -> Path:
        steps_left = self.maxiter + 1 - len(rough.iterates)
        path = rough.then(maximize(self.objective, rough.theta, self.tol, steps_left))
        if path.failure == out_of_iterations(steps_left):
            return path._replace(failure=out_of_iterations(self.maxiter))
        return path

    def climb(self, starts: Iterable[Array]) -> bool:
        """Climb from each start, and say whether any beat the best so far."""
        to_beat = self.best.value.llf
        for start in starts:
            rough = maximize(self.objective, start, _ROUGH, self.maxiter)
            if rough.value.llf > self.best.value.llf - _HOPELESS:
                path = self._finish(rough)
                self.paths.append(path)
                self.best = highest([self.best, path], self.objective.noise)
        return self.best.value.llf > to_beat + SAME_VALUE

    def try_cliffs(self, slot: int) -> None:
        """After a success the gains are judged again, at the new best point."""
        objective = self.objective
        if _cliffs_can_compete(objective, self.best, slot):
            along_columns = _cliffs_along_columns(objective, self.best.theta, slot)
            if self.climb(chain(along_columns, _cliffs(objective, self.best.theta, slot))):
                self.climb(_cliffs(objective, self.best.theta, slot))

    def try_faces(self, slot: int, rows: Array) -> None:
        """Faces of the convex hull of `rows`, likewise in up to two rounds."""
        objective = self.objective
        planes = supporting(objective.likelihood.predictors.matrix(slot).T, rows)
        without = _without(objective, slot, planes)
        if without is None:
            return
        if self.climb([without.theta, *_faces(objective, without.theta, slot, planes)]):
            self.climb(_faces(objective, self.best.theta, slot, planes))


def halfspace_searches(
    objective: RegressionObjective, best: Path, tol: float, maxiter: int
) -> list[Path]:
    """Further paths, for every parameter that has a formula and can vanish."""
    family = objective.likelihood.family
    inflating = [
        family.position_of(p.name) for p in family.parameters if p.name.startswith("omega")
    ]
    climber = Climber(objective, best, tol, maxiter)
    for slot, link in enumerate(objective.likelihood.predictors.links):
        counted = _counted(objective.likelihood, slot)
        if link == LOGIT and slot in inflating:
            climber.try_cliffs(slot)
        elif link in (LOG, LOGIT):
            climber.try_faces(slot, np.ones_like(counted))
            if inflating and not counted.all():  # an extra zero is possible at an infinite rate
                climber.try_faces(slot, counted)
    return climber.paths
