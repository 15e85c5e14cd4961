"""What the two copulas have in common: their draws and their covariance.

A copula C gives a pair the mass of its rectangle, (F₁(y₁ - 1), F₁(y₁)] × (F₂(y₂ - 1), F₂(y₂)].
Both copulas here are symmetric: measuring one margin from the top only reverses the sign of their
parameter. So a kernel takes each count from its nearer end, as the tail beyond it and its own
probability, and never meets a CDF near 1.
"""

from collections.abc import Callable

import numpy as np

from bayescount.families.base import Family
from bayescount.families.independent import Margins
from bayescount.families.tails.quantiles import log_cdf, quantiles
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import equal_rows

#: A margin's counts are summed one by one if they span no more than this many.
_POINTS = 256
#: The probability that the sums leave out in each tail of a margin.
_OUTSIDE = 1e-10
_CELLS_AT_ONCE = 2_000_000


def drawing(
    draw_uniforms: Callable[[np.random.Generator, Array], list[Array]],
) -> Callable[..., list[Array]]:
    """A function that draws pairs of counts, as the quantiles of the copula's uniform draws."""

    def draw(margins: Margins, generator: np.random.Generator, *arguments: Array) -> list[Array]:
        parts = zip(margins.each(arguments), draw_uniforms(generator, arguments[-1]), strict=True)
        return [
            quantiles(family, uniform, np.column_stack(own)) for (family, own), uniform in parts
        ]

    return draw


def _steps(family: Family, arguments: Array) -> tuple[Array, Array]:
    """F(k) at some counts k (n, M) that cover a margin, and how many counts each stands for."""
    n = len(arguments)
    low, high = (quantiles(family, np.full(n, u), arguments) for u in (_OUTSIDE, 1 - _OUTSIDE))
    places = np.arange(min(int((high - low).max()) + 2, _POINTS))
    left_over = np.maximum(high - low - places[-1], 0)[:, None]
    counts = low[:, None] + places + np.rint(left_over * (places / places[-1]) ** 3)
    cdf = np.exp(log_cdf(family, counts.ravel(), np.repeat(arguments, len(places), axis=0)))
    return cdf.reshape(n, -1).clip(1e-300, 1 - 1e-16), np.gradient(counts, axis=1)


def by_hoeffding(double_sum: Callable[..., Array]) -> Callable[..., Array]:
    """A function for the covariance, by Hoeffding's identity.

    Cov = ΣΣ C(F₁(j), F₂(k)) - F₁(j)F₂(k). `double_sum` computes that from the `_steps` of both
    margins and the copula's parameter.
    """

    @np.errstate(all="ignore")
    def covariance(margins: Margins, *arguments: Array) -> Array:
        table = np.column_stack(arguments)
        first, row = equal_rows(table.T)
        distinct = table[first]
        order = np.argsort(distinct[:, :2].max(axis=1))  # rows of like size need like sums
        found = np.empty(len(distinct))
        for rows in np.array_split(order, 1 + len(order) * _POINTS**2 // _CELLS_AT_ONCE // 4):
            columns = distinct[rows].T
            steps = [_steps(f, np.column_stack(own)) for f, own in margins.each(list(columns))]
            found[rows] = double_sum(*steps[0], *steps[1], columns[-1])
        return found[row]

    return covariance
