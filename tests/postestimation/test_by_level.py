"""Means of a grouping's levels, and marginal effects within levels, against predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescount as bc


def wards():
    generator, ward = np.random.default_rng(1), np.repeat(np.arange(18), 8)
    x, sex = generator.normal(size=144), generator.choice(["f", "m"], 144)
    effects = 0.6 * generator.normal(size=6)[ward // 3] + 0.4 * generator.normal(size=18)[ward]
    y = generator.poisson(np.exp(1.5 + np.where(sex == "f", 0.1, 0.4) * x + effects))
    columns = {"y": y, "x": x, "sex": sex, "site": ward // 3 + 1, "ward": ward % 3}
    return pd.DataFrame(columns).assign(w=generator.integers(1, 4, 144))


WARDS = wards()


@pytest.fixture(scope="module")
def fit():
    return bc.Model("y ~ x * sex + (1 | site)", WARDS, "poisson", weights="w").fit_mle()


@pytest.fixture(scope="module")
def nested():
    return bc.Model("y ~ x + (1 | site / ward)", WARDS, "poisson").fit_mle()


def test_a_groupings_means_are_average_predictions_in_each_level(fit):
    expected = [
        np.average(fit.predict(WARDS.assign(site=site)).y, weights=WARDS.w) for site in range(1, 7)
    ]
    means = fit.means("site")
    assert means.index.tolist() == [1, 2, 3, 4, 5, 6]
    assert_allclose(means["mean"], expected)
    assert_allclose(fit.contrast("site", "3", 1.0).effect, expected[2] - expected[0])
    effects = fit.group_effects().estimate.to_numpy()
    for over in ("rows", "grid"):
        assert_allclose(
            fit.pairwise("site", over=over).ratio["3 / 1"], np.exp(effects[2] - effects[0])
        )
    drawn = bc.plots.effect(fit, "site").lines[0].get_ydata()
    assert_allclose(drawn, expected)


def test_a_levels_interval_is_that_of_a_prediction_for_it(fit):
    found = fit.means("site", at={"x": 0.5, "sex": "m", "site": ["2", 4.0]})
    predicted = fit.predict({"x": 0.5, "sex": "m", "site": [2, 4]}, interval=0.95)
    assert found.index.tolist() == [2, 4]
    assert_allclose(found[["mean", "lower", "upper"]], predicted)


def test_a_nested_level_brings_its_parent(nested):
    expected = nested.predict(WARDS.assign(site=2, ward=1)).y.mean()
    assert_allclose(nested.means("site:ward").loc["2:1", "mean"], expected)
    assert_allclose(nested.means(["site", "ward"]).loc[(2, 1), "mean"], expected)
    assert len(nested.pairwise("ward", by="site")) == 6 * 3


def test_an_interaction_with_a_predictor_follows_the_level():
    formula = "y ~ C(ward) + (1 | site) + (1 | site:ward)"
    fit = bc.Model(formula, WARDS, "poisson").fit_mle()
    assert_allclose(fit.means("site")["mean"][2], fit.predict(WARDS.assign(site=2)).y.mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ward",), "only as a part of site:ward"),
        (("site", {"site": 9}), "did not see site 9"),
        (("x", {"site": [1, 2]}, "grid"), "only one level"),
        (("sites",), "Did you mean 'site'"),
    ],
)
def test_levels_that_cannot_be_set_are_refused(nested, arguments, message):
    with pytest.raises(bc.InputError, match=message):
        nested.means(*arguments)


@pytest.mark.parametrize("by", ["sex", "site", ["site", "sex"]])
def test_a_slope_by_level_averages_over_that_levels_rows(fit, by):
    above, below = (fit.predict(WARDS.assign(x=WARDS.x + step)).y for step in (1e-5, -1e-5))
    rows = WARDS.assign(total=WARDS.w * (above - below) / 2e-5).groupby(by)
    found = fit.marginal_effects("x", by=by).droplevel(["response", "term"])
    assert found.index.tolist() == list(rows.groups)
    assert_allclose(found.effect, rows.total.sum() / rows.w.sum(), rtol=1e-6)


def test_effects_by_level_of_a_full_interaction_are_those_of_separate_fits():
    data = WARDS.assign(big=WARDS.ward > 0)
    found = bc.Model("y ~ (x + big) * sex", data, "poisson").fit_mle().marginal_effects(by="sex")
    for sex, rows in data.groupby("sex"):
        alone = bc.Model("y ~ x + big", rows, "poisson").fit_mle().marginal_effects()
        assert_allclose(found.loc["y", sex].iloc[:, :4], alone.iloc[:, :4], rtol=1e-5)


def test_a_continuous_number_cannot_split_the_rows(fit):
    with pytest.raises(bc.InputError, match="x has 144"):
        fit.marginal_effects(by="x")
