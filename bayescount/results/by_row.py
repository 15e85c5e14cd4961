"""Tables with a line for each row, which for a fit of a Dask table are Dask DataFrames."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.rows import Rows
from bayescount.errors import InputError
from bayescount.fits.fit import Fit
from bayescount.partitions.design import PartitionedDesign, design_on
from bayescount.support.partitions import Partitions, is_dask_frame

#: (a fit, new rows or None for its own, a generator) -> a table with their index.
Maker = Callable[[Fit, Any, np.random.Generator], Any]


def _of_partition(make: Maker, fit: Fit, seed: int, numbered: tuple[int, Any]) -> Any:
    number, rows = numbered
    generator = np.random.default_rng([seed, number])
    if isinstance(rows, Rows):
        return make(replace(fit, design=design_on(fit.design, rows)), None, generator)
    return None if rows is None or not len(rows) else make(fit, rows, generator)


def _or_empty(empty: Any, table: Any) -> Any:
    return empty if table is None else table


def _numbered(number: int, rows: Any) -> tuple[int, Any]:
    return number, rows


def is_on_dask(fit: Fit, data: Any) -> bool:
    """Whether `by_row` would give a Dask DataFrame."""
    return fit.design.is_partitioned and (data is None or is_dask_frame(data))


def by_row(fit: Fit, data: Any, make: Maker, generator: np.random.Generator | None = None) -> Any:
    """For new rows, or with None for the fitted ones. Any Dask result is still to be computed."""
    design, generator = fit.design, generator or np.random.default_rng(0)
    if not isinstance(design, PartitionedDesign):
        return make(fit, data, generator)
    is_dask, sample = is_on_dask(fit, data), design.sample
    fit = Fit(sample, fit.params, fit.uncertainty)
    if not is_dask:
        return make(fit, data, generator)
    import dask
    import dask.dataframe as dd

    seed, first = int(generator.integers(2**63)), np.arange(2)
    few = Rows(sample.table.take(first), sample.given_weights[first], [], [])
    empty = _of_partition(make, fit, seed, (0, few)).iloc[:0]
    if isinstance(getattr(empty, "columns", None), pd.MultiIndex):
        raise InputError(
            "Dask cannot hold that table's two levels of columns. Give rows in memory."
        )
    frame = design.required_source().frame if data is None else data
    rows = design.partitions() if data is None else Partitions(data.to_delayed())
    numbered = [dask.delayed(_numbered)(number, task) for number, task in enumerate(rows.tasks)]
    tables = Partitions(numbered).then(partial(_of_partition, make, fit, seed))
    empty = empty.set_axis(frame._meta.index)  # noqa: SLF001 (Dask's documented name for it)
    pieces = [dask.delayed(partial(_or_empty, empty))(task) for task in tables.tasks]
    return dd.from_delayed(pieces, empty, frame.divisions if frame.known_divisions else None)
