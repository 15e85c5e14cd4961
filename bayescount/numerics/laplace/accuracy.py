"""How many quadrature nodes the likelihood needs, and the error of Laplace's approximation."""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.laplace.conditional import holding_others, modes_at
from bayescount.numerics.laplace.integrated import FLATTEST, Integrated, flatness
from bayescount.support.compilation import Array

#: The error in the log-likelihood that "auto" keeps within.
ACCURACY = 1e-3
#: The numbers of nodes to try, by the number of effects that a level has.
NODE_COUNTS = {
    1: (3, 5, 7, 9, 13, 19, 27, 39, 55, 79, 111, 159, 223),
    2: (3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 71),
    3: (3, 5, 7, 9, 11, 14, 17, 21, 26, 32),
}


class Rule(NamedTuple):
    """A number of quadrature nodes, and how far finer rules' log-likelihoods are from its own."""

    nodes: int
    error: float


def candidate_node_counts(objective: Integrated) -> tuple[int, ...]:
    """The numbers of nodes that "auto" chooses from, in rising order.

    There are none unless the model has one term, with independent levels and at most three effects.
    """
    [term, *others] = objective.terms
    return (
        ()
        if others or objective.is_structured
        else NODE_COUNTS.get(len(term.linear_predictors), ())
    )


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
    counts = [nodes for nodes in candidate_node_counts(objective) if nodes >= least]
    llfs: list[float] = []
    for nodes in counts:
        known = llf if nodes == least else None
        llfs.append(objective.with_nodes(nodes).value_at(theta) if known is None else known)
        error = max(abs(value - llfs[-3:][0]) for value in llfs[-3:])
        if len(llfs) >= 3 and not error > 0.6 * ACCURACY:
            return Rule(counts[len(llfs) - 3], error)
    return Rule(counts[-1], float(np.ptp(llfs[-2:])) if len(counts) > 1 else np.inf)


@np.errstate(all="ignore")
def is_breaking_down(objective: Integrated, theta: Array) -> bool:
    """Whether θ is on a spike of Laplace's approximation: an integrand is flat at its mode."""
    factor = objective.covariance_factor(theta)
    modes = (objective.mode(position, theta, factor)[1] for position in range(len(objective.parts)))
    return any(mode is None or flatness(mode) > FLATTEST / 5 for mode in modes)


def _gain_over_laplace(objective: Integrated, theta: Array) -> tuple[float, Array]:
    """What quadrature with a few nodes adds to Laplace's value and gradient, for one term."""
    nodes = {1: 5, 2: 4}.get(len(objective.terms[0].linear_predictors), 3)
    finer, rough = (
        objective.with_nodes(nodes).value_and_gradient(theta),
        objective.value_and_gradient(theta),
    )
    return finer[0] - rough[0], finer[1] - rough[1]


def laplace_error(objective: Integrated, theta: Array) -> tuple[float, Array]:
    """An estimate of the exact log-likelihood less Laplace's approximation, and its gradient.

    Each term is integrated by a few nodes, with the others held at their conditional modes. A large
    table is judged by a sample of its clusters, and a term with over five effects is not judged.
    """
    objective = sample_of(objective if objective.nodes == 1 else objective.with_nodes(1))
    [first, *others] = objective.terms
    if not others and not objective.is_structured and len(first.linear_predictors) <= 5:
        return _gain_over_laplace(objective, theta)
    effects = modes_at(objective, theta)
    total, gradient = 0.0, np.zeros(len(theta))
    for j, term in enumerate(objective.terms):
        if len(term.linear_predictors) <= 5 and np.isfinite(effects).all():
            # At BYM2's φ = 1 the effects sum to 0, so the other areas would fix each one exactly.
            inner, own = holding_others(objective, [j], np.r_[theta, effects], least_share=0.1)
            gain, gain_gradient = laplace_error(inner, theta[own])
            total += objective.scale * gain
            gradient[own] += objective.scale * gain_gradient
    return total, gradient
