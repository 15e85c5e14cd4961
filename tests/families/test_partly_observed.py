"""Truncated and censored counts against SciPy."""

import numpy as np
import pytest
from cases import differences
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from bayescount.families import get_family
from bayescount.families.kernels.jet import seeds

COUNTS = np.arange(4000)


def log_pmf(eta, alpha):
    return stats.nbinom.logpmf(COUNTS, 1 / alpha, 1 / (1 + alpha * np.exp(eta)))


def log_mass(p, low, high):
    return logsumexp(log_pmf(*p)[(low <= COUNTS) & (high >= COUNTS)])


@pytest.mark.parametrize("ends", [(1.0, np.inf), (0.0, 4.0), (2.0, 30.0), (300.0, np.inf)], ids=str)
def test_a_truncated_distribution(ends):
    family, p = get_family("nb", ends=ends), np.array([1.1, 0.6])
    inside = (ends[0] <= COUNTS) & (ends[1] >= COUNTS)
    pmf = np.exp(np.where(inside, log_pmf(*p) - log_mass(p, *ends), -np.inf))
    assert_allclose(family.pmf_at(COUNTS[:500, None], p[None])[0], pmf[:500], rtol=1e-9)
    assert_allclose(family.marginal_pmf(0, 499, p[None])[0], pmf[:500], rtol=1e-9)
    mean = pmf @ COUNTS
    assert_allclose(family.moments.mean(*p[:, None]), mean, rtol=1e-9)
    assert_allclose(family.variances(*p[:, None]), pmf @ (COUNTS - mean) ** 2, rtol=1e-7)
    gradient = differences(
        lambda q: np.average(COUNTS[inside], weights=np.exp(log_pmf(*q)[inside])), p
    )
    assert_allclose(family.moments.mean(*seeds(p[None]))[0].gradient[:, 0], gradient, rtol=1e-6)

    seen = np.bincount(
        family.sample(np.random.default_rng(1), np.tile(p, (40_000, 1)))[:, 0], minlength=4000
    )
    common, expected = pmf * 40_000 > 10, pmf * 40_000
    assert not seen[~inside].any()
    assert (
        stats.chi2.sf(((seen - expected)[common] ** 2 / expected[common]).sum(), common.sum())
        > 1e-3
    )


@pytest.mark.parametrize("ends", [(0.0, np.inf), (1.0, np.inf)], ids=str)
@pytest.mark.parametrize("known", [(3, 3), (1, 5), (6, np.inf), (900, np.inf), (400, 410)], ids=str)
def test_a_censored_count_has_the_mass_of_its_range(known, ends):
    def exact(q):
        return log_mass(q, *known) - log_mass(q, *ends)

    p = [1.1, 0.6]
    rows = get_family("nb", ends=ends, censored=True).evaluate(np.array([known]), np.array([p]))
    assert_allclose(rows.logp, exact(p), rtol=1e-10)
    assert_allclose(rows.gradient[0], differences(exact, p), rtol=1e-6)
    hessian = differences(lambda q: differences(exact, q, 1e-4), p, 1e-4)
    assert_allclose(rows.symmetric_hessian()[0], hessian, rtol=1e-4, atol=1e-6)
