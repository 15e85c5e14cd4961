"""The past of each series, from which the lagged columns ``lag(x)`` and ``nearby(z)`` are filled.

The history holds every row that has a time, also those that the fit leaves out. A row that lacks a
lagged value, as the first of each series does, only conditions the fit.
"""

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from bayescount import limits
from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.labels import positions
from bayescount.design.data.table import Table
from bayescount.design.formulas.lags import Lagged, is_lagged
from bayescount.design.matching.neighbours import SavedAdjacency, adjacency_of, plain
from bayescount.design.timeline import Timeline
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows


def lagged_definitions(names: Iterable[str], columns: Collection[str]) -> dict[str, Lagged]:
    """The lagged columns among some names, each after those that it is computed from."""
    found: dict[str, Lagged] = {}
    for name in names:
        if is_lagged(name, columns):
            own = Lagged.named(name, columns)
            found |= lagged_definitions(own.inner.columns, columns) | {name: own}
    return found


def series_among(known: pd.DataFrame, given: pd.DataFrame) -> Array:
    """For each given row, the position of its series among the known ones, or -1.

    `known` has a row for each series, and the columns that separate the series.
    """
    own, found = [np.zeros(len(known), int)], [np.zeros(len(given), int)]
    for name, column in known.items():
        codes, labels = pd.factorize(column)
        own.append(codes)
        found.append(positions(pd.Index(labels), given[name]))
    return np.asarray(pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(found)))


class Sources(NamedTuple):
    """Where a lagged column takes its values from."""

    #: (n, n): the weight of each row's value in each row's lagged value.
    weights: csr_array
    #: Which rows have all the rows that they take from.
    are_found: Array


class History:
    """Rows with their series and steps, and the definitions of the lagged columns."""

    def __init__(
        self,
        table: Table,
        time_columns: tuple[str, ...],
        definitions: Mapping[str, Lagged],
        responses: Collection[str],
        graphs: Mapping[str, SavedAdjacency],
    ) -> None:
        *series_columns, time = time_columns
        #: The rows as the caller gave them, without the lagged columns. A saved file holds these.
        self.given = table
        self.definitions = definitions
        self.timeline = Timeline.of(table, time, series_columns)
        self.timeline.require_no_repeats(table)
        self.series, self.steps = self.timeline.series, self.timeline.steps
        self.known_series = table.frame()[series_columns].iloc[first_rows(self.series)]
        #: The lagged columns that are computed from a response, which a simulation must renew.
        self.feedback = _feedback(definitions, responses)
        self._neighbours = self._neighbour_weights(graphs)
        self._readers: dict[str, OptionColumn] = {}
        self._fill(table)

    def _neighbour_weights(self, graphs: Mapping[str, SavedAdjacency]) -> csr_array | None:
        """(series, series): what each series takes from each neighbour in ``nearby``."""
        if all(each.steps is not None for each in self.definitions.values()):
            return None
        names = list(self.known_series.columns)
        if len(names) != 1 or names[0] not in graphs:
            raise InputError(
                "nearby() needs the column of areas as series=, and their neighbours, as in "
                "series='district', neighbours={'district': edges}."
            )
        labels, saved = pd.Index(self.known_series[names[0]]), graphs[names[0]]
        if absent := set(saved["areas"]).difference(map(plain, labels)):
            raise InputError(
                f"nearby() needs the counts of {listing(sorted(map(str, absent)), 5)}."
            )
        adjacency = adjacency_of(saved, labels)
        return csr_array(adjacency @ diags_array(1 / np.maximum(adjacency.sum(axis=0), 1)))

    def _rows_at(self, series: Array, steps: Array) -> Array:
        """The row of each series at each step, or -1. Of several such rows, the last counts."""
        distinct, ranks = np.unique(self.steps, return_inverse=True)
        keys = self.series * len(distinct) + ranks
        order = np.argsort(keys, kind="stable")
        wanted = series * len(distinct) + np.searchsorted(distinct, steps)
        rows = order[np.searchsorted(keys[order], wanted, side="right") - 1]
        return np.where((self.series[rows] == series) & (self.steps[rows] == steps), rows, -1)

    def _sources(self, lagged: Lagged) -> Sources:
        count = len(self.steps)
        if lagged.steps is not None:
            targets, weights, are_found = np.arange(count), np.ones(count), np.ones(count, bool)
            rows = self._rows_at(self.series, self.steps - min(lagged.steps, 2**60))
        else:
            assert self._neighbours is not None
            are_found = self.series < self._neighbours.shape[0]  # a new series is not on the map
            size = np.diff(self._neighbours.indptr)[self.series[are_found]].sum()
            limits.require_within(size, limits.TABLE_CELLS, "Rows × neighbours", "Use fewer.")
            pairs = self._neighbours[self.series * are_found].tocoo()
            targets, weights = pairs.row, pairs.data
            rows = self._rows_at(pairs.col.astype(np.int64), self.steps[targets])
        are_found[targets[rows < 0]] = False
        kept = are_found[targets]
        matrix = csr_array((weights[kept], (targets[kept], rows[kept])), shape=(count, count))
        return Sources(matrix, are_found)

    def _fill(self, table: Table) -> None:
        """Compute every lagged column, with a missing value where it has none."""
        self.sources = {name: self._sources(own) for name, own in self.definitions.items()}
        for name, lagged in self.definitions.items():
            weights, are_found = self.sources[name]
            is_known = ~np.any([np.zeros(len(table)), *map(table.missing, lagged.inner.columns)], 0)
            are_found = are_found & (weights @ (~is_known).astype(float) == 0)
            known = np.flatnonzero(is_known)
            if not known.size:
                column = pd.Series(np.nan, table.index)
            elif lagged.steps is None:
                values = np.zeros(len(table))
                inner = self.inner_values(name, table.take(known))
                values[known] = inner.numbers(lagged.inner.label, "A value in nearby()")
                column = pd.Series(np.where(are_found, weights @ values, np.nan), table.index)
            else:  # values of any type are moved as they are
                [inner_column] = self.inner_values(name, table.take(known)).columns.values()
                taken = np.full(len(table), -1)
                taken[are_found] = np.searchsorted(known, weights[are_found].indices)
                if inner_column.dtype == bool:
                    inner_column = inner_column.astype("boolean")
                column = pd.Series(inner_column.array.take(taken, allow_fill=True), table.index)
            table = table.with_column(name, column)
        #: The rows with the lagged columns too.
        self.table = table

    def inner_values(self, name: str, table: Table) -> Table:
        """The one column that a lagged column takes from other rows, computed in some rows."""
        if name not in self._readers:
            self._readers[name] = OptionColumn(self.definitions[name].inner, table)
        return self._readers[name](table)

    def rows_of(self, fitted: Table) -> Array:
        """Where the rows of a table that was taken from the history stand in it."""
        assert self.given.positions is not None and fitted.positions is not None
        return np.searchsorted(self.given.positions, fitted.positions)

    def raw_sources(self, names: Iterable[str]) -> list[str]:
        """The table's own columns that some columns are, or are computed from."""
        found = []
        for name in names:
            own = self.definitions.get(name)
            found += self.raw_sources(own.inner.columns) if own else [name]
        return list(dict.fromkeys(found))

    def extended(self, frame: pd.DataFrame, until: float = np.inf) -> "History":
        """The history up to a step, followed by new rows, which replace any at the same times.

        Where the new rows lack a column, they take it from those that they replace.
        """
        timeline, past = self.timeline, self.given.frame()
        if absent := [n for n in (*timeline.series_columns, timeline.time) if n not in frame]:
            raise InputError(f"The new rows need {listing(absent)}, to find their lagged values.")
        Table.select(frame, [*timeline.series_columns, timeline.time]).require_complete(
            "Fill it in, or remove the row, to predict."
        )
        series = series_among(self.known_series, frame)
        if (is_new := series < 0).any():
            labels = pd.MultiIndex.from_frame(frame.loc[is_new, list(timeline.series_columns)])
            series[is_new] = len(self.known_series) + pd.factorize(labels)[0]
        steps = timeline.axis.steps(frame[timeline.time])
        replaced = np.where(steps <= until, self._rows_at(series, steps), -1)
        kept, columns = np.flatnonzero(self.steps <= until), {}
        for name in self.raw_sources(self.definitions):
            column = past[name].reset_index(drop=True)
            new = frame[name] if name in frame else column.reindex(replaced)
            columns[name] = pd.concat([column.iloc[kept], new], ignore_index=True)
        other = copy(self)
        other.series, other.steps = np.r_[self.series[kept], series], np.r_[self.steps[kept], steps]
        other._fill(Table(columns, pd.RangeIndex(len(other.steps))))  # noqa: SLF001
        return other

    def with_lagged_columns(self, frame: pd.DataFrame, needed: Iterable[str]) -> pd.DataFrame:
        """New rows with those lagged columns that they need and do not have."""
        names = [name for name in needed if name in self.definitions and name not in frame]
        if not names:
            return frame
        whole = self.extended(frame).table
        return frame.assign(**{n: whole.columns[n].array[len(whole) - len(frame) :] for n in names})


def _feedback(definitions: Mapping[str, Lagged], responses: Collection[str]) -> list[str]:
    """The lagged columns that depend on a response, each after those that it is computed from."""
    found: list[str] = []
    for name, own in definitions.items():
        if set(own.inner.columns) & {*responses, *found}:
            found.append(name)
    return found


def require_past_responses(
    names: Iterable[str], definitions: Mapping[str, Lagged], responses: Collection[str]
) -> None:
    """Refuse a predictor that reads a response at the row's own time."""
    for name in names:
        own = definitions.get(name)
        if own is None or own.steps:
            continue
        if set(own.inner.columns) & set(responses):
            raise InputError(
                f"{name} reads a response at the same time, so the rows would predict one another "
                "and have no likelihood. Use the time before, as in nearby(lag(y)), or a spatial "
                "random effect."
            )
        require_past_responses(own.inner.columns, definitions, responses)
