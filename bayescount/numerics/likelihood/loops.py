"""The compiled loops behind `Predictors`. They work a tile of rows at a time, and never allocate.

`layout` holds each parameter's linear predictor and column, and `link_table` each linear
predictor's link and offset column. A `position` is the index of a linear predictor. p, g and h are
each row's kernel arguments, gradient and Hessian, and w its weight.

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

#: The fields of a row of `layout`: a parameter's linear predictor, and the column it multiplies.
LINEAR_PREDICTOR, COLUMN = range(2)
#: The fields of a row of `link_table`: a link's code, and the offset's column or `NO_OFFSET`.
LINK, OFFSET_COLUMN = range(2)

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
    """The first and second derivatives of an inverse link (not the identity), from its value."""
    if link == LOG:
        return value, value
    if link == LOGIT:
        return value * (1 - value), value * (1 - value) * (1 - 2 * value)
    return 1 - value * value, -2 * value * (1 - value * value)


def _fill(
    columns: Array,
    layout: Array,
    link_table: Array,
    theta: Array,
    first: int,
    p: Array,
    total: Array,
) -> None:
    """Write the arguments p of the rows from `first` on: offset + Xθ, through the inverse link."""
    for start in range(0, len(p), TILE):
        own, at = p[start : start + TILE], first + start
        for position in range(len(link_table)):
            link = link_table[position, LINK]
            offset = columns[link_table[position, OFFSET_COLUMN], at:]
            is_offset = link_table[position, OFFSET_COLUMN] != NO_OFFSET
            for i in range(len(own)):
                total[i] = offset[i] if is_offset else 0.0
            for j in range(len(theta)):
                if layout[j, LINEAR_PREDICTOR] == position:
                    column, coefficient = columns[layout[j, COLUMN], at:], theta[j]
                    for i in range(len(own)):
                        total[i] += coefficient * column[i]
            for i in range(len(own) * (link != IDENTITY)):
                total[i] = inverse_link(link, total[i])
            for i in range(len(own)):
                own[i, position] = total[i]


def _to_linear(link_table: Array, p: Array, g: Array, h: Array) -> None:
    """Apply the chain rule in place: from derivatives in p to those in the linear predictors."""
    for position in range(len(link_table)):
        if link_table[position, LINK] == IDENTITY:
            continue
        for i in range(len(p)):
            first, second = _link_derivatives(link_table[position, LINK], p[i, position])
            for earlier in range(position):
                h[i, position, earlier] *= first
            for later in range(position + 1, len(link_table)):
                h[i, later, position] *= first
            h[i, position, position] = (
                h[i, position, position] * first * first + g[i, position] * second
            )
            g[i, position] *= first


@jitable
def _following(layout: Array, position: int, j: int) -> int:
    """The first parameter from j on in a linear predictor, or else the number of parameters."""
    while j < len(layout) and layout[j, LINEAR_PREDICTOR] != position:
        j += 1
    return min(j, len(layout))


@jitable
def _add_products(
    columns: Array, layout: Array, at: int, left: Array, position: int, end: int, out: Array
) -> None:
    """Add left · xⱼ to out[j], for each parameter j < `end` of one linear predictor.

    Four columns are taken at a time, so that they share the loads of `left`.
    """
    a = _following(layout, position, 0)
    while a < end:
        b = _following(layout, position, a + 1)
        c = _following(layout, position, b + 1)
        d = _following(layout, position, c + 1)
        first = columns[layout[a, COLUMN], at:]
        second = columns[layout[b if b < end else a, COLUMN], at:]
        third = columns[layout[c if c < end else a, COLUMN], at:]
        fourth = columns[layout[d if d < end else a, COLUMN], at:]
        with_a = with_b = with_c = with_d = 0.0
        for i in range(len(left)):
            with_a += left[i] * first[i]
            with_b += left[i] * second[i]
            with_c += left[i] * third[i]
            with_d += left[i] * fourth[i]
        for j, total in ((a, with_a), (b, with_b), (c, with_c), (d, with_d)):
            if j < end:
                out[j] += total
        a = _following(layout, position, d + 1)


def _add_gradient(
    columns: Array, layout: Array, first: int, w: Array, g: Array, out: Array, work: Array
) -> None:
    """Add the gradient X'(wg) to `out`, one linear predictor at a time."""
    for start in range(0, len(w), TILE):
        weighted = work[0, : min(TILE, len(w) - start)]
        for position in range(g.shape[1]):
            weights, gradients = w[start:], g[start:]
            for i in range(len(weighted)):
                weighted[i] = weights[i] * gradients[i, position]
            _add_products(columns, layout, first + start, weighted, position, len(layout), out)


def _add_hessian(
    columns: Array, layout: Array, first: int, w: Array, h: Array, out: Array, work: Array
) -> None:
    """Add the Hessian X'(wh)X to `out`, by blocks: each linear predictor with each up to itself."""
    for start in range(0, len(w), TILE):
        weighted, scaled = work[0], work[1, : min(TILE, len(w) - start)]
        for position in range(h.shape[1]):
            for other in range(position + 1):
                weights, hessians = w[start:], h[start:]
                for i in range(len(scaled)):
                    weighted[i] = weights[i] * hessians[i, position, other]
                for j in range(len(layout)):
                    if layout[j, LINEAR_PREDICTOR] == position:
                        left = columns[layout[j, COLUMN], first + start :]
                        for i in range(len(scaled)):
                            scaled[i] = weighted[i] * left[i]
                        end = j + 1 if other == position else len(layout)
                        _add_products(columns, layout, first + start, scaled, other, end, out[j])
    for j in range(len(layout)):
        for m in range(len(layout)):
            if (layout[m, LINEAR_PREDICTOR], m) < (layout[j, LINEAR_PREDICTOR], j):
                out[m, j] = out[j, m]


def _link(link_table: Array, linear: Array, first: int, p: Array) -> None:
    """Write the arguments p of the rows from `first` on, from linear predictors (K, n)."""
    for position in range(len(link_table)):
        for i in range(len(p)):
            p[i, position] = inverse_link(link_table[position, LINK], linear[position, first + i])


def _rows_last(
    w: Array, first: int, g: Array, h: Array, logp: Array, gradients: Array, hessians: Array
) -> None:
    """Weight a kernel's output, and write its derivatives in full with the rows last."""
    for i in range(len(g)):
        logp[first + i] *= w[first + i]
    for a in range(len(gradients)):
        for i in range(len(g)):
            gradients[a, first + i] = w[first + i] * g[i, a]
    for a in range(len(hessians)):
        for b in range(len(hessians)):
            for i in range(len(g)):
                hessians[a, b, first + i] = w[first + i] * h[i, max(a, b), min(a, b)]


class Loops(NamedTuple):
    """The compiled `_fill`, `_to_linear`, `_add_gradient` and `_add_hessian`."""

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
    """Compile the loops that every fit needs, or load them from the cache."""
    return Loops(
        by_address(_fill, "fill", FILL, fastmath={"contract"}),
        by_address(_to_linear, "to_linear", TO_LINEAR),
        by_address(_add_gradient, "add_gradient", ADD_GRADIENT, fastmath=IN_ANY_ORDER),
        by_address(_add_hessian, "add_hessian", ADD_HESSIAN, fastmath=IN_ANY_ORDER),
    )


@cache
def linear_loops() -> tuple[Any, Any]:
    """The compiled `_link` and `_rows_last`, which are apart because only some fits need them."""
    rows_last = numba.void(reads(1), _ROW, reads(2), reads(3), writes(1), writes(2), writes(3))
    return (
        compiled(_link, "link", numba.void(_TABLE, reads(2), _ROW, writes(2))),
        compiled(_rows_last, "rows_last", rows_last),
    )
