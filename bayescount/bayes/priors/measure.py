"""A model's prior as a probability distribution: its draws, its density and its total mass.

The product of the scalar priors is truncated to the parameter space as a whole. It is normalised
only here, since neither a MAP nor NUTS needs that.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayescount.bayes.priors.horseshoe import shares
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT, Prior
from bayescount.errors import InputError
from bayescount.support.compilation import Array

_SCALAR_DRAWS = 1_000_000
#: The mass within bounds that depend on the rates is simulated to this error, or by so many draws.
_JOINT_ERROR, _JOINT_DRAWS = 0.005, 40_000


class Measured(NamedTuple):
    """A logarithm, and its Monte Carlo standard error."""

    log: float
    se: float

    def plus(self, other: "Measured", sign: float = 1.0) -> "Measured":
        """The sum of two independent estimates, or with a sign of -1 their difference."""
        return Measured(self.log + sign * other.log, math.hypot(self.se, other.se))


def _coordinates(
    priors: Priors, positions: Sequence[int] | Array, generator: np.random.Generator, size: int
) -> tuple[Array, Array]:
    """Draws of some coordinates, each within its own bounds, and of any horseshoe's scales."""
    columns = {}
    for j in positions:
        if priors.is_truncated(j):
            ends = (np.full(size, end[j]) for end in (priors.lower, priors.upper))
            columns[j] = priors.priors[j].draw_within(generator, *ends)
        else:
            columns[j] = priors.priors[j].draw(generator, size).clip(max=priors.upper[j])
    scales = np.zeros((size, 0))
    if priors.horseshoe:
        scales = priors.horseshoe.draw_scales(generator, size)
        for j, local in zip(priors.horseshoe.positions, scales.T[1:], strict=True):
            if j in columns:
                columns[j] *= shares(scales[:, 0], local)
    return np.column_stack(list(columns.values())), scales


def marginal(
    priors: Priors, position: int, generator: np.random.Generator, size: int
) -> Array | None:
    """Draws of one reported parameter, ignoring row-wise bounds; None if its prior is flat."""
    parameters, row = priors.design.parameters, priors.inverse[position]
    owner = parameters.group_of(position)
    involved = np.flatnonzero(row) if owner is None else np.r_[parameters.groups[owner].span]
    if any(priors.priors[j].name == FLAT.name for j in involved):
        return None
    values = _coordinates(priors, involved, generator, size)[0]
    if owner is None:
        return np.asarray(values @ row[involved])
    coordinates = np.zeros((size, len(parameters)))
    coordinates[:, involved] = values
    return priors.with_reported_groups(coordinates)[:, position]


def is_allowed(priors: Priors, params: Array) -> Array:
    """Which draws (size, k) of the reported parameters keep the bounds that they set each other."""
    design = priors.design
    if design.response_type.is_ordinal:
        return np.asarray((np.diff(params[:, design.parameters.constant]) > 0).all(axis=1))
    if design.family.constraints:
        return np.array([design.outside(row) is None for row in params], bool)
    return np.ones(len(params), bool)


def _candidates(priors: Priors, generator: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Reported parameters followed by any scales, and which of those draws are allowed."""
    values, scales = _coordinates(priors, range(len(priors.priors)), generator, size)
    params = priors.reported(values)
    return np.hstack([params, scales]), is_allowed(priors, params)


def draw(priors: Priors, generator: np.random.Generator, size: int) -> Array | None:
    """Prior draws of the reported parameters and any horseshoe's scales, or None if impossible."""
    if priors.flat:
        return None
    kept: list[Array] = []
    for _ in range(100):
        try:
            values, allowed = _candidates(priors, generator, size)
        except InputError:  # a prior has almost no mass within its parameter's range
            return None
        kept += list(values[allowed])
        if len(kept) >= size:
            break
    return np.array(kept[:size]) if kept else None


def coordinates_of(priors: Priors, params: Array) -> Array:
    """The prior coordinates of draws, which rounding must not take out of their bounds."""
    parameters = priors.design.parameters
    values = priors.coordinates(parameters.working(params[..., : len(parameters)]))
    ends = np.nextafter(priors.lower, np.inf), np.nextafter(priors.upper, -np.inf)
    return np.asarray(values.clip(*ends))


def log_terms(priors: Priors, coordinates: Array) -> dict[str, Array]:
    """The log density at prior coordinates (..., k), variable by variable, before `log_mass`."""
    terms = {}
    for name, span in priors.design.parameters.variables.items():
        own = (priors.priors[j].log_density(coordinates[..., j]) for j in np.r_[span])
        terms[priors.free_names.get(name, name)] = np.asarray(sum(own))
    if priors.horseshoe:
        terms["shrinkage"] = priors.horseshoe.log_ratio(coordinates)
    return terms


def log_density(priors: Priors, coordinates: Array) -> Array:
    """The log prior density at prior coordinates (..., k), before `log_mass` normalises it."""
    return np.asarray(sum(log_terms(priors, coordinates).values()))


def _log_share(kept: int, tried: int, what: str) -> Measured:
    if kept < 25:
        raise InputError(
            f"{what} has almost no mass within the parameter space, so it cannot be normalised. "
            "Give a prior that suits the range."
        )
    return Measured(math.log(kept / tried), math.sqrt(1 / kept - 1 / tried))


@lru_cache(maxsize=256)
def _scalar_mass(prior: Prior, lower: float, upper: float) -> Measured:
    values = prior.draw(np.random.default_rng(0), _SCALAR_DRAWS)
    kept = int(((values >= lower) & (values <= upper)).sum())
    return _log_share(kept, _SCALAR_DRAWS, f"The prior {prior}")


def log_mass(priors: Priors, generator: np.random.Generator) -> Measured:
    """ln of the share of the untruncated prior that lies in the parameter space, by simulation."""
    kept = tried = 0
    while tried < _JOINT_DRAWS and (not kept or 1 / kept - 1 / tried > _JOINT_ERROR**2):
        allowed = _candidates(priors, generator, 2000)[1]
        kept, tried = kept + int(allowed.sum()), tried + len(allowed)
    total = _log_share(kept, tried, "The prior")
    for j in filter(priors.is_truncated, range(len(priors.priors))):
        total = total.plus(_scalar_mass(priors.priors[j], priors.lower[j], priors.upper[j]))
    return total
