"""The negative binomial: a gamma random effect with variance α, for any number of responses.

    F = Σ_{r<s} ln(1 + αr) - (s + 1/α) ln(1 + αm)

Nothing here divides by α, so α = 0 gives the Poisson exactly, derivatives included.
"""

import math

import numpy as np

from bayescount.families.draws import draw_poisson
from bayescount.families.kernels.incomplete_beta import tail_of
from bayescount.families.kernels.series import log_ratio
from bayescount.families.mixed_poisson import MixedPoisson, Mixing
from bayescount.support.compilation import Array, jitable

# Past this many terms, Euler-Maclaurin gives the rest of the sum to 1e-15 at constant cost.
_DIRECT_TERMS = 16
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


@jitable
def _antidifference(x: float, alpha: float) -> tuple[float, float, float]:
    """G(x) with G(x + 1) - G(x) = ln(1 + αx), and two derivatives in α."""
    u = alpha * x
    ratio, ratio1, ratio2 = log_ratio(u)
    q = 1 / (1 + u)
    t = alpha * q
    series = series1 = series2 = 0.0  # Σ c t^(2k+1), and its derivatives in t
    even, odd = 1.0, 0.0  # t^(2k) and t^(2k-1)
    for k, coefficient in enumerate(_STIRLING):
        series += coefficient * even * t
        series1 += coefficient * (2 * k + 1) * even
        series2 += coefficient * (2 * k + 1) * 2 * k * odd
        even, odd = even * t * t, even * t
    return (
        x * (ratio - 1) + (x - 0.5) * u * ratio + series,
        x * x * ratio1 + (x - 0.5) * x * q + series1 * q * q,
        x**3 * ratio2 - (x - 0.5) * (x * q) ** 2 + (series2 * q - 2 * x * series1) * q**3,
    )


@jitable
def _log_rising(s: float, alpha: float) -> tuple[float, float, float]:
    """Σ_{r<s} ln(1 + αr) and two derivatives in α."""
    product, value, first, second = 1.0, 0.0, 0.0, 0.0
    for r in range(1, int(s) if s < _DIRECT_TERMS else _DIRECT_TERMS):
        factor = 1 + alpha * r
        derivative = r / factor
        if product > 1e100:
            value, product = value + math.log(product), 1.0
        product *= factor
        first += derivative
        second -= derivative * derivative
    value += math.log(product)
    if s <= _DIRECT_TERMS:
        return value, first, second
    high, low = _antidifference(s, alpha), _antidifference(float(_DIRECT_TERMS), alpha)
    return value + high[0] - low[0], first + high[1] - low[1], second + high[2] - low[2]


@jitable
def _gamma_mixing(s: float, m: float, alpha: float) -> Mixing:
    """F and its derivatives, without the sum Σ ln(1 + αr), which `_log_rising` gives."""
    ratio, ratio1, ratio2 = log_ratio(alpha * m)
    q = 1 / (1 + alpha * m)
    effect = (1 + alpha * s) * q  # E[v | y]
    return (
        -(1 + alpha * s) * m * ratio,
        -effect,
        -s * m * q - m * m * ratio1,
        alpha * effect * q,
        (m - s) * q * q,
        s * (m * q) * (m * q) - m * m * m * ratio2,
    )


def _draw_positive(generator: np.random.Generator, eta: Array, alpha: Array) -> Array:
    """Draws from the zero-truncated negative binomial.

    It places the first event of the process, given that there is one, and counts the rest.
    """
    mu, alpha = np.exp(eta), np.maximum(alpha, 1e-100)
    any_event = -np.expm1(-np.log1p(alpha * mu) / alpha)
    used = np.expm1(-alpha * np.log1p(-generator.random(mu.shape) * any_event)) / alpha
    effect = generator.gamma(1 / alpha + 1, alpha / (1 + alpha * used))
    return 1 + draw_poisson(generator, effect * np.maximum(mu - used, 0))


GAMMA_MIXTURE = MixedPoisson(
    "negative_binomial",
    "negative binomial",
    "alpha",
    _gamma_mixing,
    lambda generator, alpha: generator.gamma(1 / alpha, alpha),
    _log_rising,
)
NEGATIVE_BINOMIAL = GAMMA_MIXTURE.single(draw_positive=_draw_positive, tail=tail_of)
