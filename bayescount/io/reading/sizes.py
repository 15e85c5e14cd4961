"""The largest inputs that are read. Each is checked before the memory for it is taken."""

from bayescount.errors import InputError

MAX_FILE_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 50_000_000

KEEP_LESS = "Keep only the rows and columns that the analysis needs."


def require_extent(what: str, rows: int, columns: int, advice: str) -> None:
    """Refuse a rectangle of cells that is past a limit."""
    for size, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > limit:
            raise InputError(f"{what} spans {size:,} {unit}; the limit is {limit:,}. {advice}")


def require_cells_in_all_sheets(cells: int) -> None:
    """Refuse a workbook that is too large in a format whose sheets can only be loaded together."""
    if cells > MAX_CELLS:
        raise InputError(
            f"The sheets span {cells:,} cells in all; the limit is {MAX_CELLS:,}. "
            "Save the one sheet as CSV."
        )


def require_table_size(what: str, rows: int, columns: int, unpacked: int = 0) -> None:
    """Refuse a Parquet, Stata or SPSS file by the size that it declares."""
    require_extent(what, rows, columns, KEEP_LESS)
    if unpacked > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{what} unpacks to {unpacked:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}. "
            + KEEP_LESS
        )
