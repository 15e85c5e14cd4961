"""Searches toward the suprema at infinity that a search from ordinary starts passes by.

As a block of coefficients grows along b, its parameter goes to one end of its range in the rows
with x'b < 0, and to the other where x'b > 0. That raises the likelihood in two ways.

- *Separation* of zeros: the probability of an extra zero is 1 beyond a plane that has only zeros
  beyond it, and 0 elsewhere.
- A *face*: a rate or a dispersion is 0 except in the rows on one face of the predictors' convex
  hull, where it is free to fit those few rows closely.

There are far too many planes to search from each. So every row is given the gain in log-likelihood
that it would have if it were picked, and the planes that pick the most gain become starts. A
`position` is the index of the linear predictor that the block belongs to.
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
#: Multiples of a plane's coefficients. A gentle start can also end on a steep finite maximum.
_SEPARATION_STEEPNESS = (0.5, 3)
_FACE_STEEPNESS = (5, 40)
#: A search is first taken to this tolerance, and is given up if it is then this far below the best.
_ROUGH = 0.03
_HOPELESS = 8


def _nonzero_rows(likelihood: Likelihood, position: int) -> Array:
    """Which rows are not zeros, in the responses that a linear predictor bears on."""
    family = likelihood.family
    own = (
        family.parameters[position - family.responses].response
        if position >= family.responses
        else None
    )
    return np.asarray(likelihood.y.any(axis=1) if own is None else likelihood.y[:, own] > 0)


def _logp_at(likelihood: Likelihood, theta: Array, position: int, value: float) -> Array:
    """Each row's weighted log-probability with one parameter set to a value in all rows."""
    arguments = likelihood.predictors.arguments(theta)
    arguments[:, position] = value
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


def _with_block(objective: RegressionObjective, theta: Array, position: int, block: Array) -> Array:
    start = theta.copy()
    start[objective.likelihood.predictors.members(position)] = block
    return feasible(objective, start)


def _separations_along_columns(
    objective: RegressionObjective, theta: Array, position: int
) -> Iterator[Array]:
    """Starts that separate the zeros beyond the last non-zero row, at each end of each column."""
    predictors, nonzero = (
        objective.likelihood.predictors,
        _nonzero_rows(objective.likelihood, position),
    )
    level = level_direction(objective.likelihood, position)[predictors.members(position)]
    for unit in np.eye(len(level)):
        for direction in (unit, -unit):
            along = direction @ predictors.matrix(position)
            last = along[nonzero].max()
            if along.max() > last + 1e-6:
                beyond = np.quantile(along[along > last + 1e-6], 0.25, method="lower")
                steepness = min(8 / (beyond - last), 300)
                plane = direction - (last + beyond) / 2 * level
                yield _with_block(objective, theta, position, steepness * plane)


def _zero_gains(objective: RegressionObjective, theta: Array, position: int) -> Array:
    """Each row's gain in log-likelihood if it were separated: -ln P(0) for a zero, and else 0."""
    costs = np.minimum(-_logp_at(objective.likelihood, theta, position, 0), 1e3)
    return np.where(_nonzero_rows(objective.likelihood, position), 0, costs)


def _separation_can_compete(objective: RegressionObjective, best: Path, position: int) -> bool:
    """Whether separating some zeros might come near the best log-likelihood so far.

    It cannot in a long table whose extra zeros lie mostly among the other rows. The zeros beyond
    the last non-zero row, along the fitted direction and each column, show about how much
    separation can gain over a fit with no extra zeros. Three times that is allowed for.
    """
    if len(objective.likelihood.y) <= _SHORT_TABLE:
        return True
    members = objective.likelihood.predictors.members(position)
    held = pinned(
        objective, members, -30 * level_direction(objective.likelihood, position)[members]
    )
    without = maximize(held, feasible(held, best.theta), tol=_ROUGH)
    columns = objective.likelihood.predictors.matrix(position)
    along = np.vstack([best.theta[members] @ columns, columns, -columns])
    beyond = along > along[:, _nonzero_rows(objective.likelihood, position)].max(
        axis=1, keepdims=True
    )
    gain = (beyond @ _zero_gains(objective, without.theta, position)).max()
    return bool(without.failure or without.value.llf + 3 * gain > best.value.llf - 2 * _HOPELESS)


def _separation_starts(
    objective: RegressionObjective, theta: Array, position: int
) -> Iterator[Array]:
    """Starts that separate zeros by the most promising planes, in any direction."""
    planes = separating(
        objective.likelihood.predictors.matrix(position).T,
        _nonzero_rows(objective.likelihood, position),
    )
    for plane in _best_planes(planes, [], _zero_gains(objective, theta, position)):
        for steepness in _SEPARATION_STEEPNESS:
            yield _with_block(objective, theta, position, steepness * plane)


def _required_rows(objective: RegressionObjective, theta: Array, position: int) -> list[int]:
    """The rows that would be impossible with the parameter at 0."""
    return np.flatnonzero(_logp_at(objective.likelihood, theta, position, 0) == -np.inf).tolist()


def _fit_without(objective: RegressionObjective, position: int, planes: Planes) -> Path | None:
    """The fit with the parameter at 0 in as many rows as can be, or None if there are none."""
    starts = list(family_starts(objective))
    smallest = planes.picking(_required_rows(objective, starts[0], position))
    if smallest is None:
        return None
    members = objective.likelihood.predictors.members(position)
    level = level_direction(objective.likelihood, position)[members]
    typical = level * (starts[0][members] @ level)
    held = pinned(objective, members, typical + _FACE_STEEPNESS[-1] * smallest)
    return highest((maximize(held, feasible(held, start), _ROUGH) for start in starts), 0)


def _face_starts(
    objective: RegressionObjective, theta: Array, position: int, planes: Planes
) -> Iterator[Array]:
    """Starts on the most promising faces of the convex hull.

    The faces are judged at θ, where the other parameters should have adapted to the loss of this
    one.
    """
    predictors = objective.likelihood.predictors
    is_rate = predictors.links[position] == LOG
    values = (
        np.geomspace(0.1, objective.likelihood.y.max(), 12) if is_rate else np.linspace(0.1, 0.9, 9)
    )
    logp = np.array([_logp_at(objective.likelihood, theta, position, value) for value in values])
    gains = logp.max(axis=0) - _logp_at(objective.likelihood, theta, position, 0)
    gains = np.where(np.isfinite(gains), gains.clip(0), 0)
    link = LINKS["log" if is_rate else "logit"]
    best_linear = link(values[logp.argmax(axis=0)]) - predictors.offset(position)

    level = level_direction(objective.likelihood, position)[predictors.members(position)]
    for plane in _best_planes(planes, _required_rows(objective, theta, position), gains):
        intercept = best_linear[planes.picked(plane)].mean()
        for steepness in _FACE_STEEPNESS:
            yield _with_block(objective, theta, position, intercept * level + steepness * plane)


class _PlaneSearch:
    """Searches from starts on planes, and keeps the paths that come near the best so far."""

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

    def maximize_from(self, starts: Iterable[Array]) -> bool:
        """Maximise from each start, and say whether any beat the best so far."""
        to_beat = self.best.value.llf
        for start in starts:
            rough = maximize(self.objective, start, _ROUGH, self.maxiter)
            if rough.value.llf > self.best.value.llf - _HOPELESS:
                path = self._finish(rough)
                self.paths.append(path)
                self.best = highest([self.best, path], self.objective.noise)
        return self.best.value.llf > to_beat + SAME_VALUE

    def try_separations(self, position: int) -> None:
        """Search from separating planes, and after a success once more from the new best point."""
        objective = self.objective
        if _separation_can_compete(objective, self.best, position):
            along_columns = _separations_along_columns(objective, self.best.theta, position)
            if self.maximize_from(
                chain(along_columns, _separation_starts(objective, self.best.theta, position))
            ):
                self.maximize_from(_separation_starts(objective, self.best.theta, position))

    def try_faces(self, position: int, rows: Array) -> None:
        """Search from faces of the convex hull of `rows`, and after a success once more."""
        objective = self.objective
        planes = supporting(objective.likelihood.predictors.matrix(position).T, rows)
        without = _fit_without(objective, position, planes)
        if without is None:
            return
        if self.maximize_from(
            [without.theta, *_face_starts(objective, without.theta, position, planes)]
        ):
            self.maximize_from(_face_starts(objective, self.best.theta, position, planes))


def halfspace_searches(
    objective: RegressionObjective, best: Path, tol: float, maxiter: int
) -> list[Path]:
    """Further paths, for every parameter that has a formula and can vanish."""
    family = objective.likelihood.family
    inflating = [
        family.position_of(p.name) for p in family.parameters if p.name.startswith("omega")
    ]
    search = _PlaneSearch(objective, best, tol, maxiter)
    for position, link in enumerate(objective.likelihood.predictors.links):
        nonzero = _nonzero_rows(objective.likelihood, position)
        if link == LOGIT and position in inflating:
            search.try_separations(position)
        elif link in (LOG, LOGIT):
            search.try_faces(position, np.ones_like(nonzero))
            if inflating and not nonzero.all():  # an extra zero is possible at an infinite rate
                search.try_faces(position, nonzero)
    return search.paths
