"""Moran's I of Pearson residuals, against that of tables which are simulated from the fit.

The usual normal and permutation references take the residuals as exchangeable. Those of counts are
not: they are skewed by differing amounts, and a fit ties them together.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from bayescount.errors import InputError
from bayescount.fits.fit import Fit
from bayescount.numerics.likelihood.censoring import Rule, expected_counts
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.spatial.areas import Areas
from bayescount.spatial.moran import monte_carlo_test, morans_i, require_simulable
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest


def _residual_maker(fitted: Predictive) -> Callable[[Array], Array]:
    """A function from counts (n, R, S) to Pearson residuals, adjusted as if for a refit.

    To first order, a refit removes the residuals' projection on the Jacobian of the means.
    """
    mean, variance = fitted.variances()
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    jacobians = fitted.mean_jacobian(fitted.uncertainty.point).by_theta.reshape(*mean.shape, -1)
    bases = [orth(jacobian, 1e-8) for jacobian in jacobians / deviation[..., None]]

    def residuals(counts: Array) -> Array:
        pearson = (counts - mean.T[..., None]) / deviation.T[..., None]
        return np.stack([pearson[:, j] - q @ (q.T @ pearson[:, j]) for j, q in enumerate(bases)], 1)

    return residuals


def _recorder(fitted: Predictive) -> Callable[[Array], Array]:
    """A function that censors simulated counts (S, n, R) as the data were censored.

    A censored count becomes its expected value within its range. If the data follow no one rule of
    censoring, the counts stay as they are.
    """
    likelihood = fitted.design.likelihood
    try:
        ranges = Rule.of(likelihood).ranges
    except InputError:
        ranges = np.zeros((0, 2))
    arguments = fitted.linear.arguments(fitted.uncertainty.point)
    within = [
        expected_counts(replace(likelihood, ends=np.tile(ends, (len(likelihood), 1))), arguments)
        for ends in ranges
    ]

    def as_recorded(tables: Array) -> Array:
        recorded = tables
        for (low, high), values in zip(ranges, within, strict=True):
            recorded = np.where((low <= tables) & (tables <= high), values, recorded)
        return recorded

    return as_recorded


@np.errstate(all="ignore")
def spatial_test(
    fit: Fit, areas: Areas, notes: list[str], replicates: int, generator: np.random.Generator
) -> HypothesisTest:
    """The Monte Carlo test of Moran's I for a global fit.

    Random effects count as part of the residual, and are drawn anew for each simulated table.
    """
    design, n = fit.design, len(fit.design.table)
    require_simulable(design, replicates)
    fitted = Predictive.of(fit, effects="average")
    residuals, as_recorded, simulated = _residual_maker(fitted), _recorder(fitted), []
    for batch in np.array_split(
        np.arange(replicates), min(replicates, 1 + replicates * n // 10**6)
    ):
        tables = as_recorded(fitted.draw(generator, len(batch)).reshape(len(batch), n, -1))
        simulated.append(morans_i(areas, residuals(tables.transpose(1, 2, 0))).T)
    observed = morans_i(areas, residuals(fitted.counts()[..., None]))[:, 0]
    return monte_carlo_test(design.responses, observed, np.vstack(simulated), notes)
