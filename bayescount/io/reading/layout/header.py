"""Find the header: the row that names the columns, below any titles."""

import numpy as np

from bayescount.errors import InputError
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_missing, is_number, is_period, is_word, is_year


def find_header(grid: Grid, header: int | None) -> int:
    """The index of the header in a grid that has no empty rows.

    It is the first row that is as full as the rows of the table. If that row holds data, the
    header has gaps, and is the nearest row above it that does not.
    """
    if header is not None:
        return row_at(grid, header)
    filled = grid.sample().cells.astype(bool).sum(axis=1)
    first_full = int(np.argmax(filled >= np.quantile(filled, 0.75, method="higher")))
    for row in range(first_full, -1, -1):
        if row < first_full and filled[row] == 1 and filled[first_full] > 2:
            if _follows_periods(grid, row):
                continue
            break  # A title.
        if not holds_data(grid, row):
            return row
    raise InputError(
        f"No header was found: {grid.quote(first_full)} looks like data. Add column names above "
        f"it, or set the header option to {grid.lines[first_full]} if these are the names."
    )


def _follows_periods(grid: Grid, row: int) -> bool:
    """Whether the row just above has a label and then only periods, as ``TIME, 2012, 2013``."""
    if row == 0 or grid.lines[row - 1] + 1 != grid.lines[row]:
        return False
    periods = grid.filled(row - 1)[1:]
    return bool(periods) and all(map(is_period, periods))


def row_at(grid: Grid, line: int) -> int:
    """The index of the row that the header option names by its line."""
    if line not in grid.lines:
        raise InputError(
            f"The header option is {line}, but no row with content starts there. The "
            f"content runs from {grid.place(0)} to {grid.place(-1)}."
        )
    return int(np.searchsorted(grid.lines, line))


def holds_data(grid: Grid, row: int) -> bool:
    """Whether a row has values other than years, and names no numeric column."""
    if _counts_years(grid, row):
        return False
    has_value = False
    for cell, below in zip(grid.cells[row], grid.cells[row + 1 : row + 6].T, strict=True):
        if is_number(cell):
            has_value |= not is_year(cell) or any(map(is_year, below))
        elif cell and any(map(is_number, below)) and not any(map(is_word, below)):
            if not is_missing(cell):
                return False
            has_value = True
    return has_value


def _counts_years(grid: Grid, row: int) -> bool:
    """Whether a row's numbers are several years, mostly over columns that hold none."""
    columns = [column for column, cell in enumerate(grid.cells[row]) if is_number(cell)]
    if len(columns) < 2 or not all(map(is_year, grid.cells[row, columns])):
        return False
    below = grid.cells[row + 1 : row + 6, columns].T
    years = [sum(map(is_year, cells)) for cells in below]
    return sum(years) < below.size / 2 and years.count(0) >= len(columns) / 2


def report_skipped(grid: Grid, header: int, notes: Notes) -> None:
    """Warn of rows above the header that may be part of the table.

    Titles and `name, value` details are left out in silence.
    """
    for row in reversed(range(header)):
        touches_header = grid.lines[row] + 1 == grid.lines[header]
        if len(grid.filled(row)) > (1 if touches_header else 2):
            notes.add(
                f"The header was taken from {grid.place(header)}, leaving out {grid.quote(row)} "
                "and anything else above it. Set the header option to confirm or change this."
            )
            return
