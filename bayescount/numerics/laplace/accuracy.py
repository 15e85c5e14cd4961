"""How many nodes the integral needs, and how far Laplace's approximation is from it."""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.laplace.conditional import holding_others, modes_at
from bayescount.numerics.laplace.integrated import FLATTEST, Integrated, flatness
from bayescount.support.compilation import Array

#: The error in the log-likelihood that "auto" keeps within.
ACCURACY = 1e-3
#: The numbers of nodes to try, by the number of effects that a level has.
LADDERS = {
    1: (3, 5, 7, 9, 13, 19, 27, 39, 55, 79, 111, 159, 223),
    2: (3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 71),
    3: (3, 5, 7, 9, 11, 14, 17, 21, 26, 32),
}


class Rule(NamedTuple):
    """A number of nodes, and how far finer rules are from it."""

    nodes: int
    error: float


def ladder_of(objective: Integrated) -> tuple[int, ...]:
    """The rules that "auto" chooses from: none, unless levels are independent, with few effects."""
    [term, *others] = objective.terms
    return () if others or objective.is_structured else LADDERS.get(len(term.linear_predictors), ())


def sample_of(objective: Integrated) -> Integrated:
    """For a large table, an estimate of the objective from some of its clusters."""
    pilot = objective.pilot(5_000) if len(objective.likelihood) > 20_000 else None
    return pilot[0] if pilot else objective


def sufficient_rule(
    objective: Integrated, theta: Array, least: int = 1, llf: float | None = None
) -> Rule:
    """The first rule that is well within `ACCURACY` of the next two, or else the finest.

    `llf` is the value that a search got from `least` nodes, and is judged in place of a new one.
    They can differ where an integrand has two modes, since a rule is centred on either.
    """
    ladder = [nodes for nodes in ladder_of(objective) if nodes >= least]
    heights: list[float] = []
    for nodes in ladder:
        known = llf if nodes == least else None
        heights.append(objective.with_nodes(nodes).value_at(theta) if known is None else known)
        error = max(abs(height - heights[-3:][0]) for height in heights[-3:])
        if len(heights) >= 3 and not error > 0.6 * ACCURACY:
            return Rule(ladder[len(heights) - 3], error)
    return Rule(ladder[-1], float(np.ptp(heights[-2:])) if len(ladder) > 1 else np.inf)


@np.errstate(all="ignore")
def is_breaking_down(objective: Integrated, theta: Array) -> bool:
    """Whether θ is on one of the spikes of Laplace's approximation."""
    root = objective.root(theta)
    modes = (objective.mode(position, theta, root)[1] for position in range(len(objective.parts)))
    return any(mode is None or flatness(mode) > FLATTEST / 5 for mode in modes)


def _gain_over_laplace(objective: Integrated, theta: Array) -> tuple[float, Array]:
    """What a few nodes add to the value and the gradient of one grouping's integral."""
    nodes = {1: 5, 2: 4}.get(len(objective.terms[0].linear_predictors), 3)
    finer, rough = (
        objective.with_nodes(nodes).value_and_gradient(theta),
        objective.value_and_gradient(theta),
    )
    return finer[0] - rough[0], finer[1] - rough[1]


def laplace_error(objective: Integrated, theta: Array) -> tuple[float, Array]:
    """An estimate of what the integral adds to Laplace's value and gradient.

    Each grouping is integrated by a few nodes, with the others held at their modes. A large table
    is judged by a sample of its clusters, and a grouping with over five effects is not judged.
    """
    objective = sample_of(objective if objective.nodes == 1 else objective.with_nodes(1))
    [first, *others] = objective.terms
    if not others and not objective.is_structured and len(first.linear_predictors) <= 5:
        return _gain_over_laplace(objective, theta)
    effects = modes_at(objective, theta)
    total, gradient = 0.0, np.zeros(len(theta))
    for j, term in enumerate(objective.terms):
        if len(term.linear_predictors) <= 5 and np.isfinite(effects).all():
            # At φ = 1 the other areas fix each one's effect, through their sum.
            inner, own = holding_others(objective, [j], np.r_[theta, effects], least_share=0.1)
            gain, slope = laplace_error(inner, theta[own])
            total += objective.scale * gain
            gradient[own] += objective.scale * slope
    return total, gradient
