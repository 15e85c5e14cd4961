"""What does the fit say, and how was it reached?"""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from bayescount.design.design import Design
from bayescount.errors import EstimateWarning, InputError, NoPrediction, warn
from bayescount.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    SERIES,
    VERMILION,
    Entries,
    legend,
    panels,
    text,
)
from bayescount.results.base import Result, fit_of, priors_of
from bayescount.results.effects import average_mean
from bayescount.results.point import PointResult
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array
from bayescount.workflow.comparison import one_of_each


def _predictor_spreads(design: Design) -> Array:
    spreads = np.ones(len(design.parameters))
    for block in design.parameters.blocks:
        if block.terms:
            spreads[block.span] = block.terms.basis.spread
    return spreads


def estimates(
    *results: Result | None,
    parameters: Sequence[str] | None = None,
    standardize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The MLE, the MAP and the posterior of one model, with 95% intervals.

    Parameters
    ----------
    parameters : labels, optional
        By default all but the intercepts of formulas that have slopes, whose scale hides the rest.
    standardize : bool
        Show each slope per standard deviation of its predictor.
    """
    mle, mode, posterior = one_of_each(results)
    design = fit_of(next(result for result in results if result)).design
    usual = [label for block in design.parameters.blocks for label in block.slopes or block.labels]
    usual += [label for group in design.groups for label in group.labels]
    labels = [parameters] if isinstance(parameters, str) else list(parameters or usual)
    at = [design.parameters.position(label) for label in labels]
    unit = _predictor_spreads(design)[at] if standardize else np.ones(len(at))
    [ax], entries = panels(ax, size=(7, 1.3 + 0.36 * len(labels))), []
    kinds = [
        (mle, "MLE", BLUE, "o"),
        (mode, "MAP", GREEN, "^"),
        (posterior, "posterior mean", VERMILION, "s"),
    ]
    shown: list[Any] = [kind for kind in kinds if kind[0]]
    for step, (result, name, colour, marker) in enumerate(shown):
        rows = np.arange(len(labels)) + 0.22 * (step - (len(shown) - 1) / 2)
        finite = ~np.isin(labels, getattr(result, "unbounded", []))
        centres = result.params.to_numpy()[at] * unit
        if result is not mode:
            ends = result.conf_int().to_numpy()[at].T * unit
            drawn = finite & np.isfinite(ends).all(axis=0)
            ax.hlines(rows[drawn], *ends[:, drawn], color=colour, linewidth=1.6)
        entries.append(
            (ax.plot(centres[finite], rows[finite], marker, color=colour, markersize=4.5)[0], name)
        )
        for row in rows[~finite]:
            ax.text(
                0.01,
                row,
                f"no finite {name}",
                color=colour,
                va="center",
                fontsize=8,
                transform=ax.get_yaxis_transform(),
            )
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), map(text, labels))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel("estimate and 95% interval" + (" (slopes per SD)" if standardize else ""))
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def _smooth_density(draws: Array, edges: Array, width: float) -> Array:
    heights = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    return np.asarray(gaussian_filter1d(heights, width, mode="reflect"))


def parameter(label: str, *results: Result | None, ax: Axes | None = None) -> Axes:
    """One parameter's prior, profile likelihood (given an MLE) and posterior (given one).

    The prior and the posterior are densities. The likelihood is scaled to the same area.
    """
    mle, mode, posterior = one_of_each(results)
    if not (mle or posterior):
        raise InputError("This plot needs an MLEResult, a PosteriorResult, or both.")
    priors = priors_of(next(result for result in (posterior, mode, mle) if result))
    parameters = priors.design.parameters
    position = parameters.position(label)
    ends = [] if posterior is None else list(posterior.conf_int(0.002).loc[label])
    if mle:
        ends += [*mle.conf_int(0.002, "profile", parameters=label).loc[label]]
    ends = [end for end in ends if np.isfinite(end)] or [0.0]
    margin = 0.1 * np.ptp(ends) or 5 * np.linalg.norm(parameters.transform[position])
    low, high = np.clip(
        [min(ends) - margin, max(ends) + margin],
        parameters.lower[position],
        parameters.upper[position],
    )
    edges = np.linspace(low, high, 121)
    centres, [ax] = (edges[1:] + edges[:-1]) / 2, panels(ax)
    entries: Entries = []

    prior = priors.marginal(position, np.random.default_rng(0), 500_000)
    if prior is not None:
        entries.append(
            (ax.plot(centres, _smooth_density(prior, edges, 2), "--", color=GREY)[0], "prior")
        )
    if mle:
        heights = mle.profile(label, edges).to_numpy()
        height = np.exp((heights - heights.max()) / fit_of(mle).uncertainty.dispersion)
        entries.append(
            (
                ax.plot(edges, height / np.trapezoid(height, edges), color=BLUE)[0],
                "profile likelihood",
            )
        )
    if posterior:
        draws = posterior.draws[label].to_numpy()
        height = _smooth_density(
            draws, edges, max(draws.std() * len(draws) ** -0.2 / (edges[1] - low), 0.5)
        )
        entries.append(
            (
                ax.fill_between(centres, height, color=VERMILION, alpha=0.35, linewidth=0),
                "posterior",
            )
        )
    if mode:
        entries.append((ax.axvline(mode.params[label], color=GREEN, linestyle=":"), "MAP"))
    ax.set(
        xlabel=text(label), ylabel="density", xlim=(low, high), ylim=(0, 1.25 * ax.get_ylim()[1])
    )
    legend(ax, entries, loc="upper center", ncols=2, fontsize="small")
    return ax


def _mean_curves(result: Result, variable: str, values: Any, alpha: float) -> Array:
    """(values, 4, R) average means. A value that cannot be predicted in every row is a gap."""
    curves = np.full((len(values), 4, len(fit_of(result).design.responses)), np.nan)
    refusals = []
    for j, value in enumerate(values):
        try:
            curves[j] = average_mean(Predictive.of(fit_of(result)), variable, value, alpha)
        except NoPrediction as error:
            refusals.append(error)
    if len(refusals) == len(values):
        raise refusals[0]
    if refusals:
        warn(f"Some values of {variable} are left out. {refusals[0]}", EstimateWarning)
    return curves


def effect(result: Result, variable: str, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
    """The mean count as one predictor varies, averaged over the fitted rows, with a band."""
    design = fit_of(result).design
    predictor = design.variable(variable)
    levels = predictor.levels
    x: Array
    if levels is not None:
        x, values = np.arange(len(levels)), levels
    elif predictor.kind == "date":
        seen = predictor.read(design.table).drop_duplicates().sort_values().to_numpy()
        x = values = seen[np.linspace(0, len(seen) - 1, 60).round().astype(int)]
    else:
        seen = np.unique(design.table.numbers(predictor.name, "A predictor"))
        x = values = seen if len(seen) == 2 else np.linspace(seen[0], seen[-1], 30)
    curves = _mean_curves(result, variable, values, alpha)
    [ax], entries = panels(ax), []
    for j, (name, (colour, marker)) in enumerate(zip(design.responses, cycle(SERIES))):
        mean, _, lower, upper = np.where(np.isfinite(curves), curves, np.nan)[:, :, j].T
        if levels is None and len(x) > 2:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
            entries.append((ax.plot(x, mean, "--" if j else "-", color=colour)[0], name))
        else:
            places = x + (j - (len(design.responses) - 1) / 2) * 0.06 * np.diff(x).min()
            ax.vlines(places, lower, upper, color=colour)
            entries.append((ax.plot(places, mean, marker, color=colour)[0], name))
            ax.set_xticks(x, [text(v) if levels is not None else f"{v:g}" for v in values])
            ax.margins(x=0.3)
    if levels is None and len(seen) > 2:
        ticks = seen[:: 1 + len(seen) // 500]
        ax.plot(
            ticks, np.full(len(ticks), 0.015), "|", color=GREY, transform=ax.get_xaxis_transform()
        )
    ax.tick_params("x", labelrotation=30 * (predictor.kind == "date"))
    what = "level, from 0" if design.family.ordinal else "count"
    ax.set(
        xlabel=text(variable),
        ylabel=f"mean {what}, with {100 * (1 - alpha):g}% interval",
        ylim=(0, None),
    )
    legend(ax, entries)
    return ax


def convergence(*results: PointResult, ax: Axes | None = None) -> Axes:
    """How far each iterate is below the best log-likelihood that any of the fits reached."""
    if not results or not all(isinstance(result, PointResult) for result in results):
        raise InputError("This plot takes one or more results of fit_mle or fit_map.")
    [ax], entries = panels(ax), []
    best = max(result.history["llf"].max() for result in results)
    for result, (colour, marker) in zip(results, cycle(SERIES)):
        gaps = np.maximum(best - result.history["llf"].to_numpy(), 1e-12)
        [line] = ax.semilogy(
            gaps, marker=marker, color=colour, markersize=4, markevery=1 + len(gaps) // 60
        )
        entries.append((line, result.method + ("" if result.converged else " (not converged)")))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best")
    legend(ax, entries)
    return ax
