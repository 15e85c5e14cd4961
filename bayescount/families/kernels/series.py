"""Functions whose closed forms cancel near 0, each with two derivatives."""

import math

import numpy as np

from bayescount.families.kernels.elementary import horner, log
from bayescount.support.compilation import jitable

Series = tuple[tuple[float, ...], ...]


def _with_derivatives(coefficients: list[float]) -> Series:
    """A polynomial's coefficients, highest power first, and those of its two derivatives."""
    return tuple(tuple(np.polyder(coefficients, order).tolist()) for order in range(3))


_LOG_RATIO = _with_derivatives([(-1) ** k / (k + 1) for k in reversed(range(11))])
_EXP_RATIO = _with_derivatives([1 / math.factorial(k + 1) for k in reversed(range(11))])


@jitable
def _polynomial(series: Series, u: float) -> tuple[float, float, float]:
    return horner(series[0], u), horner(series[1], u), horner(series[2], u)


@jitable
def log_ratio(u: float) -> tuple[float, float, float]:
    """ln(1 + u)/u, for u ≥ 0."""
    if u < 0.01:
        return _polynomial(_LOG_RATIO, u)
    over_u, q = 1 / u, 1 / (1 + u)
    value = log(1 + u) * over_u
    first = (q - value) * over_u
    return value, first, (-q * q - 2 * first) * over_u


@jitable
def exp_ratio(u: float) -> tuple[float, float, float]:
    """(exp u - 1)/u, for u ≥ 0."""
    if u < 0.1:
        return _polynomial(_EXP_RATIO, u)
    over_u, grown = 1 / u, math.exp(u)
    value = (grown - 1) * over_u
    first = (grown - value) * over_u
    return value, first, (grown - 2 * first) * over_u
