"""exp and ln in plain arithmetic, so that a compiled loop can take several rows at once.

A call to the C library would prevent that vectorisation. Both functions are accurate to two units
in the last place. Called from Python, they are the C library's own.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload

from bayescount.support.compilation import INLINED

#: ln 2 in two parts, the first of which can be multiplied by an exponent without rounding.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
#: Coefficients, highest power first: of (eʳ - 1 - r)/r², and of (2 atanh s - 2s)/s³ in s².
_EXP = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH = tuple(2 / k for k in range(21, 1, -2))
#: Adding this rounds a number to a whole one, which then stands in the last bits of the sum.
_ROUNDER = 1.5 * 2**52
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_TINY = float(np.finfo(float).tiny)


@intrinsic
def _bits(typing: Any, value: Any) -> Any:
    """Reinterpret the 64 bits of a float as an integer, or those of an integer as a float."""
    other = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


@intrinsic
def _horner(typing: Any, coefficients: Any, x: Any) -> Any:
    """`horner` with its loop unrolled. The odd and the even powers are summed in parallel."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def step(total: Any, factor: Any, term: Any) -> Any:
            return builder.fadd(
                builder.fmul(total, factor, flags=["contract"]), term, flags=["contract"]
            )

        terms, x = numba.core.cgutils.unpack_tuple(builder, arguments[0]), arguments[1]
        totals, square = terms[:2], builder.fmul(x, x)
        for term in terms[2:]:
            totals = [totals[1], step(totals[0], square, term)]
        return step(totals[0], x, totals[1])

    return numba.float64(coefficients, numba.float64), generate


def horner(coefficients: tuple[float, ...], x: float) -> float:
    """The value at x of a polynomial, whose coefficients are given highest power first."""
    return float(np.polyval(coefficients, x))


def exp(x: float) -> float:
    return math.exp(x)


def log(x: float) -> float:
    return math.log(x)


def _exp(x: float) -> float:
    """2ᵏeʳ, with |r| ≤ ½ ln 2. The power comes in two halves, so as to reach 0 and infinity."""
    x = 710.0 if x > 710 else -746.0 if x < -746 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k, whole = rounded - _ROUNDER, _bits(rounded) - _bits(_ROUNDER)
    r, half = x - k * _LN2_HIGH - k * _LN2_LOW, whole >> 1
    near_one = 1 + (r + r * r * horner(_EXP, r))
    return float(near_one * _bits((half + 1023) << 52) * _bits((whole - half + 1023) << 52))


def _log(x: float) -> float:
    """k ln 2 + 2 atanh s, where x = 2ᵏ(1 + f) with 1 + f between √½ and √2, and s = f/(2 + f)."""
    bits = _bits(x * 2.0**60 if x < _TINY else x)
    whole = (bits - _ROOT_HALF_BITS) >> 52
    f = _bits(bits - (whole << 52)) - 1
    k = _bits(whole + _bits(_ROUNDER)) - _ROUNDER - (60.0 if x < _TINY else 0.0)
    s = f / (2 + f)
    value = k * _LN2_HIGH + (f - s * (f - s * s * horner(_ATANH, s * s)) + k * _LN2_LOW)
    value = value if x < math.inf else x
    return float(value if x > 0 else -math.inf if x == 0 else math.nan)


overload(horner, jit_options=INLINED, strict=False)(lambda c, x: lambda c, x: _horner(c, x))
overload(exp, jit_options=INLINED, strict=False)(lambda x: _exp)
overload(log, jit_options=INLINED, strict=False)(lambda x: _log)
