"""The compiled loops behind `Predictors`. They work a tile of rows at a time, and never allocate.

`layout` holds each parameter's slot and column, and `linear_predictors` each slot's link and offset column.
X'WX is a loop here and not a BLAS call, so that threads do not contend for BLAS's own.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from bayescount.support.addresses import by_address
from bayescount.support.compilation import Array, compiled, jitable, reads, writes

IDENTITY, LOG, LOGIT, ATANH = range(4)
LINK_CODES = {"identity": IDENTITY, "log": LOG, "logit": LOGIT, "atanh": ATANH}
NO_OFFSET = -1

#: Rows whose columns stay in the first-level cache.
TILE = 256


@jitable
def inverse_link(link: int, value: float) -> float:
    if link == LOG:
        return math.exp(value)
    if link == LOGIT:  # the floor keeps 1/value² finite in the kernels
        return 1 / (1 + math.exp(300.0 if value < -300 else -value))
    if link == ATANH:
        return math.tanh(value)
    return value


@jitable
def _link_derivatives(link: int, value: float) -> tuple[float, float]:
    """Two derivatives of an inverse link other than the identity, from its value."""
    if link == LOG:
        return value, value
    if link == LOGIT:
        return value * (1 - value), value * (1 - value) * (1 - 2 * value)
    return 1 - value * value, -2 * value * (1 - value * value)


def _fill(
    columns: Array, layout: Array, slots: Array, theta: Array, first: int, p: Array, total: Array
) -> None:
    """Write the arguments p of the rows from `first` on: offset + Xθ, through the inverse link."""
    for start in range(0, len(p), TILE):
        own, at = p[start : start + TILE], first + start
        for slot in range(len(slots)):
            link, offset = slots[slot, 0], columns[slots[slot, 1], at:]
            is_offset = slots[slot, 1] != NO_OFFSET
            for i in range(len(own)):
                total[i] = offset[i] if is_offset else 0.0
            for j in range(len(theta)):
                if layout[j, 0] == slot:
                    column, coefficient = columns[layout[j, 1], at:], theta[j]
                    for i in range(len(own)):
                        total[i] += coefficient * column[i]
            for i in range(len(own) * (link != IDENTITY)):
                total[i] = inverse_link(link, total[i])
            for i in range(len(own)):
                own[i, slot] = total[i]


def _to_linear(slots: Array, p: Array, g: Array, h: Array) -> None:
    """In place: derivatives in the linear predictors, from those in the arguments."""
    for slot in range(len(slots)):
        if slots[slot, 0] == IDENTITY:
            continue
        for i in range(len(p)):
            slope, bend = _link_derivatives(slots[slot, 0], p[i, slot])
            for earlier in range(slot):
                h[i, slot, earlier] *= slope
            for later in range(slot + 1, len(slots)):
                h[i, later, slot] *= slope
            h[i, slot, slot] = h[i, slot, slot] * slope * slope + g[i, slot] * bend
            g[i, slot] *= slope


@jitable
def _following(layout: Array, slot: int, j: int) -> int:
    """The first of a slot's parameters from j on, or else the number of parameters."""
    while j < len(layout) and layout[j, 0] != slot:
        j += 1
    return min(j, len(layout))


@jitable
def _add_products(
    columns: Array, layout: Array, at: int, left: Array, slot: int, end: int, out: Array
) -> None:
    """out += left · each of a slot's columns before `end`. Four at a time share its loads."""
    a = _following(layout, slot, 0)
    while a < end:
        b = _following(layout, slot, a + 1)
        c = _following(layout, slot, b + 1)
        d = _following(layout, slot, c + 1)
        first, second = columns[layout[a, 1], at:], columns[layout[b if b < end else a, 1], at:]
        third = columns[layout[c if c < end else a, 1], at:]
        fourth = columns[layout[d if d < end else a, 1], at:]
        with_a = with_b = with_c = with_d = 0.0
        for i in range(len(left)):
            with_a += left[i] * first[i]
            with_b += left[i] * second[i]
            with_c += left[i] * third[i]
            with_d += left[i] * fourth[i]
        for j, total in ((a, with_a), (b, with_b), (c, with_c), (d, with_d)):
            if j < end:
                out[j] += total
        a = _following(layout, slot, d + 1)


def _add_gradient(
    columns: Array, layout: Array, first: int, w: Array, g: Array, out: Array, work: Array
) -> None:
    """out += X'(wg), slot by slot."""
    for start in range(0, len(w), TILE):
        weighted = work[0, : min(TILE, len(w) - start)]
        for slot in range(g.shape[1]):
            weights, slopes = w[start:], g[start:]
            for i in range(len(weighted)):
                weighted[i] = weights[i] * slopes[i, slot]
            _add_products(columns, layout, first + start, weighted, slot, len(layout), out)


def _add_hessian(
    columns: Array, layout: Array, first: int, w: Array, h: Array, out: Array, work: Array
) -> None:
    """out += X'(wh)X, for each slot with itself and with each earlier one."""
    for start in range(0, len(w), TILE):
        weighted, scaled = work[0], work[1, : min(TILE, len(w) - start)]
        for slot in range(h.shape[1]):
            for other in range(slot + 1):
                weights, bends = w[start:], h[start:]
                for i in range(len(scaled)):
                    weighted[i] = weights[i] * bends[i, slot, other]
                for j in range(len(layout)):
                    if layout[j, 0] == slot:
                        left = columns[layout[j, 1], first + start :]
                        for i in range(len(scaled)):
                            scaled[i] = weighted[i] * left[i]
                        end = j + 1 if other == slot else len(layout)
                        _add_products(columns, layout, first + start, scaled, other, end, out[j])
    for j in range(len(layout)):
        for m in range(len(layout)):
            if (layout[m, 0], m) < (layout[j, 0], j):
                out[m, j] = out[j, m]


def _link(slots: Array, linear: Array, first: int, p: Array) -> None:
    """The arguments p of the rows from `first` on, from linear predictors (K, n)."""
    for slot in range(len(slots)):
        for i in range(len(p)):
            p[i, slot] = inverse_link(slots[slot, 0], linear[slot, first + i])


def _rows_last(
    w: Array, first: int, g: Array, h: Array, logp: Array, slopes: Array, bends: Array
) -> None:
    """Weight a kernel's output, and write its derivatives in full with the rows last."""
    for i in range(len(g)):
        logp[first + i] *= w[first + i]
    for a in range(len(slopes)):
        for i in range(len(g)):
            slopes[a, first + i] = w[first + i] * g[i, a]
    for a in range(len(bends)):
        for b in range(len(bends)):
            for i in range(len(g)):
                bends[a, b, first + i] = w[first + i] * h[i, max(a, b), min(a, b)]


class Loops(NamedTuple):
    """The loops, compiled."""

    fill: Any
    to_linear: Any
    add_gradient: Any
    add_hessian: Any


_TABLE, _ROW = reads(2, np.int64), numba.int64
FILL = numba.void(reads(2), _TABLE, _TABLE, reads(1), _ROW, writes(2), writes(1))
TO_LINEAR = numba.void(_TABLE, reads(2), writes(2), writes(3))
ADD_GRADIENT = numba.void(reads(2), _TABLE, _ROW, reads(1), reads(2), writes(1), writes(2))
ADD_HESSIAN = numba.void(reads(2), _TABLE, _ROW, reads(1), reads(3), writes(2), writes(2))
#: Lets sums use vector instructions.
IN_ANY_ORDER = {"reassoc", "contract"}


@cache
def loops() -> Loops:
    """Compile the loops, or load them."""
    return Loops(
        by_address(_fill, "fill", FILL, fastmath={"contract"}),
        by_address(_to_linear, "to_linear", TO_LINEAR),
        by_address(_add_gradient, "add_gradient", ADD_GRADIENT, fastmath=IN_ANY_ORDER),
        by_address(_add_hessian, "add_hessian", ADD_HESSIAN, fastmath=IN_ANY_ORDER),
    )


@cache
def linear_loops() -> tuple[Any, Any]:
    """`_link` and `_rows_last`, which only some work needs."""
    rows_last = numba.void(reads(1), _ROW, reads(2), reads(3), writes(1), writes(2), writes(3))
    return (
        compiled(_link, "link", numba.void(_TABLE, reads(2), _ROW, writes(2))),
        compiled(_rows_last, "rows_last", rows_last),
    )
