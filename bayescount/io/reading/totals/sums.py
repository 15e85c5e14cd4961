"""Find the rows that sum other rows, whatever their labels and wherever they stand.

Subtotals are taken out level by level. Each level's removal leaves the totals of the next beside
the rows that they sum, until only a grand total can be left. If that does not end at a grand total,
the totals may be of uneven depth (`hierarchy`), or far from their parts (`subsets`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.totals.evidence import (
    Floats,
    Quantity,
    Rows,
    parts_elsewhere,
    quantity_from,
    rounding_allowed,
    weigh,
)
from bayescount.io.reading.totals.hierarchy import nested_totals
from bayescount.io.reading.totals.leading import summary_rows
from bayescount.io.reading.totals.subsets import scattered_totals
from bayescount.io.reading.totals.subtotals import ODDS_IN_PLACE, subtotals

MOST_COLUMNS = 40
_MOST_LEVELS = 6
_TERMS_BEYOND_CHANCE = 8


@dataclass(frozen=True)
class Sums:
    """The rows that are totals, and those that break a total down a second time."""

    totals: NDArray[np.bool_]
    repeated: NDArray[np.bool_]

    @property
    def surplus(self) -> NDArray[np.bool_]:
        """The rows without which everything is counted once."""
        return self.totals | self.repeated


def find_sums(numbers: Sequence[Floats], labelled: NDArray[np.bool_]) -> Sums:
    """Find the totals among the rows. `labelled` marks those whose label mentions one."""
    return sums_among(prepared(numbers), labelled)


def sums_among(columns: list[Quantity], labelled: NDArray[np.bool_]) -> Sums:
    """Find the totals among the rows of columns that are counted in their own units."""
    marks = np.zeros((2, len(labelled)), dtype=bool)
    quantities: list[Quantity] = []
    for column in columns:  # One that repeats another in other units is no further evidence.
        if not any(np.array_equal(column.values, other.values) for other in quantities):
            quantities.append(column)
    # Rows of zeros, or of a section's title alone, change no sum.
    rows = np.flatnonzero(np.any([quantity.values != 0 for quantity in quantities], axis=0))
    if len(rows) >= 3:
        sums = _fullest_search([quantity.take(rows) for quantity in quantities], labelled[rows])
        marks[:, rows] = sums.totals, sums.repeated
    return Sums(*marks)


def _fullest_search(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> Sums:
    """The result of the search that ends at a grand total, or else explains the most rows."""
    none = np.zeros_like(labelled)
    totals, is_complete = _by_levels(quantities, labelled, none)
    results = [Sums(totals, none)]
    if not is_complete:
        for first in (Sums(*nested_totals(quantities)), Sums(scattered_totals(quantities), none)):
            if first.totals.any():
                further, _ = _by_levels(quantities, labelled, first.surplus)
                results.append(Sums(first.totals | further, first.repeated))
    return max(results, key=lambda sums: sums.surplus.sum())


def _by_levels(
    quantities: list[Quantity], labelled: NDArray[np.bool_], left_out: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], bool]:
    """The totals among the rows that are not left out, and whether one is a grand total."""
    found = np.zeros_like(labelled)
    for _ in range(_MOST_LEVELS):
        rows = np.flatnonzero(~left_out & ~found)
        if len(rows) < 3:
            break
        remaining = [quantity.take(rows) for quantity in quantities]
        grand_total = _grand_total(remaining, labelled[rows])
        if len(grand_total):
            found[rows[grand_total]] = True
            return found, True
        searches = (_subtotals, _summary, _labelled_totals)
        results = (search(remaining, labelled[rows]) for search in searches)
        level = next((totals for totals in results if len(totals)), None)
        if level is None:
            break
        found[rows[level]] = True
    return found, False


def prepared(numbers: Sequence[Floats]) -> list[Quantity]:
    """A spread of the columns, each counted in its own unit."""
    step = -(-len(numbers) // MOST_COLUMNS)
    return list(filter(None, map(quantity_from, numbers[:: max(step, 1)])))


def _subtotals(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> Rows:
    """The subtotals that follow their parts or those that precede them, whichever are surer."""
    upside_down = np.arange(len(labelled))[::-1]
    after = subtotals(quantities, labelled)
    before = subtotals([quantity.take(upside_down) for quantity in quantities], labelled[::-1])
    if sum(block.evidence for block in after) >= sum(block.evidence for block in before):
        return np.array([block.total for block in after], dtype=np.intp)
    return upside_down[[block.total for block in before]]


def _grand_total(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> Rows:
    """The row, if any, that sums all the others. It is the largest in some column."""
    size = len(labelled)
    rows = np.unique([quantity.values.argmax() for quantity in quantities])
    evidence = np.zeros(len(rows))
    exact_terms = np.zeros(len(rows))
    for quantity in quantities:
        parts = parts_elsewhere(quantity, rows)
        evidence += weigh(quantity, rows, parts)[0]
        exact = (quantity.values[rows] == parts.sum) & (quantity.values.min() >= 0)
        exact_terms += np.where(exact & (parts.terms >= 3), parts.terms, 0)

    at_an_end = (rows == 0) | (rows == size - 1)
    needed = np.where(at_an_end, ODDS_IN_PLACE, ODDS_IN_PLACE * min(size, 50))
    margin = evidence - np.log(np.where(labelled[rows], 2, needed))
    beyond_chance = (margin >= 0) | (at_an_end & (exact_terms >= _TERMS_BEYOND_CHANCE))
    return rows[beyond_chance][np.argsort(-margin[beyond_chance])[:1]]


def _summary(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> Rows:
    """The subtotals that stand together at the top of the table or at its foot."""
    at_the_top = summary_rows(quantities)
    if len(at_the_top):
        return at_the_top
    upside_down = np.arange(len(labelled))[::-1]
    return upside_down[summary_rows([quantity.take(upside_down) for quantity in quantities])]


def _labelled_totals(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> Rows:
    """The labelled rows if they sum the rest between them, as when a table is sorted by sex."""
    terms = np.array(len(labelled))
    for quantity in quantities if 2 <= labelled.sum() <= len(labelled) / 2 else []:
        total = np.array(quantity.values[labelled].sum())
        error = abs(total - quantity.values[~labelled].sum())
        if total > 10 * labelled.sum() and error <= rounding_allowed(total, terms):
            return np.flatnonzero(labelled)
    return np.empty(0, dtype=np.intp)
