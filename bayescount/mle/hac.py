"""Newey and West's (1987) covariance, which allows for heteroskedasticity and autocorrelation.

The sandwich's meat adds the products of scores that are j steps apart in one series, with the
Bartlett weights 1 - j/(L + 1). There is no prewhitening, and no factor for small samples.
"""

from numbers import Integral
from typing import Any

import numpy as np

from bayescount.design.design import Design
from bayescount.design.timeline import successive_rows
from bayescount.errors import InputError
from bayescount.support.compilation import Array


def chosen_lags(design: Design, cov_type: str, lags: Any) -> int | None:
    """The number of lags L, or None for another covariance.

    The default is Newey and West's (1994) rule, 4(T/100)^(2/9), for series of typical length T.
    """
    if cov_type != "hac":
        if lags is not None:
            raise InputError("lags= goes with cov_type='hac'.")
        return None
    if design.is_partitioned:
        raise InputError("cov_type='hac' needs the rows in their order. Use data.compute().")
    if design.timeline is not None:
        design.required_timeline("cov_type='hac'")
    if design.weights.kind == "frequency" and design.likelihood.is_weighted:
        raise InputError(
            "cov_type='hac' needs one observation at each time, and weights= makes rows stand for "
            "several. For counts that add up several units, use exposure=."
        )
    timeline = design.timeline
    lengths = np.array([design.nobs]) if timeline is None else np.bincount(timeline.series)
    most = design.nobs - 1 if timeline is None else timeline.longest_span
    if lags is None:
        return min(int(4 * (np.median(lengths) / 100) ** (2 / 9)), most)
    if not isinstance(lags, Integral) or isinstance(lags, bool) or not 0 <= int(lags) <= most:
        raise InputError(
            f"lags must be a whole number from 0 to {most:,}, the steps that the longest "
            f"series spans, and not {lags!r}."
        )
    return int(lags)


def newey_west_meat(design: Design, theta: Array, lags: int) -> Array:
    """The weighted sum of the outer products of the rows' scores."""
    likelihood = design.likelihood
    scores = likelihood.predictors.spread(likelihood.rows(theta).gradient)
    scores *= likelihood.weights[:, None]
    meat = scores.T @ scores
    for lag in range(1, lags + 1):
        earlier, later = successive_rows(design.timeline, len(scores), lag)
        products = scores[earlier].T @ scores[later]
        meat += (1 - lag / (lags + 1)) * (products + products.T)
    return np.asarray(meat)


def hac_note(design: Design, lags: int) -> str:
    """A statement of the lags, and of the order that they are taken in."""
    steps = f"{lags:,} step{'s' * (lags != 1)}"
    order = "in the table's order, since the model has no time="
    if design.timeline is not None:
        order = f"of {design.timeline.axis.name}" + ", within series" * bool(
            design.timeline.series.any()
        )
    return f"The Newey-West standard errors allow for dependence over {steps} {order}."
