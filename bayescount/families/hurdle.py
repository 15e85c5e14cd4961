"""A hurdle over a family: P(0) = ω, and positive counts follow the family truncated at zero."""

import math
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
    Variance,
)
from bayescount.families.kernels.jet import through
from bayescount.families.kernels.loops import Kernel, Rows, clear
from bayescount.families.tails.quantiles import draw_within
from bayescount.families.zero_inflated import zero_share
from bayescount.support.compilation import Array, jitable, scratch

_ZERO = np.zeros(1)


def _kernel(base: Kernel, size: int) -> Kernel:
    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        omega = p[size]
        clear(g, h, size + 1)
        g[size] = 1 / omega if y[0] == 0 else -1 / (1 - omega)
        h[size, size] = -g[size] * g[size]
        if y[0] == 0:
            return math.log(omega)
        g0, h0 = scratch((size,)), scratch((size, size))
        log_zero = base(_ZERO, p, g0, h0)
        logp = math.log1p(-omega) + base(y, p, g, h) - math.log(-math.expm1(log_zero))
        odds = 1 / math.expm1(-log_zero)
        for i in range(size):
            g[i] += odds * g0[i]
            for j in range(i + 1):
                h[i, j] += odds * h0[i, j] + odds * g0[i] * (1 + odds) * g0[j]
        return logp

    return kernel


def hurdle(base: Family) -> Family:
    """The hurdle form of a family for one response. Its arguments gain ω, at the end."""

    draw_positive = base.require_distribution("A hurdle").draw_positive

    def at_zero(values: Array) -> Rows:
        rows = base.evaluate(np.zeros((len(values), 1)), values)
        return rows._replace(logp=np.minimum(rows.logp, -1e-300))

    def scale(*arguments: Any) -> Any:
        """(1 - ω)/(1 - P₀), by which the hurdle multiplies every raw moment."""
        return (arguments[-1] - 1) / np.expm1(through(at_zero, arguments[:-1]))

    def covariance(*arguments: Array) -> list[list[Array]]:
        [mean], [[variance]] = (
            base.moments.mean(*arguments[:-1]),
            base.moments.covariance(*arguments[:-1]),
        )
        factor = scale(*arguments)
        return [[factor * variance + factor * (1 - factor) * mean**2]]

    def draw(generator: np.random.Generator, *arguments: Array) -> list[Array]:
        positive = generator.random(arguments[-1].shape) >= arguments[-1]
        if draw_positive:
            return [positive * draw_positive(generator, *arguments[:-1])]
        return [
            positive * draw_within(base, generator, np.column_stack(arguments[:-1]), (1, np.inf))
        ]

    def margin(response: int, largest: int, *arguments: Array) -> Array:
        pmf = base.marginal_pmf(0, largest, np.column_stack(arguments[:-1]))
        pmf *= scale(*arguments)[:, None]
        pmf[:, 0] = arguments[-1]
        return pmf

    def starts(sample: Sample) -> list[Start]:
        omega = float(np.clip(zero_share(sample), 0.01, 0.99))
        kept = sample.share * (sample.y[:, 0] > 0)
        inner = base.starts.ordinary(
            sample._replace(mu=sample.mu / (1 - omega), share=kept / kept.sum())
        )
        return [Start(np.divide(shares, 1 - omega), [*others, omega]) for shares, others in inner]

    omega = Parameter("omega", "logit", 0, 1, "there are no zeros", "probability", of_zeros=True)
    return replace(
        base,
        name=f"hurdle_{base.name}",
        title=f"hurdle {base.title}",
        kernel=_kernel(base.kernel, base.size),
        parameters=(*base.parameters, omega),
        moments=Moments(
            mean=lambda *arguments: [scale(*arguments) * base.moments.mean(*arguments[:-1])[0]],
            covariance=covariance,
            formula=Variance(
                "c(V + μ²) − c²μ²",
                (
                    "where c = (1 − omega)/(1 − P₀) and, untruncated",
                    base.moments.formula.statement("V"),
                ),
            ),
        ),
        distribution=Distribution(draw, margin=margin),
        starts=base.starts._replace(ordinary=starts),
        nests={f"hurdle_{inner}": zeroed for inner, zeroed in base.nests.items()},
    )
