"""With random effects, a maximum beside a boundary is found, and the integral is accurate."""

import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from scipy import stats
from scipy.special import logsumexp

import bayescount as bc
from bayescount.mle.bootstrap import Fitted
from bayescount.results.point import estimate_of

FORMULA, SD = "y ~ x + (1 | g)", "sd_g[y:Intercept]"


def table_of(name):
    return pd.read_csv(ROOT / f"tests/reference/maximum_beside_{name}_0.csv")


def by_trapezoids(table, params):
    """The log-likelihood of a random intercept, from SciPy's probabilities."""
    z, y = np.linspace(-8, 8, 2001), table.y.to_numpy()
    alpha, omega = params.get("alpha", 0), params.get("omega", 0)
    mu = np.exp(params.iloc[0] + params.iloc[1] * table.x.to_numpy() + params[SD] * z[:, None])
    counts = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)
    logp = np.log(omega * (y == 0) + (1 - omega) * counts.pmf(y) + 1e-300)
    by_group = pd.DataFrame(logp.T).groupby(table.g.to_numpy()).sum().to_numpy()
    return logsumexp(by_group + stats.norm.logpdf(z), b=z[1] - z[0], axis=1).sum()


@pytest.mark.parametrize(
    ("name", "family", "label", "estimate", "llf"),
    [("sd", "nb", SD, 0.764, -58.4225), ("alpha", "zinb", "alpha", 0.01494, -160.6404)],
)
def test_the_higher_maximum_is_beside_the_boundary(name, family, label, estimate, llf):
    table = table_of(name)
    fit = bc.Model(FORMULA, table, family).fit_mle()
    assert fit.params[label] == pytest.approx(estimate, rel=2e-3)
    assert by_trapezoids(table, fit.params) == pytest.approx(llf, abs=1e-3)
    assert (fit.llf, fit.boundary) == (pytest.approx(llf, abs=1e-3), [])

    boundary_maximum = fit.maxima.iloc[1, 2:].astype(float)
    assert boundary_maximum[label] == 0
    assert by_trapezoids(table, boundary_maximum) < llf - 0.04

    record = estimate_of(fit)
    start = record.design.parameters.working(boundary_maximum.to_numpy())
    _, refit = Fitted.of(record)._replace(theta=start).refit(record.design.likelihood.y)
    assert refit.value.llf == pytest.approx(llf, abs=1e-3)


def test_a_map_estimate_is_found_beside_the_boundary_too():
    fit = bc.Model(FORMULA, table_of("alpha"), "zinb", priors="flat").fit_map()
    assert fit.params["alpha"] == pytest.approx(0.01494, rel=2e-3)


def test_a_group_of_zeros_with_two_modes_gets_enough_nodes():
    x = [-2.292, 0.3182, 0.0455, 0.0032, -0.7558, 0.6728, -0.0436, -0.6411, 1.0548, 0.6767]
    y = [0, 14, 0, 0, 1, 0, 11, 4, 4, 1, 6, 0]
    table = pd.DataFrame({"y": y, "x": [*x, 1.5503, -0.5574], "g": np.arange(12) // 2})
    fit = bc.Model(FORMULA, table, "zip").fit_mle()
    assert fit.llf == pytest.approx(by_trapezoids(table, fit.params), abs=1e-3)
