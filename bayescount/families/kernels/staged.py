"""Kernels in two stages, so that most of the work can be done on several rows at once.

    ln P(y) = smooth(y, p) + of_total(Σy, the last argument) - Σ ln yⱼ!

`smooth` is a kernel with no loop and no call, which the compiler can vectorise. The other terms
take few distinct values over many rows, so they are looked up in tables.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayescount.families.kernels.loops import (
    GRADIENT,
    HESSIAN,
    LOOP,
    SMOOTH,
    Kernel,
    as_log_probability,
)
from bayescount.support.addresses import by_address
from bayescount.support.compilation import Array, jitable, scratch, view

#: (total count, last argument) -> a value, and two derivatives in that argument.
OfTotal = Callable[[float, float], tuple[float, float, float]]

_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(8192)])
#: `of_total` is cached for this many totals. All larger ones use the last entry, uncached.
_CACHED = 64


@jitable
def log_factorial(y: float) -> float:
    return _LOG_FACTORIALS[np.uint32(y)] if 0 <= y < len(_LOG_FACTORIALS) else math.lgamma(y + 1)


@jitable
def nothing(total: float, last: float) -> tuple[float, float, float]:
    """The `of_total` of a family that has none."""
    return 0.0, 0.0, 0.0


class Stages(NamedTuple):
    """The stages of a kernel, with its number of counts and of arguments."""

    smooth: Kernel
    counts: int
    size: int
    of_total: OfTotal = nothing

    def kernel(self) -> Kernel:
        """The whole kernel, for one row. Its attribute `loop` compiles the vectorised loop."""
        smooth, counts, size, of_total = self

        @jitable
        def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
            logp, total = smooth(y, p, g, h), 0.0
            for j in range(counts):
                logp, total = logp - log_factorial(y[j]), total + y[j]
            value, first, second = of_total(total, p[size - 1])
            g[size - 1] += first
            h[size - 1, size - 1] += second
            return logp + value

        vars(kernel)["loop"] = self._loop
        return kernel

    def _loop(self, name: str, order: int) -> Any:
        """Compile a loop that runs `smooth` on every row, and then adds the other terms."""
        smooth, counts, size, of_total = self
        has_total, last = of_total is not nothing, size - 1
        gradient_size, hessian_size = size * (order >= GRADIENT), size * (order >= HESSIAN)

        def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
            # Each row goes through small arrays whose sizes the compiler knows.
            own_y, own_p = scratch((counts,)), scratch((size,))
            own_g, own_h = scratch((size,)), scratch((size, size))
            all_y, all_p = view(y, 0, (y.size,)), view(p, 0, (p.size,))
            all_g, all_h = view(g, 0, (g.size,)), view(h, 0, (h.size,))
            for i in range(len(y)):
                for j in range(counts):
                    own_y[j] = all_y[i * counts + j]
                for j in range(size):
                    own_p[j] = all_p[i * size + j]
                    for k in range(size):
                        own_h[j, k] = 0.0
                logp[i] = smooth(own_y, own_p, own_g, own_h)
                for j in range(gradient_size):
                    all_g[i * size + j] = own_g[j]
                    for k in range(hessian_size):
                        all_h[(i * size + j) * size + k] = own_h[j, k]
            if order == SMOOTH:
                return

            cached_for, values = scratch((_CACHED,)), scratch((_CACHED,))
            firsts, seconds = scratch((_CACHED,)), scratch((_CACHED,))
            for place in range(_CACHED):
                cached_for[place] = math.nan
            for i in range(len(y)):
                value, total = logp[i], 0.0
                for j in range(counts):
                    value -= log_factorial(all_y[i * counts + j])
                    total += all_y[i * counts + j]
                if has_total:
                    at = np.uint32(total if 0 <= total < _CACHED - 1 else _CACHED - 1)
                    argument = all_p[i * size + last]
                    if cached_for[at] != argument:
                        values[at], firsts[at], seconds[at] = of_total(total, argument)
                        cached_for[at], cached_for[_CACHED - 1] = argument, math.nan
                    value += values[at]
                    if gradient_size:
                        all_g[i * size + last] += firsts[at]
                    if hessian_size:
                        all_h[(i + 1) * size * size - 1] += seconds[at]
                logp[i] = as_log_probability(value)

        return by_address(loop, name, LOOP)


def with_log_factorial(smooth: Kernel, size: int) -> Kernel:
    """The staged kernel of one count and `size` arguments, from one that leaves out -ln y!."""
    return Stages(smooth, counts=1, size=size).kernel()
