"""The integral of a density, from draws of it, by bridge sampling (Meng and Wong 1996).

With q a normalised proposal and l = p/q, the integral r solves

    r = E_q[l / (s·l + (1 - s)·r)] / E_p[1 / (s·l + (1 - s)·r)],

where s is the share of the effective draws that come from p.
"""

import math

import numpy as np
from scipy.special import expit

from bayescount.bayes.priors.measure import Measured
from bayescount.support import compat
from bayescount.support.compilation import Array


def effective_size(values: Array) -> float:
    """The effective sample size (ESS) of the mean of draws (chain, draw)."""
    if np.ptp(values) == 0:
        return values.size
    return min(float(compat.arviz().ess(values, method="mean")), values.size)


def bridge(at_draws: Array, at_proposals: Array) -> Measured:
    """ln r, from ln l at draws of p (chain, draw) and at independent draws of q.

    Its error is that of Frühwirth-Schnatter (2004).
    """
    odds = math.log(effective_size(at_draws) / at_proposals.size)
    log_r = float(np.median(at_draws))
    for _ in range(1000):
        # Each of the two averaged terms is a logistic function, up to a constant.
        above, below = expit(at_proposals - log_r + odds), expit(log_r - odds - at_draws)
        if not above.any():
            return Measured(log_r, math.inf)
        step = math.log(above.mean() / below.mean()) - odds
        log_r += step
        if abs(step) < 1e-9:
            break
    variance = above.var() / above.mean() ** 2 / above.size
    variance += below.var() / below.mean() ** 2 / effective_size(below)
    return Measured(log_r, math.sqrt(variance))
