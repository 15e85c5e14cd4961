"""The log density of the usual models with no PyMC graph, so that nothing is compiled for each.

It serves where the rows are independent, no limit depends on them, and every prior has the form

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
from bayescount.bayes.sampler.callback import Mixed, compiled_callback, pointer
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
    centre: float = 0.0
    scale: float = 1.0
    a: float = 0.0
    b: float = 0.0
    r: float = 0.0
    c: float = 0.0
    d: float = 0.0


#: From each prior's arguments.
_FORMS: dict[str, Callable[..., _Form]] = {
    "Normal": lambda centre, scale: _Form(centre, scale, a=1),
    "HalfNormal": lambda start, scale: _Form(start, scale, a=1),
    "Cauchy": lambda centre, scale: _Form(centre, scale, b=1),
    "HalfCauchy": lambda scale: _Form(0, scale, b=1),
    "Exponential": lambda mean: _Form(r=1 / mean),
    "Gamma": lambda shape, scale: _Form(r=1 / scale, c=shape - 1),
    "Beta": lambda first, second: _Form(c=first - 1, d=second - 1),
    "Uniform": lambda low, high: _Form(),
    "Flat": _Form,
}


@jitable
def _bounded(u: float, lower: float, upper: float) -> tuple[float, float, float]:
    """`to_bounded` for one number: x, dx/du, and the derivative of ln dx/du."""
    if lower == -math.inf:
        return (u, 1.0, 0.0) if upper == math.inf else (upper - math.exp(-u), math.exp(-u), -1.0)
    if upper == math.inf:
        return lower + math.exp(u), math.exp(u), 1.0
    share, rest = 1 / (1 + math.exp(-u)), 1 / (1 + math.exp(u))
    return lower + (upper - lower) * share, (upper - lower) * share * rest, rest - share


@jitable
def _log_prior(x: float, form: Array) -> tuple[float, float]:
    """Its value and its derivative."""
    t, a, b, r, c, d = (x - form[0]) / form[1], form[2], form[3], form[4], form[5], form[6]
    value = -a * t * t / 2 - b * math.log1p(t * t) - r * x
    slope = -(a + 2 * b / (1 + t * t)) * t / form[1] - r
    if c != 0:
        value, slope = value + c * math.log(x), slope + c / x
    if d != 0:
        value, slope = value + d * math.log1p(-x), slope - d / (1 - x)
    return value, slope


def _log_density(k: int, z: Any, out: Any, logp: Any, data: Any) -> int:
    table, size = numba.carray(data, (12, 3), np.int64), np.int64(k)
    origin = numba.carray(pointer(table[0, 0]), (size,), np.float64)
    root = numba.carray(pointer(table[1, 0]), (size, size), np.float64)
    to_working = numba.carray(pointer(table[3, 0]), (size, size), np.float64)
    forms = numba.carray(pointer(table[4, 0]), (size, 9), np.float64)
    loop = numba.carray(pointer(table[5, 0]), (1,), np.int64)[0]
    rows = (
        numba.carray(pointer(table[6, 0]), (5,), np.int64),
        numba.carray(pointer(table[7, 0]), (table[7, 1], table[7, 2]), np.float64),
        numba.carray(pointer(table[8, 0]), (size, 2), np.int64),
        numba.carray(pointer(table[9, 0]), (table[9, 1], 2), np.int64),
        numba.carray(pointer(table[10, 0]), (table[10, 1], table[10, 2]), np.float64),
        numba.carray(pointer(table[11, 0]), (table[11, 1],), np.float64),
    )
    length = room_for(table[11, 1], table[9, 1])
    memory = np.zeros(4 * size + 1 + length)
    theta, by_theta = view(memory, 0, (1, size)), view(memory, size, (1, size))
    stretches, by_u = view(memory, 2 * size, (size,)), view(memory, 3 * size, (size,))
    total, room = view(memory, 4 * size, (1,)), view(memory, 4 * size + 1, (length,))

    for j in range(size):
        u = origin[j]
        for m in range(size):
            u += root[j, m] * z[m]
        x, stretches[j], of_jacobian = _bounded(u, forms[j, 7], forms[j, 8])
        value, slope = _log_prior(x, view(forms, 9 * j, (9,)))
        total[0] += value + math.log(stretches[j])
        by_u[j], out[j] = slope * stretches[j] + of_jacobian, 0.0
        for m in range(size):
            theta[0, m] += to_working[m, j] * x
    outputs = total, by_theta, view(memory, 0, (0, 0)), room
    _sum_rows(loop, (*rows, theta, 0, table[11, 1], GRADIENT, *outputs))
    check = logp[0] = total[0]
    for j in range(size):
        for m in range(size):
            by_u[j] += to_working[m, j] * by_theta[0, m] * stretches[j]
        for m in range(size):
            out[m] += root[j, m] * by_u[j]
        check += by_u[j]
    return 0 if math.isfinite(check + memory[0]) else 3  # using the memory keeps it until here


@cache
def _callback() -> Any:
    return compiled_callback(_log_density, "direct_density")


def is_direct(priors: Priors) -> bool:
    """Whether this module can give a model's density."""
    design = priors.design
    is_plain = not design.groups and not design.family.constraints
    is_known = all(prior.rebuildable and prior.name in _FORMS for prior in priors.priors)
    return is_plain and is_known and sums.has_one_pass(design.likelihood)


class DirectDensity(Mixed):
    """The posterior density of z, up to a constant."""

    def __init__(self, priors: Priors, approximation: Approximation) -> None:
        likelihood, size = priors.design.likelihood.merged(), len(priors.priors)
        forms = [_FORMS[prior.name](*prior.arguments) for prior in priors.priors]
        arrays = [
            approximation.origin,
            approximation.root,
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
        (origin, root), priors = self._arrays[:2], self._priors
        return priors.reported(to_bounded(origin + points @ root.T, priors.lower, priors.upper)[0])
