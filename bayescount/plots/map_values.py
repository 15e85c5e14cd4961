"""The values that `plots.map` draws: one for each cell, which is one place in one panel."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
from bayescount.postestimation.diagnostics.local_rows import local_predictive
from bayescount.postestimation.diagnostics.residuals import pearson_moments
from bayescount.postestimation.margins.risks import Pools, reference_counts, relative_risks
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
    #: The value that gets the neutral colour, if there is one: 0 for a difference, 1 for a ratio,
    #: or ½ for a probability.
    centre: float | None
    #: Where a coefficient is not significantly different from 0.
    insignificant: Array | None = None

    def take(self, cells: slice) -> "Layer":
        """The layer for a slice of the cells."""
        insignificant = None if self.insignificant is None else self.insignificant[cells]
        return self._replace(values=self.values[cells], insignificant=insignificant)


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
    """The layer of the random effect or the grouping that a label names, if there is one."""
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
    insignificant = None
    if np.isfinite(result.llf):
        insignificant = cells.ratio(~result.significant()[label].to_numpy()) > 0.5
    return Layer(values, label, None if label.endswith("[Intercept]") else 0, insignificant)


def _exceedance(result: Any, design: Design, response: str, cells: _Cells) -> Layer:
    if not isinstance(result, SampledResult):
        raise InputError("The probability that a risk exceeds 1 needs a posterior, from sample().")
    used, codes = np.unique(cells.codes, return_inverse=True)
    table = relative_risks(fit_of(result), Pools(codes, pd.Index(used)), None, 0.05)
    values = np.full(cells.size + 1, np.nan)  # the last is for rows with no cell
    by_response = table["probability"].to_numpy().reshape(-1, len(used))
    values[used] = by_response[design.responses.index(response)]
    return Layer(values[:-1], f"probability that the risk of {response} exceeds 1", 0.5)


def _fitted_rows(result: Any) -> Predictive:
    """The fitted rows' distribution, under a global fit or a local one."""
    if isinstance(result, LocalResult):
        return local_predictive(local_fit_of(result))[0]
    return Predictive.of(fit_of(result))


def _residual(result: Any, design: Design, response: str, cells: _Cells) -> Layer:
    """(Σ observed − Σ fitted)/√(Σ variance), which for one row is its Pearson residual."""
    residuals = result.residuals("response")[response].to_numpy()
    variances = pearson_moments(_fitted_rows(result))[1][design.responses.index(response)]
    with np.errstate(invalid="ignore", divide="ignore"):
        values = cells.total(residuals) / np.sqrt(cells.total(variances))
    return Layer(values, f"Pearson residual of {response}", 0)


def layer_of(
    result: Any, design: Design, label: str, response: str | None, codes: Array, count: int
) -> Layer:
    """The values that a label names, for `count` cells. `codes` gives each fitted row's cell."""
    cells = _Cells(codes, count, design.weights.frequencies)
    is_local = isinstance(result, LocalResult)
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
        return _residual(result, design, response, cells)
    if label == "probability":
        return _exceedance(result, design, response, cells)
    means = result.predict()[response].to_numpy()
    if label == "mean":
        return Layer(cells.ratio(means), f"fitted mean of {response}", None)
    baseline = reference_counts(_fitted_rows(result), is_local=is_local).baseline
    risks = cells.ratio(means, baseline[design.responses.index(response)])
    return Layer(risks, f"relative risk of {response}", 1)
