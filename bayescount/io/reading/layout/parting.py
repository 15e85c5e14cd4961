"""Separate a grid into the names of its columns and its rows of data."""

from contextlib import suppress
from numbers import Integral

import numpy as np

from bayescount.errors import InputError, listing
from bayescount.io.reading.grid import Grid, shown
from bayescount.io.reading.layout import heading
from bayescount.io.reading.layout.fields import check_rows, with_row_names_placed
from bayescount.io.reading.layout.footer import without_footer
from bayescount.io.reading.layout.header import find_header, report_skipped, row_at
from bayescount.io.reading.layout.names import names_from, positions_by_name
from bayescount.io.reading.notes import Notes

Header = int | tuple[int, int] | None
"""The header option: a line, or the first and last lines of a heading."""


def first_line(header: Header) -> int | None:
    """The line on which the header option makes the table start."""
    return header[0] if isinstance(header, tuple) else header


def split_grid(
    grid: Grid, header: Header, totals: str, notes: Notes
) -> tuple[dict[str, int], Grid]:
    """The position of each column by its name, and the rows between heading and footer."""
    grid = with_row_names_placed(grid, first_line(header), notes)
    first, main, last = _heading_rows(grid, header)
    body = grid.take(slice(last + 1, None))
    if not len(body):
        raise InputError(f"There are no rows of data below the header on {grid.quote(last)}.")

    names = _names(grid, first, main, last, chosen=isinstance(header, Integral))
    if last == main and names == grid.cells[main].tolist():
        first = main  # The rows above it gave nothing to the names.
    if header is None:
        report_skipped(grid, first, notes)
    if not isinstance(header, tuple):
        if first < last:
            _report_heading(grid, first, last, names, notes)
        heading.report_row_of_years(body, grid.lines[first], notes)

    body = without_footer(names, body, totals, notes)
    check_rows(grid.take(slice(first, last + 1)), body, notes)
    return positions_by_name(names, grid.place(main), body, notes), body


def _heading_rows(grid: Grid, header: Header) -> tuple[int, int, int]:
    """The first row of the heading, its main row, and its last."""
    if isinstance(header, tuple):
        first = row_at(grid, header[0])
        last = int(np.searchsorted(grid.lines, header[1], side="right")) - 1
        # The same main row as without the option, so that confirming a heading renames nothing.
        main = first
        with suppress(InputError):
            main = _heading_rows(grid, None)[1]
        return first, main if first <= main <= last else first, last
    main = find_header(grid, header)
    if header is None and main > 0 and heading.numbers_columns(grid, main):
        last = main
        main -= 1
    else:
        last = heading.last_row(grid, main)
    return heading.first_row(grid, main, last), main, last


def _names(grid: Grid, first: int, main: int, last: int, chosen: bool) -> list[str]:
    numbered = last > main and heading.numbers_columns(grid, last)
    cells = grid.cells[first : last if numbered else last + 1]
    if len(cells) == 1:
        return cells[0].tolist()
    values = heading.value_columns(grid.take(slice(last + 1, None)))
    return names_from(cells, main - first, values, chosen)


def _report_heading(grid: Grid, first: int, last: int, names: list[str], notes: Notes) -> None:
    named = listing(map(shown, filter(None, names)), most=6)
    notes.add(
        f"The heading was taken to run from {grid.place(first)} to {grid.quote(last)}, which "
        f"gives the columns {named}. To confirm or change this, set the header option to its "
        f"first and last lines, ({grid.lines[first]}, {grid.lines[last]})."
    )
