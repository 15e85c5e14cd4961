"""Relative risks where counts are censored, truncated or overdispersed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayescount as bc

SIDS = bc.datasets.load("nc_sids")


def test_a_censored_count_stands_at_its_expected_value():
    known = [10, 11, 10, 12, 10, 11]
    table = pd.DataFrame({"lo": [1] * 6 + known, "hi": [9] * 6 + known, "x": range(12), "y": 0})
    fit = bc.Model("lo ~ 1", table, "poisson", censored="hi").fit_mle()
    risks, rate = fit.relative_risks(), np.exp(fit.params.item())
    within = stats.poisson.expect(lambda k: k, (rate,), lb=1, ub=9, conditional=True)
    assert_allclose(risks.observed, [within] * 6 + known)
    assert_allclose(risks.expected, (6 * within + sum(known)) / 12)
    assert_allclose(risks.risk, 1)
    ax = bc.plots.map(fit, "risk", coordinates=["x", "y"])
    assert ax.figure.axes[1].get_xlim() == pytest.approx((1 / 1.01, 1.01))


def test_under_truncation_a_small_area_is_expected_to_have_at_least_one():
    table = SIDS.query("deaths_74 > 0")
    deaths, births = table.deaths_74, table.births_74

    def means(rate):
        return rate * births / -np.expm1(-rate * births)

    overall = optimize.brentq(lambda rate: means(rate).sum() - deaths.sum(), 1e-4, 1e-2, xtol=1e-14)
    model = bc.Model("deaths_74 ~ lat", table, "poisson", exposure="births_74", truncated=(1, None))
    fit = model.fit_mle()
    assert_allclose(fit.relative_risks().expected, means(overall), rtol=1e-6)
    assert_allclose(fit.relative_risks(reference=0.003).expected, means(0.003), rtol=1e-6)


def test_an_overdispersed_fit_keeps_the_raw_ratios_and_its_risks_average_1():
    fit = bc.Model("deaths_74 ~ lat", SIDS, "nb", exposure="births_74").fit_mle()
    risks, rates = fit.relative_risks(), SIDS.deaths_74 / SIDS.births_74
    assert_allclose(risks.raw, rates / np.average(rates, weights=SIDS.births_74))
    assert np.average(risks.risk, weights=SIDS.births_74) == pytest.approx(1)
    given = fit.relative_risks(reference=0.002)
    assert_allclose(given.risk, fit.predict().deaths_74 / SIDS.births_74 / 0.002)


def test_risks_by_any_column(tmp_path):
    table = SIDS.assign(side=np.where(SIDS.lon < -79, "west", "east"))
    fit = bc.Model("deaths_74 ~ lat", table, "poisson", exposure="births_74").fit_mle()
    risks = fit.relative_risks("side")
    assert_allclose(risks.observed, table.groupby("side").deaths_74.sum())
    assert_allclose(risks.risk * risks.expected, fit.predict().deaths_74.groupby(table.side).sum())
    with pytest.raises(bc.InputError, match="Did you mean 'side'"):
        fit.relative_risks("sides")
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(bc.InputError, match="saved model keeps only"):
        bc.load(tmp_path / "fit.nc").relative_risks("side")
