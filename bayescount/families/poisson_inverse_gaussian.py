"""The Poisson-inverse Gaussian: an inverse Gaussian random effect with variance τ.

With D = 1 + 2τm and u = τ/√D = 1/z, write K_{s-½}(z) = √(π/2z) exp(-z) Q_s(u). Then

    F = -2m/(1 + √D) - (s/2) ln D + ln Q_s(u).

Q_s is a polynomial with positive coefficients, and nothing divides by τ. So the derivatives do not
cancel as τ → 0, as those of the textbook form do, and τ = 0 gives the Poisson exactly.
"""

import math

import numpy as np

from bayescount.families.mixed_poisson import MixedPoisson, Mixing
from bayescount.support.compilation import Array, jitable

# Past this order, eight terms of Debye's expansion are good to 1e-14.
_RECURRENCE_LIMIT = 40
_DEBYE_TERMS = 8


def _debye_polynomials() -> Array:
    """Row k holds U_k, lowest power first: U_{k+1} = p²(1 - p²)U_k'/2 + ∫(1 - 5p²)U_k/8."""
    table = np.zeros((_DEBYE_TERMS + 1, 3 * _DEBYE_TERMS + 1))
    table[0, 0] = 1
    for k in range(_DEBYE_TERMS):
        for n in range(3 * k + 1):
            table[k + 1, n + 1] += table[k, n] * (n / 2 + 1 / (8 * (n + 1)))
            table[k + 1, n + 3] -= table[k, n] * (n / 2 + 5 / (8 * (n + 3)))
    return table


_DEBYE = _debye_polynomials()


@jitable
def _log_q_recurrence(s: float, u: float) -> tuple[float, float, float]:
    """ln Q_s(u) and two derivatives, from Q_0 = Q_1 = 1 and Q_{r+1} = Q_{r-1} + (2r - 1)u Q_r."""
    before, before1, before2 = 1.0, 0.0, 0.0
    q, q1, q2, log_scale = 1.0, 0.0, 0.0, 0.0
    for r in range(1, int(s)):
        if q > 1e100:
            log_scale += math.log(q)
            before, before1, before2 = before / q, before1 / q, before2 / q
            q, q1, q2 = 1.0, q1 / q, q2 / q
        c = 2 * r - 1
        q2, before2 = before2 + c * (2 * q1 + u * q2), q2
        q1, before1 = before1 + c * (q + u * q1), q1
        q, before = before + c * u * q, q
    return log_scale + math.log(q), q1 / q, q2 / q - (q1 / q) ** 2


@jitable
def _log_q_debye(s: float, u: float) -> tuple[float, float, float]:
    """ln Q_s(u) and two derivatives at constant cost, by Debye's expansion of K_ν, ν = s - ½."""
    nu = s - 0.5
    w = nu * u
    root = math.sqrt(1 + w * w)
    p = w / root
    series, series1, series2, weight = 1.0, 0.0, 0.0, 1.0  # Σ (-1/ν)^k U_k(p), derivatives in p
    for k in range(1, _DEBYE_TERMS + 1):
        weight /= -nu
        if abs(weight) < 1e-15:
            break
        value = first = second = 0.0
        for n in range(3 * k, -1, -1):
            second = second * p + 2 * first
            first = first * p + value
            value = value * p + _DEBYE[k, n]
        series += weight * value
        series1 += weight * first
        series2 += weight * second
    log_series1, log_series2 = series1 / series, series2 / series - (series1 / series) ** 2
    by_w = nu / (1 + root) - 0.5 * p / root + log_series1 / root**3
    by_ww = -nu * p / (1 + root) ** 2 - (0.5 - p * p) / root**2
    by_ww += log_series2 / root**6 - 3 * log_series1 * p / root**4
    value = nu * (math.asinh(w) - w / (1 + root)) + math.log(series / math.sqrt(root))
    return value, nu * by_w, nu * nu * by_ww


@jitable
def inverse_gaussian_mixing(s: float, m: float, tau: float) -> Mixing:
    d = 1 + 2 * tau * m
    root = math.sqrt(d)
    u = tau / root
    q, q1, q2 = _log_q_recurrence(s, u) if s <= _RECURRENCE_LIMIT else _log_q_debye(s, u)
    over3 = 1 / (d * root)
    over5 = over3 / d
    u_m, u_tau = -tau * tau * over3, (1 + tau * m) * over3
    u_mm, u_mtau = 3 * tau**3 * over5, -tau * (2 + tau * m) * over5
    u_tautau = -m * (2 + tau * m) * over5
    half = m / (1 + root)
    return (
        -2 * half - 0.5 * s * math.log(d) + q,
        -1 / root - s * tau / d + q1 * u_m,
        2 * half * half / root - s * m / d + q1 * u_tau,
        tau * over3 + 2 * s * (tau / d) ** 2 + q2 * u_m * u_m + q1 * u_mm,
        m * over3 - s / (d * d) + q2 * u_m * u_tau + q1 * u_mtau,
        -2 * half**3 * (1 + 3 * root) * over3
        + 2 * s * (m / d) ** 2
        + q2 * u_tau**2
        + q1 * u_tautau,
    )


INVERSE_GAUSSIAN_MIXTURE = MixedPoisson(
    "poisson_inverse_gaussian",
    "Poisson-inverse Gaussian",
    "tau",
    inverse_gaussian_mixing,
    lambda generator, tau: generator.wald(1.0, 1 / tau),
)
POISSON_INVERSE_GAUSSIAN = INVERSE_GAUSSIAN_MIXTURE.single()
