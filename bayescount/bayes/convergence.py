"""MCMC convergence diagnostics: R-hat, the effective sample size and divergences."""

import numpy as np
import xarray as xr

from bayescount.design.design import Design
from bayescount.errors import listing
from bayescount.support import compat
from bayescount.support.compilation import Array

_CHECKED_EFFECTS = 6


@np.errstate(all="ignore")
def _worth_checking(size: int, params: Array) -> Array:
    """Every parameter, and the random effects whose half-chains differ most in their means."""
    halves = [
        half.mean(axis=1) for half in np.array_split(params[..., size:], 2, axis=1) if half.size
    ]
    if not halves:
        return np.arange(size)
    disagreement = np.concatenate(halves).var(axis=0) / params[..., size:].var(axis=(0, 1))
    return np.r_[:size, size + np.argsort(-disagreement)[:_CHECKED_EFFECTS]]


def sampler_problems(design: Design, params: Array, statistics: xr.Dataset) -> list[str]:
    """What ArviZ's diagnostics say is wrong with the draws."""
    arviz, (chains, draws, _) = compat.arviz(), params.shape
    checked = _worth_checking(len(design.parameters), params)
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), params[..., checked])})
    of_effects = (
        f"the effects of {g.name}"
        for g in design.groups
        for _ in range(len(g.levels) * len(g.effects))
    )
    labels = np.array([*design.parameters.labels, *of_effects])[checked]
    found = []
    more = "Raise draws and tune, or use tighter priors."
    if "proposal_log_weight" in statistics:
        more = "Raise draws, or use NUTS."
    if draws < 4:
        return [f"With {draws} draws a chain, convergence cannot be checked."]
    with np.errstate(all="ignore"):
        r_hat = arviz.rhat(posterior)["x"].values if chains > 1 else np.ones(len(labels))
        ess = np.nan_to_num(arviz.ess(posterior)["x"].values)
    if chains == 1:
        found.append("With one chain there is no R-hat to check. Use chains=4.")
    if (poor := ~(r_hat <= 1.01)).any():
        found.append(
            f"The chains disagree on {listing(dict.fromkeys(labels[poor]), 4)}: R-hat reaches "
            f"{r_hat.max():.3f}, and should be below 1.01. {more}"
        )
    if (few := ess < 400).any():
        found.append(
            f"The effective sample size (ESS) of {listing(dict.fromkeys(labels[few]), 4)} is low, "
            f"down to {ess.min():.0f}, and should be above 400. {more}"
        )
    if divergences := int(statistics["diverging"].sum()) if "diverging" in statistics else 0:
        found.append(
            f"There were {divergences} divergences in {chains * draws:,} draws, so part of the "
            "posterior may be missed. Try target_accept=0.99, or tighter priors."
        )
    return found
