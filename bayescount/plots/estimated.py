"""Plots of the estimates, of one parameter's distributions, and of the search's convergence."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from bayescount.bayes.priors.measure import marginal
from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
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
from bayescount.results.point import PointResult
from bayescount.support.compilation import Array
from bayescount.workflow.comparison import estimates_of, merged_labels, named_results, one_of_each


def _predictor_sds(design: Design) -> pd.Series:
    sds = np.ones(len(design.parameters))
    for block in design.parameters.blocks:
        if block.terms:
            sds[block.span] = block.terms.basis.spread
    for (_, span), term in zip(design.parameters.groups, design.sample.latent_terms, strict=True):
        variances = np.cov(term.columns, aweights=design.sample.weights.frequencies, ddof=0)
        of_columns = np.sqrt(np.atleast_2d(variances).diagonal())
        is_slope = np.ptp(term.columns, axis=1) > 0
        sds[span][: len(is_slope)] = np.where(is_slope, of_columns, 1)  # the SDs come first
    return pd.Series(sds, design.parameters.labels)


def _usual_labels(design: Design) -> list[str]:
    of_rows = [
        label for block in design.parameters.blocks for label in block.slopes or block.labels
    ]
    return of_rows + [label for group in design.groups for label in group.labels]


def _series_of(results: Sequence[Any]) -> list[tuple[Result, str, str, str]]:
    """Each result with its name, colour and marker."""
    if len(results) == 1 and isinstance(results[0], Mapping):
        named = zip(named_results(results[0]).items(), cycle(SERIES))
        return [(result, name, *style) for (name, result), style in named]
    styles = [("MLE", BLUE, "o"), ("MAP", GREEN, "^"), ("posterior mean", VERMILION, "s")]
    styles.append(("prior mean", GREY, "D"))
    pairs = zip(one_of_each(results), styles, strict=True)
    return [(result, *style) for result, style in pairs if result]


def estimates(
    *results: Result | Mapping[str, Result] | None,
    parameters: Sequence[str] | None = None,
    standardize: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the MLE, the MAP and the posterior of one model, with 95% intervals.

    Parameters
    ----------
    *results : MLEResult, MAPResult, PosteriorResult or PriorResult, or one mapping
        Results of one model, in any order. Or one mapping from names to results of any models.
    parameters : list of str, optional
        The labels to show. By default all but the intercepts of formulas that have slopes, whose
        scale hides the rest.
    standardize : bool
        Show each slope, and its SD between groups, per standard deviation of its predictor.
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
    >>> ax = bc.plots.estimates(fit, standardize=True)
    """
    shown = _series_of(results)
    designs = [fit_of(result).design for result, *_ in shown]
    usual = merged_labels(list(map(_usual_labels, designs)))
    labels = [parameters] if isinstance(parameters, str) else list(parameters or usual)
    known = merged_labels([design.parameters.labels for design in designs])
    for label in set(labels).difference(known):
        raise unknown("parameter", label, known)
    [ax], entries = panels(ax, size=(7, 1.3 + 0.12 * max(len(shown), 3) * len(labels))), []
    for step, (result, name, colour, marker) in enumerate(shown):
        rows = np.arange(len(labels)) + 0.66 / max(len(shown), 3) * (step - (len(shown) - 1) / 2)
        unit = _predictor_sds(designs[step]) if standardize else 1
        centres, _, *ends = (
            estimates_of(result, 0.05).mul(unit, axis=0).reindex(labels).T.to_numpy()
        )
        finite = ~np.isin(labels, getattr(result, "unbounded", []))
        drawn = finite & np.isfinite(ends).all(axis=0)
        if drawn.any():
            ax.hlines(rows[drawn], *np.array(ends)[:, drawn], color=colour, linewidth=1.6)
        [points] = ax.plot(centres[finite], rows[finite], marker, color=colour, markersize=4.5)
        entries.append((points, name))
        style: dict[str, Any] = {"color": colour, "va": "center", "fontsize": 8}
        for row in rows[~finite]:
            ax.text(
                0.01, row, f"no finite {text(name)}", transform=ax.get_yaxis_transform(), **style
            )
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), map(text, labels))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel("estimate and 95% interval" + (" (slopes per SD)" if standardize else ""))
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def _smooth_density(draws: Array, edges: Array, width: float) -> Array:
    density = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    return np.asarray(gaussian_filter1d(density, width, mode="reflect"))


def parameter(label: str, *results: Result | None, ax: Axes | None = None) -> Axes:
    """Plot one parameter's prior, profile likelihood and posterior.

    The prior and the posterior are densities. The likelihood is scaled to the same area.

    Parameters
    ----------
    label : str
        The parameter to show.
    *results : MLEResult, MAPResult, PosteriorResult or PriorResult
        Results of one model, in any order. An MLE gives the profile likelihood, a posterior its
        density, and a MAP a vertical line. A MAP alone is not enough.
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
    >>> ax = bc.plots.parameter("alpha", fit)
    """
    mle, mode, posterior, prior_result = one_of_each(results)
    if not (mle or posterior or prior_result):
        raise InputError("This plot needs an MLEResult, a PosteriorResult, or a prior.")
    priors = priors_of(next(result for result in (prior_result, posterior, mode, mle) if result))
    parameters = priors.design.parameters
    position = parameters.position(label)
    ends = [] if posterior is None else list(posterior.conf_int(0.002).loc[label])
    if prior_result:
        ends += [*prior_result.conf_int().loc[label]]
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

    prior = marginal(priors, position, np.random.default_rng(0), 500_000)
    if prior is not None:
        entries.append(
            (ax.plot(centres, _smooth_density(prior, edges, 2), "--", color=GREY)[0], "prior")
        )
    if mle:
        log_likelihood = mle.profile(label, edges).to_numpy()
        likelihood = np.exp(
            (log_likelihood - log_likelihood.max()) / fit_of(mle).uncertainty.dispersion
        )
        [line] = ax.plot(edges, likelihood / np.trapezoid(likelihood, edges), color=BLUE)
        entries.append((line, "profile likelihood"))
    if posterior:
        draws = posterior.draws[label].to_numpy()
        density = _smooth_density(
            draws, edges, max(draws.std() * len(draws) ** -0.2 / (edges[1] - low), 0.5)
        )
        area = ax.fill_between(centres, density, color=VERMILION, alpha=0.35, linewidth=0)
        entries.append((area, "posterior"))
    if mode:
        entries.append((ax.axvline(mode.params[label], color=GREEN, linestyle=":"), "MAP"))
    ax.set(
        xlabel=text(label), ylabel="density", xlim=(low, high), ylim=(0, 1.25 * ax.get_ylim()[1])
    )
    legend(ax, entries, loc="upper center", ncols=2, fontsize="small")
    return ax


def convergence(*results: PointResult, ax: Axes | None = None) -> Axes:
    """Plot how far each iterate is below the best log-likelihood that any of the fits reached.

    Parameters
    ----------
    *results : MLEResult or MAPResult
        One or more fits, such as those of one model by several methods.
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
    >>> ax = bc.plots.convergence(model.fit_mle(), model.fit_mle("bfgs"))
    """
    if not results or not all(isinstance(result, PointResult) for result in results):
        raise InputError("This plot takes one or more results of fit_mle or fit_map.")
    [ax], entries = panels(ax), []
    best = max(result.history["llf"].max() for result in results)
    for result, (colour, marker) in zip(results, cycle(SERIES)):
        shortfalls = np.maximum(best - result.history["llf"].to_numpy(), 1e-12)
        [line] = ax.semilogy(
            shortfalls,
            marker=marker,
            color=colour,
            markersize=4,
            markevery=1 + len(shortfalls) // 60,
        )
        entries.append((line, result.method + ("" if result.converged else " (not converged)")))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="log-likelihood below the best")
    legend(ax, entries)
    return ax
