"""How draws are laid out for ArviZ: variables, dimensions and their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayescount.bayes.graph.data import coordinates, effect_dimensions, model_data, term_dimension
from bayescount.bayes.priors.joint import Priors
from bayescount.design.blocks import safe_name
from bayescount.design.design import Design
from bayescount.numerics.groups.parts import spans
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads


def _dataset(design: Design, variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
    sizes = {
        d: n for dims, values in variables.values() for d, n in zip(dims, values.shape, strict=True)
    }
    labels = coordinates(design)
    return xr.Dataset(variables, {dim: labels.get(dim, np.arange(n)) for dim, n in sizes.items()})


def parameter_group(priors: Priors, draws: Array) -> xr.Dataset:
    """Reported parameters and any group effects (chain, draw, k + m) as ArviZ's variables."""
    design, parameters, leading = priors.design, priors.design.parameters, ("chain", "draw")
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        name: (leading, draws[..., span.start])
        if parameters.coordinates(name) is None
        else ((*leading, term_dimension(name)), draws[..., span])
        for name, span in parameters.variables.items()
    }
    places = spans([grouping.size for grouping in design.groupings], len(parameters))
    for group, span in zip(design.groups, places, strict=True):
        effects = draws[..., span].reshape(*draws.shape[:2], len(group.levels), -1)
        variables[group.variable("b")] = (*leading, *effect_dimensions(group)), effects
    if priors.free_names:  # without them, PyMC would draw the effects afresh to predict
        values = priors.coordinates(parameters.working(draws[..., : len(parameters)]))
        for name, free in priors.free_names.items():
            variables[free] = variables[name][0], values[..., parameters.variables[name]]
    return _dataset(design, variables)


def row_group(design: Design, values: Array, leading: tuple[str, ...]) -> xr.Dataset:
    """Values (..., n, 1) as y, or several responses (..., n, R) as y_hiv, y_aids and so on.

    ArviZ's predictive plots draw a panel per variable, and would pool or refuse a second axis.
    """
    names = [safe_name(f"y_{response}") for response in design.responses]
    columns = enumerate(names if values.shape[-1] > 1 else ["y"])
    return _dataset(design, {name: ((*leading, "row"), values[..., j]) for j, name in columns})


def constant_group(priors: Priors) -> xr.Dataset:
    """The data of the PyMC model. Without them, PyMC 5 would predict from the prior."""
    return _dataset(priors.design, model_data(priors))


def by_draw(
    design: Design, params: Array, generator: np.random.Generator | None
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """For every draw: each row's weighted log-likelihood and, given a generator, new responses."""
    likelihood, size = design.likelihood, len(design.parameters)
    thetas = params.reshape(-1, params.shape[-1]).copy()
    thetas[:, :size] = design.parameters.working(thetas[:, :size])
    family, n = design.family, len(likelihood.y)
    batches = np.array_split(thetas, min(len(thetas), 1 + len(thetas) * n // 50_000))

    def work(batch: Array, own: np.random.Generator | None) -> tuple[Array, Array | None]:
        if design.groups:
            linear = [design.integrated.linear(point, point[size:]) for point in batch]
            arguments = likelihood.predictors.linked(np.hstack(linear))
        else:
            arguments = np.concatenate([*map(likelihood.predictors.arguments, batch)])
        logp = family.logpmf(np.tile(likelihood.observed, (len(batch), 1)), arguments)
        responses = family.sample(own, arguments) if own else None
        return logp * np.tile(likelihood.weights, len(batch)), responses

    def group(parts: Any) -> xr.Dataset:
        values = np.concatenate(parts).reshape(*params.shape[:2], n, -1)
        return row_group(design, values, ("chain", "draw"))

    generators = generator.spawn(len(batches)) if generator else [None] * len(batches)
    logps, responses = zip(*in_threads(work, batches, generators), strict=True)
    return group(logps), group(responses) if generator else None


def stacked(design: Design, group: xr.Dataset) -> Array:
    """The inverse of `parameter_group`."""
    names = [*design.parameters.variables, *(each.variable("b") for each in design.groups)]
    arrays = [group[name].values for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)
