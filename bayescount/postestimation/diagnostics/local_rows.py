"""Predictions, residuals and Moran's I of a local fit, each row under its own place's estimate."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayescount.design.data.frames import as_new_rows
from bayescount.errors import EstimateWarning, InputError, warn
from bayescount.mle.bootstrap import successes
from bayescount.numerics.curvature import moves_along
from bayescount.numerics.likelihood.censoring import expected_counts, with_counts
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.optimize.batch import Batch
from bayescount.postestimation.diagnostics.moran import (
    monte_carlo_test,
    morans_i,
    require_simulable,
)
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.spatial.areas import Areas
from bayescount.spatial.coordinates import new_places
from bayescount.spatial.gwr.fit import LocalFit
from bayescount.spatial.gwr.local_fits import FITTED, Problem, fit_places, unidentified
from bayescount.spatial.places import Window
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest
from bayescount.support.replication import replicate


def _not_estimable(tangents: Array, null_spaces: dict[int, Array]) -> Array:
    """Which new rows depend on a coefficient that their place cannot estimate. Warns of them."""
    found = np.zeros(tangents.shape[-1], bool)
    for row, null_space in null_spaces.items():
        found[row] = moves_along(tangents[..., row].T, null_space).any()
    if found.any():
        warn(
            f"{found.sum():,} of the new rows get NaN, because a predictor is constant around "
            "their places and they have another value of it. Use a wider bandwidth.",
            EstimateWarning,
        )
    return found


def local_predictive(fit: LocalFit, data: Any = None) -> tuple[Predictive, Array]:
    """The distribution of the fitted rows or of new ones, and which of them have a fit."""
    predictive, fits = Predictive.of(fit.overall, data), fit.fits
    tangents, has_fit = predictive.linear.predictors.tangents(), fits.status == FITTED
    if data is not None:
        targets = new_places(fit.located, as_new_rows(data, []))
        fits = fit_places(fit.problem, fit.window, targets)
        has_fit = fits.status == FITTED
        if lacking := int((~has_fit).sum()):
            warn(
                f"{lacking:,} of the new places have too few rows nearby, or no fit, and get NaN.",
                EstimateWarning,
            )
        has_fit &= ~_not_estimable(tangents, unidentified(fit.problem, fit.window, fits, targets))
    differences = np.where(has_fit[:, None], fits.thetas - fit.overall.theta, 0)
    shift = np.einsum("nk,kan->an", differences, tangents)
    return predictive.shifted(shift), has_fit


def _arguments(likelihood: Likelihood, thetas: Array) -> Array:
    return Batch(likelihood, np.arange(len(likelihood) + 1)).arguments(thetas)


@np.errstate(all="ignore")
def _statistic(areas: Areas, likelihood: Likelihood, thetas: Array) -> Array:
    family, arguments = likelihood.family, _arguments(likelihood, thetas)
    residuals = expected_counts(likelihood, arguments) - np.transpose(
        family.moments.mean(*arguments.T)
    )
    return morans_i(
        areas, residuals / np.sqrt(np.maximum(family.variances(*arguments.T).T, 1e-300))
    )


def _replicate(
    areas: Areas, problem: Problem, window: Window, thetas: Array, generator: np.random.Generator
) -> Array | None:
    rows = problem.likelihood
    rows = with_counts(rows, rows.family.sample(generator, _arguments(rows, thetas)).astype(float))
    fits = fit_places(problem._replace(likelihood=rows), window, warm=thetas, is_final=False)
    return _statistic(areas, rows, fits.thetas) if (fits.status == FITTED).all() else None


def local_spatial_test(
    fit: LocalFit, areas: Areas, notes: list[str], replicates: int, **options: Any
) -> HypothesisTest:
    """The Monte Carlo test of Moran's I. Each simulated table is refitted at the same bandwidth."""
    require_simulable(fit.design, replicates)
    if (fit.fits.status != FITTED).any():
        raise InputError("Some places have no fit, and so no residual. Use a wider bandwidth.")
    task = partial(_replicate, areas, fit.problem, fit.window, fit.fits.thetas)
    simulated, failed = successes(replicate(task, replicates, "Moran's I", **options))
    observed = _statistic(areas, fit.design.likelihood, fit.fits.thetas)
    test = monte_carlo_test(fit.design.responses, observed, np.array(simulated), notes)
    return replace(test, failed=failed)
