"""Quantiles of any family of one count, and with them its draws within a range of counts."""

import numpy as np
from scipy.special import ndtri

from bayescount.families.base import Family
from bayescount.families.draws import LARGEST_RATE
from bayescount.families.kernels.loops import blank_rows
from bayescount.families.response import EVERY_COUNT
from bayescount.families.tails.sums import between, smaller_tail
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import equal_rows

#: A table of the pmf may have about this many entries for each quantile that is wanted.
_TABLE_COST = 12
_ROWS_AT_ONCE = 100_000
_REJECTIONS = 30


def _log_total(family: Family, ends: Array, arguments: Array) -> Array:
    """ln P(low ≤ Y ≤ high), without a sum in the usual cases."""
    if (ends == EVERY_COUNT).all():
        return np.zeros(len(ends))
    if (ends == (1, np.inf)).all() and not family.constraints:
        return np.log(-np.expm1(family.logpmf(np.zeros((len(ends), 1)), arguments)))
    return between(family, ends, arguments).logp


def _guess(family: Family, levels: Array, arguments: Array) -> Array:
    """The quantiles of a lognormal with the same mean and variance."""
    [mean], [variance] = family.moments.mean(*arguments.T), family.variances(*arguments.T)
    spread = np.log1p(variance / mean**2)
    guess = mean * np.exp(np.sqrt(spread) * ndtri(levels) - spread / 2)
    return np.asarray(np.rint(np.nan_to_num(guess).clip(0, LARGEST_RATE)))


def _from_table(family: Family, levels: Array, arguments: Array, ends: Array) -> Array:
    """Quantiles from a table of the CDF, made once for equal rows. NaN beyond the table."""
    first, row = equal_rows([*arguments.T, *ends.T])
    own, low, high = arguments[first], ends[first, :1], ends[first, 1:]
    reach = _guess(family, np.array(0.9999), own).max() + 4
    width = int(min(reach, _TABLE_COST * len(levels) / len(first)))
    counts = low + np.arange(width)
    logp = family.logpmf(counts.reshape(-1, 1), np.repeat(own, width, axis=0)).reshape(-1, width)
    shares = np.exp(logp - _log_total(family, ends[first], own)[:, None]).cumsum(axis=1)
    shares = np.where(counts < high, np.nan_to_num(shares).clip(0, 1), 1)
    steps = np.searchsorted((shares + 2 * np.arange(len(own))[:, None]).ravel(), levels + 2 * row)
    steps -= row * width
    return np.where(steps < width, ends[:, 0] + steps, np.nan)


def log_cdf(family: Family, counts: Array, arguments: Array, low: Array | float = 0.0) -> Array:
    """ln P(low ≤ Y ≤ count)."""
    y = np.column_stack([counts, counts]).astype(float)
    if np.any(low) or family.require_distribution("A quantile").tail is None:
        y[:, 0] = low
        return between(family, y, arguments).logp
    rows, logp = blank_rows(*arguments.shape), family.logpmf(y[:, :1], arguments)
    smaller_tail(family)(y, np.ascontiguousarray(arguments), *rows)
    return np.where(y[:, 1] > 0, np.log1p(-np.exp(rows[0])), np.logaddexp(rows[0], logp))


def _by_newton(family: Family, levels: Array, arguments: Array, ends: Array) -> Array:
    """Quantiles by Newton's method on the CDF, with the pmf as derivative, in a bracket."""
    low, high = ends[:, 0].copy(), np.minimum(ends[:, 1], LARGEST_RATE)
    counts = _guess(family, levels, arguments).clip(low, high)
    log_total, waiting = _log_total(family, ends, arguments), np.arange(len(levels))
    while waiting.size:
        k, own, level = counts[waiting], arguments[waiting], levels[waiting]
        logp = family.logpmf(k[:, None], own)
        cdf = np.exp(log_cdf(family, k, own, ends[waiting, 0]) - log_total[waiting])
        pmf = np.exp(logp - log_total[waiting])
        has_ended = (cdf > 0.99) & (pmf * k < 1e-14)  # short of the level only by rounding
        is_short, is_past = (cdf < level) & ~has_ended, cdf - pmf >= level
        low[waiting] = np.where(is_short, k + 1, np.where(is_past, low[waiting], k))
        high[waiting] = np.where(is_short, high[waiting], k - is_past)
        least, most = low[waiting], np.minimum(high[waiting], 4 * k + 16)
        step = np.rint(k + (level - cdf) / pmf + 0.5)
        is_inside = (least - 1 <= step) & (step <= most + 1)
        middle = np.floor(np.sqrt((least + 1) * (most + 1))) - 1
        counts[waiting] = np.where(is_inside, step, middle).clip(least, np.maximum(least, most))
        waiting = waiting[low[waiting] < high[waiting]]
    return np.asarray(np.minimum(low, ends[:, 1]))


@np.errstate(all="ignore")
def quantiles(
    family: Family, levels: Array, arguments: Array, ends: Array | tuple = EVERY_COUNT
) -> Array:
    """Each row's least count k with P(Y ≤ k | low ≤ Y ≤ high) ≥ its level."""
    found, ends = np.empty(len(levels)), np.broadcast_to(ends, (len(levels), 2))
    for first in range(0, len(levels), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        found[rows] = _from_table(family, levels[rows], arguments[rows], ends[rows])
    if (left := np.isnan(found)).any():
        found[left] = _by_newton(family, levels[left], arguments[left], ends[left])
    return found.astype(np.int64)


def draw_within(
    family: Family, generator: np.random.Generator, arguments: Array, ends: Array | tuple
) -> Array:
    """Draws given that each count is within its `ends`.

    They come from rejection sampling while enough are accepted, and then from inverting the CDF.
    """
    ends = np.broadcast_to(ends, (len(arguments), 2))
    counts, waiting = np.empty(len(arguments), np.int64), np.arange(len(arguments))
    for _ in range(_REJECTIONS):
        counts[waiting] = tries = family.sample(generator, arguments[waiting])[:, 0]
        waiting = waiting[(tries < ends[waiting, 0]) | (tries > ends[waiting, 1])]
        if not waiting.size:
            return counts
        if len(waiting) > 0.9 * len(tries) > 100:
            break
    levels = generator.random(len(waiting))
    counts[waiting] = quantiles(family, levels, arguments[waiting], ends[waiting])
    return counts
