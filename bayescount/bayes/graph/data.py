"""Every number of the PyMC model that depends on the table, by the name of its `pm.Data`."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayescount.bayes.priors.horseshoe import SLOPE
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import LKJ, Prior
from bayescount.design.design import Design
from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.matrices.sparse import as_matrix
from bayescount.design.parameters.blocks import safe_name
from bayescount.design.parameters.groups import Group
from bayescount.errors import printable
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import equal_rows

#: What `_covariate_patterns` has found, for as long as each design lives.
_PATTERNS: WeakKeyDictionary[Design, Array] = WeakKeyDictionary()


class Data(NamedTuple):
    """Values, and the names of their dimensions."""

    dims: tuple[str, ...]
    values: Array


def term_dimension(variable: str) -> str:
    """The name of a vector variable's dimension."""
    return f"{variable}_term"


def effect_dimensions(group: Group) -> tuple[str, str]:
    """The names of the two dimensions of a term's random effects: its levels and its effects."""
    return safe_name(f"{group.name}_level"), safe_name(f"{group.name}_effect")


def coordinates(design: Design) -> dict[str, Any]:
    """The labels along every dimension."""
    terms = {
        term_dimension(name): design.parameters.coordinates(name)
        for name in design.parameters.variables
    }
    found: dict[str, Any] = {"response": design.responses}
    for group in design.groups:
        labels = group.levels.labels
        levels = labels.to_numpy() if labels.dtype.kind in "iuf" else list(map(printable, labels))
        found |= dict(zip(effect_dimensions(group), (levels, group.effects), strict=True))
    return found | {name: labels for name, labels in terms.items() if labels is not None}


def horseshoe_coordinates(priors: Priors) -> dict[str, Any]:
    """The labels of the slopes that are shrunk, if any are."""
    labels = priors.design.parameters.labels
    return {SLOPE: [labels[j] for j in priors.horseshoe.positions]} if priors.horseshoe else {}


def inside(value: Array, lower: Array, upper: Array) -> Array:
    """A value moved a little way inside its bounds."""
    margin = np.clip((upper - lower) / 50, 0, 0.02)
    return np.clip(value, lower + margin, upper - margin)


def _row_data(design: Design) -> dict[str, Data]:
    """What the linear predictors are made of."""
    found = {}
    for block in design.parameters.blocks:
        if isinstance(block.terms, SharedTerms):
            dims, responses = ("row", term_dimension(block.name)), design.parameters.blocks
            for response, matrix in zip(
                responses, block.terms.matrices(design.table), strict=False
            ):
                found[f"{response.name}_shared_design"] = Data(dims, np.ascontiguousarray(matrix))
            continue
        if block.terms:
            matrix = as_matrix(block.terms.columns(design.table))
            found[f"{block.name}_design"] = Data(("row", term_dimension(block.name)), matrix)
        if block.is_rate:
            offset = design.likelihood.predictors.offset(
                0 if block.parameter else block.linear_predictor
            )
            found[f"{block.name}_offset"] = Data(("row",), offset)
    return found


def _covariate_patterns(design: Design, by_row: dict[str, Data]) -> Array:
    """The first row of each covariate pattern in a design's `_row_data`, found once per design."""
    if design not in _PATTERNS:
        columns = np.column_stack([data.values for data in by_row.values()]).T
        _PATTERNS[design] = equal_rows(columns).firsts
    return _PATTERNS[design]


def _group_data(design: Design) -> dict[str, Data]:
    """For each latent term: the rows' levels, the effects' columns and basis, and other data."""
    found = {}
    for group, term in zip(design.groups, design.latent_terms, strict=True):
        effect, basis = effect_dimensions(group)[1], group.parameterisation.basis
        found[group.variable("index")] = Data(("row",), term.codes.astype(np.int64))
        found[group.variable("columns")] = Data(("row", effect), term.columns.T)
        found[group.variable("basis")] = Data((effect, f"{effect}_2"), basis / basis.diagonal())
        for name, values in group.structure.data.items():
            found[group.variable(name)] = Data((f"{group.variable(name)}_entry",), values)
    return found


def _rough_value(default: Prior, position: int) -> float:
    if default.name == "Normal":
        return default.arguments[0]
    if default.name == "HalfStudentT":
        return default.arguments[1] / 2
    return 0.0 if default.name == LKJ else 1.0 + position  # the cuts rise


def _vector_prior_data(name: str, span: slice, priors: Priors) -> dict[str, Data]:
    own, term = priors.priors[span], term_dimension(name)
    is_normal = np.array([prior.name == "Normal" for prior in own])
    width = max(2, *(len(prior.arguments) for prior in own))
    arguments = np.array([np.resize(np.array(prior.arguments, float), width) for prior in own])
    # Where a prior is not normal, its centre serves only as PyMC's initial value.
    rough = [_rough_value(default, j) for j, default in enumerate(priors.defaults[span])]
    starts = inside(np.array(rough), priors.lower[span], priors.upper[span])
    if any(block.name == name for block in priors.design.parameters.epidemic):
        units = priors.units[span]  # the terms together start at half of the mean count
        shares = np.full(len(own), 0.5 / len(own))
        starts = units * inside(shares, priors.lower[span] / units, priors.upper[span] / units)
    parts = {
        "centre": Data((term,), np.where(is_normal, arguments[:, 0], starts)),
        "scale": Data((term,), np.where(is_normal, arguments[:, 1], 1.0)),
        "is_normal": Data((term,), is_normal.astype(float)),
        "arguments": Data((term, f"{name}_argument"), arguments),
        "matrix": Data((f"{name}_coordinate", term), priors.matrix[span, span]),
        "inverse": Data((term, f"{name}_coordinate"), priors.inverse[span, span]),
    }
    if (shared := priors.design.parameters.shared) and span.stop <= shared.span.start:
        dims = f"{name}_coordinate", term_dimension(shared.name)
        parts["shared"] = Data(dims, priors.matrix[span, shared.span])
    return {f"{name}_prior_{part}": data for part, data in parts.items()}


def model_data(priors: Priors) -> dict[str, Data]:
    """All the model's data. Designs with the same structure give the same names in one order."""
    design = priors.design
    likelihood = design.likelihood
    counts = likelihood.y.astype(np.int64)
    if len(design.responses) > 1:
        found = {"counts": Data(("row", "response"), counts)}
    else:
        found = {"counts": Data(("row",), counts[:, 0])}
    if likelihood.ends is not None:
        found["upper_counts"] = Data(("row",), likelihood.ends[:, 1])
    if likelihood.is_weighted:
        found["weights"] = Data(("row",), likelihood.weights)
    by_row = _row_data(design)
    found |= by_row | _group_data(design)
    if design.family.constraints:
        # A parameter's bound belongs to the fitted rows. If it followed `pm.set_data`, PyMC would
        # take the parameter to have changed, and would draw it from its prior to predict.
        distinct = _covariate_patterns(design, by_row)
        for name, (dims, values) in by_row.items():
            found[f"{name}_fitted"] = Data(("fitted_row", *dims[1:]), values[distinct])
    for name, span in design.parameters.variables.items():
        if design.parameters.coordinates(name) is None:
            arguments = np.array(priors.priors[span.start].arguments, float)
            found[f"{name}_prior"] = Data((f"{name}_argument",), arguments)
        else:
            found |= _vector_prior_data(name, span, priors)
    return found
