"""Groupings as things that a user can set, as in ``means("site")``, or split the rows by."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.data.labels import positions
from bayescount.design.design import Design
from bayescount.design.formulas.groupings import sole_column
from bayescount.errors import InputError, NoPrediction, listing


class GroupLevels:
    """The names in a model that stand for groups: such as ``site``, ``region:site`` or its parts.

    A column that is also a predictor is not among them, and is set as a predictor.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        equations = design.equations
        terms = {frozenset(each.term.by): each.term.by for each in equations.groups}.values()
        #: For each grouping, the columns that it is made of.
        self._columns = [{name for factor in by for name in factor.columns} for by in terms]
        self._sole = {name: j for j, by in enumerate(terms) if (name := sole_column(by))}
        self._whole = {group.name: j for j, group in enumerate(design.groups)} | self._sole
        every = dict.fromkeys([*self._whole, *equations.group_columns])
        self.names = [name for name in every if name not in equations.inputs]

    def values(self, name: str) -> pd.Index:
        """The levels that one of the `names` can take."""
        if name in self._whole:
            return self._design.groups[self._whole[name]].levels.labels
        return self._design.table.levels(name, declared=True)

    def codes(self, name: str) -> np.ndarray:
        """The position of each fitted row's level among the `values` of a name."""
        if name in self._whole:
            return self._design.latent_terms[self._whole[name]].codes
        return np.asarray(self._design.table.categories(name, self.values(name)).codes)

    def position(self, name: str, value: Any) -> int:
        """Where a user's value stands among the `values`."""
        known = self.values(name)
        [found] = positions(known, [value])
        if found < 0:
            raise InputError(
                f"The fit did not see {name} {value!r}, only {listing(known)}. For a new group, "
                "use predict()."
            )
        return int(found)

    def _as_columns(self, name: str, value: Any) -> dict[str, Any]:
        code = self.position(name, value)
        if name in self._design.equations.group_columns:
            return {name: self.values(name)[code]}
        row = int(np.argmax(self.codes(name) == code))
        if self.codes(name)[row] != code:
            raise NoPrediction(f"No fitted row has {name} {value!r}.")
        columns = self._design.table.columns
        return {each: columns[each].iloc[row] for each in self._columns[self._whole[name]]}

    def columns_for(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The value of each column, from settings of predictors and of groupings."""
        found = {name: value for name, value in settings.items() if name not in self.names}
        for name in (name for name in settings if name in self.names):
            for column, value in self._as_columns(name, settings[name]).items():
                if positions(pd.Index([found.setdefault(column, value)]), [value])[0] < 0:
                    raise NoPrediction(
                        f"{name} {settings[name]} does not occur with {column} {found[column]}."
                    )
        return found

    def _columns_of(self, names: Collection[str]) -> dict[str, set[str]]:
        """The table's columns behind each name, leaving out names that do not stand for groups."""
        return {
            name: self._columns[self._whole[name]] if name in self._whole else {name}
            for name in names
            if name in self.names
        }

    def crossed_with(self, names: Collection[str]) -> list[int]:
        """The positions of the groupings, such as ``site:year``, that cross a named one.

        Their other columns are predictors or groupings too, and so mean the same in every level.
        """
        named = set[str]().union(*self._columns_of(names).values())
        crossed = {*named, *self._design.equations.predictors, *self._sole}
        return [j for j, own in enumerate(self._columns) if own & named and own <= crossed]

    def chosen(self, names: Collection[str]) -> list[int]:
        """The positions of the groupings whose level is decided by setting these names."""
        of_groupings = self._columns_of(names)
        named = set[str]().union(*of_groupings.values())
        found = [
            j for j, own in enumerate(self._columns) if own & named and own <= {*named, *names}
        ]
        for name, own in of_groupings.items():
            if not any(own <= self._columns[j] for j in found):
                whole = next(n for n, j in self._whole.items() if own <= self._columns[j])
                raise InputError(
                    f"{name} has no effects of its own, only as a part of {whole}. Name "
                    f"{whole!r}, or all of its columns."
                )
        return found
