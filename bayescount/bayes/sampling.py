"""From a design and its priors to an ArviZ result, with a check of the draws."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayescount import compat, limits
from bayescount.bayes import graph
from bayescount.bayes.conflict import conflicts
from bayescount.bayes.layout import by_draw, constant_group, parameter_group, row_group, stacked
from bayescount.bayes.nuts import run_nuts
from bayescount.bayes.priors import Priors
from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.errors import (
    EstimateWarning,
    InputError,
    SamplingWarning,
    listing,
    require_count,
    require_fraction,
    warn,
)
from bayescount.mle.findings import negative_dependence
from bayescount.replication import Seed, generator_from

_PRIOR_DRAWS = 500
_OWN_OPTIONS = {"tune", "target_accept", "cores"}


def _through_pymc(design: Design, priors: Priors, **options: Any) -> tuple[Array, Any]:
    fixed = [name for name in ("model", "var_names", "return_inferencedata") if name in options]
    if fixed:
        raise InputError(
            f"sample() cannot take {listing(fixed)}. Use pm.sample on Model.to_pymc()."
        )
    options.setdefault("compute_convergence_checks", False)
    groups = compat.groups_of(pm.sample(model=graph.build(design, priors), **options))
    return stacked(design, groups["posterior"]), groups["sample_stats"]


def _problems(design: Design, params: Array, statistics: xr.Dataset) -> list[str]:
    """What ArviZ's diagnostics say is wrong with the draws."""
    arviz, (chains, draws, _) = compat.arviz(), params.shape
    posterior, labels, found = (
        xr.Dataset({"x": (("chain", "draw", "k"), params)}),
        np.array(design.labels),
        [],
    )
    more = "Raise draws and tune, or use tighter priors."
    if draws < 4:
        return [f"With {draws} draws a chain, convergence cannot be checked."]
    with np.errstate(all="ignore"):
        r_hat = arviz.rhat(posterior)["x"].values if chains > 1 else np.ones(len(labels))
        ess = np.nan_to_num(arviz.ess(posterior)["x"].values)
    if chains == 1:
        found.append("With one chain there is no R-hat to check. Use chains=4.")
    if (poor := ~(r_hat <= 1.01)).any():
        found.append(
            f"The chains disagree on {listing(labels[poor], 4)}: R-hat reaches "
            f"{r_hat.max():.3f}, and should be below 1.01. {more}"
        )
    if (few := ess < 400).any():
        found.append(
            f"The effective sample size (ESS) of {listing(labels[few], 4)} is low, down to "
            f"{ess.min():.0f}, and should be above 400. {more}"
        )
    if divergences := int(statistics["diverging"].sum()) if "diverging" in statistics else 0:
        found.append(
            f"There were {divergences} divergences in {chains * draws:,} draws, so part of the "
            "posterior may be missed. Try target_accept=0.99, or tighter priors."
        )
    return found


def _default_tuning(design: Design) -> dict[str, float]:
    """Smaller steps, tuned for longer, the further a posterior is likely to be from normal."""
    if design.family.multimodal or design.family.constraint:
        return {"tune": 1000, "target_accept": 0.95}
    few_rows = design.nobs < 20 * len(design.labels)
    return {"tune": 400, "target_accept": 0.9 if few_rows else 0.8}


def sample(
    design: Design,
    priors: Priors,
    draws: int,
    chains: int,
    seed: Seed,
    progressbar: bool,
    options: dict[str, Any],
) -> tuple[Any, list[str]]:
    """The draws in ArviZ's container, and notes on them."""
    predictive, generator = options.pop("predictive", True), generator_from(seed)
    options = {"tune": None, "target_accept": None, "cores": None} | options
    options |= {
        name: value for name, value in _default_tuning(design).items() if options[name] is None
    }
    for name, value in {
        "draws": draws,
        "chains": chains,
        "tune": options["tune"],
        "cores": options["cores"] or 1,
    }.items():
        require_count(name, value)
    require_fraction("target_accept", options["target_accept"])
    notes = []
    if priors.flat:
        notes.append(
            f"With flat priors on {listing(priors.flat, 4)}, the posterior may be improper, and "
            "its summaries then mean nothing."
        )
        warn(notes[0], SamplingWarning)

    options |= {"draws": draws, "chains": chains, "progressbar": progressbar}
    own_seed = int(generator.integers(2**31))
    if options.keys() - _OWN_OPTIONS - {"draws", "chains", "progressbar"}:
        params, statistics = _through_pymc(design, priors, random_seed=own_seed, **options)
    else:
        params, statistics = run_nuts(design, priors, own_seed, **options)
    alarms = _problems(design, params, statistics)
    if params.shape[:2] != (chains, draws):  # pm.sample swallows Ctrl-C
        alarms.insert(
            0,
            f"Sampling was interrupted. The posterior has {params.shape[0]} of {chains} chains, "
            f"with {params.shape[1]:,} of {draws:,} draws each.",
        )
    for alarm in alarms:
        warn(alarm, SamplingWarning)
    theta = design.inverse @ np.median(params, axis=(0, 1))
    for statement in [*conflicts(priors, theta), *negative_dependence(design, theta)]:
        alarms.append(statement)
        warn(statement, EstimateWarning)

    likelihood = design.likelihood
    groups = {
        "posterior": parameter_group(design, params),
        "sample_stats": statistics,
        "observed_data": row_group(design, likelihood.y.astype(np.int64), ()),
        "constant_data": constant_group(design, priors),
    }
    if chains * draws * len(likelihood.y) > limits.TABLE_CELLS:
        notes.append(
            "The table is too large to keep a log-likelihood or predictive draw for each row."
        )
        return compat.inference_data(groups), [*alarms, *notes]
    groups["log_likelihood"], responses = by_draw(design, params, generator if predictive else None)
    if predictive:
        groups["posterior_predictive"] = responses
        if (prior := priors.draw(generator, min(_PRIOR_DRAWS, chains * draws))) is not None:
            groups["prior"] = parameter_group(design, prior[None])
            groups["prior_predictive"] = by_draw(design, prior[None], generator)[1]
    return compat.inference_data(groups), [*alarms, *notes]
