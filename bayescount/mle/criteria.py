"""Measures of fit that follow from the maximum of the likelihood."""

import numpy as np

from bayescount.families import without_epidemic
from bayescount.fits.fit import Estimate
from bayescount.numerics.likelihood.rows import Likelihood


def criteria(llf: float, k: float, n: int) -> dict[str, float]:
    """AIC, AICc and BIC for k parameters and n rows. AICc is infinite when n ≤ k + 1."""
    aic = 2 * k - 2 * llf
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
    return {"aic": aic, "aicc": aicc, "bic": float(k * np.log(n) - 2 * llf)}


@np.errstate(divide="ignore")
def _saturated(rows: Likelihood) -> float:
    return float(rows.weights @ without_epidemic(rows.family).logpmf(rows.y, np.log(rows.y)))


def poisson_deviance(fit: Estimate) -> float:
    """Twice the log-likelihood ratio of the saturated model, μ = y, to the fit."""
    saturated = fit.design.summed(_saturated, "The saturated model", keep=True)
    return float(2 * (saturated - fit.llf) / fit.design.sample.weights.unit)
