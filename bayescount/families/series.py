"""Functions whose closed forms cancel near 0, each with two derivatives."""

import math

from bayescount.support.compilation import jitable

#: Coefficients, highest power first.
_LOG_RATIO = tuple((-1) ** k / (k + 1) for k in reversed(range(11)))
_EXP_RATIO = tuple(1 / math.factorial(k + 1) for k in reversed(range(11)))


@jitable
def _polynomial(coefficients: tuple[float, ...], u: float) -> tuple[float, float, float]:
    value = first = second = 0.0
    for coefficient in coefficients:
        second = second * u + 2 * first
        first = first * u + value
        value = value * u + coefficient
    return value, first, second


@jitable
def log_ratio(u: float) -> tuple[float, float, float]:
    """ln(1 + u)/u, for u ≥ 0."""
    if u < 0.01:
        return _polynomial(_LOG_RATIO, u)
    over_u, q = 1 / u, 1 / (1 + u)
    value = math.log(1 + u) * over_u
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
