"""Epidemic terms for any family of counts (Held, Höhle and Hofmann 2005).

A response's mean is the sum of an *endemic* and an *epidemic* part:

    μ = exp(η) + e,     e = Σ λₖzₖ ≥ 0.

The family gains the argument e, at the end, for each response that has such terms. The family
within is evaluated at m = ln μ, and the chain rule does the rest. With a = exp(η)/μ and b = 1/μ,

    ∂m/∂η = a,   ∂m/∂e = b,   ∂²m/∂η² = a(1 - a),   ∂²m/∂η∂e = -ab,   ∂²m/∂e² = -b².

A family that takes the rate itself, and not its logarithm, is evaluated at m = rate + e.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numba
import numpy as np

from bayescount.families.base import (
    LEAST_MEAN,
    Constraint,
    Distribution,
    Family,
    Moments,
    Parameter,
    Sample,
    Start,
    Starts,
)
from bayescount.families.kernels.loops import blank_rows, no_kernel
from bayescount.support.addresses import by_address
from bayescount.support.compilation import Array, reads, writes

#: The epidemic part's share of the mean in the first starting points, and in some further ones.
_USUAL_SHARE, _OTHER_SHARES = 0.5, (0.05, 0.95)


def _add_parts(responses: Array, is_log: bool, p: Array, inner: Array, derivatives: Array) -> None:
    """Write the inner family's arguments (n, S), and each one's derivative in its source (n, K)."""
    size = inner.shape[1]
    for i in range(len(p)):
        for k in range(size):
            inner[i, k], derivatives[i, k] = p[i, k], 1.0
        for k in range(size, p.shape[1]):
            j = responses[k - size]
            if not is_log:
                inner[i, j], derivatives[i, k] = p[i, j] + p[i, k], 1.0
                continue
            endemic = math.exp(p[i, j])
            mu = max(endemic + p[i, k], LEAST_MEAN)
            derivatives[i, k] = 1 / mu
            if p[i, k] != 0 and mu < math.inf:
                inner[i, j], derivatives[i, j] = math.log(mu), endemic * derivatives[i, k]


def _chain_rule(
    responses: Array, is_log: bool, derivatives: Array, inner_g: Array, inner_h: Array,
    g: Array, h: Array,
) -> None:  # fmt: skip
    """Turn derivatives in the inner family's arguments into those in η, e and the others."""
    size, whole = inner_g.shape[1], g.shape[1]
    for i in range(len(g)):
        for k in range(whole):
            row = k if k < size else responses[k - size]
            g[i, k] = inner_g[i, row] * derivatives[i, k]
            for m in range(k + 1):
                column = m if m < size else responses[m - size]
                second = inner_h[i, max(row, column), min(row, column)]
                h[i, k, m] = second * derivatives[i, k] * derivatives[i, m]
        for k in range(size, whole if is_log else size):
            j = responses[k - size]
            score, a, b = inner_g[i, j], derivatives[i, j], derivatives[i, k]
            h[i, j, j] += score * a * (1 - a)
            h[i, k, j] -= score * a * b
            h[i, k, k] -= score * b * b


@cache
def _compiled_steps() -> tuple[Any, Any]:
    """`_add_parts` and `_chain_rule`, which are compiled once for all families."""
    first = reads(1, np.int64), numba.boolean, reads(2)
    derivatives = reads(2), reads(3), writes(2), writes(3)
    return (
        by_address(_add_parts, "epidemic_parts", numba.void(*first, writes(2), writes(2))),
        by_address(_chain_rule, "epidemic_chain_rule", numba.void(*first, *derivatives)),
    )


def _loop(base: Family, responses: tuple[int, ...]) -> Callable[..., None]:
    inner_loop, (add_parts, chain_rule) = base.compile(), _compiled_steps()
    positions, is_log, size = np.array(responses, np.int64), base.takes_log_means, base.size

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        inner, derivatives = np.empty((len(p), size)), np.empty(p.shape)
        _, inner_g, inner_h = blank_rows(len(p), size)
        add_parts(positions, is_log, p, inner, derivatives)
        inner_loop(y, inner, logp, inner_g, inner_h)
        chain_rule(positions, is_log, derivatives, inner_g, inner_h, g, h)

    return loop


def _starts(base: Starts, responses: tuple[int, ...]) -> Starts:
    """The inner family's starting points, with a share of each mean moved to the epidemic part."""

    def divided(start: Start, sample: Sample, share: float) -> Start:
        shares, own = np.array(start.shares, float), list(responses)
        parts = share * (shares * sample.average(sample.y))[own]
        shares[own] *= 1 - share
        return Start(shares, [*start.others, *parts])

    def ordinary(sample: Sample) -> list[Start]:
        inner = base.ordinary(sample)
        usual = [divided(start, sample, _USUAL_SHARE) for start in inner]
        return usual + [divided(inner[0], sample, share) for share in _OTHER_SHARES]

    return Starts(ordinary, multimodal=base.multimodal)


def with_epidemic(base: Family, responses: tuple[int, ...]) -> Family:
    """A family in which some responses, given by position, have an epidemic part."""
    meaning = "the term adds nothing to the mean"
    parts = [
        Parameter(
            f"epidemic{j + 1}", "identity", 0, math.inf, meaning, response=j, is_epidemic=True
        )
        for j in responses
    ]
    family = replace(base, parameters=(*base.parameters, *parts), epidemic=responses)

    def combining(function: Any, skip: int = 0) -> Any:
        """A function of the inner family's arguments, which follow `skip` other inputs."""
        return lambda *inputs: function(*inputs[:skip], *family.combined(*inputs[skip:]))

    def constraint(inner: Constraint) -> Constraint:
        later = tuple(range(base.size, family.size))
        return inner._replace(bounds=combining(inner.bounds), also_reads=later)

    def distribution(inner: Distribution) -> Distribution:
        def margin(response: int, largest: int, *arguments: Array) -> Array:
            return base.marginal_pmf(response, largest, np.column_stack(arguments))

        def latent(_: Family, y: Array, arguments: Array) -> dict[str, Array]:
            assert inner.latent is not None
            return inner.latent(base, y, np.column_stack(family.combined(*arguments.T)))

        draw = combining(inner.draw, skip=1)
        return Distribution(draw, margin=combining(margin, skip=2), latent=inner.latent and latent)

    mean, covariance, formula, variances = base.moments
    return replace(
        family,
        kernel=no_kernel,
        assemble=lambda: _loop(base, responses),
        moments=Moments(
            combining(mean), combining(covariance), formula, variances and combining(variances)
        ),
        distribution=base.distribution and distribution(base.distribution),
        starts=_starts(base.starts, responses),
        constraints=tuple(map(constraint, base.constraints)),
    )
