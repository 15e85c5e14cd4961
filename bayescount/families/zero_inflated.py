"""Zero inflation of any family: with probability ω, every response of the row is an extra zero."""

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
    Starts,
    Variance,
)
from bayescount.families.kernels.loops import Kernel, clear
from bayescount.support.compilation import Array, jitable


@jitable
def _any_counted(y: Array) -> bool:
    total = 0.0
    for j in range(len(y)):
        total += y[j]
    return total > 0


def _kernel(base: Kernel, size: int) -> Kernel:
    @jitable
    def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
        omega = p[size]
        counted = base(y, p, g, h)
        if not counted > -1e100:  # the rate has overflowed, so only an extra zero is possible
            counted = -math.inf
            clear(g, h, size)
        logp = math.log1p(-omega) + counted
        if _any_counted(y):
            g[size] = -1 / (1 - omega)
            for i in range(size):
                h[size, i] = 0.0
        else:
            if omega > 0:
                extra = math.log(omega)
                logp = max(logp, extra) + math.log1p(math.exp(-abs(logp - extra)))
            ratio = math.exp(counted - logp)
            ordinary = (1 - omega) * ratio  # the chance that this zero is not an extra one
            g[size] = math.exp(-logp) - ratio
            for i in range(size):
                h[size, i] = -ratio * math.exp(-logp) * g[i]
                for j in range(i + 1):
                    h[i, j] = ordinary * h[i, j] + ordinary * (1 - ordinary) * g[i] * g[j]
            for i in range(size):
                g[i] *= ordinary
        h[size, size] = -g[size] * g[size]
        return logp

    return kernel


def zero_share(sample: Sample) -> float:
    """The share of rows in which every response is 0."""
    return float(sample.average(sample.y.sum(axis=1) == 0))


def zero_inflated(base: Family, name: str = "") -> Family:
    """The zero-inflated form of a family. Its arguments gain ω, at the end."""

    distribution = base.require_distribution("Zero inflation")

    def covariance(*arguments: Array) -> list[list[Array]]:
        *inner, omega = arguments
        means, count_covariance = base.moments.mean(*inner), base.moments.covariance(*inner)
        return [
            [(1 - omega) * (count_covariance[j][k] + omega * a * b) for k, b in enumerate(means)]
            for j, a in enumerate(means)
        ]

    def draw(generator: np.random.Generator, *arguments: Array) -> list[Array]:
        counted = generator.random(arguments[-1].shape) >= arguments[-1]
        return [counted * y for y in distribution.draw(generator, *arguments[:-1])]

    def margin(response: int, largest: int, *arguments: Array) -> Array:
        *inner, omega = arguments
        pmf = (1 - omega)[:, None] * base.marginal_pmf(response, largest, np.column_stack(inner))
        pmf[:, 0] += omega
        return pmf

    def starts(sample: Sample) -> list[Start]:
        """Starting points with most of the zeros extra, and then with few of them."""
        found = []
        for extra_share in (0.7, 0.1):
            omega = float(np.clip(extra_share * zero_share(sample), 0.01, 0.95))
            kept = sample.share * np.where(sample.y.sum(axis=1) > 0, 1, 1 - extra_share)
            inner = base.starts.ordinary(
                sample._replace(mu=sample.mu / (1 - omega), share=kept / kept.sum())
            )
            found += [
                Start(np.divide(shares, 1 - omega), [*others, omega])
                for shares, others in inner[: 2 if extra_share < 0.5 else 1]
            ]
        return found

    def latent(family: Family, y: Array, arguments: Array) -> dict[str, Array]:
        with np.errstate(divide="ignore"):
            log_odds = np.log(arguments[:, -1]) - family.logpmf(y, arguments)
        extra = np.exp(np.where(y.sum(axis=1) == 0, log_odds, -np.inf))
        inner = distribution.latent(base, y, arguments[:, :-1]) if distribution.latent else {}
        if "random_effect" in inner:  # an extra zero says nothing of v, whose mean is 1
            inner["random_effect"] = extra + (1 - extra) * inner["random_effect"]
        return {"extra_zero": extra, **inner}

    def mean(*arguments: Any) -> list[Any]:
        return [(1 - arguments[-1]) * value for value in base.moments.mean(*arguments[:-1])]

    omega = Parameter(
        "omega", "logit", 0, 1, "there are no extra zeros", "probability", of_zeros=True
    )
    return replace(
        base,
        name=name or f"zero_inflated_{base.name}",
        title=f"zero-inflated {base.title}",
        kernel=_kernel(base.kernel, base.size),
        parameters=(*base.parameters, replace(omega, couples=base.responses > 1)),
        moments=Moments(
            mean,
            covariance,
            Variance(
                "(1 − omega)(V + omega·m²)",
                (f"where the count part has mean m and {base.moments.formula.statement('V')}",),
            ),
        ),
        distribution=Distribution(draw, margin=margin, latent=latent, thins=distribution.thins),
        starts=Starts(starts, multimodal=True),
        nests={
            base.name: ("omega",),
            **{inner: ("omega", *zeroed) for inner, zeroed in base.nests.items()},
            **{f"zero_inflated_{inner}": zeroed for inner, zeroed in base.nests.items()},
        },
    )
