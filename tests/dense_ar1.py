"""A small table with each form of ar1, and its effects' covariance from the definition."""

import numpy as np
import pandas as pd
from dense_bym2 import mixed, poisson_laplace, structured_covariance

import bayescount as bc

#: A path, a pair and an island.
EDGES = pd.DataFrame([(0, 1), (1, 2), (3, 4)])
STRUCTURED = structured_covariance(range(6), EDGES)
#: For each form: the formula, and values for its term's parameters.
FORMS = {
    "one series": ("y ~ ar1(t)", [0.5, -0.6]),
    "by group": ("y ~ ar1(t | g)", [0.5, 0.8]),
    "pair": ("y + z ~ ar1(t | g)", [0.5, 0.3, 0.4, 0.7]),
    "space-time": ("y ~ ar1(t | g, spatial=True)", [0.5, 0.7, 0.6]),
}


def autocorrelations(rho, steps, series=0):
    return rho ** np.abs(steps - steps[:, None]) * np.equal.outer(series, series)


def _table():
    """Six areas at five times with gaps between them, in no order."""
    rng = np.random.default_rng(3)
    g, t = np.repeat(range(6), 5), np.tile([0, 1, 2, 4, 7], 6)
    covariance = 0.5 * autocorrelations(0.7, t) * mixed(STRUCTURED, 0.6)[np.ix_(g, g)]
    y, z = rng.poisson(
        12 * np.exp(rng.multivariate_normal(0 * t, covariance, 2, method="cholesky"))
    )
    return pd.DataFrame({"g": g, "t": t, "y": y, "z": z}).sample(frac=1, random_state=rng)


TABLE = _table()


def model_of(form, table=TABLE, **options):
    options |= {"pair": {"dependence": "none"}, "space-time": {"neighbours": {"g": EDGES}}}.get(
        form, {}
    )
    return bc.Model(FORMS[form][0], table, "poisson", **options)


def covariance_of(form, values, table=TABLE):
    """The covariance of the rows' effects, with all rows of the first response first."""
    g, t = table.g.to_numpy(), table.t.to_numpy()
    if form == "pair":
        *sds, correlation, rho = values
        among = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
        return np.kron(among, autocorrelations(rho, t, g))
    sd, rho, *share = values
    if form == "space-time":
        return sd**2 * autocorrelations(rho, t) * mixed(STRUCTURED, *share)[np.ix_(g, g)]
    return sd**2 * autocorrelations(rho, t, g if form == "by group" else 0)


def counts_of(form, table=TABLE):
    """The responses, with a row for each."""
    return table[["y", "z"] if form == "pair" else ["y"]].to_numpy().T


def dense_laplace(form, params, table=TABLE):
    """Laplace's log-likelihood, and the conditional mode and covariance of the rows' effects."""
    y = counts_of(form, table)
    intercepts, values = np.split(np.asarray(params), [len(y)])
    fixed = np.repeat(intercepts, len(table))
    return poisson_laplace(y.ravel(), fixed, covariance_of(form, values, table))
