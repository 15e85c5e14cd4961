"""Power-scaling sensitivity (Kallioinen, Paananen, Bürkner and Vehtari 2024), from ArviZ."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescount.bayes.draws import log_likelihoods, points_of
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.measure import coordinates_of, log_density
from bayescount.errors import InputError
from bayescount.support import compat
from bayescount.support.compilation import Array

_SENSITIVE = 0.05


def _sensitivity_to(params: Array, component: str, log_values: Array) -> Array:
    """Each parameter's sensitivity to one component: "prior" or "likelihood"."""
    if np.ptp(log_values) == 0:  # flat priors
        return np.zeros(params.shape[-1])
    leading = ("chain", "draw")
    groups = {
        "posterior": xr.Dataset({"x": ((*leading, "label"), params)}),
        f"log_{component}": xr.Dataset({"total": (leading, log_values.reshape(params.shape[:2]))}),
    }
    return np.asarray(compat.power_scaling(compat.inference_data(groups), component)["x"].values)


@np.errstate(all="ignore")
def power_scaling(priors: Priors, chains: Array) -> pd.DataFrame:
    """The table behind `PosteriorResult.prior_sensitivity`."""
    design = priors.design
    if chains[..., 0].size < 100 or chains.shape[1] < 4:
        raise InputError("Power-scaling needs at least 100 draws, with 4 in each chain.")
    params = chains[..., : len(design.parameters)]
    prior = _sensitivity_to(params, "prior", log_density(priors, coordinates_of(priors, params)))
    likelihood = _sensitivity_to(
        params, "likelihood", log_likelihoods(design, points_of(design, chains))
    )
    diagnosis = np.select(
        [prior < _SENSITIVE, likelihood < _SENSITIVE],
        ["none", "strong prior or weak likelihood"],
        "possible prior-data conflict",
    )
    columns = {"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis}
    return pd.DataFrame(columns, design.parameters.labels)
