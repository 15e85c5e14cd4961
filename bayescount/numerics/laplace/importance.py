"""The effects' exact density over Laplace's normal approximation to it.

Over that normal, the ratio averages to the integrated likelihood, with no approximation.
"""

import numpy as np

from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.laplace.parts import Part
from bayescount.support.compilation import Array


def _spherical(
    objective: Integrated, part: Part, theta: Array, effects: Array, generator: np.random.Generator
) -> Array:
    """A part's u, from the effects b. On a map, b leaves open how much of it is spatial."""
    gathered, pieces = effects[objective.places(part)], []
    for j, span, latent in zip(objective.order, part.spans, part.groupings, strict=True):
        grouping, coordinates = objective.groupings[j], theta[objective.spans[j]]
        by_level = gathered[span].reshape(latent.levels, -1)[:, : grouping.chart.effects]
        if grouping.field:
            pieces.append(grouping.separated(coordinates, by_level, generator).transpose(2, 0, 1))
        else:
            pieces.append(np.linalg.solve(grouping.chart.root(coordinates), by_level.T).T)
    return np.concatenate([piece.ravel() for piece in pieces])


def log_weight(objective: Integrated, point: Array, generator: np.random.Generator) -> float:
    """ln of that ratio at θ and some effects. If the point is θ alone, they are drawn from it."""
    theta, effects = np.split(point, [len(objective.lower)])
    root, total = objective.root(theta), 0.0
    for position, part in enumerate(objective.parts):
        integrand, mode = objective.mode(position, theta, root)
        if mode is None:
            return -np.inf
        centre = mode.point
        if len(effects):
            own = _spherical(objective, part, theta, effects, generator)
        else:
            own = centre.effects + mode.precision.coloured(generator.standard_normal(part.size))
        reached = integrand.at(own)
        gap, move = own - centre.effects, reached.linear - centre.linear
        squares = gap @ part.prior_times(gap) - np.einsum("an,abn,bn->", move, centre.bends, move)
        total += reached.heights.sum() + (squares - mode.precision.log_pivots.sum()) / 2
    return float(total)
