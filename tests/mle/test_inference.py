"""Tests, intervals, covariances and the bootstrap."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CRABS, FITS, HIV, QUIET, allowing, messy_counts, model_for, reference_model
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import bayescount as bc


def test_robust_errors_and_profile_interval_match_r():
    model = reference_model("crabs-poisson")
    # sandwich::vcovHC(fit, type = "HC0") and confint(fit)
    expected = [0.952074, 0.183432, 0.168312, 0.034537, 0.049746]
    assert_allclose(model.fit_mle(cov_type="robust").bse, expected, rtol=2e-5)
    interval = model.fit_mle().conf_int(method="profile").loc["beta_satellites[width]"]
    assert_allclose(interval, [0.11286, 0.20873], atol=1e-4)


def test_quasi_and_cluster_errors_match_statsmodels(crabs):
    crabs["nest"] = np.arange(173) % 40
    theirs = smf.glm(CRABS, crabs, family=sm.families.Poisson())
    model = bc.Model(CRABS, crabs, "poisson")
    assert_allclose(model.fit_mle(cov_type="quasi").bse, theirs.fit(scale="X2").bse, rtol=1e-5)
    plain = theirs.fit(cov_type="cluster", cov_kwds={"groups": crabs.nest, "use_correction": False})
    ours = model.fit_mle(cov_type="cluster", groups="nest")
    assert_allclose(ours.bse, plain.bse * np.sqrt(40 / 39), rtol=1e-5)


def test_wald_tests_and_rate_ratios_match_statsmodels(crabs):
    theirs, fit = smf.poisson(CRABS, crabs).fit(disp=0), bc.Model(CRABS, crabs, "poisson").fit_mle()
    assert_allclose(fit.pvalues, theirs.pvalues, rtol=1e-4)
    assert_allclose(
        fit.rate_ratios(0.1)[["lower", "upper"]], np.exp(theirs.conf_int(0.1)), rtol=1e-5
    )
    for ours, hypothesis in [
        (fit.wald_test("beta_satellites"), np.eye(5)[1:]),
        (fit.wald_test({"beta_satellites[width]": 0.1}), "width = 0.1"),
        (fit.wald_test([0, 1, -1, 0, 0]), "dark = worn_spine"),
    ]:
        expected = theirs.wald_test(hypothesis, scalar=True)
        assert_allclose(
            [ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=1e-4
        )


def test_nested_fits_and_single_labels_give_the_same_ratio(crabs):
    theirs = [
        smf.poisson(f"satellites ~ {t}", crabs).fit(disp=0).llf for t in ("dark + width", "width")
    ]
    full, small = (
        bc.Model(f"satellites ~ {t}", crabs, "poisson").fit_mle() for t in ("dark + width", "width")
    )
    for test in (full.lr_test(small), full.lr_test("beta_satellites[dark]")):
        assert (test.statistic, test.df) == (pytest.approx(2 * (theirs[0] - theirs[1])), 1)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))


def test_a_parameter_on_the_boundary_gets_the_mixture(hiv):
    fit, terms = bc.Model(HIV, hiv, "bpig").fit_mle(), HIV.split("~")[1]
    statistic = 2 * (
        FITS["hiv-bpig"]["llf"]
        - sum(smf.poisson(f"{y} ~ {terms}", hiv).fit(disp=0).llf for y in ("hiv", "aids"))
    )
    separate = [bc.Model(f"{y} ~ {terms}", hiv, "poisson").fit_mle() for y in ("aids", "hiv")]
    for test in (fit.lr_test("tau"), fit.lr_test(separate)):
        assert test.statistic == pytest.approx(statistic, abs=1e-5)
        assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-4)
        assert "mixture" in str(test)
    plain = 2 * stats.norm.sf(0.29236 / 0.290063)
    assert_allclose(
        [fit.pvalues["tau"], fit.wald_test("tau", mixture=False).pvalue], plain, rtol=1e-4
    )
    assert fit.wald_test("tau").pvalue == pytest.approx(plain / 2, rel=1e-4)


def test_slopes_and_a_boundary_parameter_together_mix_adjacent_chi_squares(crabs):
    test = (
        bc.Model(CRABS, crabs, "nb")
        .fit_mle()
        .lr_test(bc.Model("satellites ~ width", crabs, "poisson").fit_mle())
    )
    assert test.pvalue == pytest.approx(
        stats.chi2.sf(test.statistic, [3, 4]).mean(), rel=1e-9, abs=0
    )


def test_delta_of_the_univariate_gp_is_not_on_the_boundary_at_zero():
    assert reference_model("crabs-gp").fit_mle().lr_test("delta").reference == "χ²(1)"


@pytest.mark.filterwarnings("ignore:.*(highest finite|climbs above):bayescount.EstimateWarning")
def test_no_p_value_where_the_mixture_is_not_valid(crabs):
    bgp = reference_model("maternal-bgp").fit_mle()
    poisson = bc.Model("satellites ~ dark + width", crabs, "poisson").fit_mle()
    for test in (
        bgp.lr_test(reference_model("maternal-bp").fit_mle()),
        bgp.lr_test("lambda0"),
        reference_model("crabs-zip").fit_mle().lr_test(poisson),
    ):
        assert np.isnan(test.pvalue)
        assert "not valid" in str(test)


@pytest.mark.parametrize(
    ("formula", "family", "rows", "message"),
    [
        ("satellites ~ weight", "nb", 173, "not nested"),
        ("satellites ~ width", "pig", 173, "not nested"),
        ("satellites ~ width", "nb", 170, "different rows"),
        ("satellites ~ width + dark", "nb", 173, "fewer parameters"),
    ],
)
def test_fits_that_are_not_nested_are_refused(crabs, formula, family, rows, message):
    full = bc.Model("satellites ~ dark + width", crabs, "nb").fit_mle()
    with pytest.raises(bc.InputError, match=message):
        full.lr_test(bc.Model(formula, crabs.head(rows), family).fit_mle())


def test_profile_interval_of_a_dispersion_matches_scipy(crabs):
    fit, y = bc.Model("satellites ~ 1", crabs, "nb").fit_mle(), crabs.satellites

    def drop(alpha):  # the mean's estimate does not depend on alpha
        llf = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * y.mean())).sum()
        return 2 * (fit.llf - llf) - stats.chi2.ppf(0.95, 1)

    expected = [optimize.brentq(drop, *ends) for ends in ((0.1, 1.3), (1.3, 9))]
    assert_allclose(fit.conf_int(method="profile").loc["alpha"], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["hiv-bpig", "hiv-bp-total", "maternal-bgp"])
@pytest.mark.filterwarnings("ignore:.*(highest finite|climbs above):bayescount.EstimateWarning")
def test_profile_intervals_end_on_the_cutoff_or_the_bound(name):
    fit = reference_model(name).fit_mle()
    labels = [fit.model.labels[2], fit.model.labels[12], *fit.boundary]
    for label, ends in fit.conf_int(method="profile", parameters=labels).iterrows():
        assert ends["lower"] <= fit.params[label] < ends["upper"]
        drops = 2 * (fit.llf - fit.profile(label, ends[ends != 0]))
        assert_allclose(drops, stats.chi2.ppf(0.95, 1), atol=1e-4)


def test_bootstrap_errors_approach_the_analytic_ones():
    data = messy_counts().assign(w=2)
    fit = model_for("nb", data, weights="w").fit_mle()
    replicates = fit.bootstrap(600, **QUIET)
    assert replicates.failed == 0
    assert_allclose(replicates.bse, fit.bse, rtol=0.12)
    assert_frame_equal(
        fit.conf_int(method="bootstrap", replicates=600, **QUIET), replicates.conf_int()
    )


def test_bootstrap_ratio_test_agrees_with_the_mixture_in_a_large_sample():
    y = np.random.default_rng(1).negative_binomial(60, 60 / 64, 800)
    fit = bc.Model("y ~ 1", {"y": y}, "nb").fit_mle()
    test = fit.lr_test("alpha", method="bootstrap", replicates=600, **QUIET)
    expected = stats.chi2.sf(test.statistic, 1) / 2
    assert 0.01 < expected < 0.49
    assert test.pvalue == pytest.approx(expected, abs=0.05)


def test_failed_replicates_are_counted_and_reported():
    fit = bc.Model("y ~ 1", {"y": [0] * 9 + [1]}, "poisson").fit_mle()
    with pytest.warns(bc.ConvergenceWarning, match="of 300 bootstrap replicates failed"):
        replicates = fit.bootstrap(300, **QUIET)
    assert replicates.failed + len(replicates.params) == 300
    assert replicates.failed / 300 == pytest.approx(np.exp(-1), abs=0.08)


def test_progress_is_shown(capsys):
    reference_model("crabs-poisson").fit_mle().bootstrap(20)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()
    else:
        with (
            ThreadPoolExecutor(2)
            if request.param == "threads"
            else ProcessPoolExecutor(2, get_context("spawn")) as pool
        ):
            yield pool


@pytest.mark.slow
def test_any_executor_gives_the_serial_results(executor, crabs):
    fit = reference_model("maternal-bpig").fit_mle()
    assert_frame_equal(
        fit.bootstrap(50, executor=executor, **QUIET).params, fit.bootstrap(50, **QUIET).params
    )
    tests = [
        fit.lr_test(method="bootstrap", replicates=30, executor=e, **QUIET)
        for e in (executor, None)
    ]
    assert tests[0] == tests[1]
    model = bc.Model("satellites ~ center(width)", crabs, "nb")
    studies = [
        bc.simulation_study(model, [1, 0.2, 1], [40], 30, executor=e, **QUIET)
        for e in (executor, None)
    ]
    assert_frame_equal(*studies)


def test_a_fit_says_when_its_sample_is_too_small(hiv_fits, crab_fits):
    """The HIV fit has 35 rows for 13 parameters, and the crabs' fit has 173 for 6."""
    small, large = hiv_fits[0], crab_fits[0]
    assert "35 is too small for χ²" in small.notes[-1]
    assert small.lr_test().notes == (small.notes[-1],)
    assert str(small).count("too small for") == 1
    assert small.lr_test(method="bootstrap", replicates=5, progressbar=False).notes == ()
    assert large.notes == []
    assert large.lr_test().notes == ()


def test_tables_that_are_refitted_together_get_their_own_fits(hiv):
    """Half of the replicates have τ = 0, and the 347th has a lower local maximum there."""
    fit = bc.Model(HIV, hiv, "bpig").fit_mle()
    replicates, entropy = (
        fit.bootstrap(347, random_seed=0, progressbar=False),
        np.random.default_rng(0).integers(2**63),
    )
    assert replicates.failed == 0
    for index in [*range(12), 346]:
        generator = np.random.default_rng([entropy, index])
        y = fit._fit.objective.simulate(fit._fit.theta, generator)
        with allowing(bc.EstimateWarning):
            model = bc.Model(HIV, hiv.assign(hiv=y[:, 0], aids=y[:, 1]), "bpig")
            alone = model.fit_mle()
        assert_allclose(replicates.params.iloc[index], alone.params, atol=2e-5)
