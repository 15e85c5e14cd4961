"""The kernels against 50-digit arithmetic, and each family against itself."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from cases import ALL, differences
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayescount.families import get_family
from bayescount.families.jet import seeds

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


EXACT = {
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
EXACT["hurdle_negative_binomial"] = hurdle(gamma_mixed)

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
]


def family_named(name, rates="component"):
    return get_family(name, rates, tuple("abcd") if name == "ordered_probit" else ())


def typical_cases():
    for name, p in TYPICAL.items():
        for y in ([0, 0], [1, 0], [3, 2]):
            yield name, y[: family_named(name).responses], p


def assert_derivatives(family, exact, y, p):
    rows, size = family.evaluate(np.array([y]), np.array([p])), len(p)

    def derivative(*slots):
        orders = [slots.count(k) for k in range(size)]
        return float(mp.diff(lambda *q: mp.log(exact(y, *q)), [mp.mpf(v) for v in p], orders))

    assert_allclose(rows.logp[0], derivative(), rtol=1e-10)
    assert_allclose(rows.gradient[0], [derivative(k) for k in range(size)], rtol=1e-7, atol=1e-9)
    for i, j in zip(*np.tril_indices(size), strict=True):
        assert_allclose(rows.hessian[0, i, j], derivative(i, j), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("name", "y", "p"), [*typical_cases(), *EDGES], ids=str)
def test_value_and_derivatives_match_mpmath(name, y, p):
    assert_derivatives(family_named(name), EXACT[name], y, p)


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


@pytest.mark.parametrize(("name", "p"), CONSISTENT, ids=str)
def test_probabilities_moments_margins_and_draws_agree(name, p):
    family, arguments = family_named(name), np.array([p])
    top = 3 if family.ordinal else 150
    outcomes = np.array(list(product(range(top + 1), repeat=family.responses)))
    pmf = family.pmf_at(outcomes, arguments)[0]
    assert_allclose(pmf.sum(), 1, atol=1e-10)
    assert_allclose(np.ravel(family.moments.mean(*arguments.T)), pmf @ outcomes, rtol=1e-8)
    covariance = np.cov(outcomes.T, aweights=pmf, ddof=0)
    assert_allclose(
        np.ravel(family.moments.covariance(*arguments.T)), np.ravel(covariance), rtol=1e-7
    )
    for j, column in enumerate(outcomes.T):
        assert_allclose(
            family.marginal_pmf(j, top, arguments)[0], np.bincount(column, pmf), atol=1e-12
        )

    draws = family.sample(np.random.default_rng(1), np.tile(p, (60_000, 1)))
    seen = np.bincount(
        np.ravel_multi_index(draws.T, [top + 1] * family.responses), minlength=len(pmf)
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


@pytest.mark.parametrize("name", ALL)
def test_jets_differentiate_the_mean(name):
    family, p = family_named(name), TYPICAL[name]

    def jet(point):
        return family.moments.mean(*seeds(np.array([point])))[-1]

    slopes = differences(lambda point: family.moments.mean(*point[:, None])[-1][0], p)
    assert_allclose(jet(p).gradient[:, 0], slopes, rtol=1e-7, atol=1e-9)
    bends = differences(lambda point: jet(point).gradient[:, 0], p)
    assert_allclose(jet(p).hessian[..., 0], bends, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=150)
@given(data=st.data())
def test_log_probabilities_are_never_nan_or_positive(name, data):
    family = family_named(name)
    count = st.integers(
        0, 3 if family.ordinal else 10**5 if family.response_link == "log" else 10**9
    )
    y = [data.draw(count) for _ in range(family.responses)]
    rate = st.floats(-700, 700) if family.response_link == "identity" else st.floats(0, 1e300)
    p = [data.draw(rate) for _ in range(family.responses)]
    p += [data.draw(st.floats(q.lower, min(q.upper, 1e300))) for q in family.parameters]
    assert family.logpmf(np.array([y]), np.array([p]))[0] <= 0
