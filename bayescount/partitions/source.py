"""The caller's Dask table, and the rows of each partition that a model fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from bayescount import limits
from bayescount.design.equations import Equations
from bayescount.design.rows import Rows, choose_rows, needed_columns
from bayescount.design.specification import Specification
from bayescount.errors import InputError, NoRows
from bayescount.families.base import Family
from bayescount.support.fingerprints import FirstReading
from bayescount.support.partitions import Partitions
from bayescount.support.threads import one_thread_at_a_time


@dataclass(frozen=True, eq=False)
class Choice:
    """The parts of a model that decide which rows of a partition are fitted."""

    equations: Equations
    family: Family
    specification: Specification

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the model reads."""
        return needed_columns(self.equations, self.specification)

    @one_thread_at_a_time()
    def rows(self, facts: Mapping[str, Any], frame: pd.DataFrame) -> Rows | None:
        """The rows of a partition that are fitted, or None if there are none."""
        try:
            return choose_rows(frame, self.equations, self.family, self.specification, facts)
        except NoRows:
            return None


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Partitions as one table, joined as Dask's `compute` would join them and their categories."""
    from dask.dataframe.dispatch import concat

    return concat(list(frames), uniform=True)


def _itself(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


@dataclass(frozen=True, eq=False)
class Source:
    """A Dask DataFrame, and the choice of its rows.

    Each pass reads the table anew, and is refused if it finds other rows than the first pass did.
    """

    frame: Any
    choice: Choice
    reading: FirstReading = field(default_factory=FirstReading)

    def frames(self, columns: list[str] | None = None) -> Partitions:
        """Each partition's columns: by default, those that the model needs."""
        needed = self.choice.columns
        return Partitions.of_table(self.frame[columns or needed], needed, self.reading)

    def rows(self, facts: Mapping[str, Any]) -> Partitions:
        """Each partition's `Rows`."""
        return self.frames().then(partial(self.choice.rows, dict(facts)))

    def require_unchanged(self) -> None:
        """Read the table once, and refuse it if its rows are not those that were fitted."""
        self.frames().gather(len, "Checking the rows")

    def collected(self, rows: float) -> pd.DataFrame:
        """The table in this process: whole if that is small enough, or else the needed columns."""
        for columns in (list(self.frame.columns), self.choice.columns):
            if rows * len(columns) <= limits.TABLE_CELLS:
                return joined(self.frames(columns).gather(_itself, "Collecting the rows"))
        raise InputError(
            f"That needs all rows in one process, and this Dask table has {rows:,.0f} of "
            f"{len(columns)} columns, above the limit of {limits.TABLE_CELLS:,} numbers. Use "
            "fit_mle, fit_map or sample(method='laplace'), or a Model of data.sample(frac=0.1)."
        )
