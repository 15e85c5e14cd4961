"""The levels of an ``ar1`` term: each is one time of one series."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayescount.design.data.table import Table
from bayescount.design.data.time import TimeAxis
from bayescount.design.matrices.levels import Levels
from bayescount.errors import InputError, printable
from bayescount.latent.ar1 import AR1
from bayescount.latent.bym2 import BYM2
from bayescount.latent.kronecker import Kronecker
from bayescount.latent.structure import Structure
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows


class SeriesLevels:
    """Levels whose last factor is the time. Any earlier factors separate the series.

    With an `adjacency` matrix, the series are areas whose effects are alike between neighbours.
    """

    def __init__(
        self, levels: Levels, time: str, table: Table, adjacency: csr_array | None
    ) -> None:
        self._levels, self._time = levels, time
        self.axis = TimeAxis.of(time, table.columns[time])
        *of_series, times = levels.factor_codes
        self._series_keys = _keys(of_series, len(levels)).unique().sort_values()
        #: Each level's series, counted from 0, and its step.
        self.series = self._series_keys.get_indexer(_keys(of_series, len(levels)))
        self.steps = self.axis.steps(levels.factor_values[-1])[times]
        self.adjacency = adjacency
        self._areas = None if adjacency is None else BYM2(adjacency)
        links = AR1(self.series, self.steps)
        self._require_usable(links)
        self.structure = self._structure_at(self.series, self.steps) if self._areas else links

    def _require_usable(self, links: AR1) -> None:
        if not len(links.gaps):
            raise InputError(
                f"ar1() needs a series with two times or more, and each series of "
                f"{self._levels.name} has one. Use an independent random effect, (1 | g)."
            )
        if (is_same := links.gaps == 0).any():
            first, second = self._levels.labels[
                [links.earlier[is_same][0], links.later[is_same][0]]
            ]
            raise InputError(
                f"{first} and {second} are the same time, in steps of {self.axis.step}. Write each "
                f"time of {self.axis.name} in one way."
            )

    def _structure_at(self, series: Array, steps: Array) -> Structure:
        """The space-time structure of levels that hold every area at each of their times."""
        assert self._areas is not None
        distinct, times = np.unique(steps, return_inverse=True)
        grid = np.empty((len(distinct), self._areas.size), int)
        grid[times, series] = np.arange(len(steps))
        return Kronecker(AR1(0 * distinct, distinct), self._areas, grid)

    def map_notes(self) -> list[str]:
        """Statements on the islands and the parts of any map, and on its areas that have no row."""
        if self._areas is None:
            return []
        levels = self._levels
        with_rows = self.series[levels.codes].max() + 1
        return self._areas.notes(printable(levels.columns[0]), levels.factor_values[0], with_rows)

    def locate(self, table: Table) -> tuple[Array, Array]:
        """The series and the step of each new row. Unseen series are numbered after the others."""
        keys = _keys(self._levels.factor_codes_of(table)[:-1], len(table))
        series = self._series_keys.get_indexer(keys)
        is_unseen = series < 0
        series[is_unseen] = len(self._series_keys) + pd.factorize(keys[is_unseen])[0]
        return series, self.axis.steps(table.columns[self._time])

    def among_unseen(self, table: Table, codes: Array) -> tuple[Structure, Array] | None:
        """The structure of the levels that new rows have and the fit had not, if there are any.

        With it comes the position there of the level whose code is -1, then of -2, and so on.
        """
        if (codes >= 0).all() or not self._levels.are_given_in(table):
            return None
        rows = np.flatnonzero(codes < 0)
        rows = rows[first_rows(codes[rows])]
        positions = np.zeros(-codes.min(), int)
        series, steps = (each[rows] for each in self.locate(table))
        if self._areas is None or series.max() >= self._areas.size:
            positions[-1 - codes[rows]] = np.arange(len(rows))
            return AR1(series, steps), positions
        distinct, times = np.unique(steps, return_inverse=True)
        positions[-1 - codes[rows]] = times * self._areas.size + series
        all_times, all_areas = np.indices((len(distinct), self._areas.size)).reshape(2, -1)
        return self._structure_at(all_areas, distinct[all_times]), positions

    def innovations(
        self, values: Array, shape: tuple[int, int], generator: np.random.Generator
    ) -> Array:
        """Standardised shocks (q, series) at one time. On a map, neighbours' are alike."""
        noise = generator.standard_normal(shape)
        if self._areas is not None:
            own = slice(self._areas.size)
            noise[:, own] = self._areas.correlate_noise(values[1:], noise[:, own], generator)
        return noise


def _keys(codes: list[Array], count: int) -> pd.MultiIndex:
    """One key for each combination of some codes. With no codes, all `count` keys are equal."""
    return pd.MultiIndex.from_arrays([np.zeros(count, int), *codes])
