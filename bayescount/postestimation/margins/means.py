"""Adjusted means, and the comparisons between them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.errors import EstimateWarning, InputError, NoPrediction, choose, warn
from bayescount.fits.uncertainty import Jacobian, Uncertainty
from bayescount.postestimation.margins.cells import Cell, Cells, as_list
from bayescount.support.compilation import Array
from bayescount.support.display import ordered_index

_ADJUSTMENTS = ("holm", "bonferroni", "tukey", "fdr", "none")
_SYNONYMS = {"bh": "fdr", "fdr_bh": "fdr"}


def _draws_for(cells: Sequence[Cell]) -> int:
    """How many of a posterior's draws to use: all, unless the rows are many."""
    return max(1000, 10**8 // sum(len(cell.share) for cell in cells))


def _possible(cells: Cells, settings: Sequence[Mapping[str, Any]]) -> dict[int, Cell]:
    """The cells that can be predicted, by position. The others get a warning."""
    found, refusals = {}, []
    for position, setting in enumerate(settings):
        try:
            found[position] = cells.at_values(setting)
        except NoPrediction as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    if refusals:
        warn(
            f"{len(refusals)} of {len(settings)} means are left out. {refusals[0]}", EstimateWarning
        )
    return found


def summaries(cells: Cells, settings: Sequence[Mapping[str, Any]], alpha: float) -> Array:
    """(settings, 4, R): the means, their standard errors and their intervals. NaN where none."""
    design, uncertainty = cells.design, cells.fit.uncertainty
    found = np.full((len(settings), 4, len(design.responses)), np.nan)
    possible = _possible(cells, settings)
    most, positive = _draws_for(list(possible.values())), not design.response_type.is_ordinal
    for position, cell in possible.items():
        found[position] = uncertainty.summarise(cell.means, cell.jacobian, alpha, positive, most)
    return found


def _by_response(cells: Cells, keys: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
    responses = cells.design.responses
    if len(responses) == 1:
        return ordered_index(keys, names)
    return ordered_index([(name, *key) for name in responses for key in keys], ["response", *names])


def means(cells: Cells, by: Any, alpha: float) -> pd.DataFrame:
    """The table behind `Result.means`."""
    names = list(map(str, as_list(by)))
    if not names:
        raise InputError("by must name a predictor or a grouping, or several.")
    keys = cells.combinations(names)
    found = summaries(cells, [dict(zip(names, key, strict=True)) for key in keys], alpha)
    rows = found.transpose(2, 0, 1).reshape(-1, 4)
    return pd.DataFrame(rows, _by_response(cells, keys, names), ["mean", "se", "lower", "upper"])


def _adjusted(statistics: Array, uncertainty: Uncertainty, levels: int, method: str) -> Array:
    """p-values of one family of comparisons. Those that are NaN do not count."""
    sizes, df, plain = np.abs(statistics), uncertainty.df, uncertainty.pvalues(statistics)
    count, order = np.isfinite(plain).sum(), np.argsort(plain)
    ranks, ranked = np.arange(count), plain[order[:count]]
    if method == "tukey":
        from scipy.stats import studentized_range  # slow to import

        ranked = studentized_range.sf(np.sqrt(2) * sizes[order[:count]], levels, df or np.inf)
    elif method == "bonferroni":
        ranked = count * ranked
    elif method == "holm":
        ranked = np.maximum.accumulate((count - ranks) * ranked)
    elif method == "fdr":
        ranked = np.minimum.accumulate((count / (ranks + 1) * ranked)[::-1])[::-1]
    plain[order[:count]] = np.minimum(ranked, 1)
    return np.asarray(plain)


class _Gaps:
    """The gaps between pairs of cells, in their means or in the logarithms of those."""

    def __init__(self, cells: Sequence[Cell], pairs: Array, is_log: bool) -> None:
        self.cells = cells
        self.is_log = is_log
        self.matrix = np.eye(len(cells))[pairs[:, 1]] - np.eye(len(cells))[pairs[:, 0]]
        self.pairs = pairs

    def values(self, point: Array) -> Array:
        """(pairs, R)."""
        heights = np.array([cell.means(point) for cell in self.cells])
        heights = np.log(heights) if self.is_log else heights
        return np.asarray(heights[self.pairs[:, 1]] - heights[self.pairs[:, 0]])

    def jacobian(self, point: Array) -> Jacobian:
        heights = np.array([cell.means(point) for cell in self.cells])
        matrix = np.kron(self.matrix, np.eye(heights.shape[1]))
        each = Jacobian.stacked([cell.jacobian(point) for cell in self.cells])
        return each.combined(matrix / heights.ravel() if self.is_log else matrix)


@np.errstate(all="ignore")
def _compare(
    uncertainty: Uncertainty, gaps: _Gaps, alpha: float, pvalues: Callable[[Array], Array]
) -> Array:
    """(4, pairs, R): the estimate, its interval, and a p-value or a probability."""
    if uncertainty.draws is None:
        value, error, lower, upper = uncertainty.summarise(gaps.values, gaps.jacobian, alpha)
        # A predictor that is not in a response's formula leaves its mean exactly as it is.
        statistics = np.where((error > 0) & (error < np.inf), value / error, np.nan)
        last = np.column_stack([pvalues(column) for column in statistics.T])
    else:
        draws = np.array(list(map(gaps.values, uncertainty.points(_draws_for(gaps.cells)))))
        value = np.median(draws, axis=0) if gaps.is_log else draws.mean(axis=0)
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        last = np.where(draws.any(axis=0), (draws > 0).mean(axis=0), np.nan)
    ends = np.array([value, lower, upper])
    return np.concatenate([np.exp(ends) if gaps.is_log else ends, last[None]])


def shown(value: Any, among: Iterable[Any] = ()) -> str:
    """A predictor's value in a title. A number has enough digits to show its gaps from others."""
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    gaps = [
        abs(float(other) - value) for other in among if isinstance(other, Real) and other != value
    ]
    needed = np.log10(abs(value) / min(gaps)) + 3 if gaps and value else 0
    return f"{value:.{int(np.clip(np.nan_to_num(needed), 6, 15))}g}"


def pairwise(
    cells: Cells, variable: str, by: Any, scale: str, adjust: str | None, alpha: float
) -> pd.DataFrame:
    """The table behind `Result.pairwise`."""
    design, uncertainty = cells.design, cells.fit.uncertainty
    scale = choose("scale", scale, ["ratio", "difference"], {})
    method = choose("adjustment", adjust or "none", _ADJUSTMENTS, _SYNONYMS)
    if design.response_type.is_ordinal and scale == "ratio":
        raise InputError("Ordered levels have no ratio. Use scale='difference'.")
    names = [] if by is None else list(map(str, as_list(by)))
    cells.combinations([*names, str(variable)])
    levels, strata = cells.values_of(variable), cells.combinations(names)
    if not 1 < len(levels) <= limits.COMPARED_LEVELS:
        raise InputError(
            f"pairwise compares 2 to {limits.COMPARED_LEVELS} values, and {variable} has "
            f"{len(levels):,}. Choose some with at={{{variable!r}: [...]}}."
        )
    pairs = np.array(sorted(combinations(range(len(levels)), 2), key=lambda pair: pair[::-1]))
    settings = [dict(zip(names, s, strict=True)) | {variable: v} for s in strata for v in levels]
    possible = _possible(cells, settings)
    found = np.full((len(strata), 4, len(pairs), len(design.responses)), np.nan)
    for j in range(len(strata)):
        own = [k for k in range(len(levels)) if j * len(levels) + k in possible]
        is_usable = np.isin(pairs, own).all(axis=1)
        if is_usable.any():
            members = [possible[j * len(levels) + k] for k in own]
            gaps = _Gaps(members, np.searchsorted(own, pairs[is_usable]), scale == "ratio")
            pvalues = partial(_adjusted, uncertainty=uncertainty, levels=len(own), method=method)
            found[j][:, is_usable] = _compare(uncertainty, gaps, alpha, pvalues)
    sign = "/" if scale == "ratio" else "-"
    words = [shown(level, levels) for level in levels]
    titles = [f"{words[later]} {sign} {words[first]}" for first, later in pairs]
    index = _by_response(cells, [(*s, t) for s in strata for t in titles], [*names, str(variable)])
    last = "pvalue" if uncertainty.draws is None else "probability"
    rows = found.transpose(3, 0, 2, 1).reshape(-1, 4)
    return pd.DataFrame(rows, index, [scale, "lower", "upper", last])
