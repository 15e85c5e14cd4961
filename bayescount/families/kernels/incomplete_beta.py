"""The tails of the negative binomial at a cost that hardly grows with the count.

With q = αμ/(1 + αμ), P(Y ≥ b) is the incomplete beta function I_q(b, 1/α). Either tail at b is

    T = b·P(b)/C,     C = β₁ + α₂/(β₂ + α₃/(β₃ + ...)),

by the continued fraction of DiDonato and Morris (1992). Its terms are written here so that none
divides by α. Since ∂P(Y ≥ b)/∂η = b·P(b), only the derivatives in α go through the fraction.
"""

import math

from bayescount.families.kernels.loops import TAIL_SIDE, Kernel, clear
from bayescount.families.kernels.taylor import Number, variables
from bayescount.support.compilation import Array, jitable, scratch

_variable = variables(1)
_MOST_TERMS = 100_000


@jitable
def _lower_terms(m: float, b: float, alpha: Number, p: Number, mu: float) -> tuple[Number, Number]:
    """αₘ₊₁ and βₘ₊₁ for P(Y < b), with p = 1 - q."""
    beta = (1 + alpha * m) / (1 + alpha * (2 * m + 1)) * (1 + 2 * m + p * (mu - b - m))
    if m == 0:
        return beta, beta
    ratio = p / (1 + alpha * (2 * m - 1))
    part = ratio * (m * (b - m))
    numerator = (1 + alpha * (m - 1)) * (1 + alpha * (b + m - 1)) * ratio * part
    return numerator, beta + alpha * part + m


@jitable
def _upper_terms(m: float, b: float, p: Number, mu: float) -> tuple[Number, Number]:
    """αₘ₊₁ and βₘ₊₁ for P(Y ≥ b), with p = 1 - q."""
    beta = (1 + m + p * (b - mu + m)) * ((b + m) / (b + 2 * m + 1))
    if m == 0:
        return beta, beta
    over = 1 / (b + 2 * m - 1)
    part = (p * (mu + m) - m) * (m * over)
    numerator = (p * (mu - b - m + 1) + (b + m - 1)) * part * ((b + m - 1) * over)
    return numerator, beta + part + m


@jitable
def _fraction(b: float, mu: float, dispersion: float, is_upper: bool) -> Number:
    """C as a function of α, by Steed's method."""
    alpha = _variable(dispersion, 0)
    p, unit = 1 / (1 + alpha * mu), dispersion + 1 / (1 + mu)
    total = step = reciprocal = p
    for term in range(_MOST_TERMS):
        m = float(term)
        numerator, beta = (
            _upper_terms(m, b, p, mu) if is_upper else _lower_terms(m, b, alpha, p, mu)
        )
        if term == 0:
            total = beta
            continue
        if term == 1:
            reciprocal = 1 / beta
            step = numerator * reciprocal
        else:
            carried = numerator * reciprocal
            reciprocal = 1 / (beta + carried)
            step = -1 * carried * reciprocal * step
        total = total + step
        size = abs(step.value) + 1e-3 * unit * (abs(step.gradient[0]) + unit * abs(step.hessian[0]))
        if not size > 1e-15 * total.value:
            break
    return total


def tail_of(kernel: Kernel) -> Kernel:
    """The kernel of the smaller tail, as `tails.sums.smaller_tail` describes it."""

    @jitable
    def tail(y: Array, p: Array, g: Array, h: Array) -> float:
        mu, alpha = math.exp(p[0]), p[1]
        is_upper = y[0] > 0 and y[0] + 1 >= mu * (1 + alpha)  # where each fraction is quick
        y[TAIL_SIDE] = side = 1.0 if is_upper else -1.0
        if y[0] == 0:
            clear(g, h, 2)
            return -math.inf
        b = scratch((1,))
        b[0] = y[0] + is_upper
        logp = kernel(b, p, g, h)
        fraction = _fraction(b[0], mu, alpha, is_upper)
        c, c_alpha = fraction.value, fraction.gradient[0]
        h[0, 0] = side * c * g[0] - c * c
        h[1, 0] = side * c_alpha
        h[1, 1] += (c_alpha / c) ** 2 - fraction.hessian[0] / c
        g[0] = side * c
        g[1] -= c_alpha / c
        return logp + math.log(b[0] / c)

    return tail
