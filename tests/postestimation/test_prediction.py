"""Predictions, effects, residuals and influence."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import (
    ALL,
    COUNTS,
    CRABS,
    PAIRS,
    differences,
    messy_counts,
    model_for,
    real_table,
    reference_model,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayescount as bc

DATA = messy_counts()


def test_poisson_intervals_residuals_and_influence_match_statsmodels(crabs):
    theirs = smf.glm(CRABS, crabs, family=sm.families.Poisson()).fit(tol=1e-12)
    fit = bc.Model(CRABS, crabs, "poisson").fit_mle()
    expected = theirs.get_prediction().summary_frame(0.1)[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    assert_allclose(fit.predict(interval=0.9), expected, rtol=1e-5)
    assert_allclose(fit.residuals()["satellites"], theirs.resid_pearson, atol=1e-6)
    influence = fit.influence()
    assert_allclose(influence["leverage"], theirs.get_influence().hat_matrix_diag, rtol=1e-5)
    assert_allclose(
        influence["cooks_distance"], theirs.get_influence().cooks_distance[0], rtol=1e-4, atol=1e-9
    )
    assert list(influence.idxmax()) == [101, 101]  # row 102
    assert influence["leverage"].max() == pytest.approx(0.909, abs=5e-4)


def test_negative_binomial_predictions_match_scipy():
    fit = model_for("nb", DATA).fit_mle()
    (b0, b1, alpha), new = fit.params, pd.DataFrame({"x": [-1, 2]}, index=["u", "v"])
    distribution = stats.nbinom(
        1 / alpha, 1 / (1 + alpha * np.exp(b0 + b1 * new[["x"]].to_numpy()))
    )
    for kind, expected in [
        ("mean", distribution.mean()),
        ("variance", distribution.var()),
        ("zero", distribution.pmf(0)),
    ]:
        assert_frame_equal(fit.predict(new, kind), pd.DataFrame(expected, ["u", "v"], ["y1"]))
    assert_allclose(fit.predict(new, "pmf", max_count=9), distribution.pmf(np.arange(10)))


@pytest.mark.parametrize("family", ALL)
def test_every_kind_agrees_with_the_pmf_and_with_simulation(family):
    fit, new = model_for(family, DATA).fit_mle(), DATA.head(2)
    name, pmf = fit.model.responses[-1], fit.predict(new, "pmf")
    pmf = pmf[name] if family in PAIRS else pmf
    counts, mean = np.arange(pmf.shape[1]), fit.predict(new)[name]
    assert_allclose(pmf.sum(axis=1), 1, atol=2e-6)
    assert_allclose(pmf @ counts, mean, rtol=1e-3)
    variance = fit.predict(new, "variance")[name]
    assert_allclose(pmf @ counts**2 - mean**2, variance, rtol=3e-3)
    assert_allclose(pmf.iloc[:, 0], fit.predict(new, "zero")[name])
    drawn = fit.simulate(new, 4000, random_seed=1)[name].groupby(level=1).mean()
    assert (np.abs(drawn - mean) < 4 * np.sqrt(variance / 4000)).all()


@pytest.mark.parametrize("family", PAIRS)
def test_correlation_and_conditional_follow_from_the_joint_pmf(family):
    fit, new = model_for(family, DATA).fit_mle(), DATA.head(1)
    joint = fit.predict(new, "joint_pmf", max_count=150).iloc[0]
    covariance = np.cov(np.transpose(joint.index.tolist()), aweights=joint, ddof=0)
    expected = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert fit.predict(new, "correlation").iloc[0, 0] == pytest.approx(expected, rel=1e-5)
    for name in ("y1", "y2"):
        conditional, cut = (
            fit.predict(new, "conditional", given={name: 9}).iloc[0],
            joint.xs(9, level=name),
        )
        assert_allclose(conditional, (cut / cut.sum())[: len(conditional)], rtol=1e-6)
        assert conditional.sum() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "theirs"), [("poisson", smf.poisson), ("nb", smf.negativebinomial)]
)
def test_marginal_effects_match_statsmodels(crabs, family, theirs):
    ours = bc.Model(CRABS, crabs, family).fit_mle()
    fit = theirs(CRABS, crabs).fit(ours.params.to_numpy(), "newton", disp=0)
    expected = fit.get_margeff(dummy=True)
    assert list(ours.marginal_effects()["kind"]) == ["difference"] * 2 + ["slope"] * 2
    assert_allclose(ours.marginal_effects()["effect"], expected.margeff, rtol=1e-5)
    assert_allclose(ours.marginal_effects()["se"], expected.margeff_se, rtol=1e-4)


@pytest.mark.parametrize("family", ALL)
def test_effects_match_differences_of_predict(family):
    fit = model_for(family, DATA, "x * g + I(x ** 2)").fit_mle()
    effects = fit.marginal_effects()["effect"]

    def average(**columns):
        return fit.predict(DATA.assign(**columns)).mean()

    assert_allclose(
        effects.xs("x", level="term"),
        (average(x=DATA.x + 1e-5) - average(x=DATA.x - 1e-5)) / 2e-5,
        rtol=1e-5,
    )
    assert_allclose(effects.xs("g: c vs a", level="term"), average(g="c") - average(g="a"))
    assert_allclose(fit.contrast("x", 1, 0)["effect"], average(x=1) - average(x=0))


def test_the_error_of_a_zero_inflated_effect_is_the_delta_methods(crabs):
    fit = reference_model("crabs-zip").fit_mle()
    x = np.column_stack([np.ones(173), crabs.dark, crabs.width])

    def effect(params):
        mu, omega = np.exp(x @ params[:3]), 1 / (1 + np.exp(-x @ params[3:]))
        return np.mean((1 - omega) * mu * (params[2] - omega * params[5]))

    gradient = differences(effect, fit.params, 1e-6)
    expected = [effect(fit.params.to_numpy()), np.sqrt(gradient @ fit.cov_params() @ gradient)]
    assert_allclose(fit.marginal_effects("width").iloc[0, :2], expected, rtol=1e-6)


def test_a_step_function_has_no_slope():
    fit = bc.Model("y1 ~ I(x > 0) + bs(time, df=4)", DATA, "poisson").fit_mle()
    with pytest.warns(bc.DataWarning, match="steps in x"):
        assert list(fit.marginal_effects().index) == [("y1", "time")]


@pytest.mark.parametrize("family", ALL)
def test_quantile_residuals_are_normal_under_the_true_model(family):
    large = messy_counts(1, 1500)
    table = large.assign(**model_for(family, DATA).fit_mle().simulate(large, random_seed=2))
    for _, column in (
        model_for(family, table).fit_mle().residuals("quantile", random_seed=3).items()
    ):
        assert stats.kstest(column, "norm").pvalue > 0.01


def test_quantile_residuals_are_not_normal_under_a_wrong_model(crabs):
    residuals = bc.Model(CRABS, crabs, "poisson").fit_mle().residuals("quantile", random_seed=1)
    assert stats.kstest(residuals["satellites"], "norm").pvalue < 1e-4


@pytest.mark.parametrize("family", [f for f in COUNTS if not f.startswith("hurdle")])
def test_doubling_the_exposure_doubles_the_mean(family):
    fit = model_for(family, DATA, exposure="time").fit_mle()
    assert_allclose(fit.predict(DATA.assign(time=2 * DATA.time)), 2 * fit.predict())
    with pytest.raises(bc.InputError, match="'time'"):
        fit.predict(DATA[["x"]])


def test_new_rows_use_the_training_centres_and_knots():
    data = DATA.head(80)
    fit = bc.Model(["y1 ~ bs(x, df=4) + g", "omega ~ center(time)"], data, "zip").fit_mle()
    for rows in (20, 1):
        assert_frame_equal(
            fit.predict(data.head(rows)[["x", "g", "time"]]), fit.predict().head(rows)
        )


@pytest.mark.parametrize(
    ("terms", "seen", "unseen"), [("g", "b", "z"), ("C(g)", "b", "z"), ("C(level)", 2, 7)]
)
def test_levels_are_coded_as_in_training(terms, seen, unseen):
    fit, name = (
        bc.Model(f"y1 ~ {terms}", DATA, "poisson").fit_mle(),
        terms.removeprefix("C(").rstrip(")"),
    )
    assert fit.predict({name: [seen]}).iloc[0, 0] == pytest.approx(
        DATA.y1[DATA[name] == seen].mean()
    )
    with pytest.raises(bc.InputError, match=f"'{name}' has {unseen!r}"):
        fit.predict({name: [seen, unseen]})


def test_ordinal_output_speaks_of_levels():
    fit = reference_model("housing-probit").fit_mle()
    assert list(fit.predict(kind="pmf").columns) == ["Low", "Medium", "High"]
    assert list(fit.simulate(random_seed=1)["Sat"].cat.categories) == ["Low", "Medium", "High"]
    assert fit.nobs == 1681


def test_posterior_predictions_average_over_the_draws(crab_fits, crabs):
    posterior = crab_fits[2]
    draws, x = posterior.draws.to_numpy(), sm.add_constant(crabs.iloc[:, :4]).to_numpy()
    mu = np.exp(draws[:, :5] @ x.T)
    expected = np.transpose([mu.mean(axis=0), *np.quantile(mu, [0.025, 0.975], axis=0)])
    assert_allclose(posterior.predict(interval=0.95), expected)
    variance = (mu + draws[:, 5:] * mu**2).mean(axis=0) + mu.var(axis=0)
    assert_allclose(posterior.predict(kind="variance")["satellites"], variance)
    effect = (mu.mean(axis=1) * draws[:, 3])[::4].mean()  # 1,000 evenly spaced draws
    assert posterior.marginal_effects("width")["effect"].iloc[0] == pytest.approx(effect)
    assert posterior.influence()["leverage"].idxmax() == 101
    assert abs(posterior.residuals("quantile", random_seed=1).std().iloc[0] - 1) < 0.15


@pytest.mark.parametrize("kind", [bool, int, float])
def test_the_effect_of_a_binary_predictor_is_a_difference(kind):
    data = pd.DataFrame({"y": [1, 2, 0, 1, 2, 0, 9, 11], "on": np.arange(8) > 5}).astype(
        {"on": kind}
    )
    row = bc.Model("y ~ on", data, "poisson").fit_mle().marginal_effects().loc["y", "on"]
    assert (row["effect"], row["kind"]) == (pytest.approx(9), "difference")


def test_the_effect_of_bad_health():
    fit = bc.Model("numvisit ~ badh + age", real_table("COUNT/badhealth"), "nb").fit_mle()
    assert_allclose(fit.marginal_effects("badh")[["effect", "se"]], [[3.943, 0.614]], atol=1e-3)
