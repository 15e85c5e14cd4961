"""How draws are laid out for ArviZ: variables, dimensions and their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayescount.bayes.graph.data import coordinates, model_data, term_dimension
from bayescount.bayes.priors.joint import Priors
from bayescount.design.blocks import safe_name
from bayescount.design.design import Design
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads


def _dataset(design: Design, variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
    sizes = {
        d: n for dims, values in variables.values() for d, n in zip(dims, values.shape, strict=True)
    }
    labels = coordinates(design)
    return xr.Dataset(variables, {dim: labels.get(dim, np.arange(n)) for dim, n in sizes.items()})


def parameter_group(design: Design, params: Array) -> xr.Dataset:
    """Reported parameters (chain, draw, k) as ArviZ's variables."""
    variables = {
        name: (("chain", "draw"), params[..., span.start])
        if design.parameters.coordinates(name) is None
        else (("chain", "draw", term_dimension(name)), params[..., span])
        for name, span in design.parameters.variables.items()
    }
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
    likelihood, thetas = (
        design.likelihood,
        design.parameters.working(params.reshape(-1, params.shape[-1])),
    )
    family, n = design.family, len(likelihood.y)
    batches = np.array_split(thetas, min(len(thetas), 1 + len(thetas) * n // 50_000))

    def work(batch: Array, own: np.random.Generator | None) -> tuple[Array, Array | None]:
        arguments = np.concatenate([*map(likelihood.predictors.arguments, batch)])
        logp = family.logpmf(np.tile(likelihood.y, (len(batch), 1)), arguments)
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
    return np.concatenate(
        [np.atleast_3d(group[name].values) for name in design.parameters.variables], axis=-1
    )
