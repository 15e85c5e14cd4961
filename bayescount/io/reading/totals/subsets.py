"""Find totals whose parts stand anywhere, as they do in a table that is sorted by name.

Given enough columns, the parts of a total are the rows whose coefficients are 1 when it is
regressed on the smaller rows, by non-negative least squares.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from bayescount.io.reading.totals.evidence import Quantity, side_by_side, weigh_rows

_LEAST_COLUMNS = 4
_MOST_ROWS = 300
_ODDS_PER_ROW = 1e5


def scattered_totals(quantities: list[Quantity]) -> NDArray[np.bool_]:
    """Mark the rows that are the sum of some others in every column of counts."""
    size = len(quantities[0].values)
    found = np.zeros(size, dtype=bool)
    counts = [each for each in quantities if each.is_count and not each.missing.any()]
    if len(counts) < _LEAST_COLUMNS or size > _MOST_ROWS:
        return found
    joined = side_by_side(counts)
    table = joined.values / joined.values.max(axis=0)
    sizes = table.sum(axis=1)
    for row in np.argsort(sizes).tolist():
        smaller = np.flatnonzero((table <= table[row]).all(axis=1) & (sizes < sizes[row]) & ~found)
        if len(smaller) < 2:
            continue
        try:
            coefficients = nnls(table[smaller].T, table[row])[0]
        except RuntimeError:  # It did not converge.
            continue
        parts = smaller[coefficients > 0.5].tolist()
        if len(parts) >= 2:
            choices = len(parts) * np.log(len(smaller)) + len(counts) * np.log(len(parts))
            found[row] = weigh_rows(joined, row, parts) - choices >= np.log(_ODDS_PER_ROW * size)
    return found
