"""What the tests of `read_table` share: six districts, and ways to save a table."""

import csv
import io
import warnings
import zipfile

import openpyxl

from bayescount import DataWarning, read_table

DISTRICTS = ["Aral", "Brén", "Cole", "Dune", "Esk", "Fen"]
CASES = [3, 5, 4, 9, 8, 15]
CLINICS = [10, 14, 22, 31, 40, 55]
HEADER = "District,cases,clinics\n"
LINES = [f"{a},{b},{c}\n" for a, b, c in zip(DISTRICTS, CASES, CLINICS, strict=True)]
BODY = "".join(LINES)
SLOPE = 0.904197  # R: glm(cases ~ log(clinics), family = poisson)


def save_and_read(folder, content, **options):
    path = folder / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def read_with_notes(folder, content, **options):
    """The table and its notes as one text, having checked that they are the warnings given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        table = save_and_read(folder, content, **options)
    messages = [str(warning.message) for warning in caught if warning.category is DataWarning]
    assert table.attrs == ({"bayescount_notes": messages} if messages else {})
    return table, "\n".join(messages)


def assert_districts(table, names=("District", "cases", "clinics")):
    assert list(table) == list(names)
    assert [table[name].tolist() for name in names] == [DISTRICTS, CASES, CLINICS]


def as_csv(text):
    return text


def as_xlsx(text):
    """Comma-separated text as a workbook, with its whole numbers stored as numbers."""
    rows = csv.reader(io.StringIO(text))
    return sheets([[int(cell) if cell.isdigit() else cell or None for cell in row] for row in rows])


def sheets(rows, cells=None, merge=(), **other_sheets):
    book = openpyxl.Workbook()
    for name, content in {"Sheet": rows, **other_sheets}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        for row in content:
            sheet.append(row)
    for address, value in (cells or {}).items():
        book["Sheet"][address] = value
    for area in merge:
        book["Sheet"].merge_cells(area)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(raw, part, change):
    with zipfile.ZipFile(io.BytesIO(raw)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts[part] = change(parts.get(part, b""))
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, content)
    return saved.getvalue()
