"""What every dependence has in common: the family that it makes of two margins.

A dependence sees each margin through two numbers: ln P(y), and one *summary*, such as the log of a
tail. So its kernel has five arguments, whatever the margins are:

    (summary₁, ln P(y₁), summary₂, ln P(y₂), its own parameter)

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


class Dependence(NamedTuple):
    """A way to join two margins."""

    name: str
    title: str
    parameter: Parameter
    #: Its y holds a *mark* of each margin: the side of the tail, or the count.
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
    slots: Array, outer_g: Array, outer_h: Array, inner_g: Array, inner_h: Array, g: Array, h: Array
) -> None:
    """From the derivatives in the five to those in the arguments.

    `inner_g` (4, n, S) and `inner_h` hold those of the first four in their own margin's arguments,
    which stand at `linear_predictors` (2, S). The narrower margin's are padded with zeros, at slot 0.
    """
    last, width = g.shape[1] - 1, slots.shape[1]
    for i in range(len(g)):
        by, bend, slopes, bends = outer_g[i], outer_h[i], g[i], h[i]
        clear(slopes, bends, last + 1)
        slopes[last], bends[last, last] = by[4], bend[4, 4]
        for margin in range(2):
            tail, point, own = 2 * margin, 2 * margin + 1, slots[margin]
            of_tail, of_point = inner_g[tail, i], inner_g[point, i]
            for a in range(width):
                t, p = of_tail[a], of_point[a]
                slopes[own[a]] += by[tail] * t + by[point] * p
                bends[last, own[a]] += bend[4, tail] * t + bend[4, point] * p
                with_tail = bend[tail, tail] * t + bend[point, tail] * p
                with_point = bend[point, tail] * t + bend[point, point] * p
                for b in range(a + 1):
                    inner = by[tail] * inner_h[tail, i, a, b] + by[point] * inner_h[point, i, a, b]
                    bends[own[a], own[b]] += (
                        with_tail * of_tail[b] + with_point * of_point[b] + inner
                    )
                with_tail, with_point = (
                    bend[2, 0] * t + bend[2, 1] * p,
                    bend[3, 0] * t + bend[3, 1] * p,
                )
                for b in range(width if margin == 0 else 0):  # across the two margins
                    across = with_tail * inner_g[2, i, b] + with_point * inner_g[3, i, b]
                    bends[max(own[a], slots[1, b]), min(own[a], slots[1, b])] += across


@cache
def _chaining() -> Any:
    derivatives = reads(2), reads(3), reads(3), reads(4), writes(2), writes(3)
    return by_address(_chain_rule, "chain_rule", numba.void(reads(2, np.uint64), *derivatives))


def _margin_loop(dependence: Dependence, margin: Family, response: int, slots: Array) -> Any:
    """Writes one margin's two of the five arguments, their derivatives, and its mark."""
    summary, point, size, at = (
        dependence.summary(margin),
        margin.compile(),
        margin.size,
        2 * response,
    )

    def loop(y: Array, p: Array, marks: Array, five: Array, g: Array, h: Array) -> None:
        counts, own, logs = np.empty((len(y), 2)), np.empty((len(y), size)), np.empty(len(y))
        counts[:, 0] = counts[:, 1] = y[:, response]
        for j in range(size):
            own[:, j] = p[:, slots[j]]
        summary(counts, own, logs, g[at], h[at])
        five[:, at] = logs
        if size == g.shape[2]:
            point(counts[:, :1].copy(), own, logs, g[at + 1], h[at + 1])
        else:  # a family's loop takes arrays of its own width only
            _, own_g, own_h = blank_rows(len(y), size)
            point(counts[:, :1].copy(), own, logs, own_g, own_h)
            for a in range(size):
                g[at + 1, :, a] = own_g[:, a]
                for b in range(a + 1):
                    h[at + 1, :, a, b] = own_h[:, a, b]
        five[:, at + 1] = logs
        marks[:, response] = counts[:, 1]

    return joining(loop, f"{dependence.name}_{margin.symbol}_{'_'.join(map(str, slots))}")


def _loop(dependence: Dependence, margins: Margins) -> Callable[..., None]:
    width = max(map(len, margins.argument_positions))
    slots = np.array(
        [np.pad(own, (0, width - len(own))) for own in margins.argument_positions], np.uint64
    )
    first, second = (
        _margin_loop(dependence, margin, j, slots[j]) for j, margin in enumerate(margins.families)
    )
    join, chain_rule = _joining_loop(dependence), _chaining()

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        n = len(y)
        marks, five = np.empty((n, 2)), np.empty((n, 5))
        inner_g, inner_h = np.zeros((4, n, width)), np.zeros((4, n, width, width))
        first(y, p, marks, five, inner_g, inner_h)
        second(y, p, marks, five, inner_g, inner_h)
        five[:, 4] = p[:, -1]
        _, outer_g, outer_h = blank_rows(n, 5)
        join(marks, five, logp, outer_g, outer_h)
        chain_rule(slots, outer_g, outer_h, inner_g, inner_h, g, h)

    return loop


def _correlation(sample: Sample) -> float:
    residuals = (sample.y - sample.mu) / np.sqrt(sample.mu)
    (first, cross), (_, second) = np.cov(residuals.T, aweights=sample.share, ddof=0)
    return float(np.clip(np.nan_to_num(cross / np.sqrt(first * second)), -0.8, 0.8))


def joined(dependence: Dependence, families: Sequence[Family]) -> Family:
    """The family of two counts. Its arguments are those of independent ones, and one more."""
    apart, margins, own = independent(families), Margins(families), dependence.parameter

    def covariance(*arguments: Array) -> list[list[Array]]:
        first, second = margins.variances(*arguments)
        cross = dependence.covariance(margins, *arguments)
        return [[first, cross], [cross, second]]

    def starts(sample: Sample) -> list[Start]:
        value = dependence.start(_correlation(sample))
        return [Start(shares, [*others, value]) for shares, others in margins.starts(sample)]

    return replace(
        apart,
        name=f"{dependence.name}({apart.name})",
        title=f"{dependence.title} {apart.title.removeprefix('independent ')}",
        kernel=no_kernel,
        assemble=lambda: _loop(dependence, margins),
        parameters=(*apart.parameters, own),
        moments=Moments(margins.mean, covariance, apart.moments.formula, margins.variances),
        distribution=Distribution(
            lambda *inputs: dependence.draw(margins, *inputs), margin=margins.margin
        ),
        starts=apart.starts._replace(ordinary=starts),
        nests={
            apart.name: (own.name,),
            **{name: (*zeroed, own.name) for name, zeroed in apart.nests.items()},
            **{f"{dependence.name}({name})": zeroed for name, zeroed in apart.nests.items()},
        },
        constraints=dependence.constraints(margins),
    )
