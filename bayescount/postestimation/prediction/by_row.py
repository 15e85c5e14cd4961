"""Tables with a line for each row, which for a fit of a Dask table are Dask DataFrames."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.rows import Rows
from bayescount.errors import DataWarning, InputError, warn
from bayescount.fits.fit import Fit
from bayescount.partitions.design import PartitionedDesign, design_on
from bayescount.partitions.parquet import with_every_column, with_folder_types
from bayescount.partitions.source import Choice
from bayescount.support.partitions import as_task, in_partition, is_dask_frame

#: (a fit, new rows or None for the fitted ones, a generator) -> a table with the rows' index.
Maker = Callable[[Fit, Any, np.random.Generator], Any]
_REPEATED_INDEX = (
    "The fit is of a table in memory, so the result is a pandas table, in the order of the rows. "
    "Its index repeats, so Dask's assign() would pair it with the wrong rows. Assign it to "
    "data.compute() instead."
)


def _of_fitted(make: Maker, fit: Fit, rows: Rows, generator: np.random.Generator) -> Any:
    return make(replace(fit, design=design_on(fit.design, rows)), None, generator)


@dataclass(frozen=True, eq=False)
class _Work:
    """What is done to each partition of a Dask table."""

    make: Maker
    fit: Fit
    #: Picks the fitted rows out of a partition. It is None for new rows.
    choice: Choice | None
    seed: int
    #: The result for a partition with no rows.
    empty: pd.DataFrame

    def __call__(self, number: int, frame: pd.DataFrame) -> pd.DataFrame:
        # A partition that is computed alone has the number 0, so its first row seeds it too.
        first_row = zlib.crc32(ascii(frame.iloc[:1].to_numpy(object).tolist()).encode())
        generator = np.random.default_rng([self.seed, number, first_row])
        if self.choice is None:
            if len(frame):
                return self.make(self.fit, frame, generator)
        elif rows := self.choice.rows(self.fit.design.table.facts or {}, frame):
            return _of_fitted(self.make, self.fit, rows, generator)
        return self.empty.set_axis(frame.index[:0])


def _of_partition(frame: pd.DataFrame, work: _Work, partition_info: Any = None) -> pd.DataFrame:
    number = partition_info["number"]
    return in_partition(partial(work, number), number, frame)


def _on_dask(design: PartitionedDesign, fit: Fit, data: Any, make: Maker, seed: int) -> Any:
    """A Dask DataFrame that Dask knows to have the same partitions as the table of its rows.

    Only `map_partitions` tells Dask so. Otherwise `assign` would pair rows by their index labels,
    which may repeat from one partition to the next.
    """
    sample, first = design.sample, np.arange(2)
    few = Rows(sample.table.take(first), sample.weights.values[first], [], [])
    empty = _of_fitted(make, fit, few, np.random.default_rng(seed)).iloc[:0]
    if isinstance(empty.columns, pd.MultiIndex):
        raise InputError(
            "Dask cannot hold that table's two levels of columns. Give rows in memory."
        )
    if data is None:
        source = design.required_source()
        source.require_unchanged()
        frame, choice = source.frame, source.choice
    else:
        frame, choice = with_folder_types(data), None
    empty = empty.set_axis(frame._meta.index)  # noqa: SLF001 (Dask's documented name for it)
    work = as_task(_Work(make, fit, choice, seed, empty))
    return with_every_column(frame).map_partitions(
        _of_partition, work, meta=empty, enforce_metadata=False, transform_divisions=False
    )


def is_on_dask(fit: Fit, data: Any) -> bool:
    """Whether `by_row` would give a Dask DataFrame."""
    return fit.design.is_partitioned and (data is None or is_dask_frame(data))


def by_row(fit: Fit, data: Any, make: Maker, generator: np.random.Generator | None = None) -> Any:
    """Apply `make` to new rows, or with `data=None` to the fitted ones. A Dask result is lazy."""
    design, generator = fit.design, generator or np.random.default_rng(0)
    if not isinstance(design, PartitionedDesign):
        table = make(fit, data, generator)
        if is_dask_frame(data) and not table.index.is_unique:
            warn(_REPEATED_INDEX, DataWarning)
        return table
    of_sample = Fit(design.sample, fit.params, fit.uncertainty)
    if not is_on_dask(fit, data):
        return make(of_sample, data, generator)
    return _on_dask(design, of_sample, data, make, int(generator.integers(2**63)))
