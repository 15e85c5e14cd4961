"""Posteriors of the composed models, against importance sampling on densities written in SciPy."""

import numpy as np
import pytest
from cases import QUIET, messy_counts
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc

TABLE = messy_counts(n=60).assign(t=lambda table: table.time + 20)
Y, T = TABLE[["y1", "y2"]].to_numpy().T[:, :, None], TABLE.t.to_numpy()[:, None]


def intercepts(values, y):
    return stats.norm.logpdf(values, np.log(y.mean(axis=1)), 2.5).sum(axis=0)


def shared_sarmanov(p):
    """Poisson margins with one slope of t, whose intercepts' priors are at the mean of t."""
    mu = np.exp(p[:2, None] + p[2] * T)
    c = np.exp(-mu * (1 - np.exp(-1)))
    is_allowed = (p[3] * c * (1 - c[::-1]) <= 1).all(axis=(0, 1)) & (p[3] > -1)
    bracket = np.maximum(1 + p[3] * np.prod(np.exp(-Y) - c, axis=0), 1e-300)
    prior = intercepts(p[:2] + p[2] * T.mean(), Y) + stats.norm.logpdf(p[2], 0, 1 / T.std())
    prior += stats.cauchy.logpdf(p[3], 0, 5)
    total = stats.poisson.logpmf(Y, mu).sum(axis=(0, 1)) + np.log(bracket).sum(axis=0) + prior
    return np.where(is_allowed, total, -np.inf)


def censored(p):
    alpha = np.abs(p[1])
    distribution = stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(p[0])))
    total = np.where(Y[0] >= 6, distribution.logsf(5), distribution.logpmf(Y[0])).sum(axis=0)
    return total + intercepts(p[:1], np.minimum(Y[:1], 6)) + stats.halfcauchy.logpdf(p[1])


CASES = {
    "shared, Sarmanov": (
        shared_sarmanov,
        lambda: bc.Model("y1 + y2 ~ shared(t)", TABLE, "poisson", dependence="sarmanov"),
    ),
    "censored": (
        censored,
        lambda: bc.Model(
            "y1 ~ 1", TABLE.assign(y1=TABLE.y1.clip(upper=6)), "nb", censored="y1 + 1e9 * (y1 == 6)"
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_and_its_mode(name):
    density, model = CASES[name][0], CASES[name][1]()
    posterior = model.sample(**QUIET)
    draws = posterior.draws.to_numpy()
    proposal = stats.multivariate_t(draws.mean(axis=0), 2 * np.cov(draws.T), df=4, seed=0)
    points = proposal.rvs(60_000)
    with np.errstate(all="ignore"):
        log_densities = np.nan_to_num(density(points.T), nan=-np.inf, neginf=-np.inf)
    weights = np.exp(log_densities - log_densities.max() - proposal.logpdf(points))
    mean = np.average(points, 0, weights)
    spread = np.sqrt(np.average((points - mean) ** 2, 0, weights))
    assert_allclose((draws.mean(axis=0) - mean) / spread, 0, atol=0.12)
    assert_allclose(draws.std(axis=0), spread, rtol=0.1)
    mode = model.fit_map().params.to_numpy() * np.r_[np.ones(len(mean) - 1), 1 - 1e-9]
    assert density(mode[:, None])[0] >= log_densities.max()
    by_row = posterior.idata["log_likelihood"]["y"].values[0, 0]
    assert by_row.sum() == pytest.approx(model.loglike(draws[0]))
