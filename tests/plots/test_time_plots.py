"""The plots of counts over time, and of their residuals' autocorrelation."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from time_cases import BELTS, ragged_panel, seatbelts, steps_apart

import bayescount as bc
from bayescount.plots.canvas import BLUE, ORANGE, VERMILION


@pytest.fixture(scope="module")
def panel_fit():
    model = bc.Model("y ~ x", ragged_panel(0.8), "poisson", time="week", series="g")
    return model.fit_mle(cov_type="hac")


@pytest.fixture(scope="module")
def latent_fit():
    data = seatbelts().query("t < 60 or t > 70").sample(frac=1, random_state=0)
    return bc.Model("DriversKilled ~ ar1(month)", data, "poisson").fit_mle()


def bars(ax):
    return np.array([bar.get_height() for bar in ax.containers[0]])


def drawn(ax, colour):
    return next(line for line in ax.lines if line.get_color() == colour).get_data()


def test_acf_of_one_series_is_that_of_statsmodels():
    from statsmodels.tsa.stattools import acf

    fit = bc.Model(BELTS, seatbelts(), "nb").fit_mle()
    ax = bc.plots.acf(fit, lags=12)
    assert_allclose(bars(ax), acf(fit.residuals().iloc[:, 0], True, 12)[1:], atol=0.02)
    assert "rows of the table" in ax.get_xlabel()


def test_acf_is_within_series_and_true_to_gaps(panel_fit):
    apart, residuals = steps_apart(ragged_panel(0.8)), panel_fit.residuals()["y"].to_numpy()
    ax = bc.plots.acf(panel_fit, lags=59)
    heights, limits = bars(ax), ax.patches[0].get_data().values
    for lag in (1, 2, 9, 40):
        a, b = (residuals - residuals.mean())[np.array(np.nonzero(apart == lag))]
        assert heights[lag - 1] == pytest.approx(a @ b / np.sqrt((a @ a) * (b @ b)))
        assert limits[lag - 1] == pytest.approx(1.959964 / np.sqrt(len(a)))
    assert np.isnan(heights[-4:]).all()
    ax.figure.savefig(io.BytesIO())


def test_acf_shows_the_season_that_a_latent_series_absorbs(latent_fit):
    ax = bc.plots.acf(latent_fit, lags=14)
    assert abs(bars(ax).mean()) < 0.05
    assert drawn(ax, ORANGE)[1][11] > 0.6


def test_series_breaks_at_a_gap_and_goes_on_into_the_forecast(latent_fit):
    forecast = latent_fit.forecast(6, draws=100)
    ax = bc.plots.series(latent_fit, forecast)
    months, means = drawn(ax, BLUE)
    assert np.flatnonzero(np.isnan(means)).tolist() == [59]
    assert_allclose(np.delete(means, 59), latent_fit.predict().sort_index().iloc[:, 0])
    assert_array_equal(np.delete(months, 59), seatbelts().query("t < 60 or t > 70")["month"])
    assert_allclose(drawn(ax, ORANGE)[1][:59], np.exp(latent_fit.params.iloc[0]))
    assert_array_equal(drawn(ax, VERMILION)[0], pd.date_range("1985", periods=6, freq="ME"))
    assert_allclose(drawn(ax, VERMILION)[1], forecast["DriversKilled"])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(forecast.iloc[:, 1:].stack())


def test_each_series_has_its_own_panel_with_iso_weeks(panel_fit):
    data = ragged_panel(0.8).sort_values("t")
    forecast = panel_fit.forecast(2, {"x": [0, 1]}, draws=20)
    axes = bc.plots.series(panel_fit, forecast.sample(frac=1, random_state=0))
    for ax, (name, rows) in zip(axes, data.groupby("g"), strict=True):
        assert ax.get_title("left") == f"g {name}"
        assert_array_equal(drawn(ax, "black")[1], rows["y"])
        assert_allclose(drawn(ax, VERMILION)[1], forecast.loc[name, "y"])
        assert ax.get_xticklabels()[0].get_text() == "2020-W41"
    assert bc.plots.series(panel_fit, series="west").get_title("left") == "g west"


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2019Q1", periods=14, freq="Q"),
        pd.date_range("2021-03-27 20:00", periods=14, freq="h", tz="Europe/Berlin"),
        pd.Categorical(names := [rf"$\wave {n}$" for n in range(14)], names, ordered=True),
    ],
    ids=["periods", "hours", "categories"],
)
def test_a_pair_on_each_kind_of_axis(times, hiv):
    fit = bc.Model("hiv + aids ~ 1", hiv.head(12).assign(t=times[:12]), "bp", time="t").fit_map()
    axes = bc.plots.series(fit, fit.forecast(1, draws=20))
    assert [ax.get_ylabel() for ax in axes] == ["hiv", "aids"]
    assert_array_equal(drawn(axes[1], "black")[1], hiv["aids"][:12])
    axes[0].figure.savefig(io.BytesIO(), dpi=30)
    assert len(bc.plots.acf(fit)) == 2
    ax = plt.subplot()
    assert bc.plots.series(fit, ax=ax) is ax


def test_the_endemic_and_epidemic_parts_are_stacked_up_to_the_fit():
    data = seatbelts()
    model = bc.Model("VanKilled ~ epidemic(lag(VanKilled))", data, "poisson", time="t")
    fit = model.fit_mle(cov_type="hac")
    endemic, epidemic = (c.get_paths()[0].vertices for c in bc.plots.series(fit).collections)
    level, rate = np.exp(fit.params.iloc[0]), fit.params.iloc[1]
    assert endemic[:, 1].max() == pytest.approx(level)
    by_time = pd.Series(epidemic[:, 1]).groupby(epidemic[:, 0])
    assert_allclose(by_time.min(), level)
    assert_allclose(by_time.max(), level + rate * data["VanKilled"][:-1])


def test_of_many_series_the_largest_are_shown():
    data = pd.DataFrame([(g, t, g + t % 2) for g in range(9) for t in range(4)], columns=[*"gty"])
    fit = bc.Model("y ~ 1", data, "poisson", time="t", series="g").fit_mle(cov_type="hac")
    titles = [ax.get_title("left") for ax in bc.plots.series(fit)]
    assert titles == [f"g {9 - rank}, rank {rank} of 9 by total" for rank in range(1, 7)]
    assert bc.plots.series(fit, series=2).get_title("left") == "g 2"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("series", {"series": "south"}, "south"),
        ("series", {"response": "z"}, "response"),
        ("series", {"forecast": 3}, "future values of x"),
        ("series", {"forecast": "soon"}, "a number of steps"),
        ("series", {"forecast": pd.DataFrame({"y": [1]})}, "forecast lacks"),
        ("acf", {"lags": 0}, "lags"),
    ],
)
def test_refusals(plot, options, message, panel_fit):
    with pytest.raises(bc.InputError, match=message):
        getattr(bc.plots, plot)(panel_fit, **options)


def test_a_plot_of_the_series_needs_times(crabs):
    with pytest.raises(bc.InputError, match="time="):
        bc.plots.series(bc.Model("satellites ~ 1", crabs, "nb").fit_mle())


def test_acf_of_a_posterior_is_close_to_that_of_the_mle(crab_fits):
    mle, _, posterior = (bars(bc.plots.acf(fit)) for fit in crab_fits)
    assert_allclose(posterior, mle, atol=0.02)
