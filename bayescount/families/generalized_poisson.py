"""Consul's generalized Poisson: GP(y; λ, δ) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!.

The regression is on the mean μ, with λ = μ(1 - δ) and max(-1, -λ/4) ≤ δ < 1. When δ < 0, counts
with λ + δy ≤ 0 have probability 0, and the rest sum to 1 only approximately.
"""

import math
from typing import Any

import numpy as np

from bayescount.families.base import (
    BELOW_ONE,
    Constraint,
    Distribution,
    Family,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
    Variance,
)
from bayescount.families.draws import LARGEST_RATE, draw_poisson
from bayescount.families.kernels.elementary import exp, log
from bayescount.families.kernels.staged import log_factorial, with_log_factorial
from bayescount.families.poisson import POISSON
from bayescount.support.compilation import Array, jitable

#: A search that ends on a constraint can overshoot it by rounding.
ROUNDING = 1e-11
#: A generation larger than this, at δ near 1, has all of its descendants drawn at once.
_LARGE_GENERATION = 500
#: Random effects can make any mean so small that δ must be ≥ 0, and a copula needs a total of 1.
NOT_UNDERDISPERSED = (
    "with group effects or a dependence, this family cannot be underdispersed, but com_poisson can"
)


@jitable
def _log_numerator(z: float, rate: float, log_rate: float, u: float, log_u: float) -> float:
    """ln(GP · z!), where u = λ + δz."""
    value = log_rate + (z - 1) * log_u - u if u > 0 else -math.inf
    return -rate if z == 0 else value


@jitable
def log_gp(z: float, rate: float, log_rate: float, delta: float) -> float:
    u = rate + delta * z
    log_u = math.log(u) if z > 0 and u > 0 else 0.0
    return _log_numerator(z, rate, log_rate, u, log_u) - log_factorial(z)


@jitable
def gp_ratios(z: float, rate: float, delta: float) -> tuple[float, float, float, float, float]:
    """Derivatives of GP in λ, δ, λλ, λδ and δδ, each divided by GP.

    Unlike derivatives of the logarithm, these do not cancel in a sum over z when λ is tiny.
    """
    if z == 0:
        return -1.0, 0.0, 1.0, 0.0, 0.0
    over_u, over_rate = 1 / (rate + delta * z), 1 / rate
    a = (z - 1) * over_u - 1
    c = (z - 1) * over_u * ((z - 2) * over_u - 2) + 1
    return over_rate + a, z * a, 2 * a * over_rate + c, z * (a * over_rate + c), z * z * c


@jitable
def _without_factorial(y: Array, p: Array, g: Array, h: Array) -> float:
    mu, delta = exp(p[0]), p[1]
    rate = mu * (1 - delta)
    f_l, f_d, f_ll, f_ld, f_dd = gp_ratios(y[0], rate, delta)
    l_ll, l_ld, l_dd = f_ll - f_l * f_l, f_ld - f_l * f_d, f_dd - f_d * f_d
    g[0] = rate * f_l
    g[1] = f_d - mu * f_l
    h[0, 0] = rate * (f_l + rate * l_ll)
    h[1, 0] = rate * (l_ld - mu * l_ll) - mu * f_l
    h[1, 1] = l_dd - mu * (2 * l_ld - mu * l_ll)
    u = rate + delta * y[0]
    value = _log_numerator(y[0], rate, log(rate), u, log(u))
    return -math.inf if delta < -rate / 4 - ROUNDING else value


kernel = with_log_factorial(_without_factorial, size=2)


def draw_branching(generator: np.random.Generator, rate: Array, delta: Array) -> Array:
    """Draws for δ ≥ 0, as the total progeny of a Galton-Watson branching process.

    There are Poisson(λ) founders, and everyone has Poisson(δ) children. Near δ = 1, a large
    generation would have descendants for millions of generations. Their number is then the time
    that a long random walk takes to reach 0, which is inverse Gaussian.
    """
    total = draw_poisson(generator, rate)
    alive = np.flatnonzero(total)
    generation = total[alive]
    while alive.size:
        generation = draw_poisson(generator, delta[alive] * generation)
        total[alive] += generation
        if (is_large := (generation > _LARGE_GENERATION) & (delta[alive] > 0.99)).any():
            founders, rows = generation[is_large] * 1.0, alive[is_large]
            progeny = generator.wald(founders / (1 - delta[rows]), founders**2 / delta[rows])
            total[rows] += np.rint(np.clip(progeny - founders, 0, 1e17)).astype(np.int64)
        continues = (generation > 0) & (total[alive] < 10**17) & ~is_large
        alive, generation = alive[continues], generation[continues]
    return total


def _draw_underdispersed(generator: np.random.Generator, eta: Array, delta: Array) -> Array:
    """Rejection from Poisson(μ). The ratio of the two pmfs is log-concave, and peaks near μ + ½."""
    mu, arguments = np.exp(eta), np.column_stack([eta, delta])

    def log_ratio(y: Array, rows: Array) -> Array:
        target = GENERALIZED_POISSON.logpmf(y[:, None], arguments[rows])
        return target - POISSON.logpmf(y[:, None], arguments[rows, :1])

    counts = draw_poisson(generator, mu)
    # Past 1e9 the ratio is lost to rounding, so a rescaled Poisson draw is as accurate.
    huge = mu > 1e9
    centre = np.fmin(mu[huge], LARGEST_RATE)
    counts[huge] = np.rint(centre + (counts[huge] - centre) / (1 - delta[huge]))
    waiting = np.flatnonzero(~huge)
    peak = np.zeros(len(mu))
    if waiting.size:
        near = [np.maximum(np.floor(mu[waiting]) + step, 0) for step in (-1, 0, 1, 2)]
        peak[waiting] = np.max([log_ratio(y, waiting) for y in near], axis=0)
    if not np.isfinite(peak).all():
        raise ValueError("delta must be at least max(-1, -mu(1 - delta)/4) in every row.")
    while waiting.size:
        odds = log_ratio(counts[waiting], waiting) - peak[waiting]
        waiting = waiting[generator.random(waiting.size) >= np.exp(odds)]
        counts[waiting] = draw_poisson(generator, mu[waiting])
    return counts


def draw(generator: np.random.Generator, eta: Array, delta: Array) -> list[Array]:
    counts = draw_branching(generator, np.exp(eta) * (1 - delta), np.maximum(delta, 0))
    under = delta < 0
    if under.any():
        counts[under] = _draw_underdispersed(generator, eta[under], delta[under])
    return [counts]


def delta_from_dispersion(dispersion: Any) -> Any:
    """δ = 1 - 1/√φ, from Var Y = φμ, kept inside [0, 1)."""
    return np.clip(1 - 1 / np.sqrt(np.maximum(dispersion, 1)), 0.01, 0.95)


def pearson_dispersion(sample: Sample) -> Array:
    """Each response's mean squared Pearson residual."""
    return sample.average((sample.y - sample.mu) ** 2 / sample.mu)


def _starts(sample: Sample) -> list[Start]:
    return [Start([1.0], [d]) for d in (*delta_from_dispersion(pearson_dispersion(sample)), 0.6)]


def _lowest_delta(eta: Any) -> list[Any]:
    """The lower bound δ ≥ -λ/4, solved for δ.

    It can be active only where μ < 2, so for μ ≥ e it is replaced by the constant -2.
    """
    small = 1.0 * (getattr(eta, "value", eta) < 1)
    mu = np.exp(eta * small)
    return [small * -mu / (4 - mu) - 2 * (1 - small)]


GENERALIZED_POISSON = Family(
    name="generalized_poisson",
    title="generalized Poisson",
    kernel=kernel,
    parameters=(
        Parameter(
            "delta",
            "atanh",
            -1,
            BELOW_ONE,
            "the counts vary less than this family can express",
            "signed_delta",
        ),
    ),
    moments=Moments(
        mean=lambda eta, delta: [np.exp(eta)],
        covariance=lambda eta, delta: [[np.exp(eta) / (1 - delta) ** 2]],
        formula=Variance("μ / (1 − delta)²"),
    ),
    distribution=Distribution(draw),
    starts=Starts(_starts),
    nests={"poisson": ("delta",)},
    constraints=(
        Constraint(
            "delta",
            -1,
            _lowest_delta,
            "delta ≥ −μ(1 − delta)/4",
            {"link": "logit", "lower": 0, "at_lower": NOT_UNDERDISPERSED, "prior": "delta"},
        ),
    ),
)
