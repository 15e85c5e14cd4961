"""Reading group terms, and the labels that they give."""

import numpy as np
import pandas as pd
import pytest
from cases import grouped_counts

import bayescount as bc

DATA = grouped_counts().assign(row=range(200), one=1)


def group_labels(formula, family="poisson", data=DATA, **options):
    labels = bc.Model(formula, data, family, **options).labels
    return [label for label in labels if label.startswith(("sd_", "cor_"))]


INTERCEPT, SLOPE = "sd_site[y1:Intercept]", "sd_site[y1:x]"


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("(1 | site)", [INTERCEPT]),
        ("x + (x | site)", [INTERCEPT, SLOPE, "cor_site[y1:Intercept|y1:x]"]),
        ("(1 + x || site) + x", [INTERCEPT, SLOPE]),
        ("(1 | site) + (0 + x | site)", [INTERCEPT, SLOPE]),
        ("(x - 1 | site)", [SLOPE]),
        ("(1 | region / site)", ["sd_region[y1:Intercept]", "sd_region:site[y1:Intercept]"]),
        ("(1 | region:year)", ["sd_region:year[y1:Intercept]"]),
        ("(1|site) + (1|factor(year))", [INTERCEPT, "sd_factor(year)[y1:Intercept]"]),
    ],
)
def test_lme4_notation(terms, labels):
    assert group_labels(f"y1 ~ {terms}") == labels


def test_a_joint_formula_correlates_its_responses_and_separate_ones_do_not():
    both = [INTERCEPT, "sd_site[y2:Intercept]"]
    joint = group_labels("y1 + y2 ~ x + (1 | site)", "bpig")
    assert joint == [*both, "cor_site[y1:Intercept|y2:Intercept]"]
    assert group_labels(["y1 ~ (1 | site)", "y2 ~ x + (1 | site)"], "bpig") == both


@pytest.mark.parametrize("formula", [["y1 ~ x", "omega ~ (1 | year)"], "y1 ~ x | (1 | year)"])
def test_effects_in_another_parameter_come_after_all_other_labels(formula):
    labels = bc.Model(formula, DATA, "zinb").labels
    assert labels[-3:] == ["logit_omega[Intercept]", "alpha", "sd_year[omega:Intercept]"]


@pytest.mark.parametrize("terms", [". + (1 | site)", ". - site + (1 | site)"])
def test_a_dot_leaves_out_the_groups(terms):
    model = bc.Model(f"y1 ~ {terms}", DATA[["y1", "x", "site"]], "poisson")
    assert model.labels == ["beta_y1[Intercept]", "beta_y1[x]", INTERCEPT]


def test_a_grouping_is_categories_whatever_its_type_and_the_order_of_the_rows():
    codes = pd.factorize(DATA.site)[0]
    kinds = [codes / 4, pd.Categorical(codes, range(40, -1, -1)), pd.to_datetime(codes, unit="D")]
    tables = [DATA.sample(frac=1, random_state=0), *(DATA.assign(site=kind) for kind in kinds)]
    expected = bc.Model("y1 ~ x + (1 | site)", DATA, "poisson").fit_mle()
    for table in tables:
        fit = bc.Model("y1 ~ x + (1 | site)", table, "poisson").fit_mle()
        assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
        assert np.allclose(fit.predict(table).sort_index(), expected.predict())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y1 ~ (1 | one)", {}, "has one level"),
        ("y1 ~ (1 | sight)", {}, "Did you mean 'site'"),
        ("y1 ~ x * (1 | site)", {}, "stands on its own"),
        ("y1 ~ (1 | site):x", {}, "stands on its own"),
        ("y1 ~ x - (1 | site)", {}, "stands on its own"),
        ("y1 ~ (1 | site | year)", {}, "with one bar"),
        ("y1 ~ (1 | 2)", {}, "column of groups"),
        ("y1 ~ (offset(x) | site)", {}, "offset"),
        ("y1 ~ x + 1 | site", {}, r"in brackets: y ~ x \+ \(1 \| g\)"),
        ("y1 ~ (1 | site) + (x | site)", {}, "Two terms give site the effect y1:Intercept"),
        ("y1 ~ (1 | site) + (1 | region:site)", {}, "into the same groups"),
        ("y1 ~ (C(site) | year)", {}, "above the limit of 12"),
        ("y1 ~ (1 | site)", {"family": "quasipoisson"}, "needs a distribution"),
        ("y1 + y2 ~ (1 | site)", {"family": "bp", "rates": "total"}, "rates='component'"),
        ("level ~ (1 | row)", {"family": "ordered_probit"}, "has one row"),
        ("y1 + y2 ~ x", {}, "dependence='none'"),
        ("y1 ~ x", {"dependence": "none"}, "two or more responses"),
        ("y1 + y2 ~ x", {"family": ["nb", "zip"]}, "needs dependence"),
        ("y1 + y2 ~ x", {"family": "bp", "dependence": "none"}, "one count each"),
        ("y1 + y2 ~ x", {"family": ["nb"] * 3, "dependence": "none"}, "takes 3 responses"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model(formula, DATA, **{"family": "poisson"} | options)


def test_a_missing_group_is_refused_or_dropped():
    data = DATA.assign(site=DATA.site.mask(DATA.index == 3))
    with pytest.raises(bc.InputError, match=r"'site'.*row 4"):
        bc.Model("y1 ~ (1 | site)", data, "poisson")
    with pytest.warns(bc.DataWarning, match="Dropped 1 of 200"):
        assert bc.Model("y1 ~ (1 | site)", data, "poisson", missing="drop").nobs == 199


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y1 ~ (1 | row)", "told from alpha"), ("y1 ~ site + (1 | site)", "both an ordinary factor")],
)
def test_effects_that_something_else_already_explains(formula, message):
    with pytest.warns(bc.DataWarning, match=message):
        bc.Model(formula, DATA, "nb")


def test_too_few_levels_are_noted():
    model = bc.Model("y1 ~ (1 | year)", DATA.query("year < 3"), "poisson")
    assert "year has only 3 levels" in str(model.fit_mle())
