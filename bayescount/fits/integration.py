"""Choosing the rule that integrates the random effects out, and saying when it is too rough."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from bayescount import limits
from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.numerics.laplace.accuracy import (
    ACCURACY,
    Rule,
    candidate_node_counts,
    is_breaking_down,
    laplace_error,
    sample_of,
    sufficient_rule,
)
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.boundary import restarts_from_inside, stuck_on_boundary
from bayescount.numerics.optimize.maxima import choose, highest
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import STALLED, Path
from bayescount.support.compilation import Array

#: Takes a log-likelihood to what is maximised: itself, or its sum with a log prior.
Goal = Callable[[RegressionObjective], RegressionObjective]

_MOST_NODES = 300
#: Laplace's approximation gets an alarm if the exact integral would move the estimates by this many
#: standard errors.
_SHIFT = 0.5
#: Laplace's approximation gets a note if its log-likelihood is off by this much.
_GAIN = 1.0
#: A rough rule may have put a maximum below another in error, if it is lower by less than this.
_CLOSE = 1.0


def requested_nodes(design: Design, integration: Any) -> int | None:
    """The number of nodes that ``integration=`` asks for, or None if it is still to be chosen."""
    name = integration.lower() if isinstance(integration, str) else None
    is_count = isinstance(integration, Integral) and not isinstance(integration, bool)
    if name not in ("auto", "laplace") and not (is_count and integration >= 1):
        raise InputError(
            f"integration must be 'auto', 'laplace' or a number of nodes, not {integration!r}."
        )
    if name == "auto" and design.groups and candidate_node_counts(design.integrated):
        return None
    if name or integration == 1 or not design.groups:
        return 1
    if design.integrated.is_structured:
        raise InputError(
            "Quadrature needs independent groups, and neighbours or ar1() ties them together. Use "
            "integration='laplace', or sample(), which needs no approximation."
        )
    if len(design.groups) > 1:
        raise InputError(
            f"Quadrature needs a single grouping, and this model has {len(design.groups)}. "
            "Use integration='laplace', or sample(), which needs no approximation."
        )
    nodes, effects = int(integration), len(design.groups[0].effects)
    limits.require_within(nodes, _MOST_NODES, "Quadrature nodes", "Use fewer.")
    limits.require_within(nodes**effects, limits.NODES, "Nodes over all effects", "Use fewer.")
    return nodes


def objective_at(design: Design, theta: Array, integration: Any) -> RegressionObjective:
    """The log-likelihood objective. With "auto", it has enough nodes to be accurate at θ."""
    nodes = requested_nodes(design, integration)
    return design.objective_by(nodes or sufficient_rule(design.integrated, theta).nodes)


def description(nodes: int) -> str:
    """The name of the integration rule with this many nodes, for a summary."""
    if nodes == 1:
        return "Laplace approximation"
    return f"adaptive Gauss-Hermite quadrature, {nodes} nodes"


def _maximised_again(
    design: Design, goal: Goal, nodes: int, rough: Path, tol: float, maxiter: int
) -> Path:
    """Maximise with `nodes` nodes, starting from the maxima that a rougher rule found."""
    objective, transform = goal(design.objective_by(nodes)), design.parameters.transform
    paths = [rough.then(maximize(objective, rough.theta, tol, maxiter))]
    paths += [maximize(objective, other.theta, tol, maxiter) for other in rough.others[:3]]
    # The rougher rule's maximum can be at infinity, from where a search does not come back.
    if paths[0].failure or objective.space.magnitudes(rough.theta).max() > 8:
        paths.append(search(objective, None, tol, maxiter, transform=transform))
    # A maximum beside a boundary can be too shallow for the rougher rule to have it at all.
    paths += restarts_from_inside(objective, highest(paths, objective.noise), tol, maxiter)
    return choose(objective, paths, transform)


def _rule_for(objective: Integrated, path: Path, least: int = 1, llf: float | None = None) -> Rule:
    """The rule that suffices at the end of a path, and at the close rivals of a boundary maximum.

    At an SD of 0 every rule is exact, which says nothing of how it judges the other maxima.
    """
    rule = sufficient_rule(objective, path.theta, least, llf)
    if not stuck_on_boundary(objective, path.theta).any():
        return rule
    rivals = [m for m in path.others[:3] if m.finite and m.llf > path.value.llf - _CLOSE]
    needed = [sufficient_rule(objective, rival.theta, least).nodes for rival in rivals]
    return rule._replace(nodes=max([rule.nodes, *needed]))


def by_quadrature(
    design: Design, goal: Goal, path: Path, nodes: int | None, tol: float, maxiter: int
) -> tuple[Path, int, list[str]]:
    """Maximise the likelihood by quadrature, from the maximum of Laplace's approximation.

    Unless `nodes` are given, more are taken until they suffice at the estimate. Returns the path,
    the number of nodes and any alarms.
    """
    if path.failure:  # where it ended is no guide, and may be a spike of the approximation
        first = design.objective_by(nodes or candidate_node_counts(design.integrated)[2])
        path = search(goal(first), None, tol, maxiter, transform=design.parameters.transform)
    if nodes is not None:
        return _maximised_again(design, goal, nodes, path, tol, maxiter), nodes, []
    nodes, rule = 1, _rule_for(sample_of(design.integrated), path)
    while rule.nodes > nodes:
        nodes = rule.nodes
        path = _maximised_again(design, goal, nodes, path, tol, maxiter)
        # Where an integrand has two modes, the rule jumps with the one that it is centred on. A
        # finer rule jumps less, so a search that stalled is tried with twice the nodes.
        is_stalled = (
            path.failure == STALLED and 2 * nodes <= candidate_node_counts(design.integrated)[-1]
        )
        prior = goal(design.integrated).prior
        llf = None if is_stalled else path.value.llf - (prior(path.theta).llf if prior else 0)
        rule = _rule_for(design.integrated, path, nodes * (2 if is_stalled else 1), llf)
    if rule.error <= ACCURACY or path.failure:
        return path, nodes, []
    alarm = (
        f"Even with {nodes} nodes the log-likelihood is uncertain by about {rule.error:.2g}, "
        "because the groups differ widely and each says little. sample() needs no such integral."
    )
    return path, nodes, [alarm]


def _remedy(design: Design) -> str:
    return "integration='auto'" if candidate_node_counts(design.integrated) else "sample()"


def with_cause(design: Design, path: Path) -> Path:
    """The path of a search, with the cause if it failed on a spike of Laplace's approximation."""
    if not path.failure or not is_breaking_down(design.integrated, path.theta):
        return path
    return path._replace(
        failure="the Laplace approximation breaks down, because a group of zeros can be either "
        f"extra zeros or a low rate. Use {_remedy(design)}"
    )


@np.errstate(all="ignore")
def laplace_cautions(
    design: Design, theta: Array, covariance: Array
) -> tuple[list[str], list[str]]:
    """Notes and alarms on a fit by Laplace's approximation."""
    gain, gradient = laplace_error(design.integrated, theta)
    shift = np.sqrt(abs(gradient @ covariance @ gradient))
    if shift > _SHIFT:
        has_series = any(group.series for group in design.groups)
        where = "in a latent series" if has_series else "in small groups"
        alarm = (
            f"The Laplace approximation is likely to be off here, as it is for small counts "
            f"{where}: a better integral would move the estimates by over half a standard error. "
            f"Use {_remedy(design)}."
        )
        return [], [alarm]
    if abs(gain) > _GAIN:
        note = (
            f"The Laplace approximation leaves the log-likelihood off by roughly {abs(gain):.1f}, "
            "which hardly moves the estimates, but matters in a comparison with another model."
        )
        return [note], []
    return [], []
