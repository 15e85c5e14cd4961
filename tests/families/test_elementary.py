"""The vectorised exp and ln, and the loops that skip derivatives."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp
from scipy import stats

from bayescount.families import get_family
from bayescount.families.kernels.elementary import exp, log
from bayescount.families.kernels.loops import blank_rows


@numba.njit(error_model="numpy")
def exp_and_log(x):
    return [exp(value) for value in x], [log(value) for value in x]


def test_exp_and_log_are_within_two_units_of_the_last_place():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-745, 709, 50_000), rng.normal(size=50_000)]
    assert_array_max_ulp(exp_and_log(x)[0], np.exp(x), 2)
    assert_array_max_ulp(exp_and_log(np.exp(x))[1], np.log(np.exp(x)), 2)


def test_exp_and_log_at_extreme_values():
    x = np.array([0, 1, np.inf, -np.inf, np.nan, 710, -746, 1e300, -1e300])
    with np.errstate(all="ignore"):
        assert_allclose(exp_and_log(x), [np.exp(x), np.log(x)], rtol=3e-16)


@pytest.mark.parametrize("order", range(3))
def test_cached_terms_follow_a_dispersion_that_changes_by_row(order):
    rng = np.random.default_rng(0)
    y, alpha = rng.choice([0, 1, 5, 62, 63, 64, 9000], 500), rng.choice([0.3, 0.3, 2], 500)
    arguments, family = np.column_stack([rng.normal(2, 1, 500), alpha]), get_family("nb")
    logp, gradient, hessian = blank_rows(500, 2)
    family.compile(order)(y[:, None] * 1.0, arguments, logp, gradient, hessian)
    expected = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(arguments[:, 0])))
    assert_allclose(logp, expected, rtol=1e-10)
    one_by_one = [family.evaluate(y[[j], None], arguments[[j]]).gradient[0] for j in range(500)]
    assert_allclose(gradient, np.multiply(one_by_one, order > 0), rtol=1e-12)
    assert_array_equal(hessian.any(), order > 1)
