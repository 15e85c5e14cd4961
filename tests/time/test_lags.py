"""lag() and nearby(), against columns that are built by hand and fitted by statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayescount as bc

EDGES = pd.DataFrame([("a", "b"), ("b", "c"), ("b", "d"), ("c", "d")])
FORMULA = "y ~ log1p(lag(y)) + lag(x, 2) + nearby(log1p(lag(y)))"
TIMED = {"time": "t", "series": "g", "neighbours": {"g": EDGES}}


def panel():
    """Five series in no order. Series e is an island and starts late, and c lacks one time."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame([(g, t) for g in "abcde" for t in range(30)], columns=["g", "t"])
    table = table.assign(x=rng.normal(size=150), y=rng.poisson(4, 150))
    table = table.query("not (g == 'c' and t == 12) and not (g == 'e' and t < 5)")
    return table.sample(frac=1, random_state=0)


def by_hand(table):
    y, x = (table.set_index(["g", "t"])[name].to_dict() for name in "yx")
    near = {"a": "b", "b": "acd", "c": "bd", "d": "bc", "e": ""}

    def row(g, t):
        before = {h: np.log1p(y.get((h, t - 1), np.nan)) if (h, t) in y else np.nan for h in near}
        spread = sum(before[h] / len(near[h]) for h in near[g])
        return 1.0, before[g], x.get((g, t - 2), np.nan), spread

    return pd.DataFrame(list(map(row, table.g, table.t)), table.index).dropna()


@pytest.fixture(scope="module")
def fit():
    return bc.Model(FORMULA, panel(), "poisson", **TIMED).fit_mle()


def test_the_fit_is_that_of_the_lagged_columns(fit):
    columns = by_hand(panel())
    expected = sm.Poisson(panel().y[columns.index], columns).fit(disp=0)
    assert fit.nobs == len(columns)
    assert_allclose(fit.params, expected.params, atol=1e-7)
    assert f"{len(panel()) - len(columns)}. The fit is conditional" in " ".join(fit.notes)
    predicted = fit.predict(panel()).y
    assert_allclose(predicted, expected.predict(columns).reindex(panel().index), rtol=1e-6)


def test_dates_give_the_same_fit(fit):
    dated = panel().assign(t=lambda d: pd.Timestamp("2020-12-07") + pd.to_timedelta(7 * d.t, "D"))
    assert_allclose(bc.Model(FORMULA, dated, "poisson", **TIMED).fit_mle().params, fit.params)


def test_new_rows_take_their_lags_from_the_fitted_past(fit):
    new = pd.DataFrame({"g": list("abcde"), "t": 30})
    columns = by_hand(pd.concat([panel(), new], ignore_index=True)).iloc[-5:]
    assert_allclose(fit.predict(new).y, np.exp(columns @ fit.params.to_numpy()))
    assert fit.predict(new.assign(t=32)).y.isna().all()


def test_a_dropped_count_leaves_a_gap():
    table = pd.DataFrame({"t": range(8), "y": [1, 3, 2, np.nan, 5, 4, 0, 2]})
    with pytest.warns(bc.DataWarning, match="Dropped 1 of 8"):
        model = bc.Model("y ~ lag(y)", table, "poisson", time="t", missing="drop")
    assert model.data.set_index("t")["lag(y)"].to_dict() == {1: 1, 2: 3, 5: 5, 6: 4, 7: 0}


def test_categories_can_be_lagged():
    table = pd.DataFrame({"t": [3, 1, 2, 5, 4, 6], "y": 2, "s": list("uvuvvu")})
    model = bc.Model("y ~ lag(s)", table, "poisson", time="t")
    assert model.labels == ["beta_y[Intercept]", "beta_y[lag(s)[T.v]]"]
    assert "".join(model.data.sort_values("t")["lag(s)"]) == "vuuvv"


def test_a_saved_or_pickled_fit_keeps_its_past(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in (bc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert other.nobs == fit.nobs
        pd.testing.assert_frame_equal(other.forecast(2, draws=50), fit.forecast(2, draws=50))


def test_an_untrusted_file_cannot_hide_code_in_a_lag(tmp_path):
    bc.Model("y ~ lag(x.rank())", panel(), "poisson", time="t", series="g").fit_mle().save(
        tmp_path / "fit.nc"
    )
    with pytest.raises(bc.InputError, match="would run as Python"):
        bc.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ nearby(y)", TIMED, "at the same time"),
        ("y ~ lag(y, 0)", {"time": "t", "series": "g"}, "at the same time"),
        ("y ~ lag(y, -1)", {"time": "t", "series": "g"}, "whole number of 0 or more"),
        ("y ~ lag(y, 40)", {"time": "t", "series": "g"}, "No row has a value of lag"),
        ("y ~ lag(z)", {"time": "t", "series": "g"}, "Unknown column 'z'"),
        ("y ~ nearby(lag(y))", {"time": "t", "series": "g"}, "their neighbours"),
        ("y ~ nearby(x)", {}, "time=, series= and neighbours="),
        ("y ~ lag(y)", {"time": "t"}, "twice"),
        ("y ~ lag(y)", {"series": "g"}, "needs time="),
        ("y ~ lag(y)", {"time": "t", "series": "g", "censored": "y + 1"}, "is censored"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model(formula, panel(), "poisson", **options)


def test_methods_that_hold_the_lags_fixed_are_refused(fit):
    with pytest.raises(bc.InputError, match="depend on earlier counts"):
        fit.lr_test(method="bootstrap")
    with pytest.raises(bc.InputError, match="depend on earlier counts"):
        bc.simulation_study(fit.model, fit.params, [50])
