"""AR(1) and its product with BYM2, against their dense covariance matrices."""

import numpy as np
import pandas as pd
import pytest
from dense_bym2 import mixed, structured_covariance
from numpy.testing import assert_allclose

from bayescount.latent.ar1 import AR1
from bayescount.latent.bym2 import BYM2
from bayescount.latent.kronecker import Kronecker
from bayescount.support.indexing import adjacency_matrix

SERIES, STEPS = np.array([3, 0, 0, 3, 0, 3, 0, 7]), np.array([4, 9, 0, 2, 1, 3, 4, 5])
EDGES = pd.DataFrame([(0, 1), (1, 2), (3, 4)])
GRID = np.random.default_rng(0).permutation(18).reshape(3, 6)


def autocorrelations(rho, steps, series=0):
    return rho ** np.abs(steps - steps[:, None]) * np.equal.outer(series, series)


def case(name, rho):
    """A structure, its parameters' values, and the covariance that it should have."""
    if name == "ar1":
        return AR1(SERIES, STEPS), np.array([rho]), autocorrelations(rho, STEPS, SERIES)
    steps, order = np.array([0, 1, 3]), np.argsort(GRID.ravel())
    structure = Kronecker(AR1(0 * steps, steps), BYM2(adjacency_matrix(*EDGES.T.values, 6)), GRID)
    among_areas = mixed(structured_covariance(range(6), EDGES), 0.7)
    covariance = np.kron(autocorrelations(rho, steps), among_areas)
    return structure, np.array([rho, 0.7]), covariance[np.ix_(order, order)]


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
@pytest.mark.parametrize("name", ["ar1", "kronecker"])
def test_the_precisions_give_the_covariance(name, rho):
    structure, values, covariance = case(name, rho)
    coefficients, total = structure.coefficient_vector(values), 0
    parts = structure.components, structure.weights(*values)
    log_determinants = structure.log_determinants(structure.data, *values)
    for field, weight, log_determinant in zip(*parts, log_determinants, strict=True):
        own = field.factor(coefficients).solve(np.eye(structure.size))
        total += weight**2 * own
        variances = np.linalg.eigvalsh(own)
        expected = -np.log(2 * np.pi * variances[variances > 1e-9]).sum() / 2
        assert field.log_constant + log_determinant.sum() / 2 == pytest.approx(expected)
    assert_allclose(total, covariance, atol=1e-10)


@pytest.mark.parametrize("name", ["ar1", "kronecker"])
def test_draws_and_conditionals(name):
    (structure, values, covariance), rng = case(name, 0.8), np.random.default_rng(1)
    w = structure.correlate_noise(values, rng.standard_normal((20_000, structure.size)), rng)
    assert_allclose(np.cov(w.T), covariance, atol=0.05)
    precision = np.linalg.inv(covariance)
    means, deviations = structure.full_conditionals(values, w[:2])
    assert_allclose(means, w[:2] - w[:2] @ precision / precision.diagonal(), atol=1e-9)
    assert_allclose(deviations, precision.diagonal() ** -0.5)
