"""What must be known of a sheet before, and besides, what the workbook library returns.

The library lays a sheet out as a full rectangle, and returns failed formulas as empty cells.
"""

from dataclasses import dataclass, field

from bayescount.io.reading import sizes
from bayescount.io.reading.formats.archive import letters, require_unpacked_size

Area = tuple[tuple[int, int], tuple[int, int]]
"""The top left and bottom right cells, each as row and column counted from 0."""

ERROR_CODES = {
    0x00: "#NULL!",
    0x07: "#DIV/0!",
    0x0F: "#VALUE!",
    0x17: "#REF!",
    0x1D: "#NAME?",
    0x24: "#NUM!",
    0x2A: "#N/A",
}
"""The errors as Excel's binary formats number them."""


@dataclass
class Survey:
    """The extent of a sheet's values, its failed formulas and its merged cells."""

    name: str
    rows: int = 0
    columns: int = 0
    text_size: int = 0
    errors: list[tuple[int, int, str]] = field(default_factory=list)
    merged: list[Area] = field(default_factory=list)

    def include(self, row: int, column: int, text_size: int = 0) -> None:
        """Count a cell that has a value, and refuse the sheet once it is past a limit."""
        if text_size:
            self.text_size += text_size
            require_unpacked_size(self.text_size)
        if row >= self.rows or column >= self.columns:
            self.rows = max(self.rows, row + 1)
            self.columns = max(self.columns, column + 1)
            sizes.require_extent(
                f"Sheet {self.name!r}, from A1 to {letters(self.columns)}{self.rows},",
                self.rows,
                self.columns,
                "Delete any stray cells far from the table.",
            )
