"""Newey-West standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from time_cases import BELTS, ragged_panel, seatbelts, steps_apart

import bayescount as bc


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
@pytest.mark.parametrize("time", ["t", "month", None])
def test_seatbelts_match_r(time, family):
    """sandwich::NeweyWest(glm(DriversKilled ~ law + sine + cosine, poisson), 4, prewhite=FALSE)"""
    data = seatbelts().sample(frac=1, random_state=0) if time else seatbelts()
    fit = bc.Model(BELTS, data, family, time=time).fit_mle(cov_type="hac", lags=4)
    assert fit.params["beta_DriversKilled[law]"] == pytest.approx(-0.22477566, rel=1e-6)
    assert_allclose(fit.bse.iloc[1:3], [0.03947828, 0.01830013], rtol=1e-5)
    assert ("over 4 steps in the table's order" in " ".join(fit.notes)) == (time is None)


@pytest.mark.parametrize("lags", [0, 3, 59])
@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_a_panel_with_gaps_matches_the_double_sum(family, lags):
    data = ragged_panel(0.8)
    weights = 1 + data["t"].to_numpy() % 3 / 2 * (family == "quasipoisson")
    model = bc.Model("y ~ x", data, family, time="week", series="g", weights=weights)
    fit = model.fit_mle(cov_type="hac", lags=lags)
    x = np.column_stack([np.ones(len(data)), data["x"]])
    mean = np.exp(x @ fit.params.to_numpy())
    scores = x * (weights * (data["y"].to_numpy() - mean))[:, None]
    bartlett = np.nan_to_num(1 - np.abs(steps_apart(data)) / (lags + 1)).clip(0)
    bread = np.linalg.inv(x.T * (weights * mean) @ x)
    assert_allclose(fit.cov_params(), bread @ scores.T @ bartlett @ scores @ bread, rtol=1e-6)


def test_the_negative_binomial_matches_statsmodels():
    from statsmodels.formula.api import negativebinomial

    fit = bc.Model(BELTS, seatbelts(), "nb", time="month").fit_mle(cov_type="hac")
    theirs = negativebinomial(BELTS, seatbelts()).fit(
        fit.params.to_numpy(), "newton", disp=0, cov_type="HAC", cov_kwds={"maxlags": 4}
    )
    assert_allclose(fit.bse, theirs.bse, rtol=1e-4)


def test_a_loaded_fit_keeps_its_errors_and_says_its_lags(tmp_path):
    model = bc.Model("y ~ x", ragged_panel(0.8), "poisson", time="week", series="g")
    fit = model.fit_mle(cov_type="hac", lags=2)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert loaded.cov_type == "hac"
    assert_allclose(loaded.bse, fit.bse)
    assert_allclose(loaded.model.fit_mle(cov_type="hac", lags=2).bse, fit.bse)
    assert "over 2 steps of week, within series" in " ".join(loaded.notes)


@pytest.mark.parametrize(
    ("formula", "weights", "options", "message"),
    [
        ("y ~ x", None, {"lags": 2}, "goes with cov_type='hac'"),
        ("y ~ x", None, {"cov_type": "hac", "lags": 60}, "from 0 to 59"),
        ("y ~ x", None, {"cov_type": "hac", "lags": -1}, "from 0 to 59"),
        ("y ~ x", None, {"cov_type": "hac", "lags": 1.5}, "whole number"),
        ("y ~ x", "t + 1", {"cov_type": "hac"}, "one observation at each time"),
        ("y ~ x + ar1(t | g)", None, {"cov_type": "hac"}, "group effects"),
    ],
)
def test_refusals(formula, weights, options, message):
    model = bc.Model(formula, ragged_panel(), "poisson", time="t", series="g", weights=weights)
    with pytest.raises(bc.InputError, match=message):
        model.fit_mle(**options)
