"""Where a design's rows lie in time: the series that each is in, and its step."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayescount.design.data.table import Table
from bayescount.design.data.time import TimeAxis, time_label
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows' times, whatever the order of the rows."""

    #: The column of times, and the columns that separate the series. There may be none of those.
    time: str
    series_columns: tuple[str, ...]
    axis: TimeAxis
    #: Each row's series, counted from 0 in the order of the labels, and its step.
    series: Array
    steps: Array

    @classmethod
    def of(cls, table: Table, time: str, series_columns: Sequence[str]) -> "Timeline":
        """The timeline of a table's rows."""
        axis, series = TimeAxis.of(time, table.columns[time]), np.zeros(len(table), int)
        for name in series_columns:
            codes, labels = pd.factorize(table.columns[name], sort=True)
            series = np.unique(series * len(labels) + codes, return_inverse=True)[1]
        return cls(time, tuple(series_columns), axis, series, axis.steps(table.columns[time]))

    @cached_property
    def order(self) -> Array:
        """The rows by series, and within each series by time."""
        return np.lexsort([self.steps, self.series])

    @cached_property
    def _repeats(self) -> Array:
        """The places in `order` at which the next row has the same series and the same time."""
        series, steps = self.series[self.order], self.steps[self.order]
        return np.flatnonzero((np.diff(series) == 0) & (np.diff(steps) == 0))

    @property
    def has_repeats(self) -> bool:
        """Whether some series has several rows at one time."""
        return bool(len(self._repeats))

    def require_no_repeats(self, table: Table) -> None:
        """Refuse a time that a series has twice."""
        if not self.has_repeats:
            return
        first, second = self.order[self._repeats[0] :][:2]
        time = time_label(table.columns[self.time].iloc[second])
        where = f" for the same {listing(self.series_columns)}" * bool(self.series_columns)
        raise InputError(
            f"{self.axis.name} has the time {time} twice{where}: "
            f"in {table.row(first)} and in {table.row(second)}. Name the column that separates "
            "the series with series=, or add up the counts at each time."
        )

    @cached_property
    def cells(self) -> Array:
        """Each row's combination of a series and a time, counted from 0 as they come in `order`."""
        distinct, ranks = np.unique(self.steps, return_inverse=True)
        return np.unique(self.series * len(distinct) + ranks, return_inverse=True)[1]

    @property
    def longest_span(self) -> int:
        """The greatest number of steps between two rows of one series."""
        ends = pd.Series(self.steps).groupby(self.series).agg(["min", "max"])
        return int((ends["max"] - ends["min"]).max())

    def pairs(self, lag: int) -> tuple[Array, Array]:
        """The earlier and the later row of each two in one series that are `lag` steps apart.

        Where a series has several rows at one time, the first stands for them all.
        """
        distinct, ranks = np.unique(self.steps, return_inverse=True)
        keys = self.series * len(distinct) + ranks
        rows = first_rows(keys)
        ahead = np.searchsorted(distinct, self.steps[rows] + lag).clip(max=len(distinct) - 1)
        wanted = self.series[rows] * len(distinct) + ahead
        later = rows[np.searchsorted(keys[rows], wanted).clip(max=len(rows) - 1)]
        is_pair = (keys[later] == wanted) & (self.steps[later] == self.steps[rows] + lag)
        return rows[is_pair], later[is_pair]

    def description(self, table: Table) -> str:
        """For a summary: the first and the last time, the step, and any gaps."""
        column, ends = table.columns[self.time], [self.steps.argmin(), self.steps.argmax()]
        first, last = map(time_label, column.iloc[ends])
        text = f"{self.axis.name}, {first} to {last} in steps of {self.axis.step}"
        if self.series_columns:
            text += f", in {self.series.max() + 1:,} series"
        is_within = np.diff(self.series[self.order]) == 0
        missing = int((np.diff(self.steps[self.order])[is_within] - 1).clip(0).sum())
        if missing:
            weekends = " (weekends are gaps)" * self.axis.skips_weekends(self.steps)
            text += f", with {missing:,} missing{weekends}"
        return text


def successive_rows(timeline: Timeline | None, rows: int, lag: int = 1) -> tuple[Array, Array]:
    """The pairs of rows that are `lag` steps apart: in time, or else in the table's order."""
    if timeline is not None:
        return timeline.pairs(lag)
    earlier = np.arange(max(rows - lag, 0))
    return earlier, earlier + lag
