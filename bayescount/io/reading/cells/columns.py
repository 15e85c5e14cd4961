"""Turn a column of cells into integers, floats or text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescount.errors import InputError, listing
from bayescount.io.reading.grid import Grid, shown
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import (
    NUMBER,
    for_python,
    is_dash,
    is_error,
    is_missing,
    is_number,
    plain,
)
from bayescount.io.reading.totals.policy import TOTAL_WORD

_NINES = bytes.maketrans(b"012345678\x01", b"9999999990")
_SIGN = re.compile(r" ?(%|Rp\.?|[$€£¥]) ?")
# A year before a word, as in "1987 Jan", is a date.
_WITH_UNIT = re.compile(
    r"(?!9999 [A-Z])[<>~≤≥]? ?[-+]?[\d.,]+( ?[^\W\d]{1,6}[23]?| ?[%°$€£]C?)?|[$€£][\d.,]+"
)
_LABEL = re.compile(
    r"\d+ ?\+|([<>]=?|[≤≥]) ?[\d.,]+|\d+ ?([-–/]|to) ?\d+"  # Open and closed ranges.
    r"|\d+[A-HJ-NP-Za-hjkmnp-z]"  # As in 2A. I, l and O are slips for 1 and 0.
    r"|(?i:(under|over|below|above|before|after|less than|more than|up to|unter|über) \d+.{0,10}"
    r"|\d+ ?(\w+ )?(\+|plus|(and|or|&|und|et|y|ou) \w+)( \w+)?)"
)
_LOOKS_LIKE_DIGITS = re.compile(r"[\dIlOo.,]+")
_LEAST_STEPS = 5
_STORED = "9"
_MOST_TYPOS = 3
_MOST_LABELS = 12
_EXACT = 2**53


class Column:
    """The cells of one column, and how they are spelled.

    A cell's *shape* is its text with every digit but a leading zero replaced by 9. A million
    numbers have a handful of shapes, so patterns are matched against shapes instead of cells.

    Attributes
    ----------
    shapes : Counter of str
        How many cells have each shape.
    fits : dict of str to set of str
        For each decimal mark, the shapes that are numbers under it.
    missing : set of str
        The shapes that stand for a missing value if the column is numeric.
    zeros : set of str
        The dashes, if they stand for zero.
    sign : str or None
        The percent or currency sign that every number carries.
    """

    def __init__(self, name: str, body: Grid, position: int, dash: str = "missing") -> None:
        self.name = name
        self.body = body
        self.position = position
        self.cells = body.cells[:, position]
        self.stored = body.stored[:, position]
        self._numbers: dict[str, NDArray[np.float64]] = {}
        self._text = plain("\0".join(np.where(self.stored, _STORED, self.cells).tolist()))
        self.shapes = Counter(self._shape_of_each())
        self.missing = set(filter(is_missing, self.shapes))
        self.zeros = set(filter(is_dash, self.missing)) if dash == "zero" else set()
        self.sign = _shared_sign(self.shapes.keys() - self.missing)
        if self.sign:
            self._text = _SIGN.sub("", self._text)
            self.shapes = Counter(self._shape_of_each())
        self.fits = {mark: set(filter(NUMBER[mark].fullmatch, self.shapes)) for mark in ".,"}

    def _shape_of_each(self) -> list[str]:
        text = "\0" + self._text.replace("\x01", "\x02")
        for before in "\0-+":
            text = text.replace(before + "0", before + "\x01")
        shapes = text[1:].encode(errors="replace").translate(_NINES)
        return shapes.decode().split("\0")

    def count(self, shapes: set[str]) -> int:
        """How many cells have one of these shapes."""
        return sum(self.shapes[shape] for shape in shapes)

    def where(self, shapes: Container[str]) -> NDArray[np.bool_]:
        """Which cells have one of these shapes."""
        return np.fromiter(map(shapes.__contains__, self._shape_of_each()), dtype=bool)

    def example(self, shapes: set[str]) -> str:
        """Quote and locate the first cell that has one of these shapes."""
        row = int(self.where(shapes).argmax())
        return f"{shown(self.cells[row])} in column {self.name!r}, {self.body.place(row)}"

    def share_of_numbers(self) -> float:
        """The fraction of the values that are numbers under either decimal mark."""
        present = len(self.cells) - self.count(self.missing)
        return self.count(self.fits["."] | self.fits[","]) / max(present, 1)

    def spelled(self, decimal: str) -> NDArray[np.object_]:
        """Each number as Python writes it, and ``"nan"`` for every other cell."""
        cells = np.array(for_python(self._text, decimal).split("\0"), dtype=object)
        if len(self.fits[decimal]) < len(self.shapes):
            cells[~self.where(self.fits[decimal])] = "nan"
        if self.zeros:
            cells[self.where(self.zeros)] = "0"
        cells[self.stored] = self.cells[self.stored]
        return cells

    def numbers(self, decimal: str) -> NDArray[np.float64]:
        """Each number, and NaN for every other cell."""
        if decimal not in self._numbers:
            self._numbers[decimal] = self.spelled(decimal).astype(np.float64)
        return self._numbers[decimal]


def _shared_sign(shapes: set[str]) -> str | None:
    signs = set()
    for shape in shapes:
        sign = _SIGN.search(shape)
        if not sign or not is_number(_SIGN.sub("", shape)):
            return None
        signs.add(sign[1].rstrip("."))
    return signs.pop() if len(signs) == 1 else None


def convert(column: Column, decimal: str, notes: Notes) -> NDArray[Any]:
    """The values of a column: numbers if all that are present are numbers, else text."""
    strays = column.shapes.keys() - column.fits[decimal] - column.missing
    if strays:
        _report_strays(column, strays, decimal, notes)
    labels = (shape for shape in column.missing if shape and not is_error(shape))
    has_numbers = column.fits[decimal] or column.zeros
    if strays or (not has_numbers and any(labels)):
        return as_text(column, notes)
    _report_missing(column, column.missing - column.zeros - {""}, notes)
    if column.sign:
        notes.add_once(
            "sign",
            f"{column.name!r} ({column.sign})",
            f"The sign {column.sign!r} was dropped from column {column.name!r}; "
            "its numbers are as written, not rescaled.",
        )
    return _as_numbers(column, decimal, notes)


def as_text(column: Column, notes: Notes) -> NDArray[np.object_]:
    """The cells as they are written, with NaN for empty ones and for spreadsheet errors."""
    errors = set(filter(is_error, column.missing))
    _report_missing(column, errors, notes)
    _report_near_twins(column, notes)
    cells = column.cells.copy()
    if column.missing:
        cells[column.where(errors | {""})] = np.nan
    return cells


def _as_numbers(column: Column, decimal: str, notes: Notes) -> NDArray[Any]:
    values = column.numbers(decimal)
    large = np.abs(values) >= _EXACT
    if not large.any():
        return values.astype(np.int64) if (values == np.rint(values)).all() else values
    spelled = column.spelled(decimal)
    try:
        return spelled.astype(np.int64)  # From the digits, which a float would round.
    except (ValueError, OverflowError):
        rounded = (row for row in np.flatnonzero(large) if spelled[row].lstrip("+-").isdigit())
    if (row := next(rounded, None)) is not None:
        notes.add_once(
            "rounded",
            repr(column.name),
            f"{shown(column.cells[row])} in column {column.name!r}, {column.body.place(int(row))}, "
            "is rounded to about 16 digits. If it is an identifier, name the column in the "
            "text option.",
        )
    return values


def _report_missing(column: Column, shapes: set[str], notes: Notes) -> None:
    if shapes:
        rows = np.flatnonzero(column.where(shapes))
        marks = listing(map(repr, dict.fromkeys(column.cells[rows])))
        cells = "1 cell, on" if len(rows) == 1 else f"{len(rows):,} cells, the first on"
        advice = ' If a dash means none, set dash="zero".' if any(map(is_dash, shapes)) else ""
        notes.add_once(
            f"missing{advice}",
            f"{column.name!r} ({marks} in {len(rows):,})",
            f"Column {column.name!r}: {marks} was read as a missing value "
            f"({cells} {column.body.place(int(rows[0]))}).{advice}",
        )


def _report_near_twins(column: Column, notes: Notes) -> None:
    """Warn of one category typed in two ways. In short codes, such as ``Aa``, case matters."""
    labels = dict.fromkeys(column.cells.tolist())
    if len(labels) > len(column.cells) / 2:
        return  # Names or free text, not categories.
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if len(key) > 2 and seen.setdefault(key, label) != label:
            notes.add_once(
                "near twins",
                f"{column.name!r} ({shown(seen[key])} and {shown(label)})",
                f"Column {column.name!r} has both {shown(seen[key])} and {shown(label)} "
                f"({column.body.place(int((column.cells == label).argmax()))}), which count as "
                "different categories. Spell them alike if they are one.",
            )
            return


def _report_strays(column: Column, strays: set[str], decimal: str, notes: Notes) -> None:
    """Refuse a numeric column with a few typos, and warn of any other that resembles one."""
    other_mark = strays & (column.fits["."] | column.fits[","])
    few = column.count(strays) <= min(_MOST_TYPOS, column.count(column.fits[decimal]) - 1)
    if few and (other_mark or not _are_labels(column, strays)):
        problem = f"{column.example(strays)}, is not a number"
        if other_mark == strays:
            raise InputError(
                f"{problem} with the decimal mark {decimal!r}. Correct the cell, or set the "
                "decimal option."
            )
        advice = "Correct the cell, or empty it if the value is missing."
        advice += " If the column holds labels, name it in the text option."
        labels_last_row = column.where(strays)[-1] and column.cells[-1] == column.body.filled(-1)[0]
        if labels_last_row or any(map(TOTAL_WORD.search, strays)):
            advice += ' To leave out rows that sum other rows, set totals="drop".'
        elif column.where(strays)[0]:
            advice += (
                " Delete a row of units; if this row holds the column names, set the header "
                f"option to {column.body.lines[0]}."
            )
        raise InputError(f"{problem}, unlike the rest of the column. {advice}")
    if column.share_of_numbers() >= 0.25 or _has_units(column, strays):
        mark = f" with the decimal mark {decimal!r}" if other_mark == strays else ""
        notes.add_once(
            "not a number",
            f"{column.name!r} ({shown(column.cells[column.where(strays).argmax()])})",
            f"{column.example(strays)}, is not a number{mark}, so the whole column is text, which "
            "a formula takes as categories inside C(). Correct such cells if it holds quantities, "
            "or name it in the text option.",
        )


def _are_labels(column: Column, strays: set[str]) -> bool:
    """Whether a few cells that are not numbers are labels, and not typos or part of the layout."""
    is_stray = column.where(strays)
    if any(map(TOTAL_WORD.search, strays)):
        return not is_stray[0] and _repeats_like_labels(column)
    if all(map(_LABEL.fullmatch, column.cells[is_stray])):
        return True
    if is_stray[0] and is_stray.sum() == 1 and _may_be_heading(column.body):
        return False
    return _repeats_like_labels(column) or _counts_off(column, is_stray)


def _may_be_heading(body: Grid) -> bool:
    """Whether the first row has no number, like a row of names or units."""
    return not any(map(is_number, body.filled(0)))


def _counts_off(column: Column, is_stray: NDArray[np.bool_]) -> bool:
    """Whether the numbers go in even steps and are equally common, as ages and years are."""
    numbers = column.numbers(".")[~is_stray]
    values, counts = np.unique(numbers, return_counts=True)
    is_typo = any(map(_LOOKS_LIKE_DIGITS.fullmatch, column.cells[is_stray]))
    is_even = len(set(np.diff(values))) == len(set(counts)) == 1
    return len(values) >= _LEAST_STEPS and is_even and not is_typo


def _repeats_like_labels(column: Column) -> bool:
    """Whether a rare ``5+`` among 0 to 4 may be one more category instead of a typo."""
    return len(column.cells) >= 30 and len(set(column.cells)) <= _MOST_LABELS


def _has_units(column: Column, strays: set[str]) -> bool:
    """Whether cells such as ``12 kg`` are too varied to be labels such as ``3 months``."""
    return all(map(_WITH_UNIT.fullmatch, strays)) and len(set(column.cells)) > _MOST_LABELS
