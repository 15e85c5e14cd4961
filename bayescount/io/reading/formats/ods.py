"""Survey the sheets of an ods workbook, in which one tag may repeat a cell endlessly."""

from xml.parsers import expat
from zipfile import ZipFile

from bayescount.errors import InputError
from bayescount.io.reading import sizes
from bayescount.io.reading.formats.survey import Survey

_CELLS = ("table:table-cell", "table:covered-table-cell")


def is_ods(archive: ZipFile) -> bool:
    """Whether an archive says that it is a spreadsheet."""
    return "mimetype" in archive.namelist() and b".spreadsheet" in archive.read("mimetype")


def survey_ods(archive: ZipFile) -> list[Survey]:
    """Survey every sheet, since the workbook library loads them all at once."""
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise InputError("The workbook is protected by a password. Save it without one.")
    walker = _Walker()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = walker.start
    parser.EndElementHandler = walker.end
    parser.CharacterDataHandler = walker.text.append
    with archive.open("content.xml") as content:
        parser.ParseFile(content)
    sizes.require_cells_in_all_sheets(sum(sheet.rows * sheet.columns for sheet in walker.sheets))
    return walker.sheets


class _Walker:
    """Keeps the position of the current cell while the XML goes by."""

    def __init__(self) -> None:
        self.sheets: list[Survey] = []
        self.text: list[str] = []
        self.cell: dict[str, str] = {}
        self.row = 0
        self.column = 0
        self.value_at = 1
        self.spaces = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in _CELLS:
            self.cell = attributes
            self.text.clear()
            self.spaces = 0
        elif tag == "table:table-row":
            self.value_at = int(attributes.get("table:number-rows-repeated", 1))
            self.column = 0
        elif tag == "text:s":
            self.spaces += int(attributes.get("text:c", 1))
        elif tag == "table:table":
            self.sheets.append(Survey(attributes.get("table:name", "")))
            self.row = 0

    def end(self, tag: str) -> None:
        if tag in _CELLS:
            width = int(self.cell.get("table:number-columns-repeated", 1))
            self._record_cell(self.sheets[-1], width)
            self.column += width
        elif tag == "table:table-row":
            self.row += self.value_at

    def _record_cell(self, sheet: Survey, width: int) -> None:
        if "office:value-type" not in self.cell:
            if "table:formula" in self.cell and not self.text:
                sheet.include(self.row, self.column)
                sheet.errors.append((self.row, self.column, "#ERROR!"))
            return
        text = "".join(self.text)
        size = len(text) + self.spaces + len(self.cell.get("office:string-value", ""))
        rows = range(self.row, self.row + self.value_at)
        columns = range(self.column, self.column + width)
        sheet.include(rows[-1], columns[-1], size * self.value_at * width)
        if self.cell.get("calcext:value-type") == "error":
            sheet.errors += [(row, column, text.strip()) for row in rows for column in columns]
        bottom = self.row + int(self.cell.get("table:number-rows-spanned", 1)) - 1
        right = self.column + int(self.cell.get("table:number-columns-spanned", 1)) - 1
        if bottom > self.row:
            sheet.merged.append(((self.row, self.column), (bottom, right)))
