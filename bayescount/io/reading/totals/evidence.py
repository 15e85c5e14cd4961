"""Weigh the evidence that a row is the total of some others, and not their sum by chance.

A column in which `m` values add up to `s` units does so by chance with a probability of about
``p = 1 / (s (m - 1))``: the row must be the largest, and must hit one value in `s`. A total agrees
in a share `a` of the columns, since rates and codes do not add up. So a column's odds for a total
are ``a / p`` if it agrees and ``1 - a`` if not. The *evidence* is the sum of the log odds.

So 3 = 1 + 2 says next to nothing, while 44 and 172 as the sums of six rows say a great deal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

_AGREE_IF_WHOLE = 0.6
_AGREE_IF_FRACTIONAL = 0.2
_MOST_DECIMALS = 6
_MOST_ROUNDING = 0.03
_LEAST_CHANCE_OF_RATIO = 1e-3
_LARGEST = 1e15
_MOST_REPRINTS = 2


@dataclass(frozen=True)
class Quantity:
    """A numeric column, counted in its own unit: 0.1 for 2.5 and 3.1, or 100 for 300 and 1,200.

    Attributes
    ----------
    values : ndarray
        With 0 where a value is missing.
    missing : ndarray of bool
    frequency : ndarray
        The share of the other rows that hold the same value, below which no chance is put.
    agreement : float
        How often a true total adds up in such a column.
    """

    values: Floats
    missing: NDArray[np.bool_]
    frequency: Floats
    agreement: float

    @property
    def is_count(self) -> bool:
        """Whether the column holds whole numbers, of which none is negative."""
        return self.agreement == _AGREE_IF_WHOLE and bool(self.values.min() >= 0)

    def take(self, rows: Rows | int) -> "Quantity":
        """Keep the given rows, in the given order."""
        return Quantity(self.values[rows], self.missing[rows], self.frequency[rows], self.agreement)


def quantity_from(numbers: Floats) -> Quantity | None:
    """Prepare a column, unless its sums can be no evidence or are too large to be exact."""
    missing = ~np.isfinite(numbers)
    values = np.where(missing, 0.0, numbers)
    if values.min() == values.max() or np.abs(values).max() > _LARGEST:
        return None
    whole = bool((values == np.rint(values)).all())
    is_ratio = not np.allclose(values, values.round(3), rtol=0, atol=1e-9)
    values = _in_units(values)
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) > 4 and np.array_equal(distinct[2:], 2 * distinct[1:-1]):
        return None  # In a series of doubled doses, each is about the sum of those before it.
    frequency = (counts[which] - 1) / len(values)
    if is_ratio:  # Such as 6/119, which has fewer possible values than its digits suggest.
        frequency = np.maximum(frequency, _LEAST_CHANCE_OF_RATIO)
    return Quantity(values, missing, frequency, _AGREE_IF_WHOLE if whole else _AGREE_IF_FRACTIONAL)


def _in_units(values: Floats) -> Floats:
    largest = np.abs(values).max()
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10**decimals
        digits = np.rint(scaled)
        if largest * 10**decimals <= _LARGEST and np.abs(scaled - digits).max() < 1e-4:
            return digits / max(np.gcd.reduce(digits.astype(np.int64)), 1)
    return np.rint(values / largest * 10**_MOST_DECIMALS)


def rounding_allowed(total: Floats | float, terms: NDArray[np.intp] | np.intp) -> Floats:
    """How many units a total may be off: three standard deviations of the rounding errors."""
    return np.minimum(3 * np.sqrt((terms + 1) / 12), _MOST_ROUNDING * np.abs(total))


@dataclass(frozen=True)
class Parts:
    """For each possible total, what its parts hold in one column."""

    sum: Floats
    terms: NDArray[np.intp]
    """How many are not zero."""
    incomplete: NDArray[np.bool_]
    """Whether any is missing."""


def parts_above(quantity: Quantity, starts: Rows, rows: Rows) -> Parts:
    """The runs from each start to just above its row."""

    def over_runs(values: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(values)])
        return running[rows] - running[starts]

    values = quantity.values
    return Parts(over_runs(values), over_runs(values != 0), over_runs(quantity.missing) > 0)


def parts_elsewhere(quantity: Quantity, rows: Rows) -> Parts:
    """All rows but each given one."""
    values = quantity.values
    terms = np.count_nonzero(values) - (values[rows] != 0)
    incomplete = np.count_nonzero(quantity.missing) > quantity.missing[rows]
    return Parts(values.sum() - values[rows], terms, incomplete)


def weigh(quantity: Quantity, rows: Rows, parts: Parts) -> tuple[Floats, NDArray[np.bool_]]:
    """One column's log odds that each row totals its parts, and whether the column disagrees."""
    total = quantity.values[rows]
    error = np.abs(total - parts.sum)
    agrees = error <= rounding_allowed(total, parts.terms)
    # A total may include values that are withheld from its parts.
    excused = quantity.missing[rows] | (parts.incomplete & (total > parts.sum))
    disagrees = ~agrees & ~excused
    evidence = np.where(disagrees, np.log(1 - quantity.agreement), 0.0)

    telling = agrees & (parts.terms >= 2) & (total != 0)
    # Allowing for rounding widens the target, and is itself a second try.
    width = np.where(error[telling] == 0, 1, 4 * (2 * error[telling] + 1))
    chance = width / (np.abs(total[telling]) * (parts.terms[telling] - 1))
    chance = np.maximum(chance, quantity.frequency[rows[telling]])
    evidence[telling] = np.maximum(np.log(quantity.agreement / chance), 0)
    return evidence, disagrees


def side_by_side(quantities: list[Quantity]) -> Quantity:
    """Columns of one kind as a single quantity, whose arrays have shape (rows, columns)."""
    values, missing, frequency = (
        np.column_stack([getattr(quantity, name) for quantity in quantities])
        for name in ("values", "missing", "frequency")
    )
    # A total may be printed again above each of its breakdowns.
    frequency = np.maximum(frequency - _MOST_REPRINTS / len(values), 0)
    return Quantity(values, missing, frequency, quantities[0].agreement)


def weigh_rows(table: Quantity, total: int, parts: list[int]) -> float:
    """The log odds that a row sums some others, or −∞ unless it does so in every column.

    `table` comes from `side_by_side`.
    """
    values = table.values[parts]
    columns = np.arange(values.shape[1])
    # A lone part is named in advance, which leaves it the chance of a sum of two.
    terms = np.count_nonzero(values, axis=0) * (2 if len(parts) == 1 else 1)
    held = Parts(values.sum(axis=0), terms, table.missing[parts].any(axis=0))
    log_odds, disagrees = weigh(table.take(total), columns, held)
    return -np.inf if disagrees.any() else float(log_odds.sum())


def likeliest_counts(quantities: list[Quantity]) -> list[Quantity]:
    """The columns with no negative value: varied counts first, then measurements."""
    keys = [quantity for quantity in quantities if quantity.values.min() >= 0]
    return sorted(keys, key=lambda key: (-key.agreement, key.frequency.mean()))
