"""The kernels against 50-digit arithmetic, and each family against itself."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from cases import ALL, FURTHER, differences
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayescount.families import get_family
from bayescount.families.kernels.jet import seeds

mp.mp.dps = 50


def poisson(y, rate):
    return rate**y * mp.exp(-rate) / mp.factorial(y)


def gp(y, rate, delta):
    return rate * (rate + delta * y) ** (y - 1) * mp.exp(-rate - delta * y) / mp.factorial(y)


def powers(y, etas):
    return mp.fprod(mp.exp(k * eta) / mp.factorial(k) for k, eta in zip(y, etas, strict=True))


def gamma_mixed(y, *p):
    s, m, alpha = sum(y), sum(map(mp.exp, p[:-1])), p[-1]
    rising = (
        mp.fprod(1 + alpha * r for r in range(s)) if s < 999 else mp.rf(1 / alpha, s) * alpha**s
    )
    return powers(y, p[:-1]) * rising * (1 + alpha * m) ** (-s - 1 / alpha)


def inverse_gaussian_mixed(y, *p):
    s, m, tau = sum(y), sum(map(mp.exp, p[:-1])), p[-1]
    z = mp.sqrt(1 + 2 * tau * m) / tau
    terms = [mp.mpf(1)]  # K of half-integer order is a finite sum
    for k in range(1, s):
        terms.append(terms[-1] * (s - 1 + k) * (s - k) / (2 * k * z))
    bessel = mp.exp(1 / tau - z) * mp.fsum(terms)
    return bessel * (z * tau) ** -s * powers(y, p[:-1])


def shared(y, l1, l2, l0, d1=0, d2=0, d0=0):
    return mp.fsum(
        gp(y[0] - k, l1, d1) * gp(y[1] - k, l2, d2) * gp(k, l0, d0) for k in range(min(y) + 1)
    )


def inflated(base):
    return lambda y, *p: p[-1] * (sum(y) == 0) + (1 - p[-1]) * base(y, *p[:-1])


def hurdle(base):
    return lambda y, *p: (
        (1 - p[-1]) * base(y, *p[:-1]) / (1 - base([0], *p[:-1])) if y[0] else p[-1]
    )


def probit(y, eta, *cuts):
    ends = [-mp.inf, 0, *cuts, mp.inf]
    low, high = ends[y[0]] - eta, ends[y[0] + 1] - eta
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


def logit(y, eta, *cuts):
    ends = [1 / (1 + mp.exp(eta - cut)) for cut in (-mp.inf, 0, *cuts, mp.inf)]
    return ends[y[0] + 1] - ends[y[0]]


def gp2(y, eta, alpha):
    rate = 1 / (mp.exp(-eta) + alpha)
    return gp(y[0], rate, alpha * rate)


def conway_maxwell(y, eta, nu):
    """The COM-Poisson pmf, with λ found by Newton's method on sums of every term."""
    mu = mp.exp(eta)
    reach = int(60 * mp.sqrt(min(mu / (nu + 1e-9), mu + mu**2)) + 60)
    reach = min(reach, int(16 * mp.sqrt(mu / (nu + 1e-9))) + 60) if mu > 1000 else reach
    counts = range(max(int(mu) - reach, 0), int(mu) + reach)
    logs, log_rate = [nu * mp.loggamma(k + 1) for k in counts], mp.log(mu) + (nu - 1) * mp.log1p(mu)
    for _ in range(200):
        weights = [mp.exp(k * log_rate - log) for k, log in zip(counts, logs, strict=True)]
        total = mp.fsum(weights)
        mean = mp.fdot(weights, counts) / total
        step = (mu - mean) / (mp.fdot(weights, [k * k for k in counts]) / total - mean**2)
        if abs(step) < mp.eps * 1e15:
            return mp.exp(y[0] * log_rate - nu * mp.loggamma(y[0] + 1)) / total
        log_rate += max(-1, min(step, 1))
    raise AssertionError


EXACT = {
    "nb1": lambda y, eta, alpha: gamma_mixed(y, eta, alpha / mp.exp(eta)),
    "nbp": lambda y, eta, alpha, power: gamma_mixed(y, eta, alpha * mp.exp((power - 2) * eta)),
    "gp2": gp2,
    "com_poisson": conway_maxwell,
    "hurdle_gp2": hurdle(gp2),
    "ordered_logit": logit,
    "poisson": lambda y, eta: poisson(y[0], mp.exp(eta)),
    "gp": lambda y, eta, delta: gp(y[0], mp.exp(eta) * (1 - delta), delta),
    "nb": gamma_mixed,
    "bnb": gamma_mixed,
    "pig": inverse_gaussian_mixed,
    "bpig": inverse_gaussian_mixed,
    "bp": shared,
    "bgp": shared,
    "ordered_probit": probit,
}
EXACT |= {
    f"zi{n}".replace("oisson", ""): inflated(EXACT[n]) for n in ("poisson", "nb", "gp", "pig")
}
EXACT |= {"bzip": inflated(shared), "hurdle_poisson": hurdle(EXACT["poisson"])}
EXACT |= {"hurdle_negative_binomial": hurdle(gamma_mixed), "zinb1": inflated(EXACT["nb1"])}

TYPICAL = {
    "poisson": [1.1],
    "nb": [1.1, 0.6],
    "gp": [1.1, 0.3],
    "pig": [1.1, 0.6],
    "zip": [1.1, 0.25],
    "zinb": [1.1, 0.6, 0.25],
    "zigp": [1.1, 0.3, 0.25],
    "zipig": [1.1, 0.6, 0.25],
    "hurdle_poisson": [0.2, 0.25],
    "hurdle_negative_binomial": [0.2, 1.5, 0.25],
    "bp": [1.5, 0.8, 0.6],
    "bgp": [1.5, 0.8, 0.6, 0.1, 0.3, 0.2],
    "bpig": [0.4, 0.9, 0.5],
    "bnb": [0.4, 0.9, 0.5],
    "bzip": [1.5, 0.8, 0.6, 0.25],
    "ordered_probit": [0.4, 0.7, 1.5],
    "ordered_logit": [0.4, 0.7, 1.5],
    "nb1": [1.1, 0.8],
    "nbp": [1.1, 0.6, 1.4],
    "gp2": [1.1, 0.12],
    "com_poisson": [1.1, 1.7],
    "zinb1": [1.1, 0.8, 0.25],
    "hurdle_gp2": [0.2, 0.3, 0.25],
}
EDGES = [
    *(
        (name, [y], [1.5, v])
        for name in ("nb", "pig")
        for y in (7, 17, 40, 41, 300)
        for v in (1e-9, 2e-3, 0.7, 1e4)
    ),
    ("nb", [100000], [11.4, 0.01]),
    ("bpig", [900, 1100], [6.8, 7.0, 0.025]),
    ("gp", [7], [1.5, -0.1]),
    ("bp", [3, 2], [1.5, 0.8, 1e-14]),
    ("bp", [2, 5], [1e-14, 0.8, 1.0]),
    ("bp", [400, 390], [20.0, 30.0, 350.0]),
    ("bgp", [6, 9], [1.5, 0.8, 1e-14, 0.0, 0.4, 0.7]),
    ("bgp", [150, 150], [5.0, 5.0, 1.0, 0.95, 0.95, 0.95]),
    ("bgp", [120, 140], [60.0, 60.0, 1e-14, 0.0, 0.1, 0.9]),
    ("hurdle_poisson", [1], [-12.0, 0.3]),
    ("ordered_probit", [1], [-45.0, 0.7, 1.5]),
    ("ordered_probit", [2], [45.0, 0.7, 1.5]),
    ("ordered_logit", [1], [-45.0, 0.7, 1.5]),
    ("ordered_logit", [2], [45.0, 0.7, 1.5]),
    ("nb1", [100000], [11.4, 30.0]),
    ("nb1", [4], [-9.0, 1e-7]),
    ("nbp", [3], [11.4, 0.01, 2.5]),
    ("gp2", [100000], [9.0, 0.01]),
    ("gp2", [4], [1.1, -0.12]),
    ("com_poisson", [0], [-12.0, 0.4]),
    ("com_poisson", [40], [0.3, 0.02]),
    ("com_poisson", [3], [0.4, 12.0]),
]


def family_named(name, rates="component"):
    return get_family(name, rates, tuple("abcd") if name.startswith("ordered") else ())


def typical_cases():
    for name, p in TYPICAL.items():
        for y in ([0, 0], [1, 0], [3, 2]):
            yield name, y[: family_named(name).responses], p


def assert_derivatives(family, exact, y, p):
    rows, size = family.evaluate(np.array([y]), np.array([p])), len(p)

    def derivative(*positions):
        orders = [positions.count(k) for k in range(size)]
        return float(mp.diff(lambda *q: mp.log(exact(y, *q)), [mp.mpf(v) for v in p], orders))

    assert_allclose(rows.logp[0], derivative(), rtol=1e-10)
    assert_allclose(rows.gradient[0], [derivative(k) for k in range(size)], rtol=1e-7, atol=1e-9)
    for i, j in zip(*np.tril_indices(size), strict=True):
        assert_allclose(rows.hessian[0, i, j], derivative(i, j), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("name", "y", "p"), [*typical_cases(), *EDGES], ids=str)
def test_value_and_derivatives_match_mpmath(name, y, p):
    assert_derivatives(family_named(name), EXACT[name], y, p)


@pytest.mark.parametrize(
    ("mu", "nu"), [(1e-9, 3), (0.999, 40), (7.5, 0), (300, 0.001), (300, 5), (100_000, 1.6)]
)
def test_conway_maxwell_matches_mpmath_in_both_tails(mu, nu):
    """The ratios of the probabilities follow from those of two counts."""
    y = np.unique([0, 1, 2, int(mu), int(1.1 * mu), 100_000, 150_000])
    found = get_family("com_poisson").logpmf(y[:, None], np.tile([np.log(mu), nu], (len(y), 1)))
    zero, one = (mp.log(conway_maxwell([k], mp.log(mu), mp.mpf(nu))) for k in (0, 1))
    exact = [float(zero + int(k) * (one - zero) - nu * mp.loggamma(int(k) + 1)) for k in y]
    assert_allclose(found, exact, rtol=1e-8)


def test_three_responses_share_one_random_effect():
    for name, exact in (("mnb", gamma_mixed), ("mpig", inverse_gaussian_mixed)):
        assert_derivatives(get_family(name, responses=3), exact, [3, 0, 50], [1, 0.2, 3, 0.4])


@pytest.mark.parametrize("name", ["bp", "bgp"])
def test_total_rates_match_mpmath(name):
    def exact(y, t1, t2, l0, *deltas):
        return shared(y, t1 - l0, t2 - l0, l0, *deltas)

    assert_derivatives(family_named(name, "total"), exact, [3, 2], TYPICAL[name])


@pytest.mark.parametrize("name", ["nb", "pig"])
def test_no_dispersion_is_poisson_with_the_limiting_score(name):
    y = np.array([0.0, 3, 30, 90])
    rows = family_named(name).evaluate(y[:, None], np.tile([np.log(4.5), 0], (4, 1)))
    assert_allclose(rows.logp, stats.poisson.logpmf(y, 4.5), rtol=1e-13)
    assert_allclose(rows.gradient[:, 1], ((y - 4.5) ** 2 - y) / 2, rtol=1e-11)


CONSISTENT = [*TYPICAL.items(), ("gp", [3.0, -0.6]), ("zigp", [3.0, -0.6, 0.2])]
CONSISTENT += [("gp2", [3.0, -0.02]), ("com_poisson", [1.1, 0.0]), ("com_poisson", [0.4, 9.0])]
CONSISTENT += [("hurdle_com_poisson", [-4.0, 0.5, 0.3]), ("hurdle_nbp", [0.2, 0.6, 1.4, 0.3])]


@pytest.mark.parametrize(("name", "p"), CONSISTENT, ids=str)
def test_probabilities_moments_margins_and_draws_agree(name, p):
    family, arguments = family_named(name), np.array([p])
    largest = 3 if family.response_type.is_ordinal else 150
    outcomes = np.array(list(product(range(largest + 1), repeat=family.responses)))
    pmf = family.pmf_at(outcomes, arguments)[0]
    assert_allclose(pmf.sum(), 1, atol=1e-10)
    assert_allclose(np.ravel(family.moments.mean(*arguments.T)), pmf @ outcomes, rtol=1e-8)
    covariance = np.cov(outcomes.T, aweights=pmf, ddof=0)
    assert_allclose(
        np.ravel(family.moments.covariance(*arguments.T)), np.ravel(covariance), rtol=1e-7
    )
    for j, column in enumerate(outcomes.T):
        assert_allclose(
            family.marginal_pmf(j, largest, arguments)[0], np.bincount(column, pmf), atol=1e-12
        )

    draws = family.sample(np.random.default_rng(1), np.tile(p, (60_000, 1)))
    seen = np.bincount(
        np.ravel_multi_index(draws.T, [largest + 1] * family.responses), minlength=len(pmf)
    )
    common = pmf * len(draws) > 10
    observed, expected = seen[common], pmf[common] * len(draws)
    assert stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), common.sum()) > 1e-3


def test_truncation_error_of_the_underdispersed_gp_is_as_stated():
    mu = np.geomspace(0.01, 60, 400)
    lowest = np.where(mu < 2, -mu / (4 - np.minimum(mu, 2)), -1)
    for share in np.linspace(0.05, 1, 20):
        pmf = family_named("gp").marginal_pmf(0, 200, np.column_stack([np.log(mu), share * lowest]))
        assert np.abs(pmf.sum(axis=1) - 1).max() < 0.005


@pytest.mark.parametrize("name", [*ALL, *FURTHER])
def test_jets_differentiate_the_mean(name):
    family, p = family_named(name), TYPICAL[name]

    def jet(point):
        return family.moments.mean(*seeds(np.array([point])))[-1]

    gradient = differences(lambda point: family.moments.mean(*point[:, None])[-1][0], p)
    assert_allclose(jet(p).gradient[:, 0], gradient, rtol=1e-7, atol=1e-9)
    hessian = differences(lambda point: jet(point).gradient[:, 0], p)
    assert_allclose(jet(p).hessian[..., 0], hessian, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", [*ALL, *FURTHER])
@settings(max_examples=150)
@given(data=st.data())
def test_log_probabilities_are_never_nan_or_positive(name, data):
    family = family_named(name)
    count = st.integers(
        0,
        3 if family.response_type.is_ordinal else 10**5 if family.response_link == "log" else 10**9,
    )
    y = [data.draw(count) for _ in range(family.responses)]
    rate = st.floats(-700, 700) if family.response_link == "identity" else st.floats(0, 1e300)
    p = [data.draw(rate) for _ in range(family.responses)]
    p += [data.draw(st.floats(q.lower, min(q.upper, 1e300))) for q in family.parameters]
    assert family.logpmf(np.array([y]), np.array([p]))[0] <= 0


def test_draws_of_a_nearly_critical_generalized_poisson_match_its_pmf():
    family, p = get_family("gp2"), [14.0, 0.3]
    draws = family.sample(np.random.default_rng(0), np.tile(p, (20_000, 1)))[:, 0]
    k = np.arange(3_000_000)
    rate = 1 / (np.exp(-p[0]) + p[1])
    u = rate * (1 + p[1] * k)
    cdf = np.exp(np.log(rate / u) + stats.poisson.logpmf(k, u)).cumsum()
    for count in (3, 100, 10_000, 300_000, 2_999_999):
        assert stats.binomtest(int((draws <= count).sum()), len(draws), cdf[count]).pvalue > 1e-3


def test_rounding_does_not_let_gp2_past_its_bound_at_a_huge_mean():
    assert get_family("gp2").logpmf(np.zeros((1, 1)), np.array([[60, -1e-17]]))[0] == -np.inf
