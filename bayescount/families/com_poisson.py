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

#: Below the first mean, λ = μ to rounding. Above the second, ln y! has too few digits left.
_LOWEST_ETA, _HIGHEST_ETA = -100.0, 25.0
#: Beyond this, the likelihood of small counts has a corner wherever a mean is a whole number.
_LARGEST_NU = 50.0
#: Terms this far below the anchor's, as a logarithm, are left out.
_NEGLIGIBLE = -40.0
#: The log of a term may change by about this much along a run that is summed from a few values.
_SMOOTH = 4.0


class _Terms(NamedTuple):
    """The weights exp(slope·x - ν·t) of the counts, measured from an anchor near the mean.

    x is the count less the anchor, and t its ln y! less the tangent there. Both stay small.
    """

    anchor: float
    tangent: float
    nu: float
    slope: float


class _Sums(NamedTuple):
    """Of the weights, and then the means of products of x and t."""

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
def _bend(terms: _Terms, count: float) -> float:
    """t."""
    rise = log_factorial(count) - log_factorial(terms.anchor)
    return rise - (count - terms.anchor) * terms.tangent


@jitable
def _level(terms: _Terms, count: float) -> int:
    """The longest run from a count that `block_sums` can sum, or 0 for the count alone."""
    if count < 6 * POINTS:
        return 0
    slope = terms.slope - terms.nu * (math.log(count) - terms.tangent)
    length = min(count / 3, _SMOOTH / (abs(slope) + 2 * math.sqrt(terms.nu / count)))
    return int(math.log2(length)) if length >= 2 ** (EXACT_LEVEL + 1) else 0


@subroutine
def _sums(terms: _Terms) -> _Sums:
    """Walk outward from the anchor. The total is infinite if the mode is far above it."""
    rest = sx = st = sxx = sxt = stt = sxxx = sxxt = sxtt = 0.0
    for step in (1.0, -1.0):
        count, height = terms.anchor + step, 0.0
        while count >= 0 and (height > _NEGLIGIBLE or abs(count - terms.anchor) <= 2):
            level = _level(terms, count)
            for j in range(POINTS if level else 1):
                k = count + step * NODES[level, j]
                x, t = k - terms.anchor, _bend(terms, k)
                height = terms.slope * x - terms.nu * t
                weight = WEIGHTS[level, j] * math.exp(height)
                wx, wt = weight * x, weight * t
                rest, sx, st = rest + weight, sx + wx, st + wt
                sxx, sxt, stt = sxx + wx * x, sxt + wx * t, stt + wt * t
                sxxx, sxxt, sxtt = sxxx + wx * x * x, sxxt + wx * x * t, sxtt + wx * t * t
            count += step * 2**level
            if height > 300 or count > 1e15:
                return _Sums(math.inf, step * math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    w = 1 / (1 + rest)
    return _Sums(
        math.log1p(rest), w * sx, w * st, w * sxx, w * sxt, w * stt, w * sxxx, w * sxxt, w * sxtt
    )


@subroutine
def _solve(mu: float, nu: float) -> tuple[_Terms, _Sums]:
    """Halley's method on the mean, within a bracket. The first guess is exact at ν = 0 and 1."""
    anchor = np.rint(mu)
    tangent = math.log1p(anchor)
    geometric = -math.log1p(1 / mu) - nu * tangent
    low, high = geometric, nu * (math.log(2 * mu + 2) - tangent)
    slope = geometric + nu * math.log1p(mu)
    tolerance = 1e-10 + 1e-15 * nu * anchor * tangent
    for _ in range(200):
        terms = _Terms(anchor, tangent, nu, slope)
        sums = _sums(terms)
        gap, variance = mu - anchor - sums.x, sums.xx - sums.x**2
        if abs(gap) <= tolerance * min(math.sqrt(variance), mu) or high - low < 1e-300:
            break
        low, high = (slope, high) if gap > 0 else (low, slope)
        third = sums.xxx - sums.x * (3 * variance + sums.x**2)
        slope += gap / (variance + max(gap * third / variance, -variance) / 2)
        if not low < slope < high:
            slope = (low + high) / 2
        if slope == terms.slope:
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
    x, t, d = y[0] - terms.anchor, _bend(terms, y[0]), y[0] - mu
    g[0] = ratio * d
    g[1] = b * d - (t - s.t)
    h[0, 0] = g[0] - ratio * mu - ratio * g[0] * xxx / variance
    h[1, 0] = -g[0] * (b * xxx - xxt) / variance
    h[1, 1] = b * xt - tt - d * (b * b * xxx - 2 * b * xxt + xtt) / variance
    last_step = (mu - terms.anchor - s.x) / variance
    return (terms.slope * x - nu * t - s.log_total) + d * last_step


class _Solution(NamedTuple):
    """For each row."""

    log_rate: Array
    variance: Array
    mode: Array
    log_at_mode: Array


def _describe(p: Array, out: Array) -> None:
    for i in range(len(p)):
        nu = p[i, 1]
        terms, sums = _solve(math.exp(min(max(p[i, 0], _LOWEST_ETA), _HIGHEST_ETA)), nu)
        log_rate = terms.slope + nu * terms.tangent
        mode = np.floor(math.exp(log_rate / nu)) if log_rate > 0 else 0.0
        out[0, i], out[1, i], out[2, i] = log_rate, sums.xx - sums.x**2, mode
        out[3, i] = terms.slope * (mode - terms.anchor) - nu * _bend(terms, mode) - sums.log_total


@cache
def _describing() -> Any:
    return compiled(_describe, "com_poisson_solution", numba.void(reads(2), writes(2)))


def _solution(eta: Array, nu: Array) -> _Solution:
    """Equal rows are solved once."""
    table = np.column_stack([eta, np.minimum(nu, 1e100)])
    first, row = equal_rows(table.T)
    out = np.empty((4, len(first)))
    _describing()(table[first], out)
    return _Solution(*out[:, row])


def _draw(generator: np.random.Generator, eta: Array, nu: Array) -> list[Array]:
    """Rejection under Devroye's (1987) bound for a log-concave pmf whose mode has probability p.

    k steps from the mode, the pmf is at most p·min(1, exp(1 - p|k|)).
    """
    log_rate, _, mode, log_top = _solution(eta, nu)
    counts, waiting = np.zeros(len(eta)), np.flatnonzero(np.isfinite(log_top + nu))
    while waiting.size:
        top, size = np.exp(log_top[waiting]), waiting.size
        flat = 1 + top / 2
        beyond = (generator.random(size) * (1 + flat) > flat) * generator.exponential(size=size)
        distance = np.where(beyond > 0, flat + beyond, flat * generator.random(size)) / top
        steps = np.rint(distance) * generator.choice([-1, 1], size)
        counts[waiting] = tries = mode[waiting] + steps
        rise = gammaln(np.maximum(tries, 0) + 1) - gammaln(mode[waiting] + 1)
        log_ratio = log_rate[waiting] * steps - nu[waiting] * rise + beyond
        waiting = waiting[(tries < 0) | (log_ratio < -generator.exponential(size=size))]
    return [counts.astype(np.int64)]


def _margin(response: int, largest: int, eta: Array, nu: Array) -> Array:
    """Each row is solved once for all of its counts."""
    log_rate, _, mode, log_top = (column[:, None] for column in _solution(eta, nu))
    counts = np.arange(largest + 1)
    rise = gammaln(counts + 1) - gammaln(mode + 1)
    return np.asarray(np.exp(log_top + log_rate * (counts - mode) - nu[:, None] * rise))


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
