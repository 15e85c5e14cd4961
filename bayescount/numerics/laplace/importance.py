"""Importance weights for the random effects, with Laplace's normal approximation as the proposal.

A weight is the joint density of the data and the effects, divided by the proposal's density. Its
mean under the proposal is exactly the marginal likelihood.
"""

import numpy as np

from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.laplace.parts import Part
from bayescount.support.compilation import Array


def _spherical(
    objective: Integrated, part: Part, theta: Array, effects: Array, generator: np.random.Generator
) -> Array:
    """A part's spherical effects u, from the effects b.

    Where a structure has two components, they are drawn at random, since b gives only their sum.
    """
    gathered, pieces = effects[objective.places(part)], []
    for j, span, term in zip(objective.order, part.spans, part.terms, strict=True):
        by_level = gathered[span].reshape(term.levels, -1)[:, : term.parameterisation.effects]
        components = term.components_given(theta[objective.spans[j]], by_level, generator)
        pieces.append(components.transpose(2, 0, 1).ravel())
    return np.concatenate(pieces)


def log_weight(objective: Integrated, point: Array, generator: np.random.Generator) -> float:
    """The log importance weight at a point, which is θ followed by the effects b.

    If the point is θ alone, the effects are drawn from the proposal.
    """
    theta, effects = np.split(point, [len(objective.space.lower)])
    factor, total = objective.covariance_factor(theta), 0.0
    for position, part in enumerate(objective.parts):
        integrand, mode = objective.mode(position, theta, factor)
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
            "an,abn,bn->", move, centre.hessians, move
        )
        total += reached.log_joint.sum() + (squares - mode.precision.log_pivots.sum()) / 2
    return float(total)
