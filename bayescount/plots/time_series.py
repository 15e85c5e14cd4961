"""Counts over time: the data, the fit and its components, and a forecast."""

from itertools import cycle, product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescount.design.data.labels import positions
from bayescount.design.design import Design
from bayescount.design.timeline import Timeline
from bayescount.errors import InputError, listing, printable, unknown
from bayescount.fits.fit import Fit
from bayescount.numerics.laplace.indexed import sums
from bayescount.plots.canvas import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Entries,
    legend,
    panels,
    text,
)
from bayescount.plots.time_axis import band, coordinates, label_times, line
from bayescount.postestimation.prediction.components import mean_components
from bayescount.postestimation.prediction.latent_series import without_latent_series
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows
from bayescount.support.replication import Seed

#: By default at most this many series are shown. A caller may name up to `_MOST_NAMED`.
_MOST_SERIES, _MOST_NAMED = 6, 60
#: The colours of the endemic part, and then of each epidemic term.
_SHADES = ("#AAAAAA", SKY, PURPLE, GREEN, ORANGE)
_SUFFIXES = ("", "_lower", "_upper")


class _Past(NamedTuple):
    """The fitted times, by series and then by step. Several rows at one time are averaged."""

    series: Array
    steps: Array
    #: The counts, the fitted means, and those means without any latent series, each (R, times).
    counts: Array
    means: Array
    without_latent: Array | None
    #: Whether the count is only the lower end of a range.
    is_censored: Array
    #: For each response with epidemic terms: the parts of its mean, by name.
    components: dict[int, dict[str, Array]]

    @classmethod
    def of(cls, fit: Fit, timeline: Timeline) -> "_Past":
        likelihood, weights = fit.design.likelihood, fit.design.weights.frequencies
        cells, firsts = timeline.cells, first_rows(timeline.cells)

        def averaged(values: Array) -> Array:
            return np.asarray(
                sums(cells, values * weights, len(firsts)) / np.bincount(cells, weights)
            )

        rest, ends = without_latent_series(fit), likelihood.ends
        is_censored = np.zeros(len(cells), bool) if ends is None else ends[:, 0] < ends[:, 1]
        tables = mean_components(fit).values() if fit.design.equations.epidemic else []
        components = {
            j: {name: averaged(part.to_numpy()) for name, part in table.items()}
            for j, table in enumerate(tables)
            if len(table.columns) > 1
        }
        return cls(
            timeline.series[firsts],
            timeline.steps[firsts],
            averaged(likelihood.y.T),
            averaged(Predictive.of(fit).mean()),
            None if rest is None else averaged(rest.mean()),
            np.bincount(cells, is_censored) > 0,
            components,
        )


class _Forecast(NamedTuple):
    """A table from `Result.forecast`, with the series and the step of each row."""

    label: str
    table: pd.DataFrame
    series: Array
    steps: Array

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, design: Design, timeline: Timeline) -> "_Forecast":
        *keys, time = map(printable, (*timeline.series_columns, timeline.time))
        table = table if time in table else table.reset_index()
        needed = [printable(name) + suffix for name in design.responses for suffix in _SUFFIXES]
        if lacking := [name for name in (*keys, time, *needed) if name not in table]:
            raise InputError(
                f"forecast lacks {listing(lacking)}. Give a number of steps, or a table from this "
                "result's forecast() without paths=True."
            )
        series = _positions(_series_names(design, timeline), _names(table[keys]))
        return cls(label, table, series, timeline.axis.steps(table[time]))


def _names(keys: pd.DataFrame) -> pd.Index:
    """Each row's series as text. The labels of several columns are joined by colons."""
    return pd.Index([printable(":".join(map(str, row))) for row in keys.astype(object).to_numpy()])


def _series_names(design: Design, timeline: Timeline) -> pd.Index:
    firsts = first_rows(timeline.series)
    return _names(design.table.frame()[list(timeline.series_columns)].iloc[firsts])


def _positions(names: pd.Index, given: Any) -> Array:
    """The positions of some series among the fitted ones, which must have them all."""
    found = positions(names, pd.Series(given))
    if (found < 0).any():
        raise unknown("series", str(given[found.argmin()]), names)
    return found


def _timeline_of(design: Design) -> Timeline:
    return design.timeline or design.required_timeline("A plot of the series")


def chosen_series(design: Design, series: Any = None) -> Array:
    """The positions of the series to show. Of many, the default is those with the most counts."""
    timeline = _timeline_of(design)
    if series is None:
        totals = np.bincount(timeline.series, design.likelihood.y.sum(axis=1))
        is_few = len(totals) <= _MOST_SERIES
        return (
            np.arange(len(totals)) if is_few else np.argsort(-totals, kind="stable")[:_MOST_SERIES]
        )
    if not timeline.series_columns:
        raise InputError("series= chooses among several series, and this model has one.")
    given = list(series) if pd.api.types.is_list_like(series) else [series]
    if not 1 <= len(given) <= _MOST_NAMED:
        raise InputError(f"series= takes from 1 to {_MOST_NAMED} labels, and not {len(given):,}.")
    return _positions(_series_names(design, timeline), given)


def _forecasts(result: Result, forecast: Any, random_seed: Seed) -> list[_Forecast]:
    """The forecasts to draw, with the widest interval first."""
    design = fit_of(result).design
    if forecast is None:
        return []
    if isinstance(forecast, pd.DataFrame):
        tables = {"its interval": forecast}
    elif isinstance(forecast, Integral):
        tables = {
            f"{share:.0%}": result.forecast(forecast, interval=share, random_seed=random_seed)  # type: ignore[arg-type]
            for share in (0.95, 0.5)
        }
    else:
        raise InputError("forecast takes a number of steps, or the table that forecast() returns.")
    return [_Forecast.of(*each, design, _timeline_of(design)) for each in tables.items()]


def _draw_past(ax: Axes, timeline: Timeline, past: _Past, series: int, response: int) -> Entries:
    axis, own = timeline.axis, past.series == series
    steps, counts, is_censored = past.steps[own], past.counts[response, own], past.is_censored[own]
    x, size = coordinates(axis, steps), 3.5 if len(steps) < 120 else 2
    style: dict[str, Any] = {"color": "black", "markersize": size, "zorder": 3}
    entries: Entries = [(ax.plot(x[~is_censored], counts[~is_censored], "o", **style)[0], "data")]
    if is_censored.any():
        [lowest] = ax.plot(x[is_censored], counts[is_censored], "^", mfc="none", **style)
        entries.append((lowest, "at least"))
    entries.append((line(ax, axis, steps, past.means[response, own], color=BLUE, lw=1.2), "fit"))
    if past.without_latent is not None:
        rest = line(ax, axis, steps, past.without_latent[response, own], color=ORANGE, lw=1.2)
        entries.append((rest, "without the latent series"))
    # A term has the same colour in the panel of each response.
    names = dict.fromkeys(name for parts in past.components.values() for name in parts)
    colours, below = dict(zip(names, cycle(_SHADES))), np.zeros(len(steps))
    for name, part in past.components.get(response, {}).items():
        ends = np.array([below, below + part[own]])
        entries.append((band(ax, axis, steps, ends, color=colours[name], alpha=0.5), name))
        below = ends[1]
    return entries


def _draw_fan(
    ax: Axes, timeline: Timeline, forecasts: list[_Forecast], series: int, response: str
) -> Entries:
    entries: Entries = []
    for depth, forecast in enumerate(forecasts, 1):
        rows = np.flatnonzero(forecast.series == series)
        if not len(rows):
            continue
        rows = rows[np.argsort(forecast.steps[rows])]
        columns = [printable(response) + suffix for suffix in _SUFFIXES]
        steps, values = forecast.steps[rows], forecast.table[columns].to_numpy(float)[rows].T
        if not entries:
            mean = line(ax, timeline.axis, steps, values[0], color=VERMILION, lw=1.4)
            entries.append((mean, "forecast"))
        shade = band(ax, timeline.axis, steps, values[1:], color=VERMILION, alpha=0.16 * depth)
        entries.append((shade, forecast.label))
    return entries


@with_all_rows
def series(
    result: Result,
    forecast: int | pd.DataFrame | None = None,
    *,
    series: Any = None,
    response: str | None = None,
    random_seed: Seed = 0,
    ax: Any = None,
) -> Any:
    """Plot counts over time, with the fitted mean, its components and a forecast.

    There is a panel for each series and response, and lines break where a time is missing. With
    an ``ar1`` term, a second line is the fit with the latent series at 0. With ``epidemic`` terms,
    the fitted mean is shaded by its endemic and epidemic parts. If a series has several rows at
    one time, their average is shown.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        A fit with ``time=``, or with one ``ar1`` term.
    forecast : int or pandas.DataFrame, optional
        The number of steps to forecast, with 50% and 95% intervals for a new count. If the
        forecast needs future predictors, give the table that ``result.forecast`` returns.
    series : label or list of labels, optional
        The series to show. By default all are shown, or the 6 with the highest total counts.
    response : str, optional
        The one response to show. By default all are shown.
    random_seed : int, numpy.random.Generator or None
        The seed of the forecast's paths.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on, one for each series and response. A single one shows the first. By
        default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: an array if there are several panels. Numbers and dates are
        their own coordinates, and a period or an ISO week is at its first day.

    Examples
    --------
    >>> import bayescount as bc
    >>> cases = [3, 5, 4, 8, 12, 9, 14, 11, 7, 5, 2, 3, 1, 4, 6, 9, 13, 15, 12, 16]
    >>> table = {"year": range(2001, 2021), "cases": cases}
    >>> fit = bc.Model("cases ~ ar1(year)", table, "poisson").fit_mle()
    >>> ax = bc.plots.series(fit, forecast=5)
    """
    fit = fit_of(result)
    design, timeline = fit.design, _timeline_of(fit.design)
    if response is not None and response not in design.responses:
        raise unknown("response", response, design.responses)
    responses, chosen = [response] if response else design.responses, chosen_series(design, series)
    shown = list(product(chosen, responses))[: 1 if isinstance(ax, Axes) else None]
    past, forecasts = _Past.of(fit, timeline), _forecasts(result, forecast, random_seed)
    names, columns = _series_names(design, timeline), 1 if len(chosen) == 1 else 2
    axes = panels(ax, len(shown), (8.5, 3.4) if columns == 1 else (5.6, 2.6), columns)
    found: dict[str, Any] = {}
    for panel, (own, name) in zip(axes, shown, strict=True):
        entries = _draw_past(panel, timeline, past, own, design.responses.index(name))
        entries += _draw_fan(panel, timeline, forecasts, own, name)
        found |= {label: handle for handle, label in entries}
        steps = np.concatenate([each.steps[each.series == own] for each in (past, *forecasts)])  # type: ignore[attr-defined]
        label_times(panel, timeline.axis, steps.min(), steps.max())
        panel.set_ylabel(text(f"{'mean ' * timeline.has_repeats}{name}"))
        if levels := design.response_type.levels:
            panel.set_yticks(range(len(levels)), list(map(text, levels)))
        if timeline.series_columns:
            title = f"{':'.join(timeline.series_columns)} {names[own]}"
            if series is None and len(chosen) < len(names):
                title += f", rank {list(chosen).index(own) + 1} of {len(names):,} by total"
            panel.set_title(text(title), loc="left", fontsize=10)
    above = (0, 1.12 if timeline.series_columns else 1)
    entries = [(handle, label) for label, handle in found.items()]
    style = {"ncols": 3 if columns > 1 else 6, "fontsize": 8, "columnspacing": 1.2}
    legend(axes[0], entries, loc="lower left", bbox_to_anchor=above, **style)
    return axes[0] if len(axes) == 1 else np.array(axes)
