"""Intervals for counts and probabilities, deviance residuals, and checks of a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import ALL, COUNTS, differences, grouped_counts, messy_counts, model_for, real_table
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.api import families

import bayescount as bc

DATA = messy_counts()


@pytest.fixture(scope="module")
def quine():
    return bc.Model("Days ~ Eth * Age + Lrn", real_table("MASS/quine"), "nb").fit_mle()


def test_the_interval_for_a_new_count(quine):
    table, alpha = quine.predict(interval=0.95, of="count"), quine.params["alpha"]
    assert table.iloc[0, 1:].tolist() == [0, 55]
    expected = stats.nbinom.ppf([[0.025], [0.975]], 1 / alpha, 1 / (1 + alpha * table.Days))
    assert_allclose(table.iloc[:, 1:].T, expected)
    large = bc.Model("y ~ 1", {"y": [99_000, 101_000]}, "poisson").fit_mle()
    ends = large.predict(interval=0.9, of="count").iloc[0, 1:]
    assert_allclose(ends, stats.poisson.ppf([0.05, 0.95], 100_000))


@pytest.mark.parametrize("effects", ["fitted", "average"])
@pytest.mark.parametrize("family", ALL)
def test_count_intervals_hold_their_share_of_draws(family, effects):
    data = grouped_counts(levels=12)
    fit = model_for(family, data, "x + (1 | site)" if effects == "average" else "x").fit_mle(
        integration=3
    )
    ends = fit.predict(data.iloc[:1], interval=0.8, of="count", effects=effects).iloc[0]
    for name, draws in fit.simulate(data.iloc[:1], 4000, random_seed=0, effects=effects).items():
        lower, upper = ends[f"{name}_lower"], ends[f"{name}_upper"]
        assert (draws < lower).mean() < 0.12 and (draws <= lower).mean() > 0.08
        assert (draws > upper).mean() < 0.12 and (draws >= upper).mean() > 0.08


def test_a_posterior_interval_for_a_count_is_predictive(crab_fits):
    posterior = crab_fits[2]
    new = posterior.model.data.iloc[[0]]
    cdf = posterior.predict(new, "pmf").iloc[0].cumsum()
    assert posterior.predict(new, interval=0.9, of="count").iloc[0, 2] == (cdf < 0.95).sum()


def test_each_rows_parameters():  # predict(zeroinfl(...), type = "count") and "zero"
    data = real_table("pscl/bioChemists")
    fit = bc.Model("art ~ fem + mar + kid5 + ment | ment", data, "zip").fit_mle()
    table = fit.predict(data.iloc[:2], "parameters")
    assert_allclose(
        table[["mu", "omega"]].T, [[2.3907544, 1.6492606], [0.1685169, 0.1875355]], rtol=1e-4
    )
    ends = fit.predict(data.assign(ment=0).iloc[:1], "parameters", interval=0.95)
    expected = special.expit(fit.conf_int().loc["logit_omega[Intercept]"])
    assert_allclose(ends[["omega_lower", "omega_upper"]].iloc[0], expected, rtol=1e-6)
    pair = model_for("bp", DATA).fit_mle()
    rates = pair.predict(kind="parameters")
    assert_allclose(rates.lambda2 + rates.lambda0, pair.predict().y2)


def test_intervals_for_probabilities_by_the_delta_method():
    fit = bc.Model("y1 + y2 ~ x", DATA, "bnb").fit_mle()

    def log_odds(p):  # the first margin at x = 1 is negative binomial
        return special.logit(
            stats.nbinom.pmf([0, 3], 1 / p[4], 1 / (1 + p[4] * np.exp(p[0] + p[1])))
        )

    derivatives = differences(log_odds, fit.params).T
    errors = np.sqrt(np.diag(derivatives @ fit.cov_params().to_numpy() @ derivatives.T))
    expected = special.expit(log_odds(fit.params.to_numpy()) + 1.959964 * errors)
    table = fit.predict({"x": 1}, "pmf", interval=0.95, max_count=3)
    assert_allclose(table["upper"]["y1"][[0, 3]].iloc[0], expected, rtol=1e-6)
    assert fit.predict({"x": 1}, "zero", interval=0.95).y1_upper.item() == pytest.approx(
        expected[0]
    )
    for kind, given in (("joint_pmf", None), ("conditional", {"y1": 2})):
        table = fit.predict({"x": 1}, kind, interval=0.95, max_count=3, given=given)
        assert (table["lower"] < table["probability"]).all(axis=None)
        assert (table["probability"] < table["upper"]).all(axis=None)


def test_intervals_for_probabilities_with_groups_and_in_a_posterior(crab_fits):
    fit = bc.Model("y1 ~ (1 | site)", grouped_counts(), "poisson").fit_mle()
    z = np.linspace(-8, 8, 801)

    def log_odds(p):
        return special.logit(np.trapezoid(np.exp(-np.exp(p[0] + p[1] * z)) * stats.norm.pdf(z), z))

    derivatives = differences(log_odds, fit.params)
    upper = log_odds(fit.params.to_numpy()) + 1.959964 * np.sqrt(
        derivatives @ fit.cov_params() @ derivatives
    )
    ours = fit.predict(kind="zero", interval=0.95, effects="average").y1_upper[0]
    assert ours == pytest.approx(special.expit(upper), rel=1e-5)
    posterior = crab_fits[2]
    new, draws = posterior.model.data.iloc[[0]], posterior.draws.to_numpy()[::10]
    mu = np.exp(
        draws[:, 0] + draws[:, 1:5] @ new[["dark", "worn_spine", "width", "weight"]].iloc[0]
    )
    zeros = (1 + draws[:, 5] * mu) ** (-1 / draws[:, 5])
    ends = posterior.predict(new, "zero", interval=0.9).iloc[0, 1:]
    assert_allclose(ends, np.quantile(zeros, [0.05, 0.95]), rtol=1e-3)


def test_deviance_residuals(quine):
    expected = [-1.68138182, -0.43293918, -0.18798215, -0.92323539]  # residuals(glm.nb(...))
    assert_allclose(quine.residuals("deviance").Days[:4], expected, atol=1e-6)
    theirs = smf.glm("y1 ~ x", DATA, family=families.Poisson(), var_weights=DATA.time).fit()
    ours = bc.Model("y1 ~ x", DATA, "quasipoisson", weights="time").fit_mle()
    assert_allclose(ours.residuals("deviance").y1, theirs.resid_deviance, atol=1e-6)


@pytest.mark.parametrize("family", ["zip", "hurdle_poisson", "ordered_probit"])
def test_a_lowest_count_could_have_had_probability_one(family):
    fit = model_for(family, DATA).fit_mle()
    is_zero = fit.model.data.iloc[:, 0] == 0
    expected = -np.sqrt(-2 * np.log(fit.predict(kind="zero")))
    assert_allclose(fit.residuals("deviance")[is_zero], expected[is_zero])


@pytest.mark.parametrize("family", ALL)
def test_a_fit_to_its_own_draws_passes_every_check_without_a_note(family):
    data = pd.concat([DATA] * 3, ignore_index=True)
    draws = model_for(family, data).fit_mle().simulate(random_seed=1)
    fit = model_for(family, data.assign(**draws)).fit_mle()
    table = fit.check()
    assert list(table) == ["observed", "expected", "pvalue"] and table.pvalue.min() > 0.01
    assert table.observed.iloc[[0, 2]].tolist() == [
        (draws.iloc[:, 0] == 0).sum(),
        draws.iloc[:, 0].max(),
    ]
    assert table.expected.iloc[0] == pytest.approx(
        fit.predict(kind="zero").iloc[:, 0].sum(), abs=1.5
    )
    assert not [note for note in fit.notes if "allows" in note or "implies" in note]
    assert np.isfinite(fit.residuals("deviance")).all(axis=None)


def test_checks_and_notes_show_a_misfit(crabs, crab_fits):
    fit = bc.Model("satellites ~ width", crabs, "poisson").fit_mle()
    table = fit.check()
    assert table.observed["dispersion"] == pytest.approx(fit.pearson_chi2 / fit.df_resid)
    assert table.pvalue[["zeros", "dispersion"]].max() < 0.01
    assert "satellites varies 3.18 times as much" in fit.notes[0]
    assert not fit.model.fit_mle(cov_type="robust").notes
    assert crab_fits[2].check().observed["zeros"] == 62
    assert crab_fits[2].check().pvalue["largest"] < 0.1  # the NB's tail is too long for the crabs


def test_a_correlation_that_the_family_forces():
    rng = np.random.default_rng(0)
    data = dict(zip("ab", rng.negative_binomial(2, 0.15, (2, 500)), strict=True))
    fit = bc.Model("a + b ~ 1", data, "bnb").fit_mle()
    assert any("implies a correlation of about 0.7" in note for note in fit.notes)
    row = fit.check().loc["a|b", "correlation"]
    assert (
        row.observed == pytest.approx(np.corrcoef(data["a"], data["b"])[0, 1]) and row.pvalue < 0.01
    )


def test_with_groups_dispersion_is_checked_within_them():
    data = grouped_counts()
    wrong = bc.Model("y1 ~ x + (1 | site)", data, "poisson").fit_mle()
    assert wrong.check().pvalue["dispersion"] < 0.01
    draws = wrong.simulate(random_seed=0, effects="average")
    right = bc.Model("y1 ~ x + (1 | site)", data.assign(**draws), "poisson").fit_mle()
    assert right.check().pvalue.min() > 0.05


@pytest.mark.parametrize("family", COUNTS[:2])
def test_weights_count_as_repeated_rows(family):
    data = DATA.assign(w=1 + DATA.index % 3)
    weighted = model_for(family, data, weights="w").fit_mle().check()
    assert_allclose(
        weighted,
        model_for(family, data.loc[data.index.repeat(data.w)]).fit_mle().check().drop("serial"),
        atol=0.01,
    )


def test_a_large_table_says_that_it_is_sampled_and_prints_no_p_value_of_zero():
    table = pd.DataFrame({"y": [0, 1, 8, 9], "x": [0, 0, 1, 1], "n": 10_000})
    fit = bc.Model("y ~ x", table, "poisson", weights="n").fit_mle()
    checks = fit.check(20)
    assert "of a random 20,000" in str(checks)
    assert abs(checks.observed["zeros"] - 5000) < 200
    assert "p < 1e-300" in str(fit) and str(fit).count("<1e-300") == 2
    assert "<1e-300" in str(fit.lr_test()) and "&lt;1e-300" in fit.lr_test()._repr_html_()
