"""Log CDFs and survival functions far into the tails, against SciPy and mpmath."""

import tracemalloc

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import differences
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

from bayescount import distributions
from bayescount.families import get_family
from bayescount.families.tails.sums import between, between_loop

FAST = {"mode": "FAST_COMPILE"}


def log_between(family, low, high, mu, other):
    ends, arguments = np.array([[low, high]]), np.array([[np.log(mu), other]])
    return between(get_family(family), ends, arguments).logp[0]


def nbinom(mu, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mu))


def gp_pmf(k, mu, delta):
    rate = mu * (1 - delta)
    u = rate + delta * k
    return rate * u ** (k - 1) * mp.exp(-u) / mp.factorial(k) if u > 0 else 0


def pig_pmf(k, mu, tau):
    z = mp.sqrt(1 + 2 * tau * mu) / tau
    bessel = mp.sqrt(2 * z / mp.pi) * mp.exp(1 / tau) * mp.besselk(k - 0.5, z)
    return bessel * (mu / (z * tau)) ** k / mp.factorial(k)


def zip_pmf(k, mu, omega):
    return omega * (k == 0) + (1 - omega) * mp.exp(-mu) * mu**k / mp.factorial(k)


PMF = {"gp": gp_pmf, "pig": pig_pmf, "zip": zip_pmf}


@pytest.mark.parametrize(
    ("mu", "alpha", "count"),
    [
        (1, 0.1, 0),
        (1, 0.1, 39),
        (1, 0.1, 250),
        (3000, 0.01, 40),
        (3000, 0.01, 3000),
        (5000, 30, 3),
        (5000, 30, 5_000_000),
        (1e6, 1e-4, 800_000),
        (1e6, 1e-4, 1_200_000),
        (1e9, 1e4, 5),
    ],
)
def test_both_tails_of_the_negative_binomial(mu, alpha, count):
    cdf, sf = nbinom(mu, alpha).cdf(count), nbinom(mu, alpha).sf(count)
    expected = [np.log(cdf), np.log1p(-cdf)] if cdf < 0.5 else [np.log1p(-sf), np.log(sf)]
    found = [log_between("nb", *ends, mu, alpha) for ends in [(0, count), (count + 1, np.inf)]]
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "mu", "other", "count"),
    [
        ("gp", 2, 0.3, 150),
        ("gp", 2, 0.99, 2000),
        ("gp", 900, 0.2, 100),
        ("gp", 900, 0.2, 1500),
        ("pig", 1, 0.1, 90),
        ("pig", 40, 30, 120),
        ("pig", 2000, 0.01, 60),
        ("zip", 1, 0.3, 60),
        ("zip", 800, 0.3, 0),
        ("zip", 800, 0.95, 700),
        ("zip", 800, 0.3, 1500),
    ],
)
def test_both_tails_of_the_other_families(family, mu, other, count):
    with mp.workdps(150):
        cdf = mp.fsum(PMF[family](k, mp.mpf(mu), mp.mpf(other)) for k in range(count + 1))
        expected = [float(mp.log(cdf)), float(mp.log1p(-cdf))]
    found = [log_between(family, *ends, mu, other) for ends in [(0, count), (count + 1, np.inf)]]
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("ends", [(0, 1), (0, 3), (2, np.inf), (0, np.inf)])
def test_an_underdispersed_gp_sums_the_probabilities_that_it_has(ends):
    total = sum(gp_pmf(k, 1.5, -0.55) for k in range(10) if ends[0] <= k <= ends[1])
    assert log_between("gp", *ends, 1.5, -0.55) == pytest.approx(float(mp.log(total)))
    assert log_between("gp", 5, np.inf, 1.5, -0.55) == -np.inf


def test_ordered_levels_end_at_the_last():
    family = get_family("ordered_probit", levels=("a", "b", "c"))
    found = between(family, np.array([[0, 1], [1, np.inf]]), np.array([[0.4, 1.5]] * 2)).logp
    assert_allclose(found, [stats.norm.logcdf(1.1), stats.norm.logsf(-0.4)])


@pytest.mark.parametrize("ends", [(0, 2), (0, 900), (3, np.inf), (900, np.inf), (200, 700)])
def test_derivatives_of_a_sum(ends):
    def expected(point):
        counts = np.arange(ends[0], min(ends[1], 20_000) + 1)
        return logsumexp(nbinom(np.exp(point[0]), point[1]).logpmf(counts))

    point = np.array([4.0, 0.7])
    rows = between(get_family("nb"), np.array([ends]), point[None])
    hessian = differences(lambda p: differences(expected, p, 3e-4), point, 3e-4)
    assert_allclose(rows.gradient[0], differences(expected, point), rtol=1e-6, atol=1e-8)
    assert_allclose(rows.symmetric_hessian()[0], hessian, rtol=1e-4, atol=1e-5)


def test_values_at_and_beyond_the_ends():
    rv, values = distributions.NegativeBinomial.dist(3, 0.5), [-np.inf, -2, 0, 2.5, np.inf]
    x = pt.dvector()
    assert_allclose(pm.logcdf(rv, x).eval({x: values}, **FAST), nbinom(3, 0.5).logcdf(values))
    assert_allclose(pm.logccdf(rv, x).eval({x: values}, **FAST), nbinom(3, 0.5).logsf(values))
    assert pm.logcdf(distributions.NegativeBinomial.dist(0, 0.5), 0).eval(**FAST) == 0


def test_censoring_far_in_the_tail():
    rv = pm.Censored.dist(distributions.NegativeBinomial.dist(1, 0.1), lower=1, upper=40)
    exact = nbinom(1, 0.1)
    expected = [exact.logcdf(1), exact.logpmf(7), exact.logsf(39)]
    assert_allclose(pm.logp(rv, [1, 7, 40]).eval(), expected, rtol=1e-12)


@pytest.mark.parametrize(("lower", "upper"), [(1, None), (500, None), (None, 505), (500, 600)])
@pytest.mark.parametrize("mu", [1.0, 20_000.0])
def test_truncation_far_in_either_tail(lower, upper, mu):
    def expected(point):
        counts = np.arange(lower or 0, (upper or 200_000) + 1)
        return nbinom(*point).logpmf(503) - logsumexp(nbinom(*point).logpmf(counts))

    x = pt.dvector()
    logp = pm.logp(
        pm.Truncated.dist(distributions.NegativeBinomial.dist(x[0], x[1]), lower, upper), 503
    )
    value, gradient = pytensor.function([x], [logp, pt.grad(logp, x)], **FAST)([mu, 0.05])
    assert value == pytest.approx(expected([mu, 0.05]), rel=1e-10)
    assert_allclose(gradient, differences(expected, [mu, 0.05]), rtol=1e-5, atol=1e-6)


def test_truncation_of_other_distributions_is_left_to_pymc():
    logp = pm.logp(pm.Truncated.dist(pm.Poisson.dist(2), lower=1), 3).eval(**FAST)
    assert logp == pytest.approx(stats.poisson.logpmf(3, 2) - stats.poisson.logsf(0, 2))


def test_memory_does_not_grow_with_the_count():
    counts = pt.dvector()
    logcdf = pm.logcdf(distributions.NegativeBinomial.dist(1e5, 0.5), counts)
    function = pytensor.function([counts], logcdf, **FAST)
    function([1.0])
    tracemalloc.start()
    found = function(np.full(50, 1e5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, nbinom(1e5, 0.5).logcdf(1e5))
    assert peak < 8 * 1e5


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.slow
def test_nuts_on_censored_and_truncated_counts(sampler):
    rng = np.random.default_rng(0)
    censored = np.minimum(nbinom(6, 0.5).rvs(150, random_state=rng), 7)
    truncated = nbinom(6, 0.5).rvs(150, random_state=rng)
    truncated = truncated[truncated >= 3]

    def loss(log_mu):
        distribution = nbinom(np.exp(log_mu), 0.5)
        first = np.where(censored == 7, distribution.logsf(6), distribution.logpmf(censored))
        return -first.sum() - (distribution.logpmf(truncated) - distribution.logsf(2)).sum()

    with pm.Model():
        counts = distributions.NegativeBinomial.dist(pt.exp(pm.Normal("log_mu", 0, 10)), 0.5)
        pm.Censored("censored", counts, lower=None, upper=7, observed=censored)
        pm.Truncated("truncated", counts, lower=3, observed=truncated)
        options = {"chains": 1, "nuts_sampler": sampler, "random_seed": 1, "progressbar": False}
        draws = pm.sample(400, tune=200, **options).posterior["log_mu"]
    best = optimize.minimize_scalar(loss, bounds=(0, 3)).x
    assert float(draws.mean()) == pytest.approx(best, abs=0.02)


def test_a_sum_leaves_the_padding_of_a_wider_margin_alone():
    """In a pair, both margins write into arrays that have the width of the wider."""
    logp, gradient, hessian = np.empty(1), np.full((1, 3), 7.0), np.full((1, 3, 3), 7.0)
    ends, log_mean = np.array([[0.0, 0.0]]), np.log([[2.0]])
    between_loop(get_family("poisson"))(ends, log_mean, 0.0, 0.0, logp, gradient, hessian)
    assert [logp[0], gradient[0, 0], hessian[0, 0, 0]] == pytest.approx([-2, -2, -2])
    assert (gradient[0, 1:] == 7).all() and (hessian[0, 1:] == 7).all()
