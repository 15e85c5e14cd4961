"""Nothing takes the lower end of a censored range for the count."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc

#: Six counts are known only to be 1 to 9.
AREAS = pd.DataFrame(
    {"lo": [1] * 6 + [10, 11, 10, 12, 10, 11], "hi": [9] * 6 + [10, 11, 10, 12, 10, 11]}
).assign(x=np.arange(12) % 3)


@pytest.fixture(scope="module")
def fit():
    return bc.Model("lo ~ 1", AREAS, "poisson", censored="hi").fit_mle()


def expected_total(function, mu):
    """Of a function of the count, over all rows, given their ranges."""
    poisson = stats.poisson(mu)
    return sum(
        poisson.expect(function, lb=low, ub=high, conditional=True) if low < high else function(low)
        for low, high in zip(AREAS.lo, AREAS.hi, strict=True)
    )


def test_pearson_chi2_and_the_check_of_dispersion_are_expected_within_the_ranges(fit):
    mu = np.exp(fit.params.iloc[0])
    chi2 = expected_total(lambda y: (y - mu) ** 2 / mu, mu)
    assert_allclose(fit.pearson_chi2, chi2)
    assert fit.pearson_chi2 > (fit.residuals() ** 2).sum().item()
    dispersion = fit.check(2000).loc["dispersion"]
    assert_allclose(dispersion.observed, chi2 / 11)
    assert_allclose(dispersion.expected, 1, atol=0.03)


def test_hidden_zeros_and_a_hidden_largest_count_are_not_reported(crabs):
    y = crabs.satellites
    data = crabs.assign(lo=y.where(y > 2, 0).clip(upper=8), hi=y.clip(2).where(y < 8, np.inf))
    checks = bc.Model("lo ~ width", data, "nb", censored="hi").fit_mle().check(50)
    assert checks.observed.isna().tolist() == [True, False, True, False]
    assert checks.pvalue.isna().tolist() == [True, False, False, False]


def test_the_predictive_plot_shows_where_the_counts_can_lie(fit):
    [band] = bc.plots.predictive(fit, 3).collections[0].get_paths()
    inside = [(5, 0.02), (5, 0.48)]
    outside = [(5, 0.52), (9.5, 0.4), (0.5, 0.1)]
    assert band.contains_points(inside + outside).tolist() == [True] * 2 + [False] * 3


@pytest.mark.slow
def test_explore_describes_and_draws_the_ranges(fit):
    described = bc.explore("lo ~ 1", AREAS, censored="hi").describe.loc["lo"]
    mu = np.exp(fit.params.iloc[0])
    second, third = (expected_total(lambda y, k=k: (y - mu) ** k, mu) / 12 for k in (2, 3))
    skewness = third / second**1.5 * np.sqrt(12 * 11) / 10
    expected = [mu, second * 12 / 11, 1, 12, skewness]
    assert_allclose(described[["mean", "variance", "min", "max", "skewness"]], expected, rtol=1e-5)
    histogram, scatter = bc.plots.exploration(bc.explore("lo ~ x", AREAS, censored="hi"))
    heights = sum(np.array([bar.get_height() for bar in bars]) for bars in histogram.containers)
    assert_allclose(heights, [0, *[6 / 9] * 9, 3, 2, 1])
    assert scatter.lines[0].get_ydata().min() > 9
    assert [line[:, 1].tolist() for line in scatter.collections[0].get_segments()] == [[1, 9]] * 6


@pytest.mark.slow
def test_a_prior_is_set_beside_the_range_of_the_data(fit):
    lines = str(fit.model.sample_prior(50, 0)).splitlines()
    [mean] = [line.split()[-2:] for line in lines if line.startswith("lo, mean")]
    assert_allclose(np.array(mean, float), [AREAS.lo.mean(), AREAS.hi.mean()], atol=1e-4)
