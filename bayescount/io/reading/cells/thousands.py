"""Notice whole numbers whose thousands mark was taken for a decimal mark.

Typed into a spreadsheet set to English, the counts 870 and 1.204 are stored as 870 and 1.204.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.cells.columns import Column
from bayescount.io.reading.notes import Notes


def with_thousands_checked(
    column: Column, values: NDArray[Any], decimal: str | None, notes: Notes
) -> NDArray[Any]:
    """A column's values, with a warning if its decimal marks may be thousands marks.

    A workbook's column is mended, if `decimal` says that points group digits.
    """
    if values.dtype.kind != "f" or decimal == "." or not _looks_grouped(values):
        return values
    fractional = np.isfinite(values) & (values != np.rint(values))
    row = int(fractional.argmax())
    cell = column.cells[row]
    example = f"{cell} on {column.body.place(row)}"
    if decimal is None:
        marks, grouping, plain = ("commas", ".", ",") if "," in cell else ("points", ",", ".")
        notes.add_once(
            "may be thousands",
            repr(column.name),
            f"In column {column.name!r} the {marks} may mark thousands: {example} was read as a "
            f"decimal number, but may be {values[row] * 1000:.0f}. If so, set "
            f'decimal="{grouping}"; if not, decimal="{plain}".',
        )
    elif column.stored[fractional].all():
        notes.add_once(
            "taken for thousands",
            repr(column.name),
            f"In column {column.name!r} the points were taken to mark thousands, so {example} is "
            f"{values[row] * 1000:.0f}. A number typed as 2.000 is stored as 2, and stays 2.",
        )
        values = np.where(fractional, np.rint(values * 1000), values)
        return values.astype(np.int64) if np.isfinite(values).all() else values
    return values


def _looks_grouped(values: NDArray[np.float64]) -> bool:
    """Whether small numbers with three decimals stand beside larger ones that have none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    is_whole = sizes == np.rint(sizes)
    whole = sizes[is_whole]
    fractional = sizes[~is_whole]
    if not len(whole) or not len(fractional) or fractional.min() < 1 or fractional.max() >= 1000:
        return False
    thousandths = np.rint(fractional * 1000)
    if not np.allclose(fractional * 1000, thousandths, rtol=0, atol=1e-6):
        return False
    # One true count in ten ends in 0, which a spreadsheet drops.
    if np.mean(thousandths % 10 != 0) < 0.5:
        return False
    common = is_whole.mean() >= 0.2 and whole.max() >= 100
    larger = is_whole.mean() >= 0.025 and np.median(whole) > 5 * np.median(fractional)
    return bool(common or larger)
