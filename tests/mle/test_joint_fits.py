"""Fits of dependences, shared coefficients, further families and partly observed counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import (
    JOINT,
    QUIET,
    allowing,
    differences,
    grouped_counts,
    messy_counts,
    real_table,
    reference_model,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import bayescount as bc


@pytest.mark.parametrize("name", JOINT)
def test_reference_fit(name):
    entry, fit = JOINT[name], reference_model(name).fit_mle()
    assert fit.converged and not fit.boundary and np.isfinite(fit.bse).all()
    assert fit.llf == pytest.approx(entry["llf"], abs=1e-4)
    assert dict(fit.params[list(entry["params"])]) == pytest.approx(entry["params"], abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "family", "options", "llf"),
    [
        # glmmTMB(y ~ trt + lbase + (1 | subject), epil, family = nbinom1)
        ("y ~ trt + lbase + (1 | subject)", "nb1", {}, -638.0495862),
        # glmmTMB(y ~ trt + lbase, epil, ziformula = ~lbase, family = truncated_nbinom1)
        ("y ~ trt + lbase | lbase", "hurdle_nb1", {}, -663.0839716),
        # glmmTMB(y ~ trt + lbase + (1 | subject), subset(epil, y > 0), family = truncated_poisson)
        ("y ~ trt + lbase + (1 | subject)", "poisson", {"truncated": (1, None)}, -590.8109561),
    ],
)
def test_against_glmmtmb(formula, family, options, llf):
    data = real_table("MASS/epil").query("y > 0" if options else "y >= 0")
    fit = bc.Model(formula, data, family, **options).fit_mle(integration="laplace")
    assert fit.llf == pytest.approx(llf, abs=1e-5)


def test_com_poisson_against_glmmtmb_and_its_test_of_the_poisson():
    """glmmTMB(breaks ~ wool + tension, warpbreaks, family = compois)"""
    data, formula = real_table("datasets/warpbreaks"), "breaks ~ wool + tension"
    fit, poisson = (bc.Model(formula, data, name).fit_mle() for name in ("com_poisson", "poisson"))
    assert_allclose([fit.llf, 1 / fit.params["nu"]], [-201.3540725, 4.06799], atol=1e-4)
    assert fit.bse["beta_breaks[wool[T.B]]"] == pytest.approx(0.1008722, rel=1e-4)
    for test in (fit.lr_test("nu"), fit.lr_test(poisson)):
        assert test.statistic == pytest.approx(2 * (fit.llf - poisson.llf))
        assert test.reference == "χ²(1)"
    assert "nu = 1" in str(fit)


def test_the_ordered_logit_against_polr():
    """polr(Sat ~ Infl + Type + Cont, housing, weights = Freq)"""
    data = real_table("MASS/housing")
    for name in ("Sat", "Infl"):
        data[name] = pd.Categorical(data[name], ["Low", "Medium", "High"], ordered=name == "Sat")
    fit = bc.Model("Sat ~ Infl + Type + Cont", data, "ordered_logit", weights="Freq").fit_mle()
    label = "beta_Sat[Infl[T.Medium]]"
    assert_allclose([fit.llf, fit.bse[label]], [-1739.57465, 0.1046528], atol=1e-5)
    assert fit.rate_ratios().loc[label, ["ratio", "kind"]].tolist() == [
        pytest.approx(np.exp(0.5663937)),
        "odds ratio",
    ]


def test_gp2_is_statsmodels_even_when_underdispersed():
    data = pd.DataFrame({"x": np.linspace(0, 1, 300)})
    data["y"] = np.random.default_rng(0).binomial(20, 0.2 + 0.1 * data.x)
    start = [1.4, 0.4, -0.02]
    expected = sm.GeneralizedPoisson.from_formula("y ~ x", data, p=2).fit(start, "newton", disp=0)
    fit = bc.Model("y ~ x", data, "gp2").fit_mle()
    assert fit.params["alpha"] < 0
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-5)


def test_nbp_holds_both_other_negative_binomials():
    data = messy_counts()
    fit = bc.Model("y1 ~ x + g", data, "nbp").fit_mle()
    for name, power in (("nb", 2), ("nb1", 1)):
        simpler = bc.Model("y1 ~ x + g", data, name).fit_mle()
        assert fit.profile("power", [power]).item() == pytest.approx(simpler.llf)
        assert fit.lr_test(simpler).reference == "χ²(1)"
    assert "power = 2" in fit.lr_test("power").name


@pytest.mark.parametrize("dependence", ["gaussian", "frank", "sarmanov"])
def test_no_dependence_is_an_interior_point(dependence):
    data = real_table("vcd/Bundesliga").query("Year == 2001")
    fit = bc.Model("HomeGoals + AwayGoals ~ 1", data, "poisson", dependence=dependence).fit_mle()
    apart = sum(stats.poisson.logpmf(data[n], data[n].mean()).sum() for n in fit.model.responses)
    separate = [bc.Model(f"{n} ~ 1", data, "poisson").fit_mle() for n in fit.model.responses]
    assert fit.params.iloc[-1] < 0 and fit.predict(kind="correlation").iloc[0, 0] < -0.05
    for test in (fit.lr_test(fit.model.labels[-1]), fit.lr_test(separate)):
        assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (fit.llf - apart), 1))
    with pytest.warns(bc.EstimateWarning, match="dependence='gaussian' or 'frank'"):
        bc.Model("HomeGoals + AwayGoals ~ 1", data, "bp").fit_mle()


def test_sarmanov_stops_on_its_constraint_where_slsqp_does():
    data = messy_counts(n=120)

    def parts(p):
        mu = np.exp(p[:2, None] + p[2:4, None] * data.x.to_numpy())
        return mu, np.exp(-mu * (1 - np.exp(-1)))

    def loss(p):
        (mu, c), y = parts(p), data[["y1", "y2"]].to_numpy().T
        bracket = np.maximum(1 + p[4] * np.prod(np.exp(-y) - c, axis=0), 1e-9)
        return -stats.poisson.logpmf(y, mu).sum() - np.log(bracket).sum()

    def slack(p):
        c = parts(p)[1]
        return (1 - p[4] * c * (1 - c[::-1])).ravel()

    constraint, options = {"type": "ineq", "fun": slack}, {"ftol": 1e-12, "maxiter": 500}
    best = optimize.minimize(
        loss, [1, 1, 0, 0, 1], method="SLSQP", constraints=constraint, options=options
    )
    fit = bc.Model("y1 + y2 ~ x", data, "poisson", dependence="sarmanov").fit_mle()
    assert fit.boundary == ["theta"] and "dependence='frank'" in fit.notes[0]
    assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
    with pytest.raises(bc.InputError, match="breaks the limit"):
        fit.predict({"x": [12, -12]}, "joint_pmf", max_count=3)


def test_em_and_newton_raphson_for_three_responses():
    model = reference_model("roads-mpig")
    for method in ("em", "newton-raphson"):
        assert model.fit_mle(method, tol=1e-7).llf == pytest.approx(-3220.20323, abs=1e-3)


def partly(data):
    """y1 with counts of 1 to 3 suppressed, and top-coded at 8."""
    small = data.y1.between(1, 3)
    high = data.y1.mask(data.y1 >= 8, np.inf).mask(small, 3)
    return data.assign(low=data.y1.clip(upper=8).mask(small, 1), high=high)


TABLE = partly(messy_counts(n=120)).assign(
    h=lambda t: np.roll(t.g, 1), y3=lambda t: t.y1[::-1].values
)
MODELS = {
    "gaussian": (
        ["y1 + y2 ~ x + g", "rho ~ x"],
        "nb",
        {"dependence": "gaussian", "exposure": "time"},
    ),
    "frank": (
        ["y1 + y2 ~ x + g", "theta ~ x", "alpha2 ~ x"],
        ["poisson", "nb"],
        {"dependence": "frank"},
    ),
    "sarmanov": ("y1 + y2 ~ x + g", "nb", {"dependence": "sarmanov"}),
    "mnb": ("y1 + y2 + y3 ~ x + g", "mnb", {}),
    "shared": ("y1 + y2 ~ g + shared(h, g):x + shared(x, -x)", "bnb", {}),
    "nbp": ("y1 ~ x + g", "nbp", {}),
    "gp2": (["y1 ~ x + g", "alpha ~ x"], "gp2", {}),
    "com_poisson": ("y1 ~ x + g", "hurdle_com_poisson", {}),
    "ordered_logit": ("level ~ x + g", "ordered_logit", {}),
    "truncated": ("y1 ~ x + g", "nb", {"truncated": (0, 40)}),
    "censored": ("low ~ x + g", "nb", {"censored": "high"}),
}


def model_named(name):
    formula, family, options = MODELS[name]
    return bc.Model(formula, TABLE, family, **options)


@pytest.mark.parametrize("name", MODELS)
def test_score_and_hessian_match_finite_differences(name):
    model = model_named(name)
    point = np.linspace(0.05, 0.3, len(model.labels))
    assert_allclose(model.score(point), differences(model.loglike, point), rtol=1e-6, atol=1e-6)
    assert_allclose(model.hessian(point), differences(model.score, point), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_predicts_checks_and_is_saved(name, tmp_path):
    fit, rows = model_named(name).fit_mle(), TABLE[:3]
    first = fit.model.responses[0]
    pmf = fit.predict(rows, "pmf", max_count=600)
    pmf = (pmf[first] if len(fit.model.responses) > 1 else pmf).to_numpy()
    counts, mean = np.arange(pmf.shape[1]), fit.predict(rows, interval=0.9)[first]
    assert_allclose(pmf @ counts, mean, rtol=1e-4)
    assert_allclose(pmf @ counts**2 - mean**2, fit.predict(rows, "variance")[first], rtol=1e-2)
    assert_allclose(fit.simulate(rows, 4000, random_seed=0)[first].mean(), mean.mean(), rtol=0.05)
    assert abs(fit.residuals("quantile", random_seed=0)[first].mean()) < 0.25
    assert (np.sign(fit.residuals("deviance")) * fit.residuals() >= 0).all(axis=None)
    assert fit.check(99).pvalue.between(0, 1).all() and len(fit.bootstrap(2, **QUIET).params) == 2
    assert_allclose(fit.anova().statistic["g"], fit.lr_test("g").statistic)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit) and loaded.predict(rows).equals(fit.predict(rows))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["frank", "mnb", "shared", "ordered_logit", "censored"])
def test_the_report_leaves_nothing_out(name, tmp_path):
    bc.report(model_named(name).fit_mle(), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "In words" in page and "left out</" not in page


def test_a_conditional_pmf_is_franks_own_formula():
    fit = reference_model("goals-negative-frank").fit_mle()
    *etas, theta = fit.params
    u, v = (np.expm1(-theta * stats.poisson.cdf(np.arange(-1, 9), np.exp(eta))) for eta in etas)
    joint = np.diff(np.diff(-np.log1p(np.outer(u, v) / np.expm1(-theta)) / theta), axis=0)
    found = fit.predict(kind="conditional", given={"HomeGoals": 2}, max_count=8).iloc[0]
    assert_allclose(found, joint[2] / stats.poisson.pmf(2, np.exp(etas[0])), rtol=1e-7)


def test_groups_under_a_copula_match_brute_force():
    data = grouped_counts(levels=8, size=5)
    model = bc.Model(["y1 ~ x + (1 | site)", "y2 ~ x"], data, "poisson", dependence="frank")
    point, b = np.array([1.0, 0.3, 0.9, -0.3, 2.0, 0.6]), np.linspace(-7, 7, 701)[:, None]
    x, (y1, y2) = data.x.to_numpy(), data[["y1", "y2"]].to_numpy().T

    def ends(y, eta):  # upper tails, for which Frank's copula is the same
        return [np.expm1(-2 * stats.poisson.sf(k, np.exp(eta))) for k in (y, y - 1)]

    (a0, a1), (b0, b1), d = ends(y1, 1 + 0.3 * x + 0.6 * b), ends(y2, 0.9 - 0.3 * x), np.expm1(-2)
    cells = -np.log1p(d * (a1 - a0) * (b1 - b0) / (d + a1 * b0) / (d + a0 * b1)) / 2
    by_site = np.log(np.maximum(cells, 1e-300)).reshape(len(b), 8, 5).sum(axis=2)
    expected = logsumexp(by_site + stats.norm.logpdf(b) + np.log(0.02), axis=0).sum()
    assert model.loglike(point, integration=25) == pytest.approx(expected, abs=1e-6)
    assert_allclose(model.score(point), differences(model.loglike, point), rtol=1e-4, atol=1e-4)


def stacked(data, first, second):
    halves = (
        data.assign(y=data[y], side=y, **{new: data[old] for new, old in names.items()})
        for y, names in (("y1", first), ("y2", second))
    )
    return pd.concat(halves, ignore_index=True)


@pytest.mark.parametrize("levels", [4, 80])
def test_shared_coefficients_are_those_of_the_stacked_table(levels):
    rng = np.random.default_rng(0)
    data = messy_counts(n=900).assign(
        a=rng.integers(levels, size=900),
        b=rng.integers(1, levels + 1, size=900),
        year=lambda t: 2000 + t.time,
    )
    long = stacked(data, {"team": "a"}, {"team": "b"})
    expected = smf.poisson("y ~ side * x + C(team) + time", long).fit(disp=0)
    model = bc.Model(
        "y1 + y2 ~ x + shared(C(a), C(b)) + shared(year)", data, "poisson", dependence="none"
    )
    fit, label = model.fit_mle(), "beta_shared[year]"
    assert_allclose(
        [fit.llf, fit.llnull], [expected.llf, smf.poisson("y ~ side", long).fit(disp=0).llf]
    )
    assert_allclose(
        [fit.params[label], fit.bse[label]], [expected.params["time"], expected.bse["time"]], 1e-6
    )
    assert_allclose(fit.predict(data[::-1])[::-1].to_numpy().T.ravel(), expected.predict(), 1e-6)
    without = smf.poisson("y ~ side * x + C(team)", long).fit(disp=0)
    assert fit.lr_test(label).statistic == pytest.approx(2 * (expected.llf - without.llf), abs=1e-6)
    intercept, error = fit.params.iloc[0], fit.bse.iloc[0]
    drop = fit.llf - fit.profile(model.labels[0], [intercept + error]).item()
    assert drop == pytest.approx(0.5, rel=0.02)


def test_equal_slopes_are_nested_in_separate_ones_and_the_prior_ignores_the_origin():
    def model(terms, data=TABLE):
        return bc.Model(f"y1 + y2 ~ {terms}", data, "bnb")

    apart, equal = model("x + time").fit_mle(), model("x + shared(time)").fit_mle()
    test = apart.lr_test(equal)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (apart.llf - equal.llf)))
    with pytest.raises(bc.InputError, match="not nested"):
        apart.lr_test(model("x + shared(I(time**2))").fit_mle())
    moved = TABLE.assign(time=5000 + 3 * TABLE.time)
    modes = [model("x + shared(time)", data).fit_map().predict() for data in (TABLE, moved)]
    assert_allclose(*modes, rtol=1e-6)


def test_censored_residuals_rootogram_and_bootstrap_follow_the_ranges():
    fit = model_named("censored").fit_mle()
    mu, alpha = fit.predict(kind="parameters").to_numpy().T
    k = np.arange(2000)[:, None]
    pmf = stats.nbinom.pmf(k, 1 / alpha, 1 / (1 + alpha * mu))
    within = pmf * (k >= TABLE.low.to_numpy()) * (k <= TABLE.high.to_numpy())
    assert_allclose(
        fit.residuals("response")["low"], (k * within).sum(0) / within.sum(0) - mu, 1e-6
    )
    ax = bc.plots.rootogram(fit)
    expected = np.add.reduceat(pmf.sum(axis=1), [0, 1, 4, 5, 6, 7, 8])
    assert_allclose(ax.lines[0].get_ydata() ** 2, expected, rtol=1e-6)
    assert fit.check(99).loc["largest", ["observed", "expected"]].isna().all()  # it is censored

    uneven = bc.Model("y1 ~ x", TABLE, "nb", censored="y1 + (x > 1)").fit_mle()
    with pytest.raises(bc.InputError, match="how a new count would be censored"):
        uneven.bootstrap(2, **QUIET)
    with pytest.raises(bc.InputError, match="censor 'y1' differently"):
        bc.compare_models({"a": uneven, "b": bc.Model("y1 ~ x", TABLE, "nb").fit_mle()})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shared", "censored"])
def test_a_simulation_study_recovers_the_truth(name):
    model = model_named(name)
    with allowing(bc.BayesCountWarning):
        study = bc.simulation_study(model, model.fit_mle().params, [3000], 4, **QUIET)
    assert (study.failed == 0).all() and study.rmse.max() < 0.15


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y1 + y2 + y3 ~ x", "nb", {"dependence": "frank"}, "joins two responses, not 3"),
        ("y1 + y2 ~ x", "bp", {"dependence": "frank"}, "bivariate_poisson is not one"),
        ("y1 + y2 ~ x", "nb", {"dependence": "clayton"}, "Choose from: gaussian"),
        ("y1 + y2 + y3 ~ x", "bpig", {}, "use mpig or mnb"),
        ("y1 ~ x", "mpig", {}, "takes two responses"),
        ("y1 ~ shared(x)", "nb", {}, "needs two responses"),
        ("y1 + y2 ~ x + shared(x)", "bnb", {}, r"beta_shared\[x\] cannot be told apart"),
        ("y1 + y2 ~ shared(x + time)", "bnb", {}, "several terms, or arithmetic"),
        ("y1 + y2 ~ shared(x, x, x)", "bnb", {}, "one for each of the 2"),
        ("y1 + y2 ~ shared(x, g)", "bnb", {}, "mixes numbers with categories"),
        ("y1 + y2 ~ log(shared(x))", "bnb", {}, "as a term of its own"),
        ("y1 + y2 ~ 0 + g + shared(x)", "bnb", {}, "needs its intercept"),
        (["y1 ~ shared(x)", "y2 ~ x"], "bnb", {}, "formula of y2 lacks"),
        (["y1 + y2 ~ x", "alpha ~ shared(x)"], "bnb", {}, "another parameter's formula"),
        ("y1 ~ x", "nb", {"truncated": (1, None)}, "only counts of 1 or more"),
        ("y1 ~ x", "nb", {"truncated": 1}, r"write truncated=\(1, None\)"),
        ("y1 ~ x", "nb", {"truncated": (5, 2)}, "the lower first"),
        ("y1 ~ x", "zip", {"truncated": (1, None)}, "no zeros to observe"),
        ("y1 + y2 ~ x", "bp", {"truncated": (0, 99)}, "distribution of one count"),
        ("level ~ x", "ordered_logit", {"censored": "high"}, "distribution of one count"),
        ("y1 ~ x", "nb", {"censored": "x > 0"}, "That is below y1"),
        ("y1 ~ x", "nb", {"censored": "y1 + time"}, "must be a whole number"),
        ("y1 ~ x", "nb", {"censored": "g"}, "must be a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(formula, family, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model(formula, TABLE, family, **options)
