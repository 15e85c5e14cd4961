"""What a map shows: a value for each cell, which is one place in one panel, over all its rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
from bayescount.postestimation.diagnostics.local_rows import local_predictive
from bayescount.postestimation.margins.risks import (
    Pools,
    expected_counts,
    fitted_to_expected,
    relative_risks,
)
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.results.base import fit_of
from bayescount.results.local import LocalResult, local_fit_of
from bayescount.results.sampled import SampledResult
from bayescount.support.compilation import Array

_OF_ROWS = ("residual", "mean", "risk", "probability")


class Layer(NamedTuple):
    """The values of a map, with NaN where there is none."""

    values: Array
    title: str
    #: The value that gets the neutral colour, if there is one: 0, 1 for a ratio, ½ for a chance.
    centre: float | None
    #: Where a coefficient is not significantly different from 0.
    doubtful: Array | None = None

    def take(self, cells: slice) -> "Layer":
        """The same for some of the cells."""
        doubtful = None if self.doubtful is None else self.doubtful[cells]
        return self._replace(values=self.values[cells], doubtful=doubtful)


class _Cells(NamedTuple):
    """Each fitted row's cell, or -1 if it has none, and how many observations it stands for."""

    codes: Array
    size: int
    frequencies: Array

    def total(self, values: Any) -> Array:
        """The sum over each cell's observations."""
        return np.bincount(self.codes + 1, self.frequencies * values, self.size + 1)[1:]

    @np.errstate(invalid="ignore", divide="ignore")
    def ratio(self, values: Any, base: Any = 1.0) -> Array:
        """One sum over another, by default the average. It is NaN for a cell with no rows."""
        return np.asarray(self.total(values) / self.total(base))


def _random_effect(result: Any, design: Design, label: str, cells: _Cells) -> Layer | None:
    """If the label names one, or a grouping."""
    for group in design.groups:
        names = [f"{group.name}[{effect}]" for effect in group.effects]
        if label in (group.name, *names):
            effect = names.index(label) if label in names else 0
            table = result.group_effects()
            own = table[table.index.get_level_values("group") == group.name]
            values = own["estimate"].to_numpy().reshape(len(group.levels), -1)
            of_rows = values[group.levels.codes, effect]
            return Layer(cells.ratio(of_rows), f"effect {names[effect]}", 0)
    return None


def _local_parameter(result: LocalResult, design: Design, label: str, cells: _Cells) -> Layer:
    values = cells.ratio(result.params[label].to_numpy())
    if design.parameters.constant[design.parameters.position(label)]:
        return Layer(values, label, None)
    doubtful = None
    if np.isfinite(result.llf):
        doubtful = cells.ratio(~result.significant()[label].to_numpy()) > 0.5
    return Layer(values, label, None if label.endswith("[Intercept]") else 0, doubtful)


def _exceedance(result: Any, design: Design, response: str, cells: _Cells) -> Layer:
    if not isinstance(result, SampledResult):
        raise InputError("The probability that a risk exceeds 1 needs a posterior, from sample().")
    used, codes = np.unique(cells.codes, return_inverse=True)
    table = relative_risks(fit_of(result), Pools(codes, pd.Index(used)), None, 0.05)
    values = np.full(cells.size + 1, np.nan)  # the last is for rows with no cell
    by_response = table["probability"].to_numpy().reshape(-1, len(used))
    values[used] = by_response[design.responses.index(response)]
    return Layer(values[:-1], f"probability that the risk of {response} exceeds 1", 0.5)


def _residual(result: Any, response: str, cells: _Cells) -> Layer:
    """(Σ observed − Σ fitted)/√(Σ variance), which for one row is its Pearson residual."""
    pearson, gaps = (result.residuals(k)[response].to_numpy() for k in ("pearson", "response"))
    variances = result.predict(kind="variance")[response].to_numpy()
    # A quasi fit's residuals have a scale of their own, which the two kinds of residual give.
    variances = np.divide(gaps**2, pearson**2, out=variances.copy(), where=np.abs(pearson) > 1e-6)
    with np.errstate(invalid="ignore", divide="ignore"):
        values = cells.total(gaps) / np.sqrt(cells.total(variances))
    return Layer(values, f"Pearson residual of {response}", 0)


def layer_of(
    result: Any, design: Design, label: str, response: str | None, codes: Array, count: int
) -> Layer:
    """The values that a label names, for `count` cells. `codes` gives each fitted row's cell."""
    cells, is_local = (
        _Cells(codes, count, design.weights.frequencies),
        isinstance(result, LocalResult),
    )
    labels = design.parameters.labels if is_local else []
    if label in labels:
        return _local_parameter(result, design, label, cells)
    if label not in _OF_ROWS:
        if layer := _random_effect(result, design, label, cells):
            return layer
        effects = (f"{g.name}[{effect}]" for g in design.groups for effect in g.effects)
        raise unknown("thing to map", label, [*_OF_ROWS, *labels, *effects])
    response = response or design.responses[0]
    if response not in design.responses:
        raise unknown("response", response, design.responses)
    if label == "residual":
        return _residual(result, response, cells)
    if label == "probability":
        return _exceedance(result, design, response, cells)
    means = result.predict()[response].to_numpy()
    if label == "mean":
        return Layer(cells.ratio(means), f"fitted mean of {response}", None)
    if is_local:  # its means follow the counts, as those with random effects do
        expected = expected_counts(local_predictive(local_fit_of(result))[0])
    else:
        expected = expected_counts(fitted := Predictive.of(fit_of(result)))
        expected = expected * fitted_to_expected(fitted, expected)
    risks = cells.ratio(means, expected[design.responses.index(response)])
    return Layer(risks, f"relative risk of {response}", 1)
