"""Average marginal effects and contrasts, on the scale of the counts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.errors import DataWarning, EstimateWarning, InputError, NoPrediction, warn
from bayescount.fits.uncertainty import Slopes
from bayescount.results.cells import Cell, Cells
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

_DRAWS = 1000


class Effect(NamedTuple):
    """An average effect on each response as a function of a point, and its Jacobian."""

    name: str
    #: "slope" or "difference".
    kind: str
    value: Callable[[Array], Array]
    jacobian: Callable[[Array], Slopes]


def _shares(fitted: Predictive) -> Array:
    return fitted.design.frequencies / fitted.design.nobs


def contrast(fitted: Predictive, variable: str, value: Any, baseline: Any) -> Effect:
    """The mean with every row at `value`, less the mean with every row at `baseline`."""
    cells, share = Cells(fitted.fit), _shares(fitted)
    high, low = (
        Cell.merged(cells.with_column(variable, level), share) for level in (value, baseline)
    )
    return Effect(
        f"{variable}: {value} vs {baseline}",
        "difference",
        lambda point: high.means(point) - low.means(point),
        lambda point: high.slopes(point).plus(low.slopes(point), -1),
    )


def _slope(fitted: Predictive, variable: str) -> Effect | None:
    """The mean's derivative in a numeric column, or None if the design jumps in it.

    The chain rule is analytic from the linear predictors on. A transform such as a spline has no
    derivative to call, so their own slopes are read off a short chord.
    """
    x = fitted.design.table.numbers(variable, "A predictor")
    step = 1e-6 * np.where(x == 0, np.ptp(x), np.clip(np.abs(x) * 10, 1e-2 * x.std(), x.std()))
    above, below = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
    high, low = (Cells(fitted.fit).with_column(variable, end).linear for end in (above, below))
    probes = np.random.default_rng(0).normal(size=(4, len(fitted.uncertainty.point)))
    rise = np.array([high.at(probe) - low.at(probe) for probe in probes])
    if np.abs(rise).max() > 0.05 or not rise.any():
        return None
    share, run = _shares(fitted), above - below
    if kinds := fitted.kinds(high, low):
        fitted, high, low = (
            fitted.take(kinds.firsts),
            high.take(kinds.firsts),
            low.take(kinds.firsts),
        )
        share, run = kinds.totals(share), run[kinds.firsts]

    def speed(point: Array) -> Array:
        return np.asarray((high.at(point) - low.at(point)) / run).T

    def value(point: Array) -> Array:
        along = speed(point)
        return np.array(
            [share @ (g * along).sum(axis=1) for g, _ in fitted.mean_derivatives(point)]
        )

    def jacobian(point: Array) -> Slopes:
        along = speed(point)[..., None]
        return Slopes.stacked(
            [
                fitted.linear.total_slopes((h @ along)[..., 0], share)
                .plus(high.total_slopes(g, share / run))
                .plus(low.total_slopes(g, share / run), -1)
                for g, h in fitted.mean_derivatives(point)
            ]
        )

    return Effect(variable, "slope", value, jacobian)


def is_binary(fitted: Predictive, name: str) -> bool:
    """Whether a predictor that is no category takes only the values 0 and 1."""
    variable = fitted.design.variable(name)
    is_numeric = variable.levels is None and variable.kind in ("boolean", "number")
    return is_numeric and bool(np.isin(variable.read(fitted.design.table), (0, 1)).all())


def _planned(fitted: Predictive, name: str) -> dict[str, Callable[[], Effect | None]]:
    """How to make each of a predictor's effects, by its name."""
    variable = fitted.design.variable(name)
    if variable.levels is not None:
        first, *later = variable.levels
        cells, remedy = len(later) * len(fitted.index), "Name other variables, or use contrast()."
        limits.require_within(cells, limits.TABLE_CELLS // 10, f"Levels of {name} × rows", remedy)
        return {f"{name}: {v} vs {first}": partial(contrast, fitted, name, v, first) for v in later}
    if is_binary(fitted, name):
        return {name: partial(contrast, fitted, name, 1, 0)}
    return {name: lambda: None if variable.kind == "date" else _slope(fitted, name)}


def marginal_effects(fitted: Predictive, variables: Any) -> list[Effect]:
    """A slope for each number, and a difference for each later level of anything else."""
    design, effects, refusals = fitted.design, [], []
    names = (
        [variables]
        if isinstance(variables, str | int)
        else variables or design.equations.predictors
    )
    for name in map(str, names):
        for title, make in _planned(fitted, name).items():
            try:
                effect = make()
            except NoPrediction as error:
                refusals.append(f"The effect {title} is left out. {error}")
                continue
            if effect is None:
                is_date = design.variable(name).kind == "date"
                cause = f"{name} is a date" if is_date else f"The model steps in {name}"
                warn(f"{cause}, so it has no slope. Use contrast().", DataWarning)
            else:
                effects.append(effect._replace(name=title))
    if not effects:
        raise InputError(
            " ".join(["The model has no predictor with a marginal effect.", *refusals[:1]])
        )
    for refusal in refusals:
        warn(refusal, EstimateWarning)
    return effects


def tabulate(fitted: Predictive, effects: Sequence[Effect], alpha: float) -> pd.DataFrame:
    """One row per response and effect."""
    values = [
        fitted.uncertainty.summarise(e.value, e.jacobian, alpha, most=_DRAWS) for e in effects
    ]
    index = pd.MultiIndex.from_product(
        [fitted.design.responses, [effect.name for effect in effects]], names=["response", "term"]
    )
    rows: Array = np.array(values).transpose(2, 0, 1).reshape(-1, 4)
    return pd.DataFrame(rows, index, ["effect", "se", "lower", "upper"])
