"""Truncated and censored counts of any family.

    ln P = ln P(low ≤ Y ≤ high) - ln P(lowest ≤ Y ≤ highest)

The first range is what a row is known to lie in, which is one count unless it is censored. The
second is what can be observed at all. Censoring changes only the likelihood, so moments and draws
are those of the count itself. Truncation changes the distribution.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.families.base import Distribution, Family, Moments, Variance
from bayescount.families.kernels.loops import as_log_probability, blank_rows, no_kernel
from bayescount.families.response import EVERY_COUNT
from bayescount.families.tails.far_above import beyond_caps, capped_columns, capping, has_zero_part
from bayescount.families.tails.quantiles import draw_within
from bayescount.families.tails.sums import Weighting, between, between_loop, log_sum
from bayescount.support.compilation import Array, compiled, reads, writes


def _divide(
    y: Array, ends: Array, total: Array, total_g: Array, total_h: Array,
    logp: Array, g: Array, h: Array,
) -> None:  # fmt: skip
    """Condition each row, in place, on its count lying in the observable range `ends`."""
    for i in range(len(y)):
        is_possible = ends[i, 0] <= y[i, 0] <= ends[i, 1]
        logp[i] = as_log_probability(logp[i] - total[i]) if is_possible else -math.inf
        for a in range(g.shape[1]):
            g[i, a] -= total_g[i, a]
            for b in range(a + 1):
                h[i, a, b] -= total_h[i, a, b]


@cache
def _compiled_divide() -> Any:
    totals, rows = (reads(1), reads(2), reads(3)), (writes(1), writes(2), writes(3))
    return compiled(_divide, "divide", numba.void(reads(2), reads(2), *totals, *rows))


def _loop(base: Family, lowest: float, highest: float) -> Callable[..., None]:
    exact, sum_between, divide = base.compile(), between_loop(base), _compiled_divide()
    capped, extend, has_omega = capping(base), beyond_caps(), has_zero_part(base)

    def loop(y: Array, arguments: Array, logp: Array, g: Array, h: Array) -> None:
        p = capped(arguments, lowest, highest) if highest < math.inf else arguments.copy()
        if y.shape[1] == 1:
            exact(y, p, logp, g, h)
        else:
            sum_between(y, p, 0.0, 0.0, logp, g, h)
        if lowest > 0 or highest < math.inf:
            ends = np.empty((len(y), 2))
            ends[:, 0], ends[:, 1] = lowest, highest
            total, total_g, total_h = blank_rows(len(p), p.shape[1])
            sum_between(ends, p, 0.0, 0.0, total, total_g, total_h)
            divide(y, ends, total, total_g, total_h, logp, g, h)
            if highest < math.inf:
                extend(y, highest, has_omega, arguments, p, total, logp, g, h)

    return loop


def moment_between(base: Family, ends: Any, power: int, arguments: Any) -> Any:
    """E[Y^power | low ≤ Y ≤ high], for argument columns or jets."""
    first, *others = arguments
    log_total = log_sum(first, others, base, ends)
    if np.array_equal(ends, (1, math.inf)) and not base.constraints:  # a 0 adds nothing
        [mean] = base.moments.mean(*arguments)
        whole = mean if power == 1 else base.variances(*arguments)[0] + mean**2
        return np.exp(np.log(whole) - log_total)
    return np.exp(log_sum(first, others, base, ends, Weighting(float(power))) - log_total)


def described(ends: tuple[float, float]) -> str:
    """A range of counts in words."""
    return f"{ends[0]:.0f} or more" if math.isinf(ends[1]) else f"{ends[0]:.0f} to {ends[1]:.0f}"


def _truncated(base: Family, ends: tuple[float, float]) -> Family:
    distribution = base.require_distribution("Truncation")

    def moment(power: int, arguments: Any) -> Any:
        return moment_between(base, ends, power, capped_columns(base, ends, arguments))

    def table_of(arguments: Any) -> Array:
        return np.column_stack(capped_columns(base, ends, arguments))

    def covariance(*arguments: Array) -> list[list[Array]]:
        return [[np.maximum(moment(2, arguments) - moment(1, arguments) ** 2, 0)]]

    def draw(generator: np.random.Generator, *arguments: Array) -> list[Array]:
        if distribution.draw_positive and ends == (1, math.inf):
            return [distribution.draw_positive(generator, *arguments)]
        return [draw_within(base, generator, table_of(arguments), ends)]

    def margin(response: int, largest: int, *arguments: Array) -> Array:
        counts, columns = np.arange(largest + 1.0), table_of(arguments)
        y, rows = np.tile(counts, len(columns))[:, None], np.repeat(columns, len(counts), axis=0)
        logp = base.logpmf(y, rows).reshape(len(columns), -1)
        logp[:, (counts < ends[0]) | (counts > ends[1])] = -np.inf
        return np.exp(logp - between(base, ends, columns).logp[:, None])

    def latent(_: Family, y: Array, arguments: Array) -> dict[str, Array]:
        assert distribution.latent is not None
        return distribution.latent(base, y, arguments)

    return replace(
        base,
        title=f"truncated {base.title}",
        moments=Moments(
            lambda *arguments: [moment(1, arguments)],
            covariance,
            Variance("", (f"before truncation, {base.moments.formula.statement()}",)),
        ),
        distribution=Distribution(draw, margin=margin, latent=distribution.latent and latent),
    )


def partly_observed(base: Family, ends: tuple[float, float], censored: bool) -> Family:
    """The truncated or censored form of a family for one count.

    Its loop takes one column of counts, or two columns with the ends of each row's range.
    """
    family = base if ends == EVERY_COUNT else _truncated(base, ends)
    distribution = family.require_distribution("Censoring")._replace(tail=None)
    return replace(
        family,
        title=f"censored {family.title}" if censored else family.title,
        kernel=no_kernel,
        assemble=lambda: _loop(base, *ends),
        response_type=base.response_type._replace(ends=ends, is_censored=censored),
        distribution=distribution._replace(latent=None) if censored else distribution,
    )
