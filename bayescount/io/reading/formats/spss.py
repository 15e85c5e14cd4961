"""Read an SPSS sav or zsav file."""

import os
import pickle
import subprocess
import sys
from typing import Any

import pandas as pd

from bayescount.errors import listing
from bayescount.io.reading import sizes
from bayescount.io.reading.formats import spss_process
from bayescount.io.reading.formats.damage import damage_reported, optional_library
from bayescount.io.reading.formats.labels import with_labels
from bayescount.io.reading.notes import Notes


def is_spss(raw: bytes) -> bool:
    """Whether a file starts as those of SPSS do."""
    return raw.startswith((b"$FL2", b"$FL3")) and b"\0" in raw[:100]


def read_spss(raw: bytes, notes: Notes) -> pd.DataFrame:
    """The table with its value labels, and without the values that it declares missing."""
    optional_library("pyreadstat", "an SPSS file", "spss")
    with damage_reported("SPSS file", "Save it again from SPSS."):
        columns, about = _parse_apart(raw)
        rows = about.number_rows
        row_size = sum(about.variable_storage_width.values())
        sizes.require_table_size("The SPSS file", rows, about.number_columns, rows * row_size)
        table = pd.DataFrame(columns)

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


def _parse_apart(raw: bytes) -> tuple[dict[str, Any] | None, Any]:
    """Run the parser where its crash cannot end the user's program."""
    bounds = (sizes.MAX_ROWS, sizes.MAX_CELLS, sizes.MAX_UNPACKED_BYTES)
    command = [sys.executable, "-P", spss_process.__file__, *map(str, bounds)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(command, input=raw, capture_output=True, env=environment, check=False)
    if done.returncode:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last_line.partition(": ")[2] or "it stopped the parser")
    return pickle.loads(done.stdout)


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
        notes.add_once(
            "declared missing",
            f"{column.name!r} ({listing(shown, most=3)})",
            f"Column {column.name!r}: {listing(shown, most=6)} was read as a missing value, as "
            f"the file declares ({declared.sum():,} of {len(column):,} rows).",
        )
    return column.mask(declared)
