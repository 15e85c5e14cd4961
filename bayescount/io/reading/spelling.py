"""The ways in which numbers, missing values and periods are written."""

import re

_DASH = re.compile(r"[-‐‑‒–—―−─﹘﹣－]{1,3}")
_MISSING = re.compile(
    _DASH.pattern + r"|\.{1,3}|…|\?|n/a|n\.[ad]\.?|<?na>?|-?nan|null|none|missing|\\N"
    # The marks of Eurostat, the UK's statistics offices and CDC WONDER.
    r"|:|\[[cuwxz]\]|suppressed|unreliable|not (applicable|available)",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_PART_OF_YEAR = r"([QHSMT]\d\d?|[^\W\d_]{2,9}\.?)"
_PERIOD = re.compile(
    rf"\(?({_PART_OF_YEAR}[ -]?)?{_YEAR.pattern}"
    r"( ?[-–—/] ?\d{2,4}| to \d{4}|[ -]?[QHSMT]\d\d?|-\d\d-\d\d|[.,]0+)?\)?"
    r" ?([*¹²³⁾]+\)?|[a-z]\)?|[(\[][\w ]{1,12}[)\]]|\d\))?"  # A footnote's mark.
)
_ERROR = re.compile(
    r"#(DIV/\d!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|ERROR!|NV|WERT!|BEZUG!|ZAHL!|#{2,})"
)
_PLAIN = str.maketrans("−–\xa0\u202f\u2009’０１２３４５６７８９．，－＋", "--   '0123456789.,-+")


def _number(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{group} '])\d{{3}}((?P=mark)\d{{3}})*"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(({digits})([eE][-+]?\d+)?|(?i:inf|infinity))", re.ASCII)


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
"""The pattern of a number under each decimal mark."""


def plain(text: str) -> str:
    """Replace typographic minus signs, spaces and full-width digits by their ASCII forms."""
    return text if text.isascii() else text.translate(_PLAIN)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    cell = plain(cell)
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def is_error(cell: str) -> bool:
    """Whether a cell is what a spreadsheet shows for a failed formula."""
    return bool(_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell would stand for a missing value in a numeric column."""
    return not cell or bool(_MISSING.fullmatch(cell)) or is_error(cell)


def is_dash(cell: str) -> bool:
    """Whether a cell is a dash of any length, which some tables write for zero."""
    return bool(_DASH.fullmatch(cell))


def is_year(cell: str) -> bool:
    """Whether a cell is a whole number that could be a calendar year."""
    return bool(_YEAR.fullmatch(cell))


def is_period(cell: str) -> bool:
    """Whether a cell is like ``2021``, ``2020/21``, ``2021 Q1``, ``March 2021`` or ``2021*``."""
    return bool(_PERIOD.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a missing value."""
    return not is_number(cell) and not is_missing(cell)


def for_python(text: str, decimal: str) -> str:
    """Respell numbers that match ``NUMBER[decimal]`` so that `float` reads them."""
    for group in ("," if decimal == "." else ".", " ", "'"):
        text = text.replace(group, "")
    return text.replace(decimal, ".")
