"""Whether a fit's random effects look inverse Gaussian: Anderson-Darling, with a bootstrap."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayescount.errors import InputError, listing
from bayescount.families import full_name
from bayescount.fits.fit import Estimate
from bayescount.mle.bootstrap import Fitted, bootstrap_test, require_fixed_predictors, successes
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest
from bayescount.support.replication import replicate

_FAMILIES = [full_name(name) for name in ("pig", "bpig", "mpig")]


def _anderson_darling(likelihood: Likelihood, theta: Array) -> float:
    """A² of the values E[v | y] against the fitted distribution of v. NaN where tau is 0."""
    from scipy.stats import invgauss  # slow to import

    family, arguments = likelihood.family, likelihood.predictors.arguments(theta)
    tau, latent = arguments[:, -1], family.require_distribution("This test").latent
    if latent is None or not (tau > 0).all():
        return np.nan
    effects = latent(family, likelihood.y, arguments)["random_effect"]
    with np.errstate(all="ignore"):
        below = np.sort(invgauss.logcdf(effects, tau, scale=1 / tau))
        above = np.sort(invgauss.logsf(effects, tau, scale=1 / tau))
    n = len(effects)
    return float(-n - (2 * np.arange(n) + 1) @ (below + above) / n)


def _replicate_statistic(fit: Fitted, generator: np.random.Generator) -> float | None:
    """A² for one simulated table, or None if the refit failed."""
    if (refit := fit.refit(fit.simulate(generator))) is None:
        return None
    objective, path = refit
    return _anderson_darling(objective.likelihood, path.theta)


def random_effect_test(fit: Estimate, replicates: int, options: dict[str, Any]) -> HypothesisTest:
    """Compare the observed A² with A² in the bootstrap replicates whose tau is above 0."""
    if fit.design.family.name not in _FAMILIES or fit.design.response_type.is_partly_observed:
        raise InputError(f"This test is for the families {listing(_FAMILIES)}, fully observed.")
    fit.design.require_no_groups("This test of each row's inverse Gaussian effect", "Use plots.qq.")
    fit.design.require_no_epidemic("This test of the inverse Gaussian effect", "Use plots.qq.")
    fit.require_converged("This test")
    require_fixed_predictors(fit.design)
    fitted = Fitted.of(fit).one_row_each()
    statistic = _anderson_darling(fitted.objective.likelihood, fit.theta)
    if np.isnan(statistic):
        raise InputError("tau is 0, so there is no random effect to check.")
    task = partial(_replicate_statistic, fitted)
    kept, failed = successes(replicate(task, replicates, "Bootstrap", **options))
    usable = [value for value in kept if not np.isnan(value)]
    name = "Anderson-Darling test that the random effect is inverse Gaussian"
    note = f"A further {len(kept) - len(usable):,} replicates had tau = 0, and so no statistic."
    return replace(bootstrap_test(name, statistic, None, usable, failed), notes=(note,))
