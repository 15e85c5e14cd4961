"""Covariance estimates other than the inverse observed information."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag, orth

from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.design.weights import Weights
from bayescount.errors import EstimateWarning, InputError, choose, warn
from bayescount.fits.fit import SANDWICHES, Covariance, Estimate, dispersion
from bayescount.fits.outcome import Outcome
from bayescount.mle.em import zip_complete_data
from bayescount.mle.hac import newey_west_meat
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.sandwich import factor_and_inverse, vanishing_directions
from bayescount.support.compilation import Array

DESCRIPTIONS = {
    "observed": "observed information",
    "robust": "robust (HC0 sandwich)",
    "cluster": "cluster-robust sandwich",
    "hac": "Newey-West sandwich",
    "quasi": "quasi-Poisson (scaled by the Pearson dispersion)",
    "complete": "complete-data information, which understates them",
}
_ONLY_FOR = {"quasi": "poisson", "complete": "zero_inflated_poisson"}
_SYNONYMS = {
    **dict.fromkeys(["classical", "hessian", "iid", "model", "nonrobust", "oim"], "observed"),
    **dict.fromkeys(["HC0", "sandwich"], "robust"),
    "clustered": "cluster",
    **dict.fromkeys(["newey-west", "newey_west"], "hac"),
    "quasipoisson": "quasi",
}
_ENOUGH_CLUSTERS = 30


def choose_covariance(design: Design, cov_type: Any) -> str:
    """Check that `cov_type` applies to the design, and return its canonical name."""
    if isinstance(cov_type, str) and cov_type.upper() in ("HC1", "HC2", "HC3"):
        raise InputError(
            f"cov_type={cov_type!r} is not available. 'robust' is HC0, which is the same but for "
            "a correction for small samples."
        )
    kind, family = choose("cov_type", cov_type, DESCRIPTIONS, _SYNONYMS), design.family
    if kind != "observed":
        design.require_no_groups(
            f"cov_type={kind!r}", "The effects already allow for the groups: leave it out."
        )
    if kind == "complete":
        design.require_no_epidemic("cov_type='complete'", "Leave it out.")
    has_estimated_scale = design.response_type.has_estimated_scale
    if has_estimated_scale and kind in ("observed", "quasi"):
        kind = "quasi"
    elif _ONLY_FOR.get(kind, family.name) != family.name:
        raise InputError(f"cov_type={kind!r} applies to the family {_ONLY_FOR[kind]} only.")
    elif kind in _ONLY_FOR and family.response_type.is_partly_observed:
        raise InputError(
            f"cov_type={kind!r} is not for truncated or censored counts. Use 'robust'."
        )
    if (kind == "quasi" or has_estimated_scale) and design.nobs <= len(design.parameters):
        raise InputError("A quasi-Poisson fit needs more rows than parameters.")
    return kind


def warn_if_ignored(fit: Estimate, what: str, cov_types: Sequence[str]) -> None:
    """Warn of a method that does not follow the fit's `cov_type`."""
    if fit.cov_type in cov_types:
        warn(
            f"{what} trusts the family, and ignores cov_type={fit.cov_type!r}. Wald tests and "
            "intervals follow it.",
            EstimateWarning,
        )


def few_clusters_notes(count: int) -> list[str]:
    """A note, if there are too few clusters for the cluster-robust sandwich to be reliable."""
    if count >= _ENOUGH_CLUSTERS:
        return []
    return [
        f"There are only {count} clusters. With fewer than about {_ENOUGH_CLUSTERS}, "
        "cluster-robust standard errors tend to be too small, and tests and intervals on "
        f"t({count - 1}) make up for only part of that."
    ]


def clusters_in_notes(notes: Sequence[str]) -> int | None:
    """The number of clusters that a fit's notes state. Some saved files hold it nowhere else."""
    stated = (re.match(r"There are only ([2-9]|[12][0-9]) clusters\.", note) for note in notes)
    return next((int(match[1]) for match in stated if match), None)


def _complete_data(design: Design, theta: Array) -> Array:
    """The inverse of the zero-inflated Poisson's complete-data information."""
    likelihood = design.likelihood
    parts = [np.linalg.pinv(information) for _, information in zip_complete_data(likelihood, theta)]
    if likelihood.constant[-1]:  # from logit ω to ω
        parts[1] *= (theta[-1] * (1 - theta[-1])) ** 2
    return np.asarray(block_diag(*parts))


def _meat(theta: Array, clusters: Array | None, likelihood: Likelihood) -> Array:
    """The sandwich's middle: the sum of the outer products of observations' or clusters' scores."""
    size = len(theta)
    count, step = 0 if clusters is None else clusters.max() + 1, max(1, 10**7 // size)
    meat, totals = np.zeros((size, size)), np.zeros((size, count))
    for rows in (slice(first, first + step) for first in range(0, len(likelihood), step)):
        some = likelihood.take(rows)
        weights = Weights(some.family.response_type.weight_kind, some.weights)
        scores = some.predictors.spread(some.rows(theta).gradient).T
        scores *= weights.precisions  # the score of one observation
        if clusters is None:
            meat += scores * weights.frequencies @ scores.T
        else:
            totals += sums(clusters[rows], scores * weights.frequencies, count)
    return meat if clusters is None else np.asarray(totals @ totals.T * count / (count - 1))


def _weighted_columns(likelihood: Likelihood, block: Block, rows: Array) -> Array:
    """A block's orthonormal columns (p, n) in some rows, times the square roots of the weights.

    For a shared block, the columns of all responses are laid end to end.
    """
    some, family = likelihood.predictors.take(rows), likelihood.family
    sqrt_share = np.sqrt(likelihood.weights[rows] / likelihood.weights.sum())
    if not block.is_shared:
        return np.asarray(some.matrix(block.linear_predictor) * sqrt_share)
    columns = some.tangents()[block.span, : family.responses] * sqrt_share
    return np.asarray(columns.reshape(len(columns), -1) / np.sqrt(family.responses))


def _within_one_cluster(design: Design, model_based: Array, clusters: Array) -> Array:
    """The directions that change the linear predictors of one cluster alone."""
    likelihood, found = design.likelihood, [model_based[:, :0]]
    if not np.isfinite(model_based).all():
        return found[0]
    for block in design.parameters.blocks:
        for cluster in range(clusters.max() + 1 if block.terms else 0):
            columns = _weighted_columns(likelihood, block, np.flatnonzero(clusters == cluster))
            vectors, lengths, _ = np.linalg.svd(columns, False)
            own = vectors[:, lengths > 1 - 1e-10]  # the columns are orthonormal
            found.append(np.zeros((len(model_based), own.shape[1])))
            found[-1][block.span] = own
    factor, inverse = factor_and_inverse(model_based)
    whitened = inverse @ np.hstack(found)
    return np.asarray(factor @ orth(whitened, 1e-8)) if whitened.size else found[0]


@np.errstate(all="ignore")
def adjusted(
    design: Design, outcome: Outcome, kind: str, clusters: Array | None, lags: int | None = None
) -> Covariance:
    """The covariance of the chosen `kind`, computed from the inverse observed information."""
    theta, observed = design.parameters.working(outcome.params), outcome.covariance
    model_based = observed * dispersion(design, outcome.params, kind)
    if kind not in SANDWICHES:
        matrix = _complete_data(design, theta) if kind == "complete" else model_based
        return Covariance(kind, matrix)
    if lags is None:
        meat = design.summed(partial(_meat, theta, clusters), "The scores")
    else:
        meat = newey_west_meat(design, theta, lags)
    sandwich = observed @ meat @ observed
    count = None if clusters is None else int(clusters.max()) + 1
    # The sandwich of G clusters has rank below G. With more parameters than that, it also vanishes
    # in directions that are harmless, so those that rest on one cluster are found directly.
    if clusters is not None and clusters.max() < len(theta):
        blind = _within_one_cluster(design, model_based, clusters)
    else:
        blind = vanishing_directions(model_based, sandwich)
    return Covariance(kind, sandwich, blind, count)
