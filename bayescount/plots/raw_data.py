"""Plots of the data, before any fit."""

from itertools import combinations, cycle
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.plots.canvas import GREY, SERIES, count_bins, legend, panels, text
from bayescount.support.compilation import Array
from bayescount.workflow.exploration import Exploration, design_of

_MOST_PREDICTORS = 12


def _drawn_ranges(design: Design) -> Array:
    """The range (n, 2) of each count of the first response, as it is drawn.

    A range with no upper end stops a little above the others.
    """
    likelihood = design.likelihood
    if likelihood.ends is None:
        return likelihood.y[:, [0, 0]]
    largest = likelihood.ends[np.isfinite(likelihood.ends)].max()
    return np.asarray(np.minimum(likelihood.ends, np.ceil(1.2 * largest) + 1))


def _spread_evenly(ranges: Array, weights: Array, bin_starts: Array) -> Array:
    """The height of each bar when censored counts are spread evenly over their ranges (m, 2)."""
    distinct, codes = np.unique(ranges, axis=0, return_inverse=True)
    low, high = distinct.T[..., None]
    shares_below = ((np.r_[bin_starts, np.inf] - low) / (high - low + 1)).clip(0, 1)
    return np.asarray(np.bincount(codes.ravel(), weights) @ np.diff(shares_below))


def exploration(explored: Exploration, *, axes: Any = None) -> Array:
    """Plot the data before a fit: histograms of the responses, and scatter plots.

    The responses are plotted against each other, and against the first 12 predictors. Points are
    jittered a little, to show ties. A censored count is a grey line along its range, and in the
    histogram is spread evenly over that.

    Parameters
    ----------
    explored : Exploration
        The result of `bayescount.explore`.
    axes : sequence of matplotlib.axes.Axes, optional
        The axes to draw on: one for each response, each pair of responses and each predictor. By
        default a new figure is made.

    Returns
    -------
    array of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> axes = bc.plots.exploration(bc.explore("satellites ~ width", crabs))
    >>> len(axes)
    2
    """
    if not isinstance(explored, Exploration):
        raise InputError("plots.exploration takes the result of bayescount.explore(formula, data).")
    design = design_of(explored)
    responses, y = design.responses, design.likelihood.y
    predictors = design.equations.predictors[:_MOST_PREDICTORS]
    pairs = list(combinations(range(len(responses)), 2))
    every = panels(axes, len(responses) + len(pairs) + len(predictors), (3.4, 2.7))
    remaining, generator = iter(every), np.random.default_rng(0)
    rows = generator.permutation(len(y))[:3000]
    shown = y[rows] + generator.uniform(-0.15, 0.15, y[rows].shape)
    ranges, weights = _drawn_ranges(design), design.weights.frequencies
    is_exact = ranges[:, 0] == ranges[:, 1]
    is_point = is_exact[rows]
    style: dict[str, Any] = {
        "markersize": 3.5,
        "alpha": 0.6,
        "linestyle": "none",
        "markeredgewidth": 0,
    }

    for name, column, (colour, _) in zip(responses, y.T, cycle(SERIES)):
        ax = next(remaining)
        bin_starts = count_bins(column.max() if is_exact.all() else ranges.max(), 30)
        frequencies = np.histogram(column, np.r_[bin_starts, np.inf], weights=weights * is_exact)[0]
        step = np.diff(bin_starts)[-1]  # zero's bar is drawn as wide as the rest
        centres = np.r_[(1 - step) / 2, bin_starts[1:] + (step - 1) / 2]
        ax.bar(centres, frequencies, 0.88 * step, color=colour)
        if not is_exact.all():
            heights = _spread_evenly(ranges[~is_exact], weights[~is_exact], bin_starts)
            bars = ax.bar(centres, heights, 0.88 * step, frequencies, color=GREY, alpha=0.5)
            legend(ax, [(bars, "censored")], fontsize="small")
        pooled = f" (0, then {step} counts a bar)" if step > 1 else ""
        ax.set(xlabel=text(name) + pooled, ylabel="frequency")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    for j, k in pairs:
        ax = next(remaining)
        ax.plot(shown[:, j], shown[:, k], "o", color="black", **style)
        ax.set(xlabel=text(responses[j]), ylabel=text(responses[k]))
    for name, ax in zip(predictors, remaining, strict=True):
        variable = design.variable(name)
        levels = variable.levels
        if levels is None:
            x = variable.read(design.table).to_numpy()[rows]
            ax.tick_params("x", labelrotation=30 * (variable.kind == "date"))
        else:
            x = variable.coded(design.table).cat.codes.to_numpy()[rows]
            x = x + generator.uniform(-0.2, 0.2, len(rows))
            ax.set_xticks(range(len(levels)), map(text, levels), rotation=30 * (len(levels) > 3))
        lines = [
            ax.plot(x[is_point], c[is_point], m, color=colour, **style)[0]
            for c, (colour, m) in zip(shown.T, cycle(SERIES))
        ]
        if not is_point.all():
            ax.vlines(x[~is_point], *ranges[rows][~is_point].T, color=GREY, alpha=0.3, linewidth=1)
        ax.set(xlabel=text(name), ylabel=text(responses[0]) if len(responses) == 1 else "count")
        if len(responses) > 1 and name == predictors[0]:
            legend(ax, list(zip(lines, responses, strict=True)), fontsize="small")
    for ax in every:
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return np.array(every)
