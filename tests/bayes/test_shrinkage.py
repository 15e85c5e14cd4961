"""The regularised horseshoe."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from by_grid import FEW, drawn
from cases import HIV, MATERNAL
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import bayescount as bc
from bayescount.bayes.sampler.nuts import sampled_density
from bayescount.cli import main

TABLE = FEW.assign(z=[0.3, -1, 2, 0.1, -0.7, 1.2, -1.4, 0.2, 0.8, -0.3, 0.5, 1.6])


@pytest.fixture(scope="module")
def shrunk():
    return drawn(bc.Model("y ~ x + z", TABLE, "poisson", priors="shrinkage"), draws=3000)


@pytest.fixture(scope="module")
def by_weighting():
    """Draws of the prior as docs/priors.md states it, with the log-likelihood of each."""
    rng, size, x = np.random.default_rng(0), 1_500_000, TABLE[["x", "z"]].to_numpy()
    h = np.abs(rng.standard_cauchy((size, 1)) / np.sqrt(12) * rng.standard_cauchy((size, 2)))
    slopes = rng.normal(size=(size, 2)) * h / np.sqrt(1 + h**2) / x.std(axis=0)
    intercept = rng.normal(np.log(TABLE["y"].mean()), 2.5, size) - slopes @ x.mean(axis=0)
    linear, y = intercept[:, None] + slopes @ x.T, TABLE["y"].to_numpy()
    return np.c_[intercept, slopes], (y * linear - np.exp(linear) - gammaln(y + 1)).sum(axis=1)


def test_the_posterior_and_its_evidence(shrunk, by_weighting):
    params, log_likelihoods = by_weighting
    mean = softmax(log_likelihoods) @ params
    assert_allclose(shrunk.params, mean, atol=0.012)
    assert_allclose(
        shrunk.draws.std(), np.sqrt(softmax(log_likelihoods) @ (params - mean) ** 2), rtol=0.05
    )
    expected = logsumexp(log_likelihoods, b=1 / len(log_likelihoods))
    assert shrunk.marginal_likelihood().log == pytest.approx(expected, abs=0.04)
    prior = shrunk.model.sample_prior(3000, random_seed=0).draws
    assert stats.ks_2samp(prior["beta_y[z]"], params[:50_000, 2]).pvalue > 0.01


def test_the_gradient_with_slopes_in_several_blocks():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 25))).add_prefix("x").assign(y=rng.poisson(3, 60))
    density = sampled_density(bc.Model("y ~ .", table, "poisson", priors="shrinkage")._priors)
    point, steps = rng.normal(size=density.size) / 2, 1e-5 * np.eye(density.size)
    expected = [(density(point + step)[0] - density(point - step)[0]) / 2e-5 for step in steps]
    assert_allclose(density(point)[1], expected, rtol=1e-5, atol=1e-6)


def test_it_is_saved_and_has_no_map_estimate(shrunk, tmp_path, capsys):
    shrunk.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.model.describe_priors()["beta_y[z]"].startswith("regularised horseshoe")
    assert loaded.idata["posterior"]["shrinkage_slope"].values.tolist() == loaded.model.labels[1:]
    assert loaded.marginal_likelihood().log == pytest.approx(shrunk.marginal_likelihood().log)
    with pytest.raises(bc.InputError, match="no useful MAP"):
        loaded.model.fit_map()
    TABLE.to_csv(tmp_path / "few.csv", index=False)
    command = ["fit", str(tmp_path / "few.csv"), "y ~ x + z", "--family", "poisson", "--bayes"]
    assert main([*command, "--priors", "shrinkage", "--json", "--seed", "1"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["map"] is None
    assert record["posterior"]["beta_y[z]"]["mean"] == pytest.approx(
        shrunk.params.iloc[2], abs=0.02
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayescount.SamplingWarning")
def test_the_pymc_model_is_the_same(shrunk):
    theirs = drawn(shrunk.model, draws=2000, chains=2, cores=1, nuts_sampler="pymc")
    assert_allclose(theirs.params, shrunk.params, atol=0.025)
    assert_allclose(theirs.draws.std(), shrunk.draws.std(), rtol=0.12)
    new = pm.sample_posterior_predictive(
        shrunk.idata, shrunk.model.to_pymc(), progressbar=False, random_seed=0
    )
    means = new["posterior_predictive"]["y"].mean(["chain", "draw"])
    assert_allclose(means, shrunk.predict()["y"], rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "formula", "family"),
    [("hiv_aids", HIV, "bpig"), ("maternal_infant", MATERNAL, "bgp")],
)
def test_the_case_studies_do_not_diverge(table, formula, family):
    model = bc.Model(formula, bc.datasets.load(table), family, priors="shrinkage")
    posterior = drawn(model, draws=3000)  # the BGP has two modes, which a chain crosses slowly
    assert not posterior.idata["sample_stats"]["diverging"].any()
    assert posterior.summary()["r_hat"].max() < 1.01
