"""Survey the sheets of an Excel 95 to 2003 workbook: a stream of typed records."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate, takewhile
from struct import unpack_from

from bayescount.errors import InputError
from bayescount.io.reading import sizes
from bayescount.io.reading.formats.compound import read_stream
from bayescount.io.reading.formats.survey import ERROR_CODES, Survey

_FORMULA = 0x06
_END = 0x0A
_PASSWORD = 0x2F
_CONTINUATION = 0x3C
_SHEET = 0x85
_SEVERAL_NUMBERS = 0xBD
_STRINGS = 0xFC
_SHARED_TEXT = 0xFD
_DIMENSIONS = 0x200
_TRUTH_OR_ERROR = 0x205
_VALUES = {_FORMULA, _SEVERAL_NUMBERS, _SHARED_TEXT, _TRUTH_OR_ERROR, 0xD6, 0x203, 0x204, 0x27E}
_EXCEL_97 = b"\x00\x06"


def survey_xls(raw: bytes) -> list[Survey]:
    """Survey every sheet, since the workbook library loads them all at once."""
    stream = read_stream(raw, ("Workbook", "Book", "WORKBOOK", "BOOK"))
    index = list(_records(stream, 0)) if stream else []
    if stream is None or any(kind == _PASSWORD for kind, _ in index):
        raise InputError(
            "The file is protected by a password, or is an Office file other than a workbook. "
            "Save the data as xlsx or CSV, without a password."
        )
    text_sizes = _text_sizes(index)
    sheets = []
    for kind, body in index:
        if kind == _SHEET:
            sheet = Survey(_sheet_name(body, stream[4:6] == _EXCEL_97))
            _survey_sheet(sheet, _records(stream, unpack_from("<I", body)[0]), text_sizes)
            sheets.append(sheet)
    cells = sum(sheet.rows * sheet.columns for sheet in sheets)
    sizes.require_cells_in_all_sheets(cells)
    return sheets


def _records(stream: bytes, position: int) -> Iterator[tuple[int, bytes]]:
    """The records from a position to the end of its part."""
    while True:
        kind, size = unpack_from("<HH", stream, position)
        if kind == _END:
            return
        yield kind, stream[position + 4 : position + 4 + size]
        position += 4 + size


def _sheet_name(body: bytes, has_flags: bool) -> str:
    if not has_flags:
        return body[7:].decode("cp1252", "replace")
    return body[8:].decode("utf-16-le" if body[7] & 1 else "latin-1", "replace")


def _survey_sheet(
    sheet: Survey, records: Iterator[tuple[int, bytes]], text_sizes: list[int]
) -> None:
    for kind, body in records:
        if kind == _DIMENSIONS and len(body) == 14:
            # The library sets memory aside for the declared extent, right or wrong.
            top, bottom, left, right = unpack_from("<IIHH", body)
            if not (top <= bottom <= 65_536 and left <= right <= 257):
                raise ValueError("a sheet declares an impossible size")
        if kind not in _VALUES:
            continue
        row, column = unpack_from("<HH", body)
        if kind == _SEVERAL_NUMBERS:
            (column,) = unpack_from("<H", body, len(body) - 2)
        shared = text_sizes[unpack_from("<I", body, 6)[0]] if kind == _SHARED_TEXT else 0
        sheet.include(row, column, shared)
        if kind == _TRUTH_OR_ERROR and body[7]:
            sheet.errors.append((row, column, ERROR_CODES.get(body[6], "")))
        elif kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff":
            sheet.errors.append((row, column, ERROR_CODES.get(body[8], "")))


def _text_sizes(index: list[tuple[int, bytes]]) -> list[int]:
    """The length of each shared text, which is stored once but unpacked for every cell."""
    first = next((place for place, (kind, _) in enumerate(index) if kind == _STRINGS), None)
    if first is None:
        return []
    continued = takewhile(lambda record: record[0] == _CONTINUATION, index[first + 1 :])
    pieces = [index[first][1], *(body for _, body in continued)]
    ends = list(accumulate(map(len, pieces)))
    table = b"".join(pieces)
    sizes = []
    position = 8
    while position + 3 <= len(table):
        length, flags = unpack_from("<HB", table, position)
        position += 3
        formatting = 0
        if flags & 8:
            formatting += 4 * unpack_from("<H", table, position)[0]
            position += 2
        if flags & 4:
            formatting += unpack_from("<I", table, position)[0]
            position += 4
        position = _after_characters(table, ends, position, length, flags) + formatting
        sizes.append(length)
    return sizes


def _after_characters(table: bytes, ends: list[int], position: int, length: int, flags: int) -> int:
    """Skip a text. Where it runs on into the next record, it restates its letters' width."""
    piece = bisect_right(ends, position - 1)
    while True:
        width = 2 if flags & 1 else 1
        room = (ends[piece] - position) // width
        if length <= room:
            return position + length * width
        length -= room
        flags = table[ends[piece]]
        position = ends[piece] + 1
        piece += 1
