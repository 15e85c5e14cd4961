"""Look inside an xlsx archive for what the workbook library does not tell.

The library lays a sheet out as a full rectangle, so its extent must be known beforehand. It also
returns failed formulas as empty cells.
"""

import posixpath
import re
from collections.abc import Iterator
from xml.etree import ElementTree
from zipfile import ZipFile

from bayescount.errors import InputError
from bayescount.io.reading import sizes

_TAG = rb"<(?:\w+:)?"
_VALUE = _TAG + rb"(?:v|is|f)\b"
_ADDRESS = rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']"""
_CELL = _TAG + rb"c(?=\s)[^>]*?" + _ADDRESS + rb"[^>]*(?<!/)>\s*"
_FILLED = re.compile(_CELL + _VALUE)
_UNADDRESSED = re.compile(_TAG + rb"c(?=[\s>])(?![^>]*?\sr\s*=)")
_ERROR = re.compile(
    _TAG + rb"""c(?=\s[^>]*?\bt=["']e["'])[^>]*?""" + _ADDRESS + rb"[^>]*(?<!/)>.*?"
    rb"(?:<(?:\w+:)?v>([^<]*)|</(?:\w+:)?c>|\Z)",
    re.DOTALL,
)
_UNCALCULATED = re.compile(
    _TAG + rb"""c(?=\s)(?![^>]*?\bt=["']str["'])[^>]*?""" + _ADDRESS + rb"[^>]*(?<!/)>\s*"
    rb"<(?:\w+:)?f\b[^>]*(?:/>|(?<!/)>[^<]*<[^>]*>)\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></|</(?:\w+:)?c>)"
)
_SHARED = re.compile(rb"""t=["']s["'][^>]*>\s*""" + _TAG + rb"v>(\d+)")


def require_unpacked_size(size: int) -> None:
    """Refuse a workbook that would unpack to too many bytes."""
    if size > sizes.MAX_UNPACKED_BYTES:
        raise InputError(
            f"The workbook unpacks to {size:,} bytes; the limit is "
            f"{sizes.MAX_UNPACKED_BYTES:,}. Save the one sheet as CSV."
        )


def sheet_parts(archive: ZipFile) -> dict[str, str]:
    """Map the name of each worksheet to its file in the archive, in the order of the tabs."""
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            "The file is a zip archive but not an xlsx, xlsb or ods workbook. Unpack it, or if "
            "it is another kind of spreadsheet, such as Numbers, save it as xlsx or CSV."
        )
    targets = {
        link.get("Id"): posixpath.join("/xl", link.attrib["Target"]).lstrip("/")
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.get("Type", "").endswith("/worksheet")
    }
    return {
        sheet.attrib["name"]: targets[link]
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("*/{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and link in targets
    }


def has_values(xml: bytes) -> bool:
    """Whether any cell of a sheet holds something."""
    return re.search(_TAG + rb"c\b[^>]*(?<!/)>\s*" + _VALUE, xml) is not None


def with_addresses(xml: bytes) -> bytes:
    """Write in the cell addresses that some programs leave implied by the order."""
    if not _UNADDRESSED.search(xml):
        return xml
    row = column = 0

    def address(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        given = re.search(_ADDRESS, tag[2])
        if tag[1] == b"row":
            row, column = int(given[2]) if given else row + 1, 0
            return tag[0]
        column = _column_number(given[1]) if given else column + 1
        return tag[0] if given else b'<c r="%s%d"%s>' % (letters(column).encode(), row, tag[2])

    return re.sub(_TAG + rb"(row|c)\b([^>]*)>", address, xml)


def require_sheet_extent(name: str, xml: bytes) -> None:
    """Refuse a sheet whose rectangle from A1 to its furthest values is too large."""
    rows = columns = 0
    for block in _blocks(xml):
        if found := _FILLED.findall(block):
            rows = max(rows, *map(int, {cell[1] for cell in found}))
            columns = max(columns, *map(_column_number, {cell[0] for cell in found}))
            sizes.require_extent(
                f"Sheet {name!r}, from A1 to {letters(columns)}{rows},",
                rows,
                columns,
                "Delete any stray cells far from the table.",
            )


def require_text_size(archive: ZipFile, xml: bytes) -> None:
    """Refuse a sheet with too much text. A shared text is unpacked for each cell that holds it."""
    for part in archive.namelist():
        if part.lower() == "xl/sharedstrings.xml":
            entries = re.finditer(_TAG + rb"si\b", text := archive.read(part))
            starts = [entry.start() for entry in entries] + [len(text)]
            total = 0
            for block in _blocks(xml):
                used = map(int, _SHARED.findall(block))
                total += sum(starts[index + 1] - starts[index] for index in used)
                require_unpacked_size(total)


def error_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Yield the row, the column (both from 0) and the code of each failed formula."""
    if b'"e"' in xml or b"'e'" in xml:
        for cell in _ERROR.finditer(xml):
            yield int(cell[2]) - 1, _column_number(cell[1]) - 1, (cell[3] or b"#N/A").decode()


def uncalculated_cell(xml: bytes) -> str | None:
    """The address of the first formula that was saved without its result."""
    cell = _UNCALCULATED.search(xml) if b"f>" in xml else None
    return (cell[1] + cell[2]).decode() if cell else None


def letters(column: int) -> str:
    """The spreadsheet name of a column counted from 1."""
    rest, last = divmod(column - 1, 26)
    return (letters(rest) if rest > 0 else "") + chr(ord("A") + last)


def _column_number(name: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(name.upper()[::-1]))


def _blocks(xml: bytes) -> Iterator[bytes]:
    """Cut a sheet between rows into pieces of a few megabytes."""
    start = 0
    while start < len(xml):
        end = xml.find(b"row>", start + 2_000_000)
        end = len(xml) if end < 0 else end
        yield xml[start:end]
        start = end
