"""A truncated distribution whose rate μ lies far above the upper end of its range.

Under separation, as when a level's counts are all at that end, the MLE of μ is infinite. Then
ln P(y) and ln P(range) are both about -μ, and their difference is lost in rounding. So each row is
evaluated at a cap on ln μ, the first at which ln P(range) is below `least_log_total`. A Poisson
count has its highest value m there with a probability of about 1 - √m/10⁶. Beyond the cap, ln P(y)
follows its asymptote: linear in 1/μ for the highest count, and in ln μ for the others.

A zero part ω competes with P(range), which can be far smaller than any float. So a negligible ω
is taken as 0, and the derivatives in an ω of 0 are kept finite.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.families.base import Family
from bayescount.families.kernels.loops import blank_rows
from bayescount.families.tails.sums import between_loop
from bayescount.support.compilation import Array, compiled, jitable, joining, reads, writes

#: The highest cap on ln μ that is tried. A row that needs none up to here keeps its own rate.
_LAST_CAP = 60.0
_NEGLIGIBLE_OMEGA = 1e-90
#: The log of the largest derivative in ω. Its square is still a float.
_LOG_LARGEST_DERIVATIVE = 200.0


@jitable
def least_log_total(highest: float) -> float:
    """The ln P(range) at which the rounding in a row's Hessian is about 1e-4 of its value."""
    return -1e6 * math.sqrt(highest)


def has_zero_part(base: Family) -> bool:
    """Whether the last argument of a family for one count is the ω of a zero part."""
    return any(parameter.of_zeros for parameter in base.parameters)


@cache
def capping(base: Family) -> Any:
    """``capped(p, lowest, highest)``: a copy of the arguments (n, K), with ln μ at most its cap."""
    sum_between, has_omega = between_loop(base), has_zero_part(base)

    def capped(p: Array, lowest: float, highest: float) -> Array:
        found, least = p.copy(), least_log_total(highest)
        if has_omega:
            found[:, -1] = np.where(p[:, -1] < _NEGLIGIBLE_OMEGA, 0.0, p[:, -1])
        cap = math.log(-least) + 0.1
        rows = np.flatnonzero(p[:, 0] > cap)
        while len(rows) and cap < _LAST_CAP:
            trial, ends = found[rows], np.empty((len(rows), 2))
            trial[:, 0], ends[:, 0], ends[:, 1] = cap, lowest, highest
            total, total_g, total_h = blank_rows(len(rows), p.shape[1])
            sum_between(ends, trial, 0.0, 0.0, total, total_g, total_h)
            for i in rows[total < least]:
                found[i, 0] = cap
            for i in rows[total == -math.inf]:  # the kernel does not reach this far
                found[i, 0] = cap - 1
            cap += 1
            rows = rows[found[rows][:, 0] > cap]
        return found

    return joining(capped, f"{base.symbol}_capped")


@jitable
def _highest_count(logp: float, g: Array, h: Array, excess: float) -> float:
    """ln P of the highest count at `excess` beyond the cap on ln μ. Updates `g` and `h` too."""
    decay = math.exp(-excess)
    score = min(max(g[0], 0.0), -logp)
    g[0], h[0, 0] = score * decay, -score * decay
    for a in range(1, len(g)):
        g[a] += h[a, 0] * (1 - decay)
        h[a, 0] *= decay
    return logp + score * (1 - decay)


def _beyond_caps(
    y: Array, highest: float, has_omega: bool, p: Array, capped: Array, total: Array,
    logp: Array, g: Array, h: Array,
) -> None:  # fmt: skip
    """Extrapolate the log-probabilities and derivatives, in place, from `capped` to `p`."""
    last = p.shape[1] - 1
    for i in range(len(y)):
        excess = p[i, 0] - capped[i, 0]
        if excess > 0 and y[i, -1] >= highest and total[i] < least_log_total(highest):
            logp[i] = _highest_count(logp[i], g[i], h[i], excess)
        elif excess > 0:
            g[i, 0] = min(g[i, 0], 0.0)
            logp[i] += g[i, 0] * excess
            for a in range(last + 1):
                h[i, a, 0] = 0.0
        is_dropped = p[i, last] > capped[i, last]
        if (
            has_omega
            and capped[i, last] == 0
            and (is_dropped or total[i] < -_LOG_LARGEST_DERIVATIVE)
        ):
            derivative = 0.0 if is_dropped else math.exp(_LOG_LARGEST_DERIVATIVE)
            g[i, last] = derivative if y[i, 0] == 0 else -derivative
            for a in range(last):
                h[i, last, a] = 0.0
            h[i, last, last] = -g[i, last] * derivative


@cache
def beyond_caps() -> Any:
    """The compiled loop that takes rows from their capped arguments to their own."""
    inputs = reads(2), numba.float64, numba.boolean, reads(2), reads(2), reads(1)
    signature = numba.void(*inputs, writes(1), writes(2), writes(3))
    return compiled(_beyond_caps, "beyond_caps", signature)


def capped_columns(base: Family, ends: tuple[float, float], columns: Any) -> list[Any]:
    """Argument columns, which may be jets, with ln μ capped as `capping` does it."""
    if math.isinf(ends[1]):
        return list(columns)
    values = np.column_stack([getattr(column, "value", column) for column in columns]).astype(float)
    capped = capping(base)(np.ascontiguousarray(values), *ends)
    return [
        column * (new == old) + np.where(new == old, 0, new)
        for column, old, new in zip(columns, values.T, capped.T, strict=True)
    ]
