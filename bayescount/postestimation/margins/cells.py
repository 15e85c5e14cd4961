"""Cells: the average mean count when some predictors are set to chosen values.

Adjusted means, their comparisons, contrasts and effect plots are all computed from cells.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.labels import positions
from bayescount.design.design import Design
from bayescount.errors import InputError, NoPrediction, choose, listing, unknown
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import Jacobian
from bayescount.postestimation.margins.group_levels import GroupLevels
from bayescount.postestimation.prediction.linear import Linear, effects_choice
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array

#: A numeric predictor with more distinct values than this is shown at its quartiles.
_FEW_VALUES = 10
_GRID_ROWS = 10**5


class Cell(NamedTuple):
    """Some rows, and each one's share of the average."""

    rows: Predictive
    share: Array

    @classmethod
    def merged(cls, rows: Predictive, share: Array) -> "Cell":
        """A cell with one row for each covariate pattern, where merging the rows is worthwhile."""
        patterns = rows.covariate_patterns()
        return (
            cls(rows.take(patterns.firsts), patterns.totals(share))
            if patterns
            else cls(rows, share)
        )

    def means(self, point: Array) -> Array:
        """The average mean of each response, of shape (R,)."""
        return np.asarray(self.rows.mean_at(point) @ self.share)

    def jacobian(self, point: Array) -> Jacobian:
        """The Jacobian of the average means."""
        return self.rows.average_mean_jacobian(point, self.share)


def _observed(design: Design, name: str) -> pd.Series:
    """A column of the fitted rows, with each row as often as its weight says, up to a scale."""
    column, weights = design.table.columns[name], design.weights.frequencies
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
    return [
        np.average(design.table.numbers(name, "A predictor"), weights=design.weights.frequencies)
    ]


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _one_level_only(grouping: str) -> InputError:
    return InputError(
        f"The grid can be in only one level of {grouping}. For several, use over='rows'."
    )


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
        if per_exposure and design.offsets:
            advice = "The exposure multiplies only the endemic part. Use relative_risks()."
            design.require_no_epidemic("A mean per unit of exposure", advice)
        if self.is_grid and self.effects == "fitted" and design.groups:
            raise InputError("The grid is in no group. Use effects='zero' or 'average'.")
        if at is not None and not isinstance(at, Mapping):
            raise InputError("at must map predictors to values, as in at={'age': [30, 60]}.")
        self.groups = GroupLevels(design)
        self.at = {str(name): as_list(values) for name, values in (at or {}).items()}
        for name, values in self.at.items():
            if name not in (known := [*design.equations.inputs, *self.groups.names]):
                raise unknown("predictor in at", name, known)
            if not values:
                raise InputError(f"at gives no value for {name}.")
            if (levels := self.levels(name)) is not None:  # as the fit writes them
                found = zip(positions(levels, values), values, strict=True)
                self.at[name] = [levels[j] if j >= 0 else value for j, value in found]

    def _known(self, name: Any) -> str:
        """Check that a name is that of a predictor or a grouping, and return it as a string."""
        known = [*self.design.equations.predictors, *self.groups.names]
        if str(name) not in known:
            raise unknown(
                "predictor or grouping" if self.groups.names else "predictor", name, known
            )
        return str(name)

    def levels(self, name: Any) -> pd.Index | None:
        """The levels of a grouping or a category, or None for a number or an exposure."""
        if str(name) in self.groups.names:
            return self.groups.values(str(name))
        is_predictor = str(name) in self.design.equations.predictors
        return self.design.variable(name).levels if is_predictor else None

    def values_of(self, name: str) -> list[Any]:
        """The values at which a predictor or a grouping is shown."""
        name = self._known(name)
        if name in self.at:
            return self.at[name]
        is_grouping = name in self.groups.names
        return list(self.groups.values(name)) if is_grouping else shown_values(self.design, name)

    def coded(self, name: str) -> tuple[pd.Index, Array]:
        """The values of a predictor or a grouping, and each fitted row's position among them."""
        if self._known(name) in self.groups.names:
            return self.groups.values(name), self.groups.codes(name)
        variable, table = self.design.variable(name), self.design.table
        if variable.levels is not None:
            return variable.levels, variable.coded(table).cat.codes.to_numpy()
        codes, values = pd.factorize(table.columns[name], sort=True)
        if len(values) > _FEW_VALUES:
            raise InputError(
                f"by= splits the rows by a category, a grouping, or a number with up to "
                f"{_FEW_VALUES} values, and {name} has {len(values):,}. To compare means at chosen "
                f"values of it, use pairwise(..., by={name!r}, at=...)."
            )
        return values, codes

    def _choices(self, settings: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
        """The value of each column, for every combination of the settings."""
        each = (dict(zip(settings, values, strict=True)) for values in product(*settings.values()))
        return list(map(self.groups.columns_for, each))

    def _over_grid(self, settings: Mapping[str, list[Any]]) -> Cell:
        design = self.design
        of_groupings = {name: settings[name] for name in settings if name in self.groups.names}
        fixed, *others = self._choices(of_groupings)
        if others:
            raise _one_level_only(listing(of_groupings))
        axes = {n: settings.get(n) or _grid_values(design, n) for n in design.equations.inputs}
        axes |= {name: [value] for name, value in fixed.items()}
        self._choices(settings)  # refuses a level that does not occur with the other settings
        size = math.prod(map(len, axes.values()))
        limits.require_within(size, _GRID_ROWS, "Rows of the grid", "Use over='rows', or at=.")
        frame = pd.DataFrame(list(product(*axes.values())), columns=list(axes))
        linear = self._linear(frame, None, settings).averaged()
        return Cell(Predictive(self.fit, linear, pd.RangeIndex(1), self.effects), np.ones(1))

    def _over_rows(self, settings: Mapping[str, list[Any]]) -> Cell:
        table = self.design.table.frame()
        size = math.prod(map(len, settings.values())) * len(table)
        limits.require_within(size, limits.TABLE_CELLS // 10, "Rows × values in at", "Give fewer.")
        choices = self._choices(settings)
        frame = pd.concat([table.assign(**choice) for choice in choices], ignore_index=True)
        of_one_copy = self.design.weights.frequencies / self.design.nobs
        share = np.tile(of_one_copy, len(choices)) / len(choices)
        linear = self._linear(frame, len(choices), settings)
        return Cell.merged(Predictive(self.fit, linear, frame.index, self.effects), share)

    def _linear(self, frame: pd.DataFrame, copies: int | None, changed: Collection[str]) -> Linear:
        """The linear predictors of the grid, or of some copies of the fitted rows.

        Copied rows stay in their groups, except in a grouping that is `changed`, or that crosses
        one that is.
        """
        design, chosen = self.design, self.groups.chosen(changed)
        layout = design.rows(frame, needs_levels=False, with_offsets=not self.per_exposure)
        terms, moved = list(layout.latent_terms), {*chosen, *self.groups.crossed_with(changed)}
        for j, (group, term) in enumerate(zip(design.groups, layout.latent_terms, strict=True)):
            if j not in moved and copies:
                terms[j] = replace(term, codes=np.tile(group.levels.codes, copies))
            elif j in chosen and (unseen := np.flatnonzero(term.codes < 0)).size:
                [level] = group.levels.shown(layout.table, unseen[:1])
                raise NoPrediction(f"The fit did not see {group.name} {level}.")
            elif j in chosen and not copies and np.ptp(term.codes):
                raise _one_level_only(group.name)
        return Linear.of(
            layout._replace(latent_terms=terms), design.parameters, self.effects, chosen
        )

    def at_values(self, values: Mapping[str, Any]) -> Cell:
        """The cell in which some predictors or groupings have one value each."""
        named = {self._known(name): [value] for name, value in values.items()}
        return (self._over_grid if self.is_grid else self._over_rows)(self.at | named)

    def with_column(self, name: str, values: Any) -> Predictive:
        """The fitted rows, with one predictor or grouping changed."""
        settings = {self._known(name): values}
        frame = self.design.table.frame().assign(**self.groups.columns_for(settings))
        return Predictive(self.fit, self._linear(frame, 1, settings), frame.index, self.effects)

    def combinations(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        """Every combination of the values of some predictors, the last varying fastest."""
        if len(set(names)) < len(names):
            raise InputError(f"A predictor is named twice in {list(names)}.")
        axes = list(map(self.values_of, names))
        rows = math.prod(map(len, axes)) * (100 if self.is_grid else len(self.design.table))
        remedy = "Choose fewer values with at=, or use over='grid'."
        limits.require_within(rows, limits.TABLE_CELLS // 5, "Combinations × rows", remedy)
        return list(product(*axes))
