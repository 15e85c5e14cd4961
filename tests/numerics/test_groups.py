"""The marginal likelihood of a GLMM, its derivatives and its maximum."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    ALL,
    GROUPED,
    PAIRS,
    allowing,
    differences,
    grouped_counts,
    model_for,
    real_table,
    reference_model,
)
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import bayescount as bc
from bayescount.families import get_family
from bayescount.numerics.laplace import parts

DATA = grouped_counts()
LAPLACE_IS_OFF = ("visits-zinb", "hospital-sparse-laplace")


@pytest.mark.parametrize("name", GROUPED)
def test_reference_fits(name):
    entry, model = GROUPED[name], reference_model(name)
    if name in LAPLACE_IS_OFF:
        with pytest.warns(bc.EstimateWarning, match="Laplace approximation is likely to be off"):
            fit = model.fit_mle(**entry["fit"])
    else:
        fit = model.fit_mle(**entry["fit"])
    assert fit.converged
    assert fit.llf == pytest.approx(entry["llf"], abs=1e-3)
    assert fit.params[list(entry["params"])].to_dict() == pytest.approx(entry["params"], abs=1e-4)
    errors = entry.get("bse", {})
    assert fit.bse[list(errors)].to_dict() == pytest.approx(errors, rel=1e-3)
    assert ("Laplace approximation" if fit.integration == "laplace" else "nodes") in str(fit)


@pytest.mark.parametrize("family", ALL)
def test_every_family_reaches_the_maximum_of_the_integral(family):
    """The effects enter the first response, and are summed over a grid."""
    first = "level" if family == "ordered_probit" else "y1"
    formula = [f"{first} ~ x + (1 | site)", *["y2 ~ x"] * (family in PAIRS)]
    fit = bc.Model(formula, DATA, family).fit_mle()
    kernel, grid = fit._design.family, np.linspace(-7, 7, 141)
    y = DATA[fit.model.responses].to_numpy(float)

    def integral(params):
        params = pd.Series(params, fit.params.index)
        lines = params.iloc[: 2 * y.shape[1]].to_numpy().reshape(-1, 2)
        eta = np.tile(lines[:, 0] + DATA.x.to_numpy()[:, None] * lines[:, 1], (len(grid), 1))
        eta[:, 0] += np.repeat(grid, len(y)) * params.iloc[-1]
        others = np.tile([params[p.name] for p in kernel.parameters], (len(eta), 1))
        arguments = np.hstack([np.exp(eta) if kernel.response_link == "log" else eta, others])
        logp = kernel.logpmf(np.tile(y, (len(grid), 1)), arguments).reshape(len(grid), 25, 8)
        return logsumexp(logp.sum(axis=2) + np.log(0.1 * norm.pdf(grid))[:, None], axis=0).sum()

    assert fit.converged
    assert fit.llf == pytest.approx(integral(fit.params), abs=1e-3)
    for step in np.diag(fit.bse.fillna(0) / 20):
        assert max(integral(fit.params + step), integral(fit.params - step)) <= integral(fit.params)


STRUCTURES = [
    ("y1 ~ x + (1 + x | site)", "nb", "laplace"),
    ("y1 ~ x + (1 + x | site)", "nb", 4),
    ("y1 ~ x + (1 + x | site) + (1 + x | year) + (1 | region)", "poisson", "laplace"),
    ("y1 ~ x + (1 | site) | (1 | site)", "zinb", 3),
    (["y1 ~ x + (1 | site)", "alpha ~ (1 | year)"], "nb", "laplace"),
    ("y1 + y2 ~ x + (1 + x | site)", "bpig", "laplace"),
    (["y1 + y2 ~ x + (1 | site)", "lambda0 ~ (1 | year)"], "bp", "laplace"),
]


@pytest.mark.parametrize(("formula", "family", "integration"), STRUCTURES)
def test_derivatives_against_differences(formula, family, integration):
    model, rng = bc.Model(formula, DATA, family), np.random.default_rng(0)
    params = rng.uniform(0.1, 0.35, len(model.labels))
    score = model.score(params, integration=integration)
    expected = differences(lambda p: model.loglike(p, integration=integration), params, 1e-4)
    assert_allclose(score, expected, rtol=2e-5, atol=1e-3)
    expected = differences(lambda p: model.score(p, integration=integration), params, 1e-4)
    hessian = model.hessian(params, integration=integration)
    assert_allclose(hessian, expected, rtol=1e-3, atol=1e-4 * np.abs(expected).max())


def test_three_correlated_effects_are_integrated_to_the_stated_accuracy():
    model = bc.Model("y1 + y2 + level ~ x + (1 | site)", DATA, "poisson", dependence="none")
    fit = model.fit_mle()
    assert fit.llf == pytest.approx(model.loglike(fit.params, integration=15), abs=1e-3)


def test_an_effect_per_row_gives_the_poisson_lognormal_and_either_sign():
    rng, n = np.random.default_rng(0), 1500
    b = rng.multivariate_normal([1, 1.5], [[0.5, -0.3], [-0.3, 0.5]], n)
    data = pd.DataFrame(rng.poisson(np.exp(b)), columns=["a", "b"]).assign(row=range(n))
    fit = bc.Model("a + b ~ (1 | row)", data, "poisson", dependence="none").fit_mle()
    assert_allclose((fit.params - [1, 1.5, 0.5**0.5, 0.5**0.5, -0.6]) / fit.bse, 0, atol=3)


def test_independent_responses_are_their_separate_fits():
    formulas = ["y1 ~ x | x", "y2 ~ x + (1 | site)"]
    joint = bc.Model(formulas, DATA, ["zinb", "gp"], dependence="none").fit_mle(integration=9)
    parts = [bc.Model(f, DATA, family) for f, family in zip(formulas, ["zinb", "gp"], strict=True)]
    parts = [part.fit_mle(integration=9) for part in parts]
    assert joint.llf == pytest.approx(sum(part.llf for part in parts), abs=1e-7)
    assert joint.params["alpha1"] == pytest.approx(parts[0].params["alpha"], abs=1e-5)
    assert joint.bse["delta2"] == pytest.approx(parts[1].bse["delta"], rel=1e-3)
    assert get_family(joint.model.family).responses == 2


def test_weights_repeat_rows_within_their_groups():
    data = DATA.assign(w=1 + DATA.year % 3)
    weighted = model_for("nb", data, "x + (1 | site)", weights="w").fit_mle()
    repeated = model_for("nb", data.loc[data.index.repeat(data.w)], "x + (1 | site)").fit_mle()
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-7)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)


def test_a_table_in_several_parts_gives_the_same_fit(monkeypatch):
    whole = model_for("nb", DATA, "x + (1 | region / site)").fit_mle()
    monkeypatch.setattr(parts, "_PART_ROWS", 50)
    split = model_for("nb", DATA, "x + (1 | region / site)").fit_mle()
    assert len(split._design.objective.parts) == 4
    assert split.llf == pytest.approx(whole.llf, abs=1e-8)
    assert_allclose(split.group_effects(), whole.group_effects(), atol=1e-6)


def test_the_fit_does_not_depend_on_a_slopes_origin_or_units():
    plain = model_for("poisson", DATA, "x + (1 + x | site)")
    moved = model_for("poisson", DATA.assign(x=2000 + 10 * DATA.x), "x + (1 + x | site)")
    for fit in (bc.Model.fit_mle, bc.Model.fit_map):
        assert_allclose(fit(moved).predict(), fit(plain).predict(), rtol=1e-6)


def test_an_sd_of_zero_is_the_fit_without_groups():
    data = pd.DataFrame({"y": np.tile([1, 4, 2, 5], 10), "g": np.repeat(range(10), 4)})
    fit, label = bc.Model("y ~ (1 | g)", data, "poisson").fit_mle(), "sd_g[y:Intercept]"
    assert fit.converged and fit.boundary == [label] and fit.params[label] == 0
    assert fit.llf == pytest.approx(bc.Model("y ~ 1", data, "poisson").fit_mle().llf, abs=1e-9)
    assert f"{label} is on its limit, 0" in fit.notes[0]
    lower, upper = fit.conf_int().loc[label]
    assert lower == 0 and fit.profile(label, [upper]).item() == pytest.approx(fit.llf - 1.920729)
    assert fit.lr_test(label).pvalue == 1
    assert not fit.group_effects().to_numpy().any()


def test_a_correlation_of_one_is_on_the_boundary():
    model = bc.Model("y1 + y2 ~ (1 | site)", DATA.assign(y2=DATA.y1), "poisson", dependence="none")
    fit, label = model.fit_mle(), "cor_site[y1:Intercept|y2:Intercept]"
    assert fit.converged and fit.boundary == [label] and fit.params[label] == 1
    assert f"{label} is on its limit, +1" in fit.notes[0]
    assert 0.9 < fit.conf_int().loc[label, "lower"] < 1
    assert np.isfinite(fit.bse.drop(label)).all()


def test_an_effect_that_trades_off_against_the_dispersion_is_noted():
    rng, g = np.random.default_rng(0), np.r_[np.arange(850), np.arange(150)]
    y = rng.poisson(np.exp(3 + rng.normal(0, 0.25, 850)[g]) * rng.gamma(10, 1 / 10, 1000))
    fit = bc.Model("y ~ (1 | g)", {"y": y, "g": g}, "nb").fit_mle()
    assert any("can hardly be told from the dispersion alpha" in note for note in fit.notes)


def test_a_level_of_zeros_in_a_fixed_factor_is_separation():
    data = DATA.assign(y1=DATA.y1.mask(DATA.year == 2, 0))
    with pytest.warns(bc.EstimateWarning, match="no finite estimate"):
        fit = bc.Model("y1 ~ C(year) + (1 | site)", data, "poisson").fit_mle()
    assert fit.converged and fit.unbounded == ["beta_y1[C(year)[T.2]]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "em"}, "textbook procedure for independent rows"),
        ({"method": "newton-raphson"}, "textbook procedure for independent rows"),
        ({"cov_type": "robust"}, "does not apply to a model with group effects"),
        ({"integration": 9}, "needs a single grouping"),
        ({"integration": 0}, "number of nodes"),
        ({"integration": "exact"}, "number of nodes"),
    ],
)
def test_what_does_not_apply_says_so(options, message):
    with pytest.raises(bc.InputError, match=message):
        model_for("poisson", DATA, "(1 | site) + (1 | year)").fit_mle(**options)


def test_a_start_and_too_few_iterations():
    model = bc.Model("y ~ lbase + (1 | subject)", real_table("MASS/epil"), "nb")
    fit = model.fit_mle(start={"sd_subject[y:Intercept]": 0})
    assert fit.llf == pytest.approx(model.fit_mle().llf, abs=1e-7)
    with allowing(bc.EstimateWarning), pytest.warns(bc.ConvergenceWarning, match="maxiter=1"):
        assert not model.fit_mle(maxiter=1, integration="laplace").converged


def test_groups_of_zeros_under_zero_inflation():
    """Such a group may be extra zeros or a low rate, so its integrand is bimodal or flat."""
    counts = [[0, 1, 11], [0, 0, 0], [26, 7, 15], [0, 0], [6, 24, 10, 0, 14], [0, 4, 9, 26, 61]]
    data = pd.DataFrame({"g": range(6), "y": counts}).explode("y").astype(int)
    fit, grid = bc.Model("y ~ (1 | g)", data, "zip").fit_mle(), np.linspace(-9, 9, 9001)
    level, omega, sd = fit.params
    total = 0
    for y in map(np.array, counts):
        pmf = omega * (y == 0) + (1 - omega) * poisson.pmf(y, np.exp(level + sd * grid[:, None]))
        total += np.log(np.trapezoid(pmf.prod(axis=1) * norm.pdf(grid), grid))
    assert fit.converged and fit.llf == pytest.approx(total, abs=1e-3)
