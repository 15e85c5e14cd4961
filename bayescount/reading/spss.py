"""Read an SPSS sav or zsav file."""

from io import BytesIO
from typing import Any

import pandas as pd

from bayescount.errors import listing
from bayescount.reading import limits
from bayescount.reading.damage import damage_reported, optional_library
from bayescount.reading.labels import with_labels
from bayescount.reading.notes import Notes


def is_spss(raw: bytes) -> bool:
    """Whether a file starts as those of SPSS do."""
    return raw.startswith((b"$FL2", b"$FL3")) and b"\0" in raw[:100]


def read_spss(raw: bytes, notes: Notes) -> pd.DataFrame:
    """The table with its value labels, and without the values that it declares missing."""
    pyreadstat = optional_library("pyreadstat", "an SPSS file", "spss")
    with damage_reported("SPSS file", "Save it again from SPSS."):
        _, about = pyreadstat.read_sav(BytesIO(raw), metadataonly=True)
        columns = about.number_columns
        row_size = sum(about.variable_storage_width.values())
        _require_size(about.number_rows or 0, columns, row_size)
        # Some programs do not declare the rows, so reading stops just past the limits.
        most_rows = min(
            limits.MAX_ROWS, limits.MAX_CELLS // columns, limits.MAX_UNPACKED_BYTES // row_size
        )
        table, about = pyreadstat.read_sav(BytesIO(raw), user_missing=True, row_limit=most_rows + 1)
        _require_size(len(table), columns, row_size)

    for name in table.columns:
        labels = about.variable_value_labels.get(name, {})
        column = table[name]
        if column.dtype.kind == "O":
            column = column.mask(column == "")
        column = _without_declared_missing(
            column, about.missing_ranges.get(name, []), labels, notes
        )
        table[name] = with_labels(column, labels, notes) if labels else column
    return table


def _require_size(rows: int, columns: int, row_size: int) -> None:
    limits.require_table_size("The SPSS file", rows, columns, rows * row_size)


def _without_declared_missing(
    column: pd.Series, ranges: list[dict[str, Any]], labels: dict[Any, str], notes: Notes
) -> pd.Series:
    if not ranges:
        return column
    values = column.dropna().unique().tolist()
    kind = str if column.dtype.kind == "O" else float
    codes = sorted(
        value
        for value in values
        if isinstance(value, kind) and any(ends["lo"] <= value <= ends["hi"] for ends in ranges)
    )
    declared = column.isin(codes)
    if codes:
        shown = [
            str(code).removesuffix(".0") + (f" = {labels[code]!r}" if code in labels else "")
            for code in codes
        ]
        notes.add(
            f"Column {column.name!r}: {listing(shown, most=6)} was read as a missing value, as "
            f"the file declares ({declared.sum():,} of {len(column):,} rows)."
        )
    return column.mask(declared)
