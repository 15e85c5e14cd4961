"""Recognise codes that are written like numbers, such as ``"1.1"`` beside ``"1.10"``."""

import re

from bayescount.io.reading.cells.columns import Column
from bayescount.io.reading.grid import shown
from bayescount.io.reading.notes import Notes

_CODE_SHAPE = re.compile(r"[09]9*(\.9{1,3})?")
_PADDED_SHAPE = re.compile(r"09+")
_FRACTION_ONLY = re.compile(r"\.0")  # A part of an outline is numbered 1 or 10, and not 0 or 05.


def holds_codes(column: Column, notes: Notes) -> bool:
    """Whether the file marks a column as text, and two of its codes would be one number.

    A column that the file does not mark is numbers, with a warning if two codes become one.
    """
    shapes = column.shapes.keys() - column.missing
    if not shapes or column.sign or not all(map(_CODE_SHAPE.fullmatch, shapes)):
        return False
    is_padded = any(map(_PADDED_SHAPE.match, shapes))
    if not is_padded and len({len(shape.partition(".")[2]) for shape in shapes} - {0}) < 2:
        return False
    is_marked = column.body.marks_as_text(column.position)
    twins = _twins(column)
    if is_marked and column.body.has_bare_numbers():
        return bool(twins)
    if not twins or any(map(_FRACTION_ONLY.search, set(column.cells.tolist()))):
        return False
    both = f"Column {column.name!r} has both {shown(twins[0])} and {shown(twins[1])}"
    if is_marked:
        message = f"{both}, so it was read as text. If it holds quantities, spell them alike."
    else:
        message = (
            f"{both}, which were read as one number. If they are different codes, name the "
            "column in the text option."
        )
    notes.add_once(f"twin codes {is_marked}", repr(column.name), message)
    return is_marked


def _twins(column: Column) -> tuple[str, str] | None:
    """The first two spellings of one number."""
    seen: dict[float, str] = {}
    present = ~column.where(column.missing)
    spellings = zip(column.cells[present], column.numbers(".")[present].tolist(), strict=True)
    for cell, number in dict(spellings).items():
        if seen.setdefault(number, cell) != cell:
            return seen[number], cell
    return None
