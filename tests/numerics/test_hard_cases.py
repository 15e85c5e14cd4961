"""Inputs on which count regressions go wrong, with the right outcome for each."""

import numpy as np
import pandas as pd
import pytest
from cases import ALL, COUNTS, PAIRS, allowing, messy_counts, model_for
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc


def cycle(values, rows):
    return np.resize(values, rows)


@pytest.mark.parametrize(("family", "name"), [("nb", "alpha"), ("pig", "tau")])
def test_no_overdispersion(family, name):
    fit = bc.Model("y ~ 1", {"y": cycle([2, 3, 4], 30)}, family).fit_mle()
    assert (fit.params[name], fit.boundary, fit.converged) == (0, [name], True)
    assert fit.llf == pytest.approx(-47.754499, abs=1e-6)
    assert np.isnan(fit.pvalues[name])
    assert fit.bse.iloc[0] == pytest.approx(90**-0.5)
    assert fit.conf_int().loc[name, "upper"] > 0
    assert fit.lr_test(name).pvalue == 1
    with pytest.raises(bc.InputError, match="no Wald test"):
        fit.wald_test(name)


@pytest.mark.parametrize("family", ["zip", "zinb", "zipig"])
def test_no_extra_zeros(family):
    fit = bc.Model("y ~ 1", {"y": cycle(range(1, 7), 60)}, family).fit_mle()
    assert fit.params["omega"] == 0
    assert "omega" in fit.boundary
    assert fit.llf == pytest.approx(-117.216811, abs=1e-6)
    assert "no extra zeros" in str(fit.summary())


@pytest.mark.parametrize("family", PAIRS)
def test_negative_dependence(family):
    y = cycle(range(5), 30)
    with pytest.warns(bc.EstimateWarning, match="cannot express negative dependence"):
        fit = bc.Model("a + b ~ 1", {"a": y, "b": 4 - y}, family).fit_mle()
    assert (fit.params.iloc[2:].drop(["delta1", "delta2"], errors="ignore") == 0).all()
    assert fit.llf == pytest.approx(-104.777864, abs=1e-6) or family == "bgp"


def test_identical_responses():
    y = cycle([1, 3, 5, 2], 20)
    with pytest.warns(
        bc.EstimateWarning, match="no finite estimate.*own rate of . is 0 in 20 of 20"
    ):
        fit = bc.Model("a + b ~ 1", {"a": y, "b": y}, "bp").fit_mle()
    assert fit.llf == pytest.approx(-35.723942, abs=1e-6)
    assert fit.params["lambda0"] == pytest.approx(2.75)
    assert fit.unbounded == ["beta_a[Intercept]", "beta_b[Intercept]"]
    assert fit.bse["lambda0"] == pytest.approx(np.sqrt(2.75 / 20))


@pytest.mark.parametrize("family", PAIRS)
def test_large_and_nearly_equal_pairs(family):
    rng = np.random.default_rng(0)
    y = rng.poisson(5000, 30)
    fit = bc.Model("a + b ~ 1", {"a": y, "b": y + rng.integers(-3, 4, 30)}, family).fit_mle()
    assert fit.converged
    assert_allclose(fit.predict().iloc[0], y.mean(), rtol=1e-3)


def empty_cell():
    data = messy_counts(n=160).assign(a=cycle([0, 1], 160), b=cycle([0, 0, 1, 1], 160))
    data.loc[data.a * data.b == 1, ["y1", "y2", "level"]] = 0
    return data


@pytest.mark.parametrize("family", ALL)
def test_an_empty_cell_names_its_term(family):
    model = model_for(family, empty_cell(), "a * b")
    with pytest.warns(bc.EstimateWarning, match=r"no finite estimate of .*\[a:b\]"):
        fit = model.fit_mle()
    assert fit.converged
    assert f"beta_{model.responses[0]}[a:b]" in fit.unbounded
    assert np.isfinite(fit.bse[f"beta_{model.responses[0]}[a]"])


def test_an_empty_cell_has_a_one_sided_profile_and_a_finite_posterior():
    model = model_for("nb", empty_cell(), "a * b")
    with allowing(bc.EstimateWarning, bc.SamplingWarning):
        lower, upper = model.fit_mle().conf_int(method="profile").loc["beta_y1[a:b]"]
        posterior = model.sample(500, random_seed=1, progressbar=False)
    assert lower == -np.inf
    assert -8 < upper < 0
    assert -12 < posterior.params["beta_y1[a:b]"] < -2


@pytest.mark.parametrize("family", ["zip", "zinb", "hurdle_poisson", "ordered_probit"])
def test_separation(family):
    x = np.linspace(-1, 1, 40)
    data = {"x": x, "y": (x > 0) * cycle([3, 5, 4, 7], 40), "level": np.digitize(x, [-0.3, 0.4])}
    formula, term = (["y ~ 1", "omega ~ x"], "logit_omega[x]")
    if family == "ordered_probit":
        formula, term = "level ~ x", "beta_level[x]"
    model = bc.Model(formula, data, family)
    with pytest.warns(bc.EstimateWarning, match="no finite estimate"):
        assert term in model.fit_mle().unbounded
    with pytest.warns(bc.EstimateWarning, match="conflict with the data, which alone give it no"):
        assert abs(model.fit_map().params[term]) < 12


@pytest.mark.parametrize("method", ["newton-raphson", "bfgs", "nelder-mead"])
def test_no_other_method_claims_convergence_under_separation(method):
    with allowing(bc.EstimateWarning), pytest.warns(bc.ConvergenceWarning):
        assert not model_for("poisson", empty_cell(), "a * b").fit_mle(method).converged


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.slow
def test_large_counts_and_badly_scaled_predictors(family):
    rng = np.random.default_rng(1)
    year, people = rng.integers(1995, 2025, 30), rng.uniform(1e6, 9e6, 30)
    mu = np.exp(7.3 + people / 3e6 + ((year - 2010) / 20) ** 2) * rng.gamma(40, 1 / 40, 30)
    shared = rng.poisson(500, 30)
    data = pd.DataFrame(
        {
            "y1": shared + rng.poisson(mu),
            "y2": shared + rng.poisson(mu / 2),
            "year": year,
            "people": people,
        }
    )
    with allowing(bc.EstimateWarning):
        raw = model_for(family, data, "people + year + I(year ** 2)").fit_mle()
        scaled = model_for(family, data, "scale(people) + poly(year, 2)").fit_mle()
    assert raw.converged
    assert raw.llf == pytest.approx(scaled.llf, abs=1e-6)


def test_generalized_poisson_stays_in_its_range():
    y = cycle([9, 10, 11], 60)
    fit = bc.Model("y ~ 1", {"y": y}, "gp").fit_mle()
    assert (fit.params["delta"], fit.boundary) == (-1, ["delta"])
    fit = bc.Model("y ~ 1", {"y": [*y, 25]}, "gp").fit_mle()
    mu, delta = fit.predict().iloc[0, 0], fit.params["delta"]
    assert -1 < delta < 0 < mu * (1 - delta) + 25 * delta
    assert (fit.converged, fit.boundary) == (True, [])


def test_generalized_poisson_stops_on_the_constraint_that_depends_on_the_mean():
    fit = bc.Model(
        "y ~ x", {"y": [*cycle([1, 0, 1], 30), *cycle([1, 2], 30)], "x": range(60)}, "gp"
    ).fit_mle()
    delta = fit.params["delta"]
    assert (fit.converged, fit.boundary) == (True, ["delta"])
    assert delta == pytest.approx(-fit.predict()["y"].min() * (1 - delta) / 4)


def test_a_profile_follows_a_ridge_to_infinity():
    x = np.arange(12.0)
    with pytest.warns(bc.EstimateWarning):
        fit = bc.Model("y ~ x", {"x": x, "y": x == 11}, "poisson").fit_mle()
    lower, upper = fit.conf_int(method="profile").loc["beta_y[x]"]
    assert upper == np.inf
    # With the intercept refitted, the likelihood falls by the log of this sum.
    assert 2 * np.log(np.exp(lower * (x - 11)).sum()) == pytest.approx(stats.chi2.ppf(0.95, 1))


def test_half_zeroed_negative_binomial():
    y = np.random.default_rng(0).negative_binomial(2, 2 / 12, 100) * cycle([0, 1], 100)
    fit = bc.Model("y ~ 1", {"y": y}, "zinb").fit_mle()
    assert fit.converged
    assert fit.params["omega"] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("dtype", ["int16", "uint16", "Int16", "float32", "int64[pyarrow]", object])
def test_narrow_and_nullable_types_do_not_wrap(dtype):
    values = np.array([30000, 32000, 31000, 29000, 32700])
    data = pd.DataFrame({"y": values, "x": [200, 250, 300, 190, 220]})
    assert bc.Model("y ~ 1", data.astype(dtype), "poisson").fit_mle().llf == pytest.approx(
        stats.poisson.logpmf(values, values.mean()).sum()
    )
    narrow, wide = (
        bc.Model("y ~ I(x ** 2)", d, "poisson").fit_mle() for d in (data.astype(dtype), data * 1.0)
    )
    assert_allclose(narrow.params, wide.params)


@pytest.mark.parametrize("family", ["poisson", "nb", "bpig"])
def test_follow_up_time_given_as_an_offset(family):
    data = messy_counts().assign(days=np.linspace(30, 900, 200))
    with pytest.warns(bc.DataWarning, match="probably meant exposure='days'"):
        model = model_for(family, data, offset="days")
    with allowing(bc.BayesCountWarning):
        assert np.isfinite(model.fit_mle().llf)


@pytest.mark.parametrize("family", ALL)
@pytest.mark.parametrize("fitter", ["fit_mle", "fit_map"])
def test_one_iteration_is_not_convergence(family, fitter):
    with allowing(bc.EstimateWarning), pytest.warns(bc.ConvergenceWarning, match="maxiter=1"):
        fit = getattr(model_for(family, messy_counts()), fitter)(maxiter=1)
    assert not fit.converged
    assert len(fit.history) == 2
    assert fit.history["llf"][1] > fit.history["llf"][0]
    assert "not estimates" in str(fit)
