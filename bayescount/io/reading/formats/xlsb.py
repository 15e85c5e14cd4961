"""Survey the sheets of an Excel binary workbook: a zip archive of typed records."""

import posixpath
from collections.abc import Iterator
from struct import unpack_from
from xml.etree import ElementTree
from zipfile import ZipFile

from bayescount.io.reading.formats.survey import ERROR_CODES, Survey

INDEX = "xl/workbook.bin"
_STRINGS = "xl/sharedStrings.bin"
_ROW = 0
_VALUES = range(2, 12)
_ERRORS = (3, 11)
_SHARED_TEXT = 7
_STRING = 19
_SHEET = 156
_MERGED = 176


def survey_xlsb(archive: ZipFile) -> list[Survey]:
    """Survey every worksheet, in the order of the tabs."""
    parts = {
        link.get("Id"): posixpath.join("/xl", link.attrib["Target"]).lstrip("/")
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
        if link.get("Type", "").endswith("/worksheet")
    }
    strings = archive.read(_STRINGS) if _STRINGS in archive.namelist() else b""
    text_sizes = [len(body) // 2 for kind, body in _records(strings) if kind == _STRING]
    sheets = []
    for kind, body in _records(archive.read(INDEX)):
        if kind == _SHEET:
            link, end = _wide_string(body, 8)
            name, _ = _wide_string(body, end)
            if link in parts:
                sheets.append(_survey_sheet(name, archive.read(parts[link]), text_sizes))
    return sheets


def _survey_sheet(name: str, part: bytes, text_sizes: list[int]) -> Survey:
    sheet = Survey(name)
    row = 0
    for kind, body in _records(part):
        if kind == _ROW:
            (row,) = unpack_from("<I", body)
        elif kind in _VALUES:
            (column,) = unpack_from("<I", body)
            shared = text_sizes[unpack_from("<I", body, 8)[0]] if kind == _SHARED_TEXT else 0
            sheet.include(row, column, shared)
            if kind in _ERRORS:
                sheet.errors.append((row, column, ERROR_CODES.get(body[8], "")))
        elif kind == _MERGED:
            top, bottom, left, right = unpack_from("<4I", body)
            sheet.merged.append(((top, left), (bottom, right)))
    return sheet


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(part):
        kind, position = _number(part, position)
        size, position = _number(part, position)
        yield kind, part[position : position + size]
        position += size


def _number(part: bytes, position: int) -> tuple[int, int]:
    """A number of seven bits a byte, lowest first, and the position after it."""
    number = 0
    for shift in (0, 7, 14, 21):
        byte = part[position]
        position += 1
        number |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return number, position


def _wide_string(body: bytes, start: int) -> tuple[str, int]:
    (length,) = unpack_from("<i", body, start)
    end = start + 4 + 2 * max(length, 0)
    return body[start + 4 : end].decode("utf-16-le"), end
