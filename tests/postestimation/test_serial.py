"""The serial check, and the warning of a fit whose residuals are correlated over time."""

import pytest
from cases import allowing
from time_cases import BELTS, ragged_panel, seatbelts

import bayescount as bc


def test_seatbelts_fail_whatever_the_order_of_the_rows():
    data = seatbelts()
    in_order = bc.Model(BELTS, data, "nb").fit_mle()
    lag_one = in_order.residuals().iloc[:, 0].autocorr()
    shuffled = data.sample(frac=1, random_state=0)
    with pytest.warns(bc.EstimateWarning, match=rf"\({lag_one:.2f}\).* Add ar1\(month\)"):
        timed = bc.Model(BELTS, shuffled, "nb", time="month").fit_mle()
    for fit in (in_order, timed):
        row = fit.check(400).loc["serial"]
        assert row["observed"] == pytest.approx(lag_one, abs=0.005)
        assert row["pvalue"] < 0.01
    assert bc.Model(BELTS, shuffled, "nb").fit_mle().check(400).loc["serial", "pvalue"] > 0.05


def test_each_remedy_silences_the_warning():
    data = ragged_panel(0.8).rename(columns={"g": "the area"})
    model = bc.Model("y ~ x", data, "nb", time="week", series="the area")
    with pytest.warns(bc.EstimateWarning, match=r"Add ar1\(week \| `the area`\)"):
        model.fit_mle()
    latent = bc.Model("y ~ x + ar1(week | `the area`)", data, "poisson").fit_mle()
    for fit in (latent, model.fit_mle(cov_type="hac")):
        assert "are correlated" not in " ".join(fit.notes)
    assert latent.check(200).loc["serial", "pvalue"] > 0.05


def test_independent_counts_seldom_fail():
    tables = (ragged_panel(seed=seed) for seed in range(40))
    with allowing(bc.EstimateWarning):
        fits = [bc.Model("y ~ x", t, "poisson", time="t", series="g").fit_mle() for t in tables]
    assert sum("are correlated" in " ".join(fit.notes) for fit in fits) <= 1
    assert sum(fit.check(99).loc["serial", "pvalue"] <= 0.05 for fit in fits) <= 5
