"""The Conway-Maxwell-Poisson by its mean (Huang 2017): P(y) = λ^y / (y!)^ν / Z, with E Y = μ.

Each row solves for a = ln λ by Newton's method. With D = Y - μ, V = Var Y, and R the residual of
-ln Y! from its regression on Y, the derivatives in μ and ν are moments:

    ∂ℓ/∂μ = d/V     ∂²ℓ/∂μ² = -1/V - d·E[D³]/V³      ∂²ℓ/∂μ∂ν = -d·E[D²R]/V²
    ∂ℓ/∂ν = r       ∂²ℓ/∂ν² = -E[R²] - d·E[DR²]/V

where d and r are the row's own D and R. ν = 1 is the Poisson, and ν = 0 the geometric.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.special import gammaln

from bayescount.families.base import (
    Distribution,
    Family,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
    Variance,
)
from bayescount.families.generalized_poisson import pearson_dispersion
from bayescount.families.kernels.block_sums import EXACT_LEVEL, NODES, POINTS, WEIGHTS
from bayescount.families.kernels.loops import clear
from bayescount.families.kernels.staged import log_factorial
from bayescount.support.compilation import Array, compiled, jitable, reads, subroutine, writes
from bayescount.support.equal_rows import equal_rows

#: The range of ln μ. Below it, λ = μ to rounding. Above it, ln y! has too few digits left.
_LOWEST_ETA, _HIGHEST_ETA = -100.0, 25.0
#: Beyond this ν, the likelihood of small counts has a corner wherever a mean is a whole number.
_LARGEST_NU = 50.0
#: A term is left out if the log of its ratio to the anchor's term is below this.
_NEGLIGIBLE = -40.0
#: The log of a term may change by about this much along a run that is summed from a few values.
_SMOOTH = 4.0


class _Terms(NamedTuple):
    """The weights exp(tilt·x - ν·t) of the counts, measured from an anchor near the mean.

    x is the count less the anchor, and t its ln y! less the tangent there. Both stay small.
    """

    anchor: float
    tangent: float
    nu: float
    tilt: float


class _Sums(NamedTuple):
    """The log of the weights' total, and the weighted means of x, t and their products."""

    log_total: float
    x: float
    t: float
    xx: float
    xt: float
    tt: float
    xxx: float
    xxt: float
    xtt: float


@jitable
def _above_tangent(terms: _Terms, count: float) -> float:
    """The t of `_Terms`: how far ln(count!) lies above its tangent at the anchor."""
    log_factorial_ratio = log_factorial(count) - log_factorial(terms.anchor)
    return log_factorial_ratio - (count - terms.anchor) * terms.tangent


@jitable
def _level(terms: _Terms, count: float) -> int:
    """log₂ of the longest run from a count that `block_sums` can sum. 0 is the count alone."""
    if count < 6 * POINTS:
        return 0
    derivative = terms.tilt - terms.nu * (math.log(count) - terms.tangent)
    length = min(count / 3, _SMOOTH / (abs(derivative) + 2 * math.sqrt(terms.nu / count)))
    return int(math.log2(length)) if length >= 2 ** (EXACT_LEVEL + 1) else 0


@subroutine
def _sums(terms: _Terms) -> _Sums:
    """Sum the weights outward from the anchor. The total is inf if the mode is far above it."""
    rest = sx = st = sxx = sxt = stt = sxxx = sxxt = sxtt = 0.0
    for step in (1.0, -1.0):
        count, log_weight = terms.anchor + step, 0.0
        while count >= 0 and (log_weight > _NEGLIGIBLE or abs(count - terms.anchor) <= 2):
            level = _level(terms, count)
            for j in range(POINTS if level else 1):
                k = count + step * NODES[level, j]
                x, t = k - terms.anchor, _above_tangent(terms, k)
                log_weight = terms.tilt * x - terms.nu * t
                weight = WEIGHTS[level, j] * math.exp(log_weight)
                wx, wt = weight * x, weight * t
                rest, sx, st = rest + weight, sx + wx, st + wt
                sxx, sxt, stt = sxx + wx * x, sxt + wx * t, stt + wt * t
                sxxx, sxxt, sxtt = sxxx + wx * x * x, sxxt + wx * x * t, sxtt + wx * t * t
            count += step * 2**level
            if log_weight > 300 or count > 1e15:
                return _Sums(math.inf, step * math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    w = 1 / (1 + rest)
    return _Sums(
        math.log1p(rest), w * sx, w * st, w * sxx, w * sxt, w * stt, w * sxxx, w * sxxt, w * sxtt
    )


@subroutine
def _solve(mu: float, nu: float) -> tuple[_Terms, _Sums]:
    """Find the tilt that gives the mean μ, by Halley's method within a bracket.

    The first guess is exact at ν = 0 and at ν = 1.
    """
    anchor = np.rint(mu)
    tangent = math.log1p(anchor)
    geometric = -math.log1p(1 / mu) - nu * tangent
    low, high = geometric, nu * (math.log(2 * mu + 2) - tangent)
    tilt = geometric + nu * math.log1p(mu)
    tolerance = 1e-10 + 1e-15 * nu * anchor * tangent
    for _ in range(200):
        terms = _Terms(anchor, tangent, nu, tilt)
        sums = _sums(terms)
        residual, variance = mu - anchor - sums.x, sums.xx - sums.x**2
        if abs(residual) <= tolerance * min(math.sqrt(variance), mu) or high - low < 1e-300:
            break
        low, high = (tilt, high) if residual > 0 else (low, tilt)
        third = sums.xxx - sums.x * (3 * variance + sums.x**2)
        tilt += residual / (variance + max(residual * third / variance, -variance) / 2)
        if not low < tilt < high:
            tilt = (low + high) / 2
        if tilt == terms.tilt:
            break
    return terms, sums


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    mu, nu = math.exp(p[0]), p[1]
    clear(g, h, 2)
    if not (p[0] < _HIGHEST_ETA and 0 <= nu < 1e100):
        return -math.inf
    if p[0] < _LOWEST_ETA:
        g[0], g[1], h[0, 0] = y[0] - mu, -log_factorial(y[0]), -mu
        return y[0] * p[0] + nu * g[1] if y[0] > 0 else -mu
    terms, s = _solve(mu, nu)
    # Central moments of x and t, and from them those of D and R = b·D - (t - E t).
    variance, xt, tt = max(s.xx - s.x**2, 1e-100), s.xt - s.x * s.t, s.tt - s.t**2
    xxx = s.xxx - s.x * (3 * variance + s.x**2)
    xxt = s.xxt - 2 * s.x * xt - s.t * s.xx
    xtt = s.xtt - 2 * s.t * xt - s.x * s.tt
    b, ratio = xt / variance, mu / variance
    x, t, d = y[0] - terms.anchor, _above_tangent(terms, y[0]), y[0] - mu
    g[0] = ratio * d
    g[1] = b * d - (t - s.t)
    h[0, 0] = g[0] - ratio * mu - ratio * g[0] * xxx / variance
    h[1, 0] = -g[0] * (b * xxx - xxt) / variance
    h[1, 1] = b * xt - tt - d * (b * b * xxx - 2 * b * xxt + xtt) / variance
    last_step = (mu - terms.anchor - s.x) / variance
    return (terms.tilt * x - nu * t - s.log_total) + d * last_step


class _Solution(NamedTuple):
    """Each row's ln λ, variance, mode, and log-probability at the mode."""

    log_rate: Array
    variance: Array
    mode: Array
    log_at_mode: Array


#: The rows of the output of `_solve_rows`, in the order of the fields of `_Solution`.
_LOG_RATE, _VARIANCE, _MODE, _LOG_AT_MODE = range(4)


def _solve_rows(p: Array, out: Array) -> None:
    for i in range(len(p)):
        nu = p[i, 1]
        terms, sums = _solve(math.exp(min(max(p[i, 0], _LOWEST_ETA), _HIGHEST_ETA)), nu)
        log_rate = terms.tilt + nu * terms.tangent
        mode = np.floor(math.exp(log_rate / nu)) if log_rate > 0 else 0.0
        out[_LOG_RATE, i], out[_VARIANCE, i], out[_MODE, i] = log_rate, sums.xx - sums.x**2, mode
        out[_LOG_AT_MODE, i] = (
            terms.tilt * (mode - terms.anchor) - nu * _above_tangent(terms, mode) - sums.log_total
        )


@cache
def _compiled_solver() -> Any:
    return compiled(_solve_rows, "com_poisson_solution", numba.void(reads(2), writes(2)))


def _solution(eta: Array, nu: Array) -> _Solution:
    """Solve for λ in every row. Equal rows are solved once."""
    table = np.column_stack([eta, np.minimum(nu, 1e100)])
    first, row = equal_rows(table.T)
    out = np.empty((4, len(first)))
    _compiled_solver()(table[first], out)
    return _Solution(*out[:, row])


def _draw(generator: np.random.Generator, eta: Array, nu: Array) -> list[Array]:
    """Rejection under Devroye's (1987) bound for a log-concave pmf whose mode has probability p.

    k steps from the mode, the pmf is at most p·min(1, exp(1 - p|k|)).
    """
    log_rate, _, mode, log_at_mode = _solution(eta, nu)
    counts, waiting = np.zeros(len(eta)), np.flatnonzero(np.isfinite(log_at_mode + nu))
    while waiting.size:
        at_mode, size = np.exp(log_at_mode[waiting]), waiting.size
        flat = 1 + at_mode / 2
        beyond = (generator.random(size) * (1 + flat) > flat) * generator.exponential(size=size)
        distance = np.where(beyond > 0, flat + beyond, flat * generator.random(size)) / at_mode
        steps = np.rint(distance) * generator.choice([-1, 1], size)
        counts[waiting] = tries = mode[waiting] + steps
        log_factorial_ratio = gammaln(np.maximum(tries, 0) + 1) - gammaln(mode[waiting] + 1)
        log_ratio = log_rate[waiting] * steps - nu[waiting] * log_factorial_ratio + beyond
        waiting = waiting[(tries < 0) | (log_ratio < -generator.exponential(size=size))]
    return [counts.astype(np.int64)]


def _margin(response: int, largest: int, eta: Array, nu: Array) -> Array:
    """The pmf (n, largest + 1), for which each row's λ is found only once."""
    log_rate, _, mode, log_at_mode = (column[:, None] for column in _solution(eta, nu))
    counts = np.arange(largest + 1)
    log_factorial_ratio = gammaln(counts + 1) - gammaln(mode + 1)
    return np.asarray(
        np.exp(log_at_mode + log_rate * (counts - mode) - nu[:, None] * log_factorial_ratio)
    )


def _starts(sample: Sample) -> list[Start]:
    nu = float(np.clip(1 / pearson_dispersion(sample)[0], 1e-4, 10))
    return [Start([1.0], [value]) for value in (nu, 1.0)]


COM_POISSON = Family(
    name="com_poisson",
    title="Conway-Maxwell-Poisson",
    kernel=kernel,
    parameters=(
        Parameter(
            "nu",
            "log",
            0,
            _LARGEST_NU,
            "the counts vary at least as much as geometric ones, which is this family's most",
            "dispersion",
            at_upper="the counts vary about as little as whole numbers can",
            neutral=1,
        ),
    ),
    moments=Moments(
        mean=lambda eta, nu: [np.exp(eta)],
        covariance=lambda eta, nu: [[_solution(eta, nu).variance]],
        formula=Variance("about μ / nu"),
    ),
    distribution=Distribution(_draw, margin=_margin),
    starts=Starts(_starts),
    nests={"poisson": ("nu",)},
)
