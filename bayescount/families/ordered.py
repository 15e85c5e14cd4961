"""The ordered probit and logit: P(Y = k) = F(γₖ - η) - F(γₖ₋₁ - η), with the first finite cut at 0.

F is the CDF of a latent normal or logistic variable. The arguments are η and the later cuts. Levels
are coded 0, 1, 2, ...
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from bayescount.errors import printable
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
from bayescount.families.kernels import normal
from bayescount.families.kernels.loops import Kernel, clear
from bayescount.families.response import ResponseType
from bayescount.support.compilation import Array, jitable


class Latent(NamedTuple):
    """The distribution of the latent variable. It is symmetric about 0."""

    #: (low, high) -> ln(F(high) - F(low)), in compiled code.
    log_between: Callable[[float, float], float]
    #: x -> ln f(x) and its derivative, in compiled code.
    log_density: Callable[[float], tuple[float, float]]
    cdf: Any
    quantile: Any
    draw: Callable[[np.random.Generator, tuple[int, ...]], Array]
    remark: str
    cut_prior: str


@jitable
def _normal_log_density(x: float) -> tuple[float, float]:
    return normal.log_density(x), -x


@jitable
def _log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@jitable
def _logistic_log_between(low: float, high: float) -> float:
    return _log_expit(high) + _log_expit(-low) + math.log1p(-math.exp(low - high))


@jitable
def _logistic_log_density(x: float) -> tuple[float, float]:
    return _log_expit(x) + _log_expit(-x), -math.tanh(x / 2)


LATENT = {
    "ordered_probit": Latent(
        normal.log_between,
        _normal_log_density,
        ndtr,
        ndtri,
        lambda generator, shape: generator.standard_normal(shape),
        "the latent normal variable has variance 1",
        "cut",
    ),
    "ordered_logit": Latent(
        _logistic_log_between,
        _logistic_log_density,
        expit,
        logit,
        lambda generator, shape: generator.logistic(size=shape),
        "the latent logistic variable has variance π²/3",
        "logit_cut",
    ),
}


def _kernel(latent: Latent) -> Kernel:
    log_between, log_density = latent.log_between, latent.log_density

    @jitable
    def density_ratio(x: float, logp: float) -> tuple[float, float]:
        """f(x)/P and f'(x)/P."""
        if math.isinf(x):
            return 0.0, 0.0
        log_f, score = log_density(x)
        ratio = math.exp(log_f - logp)
        return ratio, score * ratio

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
        logp = log_between(low, high)

        up, up_derivative = density_ratio(high, logp)
        down, down_derivative = density_ratio(low, logp)
        g[0] = down - up
        h[0, 0] = up_derivative - down_derivative - g[0] * g[0]
        if 0 < k < size:
            g[k], h[k, k], h[k, 0] = up, up_derivative - up * up, -up_derivative - up * g[0]
        if k > 1:
            g[k - 1], h[k - 1, k - 1] = -down, -down_derivative - down * down
            h[k - 1, 0] = down_derivative + down * g[0]
            if k < size:
                h[k, k - 1] = up * down
        return logp

    return kernel


_KERNELS = {name: _kernel(latent) for name, latent in LATENT.items()}


def ordered(name: str, levels: tuple[str, ...]) -> Family:
    """The family for a response with these levels, lowest first."""
    latent = LATENT[name]

    def above(eta: Any, *cuts: Any) -> list[Any]:
        """P(Y > k) for each k."""
        return [latent.cdf(eta - cut) for cut in (0.0, *cuts)]

    def covariance(*arguments: Array) -> list[list[Array]]:
        probabilities = above(*arguments)
        second = sum((2 * k + 1) * probability for k, probability in enumerate(probabilities))
        return [[np.asarray(second - sum(probabilities) ** 2)]]

    def draw(generator: np.random.Generator, eta: Array, *cuts: Array) -> list[Array]:
        value = eta + latent.draw(generator, eta.shape)
        return [np.sum([value > 0, *(value > cut for cut in cuts)], axis=0)]

    def starts(sample: Sample) -> list[Start]:
        """The maximum likelihood estimate of the model without predictors."""
        shares = [sample.average(sample.y[:, 0] <= k) for k in range(len(levels) - 1)]
        cuts = latent.quantile(shares)
        return [Start([math.exp(-cuts[0])], cuts[1:] - cuts[0])]

    return Family(
        name=name,
        title=name.replace("_", " "),
        kernel=_KERNELS[name],
        response_type=ResponseType("ordinal", levels),
        parameters=tuple(
            Parameter(printable(f"cut[{low}|{high}]"), None, 0, math.inf, prior=latent.cut_prior)
            for low, high in pairwise(levels[1:])
        ),
        moments=Moments(
            mean=lambda *arguments: [sum(above(*arguments))],
            covariance=covariance,
            formula=Variance("", (latent.remark,)),
        ),
        distribution=Distribution(draw),
        starts=Starts(starts),
    )
