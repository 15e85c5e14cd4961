"""Labels that are written only in the first row of their block."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import listing
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_period, is_word

_MOST_LABEL_COLUMNS = 6
_MOST_WRITTEN = 2 / 3


def filled_down(body: Grid, positions: Iterable[int]) -> Grid:
    """Give each empty cell of these columns the nearest label above it."""
    positions = sorted(set(positions))
    if not positions:
        return body
    cells, stored = body.cells.copy(), body.stored.copy()
    sources = label_rows(body.cells[:, position] for position in positions)
    for position, source in zip(positions, sources, strict=True):
        cells[:, position], stored[:, position] = cells[source, position], stored[source, position]
    return replace(body, cells=cells, stored=stored)


def label_rows(columns: Iterable[NDArray[np.object_]]) -> Iterator[NDArray[np.intp]]:
    """For each column of text, from the left, the row from which each row takes its label.

    A label does not reach past the end of the wider block, in a column to its left.
    """
    starts_block: NDArray[np.bool_] | bool = False
    for cells in columns:
        rows = np.where(cells.astype(bool) | starts_block, np.arange(len(cells)), 0)
        source = np.maximum.accumulate(rows)
        yield source
        starts_block = starts_block | np.append(True, cells[source][1:] != cells[source][:-1])


def report_blocks(positions: Mapping[str, int], body: Grid, notes: Notes) -> None:
    """Warn of columns on the left whose empty cells seem to stand for the label above."""
    names, columns = list(positions), body.cells[:, list(positions.values())].T
    found = []
    for at in range(min(len(names) - 1, _MOST_LABEL_COLUMNS)):
        if starts_blocks(columns[at], columns[at + 1]):
            found.append(names[at])
        elif not columns[at].all():
            break
    if found:
        row = int(body.cells[:, positions[found[0]]].astype(bool).argmin())
        notes.add(
            f"The labels in {listing(map(repr, found))} seem to be written only in the first row "
            f"of each block, and the cells below, as on {body.place(row)}, were read as missing "
            f"values. To repeat each label down its block, set fill_down={found!r}."
        )


def starts_blocks(cells: NDArray[np.object_], inner: NDArray[np.object_]) -> bool:
    """Whether a column has labels at the top of runs of empty cells, beside finer labels."""
    written = cells.astype(bool)
    if not written[0] or written.mean() > _MOST_WRITTEN or not inner[written].all():
        return False
    labels = cells[written]
    sizes = np.diff(np.flatnonzero(written), append=len(cells))
    is_regular = len(sizes) > 1 and len(set(sizes)) == 1
    if (labels[1:] == labels[:-1]).any():
        return False
    if any(map(is_word, labels[:30])) or all(map(is_period, labels[:30])):
        return bool(np.mean(sizes > 1) > 0.5)
    # A column of numbers with gaps is a measurement, unless the labels beside it start afresh.
    return is_regular and len(set(inner[written])) == 1 and inner[0] != inner[1]
