"""Split delimited text into a grid of cells."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from bayescount.errors import InputError
from bayescount.io.reading.formats.aligned import may_be_aligned, split_aligned, tokens
from bayescount.io.reading.grid import Grid, shown, tidy
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.sizes import KEEP_LESS, require_extent
from bayescount.io.reading.spelling import is_number, is_word, is_year

# A tie goes to the earlier one: commas are the likeliest to occur inside cells.
_SEPARATORS = "\t;|,"
_SEP_LINE = re.compile(r'"?sep=([^"\n])"?[ \t,;]*(?=\n)', re.IGNORECASE)
_OTHER_FORMAT = re.compile(r'\s*(<[?!]\w|<html|<table|%PDF|\{\\rtf|(\[\s*)?\{\s*")', re.IGNORECASE)


def split_text(text: str, sep: str | None, header: int | None, notes: Notes) -> Grid:
    """Split text at `sep`, else at the separator that it declares or that fits it best."""
    if _OTHER_FORMAT.match(text):
        raise InputError(
            f"The file starts with {shown(text[:20])}, which is not CSV, TSV or xlsx. "
            "Save the data in one of those formats."
        )
    text = tidy(text).rstrip("\x1a")
    if declared := _SEP_LINE.match(text):
        sep, text = sep or declared[1], text[declared.end() :]
    require_extent("The file", text.count("\n"), 1, KEEP_LESS)
    # The extra line makes a quotation mark left open on the last line span two lines.
    lines = [*text.split("\n"), ""]
    sample = [line[:100_000] for line in islice(filter(str.strip, lines[(header or 1) - 1 :]), 100)]
    quoted = all(line.startswith('"') for line in sample[:2])
    if sep is None and _may_be_spaced(sample):
        require_extent("The file", len(lines) - 2, _most_fields(sample, " "), KEEP_LESS)
        if records := split_aligned(lines, header):
            return _with_quoting(_grid(records, " ", quoted), lines)
    sep = sep or _find_separator(lines, sample, notes)
    require_extent("The file", len(lines) - 2, _most_fields(lines, sep), KEEP_LESS)
    return _with_quoting(_grid(_records(lines, sep, notes), sep, quoted), lines)


def _grid(records: Iterable[tuple[int, list[str]]], sep: str, quoted: bool) -> Grid:
    fields: list[str] = []
    starts, widths = array("q"), array("q")
    for start, record in records:
        fields.extend(map(str.strip, record))
        starts.append(start)
        widths.append(len(record))
    shape = len(widths), max(widths, default=0)
    require_extent("The file", *shape, KEEP_LESS)
    cells = np.full(shape, "", dtype=object)
    cells[np.arange(shape[1]) < np.asarray(widths)[:, None]] = np.array(fields, dtype=object)
    stored = np.zeros(shape, dtype=bool)
    return Grid(cells, stored, np.asarray(starts), np.asarray(widths), sep, quoted)


def _with_quoting(grid: Grid, lines: list[str]) -> Grid:
    """Record which columns have their numbers in quotation marks, judging by a spread of rows."""
    balance: Counter[int] = Counter()
    for row in range(0, len(grid), 1 + len(grid) // 100):
        line = re.sub(r'"[^"]*"', '"', lines[grid.lines[row] - 1])
        fields = line.split(None if grid.sep == " " else grid.sep)
        if len(fields) == grid.widths[row]:
            for column, (field, cell) in enumerate(zip(fields, grid.cells[row], strict=False)):
                # A number that holds the separator has to be quoted.
                if cell[:1].isdigit() and str(grid.sep) not in cell and is_number(cell):
                    balance[column] += 1 if field.strip() == '"' else -1
    return replace(grid, in_quotes=frozenset(+balance), bare=frozenset(-balance))


def _most_fields(lines: list[str], sep: str) -> int:
    """Count the fields of the line with most separators, without building them."""
    widest = re.sub(r'"[^"]*"', '""', max(lines, key=lambda line: line.count(sep)))
    return (re.sub(" {2,}", " ", widest) if sep == " " else widest).count(sep) + 1


def _parse(lines: Iterable[str], sep: str, strict: bool = False) -> Iterator[list[str]]:
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=sep, skipinitialspace=True, strict=strict)


def _records(lines: list[str], sep: str, notes: Notes) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True)
    done = 0
    try:
        for record in reader:
            if reader.line_num > done + 1:
                _check_line_break(lines[done : reader.line_num], done + 1, sep, len(record), notes)
            if record:
                yield done + 1, record
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"Line {done + 1} ({shown(lines[done])}) has a quotation mark that is not closed, or "
            f"a cell longer than the limit of {csv.field_size_limit():,} characters. Correct it."
        ) from None


def _check_line_break(lines: list[str], start: int, sep: str, width: int, notes: Notes) -> None:
    """Check a record of many lines, since a stray quotation mark swallows the rows below it."""
    list(_parse(lines, sep, strict=True))
    if all(line.count(sep) >= width - 1 > 0 for line in lines):
        notes.add_once(
            "joined lines",
            f"line {start}",
            f"Quotation marks join lines {start} to {start + len(lines) - 1} into one row, though "
            "each looks like a row of its own. Remove the marks if they are strays.",
            unit="row",
        )


def _may_be_spaced(sample: list[str]) -> bool:
    """Whether to try spaces: only if no separator splits the names and the row below alike."""
    if len(sample) < 2 or not may_be_aligned(sample):
        return False
    if _is_one_numeric_column(sample):
        return '" "' in sample[0] or "  " in sample[0].strip()
    for sep in _SEPARATORS:
        for names, row in pairwise(_trial(sample, sep)):
            filled = filter(None, map(str.strip, names))
            is_header = all(is_word(cell) or is_year(cell) for cell in filled)
            has_number = any(is_number(cell.strip()) for cell in row)
            if len(names) == len(row) > 1 and is_header and has_number:
                return False
    return True


def _is_one_numeric_column(sample: list[str]) -> bool:
    return "," not in sample[0] and not any(is_word(line.strip('" \t')) for line in sample[1:])


def _find_separator(lines: list[str], sample: list[str], notes: Notes) -> str:
    if len(sample) < 2:
        return ","
    if _is_one_numeric_column(sample):
        if _is_rectangle([line.split() for line in sample]):
            _report_spaces(sample[1], notes)
        # In one column of numbers, a comma can only be part of a number.
        return ";" if any("," in line for line in lines) else ","
    splits = {sep: _trial(sample, sep) for sep in _SEPARATORS}
    best = max(splits, key=lambda sep: _fit(splits[sep]))
    if any(_fit(splits[best])):
        return best
    several_numbers = [line for line in sample if sum(map(is_number, tokens(line))) > 1]
    if len(several_numbers) > len(sample) / 2 and len(tokens(sample[0])) > 1:
        _report_spaces(several_numbers[0], notes)
    return next((sep for sep in _SEPARATORS if sep in sample[0]), ",")


def _report_spaces(line: str, notes: Notes) -> None:
    notes.add(
        f"The line {shown(line)} was read as one cell, but may be cells separated by spaces. Set "
        "the sep option to ' ' to split at spaces, or to ',' to read one column."
    )


def _trial(sample: list[str], sep: str) -> list[list[str]]:
    try:
        return list(_parse(sample, sep))
    except csv.Error:
        return []


def _is_rectangle(rows: list[list[str]]) -> bool:
    return len({len(row) for row in rows}) == 1 and len(rows[0]) > 1


def _fit(rows: list[list[str]]) -> tuple[bool, float]:
    """How well a separator split some rows: whether they form a rectangle, and a score.

    The right separator gives rows of one width, and leaves numbers alone in their cells.
    """
    steady = sum(len(row) == len(below) > 1 for row, below in pairwise(rows))
    numeric = sum(
        np.mean([is_number(cell.strip()) for cell in row[:50]]) for row in rows if len(row) > 1
    )
    return _is_rectangle(rows), steady + float(numeric)
