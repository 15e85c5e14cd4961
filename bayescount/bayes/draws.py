"""How draws are laid out for ArviZ: variables, dimensions and their labels."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayescount.bayes.graph.data import (
    coordinates,
    effect_dimensions,
    horseshoe_coordinates,
    model_data,
    term_dimension,
)
from bayescount.bayes.lazy import by_draw
from bayescount.bayes.priors.horseshoe import GLOBAL, LOCAL, SLOPE
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.measure import coordinates_of, log_terms
from bayescount.design.design import Design
from bayescount.design.parameters.blocks import safe_name
from bayescount.design.parameters.groups import Group
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans
from bayescount.support.threads import in_threads

#: A larger array of draws by rows is computed only when it is read.
_EAGER_CELLS = 4 * 10**6
#: The prefixes of ArviZ's groups for the draws that are kept, and for those made while tuning.
PHASES = ("", "warmup_")
#: A sampler's output by phase: draws (chain, draw, ...), and its statistics for each.
Run = dict[str, tuple[Array, xr.Dataset]]


def _dataset(design: Design, variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> xr.Dataset:
    sizes = {
        d: n for dims, values in variables.values() for d, n in zip(dims, values.shape, strict=True)
    }
    labels = coordinates(design)
    return xr.Dataset(variables, {dim: labels.get(dim, np.arange(n)) for dim, n in sizes.items()})


def point_size(design: Design) -> int:
    """The number of parameters and random effects."""
    return len(design.parameters) + sum(term.size for term in design.latent_terms)


def _second_components(
    design: Design, draws: Array, generator: np.random.Generator
) -> Iterator[tuple[Group, Array]]:
    """Draws of each term's second component, such as BYM2's ICAR part, given the effects.

    Without them, PyMC would redraw the effects to predict.
    """
    places = spans([term.size for term in design.latent_terms], len(design.parameters))
    for (group, span), term, place in zip(
        design.parameters.groups, design.latent_terms, places, strict=True
    ):
        if term.structure.count == 2:
            points = points_of(design, draws)
            u = np.array([term.components_given(p[span], p[place], generator)[1].T for p in points])
            yield group, u.reshape(*draws.shape[:2], *u.shape[1:])


def parameter_group(priors: Priors, draws: Array, generator: np.random.Generator) -> xr.Dataset:
    """Draws of the reported parameters, random effects and any scales, as ArviZ's variables."""
    design, parameters, leading = priors.design, priors.design.parameters, ("chain", "draw")
    variables: dict[str, tuple[tuple[str, ...], Array]] = {
        name: (leading, draws[..., span.start])
        if parameters.coordinates(name) is None
        else ((*leading, term_dimension(name)), draws[..., span])
        for name, span in parameters.variables.items()
    }
    places = spans([term.size for term in design.latent_terms], len(parameters))
    for group, span in zip(design.groups, places, strict=True):
        effects = draws[..., span].reshape(*draws.shape[:2], len(group.levels), -1)
        variables[group.variable("b")] = (*leading, *effect_dimensions(group)), effects
    for group, values in _second_components(design, draws, generator):
        variables[group.variable("structured")] = (*leading, *effect_dimensions(group)), values
    if priors.free_names:  # without them, PyMC would draw the effects afresh to predict
        values = priors.coordinates(parameters.working(draws[..., : len(parameters)]))
        for name, free in priors.free_names.items():
            variables[free] = variables[name][0], values[..., parameters.variables[name]]
    if priors.horseshoe:
        scales = draws[..., point_size(design) :]
        variables |= {
            GLOBAL: (leading, scales[..., 0]),
            LOCAL: ((*leading, SLOPE), scales[..., 1:]),
        }
    return _dataset(design, variables).assign_coords(horseshoe_coordinates(priors))


def log_prior_group(priors: Priors, params: Array) -> xr.Dataset:
    """The log prior of each variable, up to a constant.

    The normal distribution of random effects is left out, as part of the model: power-scaling it
    would count their SD's prior twice (Kallioinen et al. 2024).
    """
    terms = log_terms(priors, coordinates_of(priors, params))
    return _dataset(priors.design, {name: (("chain", "draw"), v) for name, v in terms.items()})


def _rows_dataset(design: Design, columns: Sequence[Any], leading: tuple[str, ...]) -> xr.Dataset:
    """One array (..., n) as y, or one for each response as y_hiv, y_aids and so on.

    ArviZ's predictive plots draw a panel per variable, and would pool or refuse a second axis.
    """
    names = [safe_name(f"y_{name}") for name in design.responses] if len(columns) > 1 else ["y"]
    pairs = zip(names, columns, strict=True)
    return _dataset(design, {name: ((*leading, "row"), values) for name, values in pairs})


def observed_group(design: Design) -> xr.Dataset:
    """ArviZ's observed_data group, which holds the responses."""
    return _rows_dataset(design, list(design.likelihood.y.T.astype(np.int64)), ())


def constant_group(priors: Priors) -> xr.Dataset:
    """The data of the PyMC model. Without them, PyMC 5 would predict from the prior."""
    data = {  # PyMC keeps whole numbers in 32 bits, and will not compare them with wider ones
        name: (dims, values.astype(np.int32) if values.dtype.kind == "i" else values)
        for name, (dims, values) in model_data(priors).items()
    }
    return _dataset(priors.design, data)


def points_of(design: Design, params: Array) -> Array:
    """(S, k + m): θ and any effects, from draws of the reported parameters and the effects."""
    points, size = (
        params.reshape(-1, params.shape[-1])[:, : point_size(design)].copy(),
        len(design.parameters),
    )
    points[:, :size] = design.parameters.working(points[:, :size])
    return points


def _batches(design: Design, points: Array) -> list[Array]:
    return np.array_split(points, min(len(points), 1 + len(points) * len(design.table) // 50_000))


def _arguments(design: Design, points: Array) -> Array:
    """(S·n, K): the kernel's arguments in every row, at each point in turn."""
    predictors, size = design.likelihood.predictors, len(design.parameters)
    if not design.groups:
        return np.concatenate([*map(predictors.arguments, points)])
    return predictors.linked(np.hstack([design.integrated.linear(p, p[size:]) for p in points]))


def _log_probabilities(design: Design, points: Array, rows: Array | slice) -> Array:
    observed, size = design.likelihood.observed[rows], design.family.size
    arguments = _arguments(design, points).reshape(len(points), -1, size)[:, rows]
    logp = design.family.logpmf(np.tile(observed, (len(points), 1)), arguments.reshape(-1, size))
    return logp.reshape(len(points), -1)


def log_probabilities(design: Design, points: Array, rows: Array | slice = slice(None)) -> Array:
    """The log-probability of one observation in each row at each point, of shape (S, rows)."""
    design.family.compile()  # before the threads start
    work = partial(_log_probabilities, design, rows=rows)
    return np.concatenate(list(in_threads(work, _batches(design, points))))


def log_likelihoods(design: Design, points: Array) -> Array:
    """(S,): the log-likelihood at each point, given its effects, with no table of rows by draws."""
    if not design.groups:
        return design.objective.values_at(points)

    def work(batch: Array) -> Array:
        return np.asarray(
            _log_probabilities(design, batch, slice(None)) @ design.likelihood.weights
        )

    design.family.compile()
    return np.concatenate(list(in_threads(work, _batches(design, points))))


def new_responses(design: Design, points: Array, generator: np.random.Generator) -> Array:
    """(S, n, R): a table drawn at each point."""

    def work(batch: Array, own: np.random.Generator) -> Array:
        return design.family.sample(own, _arguments(design, batch))

    batches = _batches(design, points)
    tables = np.concatenate(list(in_threads(work, batches, generator.spawn(len(batches)))))
    return tables.reshape(len(points), len(design.table), -1)


def _is_large(design: Design, params: Array) -> bool:
    return params[..., 0].size * len(design.table) > _EAGER_CELLS


def _weighted_logp(design: Design, points: Array, draws: Array | slice) -> Array:
    values = log_probabilities(design, points[draws])
    values *= design.likelihood.weights
    return values


def log_likelihood_group(design: Design, params: Array) -> xr.Dataset:
    """Each row's weighted log-likelihood, for draws (chain, draw, ...)."""
    make = partial(_weighted_logp, design, points_of(design, params))
    shape = (*params.shape[:2], len(design.table))
    values = (
        by_draw(make, shape, float)
        if _is_large(design, params)
        else make(slice(None)).reshape(shape)
    )
    return _rows_dataset(design, [values], ("chain", "draw"))


def _seeded_responses(
    design: Design, points: Array, seed: int, response: int, draws: Array
) -> Array:
    """Each draw has a generator of its own, so it is the same however and whenever it is read."""
    found = np.empty((len(draws), len(design.table)), np.int64)

    def work(position: int) -> None:
        draw = int(draws[position])
        generator, arguments = (
            np.random.default_rng([seed, draw]),
            _arguments(design, points[[draw]]),
        )
        found[position] = design.family.sample(generator, arguments)[:, response]

    list(in_threads(work, range(len(draws))))
    return found


def predictive_group(design: Design, params: Array, generator: np.random.Generator) -> xr.Dataset:
    """New responses for each draw."""
    points, shape = points_of(design, params), (*params.shape[:2], len(design.table))
    if _is_large(design, params):
        make = partial(_seeded_responses, design, points, int(generator.integers(2**63)))
        columns = [by_draw(partial(make, j), shape, np.int64) for j in range(len(design.responses))]
    else:
        tables = new_responses(design, points, generator)
        columns = [tables[..., j].reshape(shape) for j in range(len(design.responses))]
    return _rows_dataset(design, columns, ("chain", "draw"))


def stacked(design: Design, group: xr.Dataset) -> Array:
    """A group of ArviZ's as one array (chain, draw, ...): the inverse of `parameter_group`."""
    names = [*design.parameters.variables, *(each.variable("b") for each in design.groups)]
    names += [name for name in (GLOBAL, LOCAL) if name in group]
    arrays = [group[name].values for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)
