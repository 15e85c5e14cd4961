"""Find the codes that stand for totals in a long table, such as T among T, M and F.

The *keys* of a long table are the columns, such as area, sex and year, that tell its rows apart.
For each key the table is pivoted, to a row for each code and a column for each combination of the
other keys. A code is a total if its row there sums other rows, so the order of the table's own
rows does not matter.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayescount.io.reading.totals.evidence import Floats, Quantity, Rows
from bayescount.io.reading.totals.sums import MOST_COLUMNS, prepared, sums_among

_MOST_CANDIDATES = 20
MOST_CODES = 20_000
_LEAST_EVENNESS = 0.6
_LEAST_DISTINCT = 0.98


@dataclass(frozen=True)
class Key:
    """A column of codes: `codes` numbers each row's label, in the order of first appearance."""

    name: str
    codes: Rows
    labels: NDArray[Any]

    @property
    def evenness(self) -> float:
        """1 if all codes are equally common, and near 0 if a few have most of the rows."""
        shares = np.bincount(self.codes) / len(self.codes)
        return float(1 / (len(shares) * (shares**2).sum()))


@dataclass(frozen=True)
class CodedTotals:
    """The codes of one column that are totals.

    Attributes
    ----------
    rows : ndarray of bool
        The rows with such a code whose parts are in the table too.
    undivided : ndarray of bool
        The rows with such a code that have no parts in the table.
    """

    name: str
    labels: list[str]
    rows: NDArray[np.bool_]
    undivided: NDArray[np.bool_]


def coded_totals(
    numbers: Mapping[str, Floats], labels: Mapping[str, NDArray[np.object_]]
) -> Iterator[CodedTotals]:
    """The totals in each key of a long table. Any other table has none."""
    keys = _keys(numbers, labels) if numbers else []
    names = {key.name for key in keys}
    others = [column for name, column in numbers.items() if name not in names]
    values = prepared(others) if len(keys) > 1 else []
    for key in keys if values else []:
        if 3 <= len(key.labels) <= MOST_CODES:
            cells = _combinations([other for other in keys if other is not key])
            is_total = _total_codes(key, _pivoted(key, cells, values))
            if is_total.any():
                coded = is_total[key.codes]
                divided = np.bincount(cells, ~coded)[cells] > 0
                written = [str(label).removesuffix(".0") for label in key.labels[is_total]]
                yield CodedTotals(key.name, written, coded & divided, coded & ~divided)


def _candidates(
    numbers: Mapping[str, Floats], labels: Mapping[str, NDArray[np.object_]]
) -> list[Key]:
    """The columns whose values recur, the likeliest keys first."""
    found = []
    for name, column in list({**labels, **numbers, **labels}.items())[:_MOST_CANDIDATES]:
        if name in labels or (column == np.rint(column)).all():
            key = Key(name, *pd.factorize(column))
            recurs = 2 <= len(key.labels) <= 0.9 * len(column)
            is_even = len(key.labels) <= len(column) / 2 and key.evenness >= _LEAST_EVENNESS
            if recurs and (name in labels or is_even):
                found.append(key)
    return sorted(found, key=lambda key: -round(key.evenness + (key.name in labels) / 5, 1))


def _keys(numbers: Mapping[str, Floats], labels: Mapping[str, NDArray[np.object_]]) -> list[Key]:
    """A minimal set of columns that tell nearly all rows apart, or an empty list."""
    keys: list[Key] = []
    for key in _candidates(numbers, labels):
        keys.append(key)
        if _tell_rows_apart(keys):
            break
    else:
        return []
    for key in reversed(keys[:-1]):  # Such as an area's name beside its code.
        others = [other for other in keys if other is not key]
        if _combinations(others).max() == _combinations(keys).max():
            keys = others
    return keys


def _tell_rows_apart(keys: list[Key]) -> bool:
    needed = _LEAST_DISTINCT * len(keys[0].codes)
    possible = np.prod([len(key.labels) for key in keys], dtype=float)
    return bool(possible >= needed and _combinations(keys).max() + 1 >= needed)


def _combinations(keys: list[Key]) -> Rows:
    """Number the distinct combinations of the keys' codes."""
    combined = keys[0].codes
    for key in keys[1:]:
        combined = pd.factorize(combined * len(key.labels) + key.codes)[0]
    return combined


def _pivoted(key: Key, cells: Rows, quantities: list[Quantity]) -> list[Quantity]:
    """The quantities pivoted to a row for each of a key's codes, and a column for each cell.

    Only the cells with the most values are kept, and among equals those with the largest values.
    """
    columns = []
    for quantity in quantities:
        sizes = np.bincount(cells, np.abs(quantity.values))
        filled = np.bincount(cells, quantity.values != 0)
        for cell in np.lexsort((-sizes, -filled))[: max(MOST_COLUMNS // len(quantities), 2)]:
            rows = np.flatnonzero(cells == cell)
            row_of_code = np.full(len(key.labels), -1)
            row_of_code[key.codes[rows]] = rows
            column, absent = quantity.take(row_of_code), row_of_code < 0
            values = np.where(absent, 0, column.values)
            if np.ptp(values):
                columns.append(replace(column, values=values, missing=column.missing | absent))
    return columns


def _total_codes(key: Key, columns: list[Quantity]) -> NDArray[np.bool_]:
    """Mark the codes that are totals of other codes.

    The codes are searched in the order in which they appear, and sorted, as DE, DE1, DE11, DE2 are.
    """
    best = np.zeros(len(key.labels), dtype=bool)
    as_written, by_label = np.arange(len(best)), np.argsort(key.labels, kind="stable")
    for order in [as_written] if (as_written == by_label).all() else [as_written, by_label]:
        sums = sums_among([column.take(order) for column in columns], np.zeros_like(best))
        if sums.surplus.sum() > best.sum():
            best[order] = sums.surplus
    return best
