"""ln P(low ≤ Y ≤ high) for any kernel of one response, and so its CDF and survival function.

    P = Σ P(k),     ∇ln P = Σ wₖgₖ,     ∇²ln P = Σ wₖ(Hₖ + gₖgₖ') - ∇ln P ∇ln P',     wₖ = P(k)/P

The sum starts at its largest term and walks outward until the rest is negligible, so a far tail
keeps all its digits. Where the terms change slowly a run of them is summed from a few values, so
the cost hardly grows with the count or the weight of the tail. The pmf must have a single mode
among the positive counts, and may have any probability at 0.

With each term times k^power·exp(-tilt·k), the same sums give moments and Laplace transforms.
"""

import math
from collections.abc import Sequence
from functools import cache, singledispatch
from typing import Any, NamedTuple

import numba
import numpy as np

from bayescount.families.base import Family
from bayescount.families.kernels.block_sums import EXACT_LEVEL, NODES, POINTS, WEIGHTS
from bayescount.families.kernels.jet import Jet, through
from bayescount.families.kernels.loops import LOOP, TAIL_SIDE, Rows, blank_rows, clear, loop_over
from bayescount.support.addresses import by_address, caller
from bayescount.support.compilation import (
    Array,
    joining,
    reads,
    subroutine,
    writes,
)

#: Beyond this, not every whole number is a float.
_LARGEST = 2.0**53 - 1
#: The rest of a sum is dropped when it is below this share of the total, as a logarithm.
_NEGLIGIBLE = -40.0
#: ln P may change by this much along a run that is summed from a few values.
_SMOOTH = 2.0
#: A log-probability above this is computed from its complement, which keeps more digits.
_NEARLY_ALL = math.log(0.9)
#: A kernel's terms are as large as k ln k, so past this count it has lost half of its digits.
_IMPRECISE = 1e8
#: Below this ln P, the terms' gradients are large and alike, so their covariance needs centring.
_FAR_TAIL = -100.0


class Row(NamedTuple):
    """One row's arguments (1, K), and the derivatives of its sum."""

    #: The address of the family's loop, so that these functions are compiled once for all.
    loop: int
    p: Array
    #: The number of arguments, K. In a pair, `g` and `h` have the width of the wider margin, and
    #: their entries beyond K are left alone.
    size: int
    g: Array
    h: Array
    power: float
    tilt: float
    #: Work arrays for a single term: the count that the family's loop reads, and its output.
    y: Array
    term: Array
    term_g: Array
    term_h: Array
    #: What is subtracted from each term's gradient before the sum. It is 0 except in a far tail.
    centre: Array


class Weighting(NamedTuple):
    """A factor k^power·exp(-tilt·k) for the term of each count k."""

    power: float = 0.0
    tilt: float = 0.0


UNWEIGHTED = Weighting()
_call = caller(LOOP)


@subroutine
def _term(row: Row, k: float) -> float:
    """ln P(k) with its weighting. The derivatives are left in `row.term_g` and `row.term_h`."""
    row.y[0, 0] = k
    clear(row.term_g[0], row.term_h[0], row.size)
    _call(row.loop, (row.y, row.p, row.term, row.term_g, row.term_h))
    logp: float = row.term[0] - row.tilt * k
    if row.power > 0:
        logp += row.power * math.log(k)
    return logp


@subroutine
def _add(row: Row, k: float, weight: float, scale: float) -> float:
    """Add the derivatives of weight·P(k)/exp(scale) to the row's, and return that term."""
    term = weight * math.exp(_term(row, k) - scale)
    if term != 0:
        for i in range(row.size):
            row.term_g[0, i] -= row.centre[i]
            row.g[i] += term * row.term_g[0, i]
            for j in range(i + 1):
                row.h[i, j] += term * (row.term_h[0, i, j] + row.term_g[0, i] * row.term_g[0, j])
    return term


@subroutine
def _mode(row: Row, low: float, high: float) -> float:
    """The most probable count from `low` ≥ 1 to `high`: bracket it by doubling, then trisect."""
    k = low
    while 2 * k < high and _term(row, 2 * k) > _term(row, k):
        low = k
        k *= 2
    high = min(high, 2 * k)
    while low < high:
        third = (high - low) // 3
        if _term(row, low + third) >= _term(row, high - third):
            high -= third + 1
        else:
            low += third + 1
    return low


@subroutine
def _is_smooth(row: Row, first: float, last: float) -> bool:
    """Whether a run is far from 0 for its length, and its terms are of similar size."""
    if abs(last - first) > min(first, last) / 2:
        return False
    rounding = 1e-14 * first * math.log(first)
    return abs(_term(row, last) - _term(row, first)) <= _SMOOTH + rounding


@subroutine
def _walk(row: Row, k: float, end: float, step: float, scale: float) -> float:
    """Σ P/exp(scale) from k to `end`, away from the mode, in runs that are as long as is safe."""
    total = 0.0
    level = EXACT_LEVEL
    while step * (end - k) >= 0 and _term(row, k) + math.log(k) > scale + _NEGLIGIBLE:
        level += 1
        while 2.0**level > abs(end - k) + 1:
            level -= 1
        while level > EXACT_LEVEL and not _is_smooth(row, k, k + step * (2.0**level - 1)):
            level -= 1
        for j in range(min(2**level, POINTS)):
            total += _add(row, k + step * NODES[level, j], WEIGHTS[level, j], scale)
        k += step * 2.0**level
    return total


@subroutine
def _log_sum(row: Row, low: float, high: float) -> float:
    """ln Σ P(k). The row is left with the derivatives of the sum itself, divided by the sum."""
    clear(row.g, row.h, row.size)
    if not low <= high:
        return -math.inf
    first = max(low, 1.0)
    mode = _mode(row, first, high) if first <= high else 0.0
    scale = max(_term(row, mode), _term(row, low))
    if scale == -math.inf:
        return scale
    total = _add(row, 0.0, 1.0, scale) if low == 0 else 0.0
    if mode > 0:
        total += _walk(row, mode, high, 1.0, scale)
        total += _walk(row, mode - 1, first, -1.0, scale)
    _multiply(row, 1 / total)
    return scale + math.log(total)


@subroutine
def _multiply(row: Row, factor: float) -> None:
    for i in range(row.size):
        row.g[i] *= factor
        for j in range(i + 1):
            row.h[i, j] *= factor


@subroutine
def _complement(row: Row, logp: float) -> float:
    """ln(1 - P) from ln P. The row's derivatives become those of 1 - P, divided by 1 - P."""
    rest = math.log1p(-math.exp(logp))
    _multiply(row, -math.exp(logp - rest))
    return rest


@subroutine
def _log_tail(row: Row, count: float, is_upper: bool) -> float:
    """ln P(Y > count) or ln P(Y ≤ count).

    The upper tail is summed where it is small, unless it reaches counts too large for the kernel.
    """
    lower = _log_sum(row, 0.0, count)
    far = _IMPRECISE + 10 * count
    mass_far_out = far * math.exp(_term(row, far))
    is_too_long = 1e-12 < -lower < 1e6 * mass_far_out
    if lower < _NEARLY_ALL or is_too_long:
        return _complement(row, lower) if is_upper else lower
    upper = min(_log_sum(row, count + 1, _LARGEST), 0.0)
    return upper if is_upper else _complement(row, upper)


@subroutine
def _is_all_above(row: Row, low: float, largest: float) -> bool:
    """Whether the counts below `low` have a negligible probability, as at a very large rate."""
    return largest == _LARGEST and _log_sum(row, 0.0, low - 1) < _FAR_TAIL


@subroutine
def log_between(row: Row, low: float, high: float, largest: float) -> float:
    """ln P(low ≤ Y ≤ high) for one row, whose `g` and `h` are filled as by a kernel."""
    if math.isnan(low) or math.isnan(high):
        return math.nan
    low = max(np.ceil(low), 0.0)
    high = min(np.floor(high), largest)
    is_upper = high == largest
    is_tail = low < high and (is_upper or low == 0) and row.power == row.tilt == 0
    # A pmf that is cut short, as the GP's is for δ < 0, need not sum to 1. It has no complement,
    # unless its rate is so large that the cut takes nothing from it.
    is_whole = _term(row, largest) > -math.inf if is_tail and largest == _LARGEST else False
    if is_whole or (is_tail and is_upper and low > 0 and _is_all_above(row, low, largest)):
        logp = _log_tail(row, low - 1 if is_upper else high, is_upper)
    else:
        logp = _log_sum(row, low, high)
    if -math.inf < logp < _FAR_TAIL:
        _centred_derivatives(row, low, high)
    else:
        _to_logarithm(row)
    return logp


@subroutine
def _centred_derivatives(row: Row, low: float, high: float) -> None:
    """The derivatives of ln Σ P(k), by a second pass about the mean gradient that the row holds."""
    for i in range(row.size):
        row.centre[i] = row.g[i] if math.isfinite(row.g[i]) else 0.0
    _log_sum(row, low, high)
    _to_logarithm(row)
    for i in range(row.size):
        row.g[i] += row.centre[i]
        row.centre[i] = 0.0


@subroutine
def _to_logarithm(row: Row) -> None:
    """Turn the row's derivatives of a sum, divided by the sum, into those of its logarithm."""
    for i in range(row.size):
        for j in range(i + 1):
            row.h[i, j] -= row.g[i] * row.g[j]


@subroutine
def _smaller_tail(row: Row, y: Array) -> float:
    lower = _log_sum(row, 0.0, y[0] - 1)
    upper = 1 - math.exp(lower) - math.exp(_term(row, y[0]))
    if y[0] > 0 and upper < min(math.exp(lower), 0.01):  # too small to be left as the rest
        y[TAIL_SIDE] = 1.0
        return log_between(row, y[0] + 1, math.inf, _LARGEST)
    y[TAIL_SIDE] = -1.0
    _to_logarithm(row)
    return lower


def _over_rows(
    loop: int, largest: float, ends: Array, sides: Array, p: Array, power: float, tilt: float,
    logp: Array, g: Array, h: Array,
) -> None:  # fmt: skip
    """Each row's log sum between its `ends` or, if `sides` is not empty, its smaller tail."""
    y, (term, term_g, term_h) = np.empty((1, 1)), blank_rows(1, p.shape[1])
    size, centre = p.shape[1], np.zeros(p.shape[1])
    for i in range(len(p)):
        own = p[i : i + 1]
        row = Row(loop, own, size, g[i], h[i], power, tilt, y, term, term_g, term_h, centre)
        if len(sides):
            logp[i] = _smaller_tail(row, sides[i])
        else:
            logp[i] = log_between(row, ends[i, 0], ends[i, 1], largest)


@cache
def _compiled_sums() -> Any:
    number, rows = numba.float64, (reads(2), writes(2), reads(2))
    signature = numba.void(numba.intp, number, *rows, number, number, *LOOP.args[2:])
    return by_address(_over_rows, "sums_between", signature, _nrt=True)


@cache
def between_loop(family: Family) -> Any:
    """`log_between` over rows: ``loop(ends, p, power, tilt, logp, g, h)``."""
    if family.responses > 1 or family.assemble:
        raise NotImplementedError(f"The {family.title} family has no CDF here.")
    over_rows, address, is_ordinal = (
        _compiled_sums(),
        family.compile().address,
        family.response_type.is_ordinal,
    )

    def loop(
        ends: Array, p: Array, power: float, tilt: float, logp: Array, g: Array, h: Array
    ) -> None:
        largest = float(p.shape[1]) if is_ordinal else _LARGEST
        over_rows(address(), largest, ends, np.empty((0, 2)), p, power, tilt, logp, g, h)

    return joining(loop, f"{family.symbol}_between")


@cache
def smaller_tail(family: Family) -> Any:
    """A loop like the family's own, for ln P(Y < y) or, where that is near 1, for ln P(Y > y).

    Each row of its y holds the count, and at `TAIL_SIDE` receives the side: -1 or +1.
    """
    if tail := family.require_distribution("A tail").tail:
        return loop_over(tail, f"{family.symbol}_tail", numba.void(writes(2), *LOOP.args[1:]))
    over_rows, address = _compiled_sums(), family.compile().address

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        over_rows(address(), _LARGEST, y, y, p, 0.0, 0.0, logp, g, h)

    return joining(loop, f"{family.symbol}_tail")


def between(family: Family, ends: Any, arguments: Array, weighting: Weighting = UNWEIGHTED) -> Rows:
    """ln P(low ≤ Y ≤ high) and its derivatives, for ends (n, 2) or (2,) and arguments (n, K).

    The ends may be infinite: (0, y) gives the log CDF, and (y + 1, inf) the log survival function.
    """
    rows = Rows(*blank_rows(*arguments.shape))
    ends = np.broadcast_to(ends, (len(arguments), 2))
    inputs = np.ascontiguousarray(ends, float), np.ascontiguousarray(arguments, float)
    between_loop(family)(*inputs, *weighting, *rows)
    return rows


@singledispatch
def log_sum(
    first: Any, others: Sequence[Any], family: Family, ends: Any, weighting: Weighting = UNWEIGHTED
) -> Any:
    """The log sum that `between` gives, for argument columns that are arrays, jets or tensors."""
    return between(family, ends, np.column_stack([first, *others]), weighting).logp


@log_sum.register
def _(
    first: Jet, others: Sequence[Jet], family: Family, ends: Any, weighting: Weighting = UNWEIGHTED
) -> Jet:
    return through(lambda values: between(family, ends, values, weighting), [first, *others])
