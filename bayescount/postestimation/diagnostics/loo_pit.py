"""The leave-one-out probability integral transform, response by response."""

import numpy as np

from bayescount import limits
from bayescount.bayes.draws import log_probabilities, new_responses
from bayescount.errors import SamplingWarning, warn
from bayescount.fits.paths import require_no_feedback
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.postestimation.diagnostics.loo import WHY_NOT_WITH_LAGS, Posterior, refits
from bayescount.support import compat
from bayescount.support.compilation import Array


def _tails(likelihood: Likelihood, tables: Array, weights: Array) -> Array:
    """P(Y < y) and P(Y ≤ y), of shape (2, n, R), from weighted simulated tables (S, n, R)."""
    low = likelihood.y
    high = low if likelihood.ends is None else likelihood.ends[:, 1:]
    return np.array(
        [np.einsum("ns,snr->nr", weights, is_in) for is_in in (tables < low, tables <= high)]
    )


@np.errstate(all="ignore")
def loo_pit(posterior: Posterior, refit: bool, generator: np.random.Generator) -> Array:
    """Uniform draws (n, R) between P(Y < y) and P(Y ≤ y), given the other observations."""
    design, points = posterior.fit.design, posterior.fit.uncertainty.points()
    require_no_feedback(design, "Leave-one-out", WHY_NOT_WITH_LAGS)
    likelihood, n = design.likelihood, len(design.table)
    limits.require_within(len(points) * n, limits.TABLE_CELLS, "Rows × draws", "Draw fewer.")
    uniform = generator.random(likelihood.y.shape)
    log_weights, pareto_k = compat.smoothed(-log_probabilities(design, points).T)
    tails = _tails(likelihood, new_responses(design, points, generator), np.exp(log_weights))
    unreliable = np.flatnonzero(~(pareto_k <= min(1 - 1 / np.log10(len(points)), 0.7)))
    if refit:
        removals = [1.0 * (np.arange(n) == row) for row in unreliable]
        for draws, row in zip(refits(posterior, removals, generator), unreliable, strict=True):
            tables = new_responses(design, draws, generator)
            equal_weights = np.full((n, len(draws)), 1 / len(draws))
            tails[:, row] = _tails(likelihood, tables, equal_weights)[:, row]
    elif len(unreliable):
        warn(
            f"The LOO-PIT of {len(unreliable)} of {n} rows is unreliable, since their Pareto k is "
            "high. Use refit=True.",
            SamplingWarning,
        )
    return np.asarray((tails[0] + uniform * (tails[1] - tails[0])).clip(0, 1))
