"""Whether the draws can be trusted."""

import numpy as np
import xarray as xr

from bayescount.design.design import Design
from bayescount.errors import listing
from bayescount.support import compat
from bayescount.support.compilation import Array


def sampler_problems(design: Design, params: Array, statistics: xr.Dataset) -> list[str]:
    """What ArviZ's diagnostics say is wrong with the draws."""
    arviz, (chains, draws, _) = compat.arviz(), params.shape
    posterior = xr.Dataset({"x": (("chain", "draw", "k"), params)})
    labels = np.array(design.parameters.labels)
    found = []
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
