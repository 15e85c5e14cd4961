"""Prior coordinates without their limits: a logit between two limits, and a log beyond one."""

import numpy as np
from scipy.special import expit, log_expit

from bayescount.support.compilation import Array


def to_unbounded(coordinates: Array, lower: Array, upper: Array) -> Array:
    """For coordinates along the last axis."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    above = np.log(np.where(has_lower, coordinates - lower, 1))
    below = np.log(np.where(has_upper, upper - coordinates, 1))
    return np.where(has_lower | has_upper, above - below, coordinates)


@np.errstate(all="ignore")
def to_bounded(u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The inverse, and the log of its Jacobian."""
    cases = [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)]
    values = [lower + (upper - lower) * expit(u), lower + np.exp(u), upper - np.exp(-u)]
    slopes = [np.log(upper - lower) + log_expit(u) + log_expit(-u), u, -u]
    return np.select(cases, values, u), np.select(cases, slopes, 0).sum(axis=-1)
