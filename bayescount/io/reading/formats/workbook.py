"""Read one sheet of an xlsx, xls, xlsb or ods workbook into a grid of cells."""

from io import BytesIO
from zipfile import ZipFile

import numpy as np
from python_calamine import CalamineWorkbook

from bayescount.errors import InputError, listing, unknown
from bayescount.io.reading.formats import archive, compound, ods, xls, xlsb
from bayescount.io.reading.formats.damage import damage_reported
from bayescount.io.reading.formats.survey import Area, Survey
from bayescount.io.reading.grid import Grid, tidy
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.spelling import is_error, is_number

_ZIP = b"PK\x03\x04"


def is_workbook(raw: bytes) -> bool:
    """Whether a file starts as one of the containers that workbooks use."""
    return raw.startswith((_ZIP, compound.SIGNATURE))


def read_sheet(raw: bytes, sheet: str | int | None, notes: Notes) -> Grid:
    """Read the named sheet, or the only one that holds anything."""
    with damage_reported("workbook", "Open it in a spreadsheet program and save it again."):
        survey = _survey(raw, sheet)
        loaded = CalamineWorkbook.from_filelike(BytesIO(raw)).get_sheet_by_name(survey.name)
        rows = loaded.to_python(skip_empty_area=False)
        # The library may not count failed formulas at the edges as part of the sheet.
        height = max([len(rows), *(row + 1 for row, _, _ in survey.errors)])
        width = max([*map(len, rows[:1]), *(column + 1 for _, column, _ in survey.errors), 0])
        cells = np.full((height, width), "", dtype=object)
        stored = np.zeros((height, width), dtype=bool)
        for index, row in enumerate(rows):
            cells[index, : len(row)] = [_as_text(value) for value in row]
            stored[index, : len(row)] = [type(value) in (int, float) for value in row]
        for index, column, code in survey.errors:
            cells[index, column] = code if is_error(code) else "#ERROR!"
            stored[index, column] = False
        merged = survey.merged or loaded.merged_cell_ranges or []
    grid = Grid(cells, stored, np.arange(1, height + 1), np.full(height, width), None)
    _spread_merged(grid, merged, notes)
    return grid


def _survey(raw: bytes, sheet: str | int | None) -> Survey:
    """Choose the sheet, and check that it can be loaded."""
    if raw.startswith(compound.SIGNATURE):
        return _choose(xls.survey_xls(raw), sheet)
    with ZipFile(BytesIO(raw)) as zipped:
        archive.require_unpacked_size(sum(part.file_size for part in zipped.infolist()))
        if ods.is_ods(zipped):
            return _choose(ods.survey_ods(zipped), sheet)
        if xlsb.INDEX in zipped.namelist():
            return _choose(xlsb.survey_xlsb(zipped), sheet)
        parts = archive.sheet_parts(zipped)
        if sheet is None:
            name = _only([name for name in parts if archive.has_values(zipped.read(parts[name]))])
        else:
            name = _named_sheet(sheet, list(parts))
        return Survey(name, errors=_inspect(zipped, name, parts[name]))


def _choose(surveys: list[Survey], sheet: str | int | None) -> Survey:
    by_name = {survey.name: survey for survey in surveys}
    if sheet is None:
        return by_name[_only([survey.name for survey in surveys if survey.rows])]
    survey = by_name[_named_sheet(sheet, list(by_name))]
    if not survey.rows:
        raise _empty_sheet(survey.name)
    return survey


def _empty_sheet(name: str) -> InputError:
    return InputError(f"Sheet {name!r} is empty. Choose another with the sheet option.")


def _only(names: list[str]) -> str:
    if not names:
        raise InputError("The workbook is empty.")
    if len(names) > 1:
        raise InputError(
            f"The workbook has data on {len(names)} sheets: {listing(map(repr, names))}. "
            "Choose one with the sheet option."
        )
    return names[0]


def _named_sheet(sheet: str | int, names: list[str]) -> str:
    # A name wins over a position, so that "2" from a command line can be either.
    if isinstance(sheet, str):
        for name in (sheet, *names):
            if name in names and tidy(name).strip() == tidy(sheet).strip():
                return name
    for position, name in enumerate(names, start=1):
        if str(sheet) == str(position):
            return name
    raise unknown("sheet", sheet, names)


def _inspect(zipped: ZipFile, name: str, part: str) -> list[tuple[int, int, str]]:
    """Check that an xlsx sheet can be loaded, and list its failed formulas."""
    xml = zipped.read(part)
    # A stray cell is usually the last, and finding it there saves a pass over a large sheet.
    archive.require_sheet_extent(name, xml[-100_000:])
    xml = archive.with_addresses(xml)
    if not archive.has_values(xml):
        raise _empty_sheet(name)
    archive.require_sheet_extent(name, xml)
    archive.require_text_size(zipped, xml)
    if address := archive.uncalculated_cell(xml):
        raise InputError(
            f"Cell {address} of sheet {name!r} holds a formula that was never calculated. "
            "Open the workbook in a spreadsheet program and save it again."
        )
    return list(archive.error_cells(xml))


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, bool):
        return str(value).upper()
    return tidy(str(value)).strip()


def _spread_merged(grid: Grid, merged: list[Area], notes: Notes) -> None:
    """Copy a label that is merged down several rows into each of them.

    A merged number may be the rows' sum instead, so it stays in the first row, with a warning.
    """
    numbers = []
    in_use = grid.cells.astype(bool).any(axis=1)
    for (top, left), (bottom, right) in merged:
        if top >= len(grid) or left >= grid.cells.shape[1]:
            continue
        value, below = grid.cells[top, left], slice(top + 1, bottom + 1)
        if is_number(value):
            if in_use[below].any():
                numbers.append(f"{archive.letters(left + 1)}{top + 1}")
        elif left == right:
            grid.cells[below, left][in_use[below]] = value
    if numbers:
        notes.add(
            f"The numbers in {listing(numbers)} are merged over several rows. Only the first row "
            "of each gets the value; unmerge the cells and fill in the others."
        )
