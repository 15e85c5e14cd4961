"""The compiled loops behind `Predictors`. They work a tile of rows at a time, and never allocate.

`layout` holds each parameter's slot and column, and `slots` each slot's link and offset column.
X'WX is a loop here and not a BLAS call, so that threads do not contend for BLAS's own.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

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
        count, at = min(TILE, len(p) - start), first + start
        for slot in range(len(slots)):
            link, offset = slots[slot, 0], slots[slot, 1]
            for i in range(count):
                total[i] = 0.0 if offset == NO_OFFSET else columns[offset, at + i]
            for j in range(len(theta)):
                if layout[j, 0] == slot:
                    column, coefficient = columns[layout[j, 1], at:], theta[j]
                    for i in range(count):
                        total[i] += coefficient * column[i]
            for i in range(count):
                p[start + i, slot] = inverse_link(link, total[i])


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


def _add_gradient(
    columns: Array, layout: Array, first: int, w: Array, g: Array, out: Array, work: Array
) -> None:
    """out += X'(wg), slot by slot."""
    weighted = work[0]
    for start in range(0, len(w), TILE):
        count, at = min(TILE, len(w) - start), first + start
        for slot in range(g.shape[1]):
            for i in range(count):
                weighted[i] = w[start + i] * g[start + i, slot]
            for j in range(len(layout)):
                if layout[j, 0] == slot:
                    column, total = columns[layout[j, 1], at:], 0.0
                    for i in range(count):
                        total += weighted[i] * column[i]
                    out[j] += total


def _add_hessian(
    columns: Array, layout: Array, first: int, w: Array, h: Array, out: Array, work: Array
) -> None:
    """out += X'(wh)X, for each slot with itself and with each earlier one."""
    weighted, scaled = work[0], work[1]
    for start in range(0, len(w), TILE):
        count, at = min(TILE, len(w) - start), first + start
        for slot in range(h.shape[1]):
            for other in range(slot + 1):
                for i in range(count):
                    weighted[i] = w[start + i] * h[start + i, slot, other]
                for j in range(len(layout)):
                    if layout[j, 0] != slot:
                        continue
                    left = columns[layout[j, 1], at:]
                    for i in range(count):
                        scaled[i] = weighted[i] * left[i]
                    for m in range(j + 1 if other == slot else len(layout)):
                        if layout[m, 0] == other:
                            right, total = columns[layout[m, 1], at:], 0.0
                            for i in range(count):
                                total += scaled[i] * right[i]
                            out[j, m] += total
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
    link: Any
    rows_last: Any


@cache
def loops() -> Loops:
    """Compile the loops, or load them."""
    table, void, row = reads(2, np.int64), numba.void, numba.int64
    fill = void(reads(2), table, table, reads(1), row, writes(2), writes(1))
    gradient = void(reads(2), table, row, reads(1), reads(2), writes(1), writes(2))
    hessian = void(reads(2), table, row, reads(1), reads(3), writes(2), writes(2))
    rows_last = void(reads(1), row, reads(2), reads(3), writes(1), writes(2), writes(3))
    in_any_order = {"reassoc", "contract"}  # lets the sums use vector instructions
    return Loops(
        compiled(_fill, "fill", fill),
        compiled(_to_linear, "to_linear", void(table, reads(2), writes(2), writes(3))),
        compiled(_add_gradient, "add_gradient", gradient, fastmath=in_any_order),
        compiled(_add_hessian, "add_hessian", hessian, fastmath=in_any_order),
        compiled(_link, "link", void(table, reads(2), row, writes(2))),
        compiled(_rows_last, "rows_last", rows_last),
    )
