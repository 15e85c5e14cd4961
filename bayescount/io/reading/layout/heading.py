"""Find the rows above and below the header that belong to the heading too.

A statistics office prints a heading such as::

    District   Cases          Clinics       group names
               2020   2021    2021          periods
    (1)        (2)    (3)     (4)           column numbers

The *stub* is the columns on the left that label the rows. Data fill it, and the lower rows of a
heading leave it empty.
"""

import re

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.grid import Grid
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_dash, is_number, is_period, is_word

_MOST_ROWS = 6
_COLUMN_NUMBER = re.compile(r"[(\[-]?\s*(\d{1,3})\s*[)\]]?(\s*=.*)?")
_UNIT = re.compile(
    r"\(.*\)|\[.*\]|%|n|no\.|number|count|persons?|people|per ?cent|years|units?|thousands?"
    r"|orang|jiwa|persen|anzahl|nombre",
    re.IGNORECASE,
)
_NAMES_ITS_ROW = re.compile(
    r"(years?|time|period|tahun|jahr|année|año|ano|anno|jaar|rok|år|год|年|units?|satuan)\s*:?",
    re.IGNORECASE,
)


def is_unit(cell: str) -> bool:
    """Whether a cell of a heading gives a unit, as ``(persons)`` or ``%`` does."""
    return bool(_UNIT.fullmatch(cell)) or is_dash(cell)


def numbers_columns(grid: Grid, row: int) -> bool:
    """Whether a row is ``(1) (2) (3)``, which a spreadsheet may turn into -1, -2, -3."""
    cells = grid.filled(row)
    matches = [_COLUMN_NUMBER.fullmatch(cell) for cell in cells]
    numbers = [int(match[1]) for match in matches if match]
    if len(numbers) < max(len(cells), 2) or (np.diff(numbers[1:]) != 1).any():
        return False
    # A table continued from another page goes (1) (6) (7).
    if not any(map(is_number, cells)):
        return numbers[1] > numbers[0]
    # Bare numbers may be data, unless one stands where the other rows have a label.
    columns = _below(grid, row).cells.T[grid.cells[row].astype(bool)]
    return numbers[:2] == [1, 2] and any(map(_is_labels, columns))


def last_row(grid: Grid, header: int) -> int:
    """The last row of the heading: the header itself, or a row of it further down."""
    last = header
    for row in range(header + 1, min(header + _MOST_ROWS, len(grid) - 1)):
        if numbers_columns(grid, row):
            return row
        values = _beside_stub(grid, row)
        if any(map(_is_value, grid.filled(row))):
            break
        if _gives_no_units(grid, row):
            return row
        if not values and row == header + 1 and _names_only_periods(grid, header):
            return row  # It names the stub, as "GEO (Labels)" does under "TIME, 2012, 2013".
        if values and (_gives_periods(grid, row) or _gives_words(grid, row, header)):
            last = row
        elif any(map(is_number, values)) or not any(map(is_word, values)):
            break
    return last


def first_row(grid: Grid, header: int, last: int) -> int:
    """The first row of the heading: the header itself, or a row of group names above it."""
    first = header
    while first > 0 and header - first < _MOST_ROWS:
        above = first - 1
        cells = grid.filled(above)
        touches = grid.lines[above] + 1 == grid.lines[first]
        # Only a header that repeats a name needs what stands beyond an empty line.
        if not (touches or _repeats_a_name(grid, header)) or any(map(_is_value, cells)):
            break
        stub = int(grid.cells[first : last + 2].astype(bool).any(axis=0).argmax())
        if len(cells) == 1 and grid.cells[above, stub]:
            # A lone cell is a title, unless it is all that could name a tall heading's stub.
            unnamed = not grid.cells[first : last + 1, stub].any()
            numbered = numbers_columns(grid, last) and not grid.cells[first:last, stub].any()
            padded = grid.widths[above] >= grid.widths[header]
            return above if (unnamed or numbered) and padded and last > first else first
        first = above
    return first


def value_columns(body: Grid) -> NDArray[np.bool_]:
    """The columns that are not labels. The first always counts as labels, even if numbered."""
    columns = body.sample().cells[:30].T
    in_use = columns.astype(bool).any(axis=1)
    values = in_use & ~np.array([_is_labels(column) for column in columns])
    values[in_use.argmax()] = False
    return values


def report_row_of_years(body: Grid, header_line: int, notes: Notes) -> None:
    """Warn of a first row that was kept although its numbers are years, unlike those below."""
    columns = [column for column, cell in enumerate(body.cells[0]) if is_number(cell)]
    years = body.cells[0, columns]
    if len(columns) < 2 or len(body) < 4 or not all(map(is_period, years)):
        return
    below = _below(body, 0).cells
    digits = [re.match(r"\d+", cell) for cell in below[:, columns].ravel()]
    all_smaller = not any(match and len(match[0]) > 3 for match in digits)
    lacks_label = not body.cells[0, 0] and _is_labels(below[:, 0]) and below[:, 0].all()
    if not all_smaller and not (lacks_label and len(set(years)) == 1):
        return
    notes.add(
        f"The first row, {body.quote(0)}, was read as data but may give the years of the heading. "
        f"If it does, set the header option to ({header_line}, {body.lines[0]}); if not, to "
        f"({header_line}, {body.lines[0] - 1})."
    )


def _below(grid: Grid, row: int) -> Grid:
    return grid.take(slice(row + 1, row + 31)).sample()


def _names_only_periods(grid: Grid, row: int) -> bool:
    """Whether a row's label, such as ``TIME``, names the periods beside it and not the stub."""
    label, *rest = dict.fromkeys(grid.filled(row))
    return bool(_NAMES_ITS_ROW.fullmatch(label) and rest and all(map(is_period, rest)))


def _gives_no_units(grid: Grid, row: int) -> bool:
    """Whether a row has only dashes, as a row of units may, and no label, unlike those below."""
    has_labels = _is_labels(_below(grid, row).cells[:, 0]) and _leaves_stub_empty(grid, row)
    return has_labels and all(map(is_dash, grid.filled(row)))


def _is_value(cell: str) -> bool:
    return is_number(cell) and not is_period(cell)


def _is_labels(cells: np.ndarray) -> bool:
    return any(map(is_word, cells)) and not any(map(is_number, cells))


def _beside_stub(grid: Grid, row: int) -> list[str]:
    """The filled cells of a row, other than those over the labels on the left."""
    numeric = _below(grid, row).numeric_columns()
    return [cell for cell in grid.cells[row, numeric.argmax() :] if cell] if numeric.any() else []


def _leaves_stub_empty(grid: Grid, row: int) -> bool:
    """Whether the first column that labels the rows below has no label of its own in this one."""
    below = _below(grid, row)
    in_use = below.cells.astype(bool).any(axis=0) & grid.cells[: row + 4].astype(bool).any(axis=0)
    stub = int(in_use.argmax())
    cell = grid.cells[row, stub]
    if not cell:
        # The first label may come after more of the heading, but then labels go on.
        return bool(below.cells[:, stub].astype(bool).mean() >= 0.5 or below.cells[0, stub])
    merged_down = cell == grid.cells[row - 1, stub]
    year_over_labels = is_number(cell) and _is_labels(below.cells[:, stub])
    return bool(merged_down or year_over_labels or _NAMES_ITS_ROW.fullmatch(cell))


def _own_cells(grid: Grid, row: int) -> dict[int, str]:
    """A row's cells by column, without what only repeats or announces the heading's stub."""
    numeric = _below(grid, row).numeric_columns()
    cells: dict[int, str] = {}
    for column, cell in enumerate(grid.cells[row]):
        repeats = cell == grid.cells[row - 1, column]
        announces = not cells and not numeric[column] and _NAMES_ITS_ROW.fullmatch(cell)
        if cell and not repeats and not announces:
            cells[column] = cell
    return cells


def _gives_periods(grid: Grid, row: int) -> bool:
    """Whether a row with no label has only periods, over columns that are not periods."""
    cells = _own_cells(grid, row)
    if not _leaves_stub_empty(grid, row) or not all(map(is_period, cells.values())):
        return False
    below = _below(grid, row)
    has_labels = any(map(_is_labels, below.cells.T))
    if len(cells) < (1 if has_labels else 2):
        return False
    return any(map(_is_value, below.cells[:, list(cells)].ravel()))


def _gives_words(grid: Grid, row: int, header: int) -> bool:
    """Whether a row has names or units, and no values, over columns of numbers."""
    below = _below(grid, row)
    numeric = below.numeric_columns()
    cells = _own_cells(grid, row)
    words = {column: cell for column, cell in cells.items() if numeric[column]}
    if not words or not all(is_word(cell) or is_period(cell) for cell in words.values()):
        return False
    if all(map(is_number, words.values())):
        # "District, 2020, 2021" under "Cases, Cases" is what tells those columns apart.
        return _repeats_a_name(grid, header)
    if any(cell in below.cells[1:, column] for column, cell in words.items()):
        return False  # A code that recurs among the values.
    qualifies = len(words) > 1 and all(is_period(cell) or is_unit(cell) for cell in words.values())
    if qualifies or _repeats_a_name(grid, header):
        return True
    return _leaves_stub_empty(grid, row) and len(words) == len(cells)


def _repeats_a_name(grid: Grid, row: int) -> bool:
    names = [cell for cell in grid.filled(row) if not _NAMES_ITS_ROW.fullmatch(cell)]
    return len(set(names)) < len(names)
