"""Recognise the notes, legends and labelled totals that follow the data."""

import re

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import listing
from bayescount.io.reading.cells.columns import Column
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.layout.blocks import starts_blocks
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_missing, is_number, is_word
from bayescount.io.reading.totals.policy import TOTAL

_MOST_NOTES = 1000
_NOTE_WORD = (
    r"(sources?|(foot)?notes?|sumber( data)?|catatan|keterangan|ket|quelle|fuente|fonte|bron"
    r"|legend[ae]?|légende|leyenda|symbols?|notas?|zeichenerklärung|data source)"
)
NOTE = re.compile(rf"{_NOTE_WORD}\s*(:|/|$)|key\s*:|\*+\)?\s*\w|#\s|©", re.IGNORECASE)
"""How a note announces itself."""
_RULE = re.compile(r"[-_=*]{3,}")
_MARK = r"([^\w\s<>≤≥+]{1,4}|[(\[]?\w{1,2}[)\]]|[¹²³⁴]⁾?|(?i:n/a|n\.a\.))"
_KEY = re.compile(_MARK + r"\s*[:=]?")
_MEANING = re.compile(r"[^\W\d]\D{6,}.*")
EXPLANATION = re.compile(rf"{_MARK}\s+\S|.{{1,40}}?(\s=\s*|=|:\s)\s*[^\W\d]")
"""How a line of a legend starts."""
_SUMMARY = re.compile(rf"({TOTAL}|mean|average|rata-rata|mittelwert)\b", re.IGNORECASE)


def without_footer(names: list[str], body: Grid, totals: str, notes: Notes) -> Grid:
    """Leave out, with a warning, the notes and the labelled totals at the end of a table."""
    start_of_notes = _start_of_notes(names, body)
    end = start_of_notes if totals == "keep" else _start_of_totals(body.take(slice(start_of_notes)))
    if end < len(body):
        left_out = listing(map(body.quote, range(end, len(body))), most=4)
        advice = ' If those totals are observations, set totals="keep".' * (end < start_of_notes)
        notes.add(f"Left out as totals or notes below the table: {left_out}.{advice}")
    return body.take(slice(end))


def _start_of_notes(names: list[str], body: Grid) -> int:
    """The row at which the notes below the data start.

    A row without numbers may be one whose values are missing, so a note needs a second sign. The
    notes start at the highest such sign below which no row holds data.
    """
    columns = sum(map(bool, names))
    numeric = body.numeric_columns()
    start = len(body)
    for row in range(len(body) - 1, max(0, len(body) - _MOST_NOTES), -1):
        cells = body.filled(row)
        if NOTE.match(cells[0]) and len(cells) < max(columns, 2) and _may_announce(body, row):
            start = row
        elif columns < 2 or not _is_only_text(body, row, numeric):
            break
        elif len(cells) == 1:
            start = row if _is_remark(body, row, columns) else start
        elif _is_legend(body, row, numeric, names):
            start = row
    return start


def _may_announce(body: Grid, row: int) -> bool:
    """Whether a row that starts like a note may be one.

    A bare word such as ``Legend`` is a row's label if values follow it, or in a table of one
    column.
    """
    cells = body.filled(row)
    if not re.fullmatch(_NOTE_WORD, cells[0], re.IGNORECASE):
        return True
    return len(body.filled(0)) > 1 and not any(map(is_number, cells))


def _is_only_text(body: Grid, row: int, numeric: NDArray[np.bool_]) -> bool:
    """Whether a row has no values. A legend's key, such as the 0 of ``0, nil``, is not one."""
    key, *rest = body.filled(row)
    if not rest:
        # A number alone is a value in a column of numbers, and elsewhere the end of a long note.
        return not (is_number(key) and body.cells[row, numeric].any())
    if any(map(is_number, rest)) or not any(map(_is_prose, rest)):
        return False
    return _has_misplaced_words(body, row, numeric) or (len(rest) == 1 and bool(numeric.any()))


def _has_misplaced_words(body: Grid, row: int, numeric: NDArray[np.bool_]) -> bool:
    return any(map(_is_prose, body.cells[row, numeric]))


def _is_prose(cell: str) -> bool:
    """Whether a cell is words, even those such as ``not available`` that mark a missing value."""
    return is_word(cell) or (len(cell) > 7 and not cell.startswith("#") and not is_number(cell))


def _is_set_apart(body: Grid, row: int) -> bool:
    return bool(body.lines[row] > body.lines[row - 1] + 1)


def _is_remark(body: Grid, row: int, columns: int) -> bool:
    """Whether the lone cell of a row is a note, and not a label whose values are missing."""
    position = int(body.cells[row].astype(bool).argmax())
    text = body.cells[row, position]
    labels = body.take(slice(row)).sample().cells[:, position]
    if _RULE.fullmatch(text) and row < len(body) - 1:
        return True
    if not is_word(text):
        return False
    if _is_set_apart(body, row) or body.widths[row] < columns or is_number(labels[0]):
        return True
    if text.endswith(":") and not any(label.endswith(":") for label in labels):
        return True
    if position == 0 and starts_blocks(labels, body.cells[: len(labels), 1]):
        return True  # A block has rows of its own.
    explains = EXPLANATION.match(text) and not any(map(EXPLANATION.match, labels))
    longest_label = max(len(label.split()) for label in labels)
    return bool(explains) or len(text.split()) >= longest_label + 2


def _is_legend(body: Grid, row: int, numeric: NDArray[np.bool_], names: list[str]) -> bool:
    """Whether a row of text is a key and its meaning, and not data with a typo."""
    key, *rest = body.filled(row)
    above = body.take(slice(row)).sample().cells
    labels = above[:, body.cells[row].astype(bool).argmax()]
    misplaced = _has_misplaced_words(body, row, numeric)
    if _KEY.fullmatch(key) and not any(map(_KEY.fullmatch, labels)):
        return True
    if key in names and key not in labels and len(rest) <= 2 and body.filled(row) != names:
        return True
    if not misplaced or (all(map(is_missing, rest)) and len(key) > 2):
        return False
    announced = NOTE.match(key) or key.endswith(":") or rest[0] in (":", "=")
    is_sentence = len(rest[-1].split()) >= 4
    is_meaning = len(rest) == 1 and is_word(key) and _MEANING.fullmatch(rest[0])
    if is_meaning and not (above == rest[0]).any():
        return True
    return bool(announced or is_sentence or _is_set_apart(body, row))


def _start_of_totals(body: Grid) -> int:
    """The row at which the last totals start. Their labels and the arithmetic must both agree."""
    start = len(body)
    while start > max(1, len(body) - 5) and _label(body, start - 1):
        start -= 1
    # A label that also occurs among the data is a category.
    if start == len(body) or (body.cells[:start] == _label(body, start)).any():
        return len(body)
    rows = body.take(slice(start + 1))
    columns = (Column("", rows, position) for position in range(rows.cells.shape[1]))
    agrees = any(_sums_up(column.numbers(mark)) for column in columns for mark in ".,")
    return start if agrees else len(body)


def _label(body: Grid, row: int) -> str | None:
    first_word = next(filter(is_word, body.filled(row)), "")
    return first_word if _SUMMARY.match(first_word) else None


def _sums_up(values: np.ndarray) -> bool:
    """Whether the last value is, up to rounding, the sum or the mean of the others."""
    above = values[:-1][np.isfinite(values[:-1])]
    if not above.any():
        return False
    with np.errstate(over="ignore"):
        return bool(np.isclose(values[-1], [above.sum(), above.mean()], rtol=0.005, atol=0).any())
