"""Covariance estimates other than the inverse observed information."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, orth

from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.design.equations import option_expression
from bayescount.design.evaluation import OptionColumn
from bayescount.design.frames import aligned, column_name
from bayescount.design.functions import require_known_names
from bayescount.design.table import Table
from bayescount.errors import InputError, choose
from bayescount.mle.em import zip_complete_data

DESCRIPTIONS = {
    "observed": "observed information",
    "robust": "robust (HC0 sandwich)",
    "cluster": "cluster-robust sandwich",
    "quasi": "quasi-Poisson (scaled by the Pearson dispersion)",
    "complete": "complete-data information, which understates them",
}
SANDWICHES = ("robust", "cluster")
_ONLY_FOR = {"quasi": "poisson", "complete": "zero_inflated_poisson"}
_SYNONYMS = {
    **dict.fromkeys(["classical", "hessian", "iid", "model", "nonrobust", "oim"], "observed"),
    **dict.fromkeys(["HC0", "sandwich"], "robust"),
    "clustered": "cluster",
    "quasipoisson": "quasi",
}
#: A sandwich that gives a direction less than this share of its model variance has nothing on it.
_NOTHING = 1e-6
_NEEDS_CLUSTER = "Every row needs a cluster."


class Covariance(NamedTuple):
    """The covariance that the caller chose, in working coordinates."""

    kind: str
    matrix: Array
    #: (k, b): directions that a sandwich says nothing of, each one standard error long.
    blind: Array


def choose_covariance(design: Design, cov_type: Any) -> str:
    """Check the choice of covariance, and give its own name."""
    if isinstance(cov_type, str) and cov_type.upper() in ("HC1", "HC2", "HC3"):
        raise InputError(
            f"cov_type={cov_type!r} is not available. 'robust' is HC0, which is the same but for "
            "a correction for small samples."
        )
    kind, family = choose("cov_type", cov_type, DESCRIPTIONS, _SYNONYMS), design.family
    if family.quasi and kind in ("observed", "quasi"):
        kind = "quasi"
    elif _ONLY_FOR.get(kind, family.name) != family.name:
        raise InputError(f"cov_type={kind!r} applies to the family {_ONLY_FOR[kind]} only.")
    if (kind == "quasi" or family.quasi) and design.nobs <= len(design.labels):
        raise InputError("A quasi-Poisson fit needs more rows than parameters.")
    return kind


def _cluster_column(design: Design, source: pd.DataFrame | None, groups: Any) -> Table:
    """The clusters of the fitted rows, as a table of one column. A loaded model has no source."""
    fitted = design.table.positions
    if source is None:
        source, fitted = design.table.frame(), None
    text = column_name(groups, source)
    if text is None:
        is_short = np.size(groups) == len(design.table) < len(source)
        if is_short or (isinstance(groups, pd.Series) and source.index.is_unique):
            column = aligned("groups", groups, design.table.index)
            return design.table.only([]).with_column("groups", column)
        table = Table({"groups": aligned("groups", groups, source.index)}, source.index)
        return table if fitted is None else table.take(fitted)
    expression = option_expression(text, source.columns)
    require_known_names(expression, source.columns)
    table = Table.select(source, expression.columns)
    table = table if fitted is None else table.take(fitted)
    table.require_complete(_NEEDS_CLUSTER)
    return OptionColumn(expression, table)(table)


def cluster_codes(
    design: Design, source: pd.DataFrame | None, kind: str, groups: Any
) -> Array | None:
    """Number each fitted row's cluster."""
    if (kind == "cluster") != (groups is not None):
        raise InputError("cov_type='cluster' and groups=, the column of clusters, go together.")
    if groups is None:
        return None
    table = _cluster_column(design, source, groups)
    table.require_complete(_NEEDS_CLUSTER)
    [(name, column)] = table.columns.items()
    codes = pd.factorize(column)[0]
    if codes.max() < 1:
        raise InputError(f"Column {name!r} has one cluster, and at least two are needed.")
    return np.asarray(codes)


def pearson_chi2(design: Design, theta: Array) -> float:
    """The sum of squared Pearson residuals of the first response."""
    likelihood, family = design.likelihood, design.family
    columns = likelihood.predictors.arguments(theta).T
    squares = (likelihood.y[:, 0] - family.mean(*columns)[0]) ** 2
    return float(
        likelihood.weights @ (squares / np.maximum(family.covariance(*columns)[0][0], 1e-300))
    )


def dispersion(design: Design, theta: Array) -> float:
    """Pearson's χ² per degree of freedom, under the likelihood's weights."""
    return pearson_chi2(design, theta) / (design.nobs - len(theta))


def _complete_data(design: Design, theta: Array) -> Array:
    likelihood = design.likelihood
    parts = [np.linalg.pinv(information) for _, information in zip_complete_data(likelihood, theta)]
    if likelihood.constant[-1]:  # from logit ω to ω
        parts[1] *= (theta[-1] * (1 - theta[-1])) ** 2
    return np.asarray(block_diag(*parts))


def _sandwich(design: Design, theta: Array, observed: Array, clusters: Array | None) -> Array:
    likelihood = design.likelihood
    scores = likelihood.predictors.spread(likelihood.rows(theta).gradient)
    scores *= (likelihood.weights / design.frequencies)[:, None]  # of one observation
    weighted = scores * design.frequencies[:, None]
    if clusters is None:
        return observed @ (weighted.T @ scores) @ observed
    totals = np.array([np.bincount(clusters, column) for column in weighted.T])
    count = totals.shape[1]
    return observed @ (totals @ totals.T) @ observed * count / (count - 1)


def _root(covariance: Array) -> tuple[Array, Array]:
    """L with LL' the covariance, in the directions where it is not 0, and L's left inverse."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = variances > 1e-12
    lengths, directions = np.sqrt(variances[kept]), directions[:, kept]
    return scale[:, None] * directions * lengths, (directions / lengths).T / scale


def vanishing_directions(model_based: Array, sandwich: Array) -> Array:
    """The directions in which every score is 0, so that the sandwich has no variance.

    The scores sum to 0 at the estimate. So a direction that only one row or cluster informs, such
    as a level of one row, has a score of 0 there too.
    """
    if not np.isfinite(model_based.sum() + sandwich.sum()):
        return model_based[:, :0]
    root, inverse = _root(model_based)
    ratios, directions = np.linalg.eigh(inverse @ sandwich @ inverse.T)
    return np.asarray(root @ directions[:, ratios < _NOTHING])


def _within_one_cluster(design: Design, model_based: Array, clusters: Array) -> Array:
    """The directions that change the linear predictors of one cluster alone."""
    likelihood, found = design.likelihood, [model_based[:, :0]]
    if not np.isfinite(model_based).all():
        return found[0]
    root_share = np.sqrt(likelihood.weights / likelihood.weights.sum())
    for block in design.blocks:
        columns = likelihood.predictors.matrix(block.slot) * root_share
        for cluster in range(clusters.max() + 1 if block.terms else 0):
            vectors, lengths, _ = np.linalg.svd(columns[:, clusters == cluster], False)
            own = vectors[:, lengths > 1 - 1e-10]  # the columns are orthonormal
            found.append(np.zeros((len(model_based), own.shape[1])))
            found[-1][block.span] = own
    root, inverse = _root(model_based)
    whitened = inverse @ np.hstack(found)
    return np.asarray(root @ orth(whitened, 1e-8)) if whitened.size else found[0]


def adjusted(
    design: Design, theta: Array, observed: Array, kind: str, clusters: Array | None
) -> Covariance:
    """The chosen covariance, from the inverse observed information."""
    is_scaled = kind == "quasi" or design.family.quasi
    model_based = observed * dispersion(design, theta) if is_scaled else observed
    if kind not in SANDWICHES:
        matrix = _complete_data(design, theta) if kind == "complete" else model_based
        return Covariance(kind, matrix, observed[:, :0])
    sandwich = _sandwich(design, theta, observed, clusters)
    # G clusters give a sandwich of rank under G, which then vanishes in harmless directions too.
    if clusters is not None and clusters.max() < len(theta):
        return Covariance(kind, sandwich, _within_one_cluster(design, model_based, clusters))
    return Covariance(kind, sandwich, vanishing_directions(model_based, sandwich))
