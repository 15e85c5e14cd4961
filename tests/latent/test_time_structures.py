"""AR(1) and its product with BYM2, against their dense covariance matrices."""

import numpy as np
import pandas as pd
import pytest
from dense_ar1 import autocorrelations
from dense_bym2 import mixed, structured_covariance
from numpy.testing import assert_allclose

from bayescount.latent.ar1 import AR1
from bayescount.latent.bym2 import BYM2
from bayescount.latent.kronecker import Kronecker
from bayescount.support.indexing import adjacency_matrix

SERIES, STEPS = np.array([3, 0, 0, 3, 0, 3, 0, 7]), np.array([4, 9, 0, 2, 1, 3, 4, 5])
EDGES = pd.DataFrame([(0, 1), (1, 2), (3, 4)])


def space_time(steps, edges, grid):
    areas = BYM2(adjacency_matrix(*edges.T.values, grid.shape[1]))
    return Kronecker(AR1(0 * steps, steps), areas, grid)


def case(name, rho):
    """A structure, its parameters' values, and the covariance that it should have."""
    if name == "ar1":
        return AR1(SERIES, STEPS), np.array([rho]), autocorrelations(rho, STEPS, SERIES)
    steps = np.array([0, 1, 3]) if name == "kronecker" else np.delete(np.arange(14), [2, 9])
    grid = np.random.default_rng(0).permutation(6 * len(steps)).reshape(-1, 6)
    structure, order = space_time(steps, EDGES, grid), np.argsort(grid.ravel())
    among_areas = mixed(structured_covariance(range(6), EDGES), 0.7)
    covariance = np.kron(autocorrelations(rho, steps), among_areas)
    return structure, np.array([rho, 0.7]), covariance[np.ix_(order, order)]


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9])
@pytest.mark.parametrize("name", ["ar1", "kronecker", "many times"])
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


@pytest.mark.parametrize("name", ["ar1", "kronecker", "many times"])
def test_draws_and_conditionals(name):
    (structure, values, covariance), rng = case(name, 0.8), np.random.default_rng(1)
    w = structure.correlate_noise(values, rng.standard_normal((20_000, structure.size)), rng)
    assert_allclose(np.cov(w.T), covariance, atol=0.05)
    precision = np.linalg.inv(covariance)
    means, deviations = structure.full_conditionals(values, w[:2])
    assert_allclose(means, w[:2] - w[:2] @ precision / precision.diagonal(), atol=1e-9)
    assert_allclose(deviations, precision.diagonal() ** -0.5)


def test_the_factor_of_a_long_series_of_maps_is_a_band():
    """So its entries grow with the times, and not with their square."""
    ring = pd.DataFrame([(j, (j + step) % 12) for j in range(12) for step in (1, 2)])
    structure = space_time(np.arange(400), ring, np.arange(4800).reshape(12, 400).T)
    assert len(structure.components[1].system.border) < 2 * 12 * structure.size
