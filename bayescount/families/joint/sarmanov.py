"""Sarmanov's dependence, which gives the bivariate NB and GP of Famoye (2010).

    P = P₁(y₁) P₂(y₂) [1 + θ(exp(-y₁) - c₁)(exp(-y₂) - c₂)],     c = E exp(-Y).

The bracket must not be negative for any pair, which bounds θ in every row:

    -1/max((1 - c₁)(1 - c₂), c₁c₂) ≤ θ ≤ 1/max(c₁(1 - c₂), c₂(1 - c₁)).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayescount.errors import InputError
from bayescount.families.base import Constraint, Family, Parameter
from bayescount.families.generalized_poisson import ROUNDING
from bayescount.families.independent import Margins
from bayescount.families.joint.pair import (
    ASSOCIATION,
    LOG_PMF1,
    LOG_PMF2,
    OUTER_SIZE,
    SUMMARY1,
    SUMMARY2,
    Dependence,
)
from bayescount.families.kernels.taylor import exp, log, variables, written
from bayescount.families.response import EVERY_COUNT
from bayescount.families.tails.quantiles import draw_within
from bayescount.families.tails.sums import Weighting, between, between_loop, log_sum
from bayescount.support.compilation import Array, jitable, joining
from bayescount.support.equal_rows import equal_rows

_variable = variables(OUTER_SIZE)
#: Added to a product of the c's, so that a bound on θ stays finite.
_LEAST = 1e-30


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    first, second = exp(_variable(p[SUMMARY1], SUMMARY1)), exp(_variable(p[SUMMARY2], SUMMARY2))
    a, b = first.value, second.value
    reach = max(a * (1 - b), b * (1 - a)) if p[ASSOCIATION] > 0 else max((1 - a) * (1 - b), a * b)
    if abs(p[ASSOCIATION]) * reach > 1 + ROUNDING:
        return -math.inf
    bracket = 1 + _variable(p[ASSOCIATION], ASSOCIATION) * (math.exp(-y[0]) - first) * (
        math.exp(-y[1]) - second
    )
    return written(
        _variable(p[LOG_PMF1], LOG_PMF1) + _variable(p[LOG_PMF2], LOG_PMF2) + log(bracket), g, h
    )


class _Sum(NamedTuple):
    """How to compute c = E exp(-Y): a tilted sum of the pmf from 0 to `high`.

    The sum is taken with `shift` added to the log mean.
    """

    shift: float
    high: float
    tilt: float

    @classmethod
    def of(cls, margin: Family) -> "_Sum":
        """The sum for a margin, which is a single term if it is closed under thinning.

        That is because c is the probability that no event is left, when each is kept with
        probability 1 - 1/e.
        """
        if margin.require_distribution("A dependence").thins:
            return cls(math.log(1 - 1 / math.e), 0.0, 0.0)
        return cls(0.0, math.inf, 1.0)


def _transform_loop(margin: Family) -> Any:
    """A loop for a margin's ln c, where c = E exp(-Y) is its Laplace transform at 1."""
    sum_between, (shift, high, tilt) = between_loop(margin), _Sum.of(margin)

    def loop(y: Array, p: Array, logp: Array, g: Array, h: Array) -> None:
        ends, shifted = np.zeros((len(y), 2)), p.copy()
        ends[:, 1] = high
        shifted[:, 0] += shift
        sum_between(ends, shifted, 0.0, tilt, logp, g, h)

    return joining(loop, f"{margin.symbol}_transform")


def _transforms(margins: Margins, arguments: Any) -> list[Any]:
    """c = E exp(-Y) for each margin, from argument columns that are arrays, jets or tensors."""
    found = []
    for family, (eta, *others) in margins.each(arguments):
        shift, high, tilt = _Sum.of(family)
        found.append(np.exp(log_sum(eta + shift, others, family, (0, high), Weighting(tilt=tilt))))
    return found


def _constraints(margins: Margins) -> tuple[Constraint, ...]:
    def lowest(*arguments: Any) -> list[Any]:
        a, b = _transforms(margins, arguments)
        return [-1 / ((1 - a) * (1 - b) + _LEAST), -1 / (a * b + _LEAST)]

    def highest(*arguments: Any) -> list[Any]:
        a, b = _transforms(margins, arguments)
        return [1 / (a * (1 - b) + _LEAST), 1 / (b * (1 - a) + _LEAST)]

    meaning = "group effects leave Sarmanov's theta no more room, but dependence='frank' has it"
    for_any_rates = {
        "link": "atanh",
        "lower": -1,
        "upper": 1,
        "at_lower": meaning,
        "at_upper": meaning,
    }
    advice = "The counts may go together more than Sarmanov's form allows: try dependence='frank'."
    return (
        Constraint(
            "theta", -1, lowest, "theta ≥ −1/max((1 − c1)(1 − c2), c1·c2)", for_any_rates, advice
        ),
        Constraint(
            "theta", 1, highest, "theta ≤ 1/max(c1(1 − c2), c2(1 − c1))", for_any_rates, advice
        ),
    )


def _covariance(margins: Margins, *arguments: Array) -> Array:
    """θ·Cov(Y₁, exp -Y₁)·Cov(Y₂, exp -Y₂)."""
    found = arguments[-1]
    for (family, own), c in zip(
        margins.each(arguments), _transforms(margins, arguments), strict=True
    ):
        product = between(family, EVERY_COUNT, np.column_stack(own), Weighting(1.0, 1.0)).logp
        found = found * (np.exp(product) - c * family.moments.mean(*own)[0])
    return found


def _draw(margins: Margins, generator: np.random.Generator, *arguments: Array) -> list[Array]:
    """Draw Y₁ from its margin, and then Y₂ given Y₁, a mixture of two reweighted margins.

    With w = θ(exp(-y₁) - c₁), the weight 1 + w(exp(-y₂) - c₂) is a constant plus a multiple of
    exp(-y₂) if w > 0, or of 1 - exp(-y₂) if w < 0.
    """
    table = np.column_stack(arguments)
    first, row = equal_rows(table.T)
    a, b = np.array(_transforms(margins, table[first].T))[:, row]
    counts = margins.draw(generator, *arguments)
    w = arguments[-1] * (np.exp(-counts[0]) - a)
    share = np.where(w > 0, w * b, -w * (1 - b))
    if (share > 1 + 1e-8).any():
        raise InputError("Sarmanov's theta is beyond its limits in some of these rows.")
    family, own = margins.each(arguments)[1]
    rows = np.flatnonzero(generator.random(len(share)) < share)
    counts[1][rows] = _reweighted(
        family, generator, np.column_stack(own)[rows], w[rows] > 0, b[rows]
    )
    return counts


def _reweighted(
    family: Family, generator: np.random.Generator, arguments: Array, favours_small: Array, c: Array
) -> Array:
    """Draws in proportion to P(y)exp(-y), by inversion, or to P(y)(1 - exp(-y)), by rejection."""
    counts, waiting = np.zeros(len(arguments), np.int64), np.flatnonzero(favours_small)
    left = generator.uniform(0, 1 - 1e-9, len(arguments))
    while waiting.size:
        k = counts[waiting]
        left[waiting] -= np.exp(family.logpmf(k[:, None], arguments[waiting]) - k) / c[waiting]
        waiting = waiting[left[waiting] > 0]
        counts[waiting] += 1
    waiting = np.flatnonzero(~favours_small)
    while waiting.size:
        counts[waiting] = draw_within(family, generator, arguments[waiting], (1, np.inf))
        waiting = waiting[generator.exponential(size=waiting.size) > counts[waiting]]
    return counts


SARMANOV = Dependence(
    name="sarmanov",
    title="Sarmanov",
    parameter=Parameter("theta", "identity", -math.inf, math.inf, prior="association"),
    kernel=kernel,
    summary=_transform_loop,
    covariance=_covariance,
    draw=_draw,
    start=lambda correlation: 0.0,
    constraints=_constraints,
)
