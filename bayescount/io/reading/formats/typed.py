"""Read the formats that store each column's type: Parquet, Stata and SPSS."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount.errors import InputError, listing
from bayescount.io.reading.formats.parquet import is_parquet, read_parquet
from bayescount.io.reading.formats.spss import is_spss, read_spss
from bayescount.io.reading.formats.stata import is_stata, read_stata
from bayescount.io.reading.grid import shown
from bayescount.io.reading.layout.blocks import label_rows
from bayescount.io.reading.named import NamedColumns
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.totals.codes import MOST_CODES
from bayescount.io.reading.totals.policy import rows_to_keep

_EXACT = 2**53


def is_typed(raw: bytes) -> bool:
    """Whether a file is in one of these formats."""
    return is_parquet(raw) or is_stata(raw) or is_spss(raw)


def read_typed(raw: bytes, totals: str, named: NamedColumns, notes: Notes) -> pd.DataFrame:
    """The table, with the types of numbers and the treatment of totals that a CSV file gets."""
    if is_parquet(raw):
        stored = read_parquet(raw)
    elif is_stata(raw):
        stored = read_stata(raw, notes)
    else:
        stored = read_spss(raw, notes)
    if stored.empty:
        raise InputError("The file has no rows of data.")
    if stored.columns.has_duplicates:
        repeated = listing(map(repr, stored.columns[stored.columns.duplicated()]))
        raise InputError(f"The file repeats the column {repeated}. Give each its own name.")
    stored = stored.rename(columns=str)
    named.require_among(stored.columns)
    blocks = [name for name in stored.columns if name in named.fill_down]
    written = [_as_text(stored[name]).fillna("").to_numpy(object) for name in blocks]
    for name, source in zip(blocks, label_rows(written), strict=True):
        stored[name] = stored[name].iloc[source].set_axis(stored.index)
    for name in named.text:
        stored[name] = _as_text(stored[name])
    keep = _rows_to_keep(stored, totals, notes)
    if keep is not None:
        stored = stored[keep].reset_index(drop=True)
    return pd.DataFrame({name: _in_usual_type(column) for name, column in stored.items()})


def _as_text(column: pd.Series) -> pd.Series:
    """Each value as text: a whole number with no decimals, and a date in ISO form."""
    present = column.dropna()
    is_text = pd.api.types.infer_dtype(present.astype(object)) == "string"
    written = present.astype(str)
    return (written if is_text else written.str.removesuffix(".0")).reindex(column.index)


def _rows_to_keep(table: pd.DataFrame, totals: str, notes: Notes) -> np.ndarray | None:
    def quote(row: int) -> str:
        cells = (str(value).removesuffix(".0") for value in table.iloc[row].dropna())
        return f"row {row + 1} ({shown(', '.join(cells))})"

    numbers = {}
    labels = {}
    for name, column in table.items():
        if column.dtype.kind in "iuf":
            numbers[name] = column.to_numpy(float, na_value=np.nan)
        elif column.dtype.kind in "OU":
            cells = [cell if isinstance(cell, str) else "" for cell in column.tolist()]
            labels[name] = np.array(cells, dtype=object)
        elif column.nunique() <= MOST_CODES:  # Dates and the like are keys of a long table too.
            codes, values = pd.factorize(column, use_na_sentinel=False)
            labels[name] = np.array(list(map(str, values)), dtype=object)[codes]
    return rows_to_keep(numbers, labels, quote, totals, notes)


def _in_usual_type(column: pd.Series) -> Any:
    """Whole numbers as int64, other numbers as float64, and empty text as missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "OU":
        return column.mask(column.isin([""]))
    if column.dtype.kind not in "iuf":
        return column.array
    if column.dtype.kind != "f" and not column.hasnans and column.max() < 2**63:
        return column.to_numpy(np.int64)
    values = column.to_numpy(float, na_value=np.nan)
    whole = (np.abs(values) < _EXACT).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values
