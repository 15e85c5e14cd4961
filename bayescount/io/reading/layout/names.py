"""Give each column one name, from a heading of one row or of several."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import InputError, listing
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.layout.heading import is_unit
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_period

Cells = NDArray[np.object_]


def names_from(cells: Cells, header: int, values: NDArray[np.bool_], chosen: bool) -> list[str]:
    """The shortest names that tell the columns apart: those of one row if it can, else joined.

    `cells` is the heading and `header` its main row. `values` marks the columns that are not
    labels. `chosen` means that the user named the main row.
    """
    cells = _without_repeats_below(cells, header)
    groups = _spread_groups(cells)
    for row in [header] if chosen else _rows_that_may_name(cells, groups, header):
        names = _names_of_row(cells, row)
        under_a_group = groups[row].astype(bool) & ~np.array(names, dtype=object).astype(bool)
        if not _repeated(names) and not under_a_group.any() and not _has_names_below(cells, row):
            return names
    _require_groups_from_the_left(cells, groups, values)
    return _joined(cells, groups, values)


def positions_by_name(names: list[str], place: str, body: Grid, notes: Notes) -> dict[str, int]:
    """Map each column's name to its position, leaving out those with no name and no values."""
    names = [" ".join(name.split()) for name in names]
    for position, name in enumerate(names):
        if not name and body.cells[:, position].any():
            names[position] = f"column_{position + 1}"
            notes.add_once(
                "no name",
                repr(names[position]),
                f"Column {position + 1} has values but no name on {place}, so it is "
                f"called {names[position]!r}.",
            )
    if repeated := _repeated(names):
        raise InputError(
            f"The header on {place} repeats {listing(map(repr, repeated))}. Give each "
            "column its own name, or set the header option if the names are on another row."
        )
    return {name: position for position, name in enumerate(names) if name}


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if name and count > 1]


def _without_repeats_below(cells: Cells, header: int) -> Cells:
    """The heading with each name that is merged down kept once: in the header, else at its top."""
    once = cells.copy()
    once[1:][cells[1:] == cells[:-1]] = ""
    once[cells == cells[header]] = ""
    once[header] = cells[header]
    return once


def _spread_groups(cells: Cells) -> Cells:
    """Repeat each group name over the columns to its right, as far as the group reaches."""
    filled = cells.astype(bool)
    groups = cells.copy()
    for row in range(len(cells) - 1):
        has_members = filled[row + 1 :].any(axis=0)
        starts_a_wider_group = filled[:row].any(axis=0)
        for column in range(1, cells.shape[1]):
            continues = has_members[column - 1] and has_members[column]
            if continues and not filled[row, column] and not starts_a_wider_group[column]:
                groups[row, column] = groups[row, column - 1]
    return groups


def _rows_that_may_name(cells: Cells, groups: Cells, header: int) -> list[int]:
    """The rows of the heading that could name the columns alone.

    Periods name columns only if no row of words does, and all are of one quantity.
    """
    stub = int(cells.astype(bool).any(axis=0).argmax())
    dated = [column for column, cell in enumerate(cells[header]) if _qualifies(cell)]
    others = [cell for cell in cells[header, stub + 1 :] if cell and not _qualifies(cell)]
    if header == 0 or not dated or others:
        return [header]
    quantities = {tuple(groups[:header, column]) for column in dated}
    # With a label in the stub, the row is a complete header, and what is above it a group name.
    complete = bool(cells[header, stub]) and len(dated) == 1
    rows = [] if complete else [header - 1]
    return [*rows, header] if len(quantities) == 1 else rows


def _qualifies(cell: str) -> bool:
    """Whether a cell says when or in what unit, and not what, a column counts."""
    return is_period(cell) or is_unit(cell)


def _names_of_row(cells: Cells, row: int) -> list[str]:
    """A row's cells, with each gap filled from above it or, on the left, from below."""
    first_filled = int(cells[row].astype(bool).argmax())
    names = []
    for column, stack in enumerate(cells.T):
        nearest_first = list(stack[row::-1])
        if column < first_filled:
            nearest_first += list(stack[row + 1 :])
        names.append(next(filter(None, nearest_first), ""))
    return names


def _has_names_below(cells: Cells, row: int) -> bool:
    """Whether a lower row says more than when, or in what unit, the columns were counted."""
    below = cells[row + 1 :, cells[row].astype(bool).argmax() + 1 :]
    return any(cell and not _qualifies(cell) for cell in below.ravel())


def _require_groups_from_the_left(cells: Cells, groups: Cells, values: NDArray[np.bool_]) -> None:
    """Refuse a group name typed over the middle of its columns: it would go to the wrong ones."""
    members = cells[-1]
    grouped = groups[:-1].astype(bool).any(axis=0)
    for column in np.flatnonzero(values & ~grouped):
        if members[column] and members[column] in members[grouped]:
            raise InputError(
                f"The heading does not show to which group {members[column]!r} in column "
                f"{column + 1} belongs. Put each group's name above the first of its columns."
            )


def _joined(cells: Cells, groups: Cells, values: NDArray[np.bool_]) -> list[str]:
    """Names such as ``cases_male_2021``. A row that is the same for all values adds nothing."""
    telling = [len(set(row[values])) > 1 for row in groups]
    first_value = int(values.argmax())
    names = []
    for column in range(cells.shape[1]):
        own = list(filter(None, cells[:, column]))
        parts = list(filter(None, groups[telling, column]))
        if column < first_value or not parts:
            words = [cell for cell in own if not _qualifies(cell)]
            parts = (words or own)[-1:]
        names.append("_".join(sorted(parts, key=is_period)))
    return names
