"""Split text whose cells are separated by spaces, or lined up in columns of fixed width."""

import csv
import re
from contextlib import suppress
from itertools import pairwise

from bayescount.io.reading.layout.footer import EXPLANATION, NOTE
from bayescount.io.reading.spelling import is_missing, is_number, is_word, is_year

Rows = list[list[str]]

_MOST_TITLES = 30
_SAMPLE = 200
_TOKEN = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_ALL_QUOTED = re.compile(r'"[^"]*"( +"[^"]*")*')
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_RULE = re.compile(r"[-=_ ]*[-=_]{4}[-=_ ]*")
_SEPARATOR = re.compile(r"[\t;|,]")


def split_aligned(lines: list[str], header: int | None) -> list[tuple[int, list[str]]] | None:
    """Each line's number and cells, or None if spaces do not make the lines a table.

    A title or a note is one cell.
    """
    numbered = [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip() and number >= (header or 1) and not _RULE.fullmatch(line)
    ]
    texts = [line for _, line in numbered]
    end = _start_of_notes(texts)
    for top in range(min(1 if header else _MOST_TITLES, end - 1)):
        if not _may_be_header(numbered, top) or not _split(texts[top : min(end, top + _SAMPLE)]):
            continue
        if rows := _split(texts[top:end]):
            cells = [[line.strip()] for line in texts]
            cells[top:end] = rows
            return [(number, row) for (number, _), row in zip(numbered, cells, strict=True)]
    return None


def may_be_aligned(sample: list[str]) -> bool:
    """Whether one of a file's first lines could be a header with spaces between its names."""
    return any(map(_could_name_columns, sample[:_MOST_TITLES]))


def tokens(line: str) -> list[str]:
    """Split at every run of spaces outside quotation marks."""
    if '"' not in line:
        return line.split()
    return [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in _TOKEN.findall(line)]


def _could_name_columns(line: str) -> bool:
    if _ALL_QUOTED.fullmatch(line.strip()):
        return True
    unquoted = re.sub(r'"[^"]*"', "x", line)
    words = unquoted.split()
    return len(words) > 1 and not _has_values(words) and not _SEPARATOR.search(unquoted)


def _has_values(words: list[str]) -> bool:
    return any(is_number(word) and not is_year(word) for word in words)


def _may_be_header(numbered: list[tuple[int, str]], top: int) -> bool:
    """Whether a line could be the header. Below the first line, it must stand out from the text."""
    number, line = numbered[top]
    if not _could_name_columns(line) or line.startswith("#"):
        return False
    if top == 0:
        return True
    titles = [text for _, text in numbered[:top] if not text.startswith("#")]
    if sum(_has_values(tokens(text)) for text in titles) > 1:
        return False  # Rows of another table, which must not pass for titles.
    number_above, above = numbered[top - 1]
    stands_out = "  " in line.strip() and "  " not in above.strip()
    return stands_out or number > number_above + 1 or above.startswith("#")


def _start_of_notes(lines: list[str]) -> int:
    """Where the notes start: last lines that announce a note, or are words with no wide gaps."""
    end = len(lines)
    while end > 2:
        line = lines[end - 1].strip()
        words = tokens(line)
        has_values = _has_values(words[1:])
        has_gaps = '"' in line or "  " in line
        like_a_row = has_values or has_gaps or len(words) == len(tokens(lines[1]))
        explains = EXPLANATION.match(line) and not any(map(is_number, words)) and '"' not in line
        if like_a_row and not explains and not NOTE.match(line):
            break
        end -= 1
    return end


def _split(lines: list[str]) -> Rows | None:
    """The cells of a header and its rows, by the first way of splitting that makes a table."""
    by_spaces = [tokens(line) for line in lines]
    if _ALL_QUOTED.fullmatch(lines[0].strip()):
        return _as_r_writes(lines, by_spaces)
    if any('"' in line for line in lines):
        return by_spaces if _is_table(by_spaces) else None

    if _is_table(by_spaces):
        # "North East" under "District name" is one cell, unless its space lines up too.
        by_gaps = _by_wide_gaps(lines)
        is_one_cell = by_gaps != by_spaces and _is_table(by_gaps)
        return by_gaps if is_one_cell and _by_position(lines) != by_spaces else by_spaces
    for way in (_by_wide_gaps, _by_position):
        if _is_table(rows := way(lines)):
            return rows
    row_names = [row[0] for row in by_spaces[1:]]
    if len(set(row_names)) == len(row_names) and _is_table([["", *by_spaces[0]], *by_spaces[1:]]):
        return by_spaces
    return None


def _is_table(rows: Rows) -> bool:
    """Whether the rows have one width, a column of numbers, and no cells run together."""
    if len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return False
    sample = rows[1:_SAMPLE]
    if any(_is_run_together(cell) for row in sample for cell in row):
        return False
    while len(sample) > 2 and (not sample[0][0] or sample[0][0] == "(1)"):
        sample = sample[1:]  # A further row of the heading.
    columns = list(zip(*sample, strict=True))
    return any(any(map(is_number, cells)) and not any(map(is_word, cells)) for cells in columns)


def _is_run_together(cell: str) -> bool:
    words = cell.split()
    ends_in_separator = bool(cell) and cell[-1] in ",;|" and not is_word(cell[:-1])
    several_values = len(words) > 1 and all(is_number(word) or is_missing(word) for word in words)
    return ends_in_separator or "  " in cell or (several_values and not is_number(cell))


def _as_r_writes(lines: list[str], by_spaces: Rows) -> Rows | None:
    """The rows of a file whose quoted names show that spaces separate its cells, as R writes it.

    An empty cell is nothing between two spaces.
    """
    widths = set(map(len, by_spaces[1:]))
    if len(by_spaces[0]) == 1:
        has_row_names = widths == {2} and lines[1].startswith('"')
        return by_spaces if has_row_names else None
    if len(widths) > 1:
        with suppress(csv.Error):
            rows = list(csv.reader(lines, delimiter=" ", escapechar="\\"))
            if len(rows) == len(lines) and len(set(map(len, rows[1:]))) == 1:
                return rows
    return by_spaces


def _by_wide_gaps(lines: list[str]) -> Rows:
    return [_WIDE_GAP.split(line.strip()) for line in lines]


def _by_position(lines: list[str]) -> Rows:
    """Cut at the positions that are blank in every line, and so allow empty cells."""
    lines = [line.expandtabs() for line in lines]
    header = _occupied(lines[:1])
    body = _occupied(lines[1:])
    width = max(map(len, lines))
    both = "".join("x" if place in header or place in body else " " for place in range(width))
    fields = [range(*field.span()) for field in re.finditer("x+", both)]

    cuts = [0]
    filled = not body.isdisjoint(fields[0])
    for left, right in pairwise(fields):
        has_name = not header.isdisjoint(right)
        has_cells = not body.isdisjoint(right)
        # A single space parts the words of one cell, unless each side is a column in itself.
        if right.start - left.stop > 1 or (filled and has_name and has_cells):
            cuts.append(right.start)
            filled = False
        filled |= has_cells
    spans = list(pairwise([*cuts, width]))
    return [[line[start:stop].strip() for start, stop in spans] for line in lines]


def _occupied(lines: list[str]) -> set[int]:
    """The positions at which any line has a character."""
    spans = {word.span() for line in lines for word in re.finditer(r"\S+", line)}
    return {place for span in spans for place in range(*span)}
