"""Find subtotals that stand together above the table, in the order of the runs that they sum.

Those that stand below it are found by turning the table upside down.
"""

import numpy as np

from bayescount.io.reading.totals.evidence import Floats, Quantity, Rows, parts_above, weigh
from bayescount.io.reading.totals.subtotals import ODDS_IN_PLACE

_MOST_KEYS = 8


def summary_rows(quantities: list[Quantity]) -> Rows:
    """The first rows, if they sum the rest between them. A grand total may come before them."""
    keys = [quantity for quantity in quantities if quantity.values.min() >= 0]
    for key in keys[:_MOST_KEYS]:
        running = np.concatenate([[0], np.cumsum(key.values)])
        for first in (0, 1):
            end = int(_nearest(running, (running[first] + running[-1]) / 2))
            rows = np.arange(first, end)
            if 2 <= len(rows) <= (len(key.values) - end) / 2:
                reached = running[end] + np.cumsum(key.values[rows])
                ends = np.maximum(_nearest(running, reached), end)
                starts = np.concatenate([[end], ends[:-1]])
                if _sum_their_runs(quantities, rows, starts, ends):
                    return rows
    return np.empty(0, dtype=np.intp)


def _nearest(running: Floats, wanted: Floats) -> Rows:
    """Where an increasing sequence comes closest to each wanted value."""
    after = np.clip(np.searchsorted(running, wanted), 1, len(running) - 1)
    return after - (wanted - running[after - 1] < running[after] - wanted)


def _sum_their_runs(quantities: list[Quantity], rows: Rows, starts: Rows, ends: Rows) -> bool:
    """Whether some rows each sum their own run of rows, beyond chance.

    Only a column in which every one of the rows adds up is evidence.
    """
    evidence = -np.log(np.maximum(ends - starts, 1)).sum()
    for quantity in quantities:
        log_odds, disagrees = weigh(quantity, rows, parts_above(quantity, starts, ends))
        evidence += log_odds.min() if disagrees.any() else log_odds.sum()
    return bool(evidence >= np.log(ODDS_IN_PLACE) * len(rows))
