"""Formulas as people write them. Log-likelihoods are those of R's glm(..., family = poisson)."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import ALL, PAIRS, SMALL, allowing, messy_counts, model_for
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.design.formulas.grammar import label, parse


def fit(terms, data=SMALL, family="poisson", **options):
    return bc.Model(f"y ~ {terms}", data, family, **options).fit_mle()


@pytest.mark.parametrize(
    ("terms", "llf"),
    [
        ("x + offset(log(t))", -27.1953),
        ("x + I(x^2)", -24.19174),
        ("poly(x, 2, raw=TRUE)", -24.19174),
        ("x + I(-2*x^2)", -24.19174),
        ("factor(g)", -39.01822),
        ("as.factor(g)", -39.01822),
        ("relevel(factor(g), ref='c')", -39.01822),
        ("sqrt(x)", -31.64098),
        ("log1p(x)", -30.29481),
        (". - g - h - b - day", -27.57757),
        ("I(~b)", -33.52791),
        ("I(b & (x > 6))", -34.78046),
        ("C(day.dt.month)", -29.38067),
        ("np.where(x > 6, 'hi', 'lo')", -34.67858),
    ],
)
def test_everyday_terms(terms, llf):
    assert fit(terms).llf == pytest.approx(llf, abs=1e-4 if "offset" in terms else 1e-5)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("exp10(t)", 10**SMALL.t),
        ("I((x > 3) + (x > 8))", (SMALL.x > 3) * 1 + (SMALL.x > 8)),
        ("I(-b)", SMALL.b * -1),
        ("exp(b)", np.exp(SMALL.b * 1.0)),
        ("I(3 < x < 9)", SMALL.x.between(4, 8)),
        ("I((x > 3) ^ b)", None),
        ("I((x > 3) ^ (t > 2))", (SMALL.x > 3) != (SMALL.t > 2)),
        ("I((day - day.min()).dt.days)", 7 * (SMALL.x - 1)),
        ("I(day > '2021-02-01')", SMALL.x > 5),
        ("I(day.dt.day_of_year**8)", (7.0 * SMALL.x - 6) ** 8),
        ("I(g < 'c')", SMALL.g != "c"),
        ("g.map({'a': 1, 'b': 2, 'c': 5})", SMALL.g.map({"a": 1, "b": 2, "c": 5})),
        ("x.apply(lambda v: v % 5)", SMALL.x % 5),
    ],
)
def test_a_term_is_the_column_that_it_describes(term, column):
    if column is None:  # one side is not written as a condition, so ^ could be either
        with pytest.raises(bc.InputError, match="!="):
            fit(term)
    else:
        assert_allclose(fit(term).params, fit("z", SMALL.assign(z=column)).params, rtol=1e-7)


def test_relevel_and_dotted_names():
    assert fit("relevel(g, 'b')").params.iloc[0] == pytest.approx(np.log(35 / 4))
    assert fit("relevel(x % 3, 2)").params.iloc[0] == pytest.approx(np.log(35 / 4))
    dotted = SMALL.rename(columns={"t": "time.spent"})
    assert fit("log(time.spent)", dotted).llf == pytest.approx(fit("log(t)").llf)


def test_dates_that_were_read_as_text():
    assert fit("C(day.dt.month)", SMALL.astype({"day": str})).llf == pytest.approx(-29.38067)


def test_the_dot_leaves_out_responses_offsets_and_weights():
    data = SMALL[["y", "x", "t"]]
    assert fit(".", data).llf == pytest.approx(-27.57757, abs=1e-5)
    assert fit(".", data, exposure="t").llf == pytest.approx(-27.1953, abs=1e-4)
    assert fit(". + offset(log(t))", data).llf == pytest.approx(-27.1953, abs=1e-4)


def test_cbind_and_the_zero_part():
    data = messy_counts()
    pair = bc.Model("cbind(y1, y2) ~ x | time", data, "bzip")
    assert pair.labels == bc.Model(["y1 + y2 ~ x", "omega ~ time"], data, "bzip").labels


@pytest.mark.parametrize(
    ("terms", "advice", "same_as"),
    [
        ("x + x^2", r"I\(x\*\*2\)", "x"),
        ("x + x**3", r"I\(x\*\*3\)", "x"),
        ("x*x", r"I\(x\*\*2\)", "x"),
        ("x + x:x", r"I\(x\*\*2\)", "x"),
        ("log(x)^2", r"I\(log\(x\)\*\*2\)", "log(x)"),
        ("x / t", r"I\(x / t\)", "x + x:t"),
        ("x - t", "removes nothing", "x"),
    ],
)
def test_arithmetic_between_terms_warns(terms, advice, same_as):
    with pytest.warns(bc.DataWarning, match=advice):
        found = fit(terms)
    assert found.llf == pytest.approx(fit(same_as).llf)
    assert any("I(" in note for note in found.notes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(b & x > 6)", "brackets"),
        ("I(x > 2 & x < 6)", "brackets"),
        ("log(x, t)", r"log\(x\) / log\(2\)"),
        ("I(g * 2)", "text cannot"),
        ("I(~x)", "conditions"),
        ("x / 100", r"I\(x / 100\)"),
        ("x^0.5", r"I\(x\*\*0.5\)"),
        ("cr(x, df=3)", r"cr\(x, df=3, constraints='center'\)"),
        ("ifelse(b, 1, 0)", "np.where"),
        ("relevel(g, 'z')", "no level 'z'"),
        ("I(x.mean())", "one value for each row"),
        ("day", "dt.days"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_advice(terms, message):
    with pytest.raises(bc.InputError, match=message):
        fit(terms)


def test_a_variable_of_the_callers_is_told_from_a_misspelt_column():
    knot = 6
    with pytest.raises(bc.InputError, match="'knot' is a variable of yours"):
        bc.Model("y ~ I(x > knot)", SMALL, "poisson")
    with pytest.raises(bc.InputError, match=r"^Unknown column 'dai'. Did you mean 'day'"):
        bc.Model(f"y ~ I(dai > {knot})", SMALL, "poisson")


@pytest.mark.parametrize("terms", ["g * h", "g / h", "h * relevel(g, 'c')", "0 + g:h"])
def test_an_empty_cell_is_left_out_named_and_not_predicted(terms):
    with pytest.warns(bc.DataWarning, match="cannot be estimated"):
        found = fit(terms)
    assert found.llf == pytest.approx(-38.17903, abs=1e-5)
    assert len(found.params) == 5
    assert "cannot be estimated" in str(found)
    assert_allclose(found.predict(SMALL)["y"], SMALL.groupby(["g", "h"]).y.transform("mean"))
    with pytest.raises(bc.InputError, match=r"no prediction for .*g = c"):
        found.predict({"g": "c", "h": "v"})


@pytest.mark.parametrize("family", ALL)
def test_every_family_takes_an_empty_cell(family, tmp_path):
    data = messy_counts().assign(h=lambda d: np.where((d.index % 2) & (d.g != "c"), "v", "u"))
    with allowing(bc.DataWarning, bc.EstimateWarning):
        crossed = model_for(family, data, "g * h").fit_mle()
        assert crossed.llf == pytest.approx(model_for(family, data, "C(g + h)").fit_mle().llf)
        if family in ("nb", "bnb", "ordered_probit"):  # it is the same for their like, and slow
            bc.report(crossed, tmp_path / "page.html")
    with pytest.warns(bc.EstimateWarning, match="is left out"):
        effects = crossed.marginal_effects()
    assert set(effects.index.get_level_values("term")) == {"g: b vs a"}


@pytest.mark.parametrize(
    "options",
    [
        {"offset": "log(t)"},
        {"exposure": "t / 12"},
        {"exposure": SMALL.t},
        {"exposure": (3 * SMALL.t)[::-1]},
        {"exposure": SMALL.t.to_numpy()},
        {"exposure": SMALL.t.tolist()},
        {"offset": np.log(SMALL.t)},
    ],
)
def test_an_exposure_in_any_form(options, tmp_path):
    found = fit("x", **options)
    assert found.llf == pytest.approx(-27.1953, abs=1e-4)
    found.save(tmp_path / "fit.nc")
    assert_allclose(bc.load(tmp_path / "fit.nc").predict(), found.predict())


def test_an_array_is_not_mistaken_for_the_column_that_it_is_named_after():
    found = fit("x", exposure=2 * SMALL.t)
    with pytest.raises(bc.InputError, match="need a column 'exposure'"):
        found.predict(SMALL)
    assert_allclose(found.predict(SMALL.assign(exposure=2 * SMALL.t)), found.predict())
    with pytest.raises(bc.InputError, match="no value for the table's index 0"):
        fit("x", exposure=SMALL.t[1:])


def test_weights_and_clusters_in_any_form():
    data = SMALL.assign(x=SMALL.x.where(SMALL.index != 4), w=SMALL.t * 2, pair=SMALL.g + SMALL.h)

    def errors(weights, groups):
        with allowing(bc.DataWarning):
            model = bc.Model("y ~ x", data, "poisson", weights=weights, missing="drop")
        return model.fit_mle(cov_type="cluster", groups=groups).bse

    assert_allclose(errors("2 * t", "g + h"), errors("w", "pair"))
    assert_allclose(errors(data.w[::-1], data.pair[::-1]), errors("w", "pair"))
    assert_allclose(errors(data.w.to_numpy(), list(data.pair)), errors("w", "pair"))


@pytest.mark.parametrize("family", PAIRS)
def test_an_offset_term_is_the_offset_option(family):
    data = messy_counts()
    term, option = (
        model_for(family, data, "x + offset(log(time))"),
        model_for(family, data, exposure="time"),
    )
    params = np.linspace(0.1, 0.4, len(term.labels))
    assert term.loglike(params) == pytest.approx(option.loglike(params))


def test_follow_up_in_years_given_as_an_offset():
    rng = np.random.default_rng(0)
    years, x = rng.uniform(0.55, 4, 120), rng.normal(size=120)
    data = pd.DataFrame({"y": rng.poisson(years * np.exp(0.5 + x / 2)), "x": x, "years": years})
    with pytest.warns(bc.DataWarning, match="probably meant exposure='years'"):
        assert "probably meant" in str(fit("x", data, offset="years"))
    right = data.assign(size=np.log(years) + 28, log_years=np.log(years) + 5)
    assert fit("x", right, offset="size").notes == []
    with pytest.warns(bc.DataWarning, match="probably meant offset='log_years'"):
        fit("x", right, exposure="log_years")


def test_counts_with_rounding_error_are_whole_numbers():
    rebuilt = SMALL.assign(y=SMALL.y / 49 * 49)
    assert (rebuilt.y != SMALL.y).any()
    assert fit("x", rebuilt).llf == fit("x").llf


def test_new_rows_in_any_form_and_labels_that_are_numbers():
    found, data = fit("x + g"), SMALL.rename(columns={"x": 2019})
    expected = found.predict().iloc[2, 0]
    for rows in ({"x": 3, "g": "b"}, SMALL.iloc[2], [{"x": 3, "g": "b"}], {"x": [3], "g": "b"}):
        assert found.predict(rows).iloc[0, 0] == pytest.approx(expected)
    assert_allclose(fit("x").predict(SMALL.x), fit("x").predict())
    for terms in ("2019", "`2019`", "Q(2019)", "I(`2019` + 0)"):
        assert fit(f"{terms} + g", data).predict(data).iloc[2, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("hurdle_nb", "hurdle_negative_binomial"),
        ("negbin", "negative_binomial"),
        ("Negative Binomial", "negative_binomial"),
        ("ZIP", "zero_inflated_poisson"),
        ("quasi-poisson", "quasipoisson"),
    ],
)
def test_other_names_of_a_family(typed, meant):
    assert bc.Model("y ~ x", SMALL, typed).family == meant


@pytest.mark.parametrize(
    "name", ["nbinom3", "binomial", "hurdle_bp", "hurdle_bpig", "zib", "bzinb", "probits"]
)
def test_no_hint_names_a_different_model(name):
    with pytest.raises(bc.InputError, match=rf"^Unknown family '{name}'. Choose"):
        bc.Model("y ~ x", SMALL, name)


def test_other_names_of_a_covariance():
    model = bc.Model("y ~ x", SMALL, "poisson")
    assert model.fit_mle(cov_type="nonrobust").cov_type == "observed"
    assert model.fit_mle(cov_type="HC0").cov_type == "robust"
    with pytest.raises(bc.InputError, match="'robust' is HC0"):
        model.fit_mle(cov_type="HC3")


def test_threads_leave_the_warning_filters_alone():
    def build(k):
        return bc.Model(f"y ~ scale(x) + g + I(t**{k % 5 + 1})", SMALL, "poisson").labels

    build(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert len(list(pool.map(build, range(200)))) == 200
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


ALGEBRA = st.recursive(
    st.sampled_from(["a", "b", "c", "log(d)", "`e f`"]),
    lambda part: (
        st.tuples(part, st.sampled_from([" + ", " - ", "*", ":", "/", " %in% "]), part).map("".join)
        | part.map("({})".format)
        | st.tuples(part, st.integers(1, 3)).map(lambda pair: "({})**{}".format(*pair))
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(st.sampled_from(["", "0 + ", "-1 + "]), ALGEBRA, st.sampled_from(["", " - 1", " + 1"]))
def test_terms_and_their_order_are_those_of_formulaic(before, terms, after):
    text = f"y ~ {before}{terms}{after}"
    try:
        theirs = [[factor.expr for factor in term.factors] for term in Formula(text).rhs]
    except TypeError:  # it cannot nest within nothing
        return
    if theirs:
        ours = parse(text, frozenset("abcd")).main.right.terms
        assert list(map(label, ours)) == list(map(":".join, theirs))
