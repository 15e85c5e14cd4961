"""The PyMC model of a design. Every number that depends on the table enters as `pm.Data`."""

from collections.abc import Hashable
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayescount.bayes.data import model_data, term_dimension
from bayescount.bayes.layout import coordinates
from bayescount.bayes.prior import FLAT
from bayescount.bayes.prior_variables import block_variable, cut_variable
from bayescount.bayes.priors import Priors
from bayescount.bayes.transforms import ScalarTransform, VectorTransform, finite, product, tightest
from bayescount.compat import new_variable
from bayescount.design import Block, Design
from bayescount.distributions.variable import random_variable
from bayescount.families.base import BELOW_ONE
from bayescount.predictors import ATANH, IDENTITY, LOG, LOGIT

_PRIOR_PARTS = ("centre", "scale", "is_normal", "arguments", "matrix", "inverse")
_LINKS: dict[Any, Any] = {"log": pt.log, "atanh": lambda x: pt.arctanh(pt.maximum(x, -BELOW_ONE))}
_INVERSE_LINKS = {IDENTITY: lambda x: x, LOG: pt.exp, LOGIT: pt.sigmoid, ATANH: pt.tanh}


def _given(priors: Priors, span: slice) -> tuple[Any, ...]:
    """(position, kind, lower, upper) for the priors in a block that are neither normal nor flat."""
    return tuple(
        (j - span.start, priors.priors[j].kind, priors.lower[j], priors.upper[j])
        for j in range(span.start, span.stop)
        if priors.priors[j].name not in ("Normal", FLAT.name)
    )


def structure(design: Design, priors: Priors) -> Hashable:
    """What decides the graph: designs that agree in this differ only in their data."""
    variables = tuple(
        (
            _given(priors, span),
            tuple(VectorTransform(priors.lower[span], priors.upper[span]).bounded.items()),
        )
        if design.coordinates(name) is not None
        else priors.priors[span.start].kind
        for name, span in design.variables.items()
    )
    formulas = tuple((bool(block.terms), priors.is_capped(block)) for block in design.blocks)
    return design.family, formulas, variables, design.likelihood.is_weighted


def _add_vector(
    name: str, block: Block, priors: Priors, data: dict[str, Any], rates: list[Any]
) -> Any:
    """The variable of a block, or of all the cuts."""
    span, constraint, model = (
        priors.design.variables[name],
        priors.design.family.constraint,
        pm.modelcontext(None),
    )
    inputs = [data[f"{name}_prior_{part}"] for part in _PRIOR_PARTS]
    side = 0
    if constraint and block.parameter and priors.is_capped(block):
        side, link, offset = (
            constraint.side,
            _LINKS[block.parameter.link],
            data.get(f"{name}_offset_fitted", 0),
        )
        limits = [link(limit) - offset for limit in constraint.limits(*rates)]
        design = pt.concatenate([data[f"{name}_design_fitted"]] * len(limits))
        inputs[4:4] = design, pt.concatenate(limits)
    transform = VectorTransform(priors.lower[span], priors.upper[span], side)
    variable = block_variable(_given(priors, span), side, *inputs)
    dims = (term_dimension(name),)
    return model.register_rv(variable, name, dims=dims, default_transform=transform)


def _add_constant(block: Block, priors: Priors, data: dict[str, Any], rates: list[Any]) -> Any:
    """A constant, sampled between its limits even where those depend on the rates."""
    at, family = block.span.start, priors.design.family
    prior, constraint = priors.priors[at], family.constraint
    arguments = [data[f"{block.name}_prior"][j] for j in range(len(prior.arguments))]
    limits: list[Any] = [
        pt.constant(end[at], dtype="float64") for end in (priors.lower, priors.upper)
    ]
    ends: list[Any] = [finite(priors.lower[at]), finite(priors.upper[at])]
    constrained = constraint is not None and constraint.parameter == block.name
    if constraint and constrained:
        side = int(constraint.side > 0)
        exposure = pt.exp(data.get(f"{block.name}_offset_fitted", 0.0))
        rows = pt.concatenate([limit / exposure for limit in constraint.limits(*rates)])
        limits[side] = (pt.minimum if side else pt.maximum)(
            limits[side], tightest(rows, constraint.side)
        )
        ends[side] = 2 + side  # the variable's own inputs follow its generator and size
    if constrained or priors.is_cut(at) or prior.name == FLAT.name:
        variable = cut_variable(prior, *limits, *arguments)
    else:
        variable = prior.variable(*arguments)
    return pm.modelcontext(None).register_rv(
        variable, block.name, default_transform=ScalarTransform(*ends)
    )


def _argument(design: Design, block: Block, value: Any, data: dict[str, Any], rows: str) -> Any:
    """A block's kernel argument in each row. `rows` is the suffix of the data to use."""
    offset = data.get(f"{block.name}_offset{rows}")
    if not block.terms:
        return value if offset is None else value * pt.exp(offset)
    linear = product(data[f"{block.name}_design{rows}"], value)
    inverse_link = _INVERSE_LINKS[design.likelihood.predictors.slots[block.slot, 0]]
    return inverse_link(linear if offset is None else linear + offset)


def _add_data(design: Design, priors: Priors) -> dict[str, Any]:
    """Dimensions without labels can change their length, so `pm.set_data` can give new rows."""
    model, variables = pm.modelcontext(None), {}
    for name, (dims, values) in model_data(design, priors).items():
        for dim, length in zip(dims, values.shape, strict=True):
            if dim not in model.dim_lengths:
                model.add_coord(dim, length=length)
        variables[name] = pm.Data(name, values, dims=dims)
    return variables


def build(design: Design, priors: Priors) -> pm.Model:
    """The model, whose free variables are the reported parameters."""
    family, vectors = design.family, {}
    arguments: dict[int, Any] = {}
    fitted_rates: list[Any] = []
    labelled = {dim: labels for dim, labels in coordinates(design).items() if dim != "row"}
    with pm.Model(coords=labelled, check_bounds=False) as model:
        data = _add_data(design, priors)
        for block in design.blocks:
            name = block.name if block.terms else block.name.partition("[")[0]
            if design.coordinates(name) is None:
                value = _add_constant(block, priors, data, fitted_rates)
            else:
                if name not in vectors:
                    vectors[name] = _add_vector(name, block, priors, data, fitted_rates)
                within = block.span.start - design.variables[name].start
                value = vectors[name] if block.terms else vectors[name][within]
            arguments[block.slot] = _argument(design, block, value, data, "")
            if family.constraint and block.parameter is None:
                fitted_rates.append(_argument(design, block, value, data, "_fitted"))

        inputs = [arguments[slot] for slot in range(family.size)]
        if family.takes_predictor and not family.ordinal:
            inputs[: family.responses] = map(pt.exp, inputs[: family.responses])
        dims = ("row", "response")[: family.responses]
        y = model.register_rv(
            new_variable(random_variable(family), *inputs), "y", observed=data["counts"], dims=dims
        )
        if "weights" in data:  # y already counts each row once
            pm.Potential(
                "repeats", (data["weights"] - 1) * pm.logp(y, data["counts"], warn_rvs=False)
            )
    return model
