"""ar1 by maximum likelihood, against glmmTMB and Laplace's approximation with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from cases import TIME, allowing, differences, reference_model
from dense_ar1 import EDGES, FORMS, TABLE, counts_of, covariance_of, dense_laplace, model_of
from dense_bym2 import poisson_laplace
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayescount as bc


@pytest.mark.parametrize("name", ["seatbelts-ar1", "panel-ar1", "gaps-ar1", "pair-ar1"])
def test_the_reference_fits(name):
    entry = TIME[name]
    fit = reference_model(name).fit_mle(**entry.get("fit", {}))
    assert fit.converged and fit.llf == pytest.approx(entry["llf"], abs=2e-3)
    assert dict(fit.params[list(entry["params"])]) == pytest.approx(entry["params"], abs=3e-3)
    errors = entry.get("bse", {})
    assert dict(fit.bse[list(errors)]) == pytest.approx(errors, rel=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_and_its_derivatives(form):
    """Three rows are missing, so one area lacks a time that the others have."""
    table = TABLE.iloc[3:]
    model, point = model_of(form, table), np.r_[[2.4] * len(counts_of(form)), FORMS[form][1]]

    def expected(params):
        return dense_laplace(form, params, table)[0]

    assert model.loglike(point) == pytest.approx(expected(point), abs=1e-7)
    assert_allclose(model.score(point), differences(expected, point), rtol=1e-5, atol=1e-5)
    assert_allclose(model.hessian(point), differences(model.score, point), rtol=1e-3, atol=5e-3)


def test_a_space_time_fit_its_errors_and_its_effects():
    fit = model_of("space-time").fit_mle()

    def score(params):
        return differences(lambda p: dense_laplace("space-time", p)[0], params, 1e-4)

    assert_allclose(score(fit.params), 0, atol=1e-4)
    covariance = np.linalg.inv(-differences(score, fit.params, 1e-4))
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=1e-3)
    _, effects, conditional = dense_laplace("space-time", fit.params)
    jacobian = differences(lambda p: dense_laplace("space-time", p)[1], fit.params)
    table = (
        fit.group_effects().droplevel([0, 2]).loc[TABLE.g.astype(str) + ":" + TABLE.t.astype(str)]
    )
    assert_allclose(table.estimate, effects, atol=1e-6)
    assert_allclose(
        table.se**2, (conditional + jacobian.T @ covariance @ jacobian).diagonal(), rtol=1e-3
    )


@pytest.mark.parametrize(("rho", "mean"), [(0.99, 5), (0.999, 0.3), (-0.99, 1e4)])
def test_the_derivatives_on_a_long_series_that_is_nearly_a_random_walk(rho, mean):
    rng, size = np.random.default_rng(0), 5000
    effects = lfilter([0.5 * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=size))
    table = pd.DataFrame({"t": range(size), "y": rng.poisson(mean * np.exp(effects))})
    model, point = bc.Model("y ~ ar1(t)", table, "poisson"), np.array([np.log(mean), 0.5, rho])
    hessian = model.hessian(point).to_numpy()
    errors = np.abs(hessian.diagonal()) ** -0.5

    def in_errors(function):
        return differences(lambda u: function(point + u * errors), np.zeros(3), 1e-3)

    assert_allclose(model.score(point) * errors, in_errors(model.loglike), atol=1e-4)
    assert_allclose(hessian * np.outer(errors, errors), in_errors(model.score) * errors, atol=1e-3)


def test_a_long_series_of_maps_beside_an_intercept_for_each_area():
    rng, (g, t) = np.random.default_rng(0), np.indices((6, 30)).reshape(2, -1)
    table = pd.DataFrame({"g": g, "h": g, "t": t, "y": rng.poisson(rng.gamma(4, 2, 180))})
    formula = "y ~ (1 | h) + ar1(t | g, spatial=True)"
    model = bc.Model(formula, table, "poisson", neighbours={"g": EDGES})

    def expected(p):
        covariance = p[1] ** 2 * np.equal.outer(g, g) + covariance_of("space-time", p[2:], table)
        return poisson_laplace(table.y.to_numpy(), p[0], covariance)[0]

    point = np.array([2, 0.2, 0.5, 0.7, 0.6])
    assert model.loglike(point) == pytest.approx(expected(point), abs=1e-7)
    assert_allclose(model.score(point), differences(expected, point), rtol=1e-5, atol=1e-5)


def test_the_highest_maximum_of_a_series_that_is_nearly_all_zeros():
    """Seven single counts. There are lower maxima near both ends of ρ's range."""
    t = np.r_[
        0:3, 4, 6:13, 17, 19:22, 23, 24, 26, 28, 30:33, 34, 37, 38, 40:44, 45:48, 49:56, 57:64
    ]
    t = np.r_[t, 65:68, 69:76, 79, 81:84, 86, 87, 90:96, 97:104, 105, 106, 108, 109, 111:116]
    table = pd.DataFrame({"g": 0, "t": t, "y": np.isin(t, [1, 17, 19, 32, 37, 58, 65]) * 1})
    with allowing(bc.EstimateWarning):
        fit = model_of("one series", table).fit_mle()
    assert fit.llf >= dense_laplace("one series", [-3.7, 1.78, -0.54], table)[0]


def test_the_notes_on_a_space_time_term_name_its_areas():
    table = TABLE.assign(y=TABLE.y.mask(TABLE.g == 1))
    with allowing(bc.DataWarning):
        fit = model_of("space-time", table, missing="drop").fit_mle()
    notes = " ".join(fit.notes)
    assert "Areas of g with no neighbour: 5." in notes and "no fitted row: 1." in notes
    assert "named by g:" in " ".join(fit.spatial_test(replicates=2).notes)
