"""The log density of the usual models with no PyMC graph, so that nothing is compiled for each.

It serves where the rows are independent, no bound depends on them, and every prior has the form

    ln p(x) = -a t²/2 - b ln(1 + t²) - r x + c ln x + d ln(1 - x),    t = (x - centre)/scale.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from bayescount.bayes.preconditioner import Approximation
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampler.callback import (
    ADDRESS,
    BAD_GRADIENT,
    COLUMNS,
    FACTOR,
    ORIGIN,
    PLACES,
    ROWS,
    TABLE_WIDTH,
    Preconditioned,
    compiled_callback,
    pointer,
)
from bayescount.bayes.unbounded import to_bounded
from bayescount.families.kernels.loops import GRADIENT
from bayescount.numerics.likelihood import sums
from bayescount.numerics.likelihood.sums import room_for
from bayescount.support.addresses import caller
from bayescount.support.compilation import Array, jitable, view

#: About how many gradients a default run takes.
_GRADIENTS = 25_000
_sum_rows = caller(sums.SUM_ROWS)


class _Form(NamedTuple):
    """The constants of the module's formula: centre, scale, a, b, r, c and d, in that order."""

    centre: float = 0.0
    scale: float = 1.0
    normal: float = 0.0
    cauchy: float = 0.0
    rate: float = 0.0
    power: float = 0.0
    complement_power: float = 0.0


#: The table of priors has a row for each parameter. Its columns are the fields of a `_Form`, and
#: then the parameter's bounds.
_PRIOR_WIDTH = 9
_CENTRE, _SCALE, _NORMAL, _CAUCHY, _RATE, _POWER, _COMPLEMENT_POWER = range(7)
_LOWER, _UPPER = range(7, _PRIOR_WIDTH)
#: The number of arrays in the callback's table.
_ARRAYS = 12
#: The arrays that follow those of `Preconditioned`: the matrix from prior coordinates to θ, the
#: table of priors, and the address of the loop that sums the rows.
_TO_WORKING, _PRIORS, _LOOP = range(PLACES + 1, PLACES + 4)
#: The last arrays are that loop's arguments, from `sums.inputs_of`.
_ADDRESSES, _DESIGN, _LAYOUT, _LINKS, _OBSERVED, _WEIGHTS = range(_LOOP + 1, _ARRAYS)


#: Each prior's form, as a function of its arguments.
_FORMS: dict[str, Callable[..., _Form]] = {
    "Normal": lambda centre, scale: _Form(centre, scale, normal=1),
    "HalfNormal": lambda start, scale: _Form(start, scale, normal=1),
    "Cauchy": lambda centre, scale: _Form(centre, scale, cauchy=1),
    "HalfCauchy": lambda scale: _Form(0, scale, cauchy=1),
    "Exponential": lambda mean: _Form(rate=1 / mean),
    "Gamma": lambda shape, scale: _Form(rate=1 / scale, power=shape - 1),
    "Beta": lambda first, second: _Form(power=first - 1, complement_power=second - 1),
    "Uniform": lambda low, high: _Form(),
    "Flat": _Form,
}


@jitable
def _bounded(u: float, lower: float, upper: float) -> tuple[float, float, float]:
    """x, dx/du and the derivative of ln dx/du, for one unbounded coordinate u.

    This is the transformation of `unbounded.to_bounded`, written a second time. That function takes
    whole arrays of draws through NumPy and SciPy, evaluates every case, and gives the log Jacobian.
    Compiled code needs one branch for one number, and the derivatives.
    """
    if lower == -math.inf:
        return (u, 1.0, 0.0) if upper == math.inf else (upper - math.exp(-u), math.exp(-u), -1.0)
    if upper == math.inf:
        return lower + math.exp(u), math.exp(u), 1.0
    share, rest = 1 / (1 + math.exp(-u)), 1 / (1 + math.exp(u))
    return lower + (upper - lower) * share, (upper - lower) * share * rest, rest - share


@jitable
def _log_prior(x: float, form: Array) -> tuple[float, float]:
    """The log prior density at x and its derivative, for one row of the table of priors."""
    t, a, b = (x - form[_CENTRE]) / form[_SCALE], form[_NORMAL], form[_CAUCHY]
    r, c, d = form[_RATE], form[_POWER], form[_COMPLEMENT_POWER]
    value = -a * t * t / 2 - b * math.log1p(t * t) - r * x
    derivative = -(a + 2 * b / (1 + t * t)) * t / form[_SCALE] - r
    if c != 0:
        value, derivative = value + c * math.log(x), derivative + c / x
    if d != 0:
        value, derivative = value + d * math.log1p(-x), derivative - d / (1 - x)
    return value, derivative


def _log_density(k: int, z: Any, out: Any, logp: Any, data: Any) -> int:
    table, size = numba.carray(data, (_ARRAYS, TABLE_WIDTH), np.int64), np.int64(k)
    origin = numba.carray(pointer(table[ORIGIN, ADDRESS]), (size,), np.float64)
    factor = numba.carray(pointer(table[FACTOR, ADDRESS]), (size, size), np.float64)
    to_working = numba.carray(pointer(table[_TO_WORKING, ADDRESS]), (size, size), np.float64)
    forms = numba.carray(pointer(table[_PRIORS, ADDRESS]), (size, _PRIOR_WIDTH), np.float64)
    loop = numba.carray(pointer(table[_LOOP, ADDRESS]), (1,), np.int64)[0]
    n, predictors = table[_WEIGHTS, ROWS], table[_LINKS, ROWS]
    design_shape = table[_DESIGN, ROWS], table[_DESIGN, COLUMNS]
    rows = (
        numba.carray(pointer(table[_ADDRESSES, ADDRESS]), (5,), np.int64),
        numba.carray(pointer(table[_DESIGN, ADDRESS]), design_shape, np.float64),
        numba.carray(pointer(table[_LAYOUT, ADDRESS]), (size, 2), np.int64),
        numba.carray(pointer(table[_LINKS, ADDRESS]), (predictors, 2), np.int64),
        numba.carray(
            pointer(table[_OBSERVED, ADDRESS]), (n, table[_OBSERVED, COLUMNS]), np.float64
        ),
        numba.carray(pointer(table[_WEIGHTS, ADDRESS]), (n,), np.float64),
    )
    length = room_for(n, predictors)
    memory = np.zeros(4 * size + 1 + length)
    theta, by_theta = view(memory, 0, (1, size)), view(memory, size, (1, size))
    dx_du, by_u = view(memory, 2 * size, (size,)), view(memory, 3 * size, (size,))
    total, room = view(memory, 4 * size, (1,)), view(memory, 4 * size + 1, (length,))

    for j in range(size):
        u = origin[j]
        for m in range(size):
            u += factor[j, m] * z[m]
        x, dx_du[j], of_log_jacobian = _bounded(u, forms[j, _LOWER], forms[j, _UPPER])
        value, derivative = _log_prior(x, view(forms, _PRIOR_WIDTH * j, (_PRIOR_WIDTH,)))
        total[0] += value + math.log(dx_du[j])
        by_u[j], out[j] = derivative * dx_du[j] + of_log_jacobian, 0.0
        for m in range(size):
            theta[0, m] += to_working[m, j] * x
    outputs = total, by_theta, view(memory, 0, (0, 0)), room
    _sum_rows(loop, (*rows, theta, 0, n, GRADIENT, *outputs))
    check = logp[0] = total[0]
    for j in range(size):
        for m in range(size):
            by_u[j] += to_working[m, j] * by_theta[0, m] * dx_du[j]
        for m in range(size):
            out[m] += factor[j, m] * by_u[j]
        check += by_u[j]
    # Reading the memory here keeps it allocated for as long as its views are used.
    return 0 if math.isfinite(check + memory[0]) else BAD_GRADIENT


@cache
def _callback() -> Any:
    return compiled_callback(_log_density, "direct_density")


def is_direct(priors: Priors) -> bool:
    """Whether this module can give a model's density."""
    design = priors.design
    is_plain = not design.groups and not design.family.constraints
    is_known = all(prior.rebuildable and prior.name in _FORMS for prior in priors.priors)
    return is_plain and is_known and sums.has_one_pass(design.likelihood)


class DirectDensity(Preconditioned):
    """The posterior density of z, up to a constant."""

    def __init__(self, priors: Priors, approximation: Approximation) -> None:
        likelihood, size = priors.design.likelihood.merged(), len(priors.priors)
        forms = [_FORMS[prior.name](*prior.arguments) for prior in priors.priors]
        arrays = [
            approximation.origin,
            approximation.factor,
            np.arange(size),
            priors.design.parameters.inverse @ priors.inverse,
            np.column_stack([forms, priors.lower, priors.upper]),
            np.array([sums.summing_loop().address()], np.int64),
            *sums.inputs_of(likelihood, GRADIENT, _GRADIENTS),
        ]
        super().__init__(_callback(), arrays)
        self._priors = priors

    def parameters(self, points: Array) -> Array:
        """The reported parameters."""
        origin, factor, priors = self._arrays[ORIGIN], self._arrays[FACTOR], self._priors
        return priors.reported(
            to_bounded(origin + points @ factor.T, priors.lower, priors.upper)[0]
        )
