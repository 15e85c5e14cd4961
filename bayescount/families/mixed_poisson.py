"""Poisson counts that share a random effect v, with mean 1 and variance τ.

With s = Σy and m = Σμ,

    ln P(y) = Σ ln(μ^y / y!) + F,     F = ln E[v^s exp(-vm)].

Only F depends on the mixing distribution, which is that of v. A *mixing* function returns F with
its derivatives in m and τ. Any term of F that has no m can be given separately, as `of_total`, and
is then computed once for each s.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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
from bayescount.families.draws import draw_poisson
from bayescount.families.kernels.elementary import exp
from bayescount.families.kernels.loops import Kernel
from bayescount.families.kernels.powers import times_count
from bayescount.families.kernels.staged import OfTotal, Stages, nothing
from bayescount.support.compilation import Array, jitable

#: F, ∂F/∂m, ∂F/∂τ, ∂²F/∂m², ∂²F/∂m∂τ, ∂²F/∂τ².
Mixing = tuple[float, float, float, float, float, float]


def _kernel(
    mixing: Callable[[float, float, float], Mixing], of_total: OfTotal, count: int
) -> Kernel:
    @jitable
    def smooth(y: Array, p: Array, g: Array, h: Array) -> float:
        s = m = logp = 0.0
        for j in range(count):
            g[j] = exp(p[j])  # g holds μ until the last loop
            s += y[j]
            m += g[j]
            logp += times_count(y[j], p[j])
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

    return Stages(smooth, count, count + 1, of_total).kernel()


def _means(*arguments: Array) -> list[Array]:
    return [np.exp(eta) for eta in arguments[:-1]]


def _covariance(*arguments: Array) -> list[list[Array]]:
    mu, tau = np.exp(arguments[:-1]), arguments[-1]
    return [[tau * a * b + (j == k) * a for k, b in enumerate(mu)] for j, a in enumerate(mu)]


def _starts(sample: Sample) -> list[Start]:
    """Starting values of τ: the moment estimate from Var s = m + τm², and a much larger one."""
    s, m = sample.y.sum(axis=1), sample.mu.sum(axis=1)
    moment = sample.average((s - m) ** 2 - s) / sample.average(m**2)
    tau = float(np.clip(moment, 0.05 / max(sample.average(m), 1), 10))
    return [Start([1.0] * sample.y.shape[1], [value]) for value in (tau, 10 * tau + 1)]


def _latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
    """E[v | y] = (y₁ + 1) P(y₁ + 1, y₂) / (μ₁ P(y₁, y₂))."""
    following = y + np.eye(y.shape[1])[0]
    log_ratio = family.logpmf(following, arguments) - family.logpmf(y, arguments)
    return {"random_effect": following[:, 0] * np.exp(log_ratio - arguments[:, 0])}


class MixedPoisson(NamedTuple):
    """A mixing distribution, from which come the families for any number of responses."""

    name: str
    title: str
    #: The name of the effect's variance.
    variance: str
    mixing: Callable[[float, float, float], Mixing]
    draw_effect: Callable[[np.random.Generator, Array], Array]
    of_total: OfTotal = nothing

    def _draw(self, generator: np.random.Generator, *arguments: Array) -> list[Array]:
        effect = self.draw_effect(generator, np.maximum(arguments[-1], 1e-100))
        return [draw_poisson(generator, effect * np.exp(eta)) for eta in arguments[:-1]]

    def single(
        self,
        draw_positive: Callable[..., Array] | None = None,
        tail: Callable[[Kernel], Kernel] | None = None,
    ) -> Family:
        """The family for one response. `tail` makes the kernel of a tail from that of the pmf."""
        variance, kernel = self.variance, _kernel(self.mixing, self.of_total, 1)
        meaning = "the counts vary no more than Poisson counts"
        return Family(
            name=self.name,
            title=self.title,
            kernel=kernel,
            parameters=(Parameter(variance, "log", 0, math.inf, meaning, "dispersion"),),
            moments=Moments(_means, _covariance, Variance(f"μ + {variance}·μ²")),
            distribution=Distribution(
                self._draw, draw_positive, latent=_latent, tail=tail and tail(kernel), thins=True
            ),
            starts=Starts(_starts),
            nests={"poisson": (variance,)},
        )

    def several(self, single: Family, prefix: str, count: int) -> Family:
        """The family for `count` responses that share the effect, with `single` as each margin."""

        def margin(response: int, largest: int, *arguments: Array) -> Array:
            own = np.column_stack([arguments[response], arguments[-1]])
            return single.marginal_pmf(0, largest, own)

        variance, [parameter] = self.variance, single.parameters
        covariance = f"Cov = {variance}·{'μ1·μ2' if count == 2 else 'μj·μk'}"
        formula = Variance(f"μj + {variance}·μj²", (covariance,), subscript="j")
        return replace(
            single,
            name=f"{prefix}_{self.name}",
            title=f"{prefix} {self.title}",
            kernel=_kernel(self.mixing, self.of_total, count),
            responses=count,
            parameters=(replace(parameter, couples=True, at_lower="the counts are independent"),),
            moments=Moments(_means, _covariance, formula),
            distribution=Distribution(self._draw, margin=margin, latent=_latent),
            nests={"+".join(["poisson"] * count): (variance,)},
        )
