"""Times along the horizontal axis of a plot, and lines that break at their gaps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayescount.design.data.time import TimeAxis, on_the_clock
from bayescount.design.data.time_text import is_iso_week
from bayescount.plots.canvas import text
from bayescount.support.compilation import Array

_MOST_TICKS = 5


def coordinates(axis: TimeAxis, steps: Array) -> Array:
    """Where some steps are drawn: at their numbers or dates, or at their categories' positions."""
    if axis.unit == "category":
        return steps
    times = axis.times(steps)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    return np.asarray(times if axis.unit == "number" else on_the_clock(times))


def label_times(ax: Axes, axis: TimeAxis, first: int, last: int) -> None:
    """Label an axis that runs from one step to another."""
    ax.set_xlabel(text(axis.name))
    if axis.unit == "category" or is_iso_week(axis.latest_label):
        steps = np.arange(first, last + 1, (last - first) // _MOST_TICKS + 1)
        ax.set_xticks(coordinates(axis, steps), list(map(text, axis.labels(steps))))
    elif axis.unit == "number":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    else:
        locator = AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def broken_at_gaps(axis: TimeAxis, steps: Array, values: Array) -> tuple[Array, Array]:
    """The coordinates of increasing steps, and their values (..., n), with a NaN in each gap."""
    after = np.flatnonzero(np.diff(steps) > 1) + 1
    filled = np.insert(steps, after, steps[after - 1] + 1)
    return coordinates(axis, filled), np.insert(values.astype(float), after, np.nan, axis=-1)


def line(ax: Axes, axis: TimeAxis, steps: Array, values: Array, **style: Any) -> Line2D:
    """Draw a line that breaks at gaps. A time with a gap on both sides gets a dash of its own."""
    x, y = broken_at_gaps(axis, steps, values)
    is_blank = np.isnan(np.r_[np.nan, y, np.nan])
    if (is_alone := is_blank[:-2] & is_blank[2:]).any():
        style |= {"marker": "_", "markevery": is_alone.tolist()}
    return ax.plot(x, y, **style)[0]


def band(ax: Axes, axis: TimeAxis, steps: Array, ends: Array, **style: Any) -> Any:
    """Shade between a lower and an upper end (2, n), but not across gaps."""
    x, (lower, upper) = broken_at_gaps(axis, steps, ends)
    if len(steps) == 1:
        return ax.vlines(x, lower, upper, linewidth=6, **style)
    return ax.fill_between(x, lower, upper, linewidth=0, **style)
