"""Simulating whole paths of a model in which counts depend on earlier counts.

Time moves on one step at a time. At each step the lagged columns are computed from the counts that
each path has drawn so far, and the design is made anew from them. All paths move together.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.design.history import History
from bayescount.errors import InputError, collected
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.support.compilation import Array

#: The most rows, over all paths, that are best simulated in one go.
ROWS_AT_ONCE = 4_000_000


def feeds_back(design: Design) -> bool:
    """Whether a model has a predictor that is computed from earlier values of a response."""
    history = design.sample.table.history
    return bool(history and history.feedback)


def require_no_feedback(design: Design, what: str, advice: str) -> None:
    """Refuse a method that would hold the lagged counts fixed while the counts change."""
    if feeds_back(design):
        raise InputError(f"{what} does not apply where counts depend on earlier counts. {advice}")


class Paths(NamedTuple):
    """S simulated paths through n rows."""

    #: (S, n, R).
    counts: Array
    #: (S, n, K): the kernel's arguments given each path's own past, and those without any effects.
    arguments: Array
    typical_arguments: Array
    #: The values (S, n) of each lagged column that depends on a response.
    lagged: dict[str, Array]


def _linear_by_path(predictors: Predictors, thetas: Array) -> Array:
    """The linear predictors (K, S, m) of S blocks of m rows, each block at its own θ."""
    (dense, entries, expansion), count = predictors.flat(), len(thetas)
    coefficients = thetas[:, : expansion.shape[1]] @ expansion.T
    linear = np.array([dense.offset(k).reshape(count, -1) for k in range(len(dense.link_table))])
    for j, (k, column) in enumerate(dense.layout):
        linear[k] += coefficients[:, [j]] * dense.columns[column].reshape(count, -1)
    for k, places, values in zip(*entries, strict=True):
        own = np.take_along_axis(coefficients, places.reshape(count, -1), axis=1)
        linear[k] += own * values.reshape(count, -1)
    return linear


def _require_simulable(design: Design, history: History, steps: int) -> None:
    if not design.response_type.is_count or design.likelihood.is_weighted:
        raise InputError(
            "Paths on which a response depends on its own past can be simulated only for counts "
            "with a distribution, and without weights."
        )
    varying = (f for each in design.equations.groups for f in each.term.right.factors)
    if any(set(factor.columns) & set(history.feedback) for factor in varying):
        raise InputError("Paths cannot be simulated with a random slope on a lagged count.")
    remedy = "Fit a shorter part of the series, or use ar1() in place of lagged counts."
    limits.require_within(steps, limits.PATH_STEPS, "Steps to simulate one by one", remedy)


def _tiled(table: Table, rows: Array, count: int, changing: dict[str, Array]) -> Table:
    """Some rows once for each path. A `changing` column (S, rows) has each path's own values."""
    index, repeated = pd.RangeIndex(count * len(rows)), np.tile(rows, count)
    columns = {
        name: pd.Series(
            changing[name].ravel() if name in changing else own.array.take(repeated), index
        )
        for name, own in table.columns.items()
    }
    return Table(columns, index)


def _renew(history: History, name: str, values: dict[str, Array], rows: Array) -> None:
    """Compute one lagged column in some rows of the history, on every path, in place."""
    inner, (weights, are_found) = history.definitions[name].inner, history.sources[name]
    rows = rows[are_found[rows]]
    weights = weights[rows]
    sources = np.unique(weights.indices)
    if inner.column is not None:
        taken = values[inner.column][:, sources]
    else:
        changing = {n: values[n][:, sources] for n in inner.columns if n in values}
        table = _tiled(history.table.only(inner.columns), sources, len(values[name]), changing)
        is_known = ~np.any([table.missing(column) for column in inner.columns], axis=0)
        taken = np.full(len(table), np.nan)
        if is_known.any():
            found = history.inner_values(name, table.take(is_known))
            taken[is_known] = found.numbers(inner.label, "A lagged value")
        taken = taken.reshape(len(values[name]), -1)
    values[name][:, rows] = (weights[:, sources] @ taken.T).T


@np.errstate(all="ignore")
def simulate_paths(
    design: Design,
    history: History,
    rows: Array,
    table: Table,
    thetas: Array,
    effects: Array,
    generator: np.random.Generator,
) -> Paths:
    """Paths through some `rows` of a history, whose other rows keep their observed counts.

    `table` has the predictors of those rows. Each path has its own θ, and its own `effects`
    (S, K, n), which are added to the linear predictors.
    """
    count, family, names = len(thetas), design.family, [*design.responses, *history.feedback]
    later = np.flatnonzero(history.steps >= history.steps[rows].min())
    later = later[np.argsort(history.steps[later], kind="stable")]
    by_step = np.split(later, np.flatnonzero(np.diff(history.steps[later])) + 1)
    _require_simulable(design, history, len(by_step))
    observed = {n: history.table.columns[n] for n in names if n in history.table.columns}
    values = {
        n: np.tile(own.to_numpy(float, na_value=np.nan), (count, 1)) for n, own in observed.items()
    }
    places, table = np.full(len(history.steps), -1), table.only(design.equations.inputs)
    places[rows] = np.arange(len(rows))
    counts = np.empty((count, len(rows), family.responses))
    arguments, typical = np.empty((2, count, len(rows), family.size))
    for now in by_step:
        for name in history.feedback:
            _renew(history, name, values, now)
        if not (now := now[places[now] >= 0]).size:
            continue
        at, changing = places[now], {name: values[name][:, now] for name in history.feedback}
        with collected():  # simulated values beyond the fitted range are nothing to warn of
            predictors = design.rows(_tiled(table, at, count, changing).frame(), False).predictors
        linear = _linear_by_path(predictors, thetas)
        for found, shift in ((typical, 0), (arguments, effects[:, :, at].swapaxes(0, 1))):
            linked = predictors.linked((linear + shift).reshape(family.size, -1))
            found[:, at] = linked.reshape(count, len(at), -1)
        counts[:, at] = family.sample(generator, linked).reshape(count, len(at), -1)
        for j, name in enumerate(design.responses):
            if name in values:
                values[name][:, now] = counts[:, at, j]
    lagged = {name: values[name][:, rows] for name in history.feedback}
    return Paths(counts.astype(np.int64), arguments, typical, lagged)


def fitted_paths(
    design: Design, thetas: Array, effects: Array, generator: np.random.Generator
) -> Paths:
    """Paths through the fitted rows, which start from the counts that the fit is conditional on."""
    history, table = design.table.history, design.table
    return simulate_paths(
        design, history, history.rows_of(table), table, thetas, effects, generator
    )


def predictors_on_path(design: Design, paths: Paths, path: int) -> Predictors:
    """The design of the fitted rows, with the lagged counts of one path."""
    changing = {name: own[path] for name, own in paths.lagged.items()}
    table = design.table.only(design.equations.inputs)
    with collected():
        return design.rows(
            _tiled(table, np.arange(len(table)), 1, changing).frame(), False
        ).predictors
