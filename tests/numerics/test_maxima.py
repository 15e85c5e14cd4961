"""Likelihoods with several maxima: which are found, which is returned, and what is said."""

import numpy as np
import pandas as pd
import pytest
from cases import FITS, MATERNAL, allowing, reference_model
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, gammaln, logsumexp

import bayescount as bc
from bayescount.mle.bootstrap import Fitted
from bayescount.results.point import estimate_of

FINITE = FITS["maternal-bgp"]["llf"]
SUPREMUM = -139.3484


def log_gp(z, rate, delta):
    u = rate + delta * z
    return np.log(rate) + (z - 1) * np.log(u) - u - gammaln(z + 1)


def maternal_loglike(params):
    """The BGP log-likelihood, from its definition."""
    table = bc.datasets.load("maternal_infant").iloc[:, 1:].to_numpy(float)
    x = np.column_stack([np.ones(24), table[:, 2:]])
    rates = np.exp(np.maximum(x @ params[:12].reshape(2, 6).T, -600))
    lambda0, delta1, delta2, delta0 = params[12:]
    total = 0
    for (y1, y2), (own1, own2) in zip(table[:, :2], rates, strict=True):
        k = np.arange(min(y1, y2) + 1)
        own = log_gp(y1 - k, own1, delta1) + log_gp(y2 - k, own2, delta2)
        total += logsumexp(own + log_gp(k, lambda0, delta0))
    return total


@pytest.fixture(scope="module")
def maternal():
    with pytest.warns(bc.EstimateWarning, match=r"at least -139\.348.*19 of 24 rows.* on 6 df"):
        return reference_model("maternal-bgp").fit_mle()


def test_the_finite_maximum_is_returned_and_the_supremum_stated(maternal):
    assert maternal.llf == pytest.approx(FINITE, abs=1e-5)
    assert (maternal.converged, maternal.unbounded) == (True, [])
    assert "-139.348" in maternal.notes[0]
    assert "-139.348" in str(maternal)


def test_every_maximum_is_listed_with_its_true_log_likelihood(maternal):
    maxima = maternal.maxima
    assert list(maxima.columns) == ["llf", "finite", *maternal.params.index]
    assert (maxima.llf.diff().dropna() < -1e-6).all()
    assert (maxima.llf[0], maxima.finite[0]) == (pytest.approx(SUPREMUM, abs=1e-4), False)
    assert_allclose(maxima.llf[maxima.finite][:2], [FINITE, -143.103], atol=1e-3)
    assert_allclose(maxima[maxima.finite].iloc[0, 2:].astype(float), maternal.params)
    assert_allclose(maxima.llf, [maternal_loglike(row) for row in maxima.iloc[:, 2:].to_numpy()])


def test_the_search_does_not_depend_on_the_order_of_rows_or_terms():
    left, right = MATERNAL.split(" ~ ")
    formula = " ~ ".join(" + ".join(side.split(" + ")[::-1]) for side in (left, right))
    with pytest.warns(bc.EstimateWarning, match=r"at least -139\.348"):
        fit = bc.Model(formula, bc.datasets.load("maternal_infant")[::-1], "bgp").fit_mle()
    assert fit.llf == pytest.approx(FINITE, abs=1e-5)


def test_a_profile_that_rises_above_the_fit_says_so_once(maternal):
    with pytest.warns(bc.EstimateWarning, match="lambda0 climbs above the fit") as caught:
        profile = maternal.profile("lambda0", [4.6212, 5])
    assert len(caught) == 1
    assert profile[4.6212] == pytest.approx(SUPREMUM, abs=1e-4)
    assert FINITE < profile[5] < SUPREMUM


def test_a_profile_and_its_interval_describe_the_finite_maximum(maternal):
    ends = maternal.conf_int().loc["delta1"]
    with pytest.warns(bc.EstimateWarning, match="delta1 climbs above the fit"):
        profile = maternal.profile("delta1", ends)
    assert_allclose(2 * (FINITE - profile), [0, stats.chi2.ppf(0.95, 1)], atol=1e-4)


def test_a_profile_follows_a_maximum_that_is_only_just_lower():
    """At -166.258 the own rate of the first response vanishes, and λ₀ is far from its estimate."""
    fit = reference_model("maternal-bp").fit_mle()
    other = fit.maxima.iloc[1]
    llf = maternal_loglike(np.r_[other.iloc[2:].to_numpy(float), 0, 0, 0])
    assert fit.llf - 0.01 < llf < fit.llf
    assert fit.profile("lambda0", [other.lambda0]).iloc[0] == pytest.approx(llf)


def test_an_interval_that_leaves_out_a_higher_point_says_so(maternal):
    with pytest.warns(bc.EstimateWarning, match=r"climbs above the fit: at 4\.62"):
        ends = maternal.conf_int(method="profile", parameters="lambda0")
    assert maternal.params["lambda0"] < ends.loc["lambda0", "upper"] < 4.62


def test_a_textbook_method_is_judged_against_the_finite_maximum(maternal):
    with pytest.warns(bc.EstimateWarning, match=r"at least -139\.348") as caught:
        fit = maternal.model.fit_mle("bfgs", maternal.params)
    assert len(caught) == 1
    assert fit.converged
    assert_allclose(fit.maxima.llf[fit.maxima.finite][:2], [FINITE, -143.103], atol=1e-3)


def test_a_bootstrap_refit_follows_the_same_rule(maternal):
    fit = estimate_of(maternal)
    _, path = Fitted.of(fit).refit(fit.design.likelihood.y)
    assert path.value.llf == pytest.approx(FINITE, abs=1e-5)
    assert path.highest_llf == pytest.approx(SUPREMUM, abs=1e-4)


def test_a_map_estimate_with_flat_priors_follows_the_same_rule(maternal):
    with pytest.warns(bc.EstimateWarning, match=r"at least -139\.348"):
        fit = reference_model("maternal-bgp", priors="flat").fit_map()
    pd.testing.assert_frame_equal(fit.maxima, maternal.maxima)


def test_a_single_maximum_is_the_fit_itself(crab_fits):
    for fit in crab_fits[:2]:
        assert fit.maxima.to_numpy().tolist() == [[fit.llf, True, *fit.params]]


def test_a_search_that_stopped_early_lists_no_maximum():
    with pytest.warns(bc.ConvergenceWarning):
        fit = reference_model("crabs-nb").fit_mle(maxiter=1)
    assert fit.maxima.shape == (0, 8)


def zeros_at_one_end(seed, edge):
    """A fit, with SciPy's log-likelihoods under separation and at the finite maximum."""
    rng = np.random.default_rng(seed)
    x = np.linspace(-2, 2, 100)
    y = rng.poisson(2, 100) * (rng.random(100) > 0.1) * (x < edge)
    inside = y[x <= x[y > 0].max()]

    def loss(params):
        omega = expit(params[1] + params[2] * x)
        return -np.log(omega * (y == 0) + (1 - omega) * stats.poisson.pmf(y, params[0])).sum()

    finite = -optimize.minimize(loss, [2, -2, 0], method="Nelder-Mead", tol=1e-10).fun
    with allowing(bc.EstimateWarning):
        fit = bc.Model(["y ~ 1", "omega ~ x"], {"x": x, "y": y}, "zip").fit_mle()
    return fit, stats.poisson.logpmf(inside, inside.mean()).sum(), finite


def test_separation_that_the_test_does_not_prefer_is_only_mentioned():
    fit, separated, finite = zeros_at_one_end(0, 1.9)
    assert 0 < 2 * (separated - finite) < stats.chi2.ppf(0.95, 2)
    assert (fit.llf, fit.unbounded) == (pytest.approx(finite), [])
    assert f"at least {separated:.4f}" in fit.notes[0]


def test_separation_that_the_test_prefers_is_returned_and_its_finite_rival_named():
    fit, separated, finite = zeros_at_one_end(0, 1.8)
    assert 2 * (separated - finite) > stats.chi2.ppf(0.95, 2)
    assert fit.llf == pytest.approx(separated)
    assert "logit_omega[x]" in fit.unbounded
    assert "finite local maximum" in fit.notes[0]
    assert fit.maxima.llf[fit.maxima.finite].max() == pytest.approx(finite)


@pytest.mark.parametrize("family", ["zip", "zinb", "zigp", "zipig"])
def test_separation_across_several_predictors_is_found(family):
    rng = np.random.default_rng(38)
    x = rng.normal(size=(60, 4))
    along = x @ [1, -1, 1, -1]
    beyond = along >= np.sort(along)[-4]
    y = rng.poisson(2.5, 60) * ~beyond
    data = pd.DataFrame(x, columns=list("abcd")).assign(y=y)
    with allowing(bc.EstimateWarning):
        fit = bc.Model(["y ~ 1", "omega ~ a + b + c + d"], data, family).fit_mle()
    at_separation = stats.poisson.logpmf(y[~beyond], y[~beyond].mean()).sum()
    assert fit.maxima.llf.max() >= at_separation - 1e-6


@pytest.mark.parametrize("family", ["bp", "bgp", "bzip"])
def test_a_face_across_several_predictors_is_found(family):
    """Only the four rows on one face have a count of their own in the first response."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 4))
    along = x @ [1, -1, 1, -1]
    x[:4] += np.outer(along.max() + 0.05 - along[:4], [1, -1, 1, -1]) / 4
    shared, own = rng.poisson(4, 30), np.r_[[3] * 4, np.zeros(26, int)]
    y1, y2 = shared + own, shared + rng.poisson(30, 30)
    data = pd.DataFrame(x, columns=list("abcd")).assign(y1=y1, y2=y2)
    with allowing(bc.EstimateWarning):
        fit = bc.Model(["y1 ~ a + b + c + d", "y2 ~ 1"], data, family).fit_mle()

    def loss(params):
        k, rates = np.arange(20)[:, None], np.r_[params[2:], np.zeros(26)]
        own = stats.poisson.pmf(y1 - k, rates) * stats.poisson.pmf(y2 - k, params[1])
        return -np.log((own * stats.poisson.pmf(k, params[0])).sum(axis=0)).sum()

    on_face = -optimize.minimize(loss, [4, 30, 3, 3, 3, 3], bounds=[(1e-3, 50)] * 6).fun
    assert fit.maxima.llf.max() >= on_face - 1e-6
