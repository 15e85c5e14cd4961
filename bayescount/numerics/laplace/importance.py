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
    """A part's u, from the effects b. Two components are drawn, since b gives only their sum."""
    gathered, pieces = effects[objective.places(part)], []
    for j, span, term in zip(objective.order, part.spans, part.terms, strict=True):
        by_level = gathered[span].reshape(term.levels, -1)[:, : term.parameterisation.effects]
        components = term.components_given(theta[objective.spans[j]], by_level, generator)
        pieces.append(components.transpose(2, 0, 1).ravel())
    return np.concatenate(pieces)


def log_weight(objective: Integrated, point: Array, generator: np.random.Generator) -> float:
    """ln of that ratio at θ and some effects. If the point is θ alone, they are drawn from it."""
    theta, effects = np.split(point, [len(objective.space.lower)])
    root, total = objective.root(theta), 0.0
    for position, part in enumerate(objective.parts):
        integrand, mode = objective.mode(position, theta, root)
        if mode is None:
            return -np.inf
        centre = mode.point
        if len(effects):
            own = _spherical(objective, part, theta, effects, generator)
        else:
            own = centre.effects + mode.precision.correlate_noise(
                generator.standard_normal(part.size)
            )
        reached = integrand.at(own)
        gap, move = own - centre.effects, reached.linear - centre.linear
        squares = gap @ integrand.prior.times(gap) - np.einsum(
            "an,abn,bn->", move, centre.bends, move
        )
        total += reached.heights.sum() + (squares - mode.precision.log_pivots.sum()) / 2
    return float(total)
