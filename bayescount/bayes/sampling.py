"""From a design and its priors to an ArviZ result, with a check of the draws."""

from typing import Any

import numpy as np
import xarray as xr

from bayescount import limits
from bayescount.bayes.convergence import sampler_problems
from bayescount.bayes.draws import (
    Run,
    constant_group,
    log_likelihood_group,
    log_prior_group,
    observed_group,
    parameter_group,
    point_size,
    predictive_group,
)
from bayescount.bayes.laplace import run_laplace, verdict
from bayescount.bayes.priors.conflict import conflicts
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.measure import draw
from bayescount.bayes.pymc_sampling import run_pymc, tidied
from bayescount.errors import (
    EstimateWarning,
    InputError,
    SamplingWarning,
    listing,
    require_count,
    require_fraction,
    warn,
)
from bayescount.fits.epidemic import growth_alarms
from bayescount.fits.misfit import misfits
from bayescount.fits.serial import serial_alarms
from bayescount.numerics.optimize.starts import feasible
from bayescount.support import compat
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed, generator_from

_PRIOR_DRAWS = 500
#: Any other setting sends the model through `pm.sample`.
_OWN_SETTINGS = {
    "chains",
    "cores",
    "draws",
    "progressbar",
    "target_accept",
    "tune",
    "discard_tuned_samples",
}
_TOO_LARGE = "The table is too large to keep a log-likelihood or predictive draw for each row."


def _default_tuning(priors: Priors) -> dict[str, float]:
    """Smaller steps, tuned for longer, the further a posterior is likely to be from normal."""
    design = priors.design
    family = design.family
    if family.starts.multimodal or family.constraints or family.epidemic or priors.horseshoe:
        return {"tune": 1000, "target_accept": 0.95}
    if design.groups or design.response_type.is_partly_observed:
        return {"tune": 400, "target_accept": 0.9}
    few_rows = design.nobs < 20 * len(design.parameters)
    return {"tune": 400, "target_accept": 0.9 if few_rows else 0.8}


def _checked_settings(priors: Priors, given: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {"cores": None, "discard_tuned_samples": True} | given
    for name, default in _default_tuning(priors).items():
        if settings.get(name) is None:
            settings[name] = default
    for name in ("draws", "chains", "tune"):
        require_count(name, settings[name])
    require_count("cores", settings["cores"] or 1)
    require_fraction("target_accept", settings["target_accept"])
    kept = settings["draws"] + (0 if settings["discard_tuned_samples"] else settings["tune"])
    cells = kept * settings["chains"] * sum(term.size for term in priors.design.latent_terms)
    limits.require_within(cells, 3 * limits.TABLE_CELLS, "Draws × group effects", "Draw fewer.")
    return settings


def _through_nutpie(priors: Priors, seed: int, **settings: Any) -> Run:
    compat.arviz()
    from bayescount.bayes.sampler.nuts import run_nuts  # nutpie is slow to import

    return run_nuts(priors, seed, **settings)


def _flat_prior_notes(priors: Priors) -> list[str]:
    if not priors.flat:
        return []
    note = (
        f"With flat priors on {listing(priors.flat, 4)}, the posterior may be improper, and its "
        "summaries then mean nothing."
    )
    warn(note, SamplingWarning)
    return [note]


def _warn_of_problems(
    priors: Priors, params: Array, statistics: Any, settings: dict[str, Any]
) -> list[str]:
    """Warn of what is wrong with the draws, and then of what is wrong with the model."""
    design, (chains, draws, _) = priors.design, params.shape
    of_sampler = sampler_problems(design, params[..., : point_size(design)], statistics)
    if (chains, draws) != (settings["chains"], settings["draws"]):  # pm.sample swallows Ctrl-C
        of_sampler.insert(
            0,
            f"Sampling was interrupted. The posterior has {chains} of {settings['chains']} chains, "
            f"with {draws:,} of {settings['draws']:,} draws each.",
        )
    for problem in of_sampler:
        warn(problem, SamplingWarning)
    theta = design.parameters.working(np.median(params[..., : len(design.parameters)], axis=(0, 1)))
    notes, of_fit = misfits(design, theta)
    of_fit += growth_alarms(design, design.parameters.reported(theta))
    of_fit += serial_alarms(design, theta)
    of_model = [*conflicts(priors, theta), *of_fit]
    for problem in of_model:
        warn(problem, EstimateWarning)
    return [*of_sampler, *of_model, *notes]


def _prior_groups(
    priors: Priors, size: int, generator: np.random.Generator, with_responses: bool = True
) -> dict[str, xr.Dataset]:
    """Draws from the prior, and of the responses under it. None are possible under a flat one."""
    design, found = priors.design, draw(priors, generator, size)
    if found is None:
        return {}
    if design.groups:
        params, scales = np.hsplit(found, [len(design.parameters)])
        effects = design.integrated.draw_effects(design.parameters.working(params), generator)
        found = np.hstack([params, effects, scales])
    groups = {"prior": parameter_group(priors, found[None], generator)}
    if with_responses:
        groups["prior_predictive"] = predictive_group(design, found[None], generator)
    return groups


def _data_groups(priors: Priors) -> dict[str, xr.Dataset]:
    return {"observed_data": observed_group(priors.design), "constant_data": constant_group(priors)}


def row_groups(priors: Priors, params: Array) -> dict[str, xr.Dataset]:
    """The data, and unless they are too many, each row's log-likelihood at each draw."""
    design, groups = priors.design, _data_groups(priors)
    if params[..., 0].size * len(design.table) <= limits.TABLE_CELLS:
        groups["log_likelihood"] = log_likelihood_group(design, params)
    return groups


def _by_nuts(priors: Priors, generator: np.random.Generator, settings: dict[str, Any]) -> Run:
    seed = int(generator.integers(2**31))
    if settings.keys() <= _OWN_SETTINGS and not isinstance(settings["progressbar"], str):
        return _through_nutpie(priors, seed, **settings)
    return run_pymc(priors, random_seed=seed, **settings)


def _by_laplace(priors: Priors, generator: np.random.Generator, given: dict[str, Any]) -> tuple:
    if others := given.keys() - {"chains", "draws", "progressbar"}:
        raise InputError(
            f"{listing(sorted(others))}: only NUTS takes that, and not method='laplace'."
        )
    return run_laplace(priors, generator, **given)


def sample(
    priors: Priors, seed: Seed, method: str, /, predictive: bool, **given: Any
) -> tuple[Any, list[str]]:
    """The draws in ArviZ's container, and notes on them."""
    design, generator = priors.design, generator_from(seed)
    given = tidied(given)
    settings, warmup = _checked_settings(priors, given), None
    notes = _flat_prior_notes(priors)
    if method == "laplace":
        params, statistics = _by_laplace(priors, generator, given)
        statement, is_poor = verdict(statistics)
        notes.append(statement)
        if is_poor:
            warn(statement, SamplingWarning)
    else:
        run = _by_nuts(priors, generator, settings)
        (params, statistics), warmup = run[""], run.get("warmup_")
    problems, count = _warn_of_problems(priors, params, statistics, settings), params[..., 0].size

    groups = {"posterior": parameter_group(priors, params, generator), "sample_stats": statistics}
    groups["log_prior"] = log_prior_group(priors, params)
    if warmup:  # With a generator of its own, so that keeping it changes no other draw.
        own = np.random.default_rng(0)
        groups["warmup_posterior"] = parameter_group(priors, warmup[0], own)
        groups["warmup_sample_stats"] = warmup[1]
    if design.is_partitioned:
        return compat.inference_data(groups), [*problems, *notes]
    groups |= row_groups(priors, params)
    if "log_likelihood" not in groups:
        notes.append(_TOO_LARGE)
    elif predictive:
        groups["posterior_predictive"] = predictive_group(design, params, generator)
        groups |= _prior_groups(priors, min(_PRIOR_DRAWS, count), generator)
    return compat.inference_data(groups), [*problems, *notes]


def sample_prior(priors: Priors, draws: int, seed: Seed) -> tuple[Any, list[str]]:
    """Draws from the prior and the prior predictive in ArviZ's container, and notes on them."""
    design = priors.design
    require_count("draws", draws, least=2)
    priors.require_proper("Drawing from the prior")
    limits.require_within(
        draws * point_size(design), limits.TABLE_CELLS, "Draws × parameters", "Draw fewer."
    )
    fits = draws * len(design.table) <= limits.TABLE_CELLS
    groups = _prior_groups(priors, draws, generator_from(seed), with_responses=fits)
    if not groups or groups["prior"].sizes["draw"] < draws:
        raise InputError(
            "Almost all of the prior lies outside the parameters' ranges, or the limits that they "
            "set one another. Give priors that suit those."
        )
    return compat.inference_data(groups | _data_groups(priors)), [] if fits else [_TOO_LARGE]


def redrawn(priors: Priors, like: Array, generator: np.random.Generator) -> tuple[Array, list[str]]:
    """Draws as a plain array, and their problems, from a posterior near the draws `like`."""
    design, (chains, draws, _) = priors.design, like.shape
    centre = design.parameters.working(np.median(like[..., : len(design.parameters)], axis=(0, 1)))
    settings = _checked_settings(priors, {"chains": chains, "draws": draws, "progressbar": False})
    start, seed = feasible(design.objective, centre), int(generator.integers(2**31))
    if design.is_partitioned:
        params, statistics = run_laplace(priors, generator, chains, draws, progressbar=False)
    else:
        params, statistics = _through_nutpie(priors, seed, start=start, **settings)[""]
    params = params[..., : point_size(design)]
    return params, sampler_problems(design, params, statistics)
