"""Residuals, influence and latent variables, row by row."""

import numpy as np
from scipy.special import ndtri

from bayescount import limits
from bayescount.errors import InputError, unknown
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import PROBABILITY_DRAWS
from bayescount.postestimation.diagnostics.deviance import deviance_residuals
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array

RESIDUALS = ("pearson", "quantile", "response", "deviance")


def _quantile_residuals(predictive: Predictive, response: int, uniform: Array) -> Array:
    """Randomized quantile residuals: Φ⁻¹ of a uniform draw between F(y - 1) and F(y).

    See Dunn and Smyth (1996). For a censored count the draw is between the ends of its range.
    """
    likelihood = predictive.design.likelihood
    low = likelihood.y[:, response].astype(int)
    high = low if likelihood.ends is None else likelihood.ends[:, 1]
    y = np.where(np.isinf(high), low, high).astype(int)
    work = (y.sum() + len(y)) * len(predictive.uncertainty.points(PROBABILITY_DRAWS))
    remedy = "Use Pearson residuals for counts this large."
    limits.require_within(work, limits.PROBABILITIES, "Probabilities to sum", remedy)
    probability, sizes = np.empty(len(y)), np.log2(y + 4).astype(int)
    for size in np.unique(sizes):  # rows of like size together, so that little is summed in vain
        alike = np.flatnonzero(sizes == size)
        for rows in np.array_split(alike, min(len(alike), 1 + (len(alike) << size) // 10**6)):
            pmf = predictive.take(rows).marginal(response, y[rows].max())
            cdf, each = pmf.cumsum(axis=1), np.arange(len(rows))
            upper = np.where(np.isinf(high[rows]), 1, cdf[each, y[rows]])
            probability[rows] = upper - uniform[rows] * (upper - (cdf - pmf)[each, low[rows]])
    return ndtri(probability.clip(1e-15, 1 - 1e-15))


def pearson_moments(predictive: Predictive) -> tuple[Array, Array]:
    """The means and the positive variances, both (R, n), that standardise Pearson residuals.

    As in R, a quasi fit's variance leaves out the dispersion.
    """
    mean, variance = predictive.variances()
    if predictive.family.response_type.has_estimated_scale:
        variance = mean / predictive.design.weights.precisions
    return mean, np.maximum(variance, 1e-300)


def pearson_residuals(predictive: Predictive) -> Array:
    """The residuals (y - mean)/SD, of shape (n, R)."""
    mean, variance = pearson_moments(predictive)
    return np.asarray((predictive.counts().T - mean) / np.sqrt(variance)).T


def residuals(predictive: Predictive, kind: str, generator: np.random.Generator) -> Array:
    """The residuals (n, R) of the fitted rows, of one of the kinds in `RESIDUALS`."""
    y = predictive.design.likelihood.y
    if kind not in RESIDUALS:
        raise unknown("kind", kind, RESIDUALS)
    if kind == "response":
        return predictive.counts() - predictive.mean().T
    if kind == "pearson":
        return pearson_residuals(predictive)
    if kind == "deviance":
        return deviance_residuals(predictive)
    uniforms = generator.random(y.shape).T
    return np.column_stack([_quantile_residuals(predictive, j, u) for j, u in enumerate(uniforms)])


def influence(fit: Fit) -> dict[str, Array]:
    """Leverage, and Cook's distance from one Newton step after deleting an observation.

    With W a row's information about its K linear predictors and V their covariance, leverage is
    tr(VW), and the step moves them by V(I - WV)⁻¹g, where g is the row's score. For a Poisson fit
    these are the usual hat values and Cook's distances.
    """
    design, uncertainty = fit.design, fit.uncertainty
    if np.isnan(uncertainty.model_based).any():
        raise InputError("Influence needs a converged fit.")
    rows, size = fit.rows.rows(uncertainty.theta), design.family.size
    pieces = Predictive.of(fit).pieces(size * len(uncertainty.theta))
    covariance = np.concatenate(
        [piece.linear_covariance(uncertainty.model_based) for piece in pieces]
    )
    # The weight of a single observation in each row.
    weights = (design.likelihood.weights / design.weights.frequencies)[:, None, None]
    hat = -weights * rows.symmetric_hessian() @ covariance
    deleted_score = np.linalg.pinv(np.eye(size) - hat) @ (weights * rows.gradient[..., None])
    distance = (deleted_score.swapaxes(1, 2) @ covariance @ deleted_score)[:, 0, 0]
    leverage = np.trace(hat, axis1=1, axis2=2)
    # With random effects, the effective number of parameters is the sum of the leverages.
    parameters = design.weights.frequencies @ leverage if design.groups else len(uncertainty.theta)
    return {"leverage": leverage, "cooks_distance": distance / parameters / uncertainty.dispersion}


def variance_ratio(fit: Fit) -> dict[str, Array]:
    """Each row's det(Cov Y) over the product of its means."""
    mean, covariance = Predictive.of(fit).moments()
    return {"generalized_variance_ratio": np.linalg.det((covariance / np.maximum(mean, 1e-300)).T)}


def latent(fit: Fit) -> dict[str, Array]:
    """The expected values of the family's latent variables, given each row's counts."""
    predictive = Predictive.of(fit)
    family, y = predictive.family, predictive.design.likelihood.y
    expected = family.distribution.latent if family.distribution else None
    if expected is None:
        raise InputError(f"The {family.title} family has no latent variable to report.")

    def at(point: Array) -> dict[str, Array]:
        return expected(family, y, predictive.linear.arguments(point))

    uncertainty = predictive.uncertainty
    values = uncertainty.average(lambda point: list(at(point).values()), PROBABILITY_DRAWS)
    return dict(zip(at(uncertainty.point), values, strict=True))
