"""Warn of rows that are totals of other rows, or leave them out, as the totals option says."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import listing
from bayescount.io.reading.grid import shown
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.totals.codes import CodedTotals, coded_totals
from bayescount.io.reading.totals.doubts import doubt_about
from bayescount.io.reading.totals.evidence import Floats
from bayescount.io.reading.totals.sums import find_sums

TOTAL = r"(grand |sub[- ]?)?(total[et]?|totals|totaal|jumlah|sum|summe|(ins)?gesamt)"
_ELSEWHERE = r"всего|итого|razem|ogółem|celkem|toplam|yhteensä|totalt|合計|合计|総数|总计|합계"
TOTAL_WORD = re.compile(rf"\b({TOTAL}|{_ELSEWHERE})\b", re.IGNORECASE)
"""A word for a total, anywhere in a label."""
_TOTAL_ALONE = re.compile(rf"({TOTAL}([ /]+{TOTAL})?|{_ELSEWHERE})\s*:?", re.IGNORECASE)
_STEMS = ("tota", "jumlah", "sum", "gesamt", *_ELSEWHERE.split("|"))
_MOST_SHOWN = 6


def rows_to_keep(
    numbers: Mapping[str, Floats],
    labels: Mapping[str, NDArray[np.object_]],
    quote: Callable[[int], str],
    totals: str,
    notes: Notes,
) -> NDArray[np.bool_] | None:
    """Report the totals among the rows, and return the other rows if totals are to be dropped.

    `numbers` and `labels` are the table's columns of each kind, and `quote` names a row.
    """
    if totals == "keep" or not (numbers or labels):
        return None
    size = len(next(iter({**numbers, **labels}.values())))
    mentions_total, says_total = _labelled_rows(labels.values(), size)
    coded = list(coded_totals(numbers, labels))
    by_code, undivided, sums, repeated = np.zeros((4, size), dtype=bool)
    for each in coded:
        by_code |= each.rows
        undivided |= each.undivided
    rest = np.flatnonzero(~by_code)
    found = find_sums([column[rest] for column in numbers.values()], mentions_total[rest])
    sums[rest], repeated[rest] = found.totals, found.repeated
    surplus = by_code | sums | repeated

    if surplus.any():
        notes.add(_message(by_code | sums, coded, quote, totals))
    if repeated.any():
        notes.add(_second_breakdown_message(repeated, quote, totals))
    if (undivided := undivided & ~surplus).any():
        notes.add(
            f"The table includes {_listed(undivided, quote)}, coded as a total, but with no rows "
            "that break it down. Delete such rows if they overlap others."
        )
    if (unexplained := says_total & ~surplus & ~undivided).any():
        notes.add(
            f"The table includes {_listed(unexplained, quote)}, labelled as a total but not seen "
            'to sum other rows. Delete such rows, or set totals="keep" if they are observations.'
        )
    if not coded:
        _report_doubt(numbers, surplus, quote, notes)
    return ~surplus if totals == "drop" and surplus.any() else None


def _labelled_rows(
    labels: Iterable[NDArray[np.object_]], rows: int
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


def _message(
    sums: NDArray[np.bool_], coded: list[CodedTotals], quote: Callable[[int], str], totals: str
) -> str:
    listed = _listed(sums, quote)
    if coded:
        codes = (f"{each.name!r} is {listing(map(shown, each.labels), 8)}" for each in coded)
        listed += f" (the rows in which {', or '.join(codes)})"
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


def _second_breakdown_message(
    repeated: NDArray[np.bool_], quote: Callable[[int], str], totals: str
) -> str:
    listed = _listed(repeated, quote)
    if totals == "drop":
        return f"Left out as a second breakdown of a total, beside one at least as fine: {listed}."
    return (
        f"The table includes {listed}, which break a total down a second time, so a fit would "
        'count it twice. Set totals="drop" to keep only the finest breakdown.'
    )


def _report_doubt(
    numbers: Mapping[str, Floats],
    surplus: NDArray[np.bool_],
    quote: Callable[[int], str],
    notes: Notes,
) -> None:
    if doubt := doubt_about(numbers, surplus):
        left = np.nansum(numbers[doubt.name][~surplus])
        notes.add(
            f"Some totals may not have been found. In column {doubt.name!r} the "
            f"{'other ' * bool(surplus.any())}rows sum to {left:,.0f}, and "
            f"{quote(doubt.grand_total)} may be the grand total. Check the largest: "
            f"{_listed(doubt.suspects, quote)}. Delete any that sum other rows, or set "
            'totals="keep" if they are observations.'
        )


def _listed(selected: NDArray[np.bool_] | NDArray[np.intp], quote: Callable[[int], str]) -> str:
    """Name the first few rows of a mask, or of a list of positions."""
    rows = np.flatnonzero(selected) if selected.dtype == bool else selected
    first = listing(quote(int(row)) for row in rows[:_MOST_SHOWN])
    return first if len(rows) <= _MOST_SHOWN else f"{first} and {len(rows) - _MOST_SHOWN:,} more"
