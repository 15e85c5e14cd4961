"""One factor of a formula, as numbers or as categories with fixed levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts

from bayescount.design.data.evaluation import Computation, as_rows
from bayescount.design.data.labels import positions
from bayescount.design.data.table import Table
from bayescount.design.data.variables import Variable
from bayescount.design.formulas.expression import Expression, called
from bayescount.design.formulas.functions import Categories
from bayescount.design.formulas.operators import shape_of
from bayescount.errors import InputError, listing


def _is_coded(value: Any) -> bool:
    """Whether one of formulaic's transforms made the value, with its own names and coding."""
    return hasattr(value, "__formulaic_metadata__")


def as_categories(value: Any) -> Categories | None:
    """A value as `Categories` if it is declared so or is text, and otherwise None."""
    if isinstance(value, Categories):
        return value
    if _is_coded(value) or isinstance(value, Mapping | pd.DataFrame):
        return None
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return Categories(value) if dtype.kind in "OSTU" else None


class Factor:
    """One expression in a formula's terms, with the levels that the training rows gave it."""

    def __init__(
        self, expression: Expression, variables: Mapping[str, Variable], table: Table, legacy: bool
    ) -> None:
        self.expression = expression
        self.label = expression.label
        self._computation = Computation(expression, variables, table, legacy)
        #: Its categories, or None if it is numbers.
        self.levels: pd.Index | None = None
        #: An upper bound on the columns that it makes.
        self.width = 1
        #: Whether it makes a column of 0 and 1 for each level.
        self.is_indicators = False
        #: Whether it has the default treatment coding: an indicator for every level but the first.
        self.is_plain = False

    def _value(self, table: Table) -> Any:
        variable = self._computation.variables.get(str(self.expression.column))
        if variable and variable.levels is not None and variable.kind != "number":
            return variable.coded(table)
        return self._computation(table)

    def learn(self, table: Table) -> Any:
        """The factor's value on the training rows, which decide its levels."""
        value = self._value(table)
        if categories := as_categories(value):
            self.levels = self._find_levels(categories)
            self.width = max([len(self.levels), *shape_of(categories.contrasts)])
            self.is_indicators = isinstance(categories.contrasts, TreatmentContrasts | None)
            self.is_plain = categories.contrasts is None and categories.spans_intercept
        elif called(self.expression.tree) == "hashed":
            self.width = int(as_rows(value).max()) + 1
        elif as_rows(value).ndim > 1:
            self.width = as_rows(value).shape[1]
        return self._for_formulaic(value, table)

    def __call__(self, table: Table) -> Any:
        """The factor's value on any rows, coded by the levels that it has learned."""
        return self._for_formulaic(self._value(table), table)

    def _find_levels(self, categories: Categories) -> pd.Index:
        if categories.levels is not None:
            levels = pd.Index(categories.levels, tupleize_cols=False)
        else:
            levels = (
                pd.Categorical(self._one_column(categories)).remove_unused_categories().categories
            )
        if not levels.is_unique:
            raise InputError(f"The levels of {self.label} repeat one another.")
        if len(levels) < 2:
            raise InputError(
                f"The predictor {self.label} is constant: it has one level. Remove it."
            )
        if categories.reference is None:
            return levels
        # As in R, the level 2 can be named "2".
        wanted = categories.reference
        is_first = np.arange(len(levels)) == positions(levels, [wanted])
        if not is_first.any():
            raise InputError(
                f"{self.label} has no level {wanted!r}. Its levels are {listing(levels)}."
            )
        return levels[np.argsort(~is_first, kind="stable")]

    def _one_column(self, categories: Categories) -> pd.Series:
        if np.ndim(categories.values) != 1:
            raise InputError(f"{self.label} needs one column to take as categories.")
        return pd.Series(categories.values)

    def _for_formulaic(self, value: Any, table: Table) -> Any:
        if self.levels is not None:
            categories = as_categories(value) or Categories(value)
            coded = self._coded(categories, table)
            return C(coded, categories.contrasts, spans_intercept=categories.spans_intercept)
        if _is_coded(value) or isinstance(value, Mapping | pd.DataFrame):
            return value
        rows = np.asarray(value)
        if rows.dtype.kind not in "biuf":
            raise InputError(
                f"{self.label} has type {getattr(value, 'dtype', rows.dtype)}. Convert it to real "
                "numbers: for dates, write (day - day.min()).dt.days in I(), or C(day.dt.month)."
            )
        return rows.astype(float)

    def _coded(self, categories: Categories, table: Table) -> pd.Series:
        assert self.levels is not None
        values = self._one_column(categories)
        codes = positions(self.levels, values)
        if (codes < 0).any():
            at = int(np.argmax(codes < 0))
            rule = (
                "The fit did not see that level, only"
                if categories.levels is None
                else "That is outside of the nominated levels,"
            )
            raise InputError(
                f"{self.label} is {values.iloc[at]} in {table.row(at)}. "
                f"{rule} {listing(self.levels)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, self.levels))
