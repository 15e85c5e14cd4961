"""The posterior of BYM2, against plain PyMC models and dense matrices."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import QUIET, ROOT, differences
from dense_bym2 import cut_graph, mixed, poisson_laplace, structured_covariance
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import bayescount as bc
from bayescount.bayes.sampler.nuts import sampled_density
from bayescount.postestimation.diagnostics.loo import _by_level

SIDS = bc.datasets.load("nc_sids").eval("x = nonwhite_births_74 / births_74")
CUT = cut_graph(SIDS, bc.datasets.load("nc_sids_neighbours"))
STRUCTURED = structured_covariance(SIDS.county, CUT)
#: Made by benchmarks/spatial_by_hand.py.
BY_HAND = json.loads((ROOT / "tests/reference/spatial_posterior.json").read_text())


def single(formula="deaths_74 ~ x + (1 | county)", **options):
    return bc.Model(formula, SIDS, "poisson", exposure="births_74", neighbours=CUT, **options)


@pytest.fixture(scope="module")
def posterior():
    return single().sample(**QUIET)


def effects_of(posterior, name="b_county"):
    return (
        posterior.idata.posterior[name].sel(county_level=list(SIDS.county)).values.reshape(-1, 100)
    )


def check_against(posterior, name):
    table, expected = posterior.summary(), pd.DataFrame(BY_HAND[name], ["mean", "sd", "error"]).T
    assert table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 1000
    assert posterior.idata.sample_stats["diverging"].mean() < 0.001
    own = expected.loc[table.index]
    assert_allclose((table["mean"] - own["mean"]) / np.hypot(table.mcse_mean, own.error), 0, atol=4)
    assert_allclose(table.sd, own.sd, rtol=0.08)
    risks = posterior.relative_risks()["risk"]
    for label, row in expected.drop(table.index).iterrows():
        key = tuple(label[5:-1].split(":"))
        found = risks[key if name == "pair" else key[1]]
        assert found == pytest.approx(row["mean"], abs=0.08 * row.sd)


@pytest.mark.slow
def test_one_response_agrees_with_a_model_written_by_hand(posterior):
    check_against(posterior, "single")
    density = sampled_density(posterior.model._priors)
    z = np.random.default_rng(0).normal(size=density.size)
    assert_allclose(density(z)[1], differences(lambda u: density(u)[0], z), atol=1e-6)


@pytest.mark.slow
def test_a_pair_agrees_with_a_model_written_by_hand():
    options = {"dependence": "none", "exposure": ["births_74", "births_79"], "neighbours": CUT}
    model = bc.Model("deaths_74 + deaths_79 ~ x + (1 | county)", SIDS, "poisson", **options)
    check_against(model.sample(**QUIET, predictive=False), "pair")


@pytest.mark.slow
def test_exceedance_saving_and_prediction_by_pymc(posterior, tmp_path):
    draws, rate = posterior.draws.to_numpy(), SIDS.deaths_74.sum() / SIDS.births_74.sum()
    rates = np.exp(draws[:, [0]] + draws[:, [1]] * SIDS.x.to_numpy() + effects_of(posterior))
    posterior.save(tmp_path / "posterior.nc")
    loaded = bc.load(tmp_path / "posterior.nc")
    assert_allclose(loaded.relative_risks("row").probability, (rates > rate).mean(axis=0))
    assert bc.plots.map(loaded, "probability", coordinates=SIDS[["lon", "lat"]]).collections
    new = pm.sample_posterior_predictive(loaded.idata, loaded.model.to_pymc(), **QUIET)
    means = rates.mean(axis=0) * SIDS.births_74
    gaps = new.posterior_predictive["y"].mean(("chain", "draw")).values - means
    assert np.abs(gaps / np.sqrt(means / 4000)).max() < 4.5


@pytest.mark.slow
def test_an_area_is_left_out_given_its_neighbours(posterior):
    """Anson's likelihood given the other areas' effects, on a grid."""
    at, draws, grid = SIDS.county.tolist().index("Anson"), posterior.draws.values, np.r_[-7:7:201j]
    log_likelihoods = []
    for (level, slope, sd, share), b in zip(draws[:50], effects_of(posterior)[:50], strict=True):
        row = np.linalg.solve(sd**2 * mixed(STRUCTURED, share), np.eye(100)[at])
        own = b[at] - row @ b / row[at] + grid / np.sqrt(row[at])
        mean = SIDS.births_74[at] * np.exp(level + slope * SIDS.x[at] + own)
        weights = stats.norm.pdf(grid) * (grid[1] - grid[0])
        log_likelihoods.append(logsumexp(stats.poisson.logpmf(SIDS.deaths_74[at], mean), b=weights))
    fit = posterior._fit
    codes = fit.design.latent_terms[0].codes
    found = _by_level(fit, codes, fit.uncertainty.points()[:50])[:, codes[at]]
    assert_allclose(found, log_likelihoods, atol=2e-3)


@pytest.mark.slow
def test_the_marginal_likelihood_on_a_small_adjacency_graph():
    """Against plain Monte Carlo from the prior."""
    edges, y = pd.DataFrame([(0, 1), (1, 2), (3, 4)]), np.array([1, 3, 6, 0, 2, 4])
    table = pd.DataFrame({"y": y, "x": [0, 1, 1, 0, 0, 1], "county": range(6)})
    priors = {"beta_y": pm.Normal.dist(0.5, 0.5)}
    model = bc.Model("y ~ x + (1 | county)", table, "poisson", neighbours=edges, priors=priors)
    rng, size = np.random.default_rng(0), 10**6
    share, sd = rng.random((size, 1)), np.abs(rng.standard_t(3, (size, 1)))
    u = rng.multivariate_normal(np.zeros(6), structured_covariance(range(6), edges), size)
    b = sd * (np.sqrt(share) * u + np.sqrt(1 - share) * rng.normal(size=(size, 6)))
    eta = rng.normal(0.5, 0.5, (size, 2)) @ [np.ones(6), table.x] + b
    expected = logsumexp(stats.poisson.logpmf(y, np.exp(eta.clip(-50, 50))).sum(axis=1), b=1 / size)
    found = model.sample(**QUIET, predictive=False).marginal_likelihood()
    assert found.log == pytest.approx(expected, abs=0.06)


def test_the_density_of_to_pymc_is_that_of_bym2():
    model, rng = single(), np.random.default_rng(0)
    order = SIDS.county.argsort().to_numpy()
    structured = STRUCTURED[np.ix_(order, order)]
    u, b = rng.multivariate_normal(np.zeros(100), structured), rng.normal(0, 0.3, 100)
    bare = pm.model.transform.conditioning.remove_value_transforms(model.to_pymc())
    logp = bare.compile_fn(bare.logp([bare.structured_county, bare.b_county]), mode="FAST_COMPILE")
    point = {"sd_county": [0.4], "spatial_county": 0.7}
    point |= {"structured_county": u[:, None], "b_county": b[:, None]}
    expected = stats.multivariate_normal(np.zeros(100), structured, allow_singular=True).logpdf(u)
    expected += stats.norm.logpdf(b, 0.4 * 0.7**0.5 * u, 0.4 * 0.3**0.5).sum()
    assert logp(point) == pytest.approx(expected)


def test_the_map_estimate_under_a_prior_on_the_share():
    priors = {"beta_deaths_74": "flat", "spatial_county": pm.Beta.dist(2, 5)}
    found = single("deaths_74 ~ (1 | county)", priors=priors).fit_map()

    def loss(p):
        fixed, covariance = (
            np.log(SIDS.births_74.values) + p[0],
            p[1] ** 2 * mixed(STRUCTURED, p[2]),
        )
        prior = stats.t.logpdf(p[1], 3) + stats.beta.logpdf(p[2], 2, 5)
        return -poisson_laplace(SIDS.deaths_74.values, fixed, covariance)[0] - prior

    best = optimize.minimize(
        loss, [-6, 0.3, 0.5], bounds=[(-7, -5), (0.1, 1), (0.01, 0.99)], tol=1e-12
    )
    assert_allclose(found.params, best.x, atol=2e-4)
