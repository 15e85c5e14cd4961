"""The columns that terms read, in the types that the training rows gave them."""

import ast
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.table import Table
from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.functions import DECLARING
from bayescount.errors import InputError

Kind = Literal["number", "boolean", "date", "text"]


class Variable(NamedTuple):
    """One column, as the terms of one formula see it."""

    name: str
    kind: Kind
    #: Its categories, if it is text or some term declares it to be categories.
    levels: pd.Index | None
    #: The type of the training column.
    dtype: object
    #: Whether new rows must keep to `levels`. They need not if terms use only .str, .astype
    #: or, for periods, .dt.
    closed: bool = True

    def read(self, table: Table) -> pd.Series:
        """The column of training rows or new ones, numbered from 0."""
        if self.kind == "date":
            return self._dates(table)
        if isinstance(self.dtype, pd.PeriodDtype) and not self.closed:
            return self._periods(table)
        if self.kind == "text" and not self.closed:
            return pd.Series(table.columns[self.name].to_numpy(object), dtype=object)
        if self.kind == "text":
            coded = self.coded(table)
            is_categorical = isinstance(self.dtype, pd.CategoricalDtype)
            return coded if is_categorical else coded.astype(coded.cat.categories.dtype)
        values = table.numbers(self.name, "A predictor")
        if self.kind == "boolean" and np.isin(values, (0, 1)).all():
            return pd.Series(values == 1)
        return pd.Series(values, copy=True)

    def coded(self, table: Table) -> pd.Series:
        """The column as categories."""
        assert self.levels is not None
        coded = table.categories(self.name, self.levels)
        return pd.Series(coded.as_ordered() if getattr(self.dtype, "ordered", False) else coded)

    def _periods(self, table: Table) -> pd.Series:
        """The column as periods of the training rows' length. New rows may give text or dates."""
        column = table.columns[self.name].reset_index(drop=True)
        if column.dtype == self.dtype:
            return column
        try:
            return column.astype(str).astype(self.dtype)
        except ValueError as error:
            raise InputError(
                f"Column {self.name!r} must hold periods like {self.dtype}."
            ) from error

    def _dates(self, table: Table) -> pd.Series:
        column = table.columns[self.name].reset_index(drop=True)
        if getattr(self.dtype, "kind", "") == "m":
            return pd.to_timedelta(column)
        if column.dtype.kind != "M":
            is_number = pd.to_numeric(column.astype(object), errors="coerce").notna()
            column = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce")
            bad = column.isna() | (is_number & (table.columns[self.name].dtype.kind != "O"))
            table.reject(self.name, bad.to_numpy(), "Give a date, written like 2021-12-31.")
        zone = getattr(self.dtype, "tz", None)
        if zone is None:
            return column
        return column.dt.tz_localize(zone) if column.dt.tz is None else column.dt.tz_convert(zone)


def uses_of(expressions: Iterable[Expression]) -> dict[str, set[str]]:
    """How each column is used: "declared" as categories, by a named attribute, or as a "value"."""
    uses: dict[str, set[str]] = {}
    for expression in expressions:
        special: dict[ast.AST, str] = {}
        for node in ast.walk(expression.tree):  # a node comes before its children
            if isinstance(node, ast.Attribute):
                special[node.value] = f".{node.attr}"
            elif isinstance(node, ast.Call) and called(node) in DECLARING and node.args:
                special[node.args[0]] = "declared"
            elif (name := column_of(node)) is not None:
                uses.setdefault(name, set()).add(special.get(node, "value"))
    return uses


def _learn(table: Table, name: str, uses: set[str]) -> Variable:
    column = table.columns[name]
    dtype = column.dtype
    declared = "declared" in uses
    is_period = isinstance(dtype, pd.PeriodDtype)
    if dtype.kind in "mM" or (".dt" in uses and not is_period):
        if dtype.kind in "biuf":
            raise InputError(f"Column {name!r} holds numbers, and .dt needs dates.")
        return Variable(name, "date", table.levels(name, True) if declared else None, dtype)
    taken_apart = uses <= {".str", ".astype", ".dt"} and dtype.kind not in "biuf"
    levels = table.levels(name, declared or taken_apart)
    if pd.api.types.infer_dtype(column) == "boolean":
        return Variable(name, "boolean", levels, dtype)
    if levels is None or dtype.kind in "iuf":
        return Variable(name, "number", levels, dtype)
    return Variable(name, "text", levels, dtype, closed=not taken_apart)


def learn_variables(expressions: Iterable[Expression], table: Table) -> dict[str, Variable]:
    """What the training rows say of each column that the expressions read."""
    return {name: _learn(table, name, uses) for name, uses in uses_of(expressions).items()}
