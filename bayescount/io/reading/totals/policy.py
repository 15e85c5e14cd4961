"""Warn of rows that are totals of other rows, or leave them out, as the totals option says."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import listing
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.totals.sums import find_sums

TOTAL = r"(grand |sub[- ]?)?(total[et]?|totals|totaal|jumlah|sum|summe|(ins)?gesamt)"
_ELSEWHERE = r"всего|итого|razem|ogółem|celkem|toplam|yhteensä|totalt|合計|合计|総数|总计|합계"
TOTAL_WORD = re.compile(rf"\b({TOTAL}|{_ELSEWHERE})\b", re.IGNORECASE)
"""A word for a total, anywhere in a label."""
_TOTAL_ALONE = re.compile(rf"({TOTAL}([ /]+{TOTAL})?|{_ELSEWHERE})\s*:?", re.IGNORECASE)
_STEMS = ("tota", "jumlah", "sum", "gesamt", *_ELSEWHERE.split("|"))
_MOST_SHOWN = 6


def rows_to_keep(
    numbers: Sequence[NDArray[np.float64]],
    labels: Sequence[NDArray[np.object_]],
    quote: Callable[[int], str],
    totals: str,
    notes: Notes,
) -> NDArray[np.bool_] | None:
    """Report the totals among the rows, and return the other rows if totals are to be dropped.

    `numbers` and `labels` are the table's columns of each kind, and `quote` names a row.
    """
    if totals == "keep" or not (numbers or labels):
        return None
    rows = len(numbers[0] if numbers else labels[0])
    mentions_total, says_total = _labelled_rows(labels, rows)
    sums = find_sums(numbers, mentions_total)
    if sums.any():
        notes.add(_message(sums, quote, totals))
    unexplained = says_total & ~sums
    if unexplained.any():
        notes.add(
            f"The table includes {_listed(unexplained, quote)}, labelled as a total but not seen "
            'to sum other rows. Delete such rows, or set totals="keep" if they are observations.'
        )
    return ~sums if totals == "drop" and sums.any() else None


def _labelled_rows(
    labels: Sequence[NDArray[np.object_]], rows: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The rows with a label that mentions a total, and those with one that says nothing else."""
    mentions = np.zeros(rows, dtype=bool)
    says = np.zeros(rows, dtype=bool)
    for column in labels:
        cells = column.tolist()
        text = "\n".join(cells).lower()
        if any(stem in text for stem in _STEMS):  # Far quicker than the pattern, and mostly false.
            found = set(filter(TOTAL_WORD.search, set(cells)))
            alone = set(filter(_TOTAL_ALONE.fullmatch, found))
            mentions |= [cell in found for cell in cells]
            says |= [cell in alone for cell in cells]
    return mentions, says


def _message(sums: NDArray[np.bool_], quote: Callable[[int], str], totals: str) -> str:
    listed = _listed(sums, quote)
    if totals == "drop":
        return f"Left out as totals of other rows: {listed}."
    if sums.sum() > 1:
        finding = "which sum other rows like totals"
    elif sums[-1]:
        finding = "which sums the rows above it like a total"
    else:
        finding = "which sums other rows like a total"
    return (
        f"The table includes {listed}, {finding}, so a fit would count those rows twice. Set "
        'totals="drop" to leave totals out, or totals="keep" if they are observations.'
    )


def _listed(selected: NDArray[np.bool_], quote: Callable[[int], str]) -> str:
    rows = np.flatnonzero(selected)
    shown = listing(quote(int(row)) for row in rows[:_MOST_SHOWN])
    return shown if len(rows) <= _MOST_SHOWN else f"{shown} and {len(rows) - _MOST_SHOWN:,} more"
