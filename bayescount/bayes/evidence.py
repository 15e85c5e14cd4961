"""The marginal likelihood of a model: its likelihood, averaged over its prior.

The bridge is built in the prior coordinates, made unbounded, from a normal proposal. That is fitted
to the first half of each chain, and judged on the second (Overstall and Forster 2010).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayescount.bayes.bridge import bridge, effective_size
from bayescount.bayes.draws import points_of
from bayescount.bayes.normal import Normal
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.measure import (
    Measured,
    coordinates_of,
    is_allowed,
    log_density,
    log_mass,
)
from bayescount.bayes.sampling import redrawn
from bayescount.bayes.unbounded import to_bounded, to_unbounded
from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.numerics.laplace.accuracy import candidate_node_counts, sufficient_rule
from bayescount.numerics.laplace.importance import log_weight
from bayescount.support import compat
from bayescount.support.compilation import Array

#: With random effects, each point costs a search for their conditional modes, so only about this
#: many are used.
_GROUP_POINTS = 1000
#: Importance weights with a Pareto k below this have a finite variance.
_GOOD_K = 0.5


def _likelihood_rule(
    design: Design, points: Array, generator: np.random.Generator
) -> Callable[[Array], Array]:
    """A function from points to their log-likelihoods, with any random effects integrated out.

    A point is θ, followed by the effects if it is a posterior draw. Where quadrature cannot
    integrate the effects out, they become part of the bridge, through an importance weight.
    """
    size = len(design.parameters)
    if not design.groups:
        return design.objective.values_at
    objective = design.integrated
    if not candidate_node_counts(objective):
        return lambda some: np.array([log_weight(objective, point, generator) for point in some])
    spreads = np.linalg.norm(
        points[:, :size][:, objective.space.of_latent_terms & np.isinf(objective.space.upper)],
        axis=1,
    )
    widely_spread = points[np.argsort(spreads)[int(0.9 * len(points))], :size]
    objective = objective.with_nodes(sufficient_rule(objective, widely_spread).nodes)
    return lambda some: np.array([objective.value_at(point[:size]) for point in some])


@np.errstate(all="ignore")
def log_marginal(priors: Priors, params: Array, generator: np.random.Generator) -> Measured:
    """The log marginal likelihood, by bridge sampling.

    `params` holds draws (chain, draw, ...) of the reported parameters and any random effects.
    """
    design, (chains, draws, _) = priors.design, params.shape
    size = len(design.parameters)
    priors.require_proper("A marginal likelihood")
    if draws < 20 or chains * draws < max(200, 10 * size):
        raise InputError(
            f"A marginal likelihood needs at least {max(200, 10 * size):,} draws, with 20 in each "
            "chain, and is better with several thousand."
        )
    bounds = priors.lower, priors.upper

    def unbounded(some: Array) -> Array:
        return to_unbounded(coordinates_of(priors, some), *bounds).reshape(-1, size)

    early = unbounded(params[:, : draws // 2])
    proposal = Normal(early.mean(axis=0), np.atleast_2d(np.cov(early.T)))
    factor, late = proposal.factor, params[:, draws // 2 :]
    if design.groups:
        late = late[:, :: -(-late[..., 0].size // _GROUP_POINTS)]
    points = points_of(design, late)
    likelihood = _likelihood_rule(design, points, generator)

    def without_likelihood(u: Array) -> Array:
        """ln(prior / proposal), in the unbounded coordinates."""
        coordinates, log_jacobian = to_bounded(u, *bounds)
        squares = (np.linalg.solve(factor, (u - proposal.centre).T) ** 2).sum(axis=0)
        log_proposal = -(squares + size * math.log(2 * math.pi)) / 2 - np.linalg.slogdet(factor)[1]
        return np.asarray(log_density(priors, coordinates) + log_jacobian - log_proposal)

    at_draws = without_likelihood(unbounded(late))
    at_draws = (at_draws + likelihood(points)).reshape(chains, -1)
    if not np.isfinite(at_draws).all():
        raise InputError(
            "The likelihood cannot be evaluated at every draw, because some group's effects have "
            "no single mode there. Compare the models by loo()."
        )
    count = len(points) * (1 if design.groups else 4)
    u = proposal.centre + generator.standard_normal((count, size)) @ factor.T
    proposed = priors.reported(to_bounded(u, *bounds)[0])
    kept, at_proposals = is_allowed(priors, proposed), np.full(count, -np.inf)
    if kept.any():
        thetas = design.parameters.working(proposed[kept])
        at_proposals[kept] = without_likelihood(u[kept]) + likelihood(thetas)
    at_proposals[~np.isfinite(at_proposals)] = -np.inf
    return bridge(at_draws, at_proposals).plus(log_mass(priors, generator), -1)


@np.errstate(all="ignore")
def under_other_priors(
    priors: Priors, params: Array, known: Measured, other: Priors, generator: np.random.Generator
) -> Measured:
    """The same model's log marginal likelihood under other priors, given that under its own.

    It is the posterior mean of the priors' ratio, or where that is unreliable, a new bridge.
    """
    coordinates = coordinates_of(priors, params)
    ratios = log_density(other, coordinates) - log_density(priors, coordinates)
    weights = np.exp(ratios - ratios.max())
    error = weights.std() / weights.mean() / math.sqrt(effective_size(weights))
    if ratios.std() > 0.1 and (
        error > 0.03 or compat.smoothed(ratios.reshape(1, -1))[1][0] > _GOOD_K
    ):
        return log_marginal(other, redrawn(other, params, generator)[0], generator)
    change = Measured(float(logsumexp(ratios, b=1 / ratios.size)), error)
    return known.plus(change).plus(log_mass(priors, generator)).plus(log_mass(other, generator), -1)
