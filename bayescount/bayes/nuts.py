"""NUTS by nutpie, started and preconditioned from an approximate mode."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import nutpie

from bayescount import compat
from bayescount.bayes.compiled import Density, keep_point
from bayescount.bayes.data import inside
from bayescount.bayes.priors import Priors
from bayescount.bayes.transforms import finite, to_unbounded
from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.errors import InputError
from bayescount.families.base import BELOW_ONE
from bayescount.likelihood import Value
from bayescount.mle.curvature import examine
from bayescount.mle.search import search
from bayescount.mle.starts import LINKS
from bayescount.threads import available_cores


def _limits(design: Design, priors: Priors, theta: Array) -> Array:
    """Each prior coordinate's lower and upper limit, with those that the rates set taken at θ."""
    ends, family, predictors = (
        np.array([priors.lower, priors.upper]),
        design.family,
        design.likelihood.predictors,
    )
    if (constraint := family.constraint) is None:
        return ends
    slot, arguments = family.slot(constraint.parameter), predictors.arguments(theta)
    block = next(block for block in design.blocks if block.slot == slot)
    j, limits = block.span.start, np.array(constraint.limits(*arguments.T[: family.responses]))
    if not block.terms:
        rows = limits / predictors.matrix(slot) * design.transform[j, j]
    elif block.parameter and priors.is_capped(block):
        link = LINKS[str(block.parameter.link)]
        rows = link(np.maximum(limits, -BELOW_ONE)) - link(arguments[:, slot])
        rows += priors.matrix[j] @ design.transform @ theta
    else:
        return ends
    side = int(constraint.side > 0)
    ends[side, j] = (min if side else max)(ends[side, j], *rows.ravel())
    return ends


@np.errstate(all="ignore")
def _approximation(design: Design, priors: Priors) -> tuple[Array, Array]:
    """The centre and a covariance root of a normal near the posterior, in unbounded coordinates.

    It only starts the sampler off, so it takes the normal priors as they are and a mild ridge in
    place of the others.
    """
    likelihood, to_prior = design.likelihood, priors.matrix @ design.transform
    ridge = [(0.0, 2.5 * np.linalg.norm(row)) for row in to_prior]
    normals = [
        p.arguments if p.name == "Normal" else r for p, r in zip(priors.priors, ridge, strict=True)
    ]
    centres, scales = np.transpose(normals)
    rows = to_prior / scales[:, None]

    def log_prior(theta: Array) -> Value:
        gap = rows @ theta - centres / scales
        return Value(-gap @ gap / 2, -gap @ rows, -rows.T @ rows)

    rough = replace(likelihood, prior=log_prior)
    path = search(rough, tol=0.01, scatter=False)
    covariance = examine(rough, path.theta, path.value).covariance
    covariance = (
        to_prior @ np.where(np.isnan(covariance), 0.01 * np.eye(len(rows)), covariance) @ to_prior.T
    )
    centre, (lower, upper) = to_prior @ path.theta, _limits(design, priors, path.theta)
    stuck = (
        np.minimum(centre - lower, upper - centre) <= np.sqrt(np.abs(covariance.diagonal()))
    ) | (covariance.diagonal() <= 0)
    unit = np.linalg.norm(to_prior, axis=1)
    centre = np.where(stuck, inside(centre / unit, lower / unit, upper / unit) * unit, centre)
    bounded = np.isfinite(lower) | np.isfinite(upper)
    slope = np.where(bounded, 1 / (centre - lower) + 1 / (upper - centre), 1) * ~stuck
    covariance = covariance * slope * slope[:, None] + np.diag(
        stuck * np.where(bounded, 1, 0.1 * unit) ** 2
    )
    origin = [
        to_unbounded(c, finite(a), finite(b), np.log)
        for c, a, b in zip(centre, lower, upper, strict=True)
    ]
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.array(origin), scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14))


def _starting_point(function: Density, size: int, seed: int) -> Array:
    """A random point, more spread out than the posterior so that R-hat means something."""
    generator = np.random.default_rng(seed)
    for spread in 2 * 0.8 ** np.arange(60):
        z = generator.normal(size=size) * spread
        if function(z)[0] > function(0 * z)[0] - 100 * size:
            break
    return z


def run_nuts(
    design: Design, priors: Priors, seed: int, progressbar: bool, cores: int | None, **settings: Any
) -> tuple[Array, Any]:
    """Reported parameters (chain, draw, k), and the sampler's statistics."""
    size, density = len(design.labels), Density(design, priors, *_approximation(design, priors))
    if not np.isfinite(density(np.zeros(size))[0]):
        raise InputError("The posterior has no density near the fit. Do the priors rule it out?")
    model = compat.nutpie_model(
        size, density.logp, keep_point(), density.table, partial(_starting_point, density, size)
    )
    try:
        trace = nutpie.sample(
            model,
            seed=seed,
            cores=min(cores or available_cores(), settings["chains"]),
            progress_bar=progressbar,
            save_warmup=False,
            **compat.low_rank_options(),
            **settings,
        )
    except RuntimeError as error:
        raise InputError(
            f"The sampler failed, as it can on an improper posterior: {error}"
        ) from error
    groups = compat.groups_of(trace)
    points = groups["posterior"]["z"].values
    if points.shape[:2] != (settings["chains"], settings["draws"]) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie swallows it, and returns chains of unequal length
    return density.parameters(points), groups["sample_stats"]
