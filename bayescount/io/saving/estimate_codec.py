"""An MLE or a MAP as JSON and arrays."""

from typing import Any

import numpy as np
import xarray as xr

from bayescount.design.design import Design
from bayescount.fits.findings import Findings
from bayescount.fits.fit import SANDWICHES, Covariance, Estimate
from bayescount.fits.integration import requested_nodes
from bayescount.fits.outcome import HISTORY_COLUMNS, Outcome
from bayescount.mle.covariance import clusters_in_notes
from bayescount.numerics.sandwich import vanishing_directions
from bayescount.support.compilation import Array


def encode_estimate(fit: Estimate, is_mle: bool) -> tuple[dict[str, Any], xr.Dataset]:
    """An estimate's part of the JSON record, and its arrays."""
    outcome, parameters = fit.outcome, fit.design.parameters
    record = {
        "method": outcome.method,
        "llf": outcome.llf,
        "failure": outcome.failure,
        "nodes": outcome.nodes,
        "findings": outcome.findings._asdict(),
    }
    square = ("working", "working_2")
    arrays: dict[str, Any] = {
        "params": ("label", outcome.params),
        "history": (("iteration", "quantity"), outcome.iterates),
        "maxima": (("maximum", "property"), outcome.maxima),
        "transform": (("label", "working"), parameters.transform),
        "covariance": (square, fit.uncertainty.covariance),
        "model_covariance": (square, outcome.covariance),
        "flat_directions": (("working", "direction"), outcome.flat),
    }
    if is_mle:
        record["cov_type"] = fit.cov_type
        arrays["bse"] = ("label", fit.errors)
    if fit.clusters is not None:
        record["clusters"] = fit.clusters
    if fit.uncertainty.blind is not None:
        arrays["blind_directions"] = (("working", "blind"), fit.uncertainty.blind)
    labels = {"label": parameters.labels, "quantity": [*parameters.labels, *HISTORY_COLUMNS]}
    return record, xr.Dataset(arrays, labels)


def _maxima(record: dict[str, Any], saved: xr.Dataset) -> Array:
    """The table of local maxima. Format 1 saved none, so there it holds only the estimate."""
    if "maxima" in saved:
        return np.asarray(saved["maxima"].values)
    own = np.r_[record["llf"], not record["findings"]["unbounded"], saved["params"].values]
    return np.empty((0, len(own))) if record["failure"] else own[None]


def decode_estimate(design: Design, record: dict[str, Any], saved: xr.Dataset) -> Estimate:
    """The inverse of `encode_estimate`."""
    # The identity, unless working coordinates are chosen otherwise than where the file was made.
    change = design.parameters.inverse @ saved["transform"].values
    chosen = change @ saved["covariance"].values @ change.T
    observed = change @ saved["model_covariance"].values @ change.T
    outcome = Outcome(
        method=record["method"],
        params=saved["params"].values,
        llf=float(record["llf"]),
        failure=record["failure"],
        covariance=observed,
        flat=change @ saved["flat_directions"].values,
        findings=Findings(**record["findings"]),
        iterates=saved["history"].values,
        maxima=_maxima(record, saved),
        nodes=requested_nodes(design, record.get("nodes", 1)) or 1,
    )
    kind, blind = record.get("cov_type", "observed"), None
    if "blind_directions" in saved:
        blind = change @ saved["blind_directions"].values
    elif kind in SANDWICHES:
        # Format 1 lacks these directions, so they are found again. With clusters too many would be
        # found, because the file lacks the clusters too.
        blind = vanishing_directions(observed, chosen) if kind == "robust" else observed[:, :0]
    clusters = None
    if kind == "cluster":
        clusters = record.get("clusters") or clusters_in_notes(outcome.findings.notes)
    return Estimate.of(design, outcome, Covariance(kind, chosen, blind, clusters))
