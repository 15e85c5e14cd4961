"""Every family as a PyMC distribution, and those that are made from others."""

import numpy as np
import pymc as pm
import pytest
from cases import reference_model
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bayescount as bc
from bayescount import distributions as d
from bayescount.families import FAMILIES

FAST = {"mode": "FAST_COMPILE"}


def logp(variable, value):
    return pm.logp(variable, np.array(value)).eval(**FAST)


def test_every_family_has_its_class():
    names = {name.title().replace("_", "") for name in FAMILIES} - {"Quasipoisson"}
    assert names <= set(d.__all__)
    for name, family in FAMILIES.items():
        op = getattr(getattr(d, name.title().replace("_", ""), None), "rv_op", None)
        assert op is None or op.family is family


def test_log_probabilities_match_scipy():
    y = np.arange(6)
    assert_allclose(logp(d.NegativeBinomial1.dist(3, 2), y), stats.nbinom.logpmf(y, 1.5, 1 / 3))
    assert_allclose(logp(d.NegativeBinomialP.dist(3, 2, 1), y), stats.nbinom.logpmf(y, 1.5, 1 / 3))
    assert_allclose(logp(d.ComPoisson.dist(3, 0), y), stats.nbinom.logpmf(y, 1, 1 / 4))
    cdf = expit(np.array([-np.inf, 0, 0.7, 2, np.inf]) - 0.3)
    assert_allclose(logp(d.OrderedLogit.dist(0.3, [0.7, 2]), y[:4]), np.log(np.diff(cdf)))
    mu = np.array([1.0, 2, 3])
    expected = stats.nbinom.logpmf(7, 2, 1 / 4) + stats.multinomial.logpmf([4, 0, 3], 7, mu / 6)
    assert_allclose(logp(d.MultivariateNegativeBinomial.dist(mu, 0.5), [4, 0, 3]), expected)


@pytest.mark.parametrize(
    ("name", "kind"), [("gaussian", d.GaussianCopula), ("frank", d.FrankCopula)]
)
def test_a_copula_in_a_model_of_ones_own(name, kind):
    ours = reference_model(f"goals-negative-{name}")
    fit, y = ours.fit_mle(), ours.data.to_numpy()
    with pm.Model() as model:
        mu, value = pm.math.exp(pm.Flat("eta", shape=2)), pm.Flat("value")
        kind("y", d.Poisson.dist(mu[0]), d.Poisson.dist(mu[1]), value, observed=y)
    point = {"eta": fit.params.to_numpy()[:2], "value": fit.params.iloc[2]}
    assert model.compile_logp(**FAST)(point) == pytest.approx(
        {"gaussian": -951.6832, "frank": -951.82299}[name]
    )
    assert_allclose(model.compile_dlogp(**FAST)(point), 0, atol=1e-4)


def test_draws_broadcast_and_bad_margins_are_refused():
    pair = d.Sarmanov.dist(
        d.Poisson.dist([1.0, 5]), d.NegativeBinomial.dist(2, 0.5), 1, shape=(5000, 2, 2)
    )
    draws = pm.draw(pair, random_seed=0, **FAST)
    assert_allclose(draws.mean(axis=0), [[1, 2], [5, 2]], rtol=0.05)
    with pytest.raises(bc.InputError, match="Each margin"):
        d.FrankCopula.dist(pm.Poisson.dist(1), d.Poisson.dist(1), 1)
    with pm.Model(), pytest.raises(bc.InputError, match="last axis"):
        d.MultivariateNegativeBinomial("y", [1, 2, 3], alpha=1, observed=np.ones((4, 2)))


def test_the_cdf_of_ordered_levels_with_an_empty_one():
    variable = bc.distributions.OrderedProbit.dist(-3.0, [1.0, 1.0, 9.0])
    found = pm.logcdf(variable, np.arange(5)).eval()
    assert_allclose(found, stats.norm.logcdf([3, 4, 4, 12, np.inf]), atol=1e-12)
    assert pm.logccdf(variable, 3).eval() == pytest.approx(stats.norm.logsf(12))
