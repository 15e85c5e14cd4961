"""Predictions of every kind. A posterior gives those of the posterior predictive distribution."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.errors import InputError, require_count, require_fraction, unknown
from bayescount.families.jet import seeds
from bayescount.predictors import Predictors
from bayescount.results.uncertainty import PROBABILITY_DRAWS, Uncertainty

KINDS = ("mean", "variance", "zero", "pmf", "joint_pmf", "correlation", "conditional")
_PAIRS_ONLY = KINDS[4:]


class Predictive:
    """The fitted distribution of some rows."""

    def __init__(self, design: Design, uncertainty: Uncertainty, predictors: Predictors) -> None:
        self.design, self.family = design, design.family
        self.uncertainty, self.predictors = uncertainty, predictors

    def take(self, rows: Array | slice) -> "Predictive":
        """The same for a selection of rows."""
        return Predictive(self.design, self.uncertainty, self.predictors.take(rows))

    def _pieces(self, cells_per_row: int) -> Iterator["Predictive"]:
        step = max(1, 2_000_000 // cells_per_row)
        return (self.take(slice(at, at + step)) for at in range(0, len(self.predictors), step))

    def mean_at(self, theta: Array) -> Array:
        """(R, n) means at one θ."""
        return np.array(self.family.mean(*self.predictors.arguments(theta).T))

    def mean_derivatives(self, theta: Array) -> list[tuple[Array, Array]]:
        """For each response, its mean's gradient and Hessian in each row's linear predictors."""
        arguments = self.predictors.arguments(theta)
        jets = self.family.mean(*seeds(arguments))
        return [self.predictors.jet_derivatives(arguments, jet) for jet in jets]

    def mean_jacobian(self, theta: Array) -> Array:
        """(R, n, k) derivatives of the means in θ."""
        return np.array([self.predictors.spread(g) for g, _ in self.mean_derivatives(theta)])

    def mean(self) -> Array:
        """(R, n) means."""
        return self.uncertainty.average(self.mean_at)

    def mean_interval(self, alpha: float) -> Array:
        """(4, R, n): the means, their standard errors, and their lower and upper limits."""
        positive, cells = not self.family.ordinal, len(self.uncertainty.points()) + 100
        parts = [
            self.uncertainty.summarise(piece.mean_at, piece.mean_jacobian, alpha, positive)
            for piece in self._pieces(cells)
        ]
        return np.concatenate(parts, axis=-1)

    def moments(self) -> tuple[Array, Array]:
        """Means (R, n) and covariances (R, R, n), by the law of total covariance."""
        mean = self.mean()

        def spread(theta: Array) -> Array:
            columns = self.predictors.arguments(theta).T
            gap = np.array(self.family.mean(*columns)) - mean
            return np.array(self.family.covariance(*columns)) + gap * gap[:, None]

        scale = self.uncertainty.dispersion / self.design.weight_unit if self.family.quasi else 1
        return mean, scale * self.uncertainty.average(spread)

    def _probabilities(self, function: Any, width: int) -> Array:
        self.family.require_distribution("A probability")
        rows, draws = len(self.predictors), len(self.uncertainty.points(PROBABILITY_DRAWS))
        remedy = "Ask for fewer rows, or a lower max_count."
        limits.require_within(rows * width, limits.TABLE_CELLS, "Probabilities to return", remedy)
        limits.require_within(rows * width * draws, limits.PROBABILITIES, "Probabilities", remedy)

        def averaged(piece: Predictive) -> Array:
            arguments = piece.predictors.arguments
            return self.uncertainty.average(lambda t: function(arguments(t)), PROBABILITY_DRAWS)

        return np.concatenate([averaged(piece) for piece in self._pieces(width)])

    def marginal(self, response: int, largest: int) -> Array:
        """(n, largest + 1) probabilities of one response."""
        return self._probabilities(
            lambda p: self.family.marginal_pmf(response, largest, p), largest + 1
        )

    def joint(self, first: Array, second: Array) -> Array:
        """Each row's probabilities of all pairs, the second count varying fastest."""
        size = len(first) * len(second)
        limits.require_within(
            size, limits.TABLE_CELLS, "Pairs of counts", "Give a lower max_count."
        )
        pairs = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
        return self._probabilities(lambda p: self.family.pmf_at(pairs, p), size)

    def reach(self, response: int) -> int:
        """A count above the observed ones, with under 1e-6 beyond it in the widest rows."""
        if self.family.ordinal:
            return len(self.family.levels) - 1
        mean, covariance = self.moments()
        spread = np.nan_to_num(mean[response] + 6 * np.sqrt(covariance[response, response]))
        widest, largest = self.take(np.argsort(spread)[-3:]), int(min(spread.max(), 1e12)) + 4
        for _ in range(4):  # a very heavy tail is cut short
            largest *= 2
            tail = widest.marginal(response, largest)[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
            if tail[largest * 3 // 4] < 1e-7:
                break
        return max(int((tail > 1e-6).sum()), int(self.design.likelihood.y[:, response].max()))


def _conditional(predictive: Predictive, given: Any, max_count: int | None) -> pd.DataFrame:
    responses = predictive.design.responses
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(
            f"kind='conditional' needs one count, as in given={{{responses[0]!r}: 2}}."
        )
    [(name, count)] = given.items()
    if name not in responses:
        raise unknown("response", name, responses)
    require_count("The given count", count, least=0)
    known = responses.index(name)
    margin = predictive.marginal(known, count)[:, -1:]
    if (margin < 1e-290).any():
        raise InputError(f"{name} = {count} has probability 0 in some row, to machine precision.")
    largest = predictive.reach(1 - known) if max_count is None else max_count
    for _ in range(6):  # a large given count moves the other one beyond its usual reach
        axes = [np.arange(largest + 1), np.array([count])]
        pmf = predictive.joint(*(axes if known else axes[::-1])) / margin
        if max_count is not None or pmf.sum(axis=1).min() > 1 - 1e-6:
            break
        largest = 2 * largest + count
    return pd.DataFrame(pmf).rename_axis(columns=responses[1 - known])


def _pmf(predictive: Predictive, max_count: int | None, joint: bool) -> pd.DataFrame:
    responses, levels = predictive.design.responses, predictive.family.levels
    tops = [
        predictive.reach(j) if max_count is None or levels else max_count
        for j in range(len(responses))
    ]
    if joint:
        axes = [np.arange(top + 1) for top in tops]
        return pd.DataFrame(
            predictive.joint(*axes), columns=pd.MultiIndex.from_product(axes, names=responses)
        )
    tables = {
        name: pd.DataFrame(predictive.marginal(j, tops[j]), columns=levels or None)
        for j, name in enumerate(responses)
    }
    if len(tables) > 1:
        return pd.concat(tables, axis=1, names=["response", "count"])
    return tables[responses[0]].rename_axis(columns=responses[0])


def predict(
    predictive: Predictive, kind: str, interval: float | None, max_count: int | None, given: Any
) -> pd.DataFrame:
    """The table behind `Result.predict`, without its index."""
    responses = predictive.design.responses
    if kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    if kind in _PAIRS_ONLY and len(responses) < 2:
        raise InputError(f"kind={kind!r} needs a model with two responses.")
    if interval is not None and kind != "mean":
        raise InputError("interval= applies to kind='mean' only.")
    if given is not None and kind != "conditional":
        raise InputError("given= applies to kind='conditional' only.")
    if max_count is not None:
        require_count("max_count", max_count, least=0)
    if kind == "conditional":
        return _conditional(predictive, given, max_count)
    if kind in ("pmf", "joint_pmf"):
        return _pmf(predictive, max_count, joint=kind == "joint_pmf")
    if kind == "zero":
        return pd.DataFrame(
            {name: predictive.marginal(j, 0)[:, 0] for j, name in enumerate(responses)}
        )
    if kind == "variance":
        return pd.DataFrame(predictive.moments()[1].diagonal(), columns=responses)
    if kind == "correlation":
        (first, cross), (_, second) = predictive.moments()[1]
        return pd.DataFrame({"correlation": cross / np.sqrt(np.maximum(first * second, 1e-300))})
    if interval is None:
        return pd.DataFrame(predictive.mean().T, columns=responses)
    require_fraction("interval", interval)
    mean, _, lower, upper = predictive.mean_interval(1 - interval)
    ends = {"": mean, "_lower": lower, "_upper": upper}
    return pd.DataFrame(
        {name + end: v[j] for j, name in enumerate(responses) for end, v in ends.items()}
    )
