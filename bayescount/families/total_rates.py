"""The regression form λⱼ = exp(x'βⱼ) - λ₀, as a wrapper over a shared-count family."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayescount.families.base import Constraint, Distribution, Family, Moments, Sample, Start
from bayescount.families.generalized_poisson import ROUNDING
from bayescount.families.kernels.jet import Jet
from bayescount.families.kernels.loops import Kernel
from bayescount.support.compilation import Array, jitable, scratch

#: The position of λ₀ among the arguments, after the two responses' rates.
_SHARED = 2


def _kernel(component: Kernel) -> Kernel:
    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        size = len(p)
        if min(p[0], p[1]) < p[_SHARED] * (1 - ROUNDING):
            return -math.inf
        own = scratch((size,))
        for i in range(size):
            own[i] = max(p[i] - p[_SHARED], 0.0) if i < 2 else p[i]
        logp = component(y, own, g, h)
        # λ₀ now moves λ₁ and λ₂ in the opposite direction.
        g[_SHARED] -= g[0] + g[1]
        h[_SHARED, _SHARED] += h[0, 0] + h[1, 1] + 2 * (h[1, 0] - h[_SHARED, 0] - h[_SHARED, 1])
        h[_SHARED, 0] -= h[0, 0] + h[1, 0]
        h[_SHARED, 1] -= h[1, 0] + h[1, 1]
        for i in range(3, size):
            h[i, _SHARED] -= h[i, 0] + h[i, 1]
        return logp

    return kernel


def _components(*arguments: Any) -> list[Any]:
    own = [total - arguments[_SHARED] for total in arguments[:2]]
    if not isinstance(own[0], Jet):
        own = [np.maximum(rate, 0) for rate in own]
    return [*own, *arguments[2:]]


def _on_components(function: Any, skip: int = 0) -> Callable[..., Any]:
    return lambda *inputs: function(*inputs[:skip], *_components(*inputs[skip:]))


def with_total_rates(base: Family) -> Family:
    """A shared-count family with each response's regression on its own rate plus λ₀."""

    distribution, formula = base.require_distribution("A shared count"), base.moments.formula

    def starts(sample: Sample) -> list[Start]:
        means = sample.average(sample.y)
        own = base.starts.ordinary(sample)
        return [Start(shares + others[0] / means, others) for shares, others in own]

    def latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
        assert distribution.latent is not None
        return distribution.latent(base, y, np.column_stack(_components(*arguments.T)))

    return replace(
        base,
        rates="total",
        kernel=_kernel(base.kernel),
        moments=Moments(
            _on_components(base.moments.mean),
            _on_components(base.moments.covariance),
            formula._replace(remarks=(*formula.remarks, "λj = exp(x'βj) − lambda0")),
        ),
        distribution=Distribution(
            _on_components(distribution.draw, skip=1),
            margin=_on_components(distribution.margin, skip=2),
            latent=latent,
        ),
        starts=base.starts._replace(ordinary=starts),
        constraints=(Constraint("lambda0", 1, lambda *totals: totals, "lambda0 ≤ exp(x'βj)"),),
    )
