"""The autocorrelation of residuals by lag: a correlogram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bayescount.design.design import Design
from bayescount.design.timeline import successive_rows
from bayescount.errors import InputError, require_count, unknown
from bayescount.fits.fit import Fit
from bayescount.fits.serial import autocorrelation, pearson_residuals_at
from bayescount.numerics.laplace.indexed import sums
from bayescount.plots.canvas import BLUE, GREY, ORANGE, Entries, legend, panels, text
from bayescount.postestimation.diagnostics.residuals import pearson_residuals
from bayescount.postestimation.prediction.latent_series import without_latent_series
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import Result, fit_of, with_all_rows
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed, generator_from

#: A lag at which there are fewer pairs of rows than this is left blank.
_FEWEST_PAIRS = 5
_MOST_LAGS = 1000


def _residuals(fit: Fit, generator: np.random.Generator) -> Array:
    """Pearson residuals (R, n) that are uncorrelated if the model is right.

    Fitted random effects follow the noise, which makes neighbouring residuals negatively
    correlated. One draw of the effects from their distribution given the data does not.
    """
    rows, uncertainty = Predictive.of(fit), fit.uncertainty
    if not fit.design.groups:
        return pearson_residuals(rows).T
    if uncertainty.draws is not None:
        point = uncertainty.draws[generator.integers(len(uncertainty.draws))]
    else:
        point = np.r_[fit.theta, uncertainty.effects.draw(np.zeros(len(fit.theta)), generator)]
    return pearson_residuals_at(fit.design, rows.linear.arguments(point))


def _pooled(design: Design, residuals: Array) -> Array:
    """Residuals (R, n) in which the rows at one time of one series share their scaled sum."""
    if design.timeline is None or not design.timeline.has_repeats:
        return residuals
    cells = design.timeline.cells
    sizes = np.bincount(cells)
    return np.asarray(sums(cells, residuals, len(sizes)) / np.sqrt(sizes))[:, cells]


def _lags(design: Design, lags: int | None) -> Array:
    """The lags to show. The default is R's, 10 log₁₀ T for a series of length T."""
    span = design.nobs - 1 if design.timeline is None else design.timeline.longest_span
    if lags is None:
        lags = int(10 * np.log10(span + 1))
    else:
        require_count("lags", lags)
        if lags > _MOST_LAGS:
            raise InputError(f"lags can be at most {_MOST_LAGS:,}, and not {lags:,}.")
    return np.arange(1, min(lags, span) + 1)


def _by_lag(design: Design, residuals: Array, lags: Array) -> tuple[Array, Array]:
    """The autocorrelations (R, lags) of residuals (R, n), and the number of pairs at each lag."""
    residuals = _pooled(design, residuals)
    correlations, counts = np.full((len(residuals), len(lags)), np.nan), np.full(len(lags), np.nan)
    for j, lag in enumerate(lags):
        pairs = successive_rows(design.timeline, residuals.shape[1], lag)
        if len(pairs[0]) >= _FEWEST_PAIRS:
            correlations[:, j], counts[j] = autocorrelation(residuals, pairs), len(pairs[0])
    return correlations, counts


def _lag_label(design: Design) -> str:
    if design.timeline is None:
        return "lag, in rows of the table"
    axis = design.timeline.axis
    is_plain = axis.unit in ("number", "category") and axis.stride == 1
    return text(f"lag, in steps of {axis.name if is_plain else axis.step}")


@with_all_rows
def acf(
    result: Result,
    *,
    lags: int | None = None,
    response: str | None = None,
    random_seed: Seed = 0,
    ax: Any = None,
) -> Any:
    """Plot the autocorrelation of the Pearson residuals by lag, with a panel per response.

    Each bar is the correlation over the pairs of rows of one series that are that many steps
    apart, so a gap is never closed up. A model with no times takes the rows in the table's order.
    If the residuals are independent, about 95% of the bars end within the band, which is
    ±1.96/√pairs. Where most counts are 0, two large ones can carry a bar far beyond it.

    With random effects, the residuals are taken at one draw of the effects given the data, since
    those at the fitted effects are negatively correlated even if the model is right. A latent
    series can absorb a pattern that belongs in the formula. So circles show the autocorrelation
    without it, which should fade steadily: a later peak suggests a season.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        The fitted model.
    lags : int, optional
        The greatest lag. The default is 10 log₁₀ T, where T is the length of the longest series.
    response : str, optional
        The one response to show. By default all are shown, or the first if `ax` is a single axes.
    random_seed : int, numpy.random.Generator or None
        The seed for the draw of any random effects.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: an array if there are several panels.

    Examples
    --------
    >>> import bayescount as bc
    >>> cases = [3, 5, 4, 8, 12, 9, 14, 11, 7, 5, 2, 3, 1, 4, 6, 9, 13, 15, 12, 16]
    >>> table = {"year": range(2001, 2021), "cases": cases}
    >>> fit = bc.Model("cases ~ 1", table, "nb", time="year").fit_mle(cov_type="hac")
    >>> ax = bc.plots.acf(fit)
    """
    fit = fit_of(result)
    design = fit.design
    if response is not None and response not in design.responses:
        raise unknown("response", response, design.responses)
    if design.timeline is None and (design.weights.frequencies != 1).any():
        raise InputError(
            "Rows that stand for several observations have no order. Give Model time=."
        )
    shown = _lags(design, lags)
    correlations, counts = _by_lag(design, _residuals(fit, generator_from(random_seed)), shown)
    if np.isnan(counts).all():
        raise InputError(
            f"An autocorrelation needs {_FEWEST_PAIRS} pairs of rows at one lag within a series, "
            f"and no lag up to {len(shown):,} has them."
        )
    rest = without_latent_series(fit)
    absorbed = None if rest is None else _by_lag(design, pearson_residuals(rest).T, shown)[0]
    edges, limit = np.r_[shown - 0.5, shown[-1] + 0.5], ndtri(0.975) / np.sqrt(counts)
    names = [response] if response else design.responses[: 1 if isinstance(ax, Axes) else None]
    axes = panels(ax, len(names), (5, 3.6))
    for panel, name in zip(axes, names, strict=True):
        j = design.responses.index(name)
        band = panel.stairs(limit, edges, baseline=-limit, fill=True, color=GREY, alpha=0.18, lw=0)
        bars = panel.bar(shown, correlations[j], 0.45, color=BLUE)
        entries: Entries = [(bars, "residuals"), (band, "95% band")]
        if absorbed is not None:
            [circles] = panel.plot(shown, absorbed[j], "o", color=ORANGE, mfc="none", markersize=4)
            entries.append((circles, "without the latent series"))
        panel.axhline(0, color="black", linewidth=0.8)
        panel.use_sticky_edges = False
        panel.margins(0.01, 0.15)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.set(xlabel=_lag_label(design), ylabel=f"autocorrelation, {text(name)}")
        legend(panel, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=8)
    return axes[0] if len(axes) == 1 else np.array(axes)
