"""Notice when totals may be left among the rows, although their parts were not found."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.totals.evidence import Floats, Rows, quantity_from, rounding_allowed
from bayescount.io.reading.totals.sums import MOST_COLUMNS

_MOST_LEVELS = 6
_NEAR_AN_END = 3
_TIMES_THE_MEDIAN = 5
_ODDS_OF_A_MULTIPLE = 5000


@dataclass(frozen=True)
class Doubt:
    """A column whose rows exceed what looks like its grand total, and the largest of them."""

    name: str
    grand_total: int
    suspects: Rows


def doubt_about(numbers: Mapping[str, Floats], found: NDArray[np.bool_]) -> Doubt | None:
    """What is amiss among the rows that are left once those `found` are taken out."""
    counts = {}
    for name, column in list(numbers.items())[:MOST_COLUMNS]:
        quantity = quantity_from(column)
        if quantity and quantity.is_count:
            counts[name] = quantity.values
    if any(_is_explained(values, found) for values in counts.values()):
        return None
    for name, values in counts.items():
        left, largest = values[~found], int(values.argmax())
        could_be_grand = values[largest] < left.sum() <= _MOST_LEVELS * values[largest]
        at_an_end = not _NEAR_AN_END <= largest < len(values) - _NEAR_AN_END
        stands_out = found[largest] or (at_an_end and found.sum() > 1)
        if could_be_grand and (stands_out or _is_counted_at_every_level(counts, largest)):
            is_large = values >= _TIMES_THE_MEDIAN * np.median(left[left > 0])
            if found[largest] and found.sum() > 2:  # A second breakdown need have no large row.
                is_large |= values == left.max()
            suspects = np.flatnonzero(~found & (is_large | (values == values[largest])))
            if len(suspects):
                return Doubt(name, largest, suspects[np.argsort(-values[suspects], kind="stable")])
    return None


def _is_explained(values: Floats, found: NDArray[np.bool_]) -> bool:
    """Whether the rows that are left sum to the largest total, or to one level of totals."""
    left, totals = values[~found].sum(), values[found]
    if not totals.any():
        return False
    levels = np.arange(1, _MOST_LEVELS + 1)
    at_the_ends = [np.cumsum(each[:_MOST_LEVELS]) for each in (totals, totals[::-1])]
    errors = np.abs(np.hstack([totals.max(), totals.sum() / levels, *at_the_ends]) - left)
    return bool(errors.min() <= rounding_allowed(left, np.intp(len(values))))


def _is_counted_at_every_level(counts: Mapping[str, Floats], row: int) -> bool:
    """Whether columns sum to an exact multiple of one row, as a shuffled hierarchy's do."""
    odds: dict[float, set[float]] = {}
    for values in counts.values():
        if values[row] == values.max() and (values == values[row]).sum() == 1:
            odds.setdefault(values.sum() / values[row], set()).add(values[row])
    multiples = range(3, _MOST_LEVELS + 1)
    return any(np.prod([*odds.get(times, [1])]) >= _ODDS_OF_A_MULTIPLE for times in multiples)
