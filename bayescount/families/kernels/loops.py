"""Kernels, and their loops over rows.

A *kernel* is ``kernel(y, p, g, h) -> ln P(y)`` for one row. ``p`` holds the row's *arguments*: one
per response, then the family's other parameters. The kernel writes the gradient in ``p`` to ``g``
and the lower triangle of the Hessian to ``h``. The other functions of a family take the same
arguments as NumPy columns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bayescount.support.addresses import by_address
from bayescount.support.compilation import Array, jitable, reads, scratch, writes

Kernel = Callable[[Array, Array, Array, Array], float]


#: The *order* of a loop is how much it computes: only the smooth part of a staged kernel, the
#: value, the gradient too, or the Hessian too.
SMOOTH, VALUE, GRADIENT, HESSIAN = range(-1, 3)
#: The `y` of a tail's kernel holds the count, and at this position receives the side of the tail
#: that was computed: -1 for the lower and +1 for the upper.
TAIL_SIDE = 1
#: The types of ``loop(y, p, logp, g, h)``.
LOOP = numba.void(reads(2), reads(2), writes(1), writes(2), writes(3))


@jitable
def clear(g: Array, h: Array, size: int) -> None:
    """In a kernel: set the derivatives in the first `size` arguments to 0."""
    for i in range(size):
        g[i] = 0.0
        for j in range(i + 1):
            h[i, j] = 0.0


def mirrored(triangles: Array) -> Array:
    """Symmetric (n, K, K) matrices from their lower triangles."""
    return np.tril(triangles) + np.tril(triangles, -1).swapaxes(1, 2)


class Rows(NamedTuple):
    """A kernel's output for n rows. Only the lower triangles of `hessian` are meaningful."""

    logp: Array
    gradient: Array
    hessian: Array

    def symmetric_hessian(self) -> Array:
        """The full (n, K, K) Hessians."""
        return mirrored(self.hessian)


@register_jitable
def blank_rows(n: int, size: int) -> tuple[Array, Array, Array]:
    """Arrays for a loop's output: log-probabilities, gradients and Hessians of n rows."""
    return np.empty(n), np.zeros((n, size)), np.zeros((n, size, size))


def no_kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    """The placeholder for the kernel of a family that is assembled from loops."""
    raise NotImplementedError


def loop_over(kernel: Kernel, name: str, signature: Any = LOOP) -> Any:
    """A kernel compiled into ``loop(y, p, logp, g, h)``."""

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        for i in range(len(y)):
            logp[i] = as_log_probability(kernel(y[i], p[i], g[i], h[i]))

    return by_address(loop, name, signature)


def short_loop_over(kernel: Kernel, name: str, size: int, order: int) -> Any:
    """A kernel compiled into a loop that leaves `h` unfilled, and below `GRADIENT` also `g`.

    The compiler drops the arithmetic that only the unfilled derivatives need.
    """

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        no_gradient, no_hessian = scratch((size,)), scratch((size, size))
        for i in range(len(y)):
            gradient = g[i] if order == GRADIENT else no_gradient
            logp[i] = as_log_probability(kernel(y[i], p[i], gradient, no_hessian))

    return by_address(loop, name, LOOP)


@jitable
def as_log_probability(value: float) -> float:
    """A kernel's value capped at 0, or -inf if an overflow has made it inf or NaN."""
    return min(value, 0.0) if value < math.inf else -math.inf
