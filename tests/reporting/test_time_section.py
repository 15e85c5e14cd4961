"""What the report says of time."""

import numpy as np
import pytest
from time_cases import ragged_panel, seatbelts

import bayescount as bc
from bayescount.reporting.sentences import over_time_cautions, sentences
from bayescount.results.base import fit_of


def page_of(fit, folder, **options):
    bc.report(fit, folder / "out.html", **options)
    return (folder / "out.html").read_text("utf-8")


def section(page):
    return page.split("<h2>Over time</h2>")[1].split("<h2>")[0]


@pytest.mark.slow
def test_a_latent_series_gets_both_plots_and_a_forecast(tmp_path):
    data = ragged_panel(0.8).replace({"g": {"west": "<i>west"}})
    fit = bc.Model("y ~ ar1(week | g)", data, "poisson").fit_mle()
    page = page_of(fit, tmp_path, forecast=2)
    assert section(page).count("<img") == 2
    assert section(page).count("2021-W49") == 3
    assert "from one step of week to the next, within series" in page
    assert "<i>" not in page
    assert "<h2>Groups</h2>" not in page


@pytest.mark.slow
def test_missing_predictors_leave_out_only_the_forecast(tmp_path):
    fit = bc.Model("y ~ x", ragged_panel(), "quasipoisson", time="week", series="g").fit_mle()
    assert "The forecast is left out" in section(page_of(fit, tmp_path))
    fit = bc.Model("y ~ x", ragged_panel(), "poisson", time="week", series="g").fit_mle()
    own = section(page_of(fit, tmp_path))
    assert own.count("<img") == 2
    assert "needs the future values of x" in own


def test_sentences_give_the_ratio_of_the_whole_mean_under_epidemic_terms():
    data = seatbelts()
    formula = "DriversKilled ~ law + PetrolPrice + epidemic(lag(DriversKilled))"
    fit = bc.Model(formula, data, "poisson", time="t").fit_mle(cov_type="hac")
    intercept, law, petrol, rate = fit.params
    endemic = np.exp(intercept + petrol * data["PetrolPrice"][1:]).mean()
    epidemic = rate * data["DriversKilled"][:-1].mean()
    ratio = (endemic * np.exp(law) + epidemic) / (endemic + epidemic)
    of_law, of_petrol, *_ = sentences(fit)
    assert f"ratio {ratio:.3f}" in of_law
    assert of_petrol.startswith("Going from")  # no step of a fixed size has one ratio
    assert len(list(over_time_cautions(fit_of(fit).design))) == 2


def test_a_season_is_not_described_by_two_of_its_times():
    model = bc.Model("DriversKilled ~ np.sin(np.pi * t / 6)", seatbelts(), "poisson", time="t")
    [sentence] = sentences(model.fit_mle(cov_type="hac"))
    assert "See the plot of the series" in sentence
