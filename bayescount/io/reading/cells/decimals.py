"""Decide from the whole table whether the decimal mark is a point or a comma."""

from collections.abc import Callable

from bayescount.errors import InputError
from bayescount.io.reading.cells.columns import Column

_ADVICE = "Set the decimal option to '.' or ',', whichever marks the decimals in this file."


def find_decimal(columns: list[Column], sep: str | None) -> str:
    """The one decimal mark that the numeric columns allow.

    ``51,23``, ``0,728`` and ``1.234.567`` need a decimal comma, and their mirror images a point.
    ``1.250`` and ``6,028`` are numbers under both, and follow the rest of the table.
    """
    numeric = [column for column in columns if column.share_of_numbers() > 0.5]

    def find(select: Callable[[set[str], set[str]], set[str]]) -> tuple[Column, set[str]] | None:
        selected = ((column, select(column.fits["."], column.fits[","])) for column in numeric)
        return next(((column, shapes) for column, shapes in selected if shapes), None)

    if sep == ",":
        # Here a point is a decimal point, unless quoted cells such as "51,23" contradict it.
        for_point = find(lambda point, comma: (point - comma) | _having(".", point))
        for_comma = find(lambda point, comma: _having(",", comma - point))
    else:
        for_point = find(lambda point, comma: point - comma)
        for_comma = find(lambda point, comma: comma - point)
    if for_point and for_comma:
        raise InputError(
            f"{Column.example(*for_point)}, suggests a decimal point, but "
            f"{Column.example(*for_comma)}, a decimal comma. {_ADVICE}"
        )
    if for_point or for_comma:
        return "." if for_point else ","
    if either := find(lambda point, comma: _having(".", point) | _having(",", point)):
        raise InputError(
            f"{Column.example(*either)}, could have decimals or a thousands group, and nothing "
            f"else in the file decides. {_ADVICE}"
        )
    return "."


def _having(mark: str, shapes: set[str]) -> set[str]:
    return {shape for shape in shapes if mark in shape}
