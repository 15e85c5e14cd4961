"""The search for the bandwidth of a geographically weighted fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from bayescount.errors import InputError
from bayescount.plots.canvas import BLUE, GREY, VERMILION, Entries, legend, panels
from bayescount.results.local import LocalResult


def bandwidth(result: LocalResult, *, ax: Axes | None = None) -> Axes:
    """Plot the AICc of each bandwidth that the search tried, and that of the global fit.

    Parameters
    ----------
    result : LocalResult
        A result of `Model.fit_local` that searched for its bandwidth.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescount as bc
    >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
    >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
    >>> ax = bc.plots.bandwidth(model.fit_local(["lon", "lat"], progressbar=False))
    """
    if not isinstance(result, LocalResult) or result.search.empty:
        raise InputError("This plot takes a result of fit_local that searched for its bandwidth.")
    [ax], curve, overall = panels(ax), result.search.replace(np.inf, np.nan), result.global_fit.aicc
    entries: Entries = [
        (ax.semilogx(curve.index, curve, "o-", color=BLUE, markersize=3)[0], "local"),
        (ax.plot(result.bandwidth, curve.min(), "o", color=VERMILION)[0], "chosen"),
        (ax.axhline(overall, color=GREY, linestyle="--"), "global"),
    ]
    span = max(1.5 * (overall - curve.min()), 30)  # the narrowest bandwidths are far off
    ax.set_ylim(min(curve.min(), overall) - span / 15, min(ax.get_ylim()[1], curve.min() + span))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    unit = " (km)" if result.distance == "great_circle" else ""
    ax.set(xlabel="bandwidth" + (" (nearest rows)" if result.adaptive else unit), ylabel="AICc")
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax
