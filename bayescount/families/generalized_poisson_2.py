"""The generalized Poisson regression of Famoye (1993), with the variance μ(1 + αμ)².

It is GP(λ, δ) with λ = μ/(1 + αμ) and δ = αλ:

    ln P(y) = y ln λ + (y - 1) ln(1 + αy) - λ(1 + αy) - ln y!

The range of δ, max(-1, -λ/4) ≤ δ, becomes α ≥ -1/4 and αμ ≥ -1/2.
"""

import math

import numpy as np

from bayescount.families import generalized_poisson
from bayescount.families.base import (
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
from bayescount.families.generalized_poisson import NOT_UNDERDISPERSED, ROUNDING, pearson_dispersion
from bayescount.families.kernels.powers import log_power
from bayescount.support.compilation import Array, jitable


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    count, mu, alpha = y[0], math.exp(p[0]), p[1]
    lowest = -0.5 / mu
    if alpha < max(lowest - ROUNDING, 1.001 * lowest) or 1 + alpha * count <= 0:
        return -math.inf
    q, grown = 1 / (1 + alpha * mu), 1 + alpha * count
    rate, residual = mu * q, (count - mu) * q
    g[0] = residual * q
    g[1] = count * (count - 1) / grown - rate * (count + residual)
    h[0, 0] = -rate * q * (1 + 2 * alpha * residual)
    h[1, 0] = -2 * rate * residual * q
    h[1, 1] = rate * rate * (count + 2 * residual) - (count - 1) * (count / grown) ** 2
    return log_power(count, p[0] + math.log(q * grown)) - math.log(grown) - rate * grown


def _draw(generator: np.random.Generator, eta: Array, alpha: Array) -> list[Array]:
    delta = 1 - 1 / (1 + alpha * np.exp(eta))
    return generalized_poisson.draw(generator, eta, np.minimum(delta, 1 - 1e-15))


def _starts(sample: Sample) -> list[Start]:
    [dispersion], [mean] = pearson_dispersion(sample), sample.average(sample.mu)
    alpha = min(max(math.sqrt(dispersion) - 1, 0.02) / mean, 10)
    return [Start([1.0], [value]) for value in (alpha, 10 * alpha + 0.3)]


GENERALIZED_POISSON_2 = Family(
    name="generalized_poisson_2",
    title="generalized Poisson 2",
    kernel=kernel,
    parameters=(
        Parameter(
            "alpha",
            "log",
            -0.25,
            math.inf,
            "the counts vary less than this family can express, but com_poisson can",
            "signed_dispersion",
        ),
    ),
    moments=Moments(
        mean=lambda eta, alpha: [np.exp(eta)],
        covariance=lambda eta, alpha: [[np.exp(eta) * (1 + alpha * np.exp(eta)) ** 2]],
        formula=Variance("μ(1 + alpha·μ)²"),
    ),
    distribution=Distribution(_draw),
    starts=Starts(_starts),
    nests={"poisson": ("alpha",)},
    constraints=(
        Constraint(
            "alpha",
            -1,
            lambda eta: [-0.5 / (np.exp(eta) + 1e-100)],
            "alpha ≥ −1/(2μ)",
            {"lower": 0, "at_lower": NOT_UNDERDISPERSED, "prior": "dispersion"},
        ),
    ),
)
