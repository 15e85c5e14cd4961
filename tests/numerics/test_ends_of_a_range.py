"""Counts at the ends of a truncated or censored range: separation, and deviance residuals."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import gammaln, logsumexp

import bayescount as bc
from bayescount.families import get_family

LOW, SLOPE = [1, 2, 3, 4, 2, 0] * 2, "beta_y[f[T.b]]"
slow = pytest.mark.slow


def two_levels(other):
    return pd.DataFrame({"y": LOW + [other] * 8, "f": ["a"] * 12 + ["b"] * 8, "g": [*"uvwxy"] * 4})


def separated(formula, table, family, cause="as good as infinite in 8 of 20", **options):
    with pytest.warns(bc.EstimateWarning, match="no finite estimate") as caught:
        fit = bc.Model(formula, table, family, **options).fit_mle()
    assert cause in str(caught[0].message)
    assert (fit.converged, fit.bse[SLOPE]) == (True, np.inf)
    return fit


def poisson_up_to(highest, counts):
    """The maximum of a truncated Poisson's log-likelihood, and its ln μ."""

    def loss(eta):
        distribution = stats.poisson(np.exp(eta))
        return -(distribution.logpmf(counts) - distribution.logcdf(highest)).sum()

    found = optimize.minimize_scalar(loss, (0, 1))
    return -found.fun, found.x


@pytest.mark.parametrize(
    "family",
    ["poisson", "nb", "zip", *(pytest.param(f, marks=slow) for f in ("nb1", "gp2", "pig"))],
)
def test_a_level_at_the_upper_end_is_separated(family):
    """Each family ends as the Poisson here, and the supremum is the likelihood of level a alone."""
    fit = separated("y ~ f", two_levels(6), family, truncated=(0, 6))
    assert fit.unbounded == [SLOPE]
    assert_allclose([fit.llf, fit.params.iloc[0]], poisson_up_to(6, LOW), atol=1e-5)
    assert_allclose(fit.predict().y[12:], 6, atol=1e-4)


def test_the_upper_end_of_a_long_range():
    fit = separated("y ~ f", two_levels(500), "poisson", truncated=(0, 500))
    assert fit.llf == pytest.approx(stats.poisson.logpmf(LOW, 2).sum(), abs=1e-5)


def test_the_upper_end_with_a_zero_part_that_separates_too():
    fit = separated(["y ~ f", "omega ~ f"], two_levels(6), "zip", truncated=(0, 6))
    assert fit.unbounded == [SLOPE, "logit_omega[f[T.b]]"]


def test_the_upper_end_with_random_effects():
    fit = separated("y ~ f + (1 | g)", two_levels(6), "poisson", truncated=(0, 6))
    z, (eta, _, sd) = np.linspace(-8, 8, 801), fit.params
    distribution = stats.poisson(np.exp(eta + sd * z))
    logp = pd.DataFrame(distribution.logpmf(np.array(LOW)[:, None]) - distribution.logcdf(6))
    by_group = logp.groupby(two_levels(6).g[:12]).sum() + stats.norm.logpdf(z)
    assert fit.llf == pytest.approx(logsumexp(by_group, b=z[1] - z[0], axis=1).sum(), abs=1e-3)


@pytest.mark.parametrize(("low", "truncated"), [(6, None), (5, (0, 9))])
def test_a_level_that_is_wholly_right_censored(low, truncated):
    table = two_levels(low).assign(high=LOW + [np.inf] * 8)
    fit = separated("y ~ f", table, "poisson", censored="high", truncated=truncated)
    assert fit.llf == pytest.approx(poisson_up_to(9 if truncated else 99, LOW)[0], abs=1e-5)


@pytest.mark.parametrize(
    ("family", "truncated", "count", "cause"),
    [
        ("poisson", (1, None), 1, "μ, the mean of y before any truncation, is 0"),
        ("hurdle_poisson", None, 1, "μ, the mean of y before any truncation, is 0"),
        ("poisson", (0, 6), 0, ": the mean of y is 0"),
    ],
)
def test_only_a_mean_of_0_is_called_one(family, truncated, count, cause):
    table = two_levels(count).query("y > 0" if truncated == (1, None) else "y >= 0")
    separated("y ~ f", table, family, cause, truncated=truncated)


@pytest.mark.parametrize("eta", [9.0, 14.0, 20.0, 50.0])
def test_probabilities_far_above_the_range(eta):
    counts, family = np.arange(7), get_family("poisson", ends=(0.0, 6.0))
    terms = [mp.exp(k * mp.mpf(eta)) / mp.factorial(k) for k in range(7)]
    chances = [term / mp.fsum(terms) for term in terms]
    rows = family.evaluate(counts[:, None], np.full((7, 1), eta))
    assert_allclose(rows.logp, [float(mp.log(p)) for p in chances], rtol=1e-5, atol=1e-8)
    gap = float(mp.fsum((6 - k) * p for k, p in enumerate(chances)))
    assert_allclose([rows.gradient[6, 0], -rows.hessian[6, 0, 0]], gap, rtol=5e-3)


@pytest.mark.parametrize("ends", [(0, 7), (2, 7)])
def test_deviance_residuals_take_the_supremum_over_mu(ends):
    """A negative binomial's pmf is Γ(k + 1/α)/k!·q^k, where μ moves q within (0, 1)."""
    rng, counts = np.random.default_rng(3), np.arange(ends[0], ends[1] + 1)
    y = rng.negative_binomial(1.5, 0.35, 400)
    y = y[np.isin(y, counts)]
    fit = bc.Model("y ~ 1", {"y": y}, "nb", truncated=ends).fit_mle()
    alpha, mu = fit.params["alpha"], np.exp(fit.params.iloc[0])
    log_q = np.r_[-np.geomspace(1e-12, 50, 40_000), np.log(alpha * mu / (1 + alpha * mu))]
    logp = gammaln(counts + 1 / alpha) - gammaln(counts + 1) + log_q[:, None] * counts
    logp -= logsumexp(logp, axis=1, keepdims=True)
    assert logp[:, -1].max() < -0.5
    expected = 2 * (logp.max(axis=0) - logp[-1])[y - ends[0]]
    assert_allclose(fit.residuals("deviance").y ** 2, expected, atol=1e-5)


def test_deviance_residuals_of_censored_counts():
    low, high = [0, 1, 1, 9, 0, 14, 2, 30, 6, 0], [0, 1, 9000, np.inf, 3, 14, 2, 30, 6, 0]
    fit = bc.Model("y ~ 1", {"y": low, "high": high}, "nb", censored="high").fit_mle()
    mu = np.exp(np.r_[np.linspace(-30, 60, 18_001), fit.params.iloc[0]])[:, None]
    distribution = stats.nbinom(1 / fit.params["alpha"], 1 / (1 + fit.params["alpha"] * mu))
    logp = np.log(
        np.maximum(distribution.cdf(high) - distribution.cdf(np.subtract(low, 1)), 1e-300)
    )
    expected = 2 * (logp.max(axis=0) - logp[-1])
    assert_allclose(fit.residuals("deviance").y ** 2, expected, atol=1e-5)
