"""The PyMC distributions, in models that bayescount did not build."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import LOGPMF, differences
from numpy.testing import assert_allclose
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import bayescount as bc
from bayescount import distributions

FAST = {"mode": "FAST_COMPILE"}
FIRST = {entry["distribution"]: entry["parameters"] for entry in reversed(LOGPMF)}


def variable(name, **parameters):
    return getattr(distributions, name).dist(**parameters)


@pytest.mark.parametrize("name", FIRST)
def test_reference_log_probabilities(name):
    entries = [entry for entry in LOGPMF if entry["distribution"] == name]
    parameters = {key: np.array([e["parameters"][key] for e in entries]) for key in FIRST[name]}
    logp = pm.logp(variable(name, **parameters), np.array([entry["y"] for entry in entries]))
    assert_allclose(logp.eval(), [entry["logpmf"] for entry in entries], rtol=1e-9)
    for entry in entries:
        alone = pm.logp(variable(name, **entry["parameters"]), entry["y"]).eval(**FAST)
        assert alone == pytest.approx(entry["logpmf"], rel=1e-9)


@pytest.mark.parametrize("name", FIRST)
def test_gradient_and_hessian_through_pytensor(name):
    x, point = pt.dvector(), list(FIRST[name].values())
    rv = variable(name, **{key: x[j] for j, key in enumerate(FIRST[name])})
    logp = pm.logp(rv, [[0, 0], [3, 2]] if rv.ndim else [0, 3]).sum()
    gradient = pt.grad(logp, x)
    function = pytensor.function([x], [logp, gradient, pt.grad(gradient[-1], x)], **FAST)
    assert_allclose(function(point)[1], differences(lambda p: function(p)[0], point), rtol=1e-6)
    assert_allclose(
        function(point)[2], differences(lambda p: function(p)[1][-1], point), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("name", [name for name in FIRST if name.startswith("Bivariate")])
@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize("per_row", [False, True])
def test_the_pair_stays_on_the_last_axis(name, rows, per_row):
    first = next(iter(FIRST[name]))
    parameters = FIRST[name] | (
        {first: np.full(rows, FIRST[name][first])} if per_row else {"shape": (rows, 2)}
    )
    rv, y = variable(name, **parameters), np.arange(2 * rows).reshape(rows, 2)
    assert pm.draw(rv, 3, **FAST).shape == (3, rows, 2)
    assert support_point(rv).eval(**FAST).shape == (rows, 2)
    one_by_one = [pm.logp(variable(name, **FIRST[name]), pair).eval(**FAST) for pair in y]
    assert_allclose(pm.logp(rv, y).eval(**FAST), one_by_one)


@pytest.mark.parametrize(
    ("name", "mean", "variance"),
    [
        ("NegativeBinomial", 4.5, 4.5 + 0.7 * 4.5**2),
        ("GeneralizedPoisson", 4.5, 4.5 / 0.7**2),
        ("PoissonInverseGaussian", 4.5, 4.5 + 0.7 * 4.5**2),
        ("ZeroInflatedPoisson", 3.6, 3.6 * 1.9),
        ("BivariatePoisson", [1.9, 1.2], [1.9, 1.2]),
        (
            "BivariateGeneralizedPoisson",
            [1.5 / 0.8 + 0.4 / 0.9, 1.6 + 0.4 / 0.9],
            [1.5 / 0.8**3 + 0.4 / 0.9**3, 6.4 + 0.4 / 0.9**3],
        ),
        ("BivariatePoissonInverseGaussian", [1.5, 3], [1.5 + 0.7 * 1.5**2, 3 + 0.7 * 9]),
    ],
)
def test_draws_have_the_stated_moments(name, mean, variance):
    draws = pm.draw(variable(name, **FIRST[name], size=200_000), random_seed=1, **FAST)
    assert_allclose(draws.mean(axis=0), mean, rtol=0.015)
    assert_allclose(draws.var(axis=0), variance, rtol=0.05)


def test_values_and_parameters_out_of_range():
    rv = variable("NegativeBinomial", mu=3, alpha=0.5)
    assert pm.logp(rv, -1).eval(**FAST) == -np.inf
    assert_allclose(pm.logcdf(rv, [-1, 0, 6]).eval(**FAST), stats.nbinom.logcdf([-1, 0, 6], 2, 0.4))
    for bad in (
        variable("NegativeBinomial", mu=3, alpha=-1),
        variable("GeneralizedPoisson", mu=1, delta=-0.5),
    ):
        with pytest.raises(ParameterValueError):
            pm.logp(bad, 1).eval(**FAST)
        with pytest.raises(bc.InputError, match="Cannot draw"):
            pm.draw(bad, **FAST)


@pytest.mark.parametrize("value", [-0.4, 2.5, np.inf])
def test_observations_are_not_silently_cast(value):
    with pm.Model(), pytest.raises(bc.InputError, match=f"has {value} at position"):
        distributions.ZeroInflatedPoisson("y", 2, 0.1, observed=[1, value])


@pytest.mark.parametrize(
    ("sampler", "cores"), [pytest.param("pymc", 2, marks=pytest.mark.slow), ("nutpie", 1)]
)
def test_a_hierarchical_model(sampler, cores):
    rng = np.random.default_rng(0)
    group = np.arange(120) % 6
    means = np.exp(rng.normal(1.2, 0.5, 6))[group] * rng.wald(1, 1 / 0.4, 120)
    y = rng.poisson(means[:, None] * [1, 2])
    with pm.Model(coords={"row": range(120), "pair": ["a", "b"]}):
        level = pm.Normal("level", pm.Normal("centre", 1, 1), 0.5, shape=6)
        ratio, tau = pm.LogNormal("ratio", 0, 1), pm.Exponential("tau", 1)
        mu = pt.exp(level[group])
        distributions.BivariatePoissonInverseGaussian(
            "y", mu, mu * ratio, tau, observed=y, dims=("row", "pair")
        )
        idata = pm.sample(
            300,
            tune=300,
            chains=2,
            cores=cores,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
        )
        pm.compute_log_likelihood(idata, progressbar=False)
        prior = pm.sample_prior_predictive(20, random_seed=1).prior_predictive["y"]
        predicted = pm.sample_posterior_predictive(
            idata, random_seed=1, progressbar=False
        ).posterior_predictive["y"]
    assert float(idata.posterior["ratio"].mean()) == pytest.approx(
        y[:, 1].sum() / y[:, 0].sum(), rel=0.02
    )
    assert float(idata.posterior["tau"].mean()) == pytest.approx(0.4, abs=0.2)
    assert idata.log_likelihood["y"].shape == (2, 300, 120)
    assert prior.shape == (1, 20, 120, 2)
    assert_allclose(predicted.mean(["chain", "draw", "row"]), y.mean(axis=0), rtol=0.1)
    assert len(np.unique(predicted[0, :, 0, 1])) > 5
