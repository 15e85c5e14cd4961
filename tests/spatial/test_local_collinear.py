"""Local fits in which a predictor is constant around some places."""

import numpy as np
import pandas as pd
import pytest
from cases import QUIET, allowing
from numpy.testing import assert_allclose

import bayescount as bc

EAST = 1000.0 * np.arange(30)
CITY = np.arange(30) >= 24
COUNTS = 1 + np.random.default_rng(0).poisson(np.exp(1 + EAST / 15_000))


def local_fit(city=CITY, family="poisson", **options):
    table = pd.DataFrame({"y": COUNTS, "city": city * 1.0, "east": EAST, "north": 0.0})
    with allowing(bc.EstimateWarning):
        model = bc.Model("y ~ city", table, family)
        return model.fit_local(["east", "north"], progressbar=False, **options)


def bisquare_weights(count):
    distances = np.abs(EAST - EAST[:, None])
    widths = np.sort(distances)[:, [count - 1]]
    return np.maximum(1 - (distances / widths) ** 2, 0) ** 2


@pytest.mark.parametrize("unit", [1, 1e4, 1e-4])
@pytest.mark.parametrize("count", [7, 12, 20])
def test_those_places_are_flagged_and_keep_their_means(count, unit):
    fit, weights = local_fit(CITY * unit, bandwidth=count), bisquare_weights(count)
    alike = weights * (CITY[:, None] == CITY)
    is_constant = (alike == weights).all(axis=1)
    assert (fit.flags == "collinear").tolist() == is_constant.tolist()
    assert fit.params["beta_y[city]"].isna().tolist() == is_constant.tolist()
    assert_allclose(fit.predict().y, alike @ COUNTS / alike.sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "nb"])
def test_the_search_avoids_those_bandwidths(family):
    fit = local_fit(family=family)
    reaches_city = [(bisquare_weights(count) @ CITY > 0).all() for count in fit.search.index]
    assert np.isfinite(fit.search).tolist() == reaches_city
    assert "collinear" not in fit.flags.tolist()


def test_the_search_goes_on_if_no_bandwidth_avoids_them():
    """The only city is the furthest row from the first places, and so never has weight there."""
    fit = local_fit(np.arange(30) == 29)
    assert (fit.flags[0], np.isfinite(fit.aicc)) == ("collinear", True)


def test_a_new_row_that_needs_the_missing_coefficient_gets_nan():
    fit = local_fit(bandwidth=12)
    new = pd.DataFrame({"east": [0, 0, 25_000], "north": 0, "city": [0, 1, 1]})
    with pytest.warns(bc.EstimateWarning, match="1 of the new rows get NaN"):
        found = fit.predict(new).y
    assert_allclose(found, [fit.predict().y[0], np.nan, fit.predict().y[25]], rtol=1e-5)


def test_the_tests_lose_no_replicates():
    fit = local_fit(bandwidth=12)
    tests = [fit.test_variation(5, method=way, **QUIET) for way in ("permutation", "bootstrap")]
    tests.append(fit.spatial_test(replicates=5, **QUIET))
    assert [test.failed for test in tests] == [0, 0, 0]
    assert tests[0].statistic == pytest.approx(fit.global_fit.aicc - fit.aicc, abs=0.01)
