"""The effects' exact density over Laplace's normal approximation to it.

Over that normal, the ratio averages to the integrated likelihood, with no approximation.
"""

import numpy as np

from bayescount.numerics.groups.integrated import Integrated
from bayescount.support.compilation import Array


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
            own = part.times(np.linalg.inv(root.matrix), effects[objective.places(part)])
        else:
            own = centre.effects + mode.precision.coloured(generator.standard_normal(part.size))
        reached = integrand.at(own)
        gap, move = own - centre.effects, reached.linear - centre.linear
        squares = gap @ gap - np.einsum("an,abn,bn->", move, centre.bends, move)
        total += reached.heights.sum() + (squares - mode.precision.log_pivots.sum()) / 2
    return float(total)
