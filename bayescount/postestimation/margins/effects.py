"""Average marginal effects and contrasts, on the scale of the counts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.design import Design
from bayescount.errors import DataWarning, EstimateWarning, InputError, NoPrediction, warn
from bayescount.fits.uncertainty import Jacobian
from bayescount.postestimation.margins.cells import Cell, Cells, as_list
from bayescount.postestimation.prediction.linear import Linear
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array
from bayescount.support.display import ordered_index

_DRAWS = 1000
#: The rows that an effect is averaged over: their positions, or a slice.
Rows = Array | slice


class AverageEffect(NamedTuple):
    """An average effect on each response as a function of a point, and its Jacobian."""

    value: Callable[[Array], Array]
    jacobian: Callable[[Array], Jacobian]


class Effect(NamedTuple):
    """What a change of one predictor does to each of the fitted rows."""

    name: str
    #: "slope" or "difference".
    kind: str
    averaged_over: Callable[[Rows], AverageEffect]


def _shares(fitted: Predictive, rows: Rows) -> Array:
    frequencies = fitted.design.weights.frequencies[rows]
    return np.asarray(frequencies / frequencies.sum())


def _average_difference(above: Predictive, below: Predictive, rows: Rows) -> AverageEffect:
    high, low = (Cell.merged(each.take(rows), _shares(each, rows)) for each in (above, below))
    return AverageEffect(
        lambda point: high.means(point) - low.means(point),
        lambda point: high.jacobian(point).plus(low.jacobian(point), -1),
    )


def contrast(fitted: Predictive, variable: str, value: Any, baseline: Any) -> Effect:
    """The mean with every row at `value`, less the mean with every row at `baseline`."""
    above, below = (Cells(fitted.fit).with_column(variable, level) for level in (value, baseline))
    name = f"{variable}: {value} vs {baseline}"
    return Effect(name, "difference", partial(_average_difference, above, below))


def _average_derivative(
    fitted: Predictive, high: Linear, low: Linear, run: Array, rows: Rows
) -> AverageEffect:
    """The average derivative of the mean in one predictor, by the chain rule.

    `high` and `low` are the linear predictors at the ends of chords whose lengths are `run`.
    """
    share = _shares(fitted, rows)
    fitted, high, low, run = fitted.take(rows), high.take(rows), low.take(rows), run[rows]
    if patterns := fitted.covariate_patterns(high, low):
        firsts = patterns.firsts
        fitted, high, low = fitted.take(firsts), high.take(firsts), low.take(firsts)
        share, run = patterns.totals(share), run[firsts]

    def linear_derivatives(point: Array) -> Array:
        return np.asarray((high.at(point) - low.at(point)) / run).T

    def value(point: Array) -> Array:
        direction = linear_derivatives(point)
        return np.array(
            [
                share @ (gradient * direction).sum(axis=1)
                for gradient, _ in fitted.mean_derivatives(point)
            ]
        )

    def jacobian(point: Array) -> Jacobian:
        direction = linear_derivatives(point)[..., None]
        return Jacobian.stacked(
            [
                fitted.linear.total_jacobian((hessian @ direction)[..., 0], share)
                .plus(high.total_jacobian(gradient, share / run))
                .plus(low.total_jacobian(gradient, share / run), -1)
                for gradient, hessian in fitted.mean_derivatives(point)
            ]
        )

    return AverageEffect(value, jacobian)


class _Chords(NamedTuple):
    """A finite difference: the linear predictors at both ends of each row's chord, and its run."""

    high: Linear
    low: Linear
    run: Array

    @classmethod
    def along(cls, fitted: Predictive, variable: str, step: Array) -> "_Chords":
        """Chords in one column, which stay within its range."""
        x = fitted.design.table.numbers(variable, "A predictor")
        above, below = np.minimum(x + step, x.max()), np.maximum(x - step, x.min())
        high, low = (Cells(fitted.fit).with_column(variable, end).linear for end in (above, below))
        return cls(high, low, above - below)

    def rises(self, design: Design) -> Array:
        """How much each row's design changes along its chord, in a measure that has no units.

        A few coefficient vectors, drawn at random, probe all the columns at once. θ is for
        orthonormal columns, but the random effects are for columns in the user's units, and so
        their probes are divided by those columns' ranges.
        """
        ranges = [
            np.tile(np.ptp(term.columns, axis=1), term.levels) for term in design.latent_terms
        ]
        units = np.concatenate([np.ones(self.high.size), *ranges])
        for block in design.parameters.epidemic:  # its columns are in the units of the counts
            units[block.span] = design.likelihood.predictors.matrix(block.linear_predictor).max()
        probes = np.random.default_rng(0).normal(size=(4, len(units))) / np.where(units, units, 1)
        changes = [self.high.at(probe) - self.low.at(probe) for probe in probes]
        return np.asarray(np.abs(changes).max(axis=(0, 1)))


def _derivative(fitted: Predictive, variable: str) -> Effect | None:
    """The mean's derivative in a numeric column, or None if the design jumps in it.

    The chain rule is analytic from the linear predictors on. A transform such as a spline has no
    derivative to call, so the linear predictors are differentiated along a short chord. It is
    shorter near 0, where a logarithm is steep, and longer far from 0, where rounding in a square
    would swamp it.
    """
    x = fitted.design.table.numbers(variable, "A predictor")
    shortest = (1e-6 if x.min() > 0 else 1e-2) * x.std()
    step = 1e-6 * np.where(x == 0, np.ptp(x), np.clip(np.abs(x) * 10, shortest, x.std()))
    step = np.maximum(step, 4 * np.abs(np.spacing(x)))
    chords = _Chords.along(fitted, variable, step)
    if not 0 < chords.rises(fitted.design).max() <= 0.05:
        return None
    if (stretch := min(abs(x.mean()) / x.std() / 100, 3000)) > 1:
        has_jump = _Chords.along(fitted, variable, stretch * step).rises(fitted.design) > 0.3
        chords = _Chords.along(fitted, variable, np.where(has_jump, step, stretch * step))
    return Effect(variable, "slope", partial(_average_derivative, fitted, *chords))


def is_binary(fitted: Predictive, name: str) -> bool:
    """Whether a predictor is not a category, and takes only the values 0 and 1."""
    variable = fitted.design.variable(name)
    is_numeric = variable.levels is None and variable.kind in ("boolean", "number")
    return is_numeric and bool(np.isin(variable.read(fitted.design.table), (0, 1)).all())


def _planned(fitted: Predictive, name: str) -> dict[str, Callable[[], Effect | None]]:
    """For the name of each of a predictor's effects, a function that computes that effect."""
    variable = fitted.design.variable(name)
    if variable.levels is not None:
        first, *later = variable.levels
        cells, remedy = len(later) * len(fitted.index), "Name other variables, or use contrast()."
        limits.require_within(cells, limits.TABLE_CELLS // 10, f"Levels of {name} × rows", remedy)
        return {f"{name}: {v} vs {first}": partial(contrast, fitted, name, v, first) for v in later}
    if is_binary(fitted, name):
        return {name: partial(contrast, fitted, name, 1, 0)}
    return {name: lambda: None if variable.kind == "date" else _derivative(fitted, name)}


def _effects(fitted: Predictive, names: Sequence[Any]) -> list[Effect]:
    """A derivative for each number, and for a category each level's difference from the first."""
    design, effects, refusals = fitted.design, [], []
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


def _strata(fitted: Predictive, names: Sequence[str]) -> dict[tuple[Any, ...], Rows]:
    """The fitted rows at each combination of some columns' values that occurs."""
    if not names:
        return {(): slice(None)}
    values, codes = zip(*map(Cells(fitted.fit).coded, names), strict=True)
    rows = pd.Series(0, fitted.index).groupby(list(codes)).indices
    return {
        tuple(own[code] for own, code in zip(values, np.atleast_1d(key), strict=True)): rows[key]
        for key in sorted(rows)
    }


def tabulate(
    fitted: Predictive,
    effects: Sequence[Effect],
    alpha: float,
    strata: dict[tuple[Any, ...], Rows] | None = None,
    by: Sequence[str] = (),
) -> pd.DataFrame:
    """One row per response, stratum and effect. `by` names the parts of the strata's keys."""
    strata, responses = strata or _strata(fitted, ()), fitted.design.responses
    values = [
        fitted.uncertainty.summarise(*effect.averaged_over(rows), alpha, most=_DRAWS)
        for rows in strata.values()
        for effect in effects
    ]
    keys = [(name, *key, each.name) for name in responses for key in strata for each in effects]
    index = ordered_index(keys, ["response", *by, "term"])
    rows: Array = np.array(values).transpose(2, 0, 1).reshape(-1, 4)
    return pd.DataFrame(rows, index, ["effect", "se", "lower", "upper"])


def marginal_effects(fitted: Predictive, variables: Any, by: Any, alpha: float) -> pd.DataFrame:
    """The table behind `Result.marginal_effects`."""
    by = [] if by is None else list(map(str, as_list(by)))
    if len(set(by)) < len(by):
        raise InputError(f"A column is named twice in by={by}.")
    strata = _strata(fitted, by)
    others = [name for name in fitted.design.equations.predictors if name not in by]
    effects = _effects(fitted, ([] if variables is None else as_list(variables)) or others)
    table = tabulate(fitted, effects, alpha, strata, by)
    return table.assign(kind=[each.kind for each in effects] * (len(table) // len(effects)))
