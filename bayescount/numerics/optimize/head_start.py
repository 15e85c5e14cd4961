"""A head start for a design with a wide factor: Newton's method on the columns as written.

There the Hessian is sparse, and a step costs far less than one in θ. These steps have no safeguard
but halving, and end where they meet a bound or stop rising. The main search goes on from there.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from bayescount.families.kernels.loops import Rows
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.likelihood.wide import WidePredictors
from bayescount.support.compilation import Array

_MAXITER = 60
#: The squared Newton decrement at which to stop. It is below the main search's tolerance.
_TOLERANCE = 1e-13
#: No step moves a coefficient further than this.
_LONGEST = 5.0


def _newton_step(raw: WidePredictors, weights: Array, rows: Rows) -> tuple[Array, float]:
    """The Newton step and the squared Newton decrement, which is 0 if the Hessian is singular."""
    gradient = raw.sum_gradients(weights, rows.gradient)
    information = csc_array(-raw.sparse_hessian(weights, rows.hessian))
    try:
        step = splu(information, diag_pivot_thresh=0).solve(gradient)
    except RuntimeError:  # it is singular
        return gradient, 0.0
    return step, float(gradient @ step)


@np.errstate(all="ignore")
def head_start(likelihood: Likelihood, theta: Array) -> Array:
    """A start at least as likely as θ. For a design without a wide factor, it is θ itself."""
    if not isinstance(wide := likelihood.predictors, WidePredictors):
        return theta
    if len(wide.expansion) > len(theta):  # shared coefficients have no columns of their own
        return theta
    raw = replace(wide, expansion=cast(Array, eye_array(len(theta), format="csr")))
    table, weights = replace(likelihood, predictors=raw), likelihood.weights
    constants = np.abs(wide.expansion[:, likelihood.constant]).argmax(axis=0)
    lower, upper = likelihood.lower[likelihood.constant], likelihood.upper[likelihood.constant]
    point = wide.expansion @ theta
    rows = table.rows(point)
    for _ in range(_MAXITER):
        step, decrement = _newton_step(raw, weights, rows)
        if not decrement > _TOLERANCE:
            break
        floor = np.sum(weights * rows.logp) - likelihood.noise
        for length in min(1, _LONGEST / np.abs(step).max()) * 0.5 ** np.arange(6):
            trial = point + length * step
            is_inside = ((lower < trial[constants]) & (trial[constants] < upper)).all()
            if is_inside and np.sum(weights * (found := table.rows(trial)).logp) >= floor:
                break
        else:
            break
        point, rows = trial, found
    return np.asarray(np.linalg.solve(wide.expansion, point))
