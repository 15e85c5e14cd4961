"""The rows of a forecast: each series at each coming time, with the predictors that it needs."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.frames import as_frame
from bayescount.design.design import Design
from bayescount.design.history import History, series_among
from bayescount.design.timeline import Timeline
from bayescount.errors import InputError, listing, printable
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows


class Future(NamedTuple):
    """New rows, by series and then by time."""

    frame: pd.DataFrame
    #: The times, under the series if there are several.
    index: pd.Index
    #: For a model with lagged columns: the past, followed by these rows.
    history: History | None


def _series_of(given: pd.DataFrame, known: pd.DataFrame) -> Array:
    """For each of the caller's rows, its position among the known series."""
    series = series_among(known, given)
    if (series < 0).any():
        unseen = ":".join(map(str, given[list(known)].iloc[int(series.argmin())]))
        raise InputError(
            f"data has the series {printable(unseen)}, which the fit did not see, so it has no "
            "past to continue. Use predict() for a new series."
        )
    return np.asarray(series)


def _given_rows(
    timeline: Timeline, given: pd.DataFrame, known: pd.DataFrame, steps: Array
) -> tuple[Array, Array]:
    """The series that the caller's rows are for, and the row (series, steps) for each time.

    Rows that name no series stand for every series. Rows that name no time are taken in order.
    """
    is_by_series = len(known.columns) > 0 and all(name in given for name in known)
    series = _series_of(given, known) if is_by_series else np.zeros(len(given), int)
    chosen, series = np.unique(series, return_inverse=True)
    if timeline.time in given:
        if given[timeline.time].isna().any():
            raise InputError(f"data has a missing value in {timeline.axis.name}.")
        ahead = timeline.axis.steps(given[timeline.time]) - steps[0]
    elif (np.bincount(series) == len(steps)).all():
        ahead = pd.Series(series).groupby(series).cumcount().to_numpy()
    else:
        raise InputError(
            f"data needs the column {timeline.axis.name}, or else one row for each of the "
            f"{len(steps):,} steps{' of each series' * is_by_series}."
        )
    used = np.flatnonzero((ahead >= 0) & (ahead < len(steps)))
    counts, rows = np.zeros((2, len(chosen), len(steps)), int)
    np.add.at(counts, (series[used], ahead[used]), 1)
    rows[series[used], ahead[used]] = used
    if (counts != 1).any():
        j, step = np.argwhere(counts != 1)[0]
        time = str(timeline.axis.labels(steps[[step]])[0]).removesuffix(" 00:00:00")
        where = f" of {listing(known.iloc[chosen[j]])}" if is_by_series else ""
        how_many = "several rows" if counts[j, step] else "no row"
        raise InputError(f"data has {how_many} for {timeline.axis.name} {printable(time)}{where}.")
    if is_by_series:
        return chosen, rows
    return np.arange(len(known)), np.tile(rows, (len(known), 1))


def _refuse_unknown(names: list[str], timeline: Timeline) -> None:
    if names:
        keys = " and ".join([*timeline.series_columns, timeline.time])
        raise InputError(
            f"The forecast needs the future values of {listing(names)}. Give them in data=, with "
            f"a row for each {printable(keys)}."
        )


def _with_lags(
    design: Design, history: History, frame: pd.DataFrame, timeline: Timeline
) -> tuple[pd.DataFrame, History]:
    """Future rows with their lagged columns, and the history that ends with them.

    Each future count is a placeholder, which the simulation of paths replaces.
    """
    last = history.steps[history.rows_of(design.table)].max()
    whole = history.extended(frame.assign(**dict.fromkeys(design.responses, 1)), until=last)
    for name in (name for name in design.equations.inputs if name in history.definitions):
        values = whole.table.columns[name].array[len(whole.steps) - len(frame) :]
        if (is_missing := pd.isna(values)).any():
            sources = history.raw_sources([name])
            _refuse_unknown([n for n in sources if n not in (*frame, *design.responses)], timeline)
            place = frame[[*timeline.series_columns, timeline.time]].iloc[int(is_missing.argmax())]
            raise InputError(
                f"The forecast has no value of {name} at {listing(place)}, because the table lacks "
                "a row or a value just before. Give every series its last steps, or forecast only "
                "the complete ones by naming them in data=."
            )
        frame = frame.assign(**{name: values})
    return frame, whole


def future_rows(design: Design, timeline: Timeline, horizon: int, data: Any) -> Future:
    """The `horizon` times after the last fitted one.

    A column that `data` lacks keeps its value, if that never changed within any series.
    """
    history, equations = design.table.history, design.equations
    past, firsts = design.table.frame(), first_rows(timeline.series)
    steps, named = timeline.steps.max() + np.arange(1, horizon + 1), list(timeline.series_columns)
    series, given, rows = np.arange(len(firsts)), pd.DataFrame(), None
    if data is not None:
        given = as_frame(data)
        series, rows = _given_rows(timeline, given, past[named].iloc[firsts], steps)
    carried = np.repeat(firsts[series], horizon)
    frame = past[named].iloc[carried].reset_index(drop=True)
    frame[timeline.time] = timeline.axis.labels(steps)[np.tile(np.arange(horizon), len(series))]
    index, needed = (
        frame.set_index([*named, timeline.time]).index,
        [*equations.inputs, *equations.group_columns],
    )
    if history is not None:
        past = history.given.take(history.rows_of(design.table)).frame()
    wanted = history.raw_sources(needed) if history else needed
    for name in (n for n in dict.fromkeys(wanted) if n not in (*frame, *design.responses)):
        codes = pd.factorize(past[name])[0]
        if rows is not None and name in given:
            frame[name] = given[name].array.take(rows.ravel())
        elif (codes == codes[firsts][timeline.series]).all():
            frame[name] = past[name].array.take(carried)
    lagged = history.definitions if history else {}
    _refuse_unknown([n for n in dict.fromkeys(needed) if n not in (*frame, *lagged)], timeline)
    if history is None:
        return Future(frame, index, None)
    frame, whole = _with_lags(design, history, frame, timeline)
    return Future(frame, index, whole)
