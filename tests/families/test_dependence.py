"""Joined margins against mpmath, which takes the definitions as they stand, at many digits."""

from functools import cache
from itertools import product

import mpmath as mp
import numpy as np
import pytest
from cases import differences
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtri_exp

from bayescount.families import get_family
from bayescount.families.tails.quantiles import quantiles


@cache
def side(count, mu, alpha):
    """(mass, sign) of the two cuts around a count: below a cut if the sign is -1, else above it."""
    mu, alpha = mp.mpf(mu), mp.mpf(alpha)
    if alpha:
        r, q = 1 / alpha, alpha * mu / (1 + alpha * mu)
        point = mp.binomial(r + count - 1, count) * q**count * (1 - q) ** r
    else:
        point = mp.exp(-mu) * mu**count / mp.factorial(count)

    def ratio(k):
        return mu * (1 + alpha * k) / (1 + alpha * mu) / (k + 1)

    sign, k, term, tail = 1 if count > mu else -1, count, point, mp.mpf(0)
    while k + sign >= 0 and term > 1e-25 * tail:
        term = term * ratio(k) if sign > 0 else term / ratio(k - 1)
        k, tail = k + sign, tail + term
    return tail, tail + point, sign


def exact_frank(first, second, theta):
    with mp.workdps(int(40 + abs(theta) - mp.log10((first[1] - first[0]) * second[1]) * 1.1)):
        u, v = (sorted(m if sign < 0 else 1 - m for m in ends) for *ends, sign in (first, second))
        return mp.log(
            sum(
                (-1) ** (i + j + 1)
                * mp.log1p(mp.expm1(-theta * u[i]) * mp.expm1(-theta * v[j]) / mp.expm1(-theta))
                for i, j in product((0, 1), repeat=2)
            )
            / theta
        )


def normal_score(mass):
    if mass == 0:
        return -mp.inf
    z = mp.mpf(ndtri_exp(float(mp.log(mass))))
    for _ in range(3):
        z -= (mp.ncdf(z) - mass) / mp.npdf(z)
    return z


def exact_gaussian(first, second, rho):
    (a, b), (c, d) = (
        sorted(-sign * normal_score(m) for m in ends) for *ends, sign in (first, second)
    )
    s = mp.sqrt(1 - mp.mpf(rho) ** 2)

    def integrand(z):
        low, high = (c - rho * z) / s, (d - rho * z) / s
        return mp.npdf(z) * (
            mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)
        )

    low, high = max(a, min(b, d / rho, c / rho, 0) - 12, min(b, -abs(d)) - 12), b
    for _ in range(6):  # close in on where the mass is
        grid = mp.linspace(low, high, 17)
        densities = list(map(integrand, grid))
        kept = [j for j, density in enumerate(densities) if density > 1e-16 * max(densities)]
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 16)]
    scale, grid = max(densities), mp.linspace(low, high, 9)
    return mp.log(scale * mp.quad(lambda z: integrand(z) / scale, grid, method="gauss-legendre"))


#: For each margin: the count, the mean and alpha.
PAIRS = [
    ((0, 3, 0.5), (0, 2, 1)),
    ((2, 3, 0.5), (7, 2, 6)),
    ((0, 0.01, 0), (1, 0.02, 2)),
    ((0, 0.3, 0), (0, 60, 0)),
    ((150, 3, 0.5), (0, 2, 1)),
    ((200, 3, 0), (190, 2, 0.1)),
    ((2500, 3000, 0.5), (1, 2, 1)),
    ((2500, 3000, 0.02), (3300, 3000, 0.04)),
    ((100_000, 100_000, 0), (99_000, 100_000, 1e-5)),
    ((100_000, 70_000, 1e-3), (80_000, 100_000, 1e-4)),
    ((3, 4000, 0.01), (100_000, 3, 2)),
]


def at(name, first, second, value):
    arguments = [np.log(first[1]), np.log(second[1]), first[2], second[2], value]
    return get_family(name), np.array([[first[0], second[0]]]), np.array([arguments])


@pytest.mark.parametrize(("first", "second"), PAIRS, ids=str)
@mp.workdps(30)
def test_copulas_match_mpmath_far_into_the_tails(first, second):
    sides = side(*first), side(*second)
    for name, exact, values in (
        ("gaussian", exact_gaussian, (-0.99, -0.3, 0.6, 0.99)),
        ("frank", exact_frank, (-40, -1e-7, 2, 100)),
    ):
        for value in values:
            family, y, arguments = at(f"{name}(nb+nb)", first, second, value)
            expected = float(exact(*sides, value))
            assert_allclose(
                family.logpmf(y, arguments), expected, rtol=1e-8, err_msg=f"{name} {value}"
            )


@pytest.mark.parametrize(("first", "second"), PAIRS[:8], ids=str)
def test_a_summed_tail_agrees_with_the_continued_fraction(first, second):
    """A zero-inflated margin with no extra zeros takes the path of any other family."""
    for name in ("gaussian", "frank"):
        family, y, arguments = at(f"{name}(nb+nb)", first, second, 0.6)
        summed = get_family(f"{name}(zinb+zinb)").evaluate(y, np.insert(arguments, [3, 4], 0, 1))
        quick, kept = family.evaluate(y, arguments), [0, 1, 2, 4, 6]
        assert_allclose(summed.logp, quick.logp, rtol=1e-10)
        assert_allclose(summed.gradient[:, kept], quick.gradient, rtol=1e-7, atol=1e-9)
        hessian = summed.symmetric_hessian()[:, kept][:, :, kept]
        assert_allclose(hessian, quick.symmetric_hessian(), rtol=1e-6, atol=1e-7)


def test_sarmanov_is_famoyes_bivariate_negative_binomial():
    with mp.workdps(40):
        for first, second in PAIRS:
            bracket, points = [], []
            for count, mu, alpha in (first, second):
                shrink = mu * (1 - mp.exp(-1))
                c = (1 + alpha * shrink) ** (-1 / mp.mpf(alpha)) if alpha else mp.exp(-shrink)
                bracket.append(mp.exp(-count) - c)
                points.append(side(count, mu, alpha)[1] - side(count, mu, alpha)[0])
            family, y, arguments = at("sarmanov(nb+nb)", first, second, -0.9)
            expected = mp.log(mp.fprod(points) * (1 - 0.9 * mp.fprod(bracket)))
            assert_allclose(family.logpmf(y, arguments), float(expected), rtol=1e-8)


CASES = [
    ("gaussian(nb+nb)", [1.1, 0.5, 0.5, 0.9, 0.6]),
    ("gaussian(poisson+zinb)", [0.2, 1.0, 0.4, 0.2, -0.97]),
    ("frank(nb+nb)", [1.1, 0.5, 0.5, 0.9, 0.0]),
    ("frank(gp+zinb)", [1.1, 0.5, 0.2, 0.4, 0.3, -6.0]),
    ("frank(nb1+poisson)", [1.1, 0.5, 0.7, 25.0]),
    ("sarmanov(nb+nb)", [1.1, 0.5, 0.5, 0.9, 2.0]),
    ("sarmanov(gp+zinb)", [0.1, 0.5, 0.2, 0.4, 0.3, -2.0]),
]


@pytest.mark.parametrize(
    ("name", "p", "counts"),
    [
        *((name, p, list(product((0, 1, 4, 30), repeat=2))) for name, p in CASES),
        *(
            (f"{name}(nb+nb)", [8, eta, 0.3, 0.05, 0.8], [[2500, 0], [9000, 3], [300, 3100]])
            for name in ("gaussian", "frank")
            for eta in (1, 8)
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_derivatives_match_finite_differences(name, p, counts):
    family = get_family(name)

    def rows(point):
        return family.evaluate(np.array(counts), np.tile(point, (len(counts), 1)))

    def extrapolated(function):
        return (4 * differences(function, p, 1e-4) - differences(function, p, 2e-4)) / 3

    gradient = extrapolated(lambda point: rows(point).logp).T
    assert_allclose(rows(p).gradient, gradient, rtol=1e-6, atol=1e-5)
    hessian = extrapolated(lambda point: rows(point).gradient).swapaxes(0, 1)
    assert_allclose(rows(p).symmetric_hessian(), hessian, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("name", "p"), CASES, ids=str)
def test_probabilities_margins_moments_and_draws_agree(name, p):
    family, arguments, largest = get_family(name), np.array([p]), 90
    outcomes = np.array(list(product(range(largest + 1), repeat=2)))
    pmf = family.pmf_at(outcomes, arguments)[0]
    assert_allclose(pmf.sum(), 1, atol=1e-10)
    for j, column in enumerate(outcomes.T):
        own = family.marginal_pmf(j, largest, arguments)[0]
        assert_allclose(np.bincount(column, pmf), own, atol=1e-11)
    covariance = np.cov(outcomes.T, aweights=pmf, ddof=0).ravel()
    assert_allclose(np.ravel(family.moments.covariance(*arguments.T)), covariance, 1e-7, 1e-8)

    draws = family.sample(np.random.default_rng(1), np.tile(p, (60_000, 1)))
    seen = np.bincount(np.ravel_multi_index(draws.T, [largest + 1] * 2), minlength=len(pmf))
    common = pmf * len(draws) > 10
    observed, expected = seen[common], pmf[common] * len(draws)
    assert stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), common.sum()) > 1e-3


def test_the_covariance_of_large_counts():
    """Poisson counts this large are normal, whose correlation under Frank's copula is simulated."""
    arguments = np.array([[11.0, 10.0, 0.7]]).T
    (first, cross), (_, second) = get_family("gaussian(poisson+poisson)").moments.covariance(
        *arguments
    )
    assert_allclose(cross / np.sqrt(first * second), 0.7, atol=1e-3)
    family, p = get_family("frank(nb+nb)"), [8, 7, 0.5, 0.1, -5]
    draws = family.sample(np.random.default_rng(0), np.tile(p, (100_000, 1)))
    covariance = np.array(family.moments.covariance(*np.array([p], float).T))[..., 0]
    assert_allclose(covariance, np.cov(draws.T), rtol=0.02)


@pytest.mark.parametrize("name", ["nb", "zinb"])
def test_quantiles_match_scipy(name):
    rng = np.random.default_rng(0)
    mu, alpha, levels = (
        np.exp(rng.uniform(-4, 11, 400)),
        np.exp(rng.uniform(-9, 3, 400)),
        rng.random(400),
    )
    levels[:40], levels[40:80] = 1e-7, 1 - 1e-5
    arguments = np.column_stack([np.log(mu), alpha, 0 * mu])[:, : get_family(name).size]
    expected = stats.nbinom.ppf(levels, 1 / alpha, 1 / (1 + alpha * mu))
    assert_allclose(quantiles(get_family(name), levels, arguments), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["gaussian", "frank", "sarmanov"])
@settings(max_examples=200)
@given(data=st.data())
def test_log_probabilities_are_never_nan_or_positive(name, data):
    family = get_family(f"{name}(nb+poisson)")
    y = [data.draw(st.integers(0, 10**9)) for _ in range(2)]
    p = [data.draw(st.floats(-700, 700)) for _ in range(2)]
    p += [data.draw(st.floats(max(q.lower, -1e9), min(q.upper, 1e300))) for q in family.parameters]
    assert family.logpmf(np.array([y]), np.array([p]))[0] <= 0
