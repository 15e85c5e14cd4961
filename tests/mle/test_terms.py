"""Tests of whole terms. R's numbers are from car::Anova."""

import pytest
from cases import ALL, QUIET, grouped_counts, messy_counts, model_for, real_table
from numpy.testing import assert_allclose

import bayescount as bc

SHIPS = real_table("MASS/ships").query("service > 0")


@pytest.fixture(scope="module")
def quine():
    return bc.Model("Days ~ Eth * Age + Lrn", real_table("MASS/quine"), "nb").fit_mle()


def ships(terms="type + C(year) + C(period)", family="poisson"):
    return bc.Model(f"incidents ~ {terms}", SHIPS, family, exposure="service")


def test_type_two_likelihood_ratios(quine):
    table = quine.anova()
    assert list(table) == ["statistic", "df", "pvalue"]
    assert table.df.to_dict() == {"Eth": 1, "Age": 3, "Lrn": 1, "Eth:Age": 3}
    ours = table.statistic[["Eth:Age", "Age", "Lrn"]]
    assert_allclose(ours, [10.21111, 13.17543, 1.44813], atol=1e-5)
    test = quine.lr_test("Age")
    assert test.statistic == pytest.approx(13.17543) and "leave out Eth:Age" in test.notes[0]
    assert quine.lr_test("Age : Eth").statistic == pytest.approx(10.21111)


@pytest.mark.parametrize("coding", ["type", "C(type, contr.sum)", "relevel(type, 'D')"])
def test_no_test_depends_on_the_coding(coding):
    fit = ships(f"{coding} * period + year").fit_mle()
    assert_allclose(fit.anova().statistic, [25.33352, 8.63286, 10.40791, 5.32894], atol=1e-5)
    assert_allclose(fit.anova("wald").statistic, [29.35018, 8.54873, 10.52551, 5.33091], rtol=1e-4)
    assert fit.wald_test("type").statistic == pytest.approx(29.35018, rel=1e-4)


def test_f_tests_of_quasi_fits():
    assert ships().fit_mle().anova().loc["type"].tolist()[:2] == [
        pytest.approx(23.6703, abs=1e-4),
        4,
    ]
    # R's default tolerance leaves its dispersion a little off in the fifth digit.
    for table in (
        ships().fit_mle(cov_type="quasi").anova("f"),
        ships(family="quasipoisson").fit_mle().anova(),
    ):
        assert_allclose(table.loc["type"], [3.49939, 4, 0.021164], rtol=1e-4)
    with pytest.raises(bc.InputError, match="is for quasipoisson"):
        ships().fit_mle().anova("f")


def test_wald_tests_follow_the_covariance_and_likelihood_ratios_say_that_they_do_not():
    fit = ships().fit_mle(cov_type="robust")
    labels = [label for label in fit.model.labels if "type" in label]
    assert fit.anova("wald").statistic["type"] == pytest.approx(fit.wald_test(labels).statistic)
    with pytest.warns(bc.EstimateWarning, match="ignores cov_type='robust'"):
        fit.anova()


@pytest.mark.parametrize("groups", ["", " + (1 | site)"])
@pytest.mark.parametrize("family", ALL)
def test_a_term_is_tested_against_the_model_without_it(family, groups):
    data = grouped_counts(levels=15).assign(g=lambda table: list("abc") * 40)
    full, smaller = (
        model_for(family, data, t + groups).fit_mle(integration="laplace") for t in ("x + g", "x")
    )
    test = full.lr_test("g")
    assert test.statistic == pytest.approx(2 * (full.llf - smaller.llf), abs=1e-5)
    assert test.df == len(full.params) - len(smaller.params)


def test_lists_blocks_and_single_formulas():
    data = messy_counts()
    full = bc.Model("y1 ~ x + g | x", data, "zinb").fit_mle()

    def gain(formula, family="zinb"):
        return pytest.approx(
            2 * (full.llf - bc.Model(formula, data, family).fit_mle().llf), abs=1e-6
        )

    assert full.anova().statistic["x"] == gain("y1 ~ g")
    assert full.anova(formula="omega").statistic["x"] == gain("y1 ~ x + g")
    assert full.lr_test("beta_y1").statistic == gain("y1 ~ 1 | x")
    assert full.lr_test(["g", "logit_omega[x]"]).statistic == gain("y1 ~ x")
    mixed = full.lr_test(["beta_y1[x]", "alpha"])
    assert mixed.statistic == gain("y1 ~ g | x", "zip") and "mixture" in mixed.reference
    assert ships().fit_mle().lr_test("year").df == 3
    with pytest.raises(bc.InputError, match=r"Did you mean 'C\(year\)'"):
        ships().fit_mle().lr_test("C(yaer)")


def test_a_main_effect_by_the_bootstrap(quine):
    test = quine.lr_test("Age", method="bootstrap", replicates=400, **QUIET)
    assert test.pvalue == pytest.approx(0.0043, abs=0.012)
