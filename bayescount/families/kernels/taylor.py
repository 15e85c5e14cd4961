"""Exact first and second derivatives inside a kernel, by forward propagation.

A `Taylor` is a number with its gradient and Hessian in a few variables. Arithmetic on it applies
the sum, product and quotient rules, so a kernel can state its formula once and plainly. It is to
compiled code for one row what a `Jet` is to NumPy columns.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba.core import cgutils
from numba.extending import intrinsic, overload

from bayescount.support.compilation import Array, jitable

#: The annotation of a `Taylor`, whose operators exist only in compiled code.
Number = Any
#: Fast-math flags, which let the compiler drop the many derivatives that are known to be 0.
_FLAGS = ("nnan", "nsz", "contract")


class Taylor(NamedTuple):
    """A value, its gradient, and the lower triangle of its Hessian, row by row."""

    value: float
    gradient: tuple[float, ...]
    hessian: tuple[float, ...]


@intrinsic
def _mix(typing: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """a·x + b·y, for tuples x and y."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, x, b, y = arguments
        pairs = zip(cgutils.unpack_tuple(builder, x), cgutils.unpack_tuple(builder, y), strict=True)
        return cgutils.pack_array(builder, [_dot(builder, (a, u), (b, v)) for u, v in pairs])

    return x(numba.float64, x, numba.float64, y), generate


@intrinsic
def _cross(typing: Any, x: Any, y: Any) -> Any:
    """The lower triangle of xy' + yx'."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, y = (cgutils.unpack_tuple(builder, each) for each in arguments)
        places = ((i, j) for i in range(len(x)) for j in range(i + 1))
        terms = [_dot(builder, (x[i], y[j]), (x[j], y[i])) for i, j in places]
        return cgutils.pack_array(builder, terms)

    return numba.types.UniTuple(numba.float64, len(x) * (len(x) + 1) // 2)(x, y), generate


def _dot(builder: Any, first: tuple[Any, Any], second: tuple[Any, Any]) -> Any:
    products = (builder.fmul(*pair, flags=_FLAGS) for pair in (first, second))
    return builder.fadd(*products, flags=_FLAGS)


@jitable
def chained(x: Number, value: float, first: float, second: float) -> Number:
    """f(x) by the chain rule, from the value and the first and second derivatives of f."""
    return Taylor(
        value,
        _mix(first, x.gradient, 0.0, x.gradient),
        _mix(first, x.hessian, second / 2, _cross(x.gradient, x.gradient)),
    )


@jitable
def _combined(value: float, a: float, x: Number, b: float, y: Number) -> Number:
    return Taylor(value, _mix(a, x.gradient, b, y.gradient), _mix(a, x.hessian, b, y.hessian))


@jitable
def _product(x: Number, y: Number) -> Number:
    value, gradient, hessian = _combined(x.value * y.value, y.value, x, x.value, y)
    return Taylor(value, gradient, _mix(1.0, hessian, 1.0, _cross(x.gradient, y.gradient)))


@jitable
def _quotient(x: Number, y: Number) -> Number:
    over = 1 / y.value
    value, gradient, hessian = _combined(x.value * over, over, x, -x.value * over * over, y)
    return Taylor(value, gradient, _mix(1.0, hessian, -over, _cross(gradient, y.gradient)))


def _define(operation: Any, both: Any, left: Any, right: Any) -> None:
    """An operator on two Taylors, on one and a constant, and on a constant and one."""
    rules = {(True, True): both, (True, False): left, (False, True): right}

    @overload(operation, jit_options={"error_model": "numpy", "_nrt": False, "forceinline": True})
    def rule(x, y):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (as in the rules)
        is_taylor = [getattr(kind, "instance_class", None) is Taylor for kind in (x, y)]
        return rules.get((is_taylor[0], is_taylor[1]))


_define(
    operator.add,
    lambda x, y: _combined(x.value + y.value, 1.0, x, 1.0, y),
    lambda x, y: chained(x, x.value + y, 1.0, 0.0),
    lambda x, y: chained(y, x + y.value, 1.0, 0.0),
)
_define(
    operator.sub,
    lambda x, y: _combined(x.value - y.value, 1.0, x, -1.0, y),
    lambda x, y: chained(x, x.value - y, 1.0, 0.0),
    lambda x, y: chained(y, x - y.value, -1.0, 0.0),
)
_define(
    operator.mul,
    lambda x, y: _product(x, y),
    lambda x, y: chained(x, x.value * y, 1.0 * y, 0.0),
    lambda x, y: chained(y, x * y.value, 1.0 * x, 0.0),
)
_define(
    operator.truediv,
    lambda x, y: _quotient(x, y),
    lambda x, y: chained(x, x.value / y, 1 / y, 0.0),
    lambda x, y: _quotient(chained(y, 1.0 * x, 0.0, 0.0), y),
)


def variables(count: int) -> Callable[[float, int], Number]:
    """A compiled function: (value, position) -> one of this many independent variables."""
    units = tuple(tuple(float(i == j) for i in range(count)) for j in range(count))
    flat = (0.0,) * (count * (count + 1) // 2)

    @jitable
    def variable(value: float, position: int) -> Number:
        return Taylor(value, units[position], flat)

    return variable


@jitable
def change(x: Number) -> Number:
    """x less its own value: the dx of a Taylor series."""
    return chained(x, 0.0, 1.0, 0.0)


@jitable
def exp(x: Number) -> Number:
    value = math.exp(x.value)
    return chained(x, value, value, value)


@jitable
def log(x: Number) -> Number:
    over = 1 / x.value
    return chained(x, math.log(x.value), over, -over * over)


@jitable
def sqrt(x: Number) -> Number:
    value = math.sqrt(x.value)
    return chained(x, value, 0.5 / value, -0.25 / (value * x.value))


@jitable
def log_add(x: Number, y: Number) -> Number:
    """ln(exp x + exp y), of which one may be -inf."""
    high, low = (x, y) if x.value > y.value else (y, x)
    ratio = math.exp(low.value - high.value)
    share = ratio / (1 + ratio)
    return high + chained(low - high, math.log1p(ratio), share, share * (1 - share))


@jitable
def written(x: Number, g: Array, h: Array) -> float:
    """Write the derivatives of x to a kernel's `g` and `h`, and return its value."""
    for i in range(len(x.gradient)):
        g[i] = x.gradient[i]
        for j in range(i + 1):
            h[i, j] = x.hessian[i * (i + 1) // 2 + j]
    return x.value
