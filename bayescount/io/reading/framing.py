"""Turn a grid of cells into a DataFrame."""

import pandas as pd

from bayescount.io.reading.cells.codes import holds_codes
from bayescount.io.reading.cells.columns import Column, as_text, convert
from bayescount.io.reading.cells.decimals import find_decimal
from bayescount.io.reading.cells.thousands import with_thousands_checked
from bayescount.io.reading.grid import Grid
from bayescount.io.reading.layout.blocks import filled_down, report_blocks
from bayescount.io.reading.layout.parting import Header, split_grid
from bayescount.io.reading.named import NamedColumns
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.totals.policy import rows_to_keep


def table_from(
    grid: Grid,
    header: Header,
    decimal: str | None,
    dash: str,
    totals: str,
    named: NamedColumns,
    notes: Notes,
) -> pd.DataFrame:
    """Find the table in a grid that has no empty rows, and give each column its type."""
    positions, body = split_grid(grid, header, totals, notes)
    named.require_among(positions)
    body = filled_down(body, (positions[name] for name in named.fill_down))
    report_blocks(positions, body, notes)
    columns = [Column(name, body, position, dash) for name, position in positions.items()]
    text = {each.name for each in columns if each.name in named.text or holds_codes(each, notes)}
    others = [column for column in columns if column.name not in text]
    mark = decimal or find_decimal(others, grid.sep)

    # Totals go first, since their labels may stand in a column of numbers.
    numbers = {each.name: each.numbers(mark) for each in others if each.share_of_numbers() > 0.5}
    labels = {c.name: c.cells for c in columns if c.name in text or c.share_of_numbers() < 1}
    keep = rows_to_keep(numbers, labels, body.quote, totals, notes)
    if keep is not None:
        body = body.take(keep)
        columns = [Column(name, body, position, dash) for name, position in positions.items()]

    values = {}
    for column in columns:
        converted = as_text(column, notes) if column.name in text else convert(column, mark, notes)
        values[column.name] = with_thousands_checked(column, converted, decimal, notes)
    return pd.DataFrame(values)
