"""Marginal likelihoods and Bayes factors, against quadrature and plain Monte Carlo."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from by_grid import FEW, drawn, grid, normal_priors, poisson_evidence
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, logsumexp

import bayescount as bc


@pytest.fixture(scope="module")
def few():
    return drawn(normal_priors(FEW)), drawn(normal_priors(FEW, "y ~ 1"))


@pytest.mark.parametrize(("family", "expected"), [("poisson", -497.9933), ("nb", -388.7970)])
def test_the_crabs(crabs, family, expected):
    priors = {"beta_satellites": pm.Normal.dist(0, 2)}
    priors |= {"alpha": pm.Exponential.dist(1)} if family == "nb" else {}
    found = drawn(bc.Model("satellites ~ 1", crabs, family, priors=priors)).marginal_likelihood()
    assert found.log == pytest.approx(expected, abs=0.02)
    assert 0 < found.se < 0.01
    assert found.notes == []


def test_a_factor_and_how_it_moves_with_the_priors(few):
    found = bc.bayes_factor(*few, widths=[0.1, 2, 300])
    expected = [
        poisson_evidence(FEW, 2 * width, width) - poisson_evidence(FEW, 2 * width)
        for width in (0.1, 1, 2, 300)
    ]
    assert_allclose(found.sensitivity["log"], expected, atol=0.05)
    assert found.log == pytest.approx(expected[1], abs=0.02)
    assert found.factor == pytest.approx(np.exp(expected[1]), rel=0.02)
    assert found.sensitivity["verdict"].iloc[-1] == "positive evidence for the restricted model"
    assert "Lindley" in str(found)
    assert bc.bayes_factor(few[0], widths=()).log == pytest.approx(expected[1], abs=0.02)


def test_the_error_is_as_large_as_it_says():
    model = normal_priors(FEW)
    with pytest.warns(bc.SamplingWarning):
        found = [
            drawn(
                model, random_seed=seed, draws=150, chains=2, predictive=False
            ).marginal_likelihood(random_seed=seed)
            for seed in range(30)
        ]
    z = [(each.log - poisson_evidence(FEW, 2, 1)) / each.se for each in found]
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.5


def test_beside_loo_and_after_saving(few, tmp_path):
    few[0].save(tmp_path / "full.nc")
    table = bc.compare_models({"x": bc.load(tmp_path / "full.nc"), "1": few[1]}, bayes_factor=True)
    expected = np.array([poisson_evidence(FEW, 2, 1), poisson_evidence(FEW, 2)])
    assert_allclose(table.loc[["x", "1"], "log_marginal"], expected, atol=0.02)
    assert_allclose(table.loc[["x", "1"], "log_bayes_factor"], expected - expected[0], atol=0.02)
    assert table.columns[0] == "elpd_loo"


def test_weights_count_as_rows():
    weights = np.arange(12) % 3 + 1
    found = drawn(normal_priors(FEW, weights=weights)).marginal_likelihood()
    assert found.log == pytest.approx(
        poisson_evidence(FEW.loc[FEW.index.repeat(weights)], 2, 1), abs=0.02
    )


def test_refusals(few):
    with pytest.warns(bc.SamplingWarning):
        flat = drawn(bc.Model("y ~ x", FEW, "poisson", priors={"beta_y[x]": "flat"}))
    for call in (flat.marginal_likelihood, lambda: bc.bayes_factor(flat, few[1])):
        with pytest.raises(bc.InputError, match=r"proper priors.*beta_y\[x\] are flat"):
            call()
    with pytest.raises(bc.InputError, match="no slopes"):
        bc.bayes_factor(few[1])
    with pytest.raises(bc.InputError, match="lr_test"):
        bc.bayes_factor(few[0], few[1].model.fit_mle())
    with pytest.raises(bc.InputError, match="widths"):
        bc.bayes_factor(*few, widths=[0])
    with pytest.raises(bc.InputError, match="rows"):
        bc.bayes_factor(few[0], drawn(normal_priors(FEW[1:])))
    with pytest.raises(bc.InputError, match="applies to posteriors"):
        bc.compare_models({"x": few[0].model.fit_mle()}, bayes_factor=True)


@pytest.mark.slow
def test_priors_that_are_truncated_are_normalised():
    """δ is truncated to its range, and then jointly with the mean, by δ ≥ -λ/4."""
    y = np.array([0, 1, 1, 2, 1, 0, 1, 2, 1, 1, 0, 3])
    priors = {"beta_y": pm.Normal.dist(0, 0.7), "delta": pm.Normal.dist(-0.5, 0.8)}
    posterior = drawn(bc.Model("y ~ 1", pd.DataFrame({"y": y}), "gp", priors=priors))
    (intercept, delta), _ = grid((-4, 4), (-1, 1), points=1200)
    rate = np.exp(intercept) * (1 - delta)
    intercept, delta, rate = (each[delta >= -rate / 4, None] for each in (intercept, delta, rate))
    logp = np.log(rate) + (y - 1) * np.log((rate + delta * y).clip(1e-300)) - rate - delta * y
    prior = (stats.norm.logpdf(intercept, 0, 0.7) + stats.norm.logpdf(delta, -0.5, 0.8))[:, 0]
    expected = logsumexp((logp - gammaln(y + 1)).sum(axis=1) + prior) - logsumexp(prior)
    assert posterior.marginal_likelihood().log == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("factors", ["g", "gh"])
def test_with_random_effects(factors):
    table = FEW.assign(g=np.arange(12) // 3, h=np.arange(12) % 3)
    formula = "y ~ 1" + "".join(f" + (1 | {name})" for name in factors)
    model = bc.Model(formula, table, "poisson", priors={"beta_y": pm.Normal.dist(1, 0.5)})
    rng, size = np.random.default_rng(0), 1_000_000
    linear = rng.normal(1, 0.5, (size, 1))
    for name in factors:
        effects = np.abs(rng.standard_t(3, (size, 1))) * rng.normal(size=(size, 4))
        linear = linear + effects[:, table[name]].clip(-50, 50)
    y = table["y"].to_numpy()
    expected = logsumexp((y * linear - np.exp(linear) - gammaln(y + 1)).sum(axis=1), b=1 / size)
    found = drawn(model, target_accept=0.99).marginal_likelihood()
    assert found.se < 0.04
    assert found.log == pytest.approx(expected, abs=0.08)
