"""The PyMC model of a design. Every number that depends on the table enters as `pm.Data`."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescount.bayes.graph.data import (
    coordinates,
    horseshoe_coordinates,
    model_data,
    term_dimension,
)
from bayescount.bayes.graph.groups import add_effects, add_with_common_prior, has_common_prior
from bayescount.bayes.graph.random_variables import (
    LOWER_INPUT,
    UPPER_INPUT,
    block_variable,
    truncated_variable,
)
from bayescount.bayes.graph.transforms import (
    ScalarTransform,
    VectorTransform,
    finite,
    product,
    tightest,
)
from bayescount.bayes.priors.horseshoe import GLOBAL, LOCAL, SLOPE, shares
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT
from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.distributions.variable import random_variable
from bayescount.families import without_epidemic
from bayescount.families.base import BELOW_ONE, Family
from bayescount.numerics.likelihood.loops import ATANH, IDENTITY, LOG, LOGIT
from bayescount.support.compat import new_variable

_DENSITY_PARTS = ("centre", "scale", "is_normal", "arguments")
_LINKS: dict[Any, Any] = {
    "identity": lambda x: x,
    "log": pt.log,
    "atanh": lambda x: pt.arctanh(pt.maximum(x, -BELOW_ONE)),
}
_INVERSE_LINKS = {IDENTITY: lambda x: x, LOG: pt.exp, LOGIT: pt.sigmoid, ATANH: pt.tanh}


def _given(priors: Priors, span: slice) -> tuple[Any, ...]:
    """(position, kind, lower, upper) for the priors in a block that are neither normal nor flat."""
    return tuple(
        (j - span.start, priors.priors[j].kind, priors.lower[j], priors.upper[j])
        for j in range(span.start, span.stop)
        if priors.priors[j].name not in ("Normal", FLAT.name)
    )


def structure(priors: Priors) -> Hashable:
    """What decides the graph: designs that agree in this differ only in their data."""
    design, variables = priors.design, list[Hashable]()
    for name, span in design.parameters.variables.items():
        if design.parameters.coordinates(name) is None:
            at = span.start
            variables.append((priors.priors[at].kind, priors.lower[at], priors.upper[at]))
        else:
            bounded = VectorTransform(priors.lower[span], priors.upper[span]).bounded
            variables.append((_given(priors, span), tuple(bounded.items())))
    formulas = [
        (b.linear_predictor, bool(b.terms), priors.is_capped(b)) for b in design.parameters.blocks
    ]
    for group in design.groups:
        own = (design.parameters.variables[name] for name in group.variables)
        variables += [
            tuple(group.parameterisation.blocks),
            *(has_common_prior(priors, span) for span in own),
        ]
        variables.append(type(group.structure))
    return design.family, tuple(formulas), tuple(variables)


def _cap(block: Block, bounds_by_row: Sequence[Any], data: dict[str, Any]) -> list[Any]:
    """A design matrix, and the bounds that the rates set on its rows' linear predictors."""
    link, offset = _LINKS[block.link], data.get(f"{block.name}_offset_fitted", 0)
    bounds = [link(bound) - offset for bound in bounds_by_row]
    design = pt.concatenate([data[f"{block.name}_design_fitted"]] * len(bounds))
    return [design, pt.concatenate(bounds)]


def _add_horseshoe(priors: Priors) -> None:
    if priors.horseshoe:
        pm.HalfCauchy(GLOBAL, np.float64(priors.horseshoe.global_scale))
        pm.HalfCauchy(LOCAL, np.float64(1), dims=SLOPE)


def _shrunk_scales(priors: Priors, span: slice, scales: Any) -> tuple[Any, slice | None]:
    """A block's normal priors' SDs under any horseshoe, and which of them that changes."""
    positions = priors.horseshoe.positions if priors.horseshoe else np.zeros(0)
    first, last = np.searchsorted(positions, [span.start, span.stop]).tolist()
    if first == last:
        return scales, None
    model, shrunk = pm.modelcontext(None), slice(int(positions[first]) - span.start, None)
    factors = shares(model[GLOBAL], model[LOCAL][first:last])
    return pt.set_subtensor(scales[shrunk], scales[shrunk] * factors), shrunk


def _add_vector(
    name: str,
    priors: Priors,
    data: dict[str, Any],
    sides: tuple[int, ...] = (),
    cap: Sequence[Any] = (),
) -> Any:
    """Add the variable of a block, of all the cuts, or of a term's SDs or correlations."""
    span = priors.design.parameters.variables[name]
    densities = [data[f"{name}_prior_{part}"] for part in _DENSITY_PARTS]
    model = pm.modelcontext(None)
    if f"{name}_prior_shared" in data:  # an intercept is taken at the shared columns' means too
        densities[0] = densities[0] - product(data[f"{name}_prior_shared"], model["beta_shared"])
    densities[1], shrunk = _shrunk_scales(priors, span, densities[1])
    matrices = [data[f"{name}_prior_matrix"], data[f"{name}_prior_inverse"]]
    return model.register_rv(
        block_variable(_given(priors, span), sides, *densities, *cap, *matrices),
        priors.free_names.get(name, name),
        dims=(term_dimension(name),),
        default_transform=VectorTransform(priors.lower[span], priors.upper[span], sides, shrunk),
    )


def _add_block(block: Block, priors: Priors, data: dict[str, Any], fitted: dict[int, Any]) -> Any:
    family = priors.design.family
    kept = family.constraints_on(block.linear_predictor) if priors.is_capped(block) else []
    cap = [part for each in kept for part in _cap(block, family.bounds_of(each, fitted), data)]
    return _add_vector(block.variable, priors, data, tuple(each.side for each in kept), cap)


def _add_constant(
    block: Block, priors: Priors, data: dict[str, Any], fitted: dict[int, Any]
) -> Any:
    """Add a constant, which is sampled between its bounds even where those depend on the rates."""
    bounds, family = [], priors.design.family
    for constraint in family.constraints_on(block.linear_predictor):
        exposure = pt.exp(data.get(f"{block.name}_offset_fitted", 0.0))
        by_row = pt.concatenate(
            [bound / exposure for bound in family.bounds_of(constraint, fitted)]
        )
        bounds.append((constraint.side, tightest(by_row, constraint.side)))
    return _add_scalar(block.name, priors, data, bounds)


def _add_scalar(
    name: str, priors: Priors, data: dict[str, Any], bounds: Sequence[tuple[int, Any]] = ()
) -> Any:
    """Add the variable of one label. `bounds` holds further bounds, each after its side."""
    at = priors.design.parameters.variables[name].start
    prior = priors.priors[at]
    arguments = [data[f"{name}_prior"][j] for j in range(len(prior.arguments))]
    lower = pt.constant(priors.lower[at], dtype="float64")
    upper = pt.constant(priors.upper[at], dtype="float64")
    ends: list[Any] = [finite(priors.lower[at]), finite(priors.upper[at])]
    for side, bound in bounds:
        if side > 0:
            upper, ends[1] = pt.minimum(upper, bound), UPPER_INPUT
        else:
            lower, ends[0] = pt.maximum(lower, bound), LOWER_INPUT
    transform = ScalarTransform(*ends)
    if bounds or priors.is_truncated(at) or prior.name == FLAT.name:
        variable = truncated_variable(prior, lower, upper, *arguments)
    else:
        variable = prior.variable(*arguments)
    return pm.modelcontext(None).register_rv(variable, name, default_transform=transform)


def _argument(
    design: Design,
    block: Block,
    value: Any,
    data: dict[str, Any],
    rows: str,
    shifts: Sequence[Any] = (),
) -> Any:
    """A block's kernel argument in each row. `rows` is the suffix of the data to use."""
    offset = data.get(f"{block.name}_offset{rows}")
    if not block.terms:
        return value if offset is None else value * pt.exp(offset)
    linear = sum(shifts, product(data[f"{block.name}_design{rows}"], value))
    if (shared := data.get(f"{block.name}_shared_design{rows}")) is not None:
        linear += product(shared, pm.modelcontext(None)["beta_shared"])
    inverse_link = _INVERSE_LINKS[design.likelihood.predictors.links[block.linear_predictor]]
    return inverse_link(linear if offset is None else linear + offset)


def _add_data(priors: Priors) -> dict[str, Any]:
    """Dimensions without labels can change their length, so `pm.set_data` can give new rows."""
    model, variables = pm.modelcontext(None), {}
    for name, (dims, values) in model_data(priors).items():
        for dim, length in zip(dims, values.shape, strict=True):
            if dim not in model.dim_lengths:
                model.add_coord(dim, length=length)
        variables[name] = pm.Data(name, values, dims=dims)
    return variables


def _add_parameters(priors: Priors, data: dict[str, Any]) -> dict[int, Any]:
    """Add every block's variable, and give each linear predictor's coefficients or constant."""
    design, parameters = priors.design, priors.design.parameters
    vectors: dict[str, Any] = {}
    values: dict[int, Any] = {}
    fitted: dict[int, Any] = {}  # a bounded parameter comes after those that bound it
    if parameters.shared:
        _add_vector(parameters.shared.variable, priors, data)
    for block in (block for block in parameters.blocks if not block.is_shared):
        if parameters.coordinates(block.variable) is None:
            value = _add_constant(block, priors, data, fitted)
        else:
            if block.variable not in vectors:
                vectors[block.variable] = _add_block(block, priors, data, fitted)
            value = vectors[block.variable]
            if not block.terms:  # one of the cuts
                value = value[block.span.start - parameters.variables[block.variable].start]
        values[block.linear_predictor] = value
        if design.family.constraints:
            fitted[block.linear_predictor] = _argument(design, block, value, data, "_fitted")
    return values


def _add_latent_terms(priors: Priors, data: dict[str, Any]) -> dict[int, list[Any]]:
    """Add the latent terms' parameters and effects. Gives what they add to each predictor."""
    design, shifts = priors.design, defaultdict(list)

    def add(name: str) -> Any:
        if design.parameters.coordinates(name) is None:
            return _add_scalar(name, priors, data)
        is_ordinary = has_common_prior(priors, design.parameters.variables[name])
        return (add_with_common_prior if is_ordinary else _add_vector)(name, priors, data)

    free = [list(map(add, group.variables)) for group in design.groups]
    for group, own in zip(design.groups, free, strict=True):
        shares = add_effects(group, priors, data, own)
        for effect, k in enumerate(group.linear_predictors):
            shifts[k].append(shares[:, effect])
    return shifts


def _observe(family: Family, arguments: list[Any], data: dict[str, Any]) -> None:
    epidemic, family = family.epidemic, without_epidemic(family)
    arguments, parts = arguments[: family.size], arguments[family.size :]
    if family.takes_log_means:  # the random variable takes the means themselves
        arguments[: family.responses] = map(pt.exp, arguments[: family.responses])
    for response, part in zip(epidemic, parts, strict=True):
        arguments[response] += part
    if family.response_type.is_censored:
        arguments.append(data["upper_counts"])
    y = pm.modelcontext(None).register_rv(
        new_variable(random_variable(family), *arguments),
        "y",
        observed=data["counts"],
        dims=("row", "response") if family.responses > 1 else ("row",),
    )
    if "weights" in data:  # y already counts each row once
        pm.Potential("repeats", (data["weights"] - 1) * pm.logp(y, data["counts"], warn_rvs=False))


def build(priors: Priors) -> pm.Model:
    """The model, whose free variables are the reported parameters and any random effects.

    `Priors.free_names` has the exceptions, which are reported through `pm.Deterministic`. A
    horseshoe's scales, and any second component of a latent term, are free variables too.
    """
    design = priors.design
    labelled = coordinates(design) | horseshoe_coordinates(priors)
    with pm.Model(coords=labelled, check_bounds=False) as model:
        data = _add_data(priors)
        _add_horseshoe(priors)
        values, shifts = _add_parameters(priors, data), _add_latent_terms(priors, data)
        arguments = [
            _argument(
                design,
                block,
                values[block.linear_predictor],
                data,
                "",
                shifts[block.linear_predictor],
            )
            for block in sorted(design.parameters.blocks, key=lambda block: block.linear_predictor)
            if not block.is_shared
        ]
        _observe(design.family, arguments, data)
    return model
