"""The sparse factor and BYM2's ICAR component, against dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from dense_bym2 import mixed, structured_covariance
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from scipy.sparse import csr_array, random_array

from bayescount.latent.bym2 import BYM2
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.support.indexing import adjacency_matrix

#: A ring with a chord, a pair, a path and an island.
EDGES = pd.DataFrame([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (4, 5), (6, 7), (7, 8)])
STRUCTURE, STRUCTURED = (
    BYM2(adjacency_matrix(*EDGES.T.values, 10)),
    structured_covariance(range(10), EDGES),
)


@pytest.mark.parametrize("seed", range(8))
def test_a_factor_gives_the_constrained_normal(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(8, 60))
    half = random_array((size, size), density=0.06, rng=rng).toarray()
    matrix = half @ half.T + np.diag(rng.uniform(0.1, 1, size))
    sets = rng.permutation(np.arange(size) % (1 + seed % 4) - 1)
    sums = (sets == np.arange(sets.max() + 1)[:, None]).astype(float)
    free = null_space(sums) if len(sums) else np.eye(size)
    covariance = free @ np.linalg.solve(free.T @ matrix @ free, free.T)

    factor = GMRF.fixed("test", csr_array(matrix), sets).factor(FIXED)
    assert_allclose(factor.solve(np.eye(size)), covariance, atol=1e-11)
    transposed_factor = factor.correlate_noise(np.eye(size))
    assert_allclose(transposed_factor.T @ transposed_factor, covariance, atol=1e-11)
    determinant = np.linalg.det(free.T @ matrix @ free) * sums.sum(axis=1).prod()
    assert factor.log_pivots.sum() == pytest.approx(np.log(determinant))
    rows = rng.normal(size=(30, size)) * (
        rng.random((30, size)) < np.geomspace(0.01, 1, 30)[:, None]
    )
    assert_allclose(
        factor.variances(csr_array(rows)), np.diag(rows @ covariance @ rows.T), atol=1e-10
    )


def test_an_indefinite_matrix_has_no_factor():
    matrix = csr_array([[1.0, 2.0], [2.0, 1.0]])
    with pytest.raises(np.linalg.LinAlgError):
        GMRF.fixed("test", matrix).factor(FIXED)


def test_the_icar_has_the_scaled_covariance_and_density():
    icar = STRUCTURE.components[1]
    u = icar.factor(FIXED).correlate_noise(np.random.default_rng(0).standard_normal((20_000, 10)))
    assert_allclose(np.cov(u.T), STRUCTURED, atol=0.05)
    assert_allclose(u[:, :4].sum(axis=1), 0, atol=1e-12)
    normal = stats.multivariate_normal(np.zeros(10), STRUCTURED, allow_singular=True)
    assert icar.log_constant - u[0] @ icar.precision(FIXED) @ u[0] / 2 == pytest.approx(
        normal.logpdf(u[0])
    )


@pytest.mark.parametrize("share", [0, 0.4, 0.99])
def test_the_conditionals_of_the_mixture(share):
    rng, precision = np.random.default_rng(0), np.linalg.inv(mixed(STRUCTURED, share))
    w = rng.normal(size=10)
    means, deviations = STRUCTURE.full_conditionals([share], w)
    assert_allclose(means, w - precision @ w / precision.diagonal(), atol=1e-10)
    assert_allclose(deviations, precision.diagonal() ** -0.5)
    v, u = STRUCTURE.components_given([share], np.tile(w, (20_000, 1)), rng)
    assert_allclose(np.sqrt(1 - share) * v[0] + np.sqrt(share) * u[0], w)
    assert_allclose(u.mean(axis=0), np.sqrt(share) * STRUCTURED @ precision @ w, atol=0.03)
    assert_allclose(
        np.cov(u.T), STRUCTURED - share * STRUCTURED @ precision @ STRUCTURED, atol=0.05
    )
