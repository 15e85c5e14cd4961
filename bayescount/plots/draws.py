"""Prior and posterior predictive checks, and the LOO-PIT plot."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from bayescount.errors import InputError, require_count
from bayescount.plots.canvas import GREY, SERIES, SKY, Entries, legend, panels, text
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.results.posterior import PosteriorResult
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed, generator_from


def _cumulative(values: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct values, and the share of the weight at or below each."""
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, np.bincount(codes, weights).cumsum() / weights.sum()


def _steps(ax: Axes, values: Array, weights: Array, **style: Any) -> Any:
    distinct, shares = _cumulative(values, weights)
    return ax.step(np.r_[distinct[0], distinct], np.r_[0, shares], where="post", **style)[0]


def _censored_band(ax: Axes, ends: Array, weights: Array) -> Any:
    """Shade where the empirical distribution function can lie, given the counts' ranges (n, 2)."""
    right = max(ax.get_xlim()[1], ends[np.isfinite(ends)].max())
    counts = np.unique(np.r_[ends[np.isfinite(ends)], right])
    bounds = []
    for side in ends.T:
        distinct, shares = _cumulative(side, weights)
        bounds.append(np.r_[0, shares][np.searchsorted(distinct, counts, "right")])
    style: dict[str, Any] = {"facecolor": (0, 0, 0, 0.15), "edgecolor": "black", "zorder": 3}
    return ax.fill_between(counts, bounds[0], bounds[1], step="post", linewidth=1.8, **style)


@with_all_rows
def predictive(result: Result, tables: int = 50, *, random_seed: Seed = 0, ax: Any = None) -> Any:
    """Plot the cumulative distribution of each response, among those of simulated tables.

    For the result of `sample_prior` it is the prior predictive check: the curves should lie on both
    sides of the data, and stay within counts that could occur. For a fit they should hug the data.
    Censored counts give a band, within which the curve of the data lies.

    Parameters
    ----------
    result : MLEResult, MAPResult, PosteriorResult or PriorResult
        The fit, or the prior, to simulate from.
    tables : int
        The number of tables to simulate.
    random_seed : int, numpy.random.Generator or None
        The seed of the random numbers. The same seed gives the same result.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on, one for each response. A single one shows the first response. By
        default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: an array if there are several panels.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> ax = bc.plots.predictive(fit, tables=20)
    """
    fit, generator = fit_of(result), generator_from(random_seed)
    design, weights = fit.design, fit.design.weights.frequencies
    require_count("tables", tables)
    names = design.responses[: 1 if isinstance(ax, Axes) else None]
    axes, fitted = panels(ax, len(names), (5, 3.6)), Predictive.for_checks(fit)
    for _ in range(tables):
        for panel, values in zip(axes, fitted.draw(generator, 1).T, strict=False):
            simulated = _steps(panel, values, weights, color=SKY, alpha=0.5, linewidth=0.8)
    for panel, name, values in zip(axes, names, design.likelihood.y.T, strict=False):
        if design.likelihood.ends is None:
            observed = _steps(panel, values, weights, color="black", linewidth=1.8)
        else:
            observed = _censored_band(panel, design.likelihood.ends, weights)
        if design.response_type.is_ordinal:
            panel.set_xticks(
                range(len(design.response_type.levels)), map(text, design.response_type.levels)
            )
        elif panel.get_xlim()[1] > 60:
            panel.set_xscale("symlog", linthresh=1, linscale=0.4)
            panel.set_xlim(left=-0.2)
            panel.xaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:g}"))
        panel.set(xlabel=text(name), ylabel="share of rows at or below")
        legend(panel, [(observed, "observed"), (simulated, "simulated")], loc="lower right")
    return axes[0] if len(axes) == 1 else np.array(axes)


@with_all_rows
def loo_pit(
    posterior: PosteriorResult,
    *,
    refit: bool = False,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot how far the distribution of each response's LOO-PIT is from uniform, with a 95% band.

    A curve that rises and then falls below 0 shows predictions that are too narrow. The band is
    Kolmogorov's, and holds for the whole curve at once.

    Parameters
    ----------
    posterior : PosteriorResult
        The result of `Model.sample`.
    refit : bool
        Whether to sample again without each row whose Pareto k is too high, as in
        `PosteriorResult.loo`.
    random_seed : int, numpy.random.Generator or None
        The seed of the random numbers. The same seed gives the same result.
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
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
    >>> ax = bc.plots.loo_pit(posterior)
    """
    from scipy.stats import kstwo  # slow to import

    if not isinstance(posterior, PosteriorResult):
        raise InputError("This plot takes the result of sample(). For other fits, use plots.qq.")
    values = posterior.loo_pit(refit=refit, random_seed=random_seed)
    [ax], weights = panels(ax), fit_of(posterior).design.weights.frequencies
    half_width = kstwo.ppf(0.95, int(weights.sum() ** 2 / (weights @ weights)))
    band = ax.axhspan(-half_width, half_width, color=GREY, alpha=0.15, linewidth=0)
    entries: Entries = [(band, "95% band")]
    grid = np.linspace(0, 1, 501)
    for (name, column), (colour, _) in zip(values.items(), cycle(SERIES)):
        distinct, shares = _cumulative(column.to_numpy(), weights)
        reached = np.r_[0, shares][np.searchsorted(distinct, grid, "right")]
        entries.append((ax.plot(grid, reached - grid, color=colour)[0], name))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="LOO-PIT", ylabel="cumulative share, less the uniform", xlim=(0, 1))
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return ax
