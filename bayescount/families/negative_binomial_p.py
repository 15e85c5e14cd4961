"""Negative binomials with the variance μ + αμ^P (Greene 2008), and with P = 1.

Each is the usual negative binomial, with the dispersion v = α·μ^(P-2) in place of α.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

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
from bayescount.families.kernels.loops import Kernel
from bayescount.families.kernels.taylor import change, exp, variables, written
from bayescount.families.negative_binomial import NEGATIVE_BINOMIAL
from bayescount.support.compilation import Array, jitable, scratch

#: In the dispersion v, ln μ is taken to be at least this, so that a mean of 0 is possible.
_LOWEST_ETA = -100.0
_USUAL = NEGATIVE_BINOMIAL.require_distribution("A power")
_POWER = Parameter(
    "power",
    "identity",
    0,
    5,
    at_lower="the extra variance does not grow with the mean",
    prior="power",
    needs="alpha",
    at_upper="the variance grows faster than this family can express",
    neutral=2,
)


def _rescaled(usual: Kernel, size: int) -> Kernel:
    """A kernel in (η, α) or (η, α, P), by the chain rule from an NB2 kernel in (η, v)."""
    variable = variables(size)

    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        eta, alpha = variable(max(p[0], _LOWEST_ETA), 0), variable(p[1], 1)
        excess = variable(p[size - 1], size - 1) - 2 if size == 3 else 0 * eta - 1
        dispersion = alpha * exp(excess * (eta if p[0] > _LOWEST_ETA else 0 * eta + _LOWEST_ETA))
        inner = scratch((2,))
        inner[0], inner[1] = p[0], dispersion.value
        logp = usual(y, inner, g, h)
        a, b = change(eta), change(dispersion)
        series = a * (g[0] + a * (h[0, 0] / 2) + b * h[1, 0]) + b * (g[1] + b * (h[1, 1] / 2))
        return written(series + logp, g, h)

    return kernel


def _usual_arguments(eta: Array, alpha: Array, power: Array | float = 1.0) -> tuple[Array, Array]:
    return eta, alpha * np.exp((power - 2) * np.maximum(eta, _LOWEST_ETA))


def _drawing(draw: Any) -> Callable[..., Any]:
    return lambda generator, *arguments: draw(generator, *_usual_arguments(*arguments))


def _moment_alpha(sample: Sample, power: float) -> float:
    """The moment estimate of α from Var Y = μ + αμ^P, at least enough to add 5% to Var Y."""
    y, mu = sample.y[:, 0], sample.mu[:, 0]
    excess = np.clip(sample.average(((y - mu) ** 2 - y) / mu), 0.05, 10 * sample.average(mu) + 10)
    return float(excess / sample.average(mu ** (power - 1)))


def _starts_of_nb1(sample: Sample) -> list[Start]:
    alpha = _moment_alpha(sample, 1)
    return [Start([1.0], [value]) for value in (alpha, 10 * alpha + 1)]


def _starts(sample: Sample) -> list[Start]:
    return [Start([1.0], [_moment_alpha(sample, power), power]) for power in (2, 1, 4, 0)]


def _family(others: tuple[Parameter, ...], formula: str, **fields: Any) -> Family:
    usual, size = NEGATIVE_BINOMIAL, 2 + len(others)
    assert _USUAL.tail is not None
    return replace(
        usual,
        kernel=_rescaled(usual.kernel, size),
        parameters=(replace(usual.parameters[0], prior="scaled_dispersion"), *others),
        moments=Moments(
            lambda eta, *_: [np.exp(eta)],
            lambda *arguments: usual.moments.covariance(*_usual_arguments(*arguments)),
            Variance(formula),
        ),
        distribution=Distribution(
            _drawing(_USUAL.draw),
            _drawing(_USUAL.draw_positive),
            latent=_USUAL.latent,
            tail=_rescaled(_USUAL.tail, size),
        ),
        **fields,
    )


NEGATIVE_BINOMIAL_1 = _family(
    (),
    "μ(1 + alpha)",
    name="negative_binomial_1",
    title="negative binomial 1",
    starts=Starts(_starts_of_nb1),
)
NEGATIVE_BINOMIAL_P = _family(
    (_POWER,),
    "μ + alpha·μ^power",
    name="negative_binomial_p",
    title="negative binomial P",
    starts=Starts(_starts, multimodal=True),
    nests={
        "poisson": ("alpha",),
        NEGATIVE_BINOMIAL.name: ("power",),
        NEGATIVE_BINOMIAL_1.name: ("power",),
    },
)
