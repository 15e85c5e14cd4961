"""Vernic's bivariate generalized Poisson: Yⱼ = Zⱼ + Z₀, with independent Zⱼ ~ GP(λⱼ, δⱼ).

The arguments are (λ₁, λ₂, λ₀, δ₁, δ₂, δ₀). P(y) sums over the shared count k = Z₀. The summands can
have two modes, so a long sum is cut into blocks, and a block is skipped only on a proven bound.
"""

import math

import numpy as np

from bayescount.families.base import (
    BELOW_ONE,
    Distribution,
    Family,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
    Variance,
)
from bayescount.families.bivariate_poisson import SHARED_RATE, SHORT_SUMS, TINY_RATE, impossible
from bayescount.families.generalized_poisson import (
    GENERALIZED_POISSON,
    delta_from_dispersion,
    draw_branching,
    gp_ratios,
    log_gp,
    pearson_dispersion,
)
from bayescount.families.kernels.loops import clear
from bayescount.support.compilation import Array, jitable

Triple = tuple[float, float, float]

#: The positions of δ₁, δ₂ and δ₀ among the arguments. The rates come first, in the same order.
_DELTA1, _DELTA2, _DELTA0 = 3, 4, 5
#: The positions of the derivatives in the result of `gp_ratios`.
_BY_RATE, _BY_DELTA, _BY_RATE_RATE, _BY_RATE_DELTA, _BY_DELTA_DELTA = range(5)
#: A sum up to this shared count is taken in full.
_SHORT_SUM = 32
#: A summand is dropped if its log is this far below that of the largest.
_NEGLIGIBLE = 40.0


@jitable
def _log_summand(k: float, y: Array, p: Array, rates: Triple, logs: Triple) -> float:
    return (
        log_gp(y[0] - k, rates[0], logs[0], p[_DELTA1])
        + log_gp(y[1] - k, rates[1], logs[1], p[_DELTA2])
        + log_gp(k, rates[2], logs[2], p[_DELTA0])
    )


@jitable
def _block_bound(low: int, high: int, y: Array, p: Array, rates: Triple, logs: Triple) -> float:
    """An upper bound on the log summands from k = `low` to `high`.

    Only the factorials are concave in k, so their curvature bounds how far a log summand can rise
    above the chord between the block's ends.
    """
    ends = max(_log_summand(low, y, p, rates, logs), _log_summand(high, y, p, rates, logs))
    curvature = 2 / (low + 1) + 2 / (y[0] - high + 1) + 2 / (y[1] - high + 1)
    return ends + curvature * (high - low) ** 2 / 8


@jitable
def _add_summand(
    weight: float, k: float, y: Array, p: Array, rates: Triple, g: Array, h: Array
) -> None:
    """Add weight × (the summand's first and second derivatives, divided by the summand)."""
    ratios = (
        gp_ratios(y[0] - k, rates[0], p[_DELTA1]),
        gp_ratios(y[1] - k, rates[1], p[_DELTA2]),
        gp_ratios(k, rates[2], p[_DELTA0]),
    )
    for i in range(3):
        by_rate, by_delta = weight * ratios[i][_BY_RATE], weight * ratios[i][_BY_DELTA]
        g[i] += by_rate
        g[i + _DELTA1] += by_delta
        h[i, i] += weight * ratios[i][_BY_RATE_RATE]
        h[i + _DELTA1, i] += weight * ratios[i][_BY_RATE_DELTA]
        h[i + _DELTA1, i + _DELTA1] += weight * ratios[i][_BY_DELTA_DELTA]
        for j in range(i):
            h[i, j] += by_rate * ratios[j][_BY_RATE]
            h[j + _DELTA1, i] += by_rate * ratios[j][_BY_DELTA]
            h[i + _DELTA1, j] += by_delta * ratios[j][_BY_RATE]
            h[i + _DELTA1, j + _DELTA1] += by_delta * ratios[j][_BY_DELTA]


@jitable
def _rescale(factor: float, g: Array, h: Array) -> None:
    for i in range(6):
        g[i] *= factor
        for j in range(i + 1):
            h[i, j] *= factor


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    rates = max(p[0], TINY_RATE), max(p[1], TINY_RATE), max(p[2], TINY_RATE)
    if impossible(y, p) or not rates[0] + rates[1] + rates[2] < math.inf:
        return -math.inf
    logs = math.log(rates[0]), math.log(rates[1]), math.log(rates[2])
    largest = int(min(y[0], y[1]))
    width, threshold = largest + 1, -math.inf
    if largest > _SHORT_SUM:
        width = int(math.sqrt(largest))
        for k in range(0, largest + width, width):
            threshold = max(threshold, _log_summand(min(k, largest), y, p, rates, logs))
        # Second derivatives divide a summand by up to two rates, so small rates lower the floor.
        threshold += 2 * min(0.0, logs[0], logs[1], logs[2]) - _NEGLIGIBLE

    clear(g, h, 6)
    total, reference = 0.0, -math.inf  # the sums are relative to exp(reference)
    for low in range(0, largest + 1, width):
        high = min(low + width - 1, largest)
        if largest > _SHORT_SUM and _block_bound(low, high, y, p, rates, logs) < threshold:
            continue
        for k in range(low, high + 1):
            term = _log_summand(k, y, p, rates, logs)
            if term < threshold:
                continue
            if total == 0:
                reference = term
            elif term > reference + 30:
                total *= math.exp(reference - term)
                _rescale(math.exp(reference - term), g, h)
                reference = term
            weight = math.exp(term - reference)
            total += weight
            _add_summand(weight, k, y, p, rates, g, h)

    _rescale(1 / total, g, h)
    for i in range(6):
        for j in range(i + 1):
            h[i, j] -= g[i] * g[j]
    return reference + math.log(total)


def _covariance(*arguments: Array) -> list[list[Array]]:
    own1, own2, shared = (arguments[j] / (1 - arguments[j + _DELTA1]) ** 3 for j in range(3))
    return [[own1 + shared, shared], [shared, own2 + shared]]


def _draw(generator: np.random.Generator, *arguments: Array) -> list[Array]:
    own1, own2, shared = (draw_branching(generator, *arguments[j::3]) for j in range(3))
    return [own1 + shared, own2 + shared]


def _margin(response: int, largest: int, *arguments: Array) -> Array:
    def component(rate: Array, delta: Array) -> Array:
        eta = np.log(np.maximum(rate, TINY_RATE) / (1 - delta))
        return GENERALIZED_POISSON.marginal_pmf(0, largest, np.column_stack([eta, delta]))

    own, shared = component(*arguments[response::3]), component(*arguments[2::3])
    pmf = np.zeros_like(own)
    for k in np.flatnonzero(shared.any(axis=0)):
        pmf[:, k:] += shared[:, [k]] * own[:, : largest + 1 - k]
    return pmf


def _starts(sample: Sample) -> list[Start]:
    """Starting points for the several local maxima.

    Those differ in how large the shared count is, and in which count is overdispersed.
    """
    means, own = sample.average(sample.y), delta_from_dispersion(pearson_dispersion(sample))
    starts = []
    for fraction, deltas in (
        (0.3, (*own, own.min())),
        (0.1, (*own / 2, max(0.7, own.max()))),
        (0.7, (*own, 0.01)),
        (0.7, (*own / 4, own.max())),
        (0.03, (*own, 0.01)),
    ):
        shared = fraction * means.min()
        shares = (1 - shared / means) * (1 - np.array(deltas[:2]))
        starts.append(Start(shares, [shared * (1 - deltas[2]), *deltas]))
    return starts


def _quasi_poisson_start(sample: Sample) -> list[Start]:
    """Poisson coefficients, λ₀ the sample covariance, and each δ from the Pearson dispersion."""
    means, rows = sample.average(sample.y), sample.size
    covariance = sample.average(np.prod(sample.y - means, axis=1)) * rows / max(rows - 1, 1)
    dispersion = pearson_dispersion(sample) * rows / np.maximum(rows - sample.coefficients, 1)
    own = delta_from_dispersion(dispersion)
    return [Start([1.0, 1.0], [max(covariance, 0.01 * means.min()), *own, own.mean()])]


def _latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
    """E[Z₀ | y], since λ ∂/∂λ + δ ∂/∂δ of ln GP(z) is z(1 - δ) - λ."""
    score, rate, delta = (
        family.evaluate(y, arguments).gradient,
        arguments[:, 2],
        arguments[:, _DELTA0],
    )
    return {"shared_count": (rate * (1 + score[:, 2]) + delta * score[:, _DELTA0]) / (1 - delta)}


def _delta(name: str, count: str, needs: str | None = None) -> Parameter:
    meaning = f"{count} is not overdispersed"
    return Parameter(name, "logit", 0, BELOW_ONE, meaning, "delta", needs=needs)


BIVARIATE_GENERALIZED_POISSON = Family(
    name="bivariate_generalized_poisson",
    title="bivariate generalized Poisson",
    kernel=kernel,
    responses=2,
    parameters=(
        SHARED_RATE,
        _delta("delta1", "the first response's own count"),
        _delta("delta2", "the second response's own count"),
        _delta("delta0", "the shared count", needs="lambda0"),
    ),
    response_link="log",
    response_type=SHORT_SUMS,
    moments=Moments(
        mean=lambda *p: [p[j] / (1 - p[j + _DELTA1]) + p[2] / (1 - p[_DELTA0]) for j in range(2)],
        covariance=_covariance,
        formula=Variance("λj/(1 − deltaj)³ + Cov", ("Cov = lambda0/(1 − delta0)³",), subscript="j"),
    ),
    distribution=Distribution(_draw, margin=_margin, latent=_latent),
    starts=Starts(_starts, _quasi_poisson_start, multimodal=True),
    nests={
        "bivariate_poisson": ("delta1", "delta2", "delta0"),
        "poisson+poisson": ("lambda0", "delta1", "delta2", "delta0"),
    },
)
