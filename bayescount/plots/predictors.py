"""Plots of the mean, and of the residuals, against a predictor."""

from collections.abc import Mapping
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.plots.canvas import GREY, SERIES, Entries, legend, panels, text
from bayescount.postestimation.margins.cells import Cells
from bayescount.postestimation.margins.means import shown, summaries
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed

_LINES = ("-", "--", ":", "-.")
_MOST_POINTS = 5000


class _Axis(NamedTuple):
    """The values of a predictor that a plot shows, and where each stands."""

    values: Any
    positions: Array
    is_curve: bool
    #: The distinct values of the fitted rows, for a curve.
    seen: Array | None = None


def _axis(cells: Cells, variable: str) -> _Axis:
    if cells.levels(variable) is not None:
        levels = cells.values_of(variable)
        return _Axis(levels, np.arange(len(levels)), False)
    predictor = cells.design.variable(variable)
    seen = np.unique(predictor.read(cells.design.table))
    if given := cells.at.get(predictor.name):
        values = np.sort(np.array(given, seen.dtype if predictor.kind == "date" else float))
    elif predictor.kind == "date":
        values = seen[np.linspace(0, len(seen) - 1, 60).round().astype(int)]
    else:
        seen = seen.astype(float)
        values = seen if len(seen) == 2 else np.linspace(seen[0], seen[-1], 30)
    is_curve = len(values) > 2 or predictor.kind == "date"
    return _Axis(values, values if is_curve else np.arange(len(values)), is_curve, seen)


def _mean_label(design: Design, per_exposure: bool) -> str:
    if design.response_type.is_ordinal:
        return "mean level, from 0"
    return "mean per unit of exposure" if per_exposure else "mean count"


@with_all_rows
def effect(
    result: Result,
    variable: str,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    rate: bool = False,
) -> Axes:
    """Plot the mean count as one predictor varies, averaged over the fitted rows, with a band.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        The fitted model.
    variable : str
        The predictor or grouping on the horizontal axis.
    alpha : float
        The intervals have coverage 1 - alpha.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    by : str, optional
        Another predictor or grouping. Draws a line for each of its values, which shows an
        interaction.
    at : mapping, optional
        Values for any predictors, as in ``result.means``.
    rate : bool
        Show the mean per unit of exposure: with every offset at 0.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> ax = bc.plots.effect(fit, "width")
    """
    cells = Cells(fit_of(result), at, per_exposure=rate)
    design, axis = cells.design, _axis(cells, variable)
    if rate and not design.offsets:
        raise InputError("rate=True needs a model with an exposure or an offset.")
    if by == variable:
        raise InputError("by= must name another predictor.")
    strata = [{by: value} for value in cells.values_of(by)] if by else [{}]
    [ax], entries = panels(ax), Entries()
    curves = [summaries(cells, [s | {variable: v} for v in axis.values], alpha) for s in strata]
    lines = list(product(range(len(design.responses)), range(len(strata))))
    for line, (j, k) in enumerate(lines):
        mean, _, lower, upper = np.where(np.isfinite(curves[k]), curves[k], np.nan)[:, :, j].T
        colour = SERIES[(k if by else j) % len(SERIES)][0]
        marker = SERIES[line % len(SERIES)][1]
        words = [
            f"{name} = {shown(value, cells.values_of(name))}" for name, value in strata[k].items()
        ]
        name = ", ".join([design.responses[j]] * (not by or len(design.responses) > 1) + words)
        if axis.is_curve:
            ax.fill_between(axis.positions, lower, upper, color=colour, alpha=0.2, linewidth=0)
            style = _LINES[(j + k // len(SERIES)) % len(_LINES)]
            entries.append((ax.plot(axis.positions, mean, style, color=colour)[0], name))
        else:
            positions = axis.positions + (line - (len(lines) - 1) / 2) * min(0.1, 0.6 / len(lines))
            ax.vlines(positions, lower, upper, color=colour)
            entries.append((ax.plot(positions, mean, marker, color=colour)[0], name))
    if axis.is_curve and axis.seen is not None:
        ticks = axis.seen[(axis.seen >= axis.positions[0]) & (axis.seen <= axis.positions[-1])]
        ticks = ticks[:: 1 + len(ticks) // 500]
        ax.plot(
            ticks, np.full(len(ticks), 0.015), "|", color=GREY, transform=ax.get_xaxis_transform()
        )
    else:
        ax.set_xticks(axis.positions, [text(shown(value, axis.values)) for value in axis.values])
        ax.set_xlim(-0.5, len(axis.positions) - 0.5)
    is_date = variable not in cells.groups.names and design.variable(variable).kind == "date"
    ax.tick_params("x", labelrotation=30 * is_date)
    if not axis.is_curve and len(axis.positions) > 15:
        ax.tick_params("x", labelrotation=90, labelsize=min(8, 380 / len(axis.positions)))
    label = f"{_mean_label(design, rate)}, with {100 * (1 - alpha):g}% interval"
    ax.set(xlabel=text(variable), ylabel=label, ylim=(0, None))
    legend(ax, entries)
    return ax


def _bin_means(x: Array, values: Array, weights: Array, is_category: bool) -> Array:
    """For up to ten bins of rows: the mean x, the mean value and its standard error, (3, bins)."""
    count = int(np.clip(len(x) // 15, 2, 10))
    edges = (
        np.unique(x)
        if is_category
        else np.unique(np.quantile(x, np.arange(count) / count, method="lower"))
    )
    bins = np.searchsorted(edges, x, side="right") - 1
    totals = np.bincount(bins, weights)
    positions, means = (np.bincount(bins, weights * each) / totals for each in (x, values))
    return np.array([positions, means, np.sqrt(np.cov(values, aweights=weights, ddof=0) / totals)])


@with_all_rows
def residuals(
    result: Result,
    against: str | None = None,
    *,
    kind: str = "quantile",
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot residuals against the fitted means or a predictor, with the means of bins of rows.

    Under a good fit the cloud has no shape, and the bins' bars of two standard errors cross 0.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        The fitted model.
    against : str, optional
        The predictor on the horizontal axis. By default the fitted means are there.
    kind : {"quantile", "pearson", "deviance", "response"}
        The kind of residual, as in `MLEResult.residuals`. A ``quasipoisson`` fit has no quantile
        residuals, and shows Pearson ones instead.
    random_seed : int, numpy.random.Generator or None
        The seed for quantile residuals.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> ax = bc.plots.residuals(fit, "width")
    """
    fitted, generator = Predictive.for_checks(fit_of(result)), np.random.default_rng(0)
    design = fitted.design
    kind = "pearson" if kind == "quantile" and not design.response_type.has_likelihood else kind
    effects = "fitted" if kind == "deviance" else fitted.effects
    values = result.residuals(kind, random_seed=random_seed, effects=effects).to_numpy().T
    [ax], entries, levels = panels(ax), Entries(), None
    is_fitted = str(against) == "fitted" and "fitted" not in design.equations.predictors
    if against is None or is_fitted:
        xs, label = fitted.mean(), "fitted mean"
        if design.response_type.has_rates and xs.max() > 30 * xs.min():
            ax.set_xscale("log")
            xs = np.maximum(xs, 1e-6 * xs.max())
    else:
        variable, label = design.variable(against), text(against)
        levels, column = variable.levels, variable.read(design.table)
        if levels is not None:
            column = variable.coded(design.table).cat.codes
            ax.set_xticks(range(len(levels)), map(text, levels))
        elif column.dtype.kind == "M":
            column = date2num(column)
            ax.xaxis_date()
            ax.tick_params("x", labelrotation=30)
        xs = np.tile(pd.to_numeric(column).astype(float), (len(values), 1))
    rows = generator.permutation(values.shape[1])[:_MOST_POINTS]
    jitter = generator.uniform(-0.2, 0.2, len(rows)) * (levels is not None)
    for name, x, own, (colour, marker) in zip(design.responses, xs, values, cycle(SERIES)):
        ax.plot(x[rows] + jitter, own[rows], marker, color=colour, markersize=3, alpha=0.35, mew=0)
        positions, means, errors = _bin_means(
            x, own, design.weights.frequencies, levels is not None
        )
        style = marker if levels is not None else f"{marker}-"
        entries.append((ax.errorbar(positions, means, 2 * errors, fmt=style, color=colour), name))
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=label, ylabel=f"{kind.replace('pearson', 'Pearson')} residual")
    legend(ax, entries)
    return ax
