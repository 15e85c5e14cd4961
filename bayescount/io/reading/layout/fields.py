"""Match the fields of each row to the column names."""

from dataclasses import replace

import numpy as np

from bayescount.errors import InputError
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.layout.header import holds_data, row_at
from bayescount.io.reading.notes import Notes


def with_row_names_placed(grid: Grid, header: int | None, notes: Notes) -> Grid:
    """Move the header one column right if the rows start with R's row names, which it omits."""
    top = 0 if header is None else row_at(grid, header)
    body = grid.take(slice(top + 1, None))
    width = grid.widths[top]
    if not len(body) or (body.widths != width + 1).any() or not body.cells[:, width].any():
        return grid
    row_names = body.cells[:, 0].tolist()
    numbered = row_names == [str(number) for number in range(1, len(body) + 1)]
    if len(set(row_names) - {""}) < len(body) or not (numbered or holds_data(body, 0)):
        return grid
    if not grid.quoted and (width == 1 or _may_split_a_number(body)):
        return grid

    cells = grid.cells.copy()
    cells[top] = np.roll(cells[top], 1)
    widths = grid.widths.copy()
    widths[top] += 1
    if not grid.quoted:
        notes.add(
            f"The header on {grid.place(top)} has one name too few, so the first field of each "
            "row was taken for its row name, as R writes it. If not, add the missing name."
        )
    elif numbered:
        cells[top + 1 :, 0] = ""  # R's own numbering says no more than the order of the rows.
    return replace(grid, cells=cells, widths=widths)


def _may_split_a_number(body: Grid) -> bool:
    """Whether the extra field could come from an unquoted decimal comma, as in ``A,1,5``."""
    digits = [all(cell.lstrip("-").isdigit() for cell in column) for column in body.cells[:30].T]
    return body.sep == "," and any(np.logical_and(digits[:-1], digits[1:]))


def check_rows(head: Grid, body: Grid, notes: Notes) -> None:
    """Refuse a row whose fields cannot be matched to the names, and warn of one that is short."""
    width = head.widths.max()
    named = np.flatnonzero(head.cells.astype(bool).any(axis=0))[-1] + 1
    short = body.widths < named
    unmatched = body.cells[:, width:].astype(bool).any(axis=1)
    for row in np.flatnonzero(short).tolist():
        unmatched[row] = _hides_its_gap(body, row, named)
    if unmatched.any():
        row = int(unmatched.argmax())
        raise InputError(
            f"The header on {head.place(0)} has {width} fields separated by {body.sep!r}, but "
            f"{body.quote(row)} has {body.widths[row]}. Correct that line (a cell that contains "
            "the separator needs quotation marks), or set the sep or header option."
        )
    if short.any():
        _report_short(body, np.flatnonzero(short), named, notes)
    longer = body.widths > width
    if longer.any() and not longer.all():
        notes.add(
            f"Unlike other rows, {body.quote(int(longer.argmax()))} ends in more separators than "
            "the header. Check that its cells have not shifted to the right."
        )


def _hides_its_gap(body: Grid, row: int, named: int) -> bool:
    """Whether a short row does not show which of its cells is empty.

    That is so if spaces separate the cells, or if the row was typed with another separator.
    """
    if body.sep == " ":
        return True
    first = body.cells[row, 0]
    return body.widths[row] == 1 and any(first.count(sep) >= named - 1 for sep in "\t;|,")


def _report_short(body: Grid, rows: np.ndarray, named: int, notes: Notes) -> None:
    first = int(rows[0])
    others = f", and {len(rows) - 1:,} more rows are short" if len(rows) > 1 else ""
    risk = "the file was not cut short" if first == len(body) - 1 else "no earlier cell was omitted"
    notes.add(
        f"The header has {named} fields but {body.quote(first)} has {body.widths[first]}{others}. "
        f"The last cells were read as missing values; check that {risk}."
    )
