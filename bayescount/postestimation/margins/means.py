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
    """The means, their standard errors and their intervals, of shape (settings, 4, R).

    They are NaN for a setting that cannot be predicted.
    """
    design, uncertainty = cells.design, cells.fit.uncertainty
    found = np.full((len(settings), 4, len(design.responses)), np.nan)
    possible = _possible(cells, settings)
    most, positive = _draws_for(list(possible.values())), design.response_type.has_rates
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
    """The p-values of one family of comparisons, adjusted for multiplicity. NaNs do not count."""
    sizes, df, pvalues = np.abs(statistics), uncertainty.df, uncertainty.pvalues(statistics)
    count, order = np.isfinite(pvalues).sum(), np.argsort(pvalues)
    ranks, ranked = np.arange(count), pvalues[order[:count]]
    if method == "tukey":
        from scipy.stats import studentized_range  # slow to import

        ranked = studentized_range.sf(np.sqrt(2) * sizes[order[:count]], levels, df or np.inf)
    elif method == "bonferroni":
        ranked = count * ranked
    elif method == "holm":
        ranked = np.maximum.accumulate((count - ranks) * ranked)
    elif method == "fdr":
        ranked = np.minimum.accumulate((count / (ranks + 1) * ranked)[::-1])[::-1]
    pvalues[order[:count]] = np.minimum(ranked, 1)
    return np.asarray(pvalues)


class _Contrasts:
    """The differences between pairs of cells, in their means or in their log means."""

    def __init__(self, cells: Sequence[Cell], pairs: Array, is_log: bool) -> None:
        self.cells = cells
        self.is_log = is_log
        self.matrix = np.eye(len(cells))[pairs[:, 1]] - np.eye(len(cells))[pairs[:, 0]]
        self.pairs = pairs

    def values(self, point: Array) -> Array:
        """The contrasts at one point, of shape (pairs, R)."""
        values = np.array([cell.means(point) for cell in self.cells])
        values = np.log(values) if self.is_log else values
        return np.asarray(values[self.pairs[:, 1]] - values[self.pairs[:, 0]])

    def jacobian(self, point: Array) -> Jacobian:
        values = np.array([cell.means(point) for cell in self.cells])
        matrix = np.kron(self.matrix, np.eye(values.shape[1]))
        each = Jacobian.stacked([cell.jacobian(point) for cell in self.cells])
        return each.combined(matrix / values.ravel() if self.is_log else matrix)


@np.errstate(all="ignore")
def _compare(
    uncertainty: Uncertainty, contrasts: _Contrasts, alpha: float, pvalues: Callable[[Array], Array]
) -> Array:
    """Each contrast's estimate, interval, and p-value or probability, of shape (4, pairs, R)."""
    if uncertainty.draws is None:
        value, error, lower, upper = uncertainty.summarise(
            contrasts.values, contrasts.jacobian, alpha
        )
        # A predictor that is not in a response's formula leaves its mean exactly as it is.
        statistics = np.where((error > 0) & (error < np.inf), value / error, np.nan)
        evidence = np.column_stack([pvalues(column) for column in statistics.T])
    else:
        draws = np.array(
            list(map(contrasts.values, uncertainty.points(_draws_for(contrasts.cells))))
        )
        value = np.median(draws, axis=0) if contrasts.is_log else draws.mean(axis=0)
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        evidence = np.where(draws.any(axis=0), (draws > 0).mean(axis=0), np.nan)
    ends = np.array([value, lower, upper])
    return np.concatenate([np.exp(ends) if contrasts.is_log else ends, evidence[None]])


def shown(value: Any, among: Iterable[Any] = ()) -> str:
    """A predictor's value in a title. A number has enough digits to tell it from the others."""
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    distances = [
        abs(float(other) - value) for other in among if isinstance(other, Real) and other != value
    ]
    needed = np.log10(abs(value) / min(distances)) + 3 if distances and value else 0
    return f"{value:.{int(np.clip(np.nan_to_num(needed), 6, 15))}g}"


def pairwise(
    cells: Cells, variable: str, by: Any, scale: str, adjust: str | None, alpha: float
) -> pd.DataFrame:
    """The table behind `Result.pairwise`."""
    design, uncertainty = cells.design, cells.fit.uncertainty
    scale = choose("scale", scale, ["ratio", "difference"], {})
    method = choose("adjustment", adjust or "none", _ADJUSTMENTS, _SYNONYMS)
    if scale == "ratio" and not design.response_type.has_rates:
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
            contrasts = _Contrasts(
                members, np.searchsorted(own, pairs[is_usable]), scale == "ratio"
            )
            pvalues = partial(_adjusted, uncertainty=uncertainty, levels=len(own), method=method)
            found[j][:, is_usable] = _compare(uncertainty, contrasts, alpha, pvalues)
    sign = "/" if scale == "ratio" else "-"
    words = [shown(level, levels) for level in levels]
    titles = [f"{words[later]} {sign} {words[first]}" for first, later in pairs]
    index = _by_response(cells, [(*s, t) for s in strata for t in titles], [*names, str(variable)])
    evidence = "pvalue" if uncertainty.draws is None else "probability"
    rows = found.transpose(3, 0, 2, 1).reshape(-1, 4)
    return pd.DataFrame(rows, index, [scale, "lower", "upper", evidence])
