"""The bivariate Poisson: Y₁ = Z₁ + Z₀ and Y₂ = Z₂ + Z₀, with independent Zⱼ ~ Poisson(λⱼ).

P(y) sums over the shared count k = Z₀. The summands are log-concave in k, so the sum starts at
their mode and walks outward until they vanish.
"""

import math

import numpy as np

from bayescount import limits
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
from bayescount.families.draws import draw_poisson
from bayescount.families.kernels.loops import clear
from bayescount.families.kernels.powers import log_power
from bayescount.families.poisson import POISSON
from bayescount.families.response import ResponseType
from bayescount.support.compilation import Array, jitable

#: A rate of 0 is computed as this, which gives the one-sided derivatives there to full precision.
TINY_RATE = 1e-100


@jitable
def impossible(y: Array, p: Array) -> bool:
    """Whether the pair y has probability 0, because some of the rates are 0."""
    lowest = max(y[0] if p[0] < TINY_RATE else 0.0, y[1] if p[1] < TINY_RATE else 0.0)
    return lowest > (0.0 if p[2] < TINY_RATE else min(y[0], y[1]))


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    rates = max(p[0], TINY_RATE), max(p[1], TINY_RATE), max(p[2], TINY_RATE)
    if impossible(y, p) or not rates[0] + rates[1] + rates[2] < math.inf:
        return -math.inf
    # Summand k + 1 is (y₁ - k)(y₂ - k) / ((k + 1)·odds) times summand k.
    odds, largest = rates[0] * rates[1] / rates[2], min(y[0], y[1])
    b, c = y[0] + y[1] + odds, y[0] * y[1] - odds
    mode = min(largest, math.floor(2 * c / (b + math.sqrt(b * b - 4 * c))) + 1.0) if c > 0 else 0.0

    # Weighted sums of z = (y₁ - k, y₂ - k, k) and of its products, with z(z - 1) on the diagonal.
    total = 0.0
    clear(g, h, 3)
    for step in (1.0, -1.0):
        k, weight = mode, 1.0
        while 0 <= k <= largest and (weight > 1e-18 or abs(k - mode) <= 2):
            z = y[0] - k, y[1] - k, k
            if step > 0 or k < mode:
                total += weight
                for i in range(3):
                    g[i] += weight * z[i]
                    for j in range(i + 1):
                        h[i, j] += weight * z[i] * (z[j] - (i == j))
            if step > 0:
                weight *= z[0] * z[1] / ((k + 1) * odds)
            else:
                weight *= k * odds / ((z[0] + 1) * (z[1] + 1))
            k += step

    for i in range(3):
        g[i] /= total * rates[i]
        for j in range(i + 1):
            h[i, j] = h[i, j] / (total * rates[i] * rates[j]) - g[i] * g[j]
    logp, z = math.log(total), (y[0] - mode, y[1] - mode, mode)
    for i in range(3):
        g[i] -= 1
        logp -= p[i]
        if z[i] > 0:
            logp += log_power(z[i], math.log(rates[i]))
    return logp


def _draw(generator: np.random.Generator, own1: Array, own2: Array, shared: Array) -> list[Array]:
    common = draw_poisson(generator, shared)
    return [draw_poisson(generator, own) + common for own in (own1, own2)]


def _margin(response: int, largest: int, *rates: Array) -> Array:
    eta = np.log(np.maximum(rates[response] + rates[2], TINY_RATE))
    return POISSON.marginal_pmf(0, largest, eta[:, None])


def _starts(sample: Sample) -> list[Start]:
    """Starting points with a medium, a small and a large share of the smaller mean in λ₀."""
    means = sample.average(sample.y)
    shared = [fraction * means.min() for fraction in (0.3, 0.02, 0.8)]
    return [Start(1 - rate / means, [rate]) for rate in shared]


def _latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
    """E[Z₀ | y] = λ₀(1 + ∂ℓ/∂λ₀)."""
    return {"shared_count": arguments[:, 2] * (1 + family.evaluate(y, arguments).gradient[:, 2])}


def _require_short_sums(family: Family, y: Array) -> None:
    """Refuse counts that would take too long: a row's sum has up to min(y₁, y₂) terms."""
    shared = y.min(axis=1)
    remedy = f"{family.name} sums up to it. The families bpig and bnb have no such limit."
    largest = limits.LARGEST_SHARED_COUNT
    limits.require_within(shared.max(), largest, "The smaller count of a pair", remedy)
    what = "The smaller count of each pair, summed over rows"
    limits.require_within(shared.sum() + len(y), limits.SHARED_TERMS, what, remedy)


SHORT_SUMS = ResponseType(require_tractable=_require_short_sums)
SHARED_RATE = Parameter(
    "lambda0", "log", 0, math.inf, "the counts share nothing", "shared", is_rate=True, couples=True
)

BIVARIATE_POISSON = Family(
    name="bivariate_poisson",
    title="bivariate Poisson",
    kernel=kernel,
    responses=2,
    parameters=(SHARED_RATE,),
    response_link="log",
    response_type=SHORT_SUMS,
    moments=Moments(
        mean=lambda own1, own2, shared: [own1 + shared, own2 + shared],
        covariance=lambda own1, own2, shared: [[own1 + shared, shared], [shared, own2 + shared]],
        formula=Variance(
            "λj + lambda0", ("which is also the mean", "Cov = lambda0"), subscript="j"
        ),
    ),
    distribution=Distribution(_draw, margin=_margin, latent=_latent),
    starts=Starts(_starts, multimodal=True),
    nests={"poisson+poisson": ("lambda0",)},
)
