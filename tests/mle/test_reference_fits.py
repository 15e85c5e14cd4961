"""Fits from R, statsmodels and independent SciPy code, reached from default starts."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import ALL, FITS, differences, messy_counts, model_for, reference_model
from numpy.testing import assert_allclose

import bayescount as bc


@pytest.mark.parametrize("name", FITS)
def test_reference_fit(name):
    entry = FITS[name]
    is_higher_at_infinity = name == "maternal-bgp"
    with pytest.warns(bc.EstimateWarning) if is_higher_at_infinity else nullcontext():
        fit = reference_model(name).fit_mle()
    assert fit.converged
    assert fit.boundary == entry.get("boundary", [])
    assert fit.llf == pytest.approx(entry["llf"], abs=1e-5)
    assert dict(fit.params[list(entry["params"])]) == pytest.approx(entry["params"], abs=1e-4)
    if "bse" in entry:
        assert list(fit.params.index) == list(entry["bse"])
        assert dict(fit.bse) == pytest.approx(entry["bse"], rel=1e-3)
    if "lesser_maximum" in entry:
        finite = fit.maxima.llf[fit.maxima.finite]
        assert finite.iloc[1] == pytest.approx(entry["lesser_maximum"], abs=1e-3)
    if "llnull" in entry:
        assert fit.llnull == pytest.approx(entry["llnull"], abs=1e-4)
    for statistic in {"deviance", "pearson_chi2"} & entry.keys():
        assert getattr(fit, statistic) == pytest.approx(entry[statistic], abs=1e-5)
    assert np.isfinite(fit.bse.drop(fit.boundary)).all()
    assert "nan" not in str(fit).lower()


@pytest.mark.parametrize(
    ("family", "formulas"),
    [
        *((family, []) for family in ALL),
        ("nb", ["alpha ~ x"]),
        ("gp", ["delta ~ time"]),
        ("zipig", ["omega ~ x", "tau ~ g"]),
        ("bgp", ["lambda0 ~ x", "delta1 ~ x"]),
    ],
    ids=str,
)
def test_score_and_hessian_match_finite_differences(family, formulas):
    data = messy_counts(n=80).assign(w=np.tile([1, 3], 40))
    options = {"offset": "x"} if family == "ordered_probit" else {"exposure": "time"}
    left = " + ".join(model_for(family, data).responses)
    model = bc.Model([f"{left} ~ x + g", *formulas], data, family, weights="w", **options)
    point = np.linspace(0.05, 0.3, len(model.labels))
    assert_allclose(model.score(point), differences(model.loglike, point), rtol=1e-6, atol=1e-6)
    assert_allclose(model.hessian(point), differences(model.score, point), rtol=1e-6, atol=1e-6)


def test_categories_interactions_transforms_and_exposure_match_statsmodels():
    data, formula = messy_counts(), "y1 ~ g * x + np.log(time) + I(x ** 2)"
    expected = smf.glm(formula, data, family=sm.families.Poisson(), exposure=data.time).fit()
    for options in ({"exposure": "time"}, {"offset": "log_time"}):
        fit = bc.Model(
            formula, data.assign(log_time=np.log(data.time)), "poisson", **options
        ).fit_mle()
        labels = [f"beta_y1[{name}]" for name in expected.params.index]
        assert_allclose(fit.params[labels], expected.params, atol=1e-6)
        assert_allclose(fit.bse[labels], expected.bse, rtol=1e-5)
        assert_allclose([fit.llf, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic_llf])
        assert fit.llnull == pytest.approx(expected.llnull)


def test_exposure_scales_the_shared_rate_too():
    data = messy_counts().assign(ten=10.0)
    plain, scaled = (model_for("bp", data, exposure=name).fit_mle() for name in (None, "ten"))
    assert scaled.llf == pytest.approx(plain.llf)
    assert scaled.params["lambda0"] == pytest.approx(plain.params["lambda0"] / 10)


def test_each_response_takes_its_own_terms_and_exposure():
    data = messy_counts()
    pair = bc.Model(["y1 ~ x", "y2 ~ g"], data, "bnb", exposure={"y1": "time"})
    first = smf.poisson("y1 ~ x", data, exposure=data.time).fit(disp=0)
    second = smf.poisson("y2 ~ g", data).fit(disp=0)
    assert pair.loglike([*first.params, *second.params, 0]) == pytest.approx(first.llf + second.llf)


def test_labels_follow_the_documented_order():
    labels = bc.Model(["y1 ~ 1", "alpha ~ x"], messy_counts(), "zinb").labels
    assert labels == ["beta_y1[Intercept]", "omega", "log_alpha[Intercept]", "log_alpha[x]"]
    assert model_for("bzip", messy_counts()).labels[-2:] == ["omega", "lambda0"]


@pytest.mark.parametrize("family", ["nb", "zip", "bgp"])
def test_a_large_table_gives_the_fit_of_its_weighted_rows(family):
    """This many rows take the path with a pilot sample, chunks and threads."""
    data = messy_counts()
    large = model_for(family, pd.concat([data] * 100), "x + g").fit_mle()
    weighted = model_for(family, data.assign(w=100), "x + g", weights="w").fit_mle()
    assert_allclose(large.params, weighted.params, atol=1e-6)
    assert_allclose(large.bse, weighted.bse, rtol=1e-5)
