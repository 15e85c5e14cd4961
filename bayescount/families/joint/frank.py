"""Frank's copula: C(u, v) = -ln[1 + (exp(-θu) - 1)(exp(-θv) - 1)/(exp(-θ) - 1)]/θ.

With θ = -t ≤ 0, E(x) = (exp(tx) - 1)/t and W(u, v) = E(1) + t·E(u)E(v), a rectangle has

    P = ln(1 + tZ)/t,     Z = E(1) [E(u₁) - E(u₀)] [E(v₁) - E(v₀)] / (W(u₁, v₀) W(u₀, v₁)).

Each difference is a product, E(u₀ + f) - E(u₀) = exp(tu₀)E(f), and all else is a sum of positive
terms. So nothing cancels, in the tails or at θ = 0. For θ > 0 the second margin is reflected.
"""

import math

import numpy as np
from scipy.special import exprel

from bayescount.families.base import Parameter
from bayescount.families.joint.copula import by_hoeffding, drawing
from bayescount.families.joint.pair import (
    ASSOCIATION,
    LOG_PMF1,
    LOG_PMF2,
    OUTER_SIZE,
    SUMMARY1,
    SUMMARY2,
    Dependence,
)
from bayescount.families.kernels.series import exp_ratio, log_ratio
from bayescount.families.kernels.taylor import Number, chained, exp, log, variables, written
from bayescount.families.tails.sums import smaller_tail
from bayescount.support.compilation import Array, jitable

#: The bound on |θ|, at which Kendall's τ is 0.97. At twice this, W would overflow.
_LARGEST = 150.0
_variable = variables(OUTER_SIZE)


@jitable
def _exp_ratio(x: Number) -> Number:
    return chained(x, *exp_ratio(x.value))


@jitable
def _side(t: Number, start: Number, width: Number) -> tuple[Number, Number, Number]:
    """E at both ends of one side of the rectangle, and their difference over its width."""
    low = start * _exp_ratio(t * start)
    secant = (1 + t * low) * _exp_ratio(t * width)
    return low, low + secant * width, secant


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    if not abs(p[ASSOCIATION]) <= 1.1 * _LARGEST:
        return -math.inf
    log_first, log_second = _variable(p[LOG_PMF1], LOG_PMF1), _variable(p[LOG_PMF2], LOG_PMF2)
    first, second = exp(log_first), exp(log_second)
    is_reflected = p[ASSOCIATION] * y[0] * y[1] > 0
    t = _variable(p[ASSOCIATION], ASSOCIATION) * (y[0] * y[1] * (1.0 if is_reflected else -1.0))
    below = exp(_variable(p[SUMMARY2], SUMMARY2))
    u_low, u_high, u_secant = _side(t, exp(_variable(p[SUMMARY1], SUMMARY1)), first)
    v_low, v_high, v_secant = _side(t, 1 - below - second if is_reflected else below, second)
    whole = _exp_ratio(t)
    density = (
        whole
        * (u_secant / (whole + t * u_high * v_low))
        * (v_secant / (whole + t * u_low * v_high))
    )
    tz = t * first * second * density
    return written(log_first + log_second + log(density * chained(tz, *log_ratio(tz.value))), g, h)


def _draw_uniforms(generator: np.random.Generator, theta: Array) -> list[Array]:
    """Draw (u, v) from the copula, by inverting the conditional CDF of v given u.

    The draw is made for -|θ|, and v is then reflected where θ > 0.
    """
    (u, w), t = generator.random((2, len(theta))), np.clip(np.abs(theta), 1e-100, 700)
    v = np.log1p(w * np.expm1(t) / (w + (1 - w) * np.exp(t * u))) / t
    return [u, np.where(theta > 0, 1 - v, v)]


def _double_sum(u: Array, u_weights: Array, v: Array, v_weights: Array, theta: Array) -> Array:
    t, is_reflected = np.maximum(np.abs(theta), 1e-100)[:, None], theta[:, None] > 0
    v = np.where(is_reflected, 1 - v, v)
    first, second = np.expm1(t * u), v * exprel(t * v) / exprel(t)
    copula = np.log1p(first[:, :, None] * second[:, None, :])
    total = np.einsum("nj,njk,nk->n", u_weights / t, copula, v_weights)
    total -= (u * u_weights).sum(axis=1) * (v * v_weights).sum(axis=1)
    return np.where(theta > 0, -total, total)


FRANK = Dependence(
    name="frank",
    title="Frank-copula",
    parameter=Parameter(
        "theta",
        "identity",
        -_LARGEST,
        _LARGEST,
        at_lower="the higher one count is, the lower the other, all but without exception",
        prior="association",
        at_upper="the two counts rise together, all but without exception",
    ),
    kernel=kernel,
    summary=smaller_tail,
    covariance=by_hoeffding(_double_sum),
    draw=drawing(_draw_uniforms),
    start=lambda correlation: 6 * correlation / math.sqrt(1 - correlation**2),
)
