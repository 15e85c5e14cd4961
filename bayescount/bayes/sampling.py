"""From a design and its priors to an ArviZ result, with a check of the draws."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayescount import limits
from bayescount.bayes.convergence import sampler_problems
from bayescount.bayes.draws import by_draw, constant_group, parameter_group, row_group, stacked
from bayescount.bayes.graph.builder import build
from bayescount.bayes.priors.conflict import conflicts
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampler.nuts import run_nuts
from bayescount.design.design import Design
from bayescount.errors import (
    EstimateWarning,
    InputError,
    SamplingWarning,
    listing,
    require_count,
    require_fraction,
    warn,
)
from bayescount.fits.misfit import misfits
from bayescount.support import compat
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed, generator_from

_PRIOR_DRAWS = 500
#: Any other setting sends the model through `pm.sample`.
_OWN_SETTINGS = {"chains", "cores", "draws", "progressbar", "target_accept", "tune"}
_TOO_LARGE = "The table is too large to keep a log-likelihood or predictive draw for each row."


def _default_tuning(design: Design) -> dict[str, float]:
    """Smaller steps, tuned for longer, the further a posterior is likely to be from normal."""
    if design.family.starts.multimodal or design.family.constraints:
        return {"tune": 1000, "target_accept": 0.95}
    if design.groups or design.family.partly_observed:
        return {"tune": 400, "target_accept": 0.9}
    few_rows = design.nobs < 20 * len(design.parameters)
    return {"tune": 400, "target_accept": 0.9 if few_rows else 0.8}


def _checked_settings(design: Design, given: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {"cores": None} | given
    for name, default in _default_tuning(design).items():
        if settings.get(name) is None:
            settings[name] = default
    for name in ("draws", "chains", "tune"):
        require_count(name, settings[name])
    require_count("cores", settings["cores"] or 1)
    require_fraction("target_accept", settings["target_accept"])
    cells = settings["draws"] * settings["chains"] * sum(g.size for g in design.groupings)
    limits.require_within(cells, 3 * limits.TABLE_CELLS, "Draws × group effects", "Draw fewer.")
    return settings


def _through_pymc(priors: Priors, **settings: Any) -> tuple[Array, Any]:
    fixed = [name for name in ("model", "var_names", "return_inferencedata") if name in settings]
    if fixed:
        raise InputError(
            f"sample() cannot take {listing(fixed)}. Use pm.sample on Model.to_pymc()."
        )
    settings.setdefault("compute_convergence_checks", False)
    groups = compat.groups_of(pm.sample(model=build(priors), **settings))
    return stacked(priors.design, groups["posterior"]), groups["sample_stats"]


def _flat_prior_notes(priors: Priors) -> list[str]:
    if not priors.flat:
        return []
    note = (
        f"With flat priors on {listing(priors.flat, 4)}, the posterior may be improper, and its "
        "summaries then mean nothing."
    )
    warn(note, SamplingWarning)
    return [note]


def _alarms(priors: Priors, params: Array, statistics: Any, settings: dict[str, Any]) -> list[str]:
    """Warn of what is wrong with the draws, and then of what is wrong with the model."""
    design, (chains, draws, _) = priors.design, params.shape
    of_sampler = sampler_problems(design, params, statistics)
    if (chains, draws) != (settings["chains"], settings["draws"]):  # pm.sample swallows Ctrl-C
        of_sampler.insert(
            0,
            f"Sampling was interrupted. The posterior has {chains} of {settings['chains']} chains, "
            f"with {draws:,} of {settings['draws']:,} draws each.",
        )
    for alarm in of_sampler:
        warn(alarm, SamplingWarning)
    theta = design.parameters.working(np.median(params[..., : len(design.parameters)], axis=(0, 1)))
    notes, of_fit = misfits(design, theta)
    of_model = [*conflicts(priors, theta), *of_fit]
    for alarm in of_model:
        warn(alarm, EstimateWarning)
    return [*of_sampler, *of_model, *notes]


def _groups_by_row(
    priors: Priors, params: Array, generator: np.random.Generator | None
) -> dict[str, xr.Dataset]:
    """Each row's log-likelihood. Given a generator, also prior and predictive draws."""
    design = priors.design
    log_likelihood, responses = by_draw(design, params, generator)
    groups = {"log_likelihood": log_likelihood}
    if generator is None or responses is None:
        return groups
    groups["posterior_predictive"] = responses
    prior = priors.draw(generator, min(_PRIOR_DRAWS, params[..., 0].size))
    if prior is not None:
        if design.groups:
            effects = design.integrated.draw_effects(design.parameters.working(prior), generator)
            prior = np.hstack([prior, effects])
        groups["prior"] = parameter_group(priors, prior[None])
        if (responses := by_draw(design, prior[None], generator)[1]) is not None:
            groups["prior_predictive"] = responses
    return groups


def sample(priors: Priors, seed: Seed, /, predictive: bool, **given: Any) -> tuple[Any, list[str]]:
    """The draws in ArviZ's container, and notes on them."""
    design, generator = priors.design, generator_from(seed)
    settings = _checked_settings(design, given)
    notes = _flat_prior_notes(priors)
    own_seed = int(generator.integers(2**31))
    if settings.keys() <= _OWN_SETTINGS:
        params, statistics = run_nuts(priors, own_seed, **settings)
    else:
        params, statistics = _through_pymc(priors, random_seed=own_seed, **settings)
    alarms = _alarms(priors, params, statistics, settings)

    groups = {
        "posterior": parameter_group(priors, params),
        "sample_stats": statistics,
        "observed_data": row_group(design, design.likelihood.y.astype(np.int64), ()),
        "constant_data": constant_group(priors),
    }
    if params[..., 0].size * len(design.table) > limits.TABLE_CELLS:
        notes.append(_TOO_LARGE)
    else:
        groups |= _groups_by_row(priors, params, generator if predictive else None)
    return compat.inference_data(groups), [*alarms, *notes]
