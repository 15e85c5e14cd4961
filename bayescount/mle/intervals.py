"""Confidence intervals: Wald's, from the profile likelihood, and from the bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayescount.errors import InputError, unknown
from bayescount.fits.fit import SANDWICHES, Estimate
from bayescount.fits.uncertainty import normal_quantile
from bayescount.mle.bootstrap import bootstrap
from bayescount.mle.covariance import warn_if_ignored
from bayescount.mle.profile import Profile
from bayescount.support.compilation import Array

_METHODS = ("wald", "profile", "bootstrap")


def confidence_intervals(
    fit: Estimate, positions: Sequence[int], alpha: float, method: str, options: dict[str, Any]
) -> Array:
    """The lower and upper confidence limits (len(positions), 2) of the chosen parameters."""
    parameters, z = fit.design.parameters, normal_quantile(alpha)
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if method == "bootstrap":
        return np.asarray(bootstrap(fit, **options).conf_int(alpha).iloc[list(positions)])
    if options:
        raise InputError(f"{', '.join(options)}: only method='bootstrap' takes further options.")
    if method == "profile":
        fit.require_converged("A profile interval")
        warn_if_ignored(fit, "A profile interval", SANDWICHES)

    half_widths = fit.uncertainty.quantile(alpha) * fit.errors
    ends = np.column_stack([fit.params - half_widths, fit.params + half_widths])
    ends = ends.clip(parameters.lower[:, None], parameters.upper[:, None])
    level = fit.llf - fit.uncertainty.dispersion * z**2 / 2
    for j in positions:
        has_no_wald = parameters.labels[j] in fit.outcome.findings.boundary
        if method == "profile" or (has_no_wald and not fit.outcome.failure and fit.design.has_rows):
            ends[j] = Profile(fit, j).interval(level, half_widths[j])
    return ends[list(positions)]
