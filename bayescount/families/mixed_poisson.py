"""Poisson counts that share a random effect v, with mean 1 and variance τ.

With s = Σy and m = Σμ,

    ln P(y) = Σ ln(μ^y / y!) + F,     F = ln E[v^s exp(-vm)].

Only F depends on the law of v. A *mixing* function returns F with its derivatives in m and τ.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayescount.families.base import (
    Family,
    Kernel,
    Law,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
    Variance,
)
from bayescount.families.poisson import draw_poisson, log_power
from bayescount.support.compilation import Array, jitable

#: F, ∂F/∂m, ∂F/∂τ, ∂²F/∂m², ∂²F/∂m∂τ, ∂²F/∂τ².
Mixing = tuple[float, float, float, float, float, float]


def _kernel(mixing: Callable[[float, float, float], Mixing], count: int) -> Kernel:
    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        s = m = logp = 0.0
        for j in range(count):
            g[j] = math.exp(p[j])  # g holds μ until the last loop
            s += y[j]
            m += g[j]
            logp += log_power(y[j], p[j])
        f, f_m, f_tau, f_mm, f_mtau, f_tautau = mixing(s, m, p[count])
        for j in range(count):
            for k in range(j + 1):
                h[j, k] = g[j] * f_mm * g[k]
            h[j, j] += g[j] * f_m
            h[count, j] = g[j] * f_mtau
        for j in range(count):
            g[j] = y[j] + g[j] * f_m
        g[count], h[count, count] = f_tau, f_tautau
        return logp + f

    return kernel


def _means(*arguments: Array) -> list[Array]:
    return [np.exp(eta) for eta in arguments[:-1]]


def _covariance(*arguments: Array) -> list[list[Array]]:
    mu, tau = np.exp(arguments[:-1]), arguments[-1]
    return [[tau * a * b + (j == k) * a for k, b in enumerate(mu)] for j, a in enumerate(mu)]


def _starts(sample: Sample) -> list[Start]:
    """The moment estimate from Var s = m + τm², then a much larger value."""
    s, m = sample.y.sum(axis=1), sample.mu.sum(axis=1)
    moment = sample.average((s - m) ** 2 - s) / sample.average(m**2)
    tau = float(np.clip(moment, 0.05 / max(sample.average(m), 1), 10))
    return [Start([1.0] * sample.y.shape[1], [value]) for value in (tau, 10 * tau + 1)]


def _latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
    """E[v | y] = (y₁ + 1) P(y₁ + 1, y₂) / (μ₁ P(y₁, y₂))."""
    following = y + np.eye(y.shape[1])[0]
    log_ratio = family.logpmf(following, arguments) - family.logpmf(y, arguments)
    return {"random_effect": following[:, 0] * np.exp(log_ratio - arguments[:, 0])}


def mixed_poisson(
    name: str,
    title: str,
    variance: str,
    mixing: Callable[[float, float, float], Mixing],
    draw_effect: Callable[[np.random.Generator, Array], Array],
    draw_positive: Callable[..., Array] | None = None,
) -> tuple[Family, Family]:
    """The families for one response and for two, given the law of the random effect."""

    def draw(generator: np.random.Generator, *arguments: Array) -> list[Array]:
        effect = draw_effect(generator, np.maximum(arguments[-1], 1e-100))
        return [draw_poisson(generator, effect * np.exp(eta)) for eta in arguments[:-1]]

    def margin(response: int, largest: int, *arguments: Array) -> Array:
        own = np.column_stack([arguments[response], arguments[-1]])
        return single.marginal_pmf(0, largest, own)

    parameter = Parameter(
        variance, "log", 0, math.inf, "the counts vary no more than Poisson counts", "dispersion"
    )
    single = Family(
        name=name,
        title=title,
        kernel=_kernel(mixing, 1),
        parameters=(parameter,),
        moments=Moments(_means, _covariance, Variance(f"μ + {variance}·μ²")),
        law=Law(draw, draw_positive, latent=_latent),
        starts=Starts(_starts),
        nests={"poisson": (variance,)},
    )
    formula = Variance(f"μj + {variance}·μj²", (f"Cov = {variance}·μ1·μ2",), subscript="j")
    pair = replace(
        single,
        name=f"bivariate_{name}",
        title=f"bivariate {title}",
        kernel=_kernel(mixing, 2),
        responses=2,
        parameters=(replace(parameter, couples=True, at_lower="the counts are independent"),),
        moments=Moments(_means, _covariance, formula),
        law=Law(draw, margin=margin, latent=_latent),
        nests={"poisson+poisson": (variance,)},
    )
    return single, pair
