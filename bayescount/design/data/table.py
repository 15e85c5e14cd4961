"""Reading columns out of the caller's table, and checking what they hold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data import labels
from bayescount.errors import InputError, NoRows, listing, unknown
from bayescount.support.compilation import Array

#: From pandas 3 on, a shallow copy is already safe from later changes to the original.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _shown(value: Any) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)


def without_rounding(values: Array) -> Array:
    """Whole numbers in place of values that are off by rounding error only, as 1/49·49 is."""
    whole = np.rint(values) + 0.0  # -0.0 becomes 0.0
    tolerance = np.clip(2e-7 * np.abs(whole), 1e-9, 1e-3)  # wide enough for single precision
    return np.where(np.abs(values - whole) <= tolerance, whole, values)


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that a model uses, safe from later changes to the caller's table."""

    columns: dict[str, pd.Series]
    index: pd.Index
    #: Each row's position in the caller's table, once some have been left out.
    positions: Array | None = None
    #: For a part of a Dask table: the statistics and transforms' states that all its rows decided,
    #: by `evaluation.fact_key`. Nothing may then be learned from these rows alone.
    facts: Mapping[str, Any] | None = None
    #: For a model with lagged columns: the `design.history.History` that they were computed from.
    history: Any = None

    @classmethod
    def select(cls, frame: pd.DataFrame, names: Iterable[str]) -> "Table":
        """Take the named columns."""
        columns = {}
        for name in dict.fromkeys(names):
            if name not in frame.columns:
                raise unknown("column", name, frame.columns)
            column = frame[name]
            if column.ndim > 1:
                raise InputError(f"The table has several columns named {name!r}. Rename them.")
            if isinstance(column.dtype, pd.SparseDtype):
                column = column.sparse.to_dense()
            columns[name] = column if _COPY_ON_WRITE else column.copy()
        if len(frame) == 0:
            raise NoRows("The table has no rows.")
        return cls(columns, frame.index)

    def __len__(self) -> int:
        return len(self.index)

    def frame(self) -> pd.DataFrame:
        """The columns as a DataFrame."""
        arrays = {name: column.array for name, column in self.columns.items()}
        return pd.DataFrame(arrays, index=self.index)

    def unified(self) -> "Table":
        """The table with each label in one type, where a column has both 1 and "1"."""
        return replace(self, columns={n: labels.unified(c) for n, c in self.columns.items()})

    def only(self, names: Iterable[str]) -> "Table":
        """The same rows of some columns."""
        return replace(self, columns={name: self.columns[name] for name in names})

    def with_column(self, name: str, column: pd.Series) -> "Table":
        """The table with one column added or replaced."""
        return replace(self, columns=self.columns | {name: column})

    def take(self, rows: Array) -> "Table":
        """Some rows, by position or by a mask."""
        positions = np.arange(len(self)) if self.positions is None else self.positions
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows], positions=positions[rows])

    def row(self, at: int) -> str:
        """Name a row in a message, counting from 1."""
        position = at if self.positions is None else self.positions[at]
        return f"row {position + 1} (index {_shown(self.index[at])})"

    def reject(self, name: str, bad: Array, rule: str) -> None:
        """Refuse the column if any row is bad, naming the first."""
        if bad.any():
            at, count = int(np.argmax(bad)), int(bad.sum())
            value = _shown(self.columns[name].iloc[at])[:60]
            more = f" and is wrong in {count - 1:,} more" if count > 1 else ""
            raise InputError(f"Column {name!r} has {value} in {self.row(at)}{more}. {rule}")

    def missing(self, name: str) -> Array:
        """Where a column has no value."""
        column = self.columns[name]
        if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "f":
            return np.isnan(column.to_numpy(float, na_value=np.nan))
        return np.asarray(column.array.isna())

    def require_complete(self, remedy: str) -> None:
        """Refuse missing values."""
        for name in self.columns:
            self.reject(name, self.missing(name), f"That is a missing value. {remedy}")

    def numbers(self, name: str, role: str) -> Array:
        """A column as finite floats."""
        column = self.columns[name]
        if column.dtype.kind in "mMc":
            raise InputError(
                f"Column {name!r} has type {column.dtype}. Convert it to real numbers."
            )
        if not _is_numeric(column):
            column = pd.to_numeric(column.astype(object), errors="coerce")
            self.reject(name, column.isna().to_numpy(), f"{role} must be a number.")
        values = column.to_numpy(float)
        if self.columns[name].dtype.kind not in "biu":
            self.reject(name, ~np.isfinite(values), f"{role} must be finite.")
        return values

    def _rounded(self, name: str, role: str) -> Array:
        values = self.numbers(name, role)
        return values if self.columns[name].dtype.kind in "biu" else without_rounding(values)

    def amounts(self, name: str, role: str) -> Array:
        """A column of any numbers that are not negative."""
        values = self.numbers(name, role)
        self.reject(name, values < 0, f"{role} cannot be negative.")
        return values

    def counts(self, name: str, role: str = "A count") -> Array:
        """A column of whole numbers that are not negative."""
        values = self._rounded(name, role)
        self.reject(name, values < 0, f"{role} cannot be negative.")
        rule = f"{role} must be a whole number, not fractional. For rates, see quasipoisson."
        self.reject(name, values != np.floor(values), rule)
        rule = f"{role} above the limit of {limits.LARGEST_COUNT:,} cannot be computed accurately."
        self.reject(name, values > limits.LARGEST_COUNT, rule)
        return values

    def levels(self, name: str, declared: bool) -> pd.Index | None:
        """A predictor's categories, or None if it is numeric. `declared` means it is in C()."""
        column = self.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories().cat.categories
        if not declared and (_is_numeric(column) or column.dtype.kind in "mMc"):
            return None
        values = pd.Series(column.unique(), dtype=object)
        if not declared:
            numeric = pd.to_numeric(values, errors="coerce").notna()
            if numeric.all() and not any(isinstance(value, str) for value in values):
                return None
            looks = numeric | values.astype(str).str.fullmatch(r"\s*[-+]?\d[\d.,]*\s*%?\s*")
            if looks.mean() > 0.5 or column.isin(values[looks]).mean() > 0.5:
                rule = (
                    "The column holds numbers as text. Convert it to numbers, with NaN where one "
                    f"is missing, or write C({name}) to use it as categories."
                )
                odd = ~column.isin(values[looks]).to_numpy(bool)
                self.reject(name, odd if odd.any() else ~odd, rule)
        return pd.Categorical(values.tolist()).categories

    def categories(self, name: str, levels: pd.Index) -> pd.Categorical:
        """A column coded by given levels."""
        codes = labels.positions(levels, self.columns[name])
        self.reject(name, codes < 0, f"The fit did not see that level, only {listing(levels)}.")
        return pd.Categorical.from_codes(codes, levels)

    def ordinal(self, name: str) -> tuple[Array, tuple[str, ...]]:
        """An ordinal response as codes 0, 1, ..., with the names of its levels."""
        column = self.columns[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            codes, levels = column.cat.codes.to_numpy(), list(column.cat.categories)
        elif _is_numeric(column):
            values = self._rounded(name, "An ordinal response")
            self.reject(name, values != np.floor(values), "Ordinal levels must be whole numbers.")
            distinct, codes = np.unique(values, return_inverse=True)
            levels = [int(value) for value in distinct]
        else:
            raise InputError(
                f"The levels of {name!r} ({listing(column.unique(), 5)}) have no order. Code them "
                f"as integers, or give the order, with --levels on the command line or with "
                f"data[{name!r}] = "
                f"pd.Categorical(data[{name!r}], categories=[lowest, ..., highest], ordered=True)."
            )
        remedy = "Merge levels, or use a count family."
        limits.require_within(len(levels), limits.ORDINAL_LEVELS, f"Levels of {name!r}", remedy)
        empty = np.flatnonzero(np.bincount(codes, minlength=len(levels)) == 0)
        if empty.size:
            raise InputError(
                f"No row of {name!r} has the level {levels[empty[0]]!r}, so its cut cannot be "
                "estimated. Remove it with .cat.remove_unused_categories()."
            )
        if len(levels) < 2:
            raise InputError(f"The response {name!r} has only one level.")
        return codes.astype(float), tuple(map(str, levels))
