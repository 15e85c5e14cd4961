"""The Gaussian copula. With the normal scores a < b and c < d of a pair's rectangle,

    P = ∫ₐᵇ φ(z) Q(z) dz,     Q(z) = Φ((d - ρz)/s) - Φ((c - ρz)/s),     s = √(1 - ρ²).

The integrand is positive and log-concave, so it is summed outward from its peak, on the log scale.
The derivatives of P have closed forms: they are integrals along the rectangle's edges, and the
density at its corners. Those cancel for a thin rectangle, as that of a large count is. Two nodes
are then enough, and they are differentiated as they stand.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayescount.families.base import BELOW_ONE
from bayescount.families.joint.copula import by_hoeffding, drawing
from bayescount.families.joint.frank import FRANK
from bayescount.families.joint.pair import (
    ASSOCIATION,
    LOG_PMF1,
    LOG_PMF2,
    OUTER_SIZE,
    SUMMARY1,
    SUMMARY2,
    Dependence,
)
from bayescount.families.kernels import normal
from bayescount.families.kernels.loops import clear
from bayescount.families.kernels.taylor import (
    Number,
    chained,
    change,
    log,
    log_add,
    sqrt,
    variables,
    written,
)
from bayescount.families.tails.sums import smaller_tail
from bayescount.support.compilation import Array, jitable, scratch, subroutine

_variable = variables(OUTER_SIZE)
#: The position of ρ among (a, b, c, d, ρ), in which `_closed_form` differentiates.
_RHO = 4
#: Stands for an infinite normal score, so that products with it stay numbers.
_INFINITE_SCORE = 1e10
#: A side is thin if the log of the integrand changes by less than this along it.
_THIN = 0.01
#: The log of the integrand may change by about this much along one panel of Gauss-Legendre nodes,
#: which gives an error of 1e-12.
_PANEL = 4.5
_RULE = np.polynomial.legendre.leggauss(8)
#: A panel shorter than this share of the allowed length takes a rule with fewer nodes.
_SHORT, _SHORT_RULE = 0.3, np.polynomial.legendre.leggauss(5)
#: Q(z) is 1 where ρz lies more than this many s inside (c, d).
_EDGE = 8.0
_NEGLIGIBLE = 1e-13


class _Rectangle(NamedTuple):
    a: float
    b: float
    c: float
    d: float
    rho: float
    s: float


@jitable
def _integrand(r: _Rectangle, z: float, scale: float) -> float:
    """φ(z)Q(z)/exp(scale)."""
    low, high = (r.c - r.rho * z) / r.s, (r.d - r.rho * z) / r.s
    return normal.between_times(low, high, normal.log_density(z) - scale)


@jitable
def _steepness(r: _Rectangle, z: float) -> float:
    """About how fast the log of the integrand can change near z."""
    centre = r.rho * z
    outside = centre - min(max(centre, r.c), r.d)
    return abs(z + r.rho * outside / r.s**2) + 2.5 / r.s


@jitable
def _panel_length(r: _Rectangle, z: float) -> float:
    inside = min(r.rho * z - r.c, r.d - r.rho * z) - _EDGE * r.s
    return max(_PANEL / _steepness(r, z), min(inside, _PANEL / (abs(z) + 2.5)))


@subroutine
def _log_integral(r: _Rectangle) -> float:
    """ln P of a rectangle, by Gauss-Legendre panels outward from the integrand's peak."""
    peak = min(max(r.rho * min(max(0.0, r.c), r.d), r.a), r.b)
    centre, total = r.rho * peak, 0.0
    scale = normal.log_density(peak) + normal.log_between(
        (r.c - centre) / r.s, (r.d - centre) / r.s
    )
    start = r.a if r.b - r.a <= _panel_length(r, peak) else peak
    for end in (r.b, r.a):
        z, integrand = start, 1.0
        while z != end and integrand > _NEGLIGIBLE:
            length = _panel_length(r, z)
            following = min(max(end, z - length), z + length)
            if following == z:
                break
            middle, half = (z + following) / 2, (following - z) / 2
            nodes, weights = _SHORT_RULE if 2 * abs(half) < _SHORT * length else _RULE
            for j in range(len(nodes)):
                integrand = _integrand(r, middle + half * nodes[j], scale)
                total += abs(half) * weights[j] * integrand
            z = following
    return scale + math.log(total)


@subroutine
def _closed_form(r: _Rectangle, g: Array, h: Array) -> float:
    """ln P, and the derivatives of P itself in (a, b, c, d, ρ), divided by P."""
    logp, transposed = _log_integral(r), _Rectangle(r.c, r.d, r.a, r.b, r.rho, r.s)
    ends, rho, variance = (r.a, r.b, r.c, r.d), r.rho, r.s**2
    clear(g, h, 5)
    for i in range(4):
        if abs(ends[i]) < _INFINITE_SCORE:
            along_edge = _integrand(r if i < 2 else transposed, ends[i], logp)
            g[i] = along_edge if i % 2 else -along_edge
            h[i, i] = -ends[i] * g[i]
    for i in range(2):
        for j in range(2, 4):
            x, w = ends[i], ends[j]
            if max(abs(x), abs(w)) >= _INFINITE_SCORE:
                continue
            by_x, by_w = (rho * w - x) / variance, (rho * x - w) / variance
            log_corner = normal.log_density(x) + normal.log_density(by_w * r.s) - logp
            corner = math.exp(log_corner) / r.s * (1 if i % 2 == j % 2 else -1)
            h[i, i] -= rho * corner
            h[j, j] -= rho * corner
            h[j, i] = corner
            g[_RHO] += corner
            h[_RHO, i] += corner * by_x
            h[_RHO, j] += corner * by_w
            h[_RHO, _RHO] += corner * (rho / variance + by_x * by_w)
    return logp


@subroutine
def _normal_score(logp: Number) -> Number:
    """Φ⁻¹(exp logp)."""
    if not -math.inf < logp.value < 0:
        return chained(logp, _INFINITE_SCORE if logp.value >= 0 else -_INFINITE_SCORE, 0.0, 0.0)
    z, derivative = normal.score(logp.value)
    return chained(logp, z, derivative, derivative * (1 + z * derivative))


@subroutine
def _log_between(low: Number, high: Number, width: Number) -> Number:
    """ln(Φ(high) - Φ(low)). `width` is high - low, given since it may have more digits."""
    middle = (low + high) / 2
    if width.value * (1 + abs(middle.value)) < _THIN:
        square = middle * middle
        return log(width) + normal.log_density(0.0) - square / 2 + width * width * (square - 1) / 24
    logp = normal.log_between(low.value, high.value)
    up = math.exp(normal.log_density(high.value) - logp)
    down = math.exp(normal.log_density(low.value) - logp)
    ratio = chained(high, 1.0, up, -high.value * up) - chained(low, 0.0, down, -low.value * down)
    return log(ratio) + logp


@subroutine
def _log_mean_when_thin(a: Number, b: Number, c: Number, d: Number, rho: Number) -> Number:
    """ln of the mean of Q over (a, b) under φ, by Gauss's rule of two nodes."""
    middle, reach = (a + b) / 2, (b - a) / math.sqrt(12)
    over_s, tilt = 1 / sqrt((1 - rho) * (1 + rho)), middle * reach
    low, high = (c - rho * middle) * over_s, (d - rho * middle) * over_s
    shift, width = rho * reach * over_s, (d - c) * over_s
    left = _log_between(low + shift, high + shift, width) + tilt
    right = _log_between(low - shift, high - shift, width) - tilt
    return log_add(left, right) - log_add(tilt, 0 - tilt)


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    if not (p[LOG_PMF1] > -1e15 and p[LOG_PMF2] > -1e15 and abs(p[ASSOCIATION]) <= 1):
        return -math.inf
    below, point = _variable(p[SUMMARY1], SUMMARY1), _variable(p[LOG_PMF1], LOG_PMF1)
    other_below, other = _variable(p[SUMMARY2], SUMMARY2), _variable(p[LOG_PMF2], LOG_PMF2)
    rho = _variable(min(max(p[ASSOCIATION], -BELOW_ONE), BELOW_ONE), ASSOCIATION) * (y[0] * y[1])
    a, b = _normal_score(below), _normal_score(log_add(below, point))
    c, d = _normal_score(other_below), _normal_score(log_add(other_below, other))
    if d.value - c.value < b.value - a.value:  # integrate along the shorter side
        a, b, c, d, point = c, d, a, b, other
    s = math.sqrt((1 - rho.value) * (1 + rho.value))
    rectangle = _Rectangle(a.value, b.value, c.value, d.value, rho.value, s)
    if (b.value - a.value) * (_steepness(rectangle, b.value) + 2 * abs(b.value)) < _THIN:
        return written(point + _log_mean_when_thin(a, b, c, d, rho), g, h)

    gradient, hessian = scratch((5,)), scratch((5, 5))
    logp = _closed_form(rectangle, gradient, hessian)
    changes = change(a), change(b), change(c), change(d), change(rho)
    ratio = 1 + 0 * rho  # the Taylor series of P about this point, divided by its value
    for i in range(5):
        factor = changes[i] * (hessian[i, i] / 2) + gradient[i]
        for j in range(i):
            factor = factor + changes[j] * hessian[i, j]
        ratio = ratio + changes[i] * factor
    return written(log(ratio) + logp, g, h)


def _draw_uniforms(generator: np.random.Generator, rho: Array) -> list[Array]:
    first, other = generator.standard_normal((2, len(rho)))
    return [ndtr(first), ndtr(rho * first + np.sqrt(1 - rho**2) * other)]


def _double_sum(u: Array, u_weights: Array, v: Array, v_weights: Array, rho: Array) -> Array:
    """By Mehler's series: C(u, v) - uv = Σₖ ρᵏ/k · ψₖ₋₁(Φ⁻¹u) ψₖ₋₁(Φ⁻¹v), with ψₖ = φ·Heₖ/√k!."""
    scores, split = ndtri(np.hstack([u, v])), u.shape[1]
    before, psi = 0.0, np.hstack([u_weights, v_weights]) * np.exp(-(scores**2) / 2)
    terms = math.log(1e-10) / math.log(np.clip(np.abs(rho).max(), 0.01, 0.995))
    total = np.zeros(len(rho))
    for k in range(1, int(terms) + 2):
        total += rho**k / k * psi[:, :split].sum(axis=1) * psi[:, split:].sum(axis=1)
        before, psi = psi, (scores * psi - math.sqrt(k - 1) * before) / math.sqrt(k)
    return total / (2 * math.pi)


GAUSSIAN = Dependence(
    name="gaussian",
    title="Gaussian-copula",
    parameter=replace(
        FRANK.parameter,
        name="rho",
        link="atanh",
        lower=-BELOW_ONE,
        upper=BELOW_ONE,
        prior="correlation",
    ),
    kernel=kernel,
    summary=smaller_tail,
    covariance=by_hoeffding(_double_sum),
    draw=drawing(_draw_uniforms),
    start=lambda correlation: correlation,
)
