"""Epidemic terms, μ = exposure·exp(x'β) + Σ λz, against SciPy and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayescount as bc
from bayescount.errors import EstimateWarning, InputError
from bayescount.families import get_family
from bayescount.families.kernels.jet import seeds
from bayescount.fits.epidemic import dominant_eigenvalue, growth_alarms
from bayescount.postestimation.margins.cells import Cells
from bayescount.postestimation.prediction.components import mean_components
from bayescount.results.base import fit_of

FORMULA = "y ~ x + epidemic(z) + epidemic(w)"
Z, W = "epidemic_y[z]", "epidemic_y[w]"


def simulated(n=200):
    """Counts that z and w raise. `against` marks those that are below their mean."""
    generator = np.random.default_rng(4)
    x, z, w = generator.normal(size=n), generator.poisson(2, n), generator.exponential(20, n)
    size = generator.uniform(1, 3, n)
    mu = size * np.exp(0.2 + 0.5 * x) + 0.8 * z + 0.05 * w
    y, other = generator.poisson(mu * generator.gamma(8, 1 / 8, n)), generator.poisson(2 + z)
    columns = {"y": y, "other": other, "x": x, "z": z, "w": w, "size": size}
    return pd.DataFrame(columns).assign(against=y < mu, t=np.arange(n), g=np.arange(n) % 10)


DATA = simulated()


def mean_of(params, data=DATA):
    endemic = data["size"] * np.exp(params[0] + params[1] * data.x)
    return (endemic + params[2] * data.z + params[3] * data.w).to_numpy()


def negative_binomial(params):
    return stats.nbinom(1 / params[4], 1 / (1 + params[4] * mean_of(params)))


def maximum(log_likelihood, bounds):
    found = optimize.minimize(
        lambda params: -log_likelihood(params),
        np.clip(0.1, *np.transpose(bounds)),
        method="SLSQP",
        bounds=bounds,
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return found.x, -found.fun


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


BOUNDS = [(-3, 3), (-3, 3), (0, 5), (0, 5), (1e-3, 5)]


def log_likelihood(params):
    return negative_binomial(params).logpmf(DATA.y).sum()


@pytest.fixture(scope="module")
def fit():
    return bc.Model(FORMULA, DATA, "nb", exposure="size").fit_mle()


def test_the_estimates_and_errors_are_scipys(fit):
    params, llf = maximum(log_likelihood, BOUNDS)
    assert list(fit.params.index[2:]) == [Z, W, "alpha"]
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    assert_allclose(fit.params, params, atol=1e-4)
    hessian = differences(lambda p: differences(log_likelihood, p, 1e-4), params, 1e-4)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


def _zero_inflated(y, mu, omega):
    return np.log(omega * (y == 0) + (1 - omega) * stats.poisson.pmf(y, mu))


def _hurdle(y, mu, omega):
    positive = (1 - omega) * stats.poisson.pmf(y, mu) / -np.expm1(-mu)
    return np.log(np.where(y == 0, omega, positive))


@pytest.mark.parametrize(("name", "logpmf"), [("zip", _zero_inflated), ("hurdle_poisson", _hurdle)])
def test_a_zero_part_goes_around_the_whole_mean(name, logpmf):
    model, params = bc.Model(FORMULA, DATA, name, exposure="size"), [0.1, 0.4, 0.7, 0.04, 0.2]
    assert model.loglike(params) == pytest.approx(logpmf(DATA.y, mean_of(params), 0.2).sum())


def test_truncation_and_censoring_apply_to_the_whole_mean():
    data = DATA.query("y > 0").assign(upper=lambda d: np.where(d.y >= 9, np.inf, d.y))
    data = data.assign(y=data.y.clip(upper=9))
    options = {"exposure": "size", "truncated": (1, None), "censored": "upper"}
    fit = bc.Model(FORMULA, data, "poisson", **options).fit_mle()
    count = stats.poisson(mean_of(fit.params.to_numpy(), data))
    logp = np.where(data.y == 9, count.logsf(8), count.logpmf(data.y)) - count.logsf(0)
    assert fit.llf == pytest.approx(logp.sum())
    assert_allclose(fit.predict().y, count.mean() / count.sf(0))


def test_a_pair_has_the_terms_of_each_response():
    model = bc.Model(["y ~ 1", "other ~ epidemic(z)"], DATA, "bp")
    assert model.labels[2] == "epidemic_other[z]"
    shared = np.arange(40)[:, None]
    terms = stats.poisson.pmf(shared, 0.5) * stats.poisson.pmf(DATA.y.to_numpy() - shared, np.e)
    terms *= stats.poisson.pmf(DATA.other.to_numpy() - shared, 1 + 0.9 * DATA.z)
    assert model.loglike([1, 0, 0.9, 0.5]) == pytest.approx(np.log(terms.sum(axis=0)).sum())


@pytest.mark.parametrize(
    ("name", "epidemic", "point"),
    [
        ("hurdle_poisson", (0,), [0.3, 0.2, 1.5]),
        ("bnb", (0, 1), [0.3, -0.5, 0.4, 1.5, 0.7]),
        ("bp", (1,), [1.2, 0.6, 0.4, 1.5]),
    ],
)
def test_derivatives_of_the_kernel_and_the_mean_match_differences(name, epidemic, point):
    family, point = get_family(name, epidemic=epidemic), np.array(point)
    y = np.array([[3.0, 2.0][: family.responses]])

    def kernel(p):
        return family.evaluate(y, p[None])

    def mean(p):
        return family.moments.mean(*seeds(p[None]))[-1]

    rows, jet = kernel(point), mean(point)
    for found, function in [
        (rows.gradient[0], lambda p: kernel(p).logp[0]),
        (rows.symmetric_hessian()[0], lambda p: kernel(p).gradient[0]),
        (jet.gradient[:, 0], lambda p: mean(p).value[0]),
        (jet.hessian[..., 0], lambda p: mean(p).gradient[:, 0]),
    ]:
        assert_allclose(found, differences(function, point), atol=1e-7)


def test_a_constraint_bounds_the_dispersion_by_the_whole_mean():
    family = get_family("gp2", epidemic=(0,))
    [slack] = family.slack([np.log(1.0), -0.1, 3.0])
    assert slack == pytest.approx(-0.1 + 1 / (2 * 4))


def test_group_effects_multiply_the_endemic_part():
    data = DATA.assign(y=DATA.y + 2 * (DATA.g % 3))
    fit = bc.Model(f"{FORMULA} + (1 | g)", data, "poisson", exposure="size").fit_mle(integration=15)
    params, nodes = fit.params.to_numpy(), np.linspace(-7, 7, 281)
    shifted = (params + np.eye(5)[0] * params[4] * node for node in nodes)
    logp = pd.DataFrame([stats.poisson.logpmf(data.y, mean_of(each)) for each in shifted]).T
    by_group = np.exp(logp.groupby(data.g).sum()) @ stats.norm.pdf(nodes) * 0.05
    assert params[4] > 0.1
    assert fit.llf == pytest.approx(np.log(by_group).sum(), abs=1e-5)


def test_units_and_order_change_only_the_unit_of_lambda(fit):
    data = DATA.assign(w=DATA.w * 1e9).sample(frac=1, random_state=0)
    model = bc.Model(FORMULA, data, "nb", exposure="size")
    assert_allclose(model.fit_mle().params * [1, 1, 1, 1e9, 1], fit.params, rtol=1e-6)
    assert f"{DATA.y.mean() / data.w.mean():.4g}" in model.describe_priors()[W]


def test_predictions_include_the_epidemic_part(fit):
    params = fit.params.to_numpy()
    assert_allclose(fit.predict(DATA).y, mean_of(params))
    table = fit.predict(DATA, kind="parameters")
    assert list(table) == ["mu", "alpha"]
    assert_allclose(table.mu, mean_of(params))
    assert_allclose(fit.predict(DATA, kind="variance").y, negative_binomial(params).var())
    slopes = fit.marginal_effects().loc["y"]
    assert_allclose(slopes.loc[["z", "w"], "effect"], params[2:4], rtol=1e-6)
    assert_allclose(slopes.loc[["z", "w"], "se"], fit.bse[[Z, W]], rtol=1e-5)
    parts = mean_components(fit_of(fit))["y"]
    assert list(parts) == ["endemic", "z", "w"]
    assert_allclose(parts.endemic, mean_of(params * [1, 1, 0, 0, 0]))
    assert_allclose(parts.w, params[3] * DATA.w)


def test_the_deviance_is_that_of_the_whole_mean():
    fit = bc.Model(FORMULA, DATA, "poisson", exposure="size").fit_mle()
    saturated = stats.poisson.logpmf(DATA.y, DATA.y)
    each = 2 * (saturated - stats.poisson.logpmf(DATA.y, mean_of(fit.params.to_numpy())))
    assert fit.deviance == pytest.approx(each.sum())
    assert_allclose(fit.residuals("deviance").y ** 2, each, atol=1e-7)


def test_ratios_are_said_to_be_of_the_endemic_part(fit):
    assert set(fit.rate_ratios().kind) == {"endemic rate ratio"}
    assert Z not in fit.rate_ratios().index
    assert "endemic part only" in str(fit.summary())


def test_every_test_of_a_lambda_allows_for_the_boundary(fit):
    statistic = 2 * (fit.llf - maximum(log_likelihood, [*BOUNDS[:3], (0, 0), BOUNDS[4]])[1])
    smaller = bc.Model("y ~ x + epidemic(2 * z)", DATA, "nb", exposure="size").fit_mle()
    tests = [fit.lr_test(W), fit.lr_test(smaller), fit.anova().loc["epidemic(w)"]]
    for test in tests:
        assert test.statistic == pytest.approx(statistic, abs=1e-4)
        assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    with pytest.raises(InputError, match="not nested"):
        fit.lr_test(bc.Model("y ~ epidemic(other)", DATA, "nb", exposure="size").fit_mle())


def test_the_null_model_keeps_the_epidemic_terms(fit):
    llf = maximum(log_likelihood, [BOUNDS[0], (0, 0), *BOUNDS[2:]])[1]
    assert fit.llnull == pytest.approx(llf, abs=1e-5)
    assert fit.lr_test().df == 1


def test_a_term_that_would_lower_the_mean_ends_on_the_boundary(fit):
    larger = bc.Model(f"{FORMULA} + epidemic(against)", DATA, "nb", exposure="size").fit_mle()
    label = "epidemic_y[against]"
    assert list(larger.boundary) == [label]
    assert larger.params[label] == 0
    assert larger.llf == pytest.approx(fit.llf)
    assert any(note.startswith(f"{label} is on its limit") for note in larger.notes)
    assert larger.lr_test(label).pvalue == 1


def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bc.load(tmp_path / "fit.nc").predict(DATA).y, mean_of(fit.params.to_numpy()))
    unsafe = bc.Model("y ~ epidemic(z.astype(float))", DATA, "nb").fit_mle()
    unsafe.save(tmp_path / "unsafe.nc")
    with pytest.raises(InputError, match="trusted=True"):
        bc.load(tmp_path / "unsafe.nc")


def test_the_dominant_eigenvalue_is_that_of_the_companion_matrix():
    formulas = [
        "y ~ epidemic(lag(y)) + epidemic(lag(other, 2)) + epidemic(z)",
        "other ~ epidemic(lag(y)) + epidemic(nearby(lag(other)))",
    ]
    panel = DATA.assign(area=list("abcd") * 50, t=DATA.t // 4)
    edges = pd.DataFrame([("a", "b"), ("b", "c"), ("b", "d")], columns=["from", "to"])
    options = {"time": "t", "series": "area", "neighbours": {"area": edges}, "dependence": "none"}
    design = bc.Model(formulas, panel, "poisson", **options)._design
    params = np.array([0, 0, 0.4, 0.7, 9, 0.5, 0.3])
    adjacency, one, none = np.zeros((4, 4)), np.eye(4), np.zeros((4, 4))
    adjacency[1, [0, 2, 3]] = adjacency[[0, 2, 3], 1] = 1
    first = np.block([[0.4 * one, none], [0.5 * one, 0.3 * adjacency / adjacency.sum(axis=0)]])
    second = np.block([[none, 0.7 * one], [none, none]])
    companion = np.block([[first, second], [np.eye(8), np.zeros((8, 8))]])
    largest = np.abs(np.linalg.eigvals(companion)).max()
    assert largest < 1
    assert dominant_eigenvalue(design, params) == pytest.approx(largest)
    assert not growth_alarms(design, params)


def test_extra_zeros_lower_the_dominant_eigenvalue():
    design = bc.Model("y ~ epidemic(lag(y))", DATA, "zip", time="t")._design
    assert dominant_eigenvalue(design, np.array([0, 1.2, 0.25])) == pytest.approx(0.9)


def test_a_growing_epidemic_is_warned_of():
    generator, counts = np.random.default_rng(1), [3]
    for _ in range(30):
        counts.append(generator.poisson(4 + 1.15 * counts[-1]))
    data = pd.DataFrame({"y": counts, "t": range(31)})
    with pytest.warns(EstimateWarning, match="grow without end"):
        fit = bc.Model("y ~ epidemic(lag(y))", data, "poisson", time="t").fit_mle()
    [line] = (each for each in str(fit).splitlines() if each.startswith("dominant eigenvalue"))
    assert f"{fit.params['epidemic_y[lag(y)]']:.3f}" in line


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ epidemic(x)", "nb", "0 or more"),
        ("y ~ epidemic(0 * z)", "nb", "in every row"),
        ("y ~ epidemic(1)", "nb", "reads no column"),
        ("y ~ epidemic(y)", "nb", "by themselves"),
        ("y ~ epidemic(z) + epidemic(3 * z)", "nb", "told apart"),
        ("y ~ epidemic(z):x", "nb", "term of its own"),
        ("y ~ log(epidemic(z))", "nb", "term of its own"),
        ("y ~ epidemic(z, w)", "nb", "one argument"),
        ("y ~ 0 + epidemic(z)", "nb", "Keep the intercept"),
        ("y ~ x | epidemic(z)", "zip", "ordinary terms"),
        ("y ~ (epidemic(z) | g)", "nb", "ordinary terms"),
        ("g ~ epidemic(z)", "ordered_logit", "ordered levels"),
    ],
)
def test_a_bad_term_is_refused(formula, family, message):
    with pytest.raises(InputError, match=message):
        bc.Model(formula, DATA, family)


def test_what_needs_a_log_linear_mean_is_refused(fit):
    model = bc.Model(FORMULA, DATA, "zip")
    for attempt in [
        lambda: model.fit_mle("em"),
        lambda: model.fit_mle(cov_type="complete"),
        lambda: model.fit_local(["x", "w"]),
        lambda: Cells(fit_of(fit), per_exposure=True),
    ]:
        with pytest.raises(InputError, match="epidemic terms"):
            attempt()
    with pytest.raises(InputError, match="0 or more"):
        fit.predict(DATA.assign(z=-1))
    with pytest.raises(InputError, match="'w'"):
        fit.predict(DATA.drop(columns="w"))


def test_a_dask_table_is_refused():
    table = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(InputError, match="in memory"):
        bc.Model(FORMULA, table, "nb")


@pytest.mark.slow
def test_the_posterior_and_its_mode_match_a_grid():
    import pymc as pm

    data = DATA[:60]
    model = bc.Model("other ~ epidemic(z)", data, "poisson")
    y, z = data.other.to_numpy(), data.z.to_numpy()

    def log_likelihood(level, rate):
        return stats.poisson.logpmf(y, np.exp(level)[..., None] + rate[..., None] * z).sum(axis=-1)

    def log_posterior(level, rate):
        prior = stats.norm.logpdf(level, np.log(y.mean()), 2.5)
        prior += stats.halfnorm.logpdf(rate, scale=y.mean() / z.mean())
        return log_likelihood(level, rate) + prior

    mode = maximum(lambda p: log_posterior(p[:1], p[1:])[0], [(-3, 3), (0, 5)])[0]
    assert_allclose(model.fit_map().params, mode, atol=1e-4)
    grid = np.array(np.meshgrid(np.linspace(-2, 2, 120), np.linspace(0, 2.5, 120)))
    density = np.exp(log_posterior(*grid))
    means = (grid * density).sum(axis=(1, 2)) / density.sum()
    summary = model.sample(random_seed=1, progressbar=False).summary()
    assert (np.abs(summary["mean"] - means) < 4 * summary["mcse_mean"]).all()
    fixed = pm.do(model.to_pymc(), {"beta_other": mode[:1], "epidemic_other": mode[1:]})
    expected = log_likelihood(mode[:1], mode[1:])[0]
    assert fixed.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)
