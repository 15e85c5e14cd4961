"""Starts near the suprema at infinity that a search from ordinary starts passes by.

As a block of coefficients grows along b, its parameter goes to one end of its range in the rows
with x'b < 0, and to the other where x'b > 0. That raises the likelihood in two ways.

- A *cliff*: the probability of an extra zero is 1 beyond a plane that has only zeros beyond it, and
  0 elsewhere.
- A *face*: a rate or a dispersion is 0 except in the rows on one face of the predictors' convex
  hull, where it is free to fit those few rows closely.

There are far too many planes to climb from each. So every row is given the gain in log-likelihood
that it would have if it were picked, and the planes that pick the most gain become starts.
"""

from collections.abc import Iterator

import numpy as np

from bayescount.compilation import Array
from bayescount.likelihood import Likelihood
from bayescount.mle.newton import maximize
from bayescount.mle.planes import Planes, separating, supporting
from bayescount.mle.starts import LINKS, family_starts, feasible, level_direction
from bayescount.predictors import LOG, LOGIT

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


def _logp_at(likelihood: Likelihood, theta: Array, slot: int, value: float) -> Array:
    """Each row's weighted log-probability with one parameter set to a value in all rows."""
    arguments = likelihood.predictors.arguments(theta)
    arguments[:, slot] = value
    return likelihood.weights * likelihood.family.logpmf(likelihood.y, arguments)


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


def _with_block(likelihood: Likelihood, theta: Array, slot: int, block: Array) -> Array:
    start = theta.copy()
    start[likelihood.predictors.members(slot)] = block
    return feasible(likelihood, start)


def _cliffs_along_columns(likelihood: Likelihood, theta: Array, slot: int) -> Iterator[Array]:
    """Cliffs beyond the last non-zero row at each end of each column."""
    predictors, counted = likelihood.predictors, likelihood.y.any(axis=1)
    level = level_direction(likelihood, slot)[predictors.members(slot)]
    for unit in np.eye(len(level)):
        for direction in (unit, -unit):
            along = direction @ predictors.matrix(slot)
            last = along[counted].max()
            if along.max() > last + 1e-6:
                beyond = np.quantile(along[along > last + 1e-6], 0.25, method="lower")
                steepness = min(8 / (beyond - last), 300)
                plane = direction - (last + beyond) / 2 * level
                yield _with_block(likelihood, theta, slot, steepness * plane)


def _cliffs(likelihood: Likelihood, theta: Array, slot: int) -> Iterator[Array]:
    """Cliffs in any direction. A zero gains all that it cost as an ordinary zero."""
    counted = likelihood.y.any(axis=1)
    planes = separating(likelihood.predictors.matrix(slot).T, counted)
    gains = np.where(counted, 0, np.minimum(-_logp_at(likelihood, theta, slot, 0), 1e3))
    for plane in _best_planes(planes, [], gains):
        for steepness in _CLIFF_STEEPNESS:
            yield _with_block(likelihood, theta, slot, steepness * plane)


def _faces(likelihood: Likelihood, slot: int, starts: list[Array]) -> Iterator[Array]:
    """Faces that hold every row which would be impossible with the parameter at 0."""
    predictors = likelihood.predictors
    members = predictors.members(slot)
    planes = supporting(predictors.matrix(slot).T)
    required = np.flatnonzero(_logp_at(likelihood, starts[0], slot, 0) == -np.inf).tolist()
    smallest = planes.picking(required)
    if smallest is None:
        return

    # The gains are judged after the other parameters have adapted to the loss of this one.
    is_rate = predictors.slots[slot, 0] == LOG
    level = level_direction(likelihood, slot)[members]
    typical = level * (starts[0][members] @ level)
    vanished = typical + _FACE_STEEPNESS[-1] * smallest
    held = likelihood.pinned(members, vanished)
    fits = [maximize(held, feasible(held, start), tol=0.01) for start in starts]
    adapted = max(fits, key=lambda path: path.value.llf).theta
    yield adapted

    values = np.geomspace(0.1, likelihood.y.max(), 12) if is_rate else np.linspace(0.1, 0.9, 9)
    logp = np.array([_logp_at(likelihood, adapted, slot, value) for value in values])
    gains = logp.max(axis=0) - _logp_at(likelihood, adapted, slot, 0)
    gains = np.where(np.isfinite(gains), gains.clip(0), 0)
    best_values = LINKS["log" if is_rate else "logit"](values[logp.argmax(axis=0)])
    best_values -= predictors.offset(slot)
    for plane in _best_planes(planes, required, gains):
        height = best_values[planes.picked(plane)].mean()
        for steepness in _FACE_STEEPNESS:
            yield _with_block(likelihood, adapted, slot, height * level + steepness * plane)


def halfspace_starts(likelihood: Likelihood, theta: Array) -> Iterator[Array]:
    """Starts for every parameter that has a formula and can vanish. θ is the best point so far."""
    family = likelihood.family
    names = [""] * family.responses + [parameter.name for parameter in family.parameters]
    for slot, link in enumerate(likelihood.predictors.slots[:, 0]):
        if names[slot] == "omega" and link == LOGIT:
            yield from _cliffs_along_columns(likelihood, theta, slot)
            yield from _cliffs(likelihood, theta, slot)
        elif link in (LOG, LOGIT):
            yield from _faces(likelihood, slot, list(family_starts(likelihood)))
