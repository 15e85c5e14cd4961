"""NUTS by nutpie, started and preconditioned from an approximate mode."""

from functools import partial
from typing import Any

import numpy as np
import nutpie

from bayescount.bayes.draws import PHASES, Run
from bayescount.bayes.preconditioner import approximation
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampler.callback import Callback, Preconditioned, keep_point
from bayescount.bayes.sampler.direct import DirectDensity, is_direct
from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.numerics.objectives.base import MANY_PARAMETERS
from bayescount.support import compat
from bayescount.support.compilation import Array
from bayescount.support.threads import available_cores

#: The most random effects that a dense matrix preconditions.
_MOST_PRECONDITIONED = 800


def _smaller_terms_effects(design: Design) -> Array:
    """Where the effects of all terms but the largest stand among the sampler's coordinates."""
    if not design.groups or design.integrated.is_structured:  # no terms, or jointly centred
        return np.zeros(0, int)
    owners = np.repeat(np.arange(len(design.groups)), [term.size for term in design.latent_terms])
    largest = design.integrated.order[0]
    return len(design.parameters) + np.flatnonzero(owners != largest)


def _starting_point(function: Callback, size: int, seed: int) -> Array:
    """A random point, more spread out than the posterior so that R-hat means something."""
    generator = np.random.default_rng(seed)
    for spread in 2 * 0.8 ** np.arange(60):
        z = generator.normal(size=size) * spread
        if function(z)[0] > function(0 * z)[0] - 100 * size:
            break
    return z


def _without_horseshoe(priors: Priors, start: Array | None) -> Preconditioned:
    near = approximation(priors, start)
    if is_direct(priors):
        return DirectDensity(priors, near)
    from bayescount.bayes.sampler.density import Density  # PyMC is slow to import

    density, others = Density(priors, near), _smaller_terms_effects(priors.design)
    if 0 < len(others) <= _MOST_PRECONDITIONED:
        density.decorrelate(others)
    return density


def sampled_density(priors: Priors, start: Array | None = None) -> Callback:
    """The posterior in the coordinates that NUTS moves in. `start` is a θ near its mode."""
    density = _without_horseshoe(priors.without_horseshoe(), start)
    if not priors.horseshoe:
        return density
    from bayescount.bayes.sampler.shrinkage import HorseshoeDensity  # importing it compiles it

    return HorseshoeDensity(density, priors.horseshoe)


def run_nuts(
    priors: Priors,
    seed: int,
    progressbar: bool,
    cores: int | None,
    start: Array | None = None,
    discard_tuned_samples: bool = True,
    **settings: Any,
) -> Run:
    """Draws of the reported parameters, any effects and any scales, with their statistics."""
    density = sampled_density(priors, start)
    size = density.size
    # nutpie's low-rank mass matrix takes time that grows with the cube of the size.
    is_small = size <= MANY_PARAMETERS and not priors.design.groups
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
            save_warmup=not discard_tuned_samples,
            **(compat.low_rank_options() if is_small else {}),
            **settings,
        )
    except BaseException as error:  # a panic in nutpie's Rust is no Exception, and has no import
        if not isinstance(error, RuntimeError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"The sampler failed, as it can on an improper posterior: {error}"
        ) from error
    groups = compat.groups_of(trace)
    points = groups["posterior"]["z"].values
    if points.shape[:2] != (settings["chains"], settings["draws"]) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie swallows it, and returns chains of unequal length
    return {
        phase: (
            density.parameters(groups[f"{phase}posterior"]["z"].values),
            groups[f"{phase}sample_stats"],
        )
        for phase in PHASES[: 1 if discard_tuned_samples else 2]
    }
