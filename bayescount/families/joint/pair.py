"""What every dependence has in common: the family that it makes of two margins.

A dependence sees each margin through two numbers: ln P(y), and one *summary*, such as the log of a
tail. So its kernel has five arguments, whatever the margins are:

    (summary₁, ln P(y₁), summary₂, ln P(y₂), the association parameter)

The chain rule then takes its derivatives to the family's arguments. Margins, dependences and the
chain rule are each compiled alone, so a new combination of them costs nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from bayescount.families.base import (
    Constraint,
    Distribution,
    Family,
    Moments,
    Parameter,
    Sample,
    Start,
)
from bayescount.families.independent import Margins, independent
from bayescount.families.kernels.loops import Kernel, blank_rows, clear, loop_over, no_kernel
from bayescount.support.addresses import by_address
from bayescount.support.compilation import Array, joining, reads, writes

#: The positions of the arguments of a dependence's kernel, and their number.
SUMMARY1, LOG_PMF1, SUMMARY2, LOG_PMF2, ASSOCIATION = range(5)
OUTER_SIZE = 5


class Dependence(NamedTuple):
    """A way to join two margins."""

    name: str
    title: str
    parameter: Parameter
    #: The kernel in the five arguments. Its y holds a *mark* of each margin, which is the side of
    #: the tail for a copula, and otherwise the count.
    kernel: Kernel
    #: margin -> loop(y, p, logp, g, h). Each row of y holds the count, and then the mark.
    summary: Callable[[Family], Any]
    #: (margins, *arguments) -> Cov(Y₁, Y₂).
    covariance: Callable[..., Array]
    #: (margins, generator, *arguments) -> draws of both.
    draw: Callable[..., list[Array]]
    #: A starting value of the parameter, from the residuals' correlation.
    start: Callable[[float], float]
    constraints: Callable[[Margins], tuple[Constraint, ...]] = lambda margins: ()


@cache
def _joining_loop(dependence: Dependence) -> Any:
    return loop_over(dependence.kernel, f"{dependence.name}_dependence")


def _chain_rule(
    positions: Array,
    outer_g: Array,
    outer_h: Array,
    inner_g: Array,
    inner_h: Array,
    g: Array,
    h: Array,
) -> None:
    """Turn derivatives in the dependence's five arguments into those in the family's.

    `inner_g` (4, n, S) and `inner_h` hold the derivatives of the first four in their own margin's
    arguments, which stand at `positions` (2, S). The narrower margin's are padded with zeros, at
    position 0.
    """
    last, width = g.shape[1] - 1, positions.shape[1]
    for i in range(len(g)):
        outer_gradient, outer_hessian, gradient, hessian = outer_g[i], outer_h[i], g[i], h[i]
        clear(gradient, hessian, last + 1)
        gradient[last], hessian[last, last] = (
            outer_gradient[ASSOCIATION],
            outer_hessian[ASSOCIATION, ASSOCIATION],
        )
        for margin in range(2):
            tail, point, own = 2 * margin, 2 * margin + 1, positions[margin]
            of_tail, of_point = inner_g[tail, i], inner_g[point, i]
            for a in range(width):
                t, p = of_tail[a], of_point[a]
                gradient[own[a]] += outer_gradient[tail] * t + outer_gradient[point] * p
                hessian[last, own[a]] += (
                    outer_hessian[ASSOCIATION, tail] * t + outer_hessian[ASSOCIATION, point] * p
                )
                with_tail = outer_hessian[tail, tail] * t + outer_hessian[point, tail] * p
                with_point = outer_hessian[point, tail] * t + outer_hessian[point, point] * p
                for b in range(a + 1):
                    inner = (
                        outer_gradient[tail] * inner_h[tail, i, a, b]
                        + outer_gradient[point] * inner_h[point, i, a, b]
                    )
                    hessian[own[a], own[b]] += (
                        with_tail * of_tail[b] + with_point * of_point[b] + inner
                    )
                with_tail, with_point = (
                    outer_hessian[SUMMARY2, SUMMARY1] * t + outer_hessian[SUMMARY2, LOG_PMF1] * p,
                    outer_hessian[LOG_PMF2, SUMMARY1] * t + outer_hessian[LOG_PMF2, LOG_PMF1] * p,
                )
                for b in range(width if margin == 0 else 0):  # across the two margins
                    across = (
                        with_tail * inner_g[SUMMARY2, i, b] + with_point * inner_g[LOG_PMF2, i, b]
                    )
                    hessian[max(own[a], positions[1, b]), min(own[a], positions[1, b])] += across


@cache
def _compiled_chain_rule() -> Any:
    derivatives = reads(2), reads(3), reads(3), reads(4), writes(2), writes(3)
    return by_address(_chain_rule, "chain_rule", numba.void(reads(2, np.uint64), *derivatives))


def _margin_loop(dependence: Dependence, margin: Family, response: int, positions: Array) -> Any:
    """A loop that writes one margin's summary and ln P(y), their derivatives, and its mark."""
    summary, point, size, at = (
        dependence.summary(margin),
        margin.compile(),
        margin.size,
        2 * response,
    )

    def loop(y: Array, p: Array, marks: Array, outer_p: Array, g: Array, h: Array) -> None:
        counts, own, logs = np.empty((len(y), 2)), np.empty((len(y), size)), np.empty(len(y))
        counts[:, 0] = counts[:, 1] = y[:, response]
        for j in range(size):
            own[:, j] = p[:, positions[j]]
        summary(counts, own, logs, g[at], h[at])
        outer_p[:, at] = logs
        if size == g.shape[2]:
            point(counts[:, :1].copy(), own, logs, g[at + 1], h[at + 1])
        else:  # a family's loop takes arrays of its own width only
            _, own_g, own_h = blank_rows(len(y), size)
            point(counts[:, :1].copy(), own, logs, own_g, own_h)
            for a in range(size):
                g[at + 1, :, a] = own_g[:, a]
                for b in range(a + 1):
                    h[at + 1, :, a, b] = own_h[:, a, b]
        outer_p[:, at + 1] = logs
        marks[:, response] = counts[:, 1]

    return joining(loop, f"{dependence.name}_{margin.symbol}_{'_'.join(map(str, positions))}")


def _loop(dependence: Dependence, margins: Margins) -> Callable[..., None]:
    width = max(map(len, margins.argument_positions))
    positions = np.array(
        [np.pad(own, (0, width - len(own))) for own in margins.argument_positions], np.uint64
    )
    first, second = (
        _margin_loop(dependence, margin, j, positions[j])
        for j, margin in enumerate(margins.families)
    )
    join, chain_rule = _joining_loop(dependence), _compiled_chain_rule()

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        n = len(y)
        marks, outer_p = np.empty((n, 2)), np.empty((n, OUTER_SIZE))
        inner_g, inner_h = np.zeros((4, n, width)), np.zeros((4, n, width, width))
        first(y, p, marks, outer_p, inner_g, inner_h)
        second(y, p, marks, outer_p, inner_g, inner_h)
        outer_p[:, ASSOCIATION] = p[:, -1]
        _, outer_g, outer_h = blank_rows(n, OUTER_SIZE)
        join(marks, outer_p, logp, outer_g, outer_h)
        chain_rule(positions, outer_g, outer_h, inner_g, inner_h, g, h)

    return loop


def _correlation(sample: Sample) -> float:
    residuals = (sample.y - sample.mu) / np.sqrt(sample.mu)
    (first, cross), (_, second) = np.cov(residuals.T, aweights=sample.share, ddof=0)
    return float(np.clip(np.nan_to_num(cross / np.sqrt(first * second)), -0.8, 0.8))


def joined(dependence: Dependence, families: Sequence[Family]) -> Family:
    """The family of two dependent counts.

    Its arguments are those of the independent counts, and then the association parameter.
    """
    unjoined, margins, own = independent(families), Margins(families), dependence.parameter

    def covariance(*arguments: Array) -> list[list[Array]]:
        first, second = margins.variances(*arguments)
        cross = dependence.covariance(margins, *arguments)
        return [[first, cross], [cross, second]]

    def starts(sample: Sample) -> list[Start]:
        value = dependence.start(_correlation(sample))
        return [Start(shares, [*others, value]) for shares, others in margins.starts(sample)]

    return replace(
        unjoined,
        name=f"{dependence.name}({unjoined.name})",
        title=f"{dependence.title} {unjoined.title.removeprefix('independent ')}",
        kernel=no_kernel,
        assemble=lambda: _loop(dependence, margins),
        parameters=(*unjoined.parameters, own),
        moments=Moments(margins.mean, covariance, unjoined.moments.formula, margins.variances),
        distribution=Distribution(
            lambda *inputs: dependence.draw(margins, *inputs), margin=margins.margin
        ),
        starts=unjoined.starts._replace(ordinary=starts),
        nests={
            unjoined.name: (own.name,),
            **{name: (*zeroed, own.name) for name, zeroed in unjoined.nests.items()},
            **{f"{dependence.name}({name})": zeroed for name, zeroed in unjoined.nests.items()},
        },
        constraints=dependence.constraints(margins),
    )
