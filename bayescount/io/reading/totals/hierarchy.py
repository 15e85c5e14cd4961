"""Find nested totals of uneven depth, and totals that are broken down twice.

The rows are parsed from the bottom up, with a stack. A row that equals the sum of the top few
entries replaces them, as the root of a tree. If the next few entries have that sum too, they are a
second breakdown of it. Rows at either end of the table may then sum runs of the remaining roots.
Totals that follow their parts are found by turning the table upside down.

One such sum may be chance, so a tree and the trees beside it are weighed together. Between them,
the trees must hold most of the table.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, groupby, islice, product

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.totals.evidence import (
    Floats,
    Quantity,
    likeliest_counts,
    rounding_allowed,
    side_by_side,
    weigh_rows,
)

_MOST_ROWS = 50_000
_MOST_COLUMNS = 8
_MOST_KEYS = 2
_MOST_RETRIES = 12
_MOST_SUMMARY_ROWS = 25
_LEAST_TOTAL = 5
_MANY_VALUES = 200
_TIMES_THE_MEDIAN = 3
_LEAST_COVERED = 0.6
_LEAST_PROMISING = 3
_LEAST_CORRELATION = 0.9
_LEAST_SHARE_OF_LARGEST = 1 / 100
_ODDS_OF_WHOLE_TABLE = 1000
_ODDS_PER_ROW = 1000


@dataclass(frozen=True)
class Breakdown:
    """Rows that sum to a total, and the log odds that they do not do so by chance."""

    parts: list[int]
    evidence: float


@dataclass
class Forest:
    """One parse of the rows into totals and their parts.

    Attributes
    ----------
    key : ndarray
        The column whose sums are searched.
    table : Quantity
        That column, side by side with those in which each sum must hold too.
    rounded : bool
        Whether a sum may be off by rounding.
    repeats : bool
        Whether a total may have a single part, which it repeats.
    summary_rows : int
        How many rows at the top get no second breakdown from the stack. They may be far from their
        parts, and would take rows that belong to one another.
    barred : frozenset of int
        Rows that are not totals, whatever they sum to.
    """

    key: Floats
    table: Quantity
    rounded: bool
    repeats: bool
    summary_rows: int
    barred: frozenset[int] = frozenset()
    roots: list[int] = field(default_factory=list, init=False)
    breakdowns: dict[int, list[Breakdown]] = field(default_factory=dict, init=False)

    @property
    def evidence(self) -> float:
        """The log odds of all the sums together."""
        return sum(each.evidence for found in self.breakdowns.values() for each in found)

    def parse(self) -> "Forest":
        """Build the trees."""
        stack: list[int] = []
        running = [0.0]
        for row, value in reversed(list(enumerate(self.key.tolist()))):
            while value >= _LEAST_TOTAL and stack and row not in self.barred:
                start = _nearest(running, running[-1] - value)
                error = abs(running[-1] - value - running[start])
                if error > self._allowed(value, len(stack) - start):
                    break
                if not (found := self._breakdown(row, stack[start:][::-1])):
                    break
                self.breakdowns.setdefault(row, []).append(found)
                del stack[start:], running[start + 1 :]
                if row < self.summary_rows:
                    break
            stack.append(row)
            running.append(running[-1] + value)
        self.roots = stack[::-1]
        self._attach_to_summary()
        return self

    def _allowed(self, total: float, parts: int) -> float:
        """How far a total may be from the sum of so many parts."""
        if self.rounded and parts > 1:
            return float(rounding_allowed(total, np.intp(parts)))
        return 0 if parts > 0 else -1

    def _breakdown(self, total: int, parts: list[int]) -> Breakdown | None:
        """Rows that sum to a total in the key column, if they are likely to be its parts."""
        size, evidence = len(parts), weigh_rows(self.table, total, parts)
        if size == 1 and parts[0] not in self.breakdowns:
            # Equal rows are common, so they prove nothing. Only a larger total can confirm them.
            agrees = evidence >= 0 and total not in self.breakdowns
            return Breakdown(parts, 0.0) if self.repeats and agrees else None
        # Among round numbers, as in 300 = 100 + 200, there are fewer sums to hit.
        rows = self.table.values[[total, *parts]].astype(np.int64)
        evidence -= np.log(np.maximum(np.gcd.reduce(rows), 1)).sum() if size > 1 else 0
        evidence -= 2 * np.log(size)  # Some run is bound to come within one part of a large row.
        # Any large row among the parts had as good a chance to be a total.
        return Breakdown(parts, evidence - np.log1p(size / 4)) if evidence > 0 else None

    def _attach_to_summary(self) -> None:
        """Let the rows at one end of the table take runs of the other roots as their parts."""
        best: list[tuple[int, Breakdown]] = []
        is_large = self.key > np.median(self.key)
        for roots in (self.roots, self.roots[::-1]):
            running = [0.0, *np.cumsum(self.key[roots]).tolist()]
            for start in range(1, min(len(roots), _MOST_SUMMARY_ROWS)):
                if np.count_nonzero(~is_large[roots[:start]]) > 1:
                    break
                heads = list(self._descendants(roots[:start], depth=2))[:_MOST_SUMMARY_ROWS]
                runs = list(self._runs(heads, roots, running, start))
                best = max(best, runs, key=lambda found: sum(each.evidence for _, each in found))
        for total, found in best:
            self.breakdowns.setdefault(total, []).append(found)
        taken = {row for _, found in best for row in found.parts}
        self.roots = [row for row in self.roots if row not in taken]

    def _runs(
        self, heads: list[int], roots: list[int], running: list[float], start: int
    ) -> Iterator[tuple[int, Breakdown]]:
        """Consecutive runs of roots from `start` on, each of which sums to one of the heads."""
        by_size = sorted(zip(self.key[heads].tolist(), heads, strict=True))
        price = np.log(len(heads))
        while start < len(roots):
            for value, head in by_size:
                end = _nearest(running, running[start] + value)
                error = abs(running[start] + value - running[end])
                fits = error <= self._allowed(value, end - start)
                found = self._breakdown(head, roots[start:end]) if fits else None
                if found and found.evidence != 0:
                    yield head, Breakdown(found.parts, found.evidence - price)
                    start = end
                    break
            else:
                return

    def _descendants(self, rows: list[int], depth: float = np.inf) -> Iterator[int]:
        """The rows, then their parts, and so on. A row comes before its parts."""
        while rows and depth >= 0:
            yield from rows
            below = (each for row in rows for each in self.breakdowns.get(row, []))
            rows, depth = [part for each in below for part in each.parts], depth - 1

    def beyond_chance(self) -> tuple[float, list[int]]:
        """The roots of the runs of trees that chance does not explain, and their evidence."""
        size = len(self.key)
        evidence, covered, accepted = 0.0, 0, []
        for _, run in groupby(self.roots, key=self.breakdowns.__contains__):
            roots = list(run)
            rows = list(self._descendants(roots))
            sums = [each.evidence for row in rows for each in self.breakdowns.get(row, [])]
            needed = _ODDS_OF_WHOLE_TABLE if len(rows) >= size - 1 else _ODDS_PER_ROW * size
            if np.count_nonzero(sums) >= 2 and sum(sums) >= np.log(needed):
                evidence += sum(sums)
                covered += len(rows)
                accepted += roots
        return (evidence, accepted) if covered >= _LEAST_COVERED * size else (0.0, [])

    def marks(self, roots: list[int]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """In these trees: the totals, and the other rows outside each total's finest breakdown."""
        rows = list(self._descendants(roots))
        finest: dict[int, list[int]] = {}
        for row in reversed(rows):
            choices = (
                [leaf for part in each.parts for leaf in finest[part]]
                for each in self.breakdowns.get(row, [])
            )
            finest[row] = max(choices, key=len, default=[row])
        totals, repeated = np.zeros((2, len(self.key)), dtype=bool)
        totals[[row for row in rows if row in self.breakdowns]] = True
        repeated[rows] = ~totals[rows]
        repeated[[leaf for root in roots for leaf in finest[root]]] = False
        return totals, repeated


def _nearest(running: list[float], wanted: float) -> int:
    """Where an increasing sequence comes closest to a value."""
    after = min(bisect_left(running, wanted), len(running) - 1)
    return after - (after > 0 and wanted - running[after - 1] < running[after] - wanted)


def _may_hold_totals(values: Floats) -> bool:
    """Whether a few rows are far above the rest, in a column that is not doses or sizes."""
    distinct = len(np.unique(values))
    is_varied = distinct >= len(values) / 2 or distinct >= _MANY_VALUES
    least = max(_TIMES_THE_MEDIAN * np.median(values), _LEAST_SHARE_OF_LARGEST * values.sum())
    return bool(is_varied and values.max() >= least)


def _alike(quantities: list[Quantity]) -> Iterator[list[Quantity]]:
    """Sets of columns that are large in the same rows, as all that add up to totals are."""
    left = [quantity for quantity in quantities if _may_hold_totals(quantity.values)]
    while left:
        correlations = np.atleast_2d(np.corrcoef([quantity.values for quantity in left]))[0]
        same_kind = [quantity.agreement == left[0].agreement for quantity in left]
        is_alike = (correlations >= _LEAST_CORRELATION) & same_kind
        yield list(compress(left, is_alike))
        left = list(compress(left, ~is_alike))


def _best_parse(columns: list[Quantity]) -> Forest:
    """Rounding, repeats and second breakdowns all admit false sums, so try with and without."""
    key, table = columns[0].values, side_by_side(columns[:_MOST_COLUMNS])
    best = Forest(key, table, rounded=True, repeats=False, summary_rows=0).parse()
    mostly_plain = len(best.roots) > max(_MANY_VALUES, _LEAST_COVERED * len(key))
    if best.evidence < _LEAST_PROMISING or mostly_plain:
        return best
    variants = product((False, True), (False, True), (0, 3))
    best = max((Forest(key, table, *each).parse() for each in variants), key=lambda f: f.evidence)
    # One sum by chance hides all the totals above it, so the weakest are tried as plain rows.
    weakest = sorted(best.breakdowns, key=lambda row: best.breakdowns[row][0].evidence)
    for row in weakest[:_MOST_RETRIES] if len(best.roots) > 1 else []:
        retried = replace(best, barred=best.barred | {row}).parse()
        best = retried if retried.evidence > best.evidence else best
    return best


def nested_totals(quantities: list[Quantity]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the totals, and the rows that break a total down a second time."""
    size = len(quantities[0].values)
    marks = np.zeros((2, size), dtype=bool)
    counts = likeliest_counts(quantities) if size <= _MOST_ROWS else []
    alike = list(islice(_alike(counts), _MOST_KEYS))
    strongest = 0.0
    for order in (np.arange(size), np.arange(size)[::-1]):
        for columns in alike:
            forest = _best_parse([quantity.take(order) for quantity in columns])
            evidence, roots = forest.beyond_chance()
            if evidence > strongest:
                strongest = evidence
                marks[:, order] = forest.marks(roots)
    return marks[0], marks[1]
