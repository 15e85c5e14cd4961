"""A model's priors as JSON and one matrix."""

from typing import Any

import numpy as np
import xarray as xr

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import Prior
from bayescount.io.saving.schema import require


def _to_json(prior: Prior) -> dict[str, Any]:
    return prior._replace(source=None)._asdict()


def _from_json(fields: dict[str, Any]) -> Prior:
    return Prior(
        str(fields["name"]),
        tuple(map(float, fields["arguments"])),
        float(fields["lower"]),
        float(fields["upper"]),
        rebuildable=bool(fields["rebuildable"]),
    )


def encode_priors(
    choice: PriorChoice, priors: Priors | None
) -> tuple[dict[str, Any], xr.Dataset | None]:
    """The JSON record and the matrix of the priors, as asked for and as used.

    `priors` is None for a quasi-likelihood family, which has none.
    """
    record = {
        "defaults": choice.scheme,
        "custom": {label: _to_json(prior) for label, prior in choice.custom.items()},
        "coordinates": None if priors is None else list(map(_to_json, priors.priors)),
    }
    if priors is None:
        return record, None
    return record, xr.Dataset({"matrix": (("coordinate", "label"), priors.matrix)})


def decode_priors(record: dict[str, Any], arrays: xr.Dataset | None, size: int) -> PriorChoice:
    """The inverse of `encode_priors`, for a model with `size` parameters."""
    custom = {label: _from_json(fields) for label, fields in record["custom"].items()}
    if record["coordinates"] is None or arrays is None:
        return PriorChoice(custom, record["defaults"])
    priors, matrix = list(map(_from_json, record["coordinates"])), arrays["matrix"].values
    is_matching = len(priors) == size and (matrix.diagonal() == 1).all()
    require(is_matching, "its priors do not match its parameters")
    return PriorChoice(custom, record["defaults"], (priors, np.array(matrix, float)))
