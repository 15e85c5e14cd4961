"""Forecasts and simulated paths, against Markov chains and normal theory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc

COUNTS = np.arange(60)


def transitions(intercept, slope):
    """P(y | the count before) where ln μ = intercept + slope · ln(1 + that count)."""
    return stats.poisson.pmf(COUNTS, np.exp(intercept + slope * np.log1p(COUNTS))[:, None])


def chains(series, length, seed=0):
    rng, y = np.random.default_rng(seed), np.full((length, series), 20)
    for t in range(1, length):
        y[t] = rng.poisson(np.exp(0.5 + 0.6 * np.log1p(y[t - 1])))
    index = pd.MultiIndex.from_product([range(length), range(series)], names=["t", "g"])
    return pd.DataFrame({"y": y.ravel()}, index).reset_index().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def chain_fit():
    """So many rows that the parameters are all but known."""
    return bc.Model("y ~ log1p(lag(y))", chains(1000, 6), "poisson", time="t", series="g").fit_mle()


def test_a_forecast_follows_the_markov_chain(chain_fit):
    step, wanted = transitions(*chain_fit.params), pd.DataFrame({"g": 7, "t": [6, 7, 8]})
    last = chains(1000, 6).query("g == 7 and t == 5").y.item()
    pmfs = np.array([np.linalg.matrix_power(step, h)[last] for h in (1, 2, 3)])
    found = chain_fit.forecast(3, wanted, 0.8, draws=20_000)
    assert found.index.tolist() == [(7, 6), (7, 7), (7, 8)]
    assert_allclose(found.y, pmfs @ COUNTS, rtol=0.01)
    for column, level in (("y_lower", 0.1), ("y_upper", 0.9)):
        below = [pmf[:end].sum() for pmf, end in zip(pmfs, found[column], strict=True)]
        assert (np.array(below) < level + 0.01).all()
        assert (below + pmfs[range(3), found[column]] > level - 0.01).all()
    paths = chain_fit.forecast(3, wanted, draws=20_000, paths=True).y.unstack("t")
    product = (pmfs[0] * COUNTS) @ step @ COUNTS
    assert (paths[6] * paths[7]).mean() == pytest.approx(product, rel=0.02)


def test_simulated_tables_are_whole_paths(chain_fit):
    step, rows = transitions(*chain_fit.params), chain_fit.model.data
    wide = rows.assign(y=chain_fit.simulate(random_seed=0).y).pivot(index="g", columns="t").y
    pmfs = [np.linalg.matrix_power(step, t)[20] for t in range(1, 6)]
    assert_allclose(wide.mean(), np.array(pmfs) @ COUNTS, rtol=0.05)
    covariance = (pmfs[3] * COUNTS) @ step @ COUNTS - (pmfs[3] @ COUNTS) * (pmfs[4] @ COUNTS)
    assert wide.cov().loc[4, 5] == pytest.approx(covariance, rel=0.25)


def test_the_check_and_the_bootstrap_follow_paths():
    fit = bc.Model("y ~ log1p(lag(y))", chains(1, 40, 1), "poisson", time="t").fit_mle()
    assert fit.check(200).pvalue.min() > 0.01
    # An autoregression's slope is biased downward in a short series. Fixed lags would hide that.
    slopes = fit.bootstrap(200, random_seed=0, progressbar=False).params.iloc[:, 1]
    assert slopes.mean() < fit.params.iloc[1] - 3 * slopes.sem()


def test_a_latent_series_decays_from_its_last_value():
    rng, effects = np.random.default_rng(1), np.zeros((40, 60))
    for t in range(40):
        effects[t] = 0.7 * effects[t - 1] + rng.normal(0, 0.5 * (0.51**0.5 if t else 1), 60)
    index = pd.MultiIndex.from_product([range(40), range(60)], names=["t", "g"])
    table = pd.DataFrame({"y": rng.poisson(np.exp(8 + effects)).ravel()}, index).reset_index()
    table = table.query("g > 0 or t < 38")  # the first series ends two steps early
    fit = bc.Model("y ~ ar1(t | g)", table, "poisson").fit_mle()
    intercept, sd, rho = fit.params
    wanted = pd.DataFrame([(g, t) for g in (0, 1) for t in (40, 41)], columns=["g", "t"])
    logs = np.log(fit.forecast(2, wanted, draws=3000, paths=True).y.unstack(["g", "t"]))
    last = np.repeat(np.log(table.groupby("g").y.last()[:2]) - intercept, 2).to_numpy()
    correlations = rho ** np.array([3, 4, 1, 2])
    deviations = sd * np.sqrt(1 - correlations**2)
    assert_allclose(logs.mean(), intercept + correlations * last, atol=0.03)
    assert_allclose(logs.std(), deviations, rtol=0.05)
    assert logs.corr().iloc[2, 3] == pytest.approx(rho * deviations[2] / deviations[3], abs=0.04)


def test_the_parameters_uncertainty_is_included():
    table = pd.DataFrame({"year": range(2001, 2007), "y": [980, 1010, 1075, 1060, 1130, 1170]})
    fit = bc.Model("y ~ year", table, "poisson", time="year").fit_mle()
    found = fit.forecast(10, draws=8000).loc[2016]
    row = np.array([1, 2016])
    mean = np.exp(row @ fit.params)
    deviation = np.sqrt(1 / mean + row @ fit.cov_params() @ row)
    expected = mean * np.exp(stats.norm.ppf([0.025, 0.975]) * deviation)
    assert_allclose(found[["y_lower", "y_upper"]], expected, rtol=0.01)


def test_future_predictors_are_named_matched_and_carried():
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(g, t) for g in "ab" for t in range(50)], columns=["g", "t"])
    table = table.assign(x=rng.normal(size=100), size=np.repeat([1e4, 3e4], 50))
    table["y"] = rng.poisson(table["size"] * np.exp(0.5 * table.x))
    fit = bc.Model("y ~ x", table, "poisson", exposure="size", time="t", series="g").fit_mle()
    with pytest.raises(bc.InputError, match="future values of x"):
        fit.forecast(2)
    with pytest.raises(bc.InputError, match="no row for t 51"):
        fit.forecast(2, {"t": [50, 52], "x": [0, 1]})
    with pytest.raises(bc.InputError, match="series c, which the fit did not see"):
        fit.forecast(1, {"g": ["c"], "t": [50], "x": [0]})
    found = fit.forecast(2, {"t": [51, 50], "x": [1, 0]}, draws=200)
    assert_allclose(found.y, np.outer([1e4, 3e4], np.exp([0, 0.5])).ravel(), rtol=0.01)
    lagged = bc.Model("y ~ g + lag(x)", table, "nb", time="t", series="g").fit_mle()
    assert len(lagged.forecast(1, draws=10)) == 2
    with pytest.raises(bc.InputError, match="future values of x"):
        lagged.forecast(2)


def test_a_forecast_needs_times():
    fit = bc.Model("satellites ~ 1", bc.datasets.load("horseshoe_crabs"), "poisson").fit_mle()
    with pytest.raises(bc.InputError, match="with time="):
        fit.forecast(3)


@pytest.mark.parametrize("as_periods", [True, False])
def test_a_season_and_a_trend_in_the_time_column_need_no_data(as_periods):
    months = pd.period_range("2018-01", periods=36, freq="M")
    means = 1e5 * np.exp(0.2 * (months.month == 2) + 0.1 * (months.year - 2018))
    times = months if as_periods else months.to_timestamp(how="end").normalize()
    table = pd.DataFrame({"month": times, "y": np.random.default_rng(0).poisson(means)})
    formula = "y ~ C(month.dt.month) + month.dt.year"
    found = bc.Model(formula, table, "poisson", time="month").fit_mle().forecast(2, draws=100)
    assert_allclose(found.y, 1e5 * np.exp([0.3, 0.5]), rtol=0.01)
    assert str(found.index[1]).startswith("2021-02" if as_periods else "2021-02-28")


def test_a_season_of_the_time_column_is_not_the_latent_series():
    table = pd.DataFrame({"month": pd.period_range("2018-01", periods=36, freq="M"), "y": 3})
    assert "ordinary factor" not in str(bc.Model("y ~ C(month.dt.month) + ar1(month)", table, "nb"))
    with pytest.warns(bc.DataWarning, match="both an ordinary factor and a grouping"):
        bc.Model("y ~ C(month) + ar1(month)", table, "poisson")
