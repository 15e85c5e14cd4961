"""The ordered probit: P(Y = k) = Φ(γₖ - η) - Φ(γₖ₋₁ - η), with the first finite cut at 0.

The arguments are η and the later cuts. Levels are coded 0, 1, 2, ...
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from bayescount.errors import printable
from bayescount.families.base import (
    Family,
    Law,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
    Support,
    Variance,
    clear,
)
from bayescount.support.compilation import Array, jitable

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@jitable
def _log_cdf(x: float) -> float:
    """ln Φ(x). Where erfc underflows, the asymptotic series of Mills's ratio takes over."""
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2)))
    if x > -35:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2)))
    r = 1 / (x * x)
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))
    return -0.5 * x * x - _LOG_ROOT_TWO_PI + math.log(series / -x)


@jitable
def _density_ratio(x: float, logp: float) -> tuple[float, float]:
    """φ(x)/P and φ'(x)/P."""
    if math.isinf(x):
        return 0.0, 0.0
    ratio = math.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - logp)
    return ratio, -x * ratio


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    k, size = int(y[0]), len(p)
    clear(g, h, size)
    if k > size:
        return -math.inf
    high = (math.inf if k == size else p[k] if k > 0 else 0.0) - p[0]
    low = (-math.inf if k == 0 else p[k - 1] if k > 1 else 0.0) - p[0]
    if not low < high:
        return -math.inf
    near, far = (high, low) if low + high < 0 else (-low, -high)  # the nearer tail, by symmetry
    logp = _log_cdf(near) + math.log(-math.expm1(_log_cdf(far) - _log_cdf(near)))

    up, up_slope = _density_ratio(high, logp)
    down, down_slope = _density_ratio(low, logp)
    g[0] = down - up
    h[0, 0] = up_slope - down_slope - g[0] * g[0]
    if 0 < k < size:
        g[k], h[k, k], h[k, 0] = up, up_slope - up * up, -up_slope - up * g[0]
    if k > 1:
        g[k - 1], h[k - 1, k - 1] = -down, -down_slope - down * down
        h[k - 1, 0] = down_slope + down * g[0]
        if k < size:
            h[k, k - 1] = up * down
    return logp


def _above(eta: Any, *cuts: Any) -> list[Any]:
    """P(Y > k) for each k."""
    return [ndtr(eta - cut) for cut in (0.0, *cuts)]


def _covariance(*arguments: Array) -> list[list[Array]]:
    above = _above(*arguments)
    second = sum((2 * k + 1) * chance for k, chance in enumerate(above))
    return [[np.asarray(second - sum(above) ** 2)]]


def _draw(generator: np.random.Generator, eta: Array, *cuts: Array) -> list[Array]:
    latent = eta + generator.standard_normal(eta.shape)
    return [np.sum([latent > 0, *(latent > cut for cut in cuts)], axis=0)]


def ordered_probit(levels: tuple[str, ...]) -> Family:
    """The family for a response with these levels, lowest first."""

    def starts(sample: Sample) -> list[Start]:
        """The exact fit without predictors."""
        cuts = ndtri([sample.average(sample.y[:, 0] <= k) for k in range(len(levels) - 1)])
        return [Start([math.exp(-cuts[0])], cuts[1:] - cuts[0])]

    return Family(
        name="ordered_probit",
        title="ordered probit",
        kernel=kernel,
        support=Support(levels),
        parameters=tuple(
            Parameter(printable(f"cut[{low}|{high}]"), None, 0, math.inf, prior="cut")
            for low, high in pairwise(levels[1:])
        ),
        moments=Moments(
            mean=lambda *arguments: [sum(_above(*arguments))],
            covariance=_covariance,
            formula=Variance("", ("the latent normal variable has variance 1",)),
        ),
        law=Law(_draw),
        starts=Starts(starts),
    )
