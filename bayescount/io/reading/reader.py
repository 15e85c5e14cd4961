"""`read_table`: check the options, tell the format from the content, and hand the file on."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Literal

import pandas as pd

from bayescount.errors import InputError, require_count, unknown
from bayescount.io.reading import sizes
from bayescount.io.reading.formats.decoding import decode
from bayescount.io.reading.formats.delimited import split_text
from bayescount.io.reading.formats.typed import is_typed, read_typed
from bayescount.io.reading.formats.workbook import is_workbook, read_sheet
from bayescount.io.reading.framing import table_from
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.layout.parting import Header, first_line
from bayescount.io.reading.named import NamedColumns
from bayescount.io.reading.notes import Notes


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | tuple[int, int] | None = None,
    dash: Literal["missing", "zero"] = "missing",
    totals: Literal["warn", "drop", "keep"] = "warn",
    text: str | Sequence[str] | None = None,
    fill_down: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    r"""Read a table from a text file, a workbook, or a Parquet, Stata or SPSS file.

    The layout is worked out from the file. Where the file allows two readings, a warning or an
    error names the option that settles it.

    Parameters
    ----------
    path : str or path-like
        The file. Its content decides the format, not its extension.
    sep : str, optional
        The character between the fields of a text file. ``"tab"`` and ``r"\t"`` mean a tab, and
        ``" "`` means any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one may group thousands.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark, such as ``"cp1252"``.
    sheet : str or int, optional
        The name of a worksheet, or its position counted from 1.
    header : int or (int, int), optional
        The line or row that holds the column names, counted from 1; or the first and last lines
        of the heading, below which every row is data.
    dash : {"missing", "zero"}
        What ``-`` stands for in a column of numbers.
    totals : {"warn", "drop", "keep"}
        What to do with rows that sum other rows. ``"warn"`` keeps and names them, but leaves out
        a last row that is also labelled as a total. ``"drop"`` leaves them all out, and
        ``"keep"`` keeps them all in silence.
    text : str or list of str, optional
        Columns to keep as text, such as codes in which ``01`` is not ``1``.
    fill_down : str or list of str, optional
        Columns whose labels are written only in the first row of their block. Each empty cell
        takes the label above it.

    Returns
    -------
    pandas.DataFrame
        Columns of whole numbers with none missing are int64, other numeric columns are float64,
        labelled codes are categorical, and the rest are text. Any warnings are also listed in
        ``attrs["bayescount_notes"]``.

    Raises
    ------
    InputError
        If the file is unreadable, ambiguous, malformed or past a size limit.

    Warns
    -----
    DataWarning
        If anything is left out, guessed, or kept in doubt.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bayescount as bc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "cases.csv")
    ...     _ = file.write_text("district;cases;rate\nPanggul;-;0,0\nDongko;5;1,25\n")
    ...     bc.read_table(file, dash="zero")
      district  cases  rate
    0  Panggul      0  0.00
    1   Dongko      5  1.25
    """
    if sep in ("tab", r"\t"):
        sep = "\t"
    if isinstance(header, list):
        header = tuple(header)
    _check_options(sep, decimal, encoding, sheet)
    _check_header(header)
    _check_choice("dash", dash, ("missing", "zero"))
    _check_choice("totals", totals, ("warn", "drop", "keep"))
    named = NamedColumns.from_options(text, fill_down)

    notes = Notes()
    try:
        raw = _read_bytes(path)
        if is_typed(raw):
            _refuse_for_typed(
                sep=sep, decimal=decimal, encoding=encoding, sheet=sheet, header=header
            )
            table = read_typed(raw, totals, named, notes)
        else:
            grid = _read_grid(raw, sep, encoding, sheet, header, notes)
            del raw
            grid = _without_empty_rows(grid, path)
            table = table_from(grid, header, decimal, dash, totals, named, notes)
    finally:
        notes.warn()  # A guess made on the way may explain an error.
    notes.attach_to(table)
    return table


def _without_empty_rows(grid: Grid, path: str | os.PathLike[str]) -> Grid:
    in_use = grid.cells.astype(bool).any(axis=1)
    if not in_use.any():
        raise InputError(f"The file {os.fspath(path)!r} is empty.")
    return grid if in_use.all() else grid.take(in_use)


def _check_options(sep: object, decimal: object, encoding: object, sheet: object) -> None:
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n\0'):
        raise InputError(f"sep must be one character, such as ';', or 'tab', not {sep!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(encoding, str | None):
        raise InputError(f"encoding must be a name such as 'cp1252', not {encoding!r}.")
    if not isinstance(sheet, str | None) and not (isinstance(sheet, Integral) and int(sheet) > 0):
        raise InputError(f"sheet must be a name, or a position counted from 1, not {sheet!r}.")


def _check_header(header: object) -> None:
    if isinstance(header, tuple) and len(header) == 2:
        require_count("The first line of header", header[0])
        require_count("The last line of header", header[1], least=header[0])
    elif header is not None:
        require_count("header", header)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise unknown(f"{name} option", value, choices)


def _refuse_for_typed(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"The {name} option is not for Parquet, Stata or SPSS files.")


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    name, limit = os.path.expanduser(path), sizes.MAX_FILE_BYTES
    if os.path.isdir(name):
        raise InputError(f"{name!r} is a folder. Name a file in it.")
    try:
        with open(name, "rb") as file:
            # A pipe reports no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= limit:
                raw = file.read(limit + 1)
                if len(raw) <= limit:
                    return raw
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name!r}: {getattr(error, 'strerror', error)}.") from None
    raise InputError(f"{name!r} is larger than the limit of {limit:,} bytes. {sizes.KEEP_LESS}")


def _read_grid(
    raw: bytes,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
    header: Header,
    notes: Notes,
) -> Grid:
    if is_workbook(raw):
        if sep is not None or encoding is not None:
            raise InputError("The sep and encoding options are for text files, not workbooks.")
        return read_sheet(raw, sheet, notes)
    if sheet is not None:
        raise InputError("The sheet option is for workbooks, and this file is not one.")
    return split_text(decode(raw, encoding, notes), sep, first_line(header), notes)
