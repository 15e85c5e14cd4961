"""Starting values in working coordinates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logit

from bayescount.families.base import Constraint, Sample, Start
from bayescount.families.poisson import POISSON
from bayescount.numerics.likelihood.rows import Likelihood, level_direction
from bayescount.numerics.objectives.plain import Plain
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.head_start import head_start
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.step import restore_feasibility
from bayescount.support.compilation import Array

LINKS: dict[str, Any] = {
    "identity": np.positive,
    "log": np.log,
    "logit": logit,
    "atanh": np.arctanh,
}


def poisson_part(
    likelihood: Likelihood, position: int, y: Array, offset: Array | float = 0
) -> Plain:
    """A Poisson regression of `y` on the columns of one linear predictor."""
    alone = likelihood.predictors.alone(position, offset)
    size = len(alone.layout)
    unbounded, constant = np.full(size, np.inf), np.zeros(size, bool)
    weights = likelihood.weights
    return Plain(Likelihood(POISSON, alone, y[:, None], weights, -unbounded, unbounded, constant))


def _least_squares(likelihood: Likelihood, position: int, share: Array) -> Array:
    """A regression of the log counts, shifted to match their total. The columns are orthonormal."""
    predictors = likelihood.predictors
    offset = predictors.offset(position)
    if not likelihood.family.response_type.has_rates:
        return predictors.project(position, share * -offset)
    y = likelihood.y[:, position]
    mean = max(float(share @ y), 1e-10)
    exposure = np.exp(np.maximum(offset - offset.max(), -30))
    padding = 0.5 * min(mean, 1) * exposure / (share @ exposure)  # gives a zero a logarithm
    beta = predictors.project(position, share * (np.log(y + padding) - offset))
    eta = predictors.combine(position, beta) + offset
    shift = np.log(mean / (share @ np.exp(eta - eta.max()))) - eta.max()
    return beta + shift * predictors.project(position, share)


def rough_fit(
    likelihood: Likelihood, poisson: bool = False, **stopping: Any
) -> tuple[Array, Sample]:
    """θ with each response's coefficients from least squares, or from a Poisson fit."""
    predictors, share = likelihood.predictors, likelihood.weights / likelihood.weights.sum()
    theta, mu = np.zeros(len(likelihood.lower)), np.empty_like(likelihood.y)
    for position, y in enumerate(likelihood.y.T):
        beta = _least_squares(likelihood, position, share)
        if poisson and likelihood.family.response_type.has_rates:
            beta = maximize(poisson_part(likelihood, position, y), beta, **stopping).theta
        theta[predictors.members(position)] = beta
        eta = predictors.combine(position, beta) + predictors.offset(position)
        mu[:, position] = np.exp(np.clip(eta, -30, 30))
    coefficients = np.bincount(predictors.linear_predictor_of)[: likelihood.family.responses]
    return theta, Sample(likelihood.y, mu, share, likelihood.weights.sum(), coefficients)


def place(objective: RegressionObjective, rough: Array, start: Start) -> Array:
    """Convert a family's start to a feasible θ, with the coefficients of the fit `rough`."""
    likelihood, theta = objective.likelihood, rough.copy()
    family, predictors = likelihood.family, likelihood.predictors
    for position, share in enumerate(start.shares):
        theta += np.log(share) * level_direction(likelihood, position)
    for position, value in enumerate(start.others, family.responses):
        members, level = predictors.members(position), level_direction(likelihood, position)
        if likelihood.constant[members[0]]:
            theta[members] = (
                value / len(members) / level[members]
            )  # epidemic terms share it equally
        else:
            link = LINKS[str(family.parameters[position - family.responses].link)]
            theta += (link(value) - predictors.offset(position).mean()) * level
    return feasible(objective, objective.completed(theta))


def _toward_feasible(objective: RegressionObjective, constraint: Constraint, theta: Array) -> Array:
    """Move θ toward meeting a constraint: by its parameter if that is free, else by the rates."""
    likelihood, family = objective.likelihood, objective.likelihood.family
    position = family.position_of(constraint.parameter)
    first = likelihood.predictors.members(position)[0]
    if not likelihood.constant[first]:
        return theta - 0.3 * constraint.side * level_direction(likelihood, position)
    if objective.space.lower[first] < objective.space.upper[first]:
        return np.where(np.arange(len(theta)) == first, 0.7 * theta, theta)
    return theta + 0.1 * sum(level_direction(likelihood, j) for j in range(family.responses))


def feasible(objective: RegressionObjective, theta: Array) -> Array:
    """Move θ within the bounds and the family's constraints."""
    theta, family = objective.space.project(theta), objective.likelihood.family
    for constraint in family.constraints:
        if len(family.constraints_on(family.position_of(constraint.parameter))) > 1:
            theta = restore_feasibility(objective, theta, np.eye(len(theta)), rounds=30)
            continue
        for _ in range(200):
            if objective.space.least_slack_of(constraint, theta) >= 0:
                break
            moved = _toward_feasible(objective, constraint, theta)
            theta = moved.clip(objective.space.lower, objective.space.upper)
    return theta


def family_starts(objective: RegressionObjective) -> Iterator[Array]:
    """The family's own starts, best guess first."""
    # A few Poisson steps cost little beside one step of a search with latent terms.
    rough, sample = rough_fit(
        objective.likelihood, bool(objective.space.of_latent_terms.any()), maxiter=2
    )
    for start in objective.likelihood.family.starts.ordinary(sample):
        theta = place(objective, rough, start)
        is_plain = isinstance(objective, Plain)
        yield (
            objective.space.project(head_start(objective.likelihood, theta)) if is_plain else theta
        )


def textbook_start(objective: RegressionObjective) -> Array:
    """The published methods' start: a Poisson fit for each response, and moments for the rest."""
    family = objective.likelihood.family
    rough, sample = rough_fit(objective.likelihood, poisson=bool(family.parameters))
    starts = family.starts.published or family.starts.ordinary
    return place(objective, rough, starts(sample)[0])


def scattered(objective: RegressionObjective, count: int) -> Iterator[Array]:
    """Further starts, the same on every run: random mixtures, and perturbed coefficients."""
    likelihood, generator = objective.likelihood, np.random.default_rng(0)
    rough, sample = rough_fit(likelihood)
    family = likelihood.family
    starts = family.starts.ordinary(sample)
    # The larger the counts, the less room a response's coefficients have.
    of_response = likelihood.predictors.linear_predictor_of < family.responses
    spread = np.where(of_response, 1 / np.sqrt(1 + sample.average(sample.y).min() / 5), 2.0)
    for k in range(count):
        shares, others = starts[k % len(starts)]
        if k % 2:  # every other start draws its probabilities afresh
            others = [
                generator.uniform(0.02, 0.98) if parameter.upper <= 1 else value
                for parameter, value in zip(family.parameters, others, strict=True)
            ]
        theta = place(objective, rough, Start(shares, others))
        perturbation = generator.normal(size=len(theta)) * spread * (0.3, 1, 3)[k % 3]
        yield feasible(objective, theta + perturbation * ~likelihood.constant)
