"""Labels that are written only in the first row of their block."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayescount.io.reading.grid import Grid


def filled_down(body: Grid, positions: Iterable[int]) -> Grid:
    """Give each empty cell of these columns the nearest label above it.

    A label does not reach past the end of the wider block, in a column to its left.
    """
    positions = sorted(set(positions))
    if not positions:
        return body
    cells, stored = body.cells.copy(), body.stored.copy()
    starts_block = np.zeros(len(body), dtype=bool)
    for position in positions:
        written = cells[:, position].astype(bool)
        source = np.maximum.accumulate(np.where(written | starts_block, np.arange(len(body)), 0))
        cells[:, position], stored[:, position] = cells[source, position], stored[source, position]
        starts_block[1:] |= cells[1:, position] != cells[:-1, position]
    return replace(body, cells=cells, stored=stored)
