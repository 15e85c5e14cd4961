"""Prior coordinates made unbounded: a logit between two bounds, and a log beyond one."""

import numpy as np
from scipy.special import expit, log_expit

from bayescount.support.compilation import Array


def to_unbounded(coordinates: Array, lower: Array, upper: Array) -> Array:
    """The unbounded coordinates u, for prior coordinates along the last axis."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    above = np.log(np.where(has_lower, coordinates - lower, 1))
    below = np.log(np.where(has_upper, upper - coordinates, 1))
    return np.where(has_lower | has_upper, above - below, coordinates)


@np.errstate(all="ignore")
def to_bounded(u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The prior coordinates of unbounded u along the last axis, and the log Jacobian."""
    cases = [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)]
    values = [lower + (upper - lower) * expit(u), lower + np.exp(u), upper - np.exp(-u)]
    log_derivatives = [np.log(upper - lower) + log_expit(u) + log_expit(-u), u, -u]
    return np.select(cases, values, u), np.select(cases, log_derivatives, 0).sum(axis=-1)
