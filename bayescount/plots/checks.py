"""Plots of goodness of fit: the rootogram, and the Q-Q plot of quantile residuals."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from bayescount.errors import unknown
from bayescount.numerics.likelihood.censoring import Rule
from bayescount.plots.canvas import (
    GREY,
    SERIES,
    SKY,
    VERMILION,
    Entries,
    bin_labels,
    bins_between,
    legend,
    panels,
    text,
)
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed

_MOST_BARS = 40


def _rootogram_bins(y: Array, weights: Array) -> Array:
    """The first count of each bar. Counts are pooled if they are too many, but 0 never is."""
    if y.max() <= _MOST_BARS:
        return np.arange(y.max() + 1)
    most = np.quantile(y, 0.97, weights=weights, method="inverted_cdf")
    if most < _MOST_BARS:
        return np.arange(_MOST_BARS + 1)
    low = y.min() - 1 if y.min() > 1 else 0
    return np.unique(np.r_[1, bins_between(low, int(most), _MOST_BARS // 2)])


def _keeping_whole(bin_starts: Array, ranges: Array, lowest: float) -> Array:
    """Move the bars to split no censored range, and to begin at the lowest observable count."""
    for low, high in ranges[ranges[:, 0] <= bin_starts[-1]]:
        following = [high + 1] if high < bin_starts[-1] else []
        bin_starts = np.r_[bin_starts[(bin_starts < low) | (bin_starts > high)], low, following]
    return np.unique(np.maximum(bin_starts, lowest)).astype(int)


def _label_bars(ax: Axes, bin_starts: Array, is_open: bool, levels: tuple[str, ...]) -> None:
    """Label the horizontal axis. If any bar pools several counts, every bar gets a label."""
    labels, positions = (
        list(map(text, levels)) or bin_labels(bin_starts),
        np.arange(len(bin_starts)),
    )
    if not is_open and not levels:
        labels[-1] = str(bin_starts[-1])
    is_pooled = (np.diff(bin_starts) > 1).any()
    if not levels and not is_pooled and len(positions) > 12:
        step = 2 if len(positions) < 24 else 5
        positions = np.r_[positions[: -1 - step // 2 : step], positions[-1]]
    style: dict[str, Any] = {"rotation": 90, "fontsize": 8} if is_pooled else {}
    ax.set_xticks(positions, [labels[place] for place in positions], **style)


@with_all_rows
def rootogram(result: Result, response: str | None = None, *, ax: Any = None) -> Any:
    """Plot a hanging rootogram of observed and expected frequencies, with a panel per response.

    Bars of observed frequency hang from the expected one, on a square-root scale. A bar that
    reaches below 0 is a count that the model expects too rarely. Zero has a bar of its own, and
    a bar that pools counts is labelled with them. A censored range stays within one bar.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        The fitted model.
    response : str, optional
        The one response to show. By default all are shown, or the first if `ax` is a single axes.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: an array if there are several panels.

    References
    ----------
    Tukey's hanging rootogram, as in Kleiber and Zeileis (2016).

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> ax = bc.plots.rootogram(fit)
    """
    design = fit_of(result).design
    if response is not None and response not in design.responses:
        raise unknown("response", response, design.responses)
    names = [response] if response else design.responses[: 1 if isinstance(ax, Axes) else None]
    axes = panels(ax, len(names), (5, 3.6))
    for panel, name in zip(axes, names, strict=True):
        j = design.responses.index(name)
        y, weights = design.likelihood.y[:, j].astype(int), design.weights.frequencies
        ranges = Rule.of(design.likelihood).ranges
        bin_starts = _keeping_whole(
            _rootogram_bins(y, weights), ranges, design.response_type.ends[0]
        )
        observed = np.add.reduceat(np.bincount(y, weights, bin_starts[-1] + 1), bin_starts)
        expected = np.add.reduceat(
            Predictive.for_checks(fit_of(result)).frequencies(j, bin_starts[-1]), bin_starts
        )
        is_open = design.likelihood.observed[:, -1 if len(ranges) else j].max() > bin_starts[-1]
        if is_open:
            expected[-1] = max(weights.sum() - expected[:-1].sum(), 0)
        positions, hung_from = np.arange(len(bin_starts)), np.sqrt(expected)
        bars = panel.bar(
            positions, np.sqrt(observed), 0.85, hung_from - np.sqrt(observed), color=SKY
        )
        [line] = panel.plot(positions, hung_from, "o-", color=VERMILION, markersize=4)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.use_sticky_edges = False
        panel.autoscale_view()
        _label_bars(panel, bin_starts, is_open, design.response_type.levels)
        panel.set(xlabel=text(name), ylabel="√frequency")
        legend(panel, [(bars, "observed"), (line, "expected")])
    return axes[0] if len(axes) == 1 else np.array(axes)


@with_all_rows
def qq(result: Result, *, random_seed: Seed = 0, ax: Axes | None = None) -> Axes:
    """Plot randomized quantile residuals against the normal, with a pointwise 95% band.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        The fitted model.
    random_seed : int, numpy.random.Generator or None
        The seed of the random numbers. The same seed gives the same result.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    References
    ----------
    Dunn and Smyth (1996).

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> ax = bc.plots.qq(fit)
    """
    weights = fit_of(result).design.weights.frequencies
    effects = Predictive.for_checks(fit_of(result)).effects
    residuals = result.residuals("quantile", random_seed=random_seed, effects=effects)
    [ax], n = panels(ax, size=(4.8, 4.2)), result.nobs
    entries: Entries = []
    ranks = np.unique(np.rint(np.r_[np.geomspace(1, n, 150), n + 1 - np.geomspace(1, n, 150)]))
    band = (ndtri(betaincinv(ranks, n + 1 - ranks, level)) for level in (0.025, 0.975))
    normal = ndtri((ranks - 0.5) / n)
    entries.append(
        (ax.fill_between(normal, *band, color=GREY, alpha=0.18, linewidth=0), "95% band")
    )
    ax.plot(normal, normal, color=GREY, linewidth=1)
    for (name, column), (colour, marker) in zip(residuals.items(), cycle(SERIES)):
        order = np.argsort(column.to_numpy())
        positions = ndtri((weights[order].cumsum() - weights[order] / 2) / n)
        [points] = ax.plot(
            positions, column.to_numpy()[order], marker, color=colour, markersize=3.5
        )
        entries.append((points, name))
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    legend(ax, entries, loc="upper left")
    return ax
