"""Starting values in working coordinates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logit

from bayescount.compilation import Array
from bayescount.families.base import Sample, Start
from bayescount.families.poisson import POISSON
from bayescount.likelihood import Likelihood
from bayescount.mle.newton import maximize
from bayescount.predictors import IDENTITY, Predictors

LINKS = {"log": np.log, "logit": logit, "atanh": np.arctanh}


def level_direction(likelihood: Likelihood, slot: int) -> Array:
    """The change of θ that comes closest to adding 1 to a slot in every row."""
    direction, weights = np.zeros(len(likelihood.lower)), likelihood.weights
    predictors = likelihood.predictors
    direction[predictors.members(slot)] = predictors.matrix(slot) @ weights / weights.sum()
    return direction


def poisson_part(
    likelihood: Likelihood, slot: int, y: Array, offset: Array | float = 0
) -> Likelihood:
    """A Poisson regression of `y` on one slot's columns."""
    predictors = likelihood.predictors
    columns = np.vstack([predictors.matrix(slot), predictors.offset(slot) + offset])
    size = len(columns) - 1
    layout = np.column_stack([np.zeros(size, np.int64), np.arange(size)])
    alone = Predictors(columns, layout, np.array([[IDENTITY, size]], np.int64))
    free = np.full(size, np.inf)
    return Likelihood(POISSON, alone, y[:, None], likelihood.weights, -free, free, free == 0)


def _least_squares(likelihood: Likelihood, slot: int, share: Array) -> Array:
    """A regression of the log counts, shifted to match their total. The columns are orthonormal."""
    matrix, offset = likelihood.predictors.matrix(slot), likelihood.predictors.offset(slot)
    if likelihood.family.ordinal:
        return matrix @ (share * -offset)
    y = likelihood.y[:, slot]
    mean, exposure = max(float(share @ y), 1e-10), np.exp(np.maximum(offset - offset.max(), -30))
    padding = 0.5 * min(mean, 1) * exposure / (share @ exposure)
    beta = matrix @ (share * (np.log(y + padding) - offset))
    eta = beta @ matrix + offset
    shift = np.log(mean / (share @ np.exp(eta - eta.max()))) - eta.max()
    return beta + shift * (matrix @ share)


def rough_fit(likelihood: Likelihood, poisson: bool = False) -> tuple[Array, Sample]:
    """θ with each response's coefficients from least squares, or from a Poisson fit."""
    predictors, share = likelihood.predictors, likelihood.weights / likelihood.weights.sum()
    theta, mu = np.zeros(len(likelihood.lower)), np.empty_like(likelihood.y)
    for slot in range(likelihood.family.responses):
        beta = _least_squares(likelihood, slot, share)
        if poisson and not likelihood.family.ordinal:
            beta = maximize(poisson_part(likelihood, slot, likelihood.y[:, slot]), beta).theta
        theta[predictors.members(slot)] = beta
        mu[:, slot] = np.exp(
            np.clip(beta @ predictors.matrix(slot) + predictors.offset(slot), -30, 30)
        )
    sizes = np.bincount(predictors.layout[:, 0])[: mu.shape[1]]
    return theta, Sample(likelihood.y, mu, share, likelihood.weights.sum(), sizes)


def place(likelihood: Likelihood, rough: Array, start: Start) -> Array:
    """A family's start as θ."""
    family, predictors, theta = likelihood.family, likelihood.predictors, rough.copy()
    for slot, share in enumerate(start.shares):
        theta += np.log(share) * level_direction(likelihood, slot)
    for slot, value in enumerate(start.others, family.responses):
        members, level = predictors.members(slot), level_direction(likelihood, slot)
        if likelihood.constant[members[0]]:
            theta[members] = value / level[members]
        else:
            link = LINKS[str(family.parameters[slot - family.responses].link)]
            theta += (link(value) - predictors.offset(slot).mean()) * level
    return feasible(likelihood, theta)


def feasible(likelihood: Likelihood, theta: Array) -> Array:
    """Move a point inside the limits: by a constrained parameter if it is free, else the rates."""
    theta, family = theta.clip(likelihood.lower, likelihood.upper), likelihood.family
    if likelihood.fences:
        theta = likelihood.fences.project(theta)
    if family.constraint is None:
        return theta
    slot = family.slot(family.constraint.parameter)
    first = likelihood.predictors.members(slot)[0]
    for _ in range(200):
        if replace(likelihood, fences=None).clearance(theta) >= 0:
            break
        if not likelihood.constant[first]:
            theta = theta - 0.3 * family.constraint.side * level_direction(likelihood, slot)
        elif likelihood.lower[first] < likelihood.upper[first]:
            theta[first] *= 0.7
        else:
            theta = theta + 0.1 * sum(
                level_direction(likelihood, j) for j in range(family.responses)
            )
        theta = theta.clip(likelihood.lower, likelihood.upper)
    return theta


def family_starts(likelihood: Likelihood) -> Iterator[Array]:
    """The family's own starts, best guess first."""
    rough, sample = rough_fit(likelihood)
    for start in likelihood.family.starts(sample):
        yield place(likelihood, rough, start)


def textbook_start(likelihood: Likelihood) -> Array:
    """The published methods' start: a Poisson fit for each response, and moments for the rest."""
    family = likelihood.family
    rough, sample = rough_fit(likelihood, poisson=family is not POISSON)
    return place(likelihood, rough, (family.published_start or family.starts)(sample)[0])


def scattered(likelihood: Likelihood, count: int) -> Iterator[Array]:
    """Further starts, the same on every run: random mixtures, and random tilts of the slopes."""
    rough, sample = rough_fit(likelihood)
    family, generator = likelihood.family, np.random.default_rng(0)
    starts = family.starts(sample)
    of_response = likelihood.predictors.layout[:, 0] < family.responses
    # The larger the counts, the less room a response's coefficients have.
    spread = np.where(of_response, 1 / np.sqrt(1 + sample.average(sample.y).min() / 5), 2.0)
    for k in range(count):
        shares, others = starts[k % len(starts)]
        others = [
            generator.uniform(0.02, 0.98) if parameter.upper <= 1 and k % 2 else value
            for parameter, value in zip(family.parameters, others, strict=True)
        ]
        theta = place(likelihood, rough, Start(shares, others))
        tilt = generator.normal(size=len(theta)) * spread * (0.3, 1, 3)[k % 3]
        yield feasible(likelihood, theta + tilt * ~likelihood.constant)
