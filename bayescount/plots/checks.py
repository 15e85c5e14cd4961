"""Does the model fit?"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from bayescount.compilation import Array
from bayescount.errors import InputError, unknown
from bayescount.plots.canvas import (
    GREY,
    SERIES,
    SKY,
    VERMILION,
    Entries,
    bin_labels,
    count_bins,
    legend,
    panels,
    text,
)
from bayescount.replication import Seed
from bayescount.results.base import Result
from bayescount.results.prediction import Predictive

_CELLS_AT_ONCE = 10**6
_MOST_BARS = 40


def _expected(result: Result, response: int, largest: int) -> Array:
    """The expected number of observations at each count."""
    fitted, weights = result._fitted, result._design.likelihood.weights
    step = max(1, _CELLS_AT_ONCE // (largest + 1))
    pieces = (slice(at, at + step) for at in range(0, len(weights), step))
    return np.sum([weights[r] @ fitted.take(r).marginal(response, largest) for r in pieces], axis=0)


def _bins_between(low: int, high: int, most: int) -> Array:
    """The first count of each bin, with all counts up to `low` in the first."""
    return np.r_[0, low + count_bins(max(high - low, 1), most)[1:]]


def _rootogram_bins(y: Array, weights: Array) -> Array:
    """A bar for each count where that covers the data. Otherwise pooled bars, and 0 on its own."""
    if y.max() <= _MOST_BARS:
        return np.arange(y.max() + 1)
    most = np.quantile(y, 0.97, weights=weights, method="inverted_cdf")
    if most < _MOST_BARS:
        return np.arange(_MOST_BARS + 1)
    low = y.min() - 1 if y.min() > 1 else 0
    return np.unique(np.r_[1, _bins_between(low, int(most), _MOST_BARS // 2)])


def _label_bars(ax: Axes, firsts: Array, is_open: bool, levels: tuple[str, ...]) -> None:
    """Every pooled bar is labelled with its counts."""
    labels, places = list(map(text, levels)) or bin_labels(firsts), np.arange(len(firsts))
    if not is_open and not levels:
        labels[-1] = str(firsts[-1])
    is_pooled = (np.diff(firsts) > 1).any()
    if not levels and not is_pooled and len(places) > 12:
        step = 2 if len(places) < 24 else 5
        places = np.r_[places[: -1 - step // 2 : step], places[-1]]
    style: dict[str, Any] = {"rotation": 90, "fontsize": 8} if is_pooled else {}
    ax.set_xticks(places, [labels[place] for place in places], **style)


def rootogram(result: Result, response: str | None = None, *, ax: Any = None) -> Any:
    """A hanging rootogram (Tukey; Kleiber and Zeileis 2016): one panel per response.

    Bars of observed frequency hang from the expected one, on a square-root scale. A bar that
    reaches below 0 is a count that the model expects too rarely. Zero has a bar of its own, and
    a bar that pools counts is labelled with them.
    """
    design = result._design
    if response is not None and response not in design.responses:
        raise unknown("response", response, design.responses)
    names = [response] if response else design.responses[: 1 if isinstance(ax, Axes) else 2]
    axes = panels(ax, len(names), (5, 3.6))
    for panel, name in zip(axes, names, strict=True):
        slot = design.responses.index(name)
        y, weights = design.likelihood.y[:, slot].astype(int), design.likelihood.weights
        firsts = _rootogram_bins(y, weights)
        observed = np.add.reduceat(np.bincount(y, weights), firsts)
        expected = np.add.reduceat(_expected(result, slot, firsts[-1]), firsts)
        is_open = y.max() > firsts[-1]
        if is_open:
            expected[-1] = max(weights.sum() - expected[:-1].sum(), 0)
        places, hung_from = np.arange(len(firsts)), np.sqrt(expected)
        bars = panel.bar(places, np.sqrt(observed), 0.85, hung_from - np.sqrt(observed), color=SKY)
        [line] = panel.plot(places, hung_from, "o-", color=VERMILION, markersize=4)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.use_sticky_edges = False
        panel.autoscale_view()
        _label_bars(panel, firsts, is_open, design.family.levels)
        panel.set(xlabel=text(name), ylabel="√frequency")
        legend(panel, [(bars, "observed"), (line, "expected")])
    return axes[0] if len(axes) == 1 else np.array(axes)


def qq(result: Result, *, random_seed: Seed = 0, ax: Axes | None = None) -> Axes:
    """Randomized quantile residuals against the normal, with a pointwise 95% band."""
    weights = result._design.likelihood.weights
    residuals = result.residuals("quantile", random_seed=random_seed)
    [ax], n = panels(ax, size=(4.8, 4.2)), result.nobs
    entries: Entries = []
    ranks = np.unique(np.rint(np.r_[np.geomspace(1, n, 150), n + 1 - np.geomspace(1, n, 150)]))
    band = (ndtri(betaincinv(ranks, n + 1 - ranks, level)) for level in (0.025, 0.975))
    normal = ndtri((ranks - 0.5) / n)
    entries.append(
        (ax.fill_between(normal, *band, color=GREY, alpha=0.18, linewidth=0), "95% band")
    )
    ax.plot(normal, normal, color=GREY, linewidth=1)
    for (name, column), (colour, marker) in zip(residuals.items(), SERIES, strict=False):
        order = np.argsort(column.to_numpy())
        places = ndtri((weights[order].cumsum() - weights[order] / 2) / n)
        [points] = ax.plot(places, column.to_numpy()[order], marker, color=colour, markersize=3.5)
        entries.append((points, name))
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    legend(ax, entries, loc="upper left")
    return ax


def _expected_cells(result: Result, fitted: Predictive, firsts: list[Array]) -> Array:
    """Expected frequencies of binned pairs, the last bins open: exact where that is affordable."""
    weights, shape = result._design.likelihood.weights, [len(f) for f in firsts]
    counts = [np.arange(max(f[-1], 1)) for f in firsts]
    work = len(weights) * len(counts[0]) * len(counts[1]) * len(fitted.uncertainty.points(400))
    if work > 5e6 or min(shape) < 2:
        draws = max(5, 10**6 // len(weights))
        pairs = result.simulate(draws=draws, random_seed=0).to_numpy()
        return _binned(pairs, np.tile(weights, draws) / draws, firsts)
    cells = np.zeros(shape)
    joint = (weights @ fitted.joint(*counts)).reshape(len(counts[0]), -1)
    cells[:-1, :-1] = np.add.reduceat(
        np.add.reduceat(joint, firsts[0][:-1]), firsts[1][:-1], axis=1
    )
    margins = [
        np.add.reduceat(_expected(result, j, f[-1] - 1), f[:-1]) for j, f in enumerate(firsts)
    ]
    cells[:-1, -1], cells[-1, :-1] = (
        margins[0] - cells.sum(axis=1)[:-1],
        margins[1] - cells.sum(axis=0)[:-1],
    )
    cells[-1, -1] = weights.sum() - cells.sum()
    return cells.clip(0)


def _binned(pairs: Array, weights: Array, firsts: list[Array]) -> Array:
    return np.histogramdd(pairs, [np.r_[f, np.inf] for f in firsts], weights=weights)[0]


def joint_counts(result: Result, *, ax: Axes | None = None) -> Axes:
    """Observed over expected frequencies of pairs, shaded by the gap between their square roots."""
    design = result._design
    if len(design.responses) < 2:
        raise InputError("joint_counts needs a model with two responses. Use rootogram.")
    y, weights = design.likelihood.y, design.likelihood.weights
    ends = np.quantile(y, [0, 0.995], axis=0, method="higher").T.astype(int)
    firsts = [_bins_between(low, high, 7) for low, high in ends]
    observed, expected = (
        _binned(y, weights, firsts),
        _expected_cells(result, result._fitted, firsts),
    )
    gaps = 2 * (np.sqrt(observed + 0.375) - np.sqrt(expected + 0.375))  # about standard normal
    [ax] = panels(ax, size=(6.2, 4.8))
    image = ax.imshow(gaps.T, "PuOr_r", vmin=-4, vmax=4, origin="lower", aspect="auto")
    for (i, j), gap in np.ndenumerate(gaps):
        label = f"{observed[i, j]:.0f}\n({expected[i, j]:.{int(expected[i, j] < 100)}f})"
        ax.text(
            i,
            j,
            label,
            ha="center",
            va="center",
            fontsize=8,
            color="white" if abs(gap) > 2.5 else "black",
        )
    for axis, name, f in zip((ax.xaxis, ax.yaxis), design.responses, firsts, strict=True):
        axis.set_ticks(range(len(f)), bin_labels(f), fontsize=8 if f[-1] > 99 else None)
        axis.set_label_text(text(name))
    ax.set_title("observed (expected) pairs", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label="observed − expected, in SDs")
    return ax
