"""ln P(low ≤ Y ≤ high) for any kernel of one response, and so its CDF and survival function.

    P = Σ P(k),     ∇ln P = Σ wₖgₖ,     ∇²ln P = Σ wₖ(Hₖ + gₖgₖ') - ∇ln P ∇ln P',     wₖ = P(k)/P

The sum starts at its largest term and walks outward until the rest is negligible, so a far tail
keeps all its digits. Where the terms change slowly a run of them is summed from a few values, so
the cost hardly grows with the count or the weight of the tail. The pmf must have a single mode
among the positive counts, and may have any probability at 0.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bayescount.families.base import Family, Kernel, Rows, clear
from bayescount.families.block_sums import EXACT_LEVEL, NODES, POINTS, WEIGHTS
from bayescount.support.compilation import Array, compiled, reads, writes

#: Beyond this, not every whole number is a float.
_LARGEST = 2.0**53 - 1
#: The rest of a sum is dropped when it is below this share of the total, as a logarithm.
_NEGLIGIBLE = -40.0
#: ln P may change by this much along a run that is summed from a few values.
_SMOOTH = 2.0
#: A probability above this is taken as 1 less its complement, whose digits its logarithm needs.
_NEARLY_ALL = math.log(0.9)
#: A kernel's terms are as large as k ln k, so past this count it has lost half of its digits.
_IMPRECISE = 1e8

# Like `jitable`, but not inlined: a copy of the kernel for every call takes far longer to compile.
_subroutine = register_jitable(error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


class Row(NamedTuple):
    """One row's kernel arguments, the sum's derivatives, and room for those of a single term."""

    p: Array
    g: Array
    h: Array
    y: Array
    term_g: Array
    term_h: Array


@_subroutine
def _term(kernel: Kernel, row: Row, k: float) -> float:
    """ln P(k). Its derivatives are left in the row."""
    row.y[0] = k
    clear(row.term_g, row.term_h, len(row.p))
    logp = kernel(row.y, row.p, row.term_g, row.term_h)
    return logp if logp < math.inf else -math.inf


@_subroutine
def _add(kernel: Kernel, row: Row, k: float, weight: float, scale: float) -> float:
    """Add the derivatives of weight·P(k)/exp(scale) to the row's, and return that term."""
    term = weight * math.exp(_term(kernel, row, k) - scale)
    if term != 0:
        for i in range(len(row.p)):
            row.g[i] += term * row.term_g[i]
            for j in range(i + 1):
                row.h[i, j] += term * (row.term_h[i, j] + row.term_g[i] * row.term_g[j])
    return term


@_subroutine
def _mode(kernel: Kernel, row: Row, low: float, high: float) -> float:
    """The most probable count from `low` ≥ 1 to `high`: bracket it by doubling, then trisect."""
    k = low
    while 2 * k < high and _term(kernel, row, 2 * k) > _term(kernel, row, k):
        low = k
        k *= 2
    high = min(high, 2 * k)
    while low < high:
        third = (high - low) // 3
        if _term(kernel, row, low + third) >= _term(kernel, row, high - third):
            high -= third + 1
        else:
            low += third + 1
    return low


@_subroutine
def _is_smooth(kernel: Kernel, row: Row, first: float, last: float) -> bool:
    """Whether a run is far from 0 for its length, and its terms are of similar size."""
    if abs(last - first) > min(first, last) / 2:
        return False
    rounding = 1e-14 * first * math.log(first)
    return abs(_term(kernel, row, last) - _term(kernel, row, first)) <= _SMOOTH + rounding


@_subroutine
def _walk(kernel: Kernel, row: Row, k: float, end: float, step: float, scale: float) -> float:
    """Σ P/exp(scale) from k to `end`, away from the mode, in runs that are as long as is safe."""
    total = 0.0
    level = EXACT_LEVEL
    while step * (end - k) >= 0 and _term(kernel, row, k) + math.log(k) > scale + _NEGLIGIBLE:
        level += 1
        while 2.0**level > abs(end - k) + 1:
            level -= 1
        while level > EXACT_LEVEL and not _is_smooth(kernel, row, k, k + step * (2.0**level - 1)):
            level -= 1
        for j in range(min(2**level, POINTS)):
            total += _add(kernel, row, k + step * NODES[level, j], WEIGHTS[level, j], scale)
        k += step * 2.0**level
    return total


@_subroutine
def _log_sum(kernel: Kernel, row: Row, low: float, high: float) -> float:
    """ln Σ P(k). The row is left with the derivatives of the sum itself, divided by the sum."""
    clear(row.g, row.h, len(row.p))
    if not low <= high:
        return -math.inf
    first = max(low, 1.0)
    mode = _mode(kernel, row, first, high) if first <= high else 0.0
    scale = max(_term(kernel, row, mode), _term(kernel, row, low))
    if scale == -math.inf:
        return scale
    total = _add(kernel, row, 0.0, 1.0, scale) if low == 0 else 0.0
    if mode > 0:
        total += _walk(kernel, row, mode, high, 1.0, scale)
        total += _walk(kernel, row, mode - 1, first, -1.0, scale)
    _multiply(row, 1 / total)
    return scale + math.log(total)


@_subroutine
def _multiply(row: Row, factor: float) -> None:
    for i in range(len(row.p)):
        row.g[i] *= factor
        for j in range(i + 1):
            row.h[i, j] *= factor


@_subroutine
def _complement(row: Row, logp: float) -> float:
    """Turn the sum in the row into 1 less that sum."""
    rest = math.log1p(-math.exp(logp))
    _multiply(row, -math.exp(logp - rest))
    return rest


@_subroutine
def _log_tail(kernel: Kernel, row: Row, count: float, is_upper: bool) -> float:
    """ln P(Y > count) or ln P(Y ≤ count).

    The upper tail is summed where it is small, unless it reaches counts too large for the kernel.
    """
    lower = _log_sum(kernel, row, 0.0, count)
    far = _IMPRECISE + 10 * count
    mass_far_out = far * math.exp(_term(kernel, row, far))
    is_too_long = 1e-12 < -lower < 1e6 * mass_far_out
    if lower < _NEARLY_ALL or is_too_long:
        return _complement(row, lower) if is_upper else lower
    upper = min(_log_sum(kernel, row, count + 1, _LARGEST), 0.0)
    return upper if is_upper else _complement(row, upper)


@_subroutine
def log_between(kernel: Kernel, row: Row, low: float, high: float, largest: float) -> float:
    """ln P(low ≤ Y ≤ high) for one row, whose `g` and `h` are filled as by a kernel."""
    if math.isnan(low) or math.isnan(high):
        return math.nan
    low = max(np.ceil(low), 0.0)
    high = min(np.floor(high), largest)
    # A pmf that is cut short, as the GP's is for δ < 0, need not sum to 1. It has no complement.
    sums_to_one = largest == _LARGEST and _term(kernel, row, largest) > -math.inf
    is_upper = high == largest
    if sums_to_one and low <= high and (is_upper or low == 0):
        logp = _log_tail(kernel, row, low - 1 if is_upper else high, is_upper)
    else:
        logp = _log_sum(kernel, row, low, high)
    for i in range(len(row.p)):
        for j in range(i + 1):
            row.h[i, j] -= row.g[i] * row.g[j]
    return logp


@cache
def between_loop(family: Family) -> Any:
    """`log_between` compiled over rows: ``loop(ends, p, logp, g, h, work)``, work (K + 2, K)."""
    if family.responses > 1:
        raise NotImplementedError("A pair of counts has no single CDF.")
    kernel = family.kernel
    ordinal = family.ordinal

    def loop(ends: Array, p: Array, logp: Array, g: Array, h: Array, work: Array) -> None:
        largest = float(p.shape[1]) if ordinal else _LARGEST
        for i in range(len(p)):
            row = Row(p[i], g[i], h[i], work[0, :1], work[1], work[2:])
            logp[i] = log_between(kernel, row, ends[i, 0], ends[i, 1], largest)

    signature = numba.void(reads(2), reads(2), writes(1), writes(2), writes(3), writes(2))
    return compiled(loop, f"{family.symbol}_between", signature)


def between(family: Family, ends: Array, arguments: Array) -> Rows:
    """ln P(low ≤ Y ≤ high) and its derivatives, for ends (n, 2) and arguments (n, K).

    The ends may be infinite: (0, y) gives the log CDF, and (y + 1, inf) the log survival function.
    """
    n, size = arguments.shape
    rows = Rows(np.empty(n), np.zeros((n, size)), np.zeros((n, size, size)))
    inputs = np.ascontiguousarray(ends, float), np.ascontiguousarray(arguments, float)
    between_loop(family)(*inputs, *rows, np.empty((size + 2, size)))
    return rows
