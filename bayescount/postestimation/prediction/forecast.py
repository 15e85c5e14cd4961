"""Forecasts, by simulating paths.

Each path draws the parameters and the fitted random effects from what the fit knows of them. It
then carries each latent series forward from its last value, and draws counts from the family. Where
counts depend on earlier counts, it does so one step at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.design import Layout
from bayescount.design.parameters.series import SeriesLevels
from bayescount.errors import EstimateWarning, InputError, require_count, require_fraction, warn
from bayescount.fits.fit import Fit
from bayescount.fits.paths import feeds_back, simulate_paths
from bayescount.latent.term import LatentTerm
from bayescount.numerics.optimize.starts import feasible
from bayescount.numerics.sandwich import factor_and_inverse
from bayescount.postestimation.prediction.future import Future, future_rows
from bayescount.postestimation.prediction.linear import Linear
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


def plausible_points(fit: Fit, count: int, generator: np.random.Generator) -> Iterator[Array]:
    """Draws of θ and any random effects: a posterior's own, or normal ones around an estimate."""
    uncertainty, objective = fit.uncertainty, fit.design.objective
    if uncertainty.draws is not None:
        order = np.resize(generator.permutation(len(uncertainty.draws)), count)
        yield from (uncertainty.draws[j] for j in order)
        return
    if not np.isfinite(uncertainty.covariance).all():
        raise InputError("A forecast needs a converged fit.")
    factor, is_mirrored = factor_and_inverse(uncertainty.covariance)[0], objective.space.mirrored
    for _ in range(count):
        theta = uncertainty.theta + factor @ generator.standard_normal(factor.shape[1])
        theta = np.where(is_mirrored, theta, feasible(objective, theta))
        if not fit.design.groups:
            yield theta
        else:
            yield np.r_[theta, uncertainty.effects.draw(theta - uncertainty.theta, generator)]


class _Continuation:
    """Carries the series of one ``ar1`` term on to the rows whose levels the fit did not see."""

    def __init__(self, levels: SeriesLevels, term: LatentTerm, table: Table) -> None:
        self._levels, self._term = levels, term
        self._rows = np.flatnonzero(term.codes < 0)
        self._series, steps = (each[self._rows] for each in levels.locate(table))
        self._steps, self._times = np.unique(steps, return_inverse=True)
        order = np.lexsort([levels.steps, levels.series])
        #: The last fitted level of each series, and its step. A new series has no past.
        self._last = order[np.r_[np.diff(levels.series[order]) > 0, True]]
        self._last_steps = np.full(self._series.max(initial=len(self._last) - 1) + 1, -np.inf)
        self._last_steps[: len(self._last)] = levels.steps[self._last]
        if (steps <= self._last_steps[self._series]).any():
            raise InputError(
                f"The future rows have a value of {levels.axis.name} that lies in a gap of the "
                "fitted series, and not after its end."
            )

    def add(
        self, shift: Array, coordinates: Array, fitted: Array, generator: np.random.Generator
    ) -> None:
        """Draw a path on from the fitted effects, and add it to the linear predictors in place."""
        term, parameterisation = self._term, self._term.parameterisation
        factor, values = (
            parameterisation.factor(coordinates),
            parameterisation.structure_values(coordinates),
        )
        state = np.zeros((len(factor), len(self._last_steps)))
        state[:, : len(self._last)] = fitted.reshape(term.levels, -1)[self._last].T
        path, before = np.empty((len(self._steps), *state.shape)), self._last_steps
        for j, step in enumerate(self._steps):
            gaps, before = np.maximum(step - before, 0), np.maximum(before, step)
            correlations = values[0] ** gaps  # ρ is the first parameter of the structure
            shocks = factor @ self._levels.innovations(values, state.shape, generator)
            path[j] = state = correlations * state + np.sqrt(1 - correlations**2) * shocks
        effects = path[self._times, :, self._series].T * term.columns[:, self._rows]
        for k, own in zip(term.linear_predictors, effects, strict=True):
            shift[k, self._rows] += own


def _future_effects(
    fit: Fit, layout: Layout, draws: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """For each path: its θ, and what its random effects add to the future rows (draws, K, n)."""
    design, size = fit.design, len(fit.design.parameters)
    linear = Linear.of(layout, design.parameters, "fitted")
    of_effects = spans([term.size for term in design.latent_terms], size)
    continuations, others = {}, list(linear.marginalised)
    for j, (group, term) in enumerate(zip(design.groups, layout.latent_terms, strict=True)):
        if group.series is not None:
            continuations[j] = _Continuation(group.series, term, layout.table)
            others[j] = replace(
                term.with_independent_levels(term.levels),
                columns=0 * term.columns,
                among_unseen=None,
            )
    linear = replace(linear, marginalised=others)
    thetas, effects = np.empty((draws, size)), np.empty((draws, design.family.size, len(linear)))
    for path, point in enumerate(plausible_points(fit, draws, generator)):
        thetas[path], effects[path] = point[:size], linear.effects(point, generator)
        for j, continuation in continuations.items():
            coordinates, fitted = point[linear.term_spans[j]], point[of_effects[j]]
            continuation.add(effects[path], coordinates, fitted, generator)
    return thetas, effects


def _simulated(
    fit: Fit, future: Future, draws: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The mean counts (n, R) of the future rows, and their counts (draws, n, R) along paths."""
    design, layout, count = fit.design, fit.design.rows(future.frame), len(future.frame)
    thetas, effects = _future_effects(fit, layout, draws, generator)
    if future.history is not None and feeds_back(design):
        rows = len(future.history.steps) - count + np.arange(count)
        paths = simulate_paths(
            design, future.history, rows, layout.table, thetas, effects, generator
        )
        counts, arguments = paths.counts, paths.arguments.reshape(draws * count, -1)
    else:
        linear = [
            layout.predictors.linear(theta) + own
            for theta, own in zip(thetas, effects, strict=True)
        ]
        arguments = layout.predictors.linked(np.hstack(linear))
        counts = design.family.sample(generator, arguments).reshape(draws, count, -1)
    means = np.column_stack(design.family.moments.mean(*arguments.T))
    return means.reshape(counts.shape).mean(axis=0), counts


@np.errstate(all="ignore")
def forecast(
    fit: Fit,
    horizon: int,
    data: Any,
    interval: float,
    draws: int,
    generator: np.random.Generator,
    paths: bool,
) -> pd.DataFrame:
    """The table behind `Result.forecast`."""
    design = fit.design
    timeline = design.required_timeline("A forecast")
    design.family.require_distribution("A forecast")
    require_count("horizon", horizon)
    require_count("draws", draws)
    require_fraction("interval", interval)
    cells = int(timeline.series.max() + 1) * horizon * draws
    limits.require_within(cells, limits.TABLE_CELLS, "Series × steps × draws", "Draw fewer.")
    future = future_rows(design, timeline, horizon, data)
    index, (means, counts) = future.index, _simulated(fit, future, draws, generator)
    if paths:
        keys = index.to_frame(index=False).iloc[np.tile(np.arange(len(index)), draws)]
        parts = [np.repeat(np.arange(draws), len(index)), *(own for _, own in keys.items())]
        stacked = pd.MultiIndex.from_arrays(parts, names=["draw", *index.names])
        table = pd.DataFrame(counts.reshape(len(stacked), -1), stacked, design.responses)
        if design.response_type.is_ordinal:
            table[table.columns[0]] = design.ordinal_values(counts.ravel())
        return table
    tail = (1 - interval) / 2
    lower, upper = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
    if not (means <= np.quantile(counts, 0.975, axis=0) + 1).all():
        warn(
            "Some forecast means lie above their 95% intervals, because a few paths have "
            "very large counts. Those means are not reliable: use the intervals.",
            EstimateWarning,
        )
    columns = {
        name + suffix: values[:, j]
        for j, name in enumerate(design.responses)
        for suffix, values in (("", means), ("_lower", lower), ("_upper", upper))
    }
    return pd.DataFrame(columns, index)
