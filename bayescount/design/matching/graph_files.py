"""The text files in which GeoDa, spdep and INLA keep neighbours.

GAL and INLA's files list each area as its name, its number of neighbours, and their names. A GWT
file has a line for each pair, with a distance or a weight. All begin with the number of areas,
which GeoDa writes as ``0 count layer variable``.
"""

import codecs
import shlex
from collections.abc import Iterator
from os import PathLike, fspath
from pathlib import Path
from typing import NamedTuple

from bayescount.errors import InputError

SUFFIXES = (".gal", ".gwt", ".adj", ".graph")


class Listed(NamedTuple):
    """The areas and the pairs that a file lists. Names stay text."""

    areas: list[str]
    pairs: list[tuple[str, str]]
    size: int
    #: The column that the header says the names are from.
    key: str | None


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"The neighbours in {str(path)!r} cannot be read: {error}.") from error
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:  # if this guess is wrong, the names are refused as unknown
        return content.decode("cp1252", errors="replace")


def _lines(path: Path) -> Iterator[list[str]]:
    """The words of each line that has any. A name with spaces is in double quotes."""
    for line in _text(path).splitlines():
        if line.strip() and not line.lstrip().startswith("#"):
            yield shlex.split(line.replace("'", "\\'")) if '"' in line else line.split()


def _count(word: str, what: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 10):
        raise ValueError(f"{what} is {word[:20]!r}, and not a whole number")
    return int(word)


def _lists(words: list[str], size: int) -> tuple[list[str], list[tuple[str, str]]]:
    areas, pairs, at = [], [], 0
    while at < len(words):
        area, count = [*words[at : at + 2], ""][:2]
        last = at + 2 + _count(count, f"the number of neighbours of {area[:20]!r}")
        if last > len(words):
            raise ValueError(f"it ends within the neighbours of {area[:20]!r}")
        areas.append(area)
        pairs += [(area, other) for other in words[at + 2 : last]]
        at = last
    if not len(areas) == len(set(areas)) == size:
        raise ValueError(f"its first line promises {size:,} areas, and it has {len(set(areas)):,}")
    if strangers := sorted({other for _, other in pairs} - set(areas)):
        raise ValueError(f"the neighbour {strangers[0][:20]!r} has no record of its own")
    return areas, pairs


def _pairs(lines: list[list[str]]) -> list[tuple[str, str]]:
    for words in lines:
        if len(words) != 3:
            raise ValueError(f"the line {' '.join(words)[:40]!r} is not two areas and a weight")
    return [(a, b) for a, b, _ in lines if a != b]  # kernel weights list each area with itself


def _parsed(lines: list[list[str]], suffix: str) -> Listed:
    if not lines:
        raise ValueError("it is empty")
    header, *body = lines
    is_geoda = len(header) > 1 and header[0] == "0"
    size = _count(header[is_geoda], "the number of areas")
    key = header[-1] if is_geoda and len(header) > 3 else None
    if suffix == ".gwt":
        return Listed([], _pairs(body), size, key)
    rest = [] if is_geoda else header[1:]  # INLA's files need no line breaks
    return Listed(*_lists([*rest, *(word for words in body for word in words)], size), size, key)


def read_graph_file(given: str | PathLike[str]) -> Listed:
    """Read a file of one of the `SUFFIXES`."""
    path = Path(fspath(given)).expanduser()
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise InputError(
            f"neighbours is {str(given)!r}, which is not a .gal, .gwt, .adj or .graph file. Read a "
            "table of pairs with read_table(), and polygons with geopandas.read_file()."
        )
    try:
        return _parsed(list(_lines(path)), suffix)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path.name!r} cannot be read as a {suffix} file: {error}.") from error
