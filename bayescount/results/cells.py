"""Cells: the average mean count when some predictors are set to chosen values.

Adjusted means, their comparisons, contrasts and effect plots are all made of them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.design import Design
from bayescount.errors import InputError, choose, unknown
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import Slopes
from bayescount.results.linear import Linear, effects_choice
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

#: A number with more distinct values than this is shown at its quartiles.
_FEW_VALUES = 10
_GRID_ROWS = 10**5


class Cell(NamedTuple):
    """Some rows, and each one's share of the average."""

    rows: Predictive
    share: Array

    @classmethod
    def merged(cls, rows: Predictive, share: Array) -> "Cell":
        """The same average over fewer rows, where that is worthwhile."""
        kinds = rows.kinds()
        return cls(rows.take(kinds.firsts), kinds.totals(share)) if kinds else cls(rows, share)

    def means(self, point: Array) -> Array:
        """One for each response."""
        return np.asarray(self.rows.mean_at(point) @ self.share)

    def slopes(self, point: Array) -> Slopes:
        """Their derivatives."""
        return self.rows.average_mean_slopes(point, self.share)


def _observed(design: Design, name: str) -> pd.Series:
    """A column of the fitted rows, with each row as often as its weight says, up to a scale."""
    column, weights = design.table.columns[name], design.frequencies
    return column.repeat(np.ceil(weights * min(1, 10**6 / weights.sum())).astype(int))


def levels_of(design: Design, name: str) -> list[Any] | None:
    """The values of a category, or of a column that has only two."""
    variable = design.variable(name) if name in design.equations.predictors else None
    if variable and variable.levels is not None:
        return list(variable.levels)
    distinct = design.table.columns[name].drop_duplicates()
    return sorted(distinct) if variable and len(distinct) == 2 else None


def shown_values(design: Design, name: str) -> list[Any]:
    """The values at which a predictor is shown unless the caller says: all, or its quartiles."""
    column = design.table.columns[design.variable(name).name]
    if (levels := levels_of(design, name)) is not None:
        return levels
    if column.nunique() <= _FEW_VALUES:
        return sorted(column.drop_duplicates())
    quartiles = _observed(design, name).quantile([0.25, 0.5, 0.75], interpolation="nearest")
    return list(quartiles.drop_duplicates())


def _grid_values(design: Design, name: str) -> list[Any]:
    if (levels := levels_of(design, name)) is not None:
        return levels
    column = design.table.columns[name]
    if column.dtype.kind not in "biuf":
        return [_observed(design, name).quantile(0.5, interpolation="nearest")]
    return [np.average(design.table.numbers(name, "A predictor"), weights=design.frequencies)]


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


class Cells:
    """Makes cells over the fitted rows, or over the reference grid of emmeans (Lenth)."""

    def __init__(
        self,
        fit: Fit,
        at: Mapping[str, Any] | None = None,
        over: str = "rows",
        effects: str | None = None,
        per_exposure: bool = False,
    ) -> None:
        self.fit = fit
        self.design = design = fit.design
        self.is_grid = choose("value of over", over, ["rows", "grid"], {}) == "grid"
        self.effects = effects_choice(effects or ("zero" if self.is_grid else "fitted"))
        self.per_exposure = per_exposure
        if self.is_grid and self.effects == "fitted" and design.groups:
            raise InputError("The grid is in no group. Use effects='zero' or 'average'.")
        if at is not None and not isinstance(at, Mapping):
            raise InputError("at must map predictors to values, as in at={'age': [30, 60]}.")
        self.at = {str(name): as_list(values) for name, values in (at or {}).items()}
        for name, values in self.at.items():
            if name not in design.equations.inputs:
                raise unknown("predictor in at", name, design.equations.inputs)
            if not values:
                raise InputError(f"at gives no value for {name}.")

    def values_of(self, name: str) -> list[Any]:
        """Those at which a predictor is shown."""
        return self.at.get(self.design.variable(name).name) or shown_values(self.design, name)

    def _over_grid(self, settings: Mapping[str, list[Any]]) -> Cell:
        design = self.design
        axes = {n: settings.get(n) or _grid_values(design, n) for n in design.equations.inputs}
        size = math.prod(map(len, axes.values()))
        limits.require_within(size, _GRID_ROWS, "Rows of the grid", "Use over='rows', or at=.")
        frame = pd.DataFrame(list(product(*axes.values())), columns=list(axes))
        linear = self._linear(frame, None).averaged()
        return Cell(Predictive(self.fit, linear, pd.RangeIndex(1), self.effects), np.ones(1))

    def _over_rows(self, settings: Mapping[str, list[Any]]) -> Cell:
        table = self.design.table.frame()
        choices = [dict(zip(settings, v, strict=True)) for v in product(*settings.values())]
        size = len(choices) * len(table)
        limits.require_within(size, limits.TABLE_CELLS // 10, "Rows × values in at", "Give fewer.")
        frame = pd.concat([table.assign(**choice) for choice in choices], ignore_index=True)
        share = np.tile(self.design.frequencies / self.design.nobs, len(choices)) / len(choices)
        linear = self._linear(frame, len(choices))
        return Cell.merged(Predictive(self.fit, linear, frame.index, self.effects), share)

    def _linear(self, frame: pd.DataFrame, copies: int | None) -> Linear:
        """For copies of the fitted rows, which stay in their groups whatever is changed."""
        design = self.design
        layout = design.rows(frame, needs_levels=False, with_offsets=not self.per_exposure)
        if copies:
            pairs = zip(layout.groupings, design.groupings, strict=True)
            groupings = [replace(new, codes=np.tile(own.codes, copies)) for new, own in pairs]
            layout = layout._replace(groupings=groupings)
        return Linear.of(layout, design.parameters, self.effects)

    def at_values(self, values: Mapping[str, Any]) -> Cell:
        """The cell in which some predictors have one value each."""
        named = {self.design.variable(name).name: [value] for name, value in values.items()}
        return (self._over_grid if self.is_grid else self._over_rows)(self.at | named)

    def with_column(self, name: str, values: Any) -> Predictive:
        """The fitted rows, with one column changed."""
        frame = self.design.table.frame().assign(**{self.design.variable(name).name: values})
        return Predictive(self.fit, self._linear(frame, 1), frame.index, self.effects)

    def combinations(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        """Every combination of the values of some predictors, the last varying fastest."""
        if len(set(names)) < len(names):
            raise InputError(f"A predictor is named twice in {list(names)}.")
        axes = list(map(self.values_of, names))
        rows = math.prod(map(len, axes)) * (100 if self.is_grid else len(self.design.table))
        remedy = "Choose fewer values with at=, or use over='grid'."
        limits.require_within(rows, limits.TABLE_CELLS // 5, "Combinations × rows", remedy)
        return list(product(*axes))
