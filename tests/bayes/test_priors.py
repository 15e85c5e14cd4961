"""Default priors do not depend on how a model is written, and conflicts with the data are told."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import ALL, QUIET, allowing, differences, messy_counts, model_for, real_table
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc

DATA = messy_counts(n=80).assign(year=lambda d: 2000 + 5 * d.x)
SAME_MODELS = [
    ("year + I(year**2) + I(year**3)", "poly(x, 3)"),
    ("g * year", "relevel(g, 'c') * x"),
    ("g + x", "0 + x + g"),
    ("x + time", "I(x + time) + I(1000 * (x - time))"),
    ("0 + x + time", "0 + I(x + time) + I(x - 2 * time)"),
]


@pytest.mark.parametrize("family", ALL)
@pytest.mark.parametrize("pair", SAME_MODELS, ids=lambda pair: pair[0])
def test_the_map_estimate_does_not_depend_on_how_the_model_is_written(family, pair):
    with allowing(bc.EstimateWarning):
        first, second = (model_for(family, DATA, terms).fit_map().predict() for terms in pair)
    assert_allclose(first, second, rtol=1e-6)


def test_the_map_estimate_is_invariant_with_a_second_formula_and_a_custom_prior():
    def mode(x, reference):
        formulas = [f"y1 ~ {x} + I(({x})**2)", f"omega ~ relevel(g, '{reference}') + {x}"]
        square = bc.Model(formulas, DATA, "zip").labels[2]
        priors = {square: pm.Normal.dist(0.01, 0.002)}
        return bc.Model(formulas, DATA, "zip", priors=priors).fit_map().predict()

    assert_allclose(mode("year", "a"), mode("I(year - 2000)", "b"), rtol=1e-6)


def test_the_map_estimate_is_the_mode_of_the_documented_prior():
    x = DATA[["x", "time"]].assign(both=DATA.x * DATA.time)
    model = bc.Model("y1 ~ x * time", DATA, "poisson")
    slopes = stats.multivariate_normal(cov=np.linalg.inv(x.cov(ddof=0)))

    def log_posterior(beta):
        level = stats.norm.logpdf(beta[0] + x.mean() @ beta[1:], np.log(DATA.y1.mean()), 2.5)
        mu = np.exp(beta[0] + x @ beta[1:])
        return stats.poisson.logpmf(DATA.y1, mu).sum() + level + slopes.logpdf(beta[1:])

    assert_allclose(differences(log_posterior, model.fit_map().params), 0, atol=1e-4)
    assert f"Normal(0, {np.sqrt(slopes.cov[0, 0]):.4g})" in model.describe_priors()["beta_y1[x]"]


def test_a_custom_prior_is_its_labels_marginal_prior():
    priors = {"beta_y1[time]": pm.Normal.dist(3, 0.1)}
    graph = bc.Model("y1 ~ x * time", DATA, "poisson", priors=priors).to_pymc()
    draws = pm.draw(graph["beta_y1"], 2000, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(draws[:, 2], stats.norm(3, 0.1).cdf).pvalue > 0.01


def test_a_raw_quadratic_in_the_year_keeps_its_curve():
    data, years = real_table("datasets/discoveries"), {"time": [1860, 1900, 1959]}
    posterior = bc.Model("value ~ time + I(time**2)", data, "nb").sample(**QUIET)
    assert_allclose(posterior.predict(years)["value"], [2.14, 4.25, 1.08], atol=0.05)


def test_close_predictors_can_have_large_opposite_slopes():
    rng = np.random.default_rng(0)
    a = rng.normal(size=200)
    b = a + 0.1 * rng.normal(size=200)
    data = {"y": rng.poisson(np.exp(0.5 + 4 * a - 4 * b)), "a": a, "b": b}
    lower, upper = bc.Model("y ~ a + b", data, "nb").sample(**QUIET).conf_int().loc["beta_y[a]"]
    assert lower < 4 < upper


@pytest.mark.slow
def test_a_large_dispersion_is_covered():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(100):
        model = bc.Model("y ~ 1", {"y": rng.negative_binomial(0.1, 1 / 31, 100)}, "nb")
        with allowing(bc.SamplingWarning):
            lower, upper = model.sample(300, predictive=False, **QUIET).conf_int().loc["alpha"]
        covered += lower < 10 < upper
    assert covered >= 90


def trend():
    year = np.arange(2005, 2021)
    return pd.DataFrame({"year": year, "y": np.rint(3 * np.exp(0.114 * (year - 2005)))})


@pytest.mark.parametrize("engine", ["fit_map", "sample"])
def test_a_block_prior_that_pins_the_intercept_is_in_conflict(engine):
    model = bc.Model("y ~ year", trend(), "poisson", priors={"beta_y": pm.Normal.dist(0, 1)})
    with pytest.warns(bc.EstimateWarning, match=r"beta_y\[Intercept\].*conflict.*centre"):
        result = getattr(model, engine)(**QUIET if engine == "sample" else {})
    assert result.params["beta_y[year]"] == pytest.approx(0.001, abs=5e-4)
    assert "conflict" in str(result)


@pytest.mark.parametrize(
    ("label", "prior"),
    [
        ("alpha", pm.Gamma.dist(400, 40)),
        ("alpha", pm.Uniform.dist(5, 10)),
        ("beta_satellites[width]", pm.Normal.dist(-0.2, 0.01)),
        ("beta_satellites[width]", pm.Uniform.dist(-1, 0)),
    ],
)
def test_other_conflicts(crabs, label, prior):
    with pytest.warns(bc.EstimateWarning, match="conflict") as caught:
        bc.Model("satellites ~ width", crabs, "nb", priors={label: prior}).fit_map()
    assert f"Your prior of {label}" in str(caught[0].message)


def test_a_default_prior_can_conflict_too():
    x = np.tile([0.0, 0, 0, 0, 0, 1, 1, 1, 1, 1], 4)
    with pytest.warns(bc.EstimateWarning, match=r"default prior of beta_y\[x\]"):
        bc.Model("y ~ x", {"x": x, "y": np.where(x, 90_000, 10)}, "poisson").fit_map()


@pytest.mark.parametrize(
    "priors",
    [
        None,
        {"beta_satellites[width]": pm.Normal.dist(0.15, 0.001)},
        {"alpha": pm.Gamma.dist(2, 4), "beta_satellites": pm.Normal.dist(0, 10)},
    ],
)
def test_a_prior_that_is_tight_or_wide_but_not_wrong_is_no_conflict(crabs, priors):
    assert bc.Model("satellites ~ width", crabs, "nb", priors=priors).fit_map().notes == []
