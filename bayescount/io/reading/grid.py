"""The cells of a text file or a sheet, before a header or a type is chosen."""

import unicodedata
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.spelling import is_number, is_word

_SAMPLE = 200


@dataclass(frozen=True)
class Grid:
    """A rectangle of trimmed text cells.

    Attributes
    ----------
    cells : ndarray of str, shape (rows, columns)
        An empty cell is ``""``.
    stored : ndarray of bool, shape (rows, columns)
        True where a workbook stored a number. Its text has a decimal point in every locale.
    lines : ndarray of int, shape (rows,)
        Where each row starts in the file, counted from 1.
    widths : ndarray of int, shape (rows,)
        How many fields each row had before it was padded.
    sep : str or None
        The field separator; None for a sheet.
    quoted : bool
        Whether the first lines of a text file start with a quotation mark, as R writes them.
    in_quotes, bare : frozenset of int
        The columns of a text file whose numbers stand in quotation marks, and those whose do not.
    """

    cells: NDArray[np.object_]
    stored: NDArray[np.bool_]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64]
    sep: str | None
    quoted: bool = False
    in_quotes: frozenset[int] = frozenset()
    bare: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: slice | NDArray[np.bool_]) -> "Grid":
        """Keep the given rows."""
        return replace(
            self,
            cells=self.cells[rows],
            stored=self.stored[rows],
            lines=self.lines[rows],
            widths=self.widths[rows],
        )

    def filled(self, row: int) -> list[str]:
        """The cells of a row that are not empty."""
        return [cell for cell in self.cells[row] if cell]

    def sample(self) -> "Grid":
        """The first rows, without any notes that follow the last numbers among them."""
        for row in reversed(range(min(len(self), _SAMPLE))):
            if any(map(is_number, self.filled(row)[1:])):
                return self.take(slice(row + 1))
        return self.take(slice(_SAMPLE))

    def numeric_columns(self) -> NDArray[np.bool_]:
        """Which columns hold more numbers than words in the first rows."""
        columns = self.sample().cells[:30].T
        numbers = np.array([sum(map(is_number, column)) for column in columns])
        words = np.array([sum(map(is_word, column)) for column in columns])
        return numbers > words

    def marks_as_text(self, column: int) -> bool:
        """Whether a column's numbers are in quotation marks, or are stored as text in a sheet."""
        return not self.stored[:, column].any() if self.sep is None else column in self.in_quotes

    def has_bare_numbers(self) -> bool:
        """Whether any numbers are not marked as text, so that the marks mean something."""
        return bool(self.bare or self.stored.any())

    def place(self, row: int) -> str:
        """Name a row as an editor or a spreadsheet numbers it."""
        return f"{'row' if self.sep is None else 'line'} {self.lines[row]}"

    def quote(self, row: int) -> str:
        """Name a row and show how it starts."""
        return f"{self.place(row)} ({shown(', '.join(self.filled(row)))})"


def shown(text: str) -> str:
    """Quote text from a file for a message, cutting it short."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def tidy(text: str) -> str:
    """Compose accents and remove the invisible characters that exports leave behind."""
    text = text.replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    for invisible in "\ufeff\u200b\u200e\u200f\u2060":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))
