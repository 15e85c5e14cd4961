"""`Design.with_weights` changes all that depends on the weights. The oracle is scipy.stats."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm, poisson

import bayescount as bc

_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": _rng.normal(size=30), "g": np.repeat(np.arange(6), 5)})
DATA["y"] = _rng.poisson(np.exp(1 + 0.4 * DATA.x))
DATA["upper"] = DATA.y + np.tile([0, 3, np.inf], 10)
X, Y = DATA.x.to_numpy(), DATA.y.to_numpy()

#: These leave out every fourth row, and all of the first group.
WEIGHTS = np.where(DATA.g == 0, 0, np.arange(30) % 4).astype(float)
#: These restore the rows that `WEIGHTS` leaves out, and leave out others.
OTHER_WEIGHTS = np.where(WEIGHTS == 0, 2.0, WEIGHTS - 1)
BETA = [0.9, 0.3]
MU = np.exp(BETA[0] + BETA[1] * X)


def design_of(formula="y ~ x", family="poisson", **options):
    return bc.Model(formula, DATA, family, **options)._design


def log_likelihood(design, params=BETA):
    return design.objective(design.parameters.working(np.array(params))).llf


def pickled(design):
    return pickle.loads(pickle.dumps(design))


def used(design):
    """The design, once it has cached what it computes from its weights."""
    assert design.nobs > 0 and design.totals.weight > 0
    return design


ROUTES = {
    "directly": lambda design: design.with_weights(WEIGHTS),
    "pickled": lambda design: pickled(design.with_weights(WEIGHTS)),
    "restoring rows": lambda design: used(design.with_weights(OTHER_WEIGHTS)).with_weights(WEIGHTS),
    "restoring pickled rows": (
        lambda design: pickled(design.with_weights(OTHER_WEIGHTS)).with_weights(WEIGHTS)
    ),
}


@pytest.fixture(params=ROUTES)
def reweighted(request):
    """A function that makes a design, and gives it `WEIGHTS` by one of the routes."""
    return lambda *model, **options: ROUTES[request.param](used(design_of(*model, **options)))


def assert_has_frequencies(design, weights):
    totals = design.totals
    assert design.nobs == totals.weight == weights.sum()
    assert_allclose(totals.counts, [weights @ Y])
    assert_allclose(totals.squares, [weights @ Y**2])
    assert_allclose(totals.positive, [weights @ (Y > 0)])


def test_frequency_weights(reweighted):
    design = reweighted()
    assert_array_equal(design.weights.values, WEIGHTS)
    assert_has_frequencies(design, WEIGHTS)
    assert log_likelihood(design) == pytest.approx(WEIGHTS @ poisson.logpmf(Y, MU))


def test_the_original_design_keeps_its_weights():
    design = design_of()
    design.with_weights(WEIGHTS)
    assert_has_frequencies(design, np.ones(30))
    assert log_likelihood(design) == pytest.approx(poisson.logpmf(Y, MU).sum())


@pytest.mark.parametrize("rows", [None, np.arange(8, 25)])
def test_a_variant_has_the_new_weights_and_only_the_rows_with_weight(reweighted, rows):
    weights = WEIGHTS if rows is None else WEIGHTS * np.isin(np.arange(30), rows)
    variant = reweighted("y ~ x", "nb").variant("poisson", rows=rows)
    assert_array_equal(variant.table.index, np.flatnonzero(weights))
    assert_array_equal(variant.weights.values, weights[weights > 0])
    assert_has_frequencies(variant, weights)
    assert log_likelihood(variant) == pytest.approx(weights @ poisson.logpmf(Y, MU))


def test_censored_counts(reweighted):
    design, upper = reweighted(censored="upper"), DATA.upper.to_numpy()
    assert_has_frequencies(design, WEIGHTS)
    assert design.totals.censored == WEIGHTS @ (upper > Y)
    probabilities = poisson.sf(Y - 1, MU) - poisson.sf(upper, MU)
    assert log_likelihood(design) == pytest.approx(WEIGHTS @ np.log(probabilities))


def test_precision_weights_count_each_row_once(reweighted):
    design = reweighted("y ~ x", "quasipoisson", weights="1 / (2 + g)")
    assert design.nobs == np.count_nonzero(WEIGHTS)
    assert_array_equal(design.weights.precisions, WEIGHTS)
    unit = design.weights.unit
    assert_allclose(design.totals.counts, [unit * WEIGHTS @ Y])
    # A quasi-likelihood is defined up to a constant, so only its differences can be compared.
    difference = log_likelihood(design) - log_likelihood(design, [0.0, 0.0])
    expected = WEIGHTS @ (poisson.logpmf(Y, MU) - poisson.logpmf(Y, 1))
    assert difference == pytest.approx(unit * expected)


def laplace_approximation(weights, sd):
    """The log-likelihood of one group, whose rows are those with weight."""
    mode = brentq(lambda b: weights @ (Y - MU * np.exp(b)) - b / sd**2, -10, 10)
    mu = MU * np.exp(mode)
    log_joint = weights @ poisson.logpmf(Y, mu) + norm.logpdf(mode, scale=sd)
    return log_joint + np.log(2 * np.pi / (weights @ mu + 1 / sd**2)) / 2


def test_random_effects_keep_a_level_whose_rows_are_all_left_out(reweighted):
    design = reweighted("y ~ x + (1 | g)")
    assert_has_frequencies(design, WEIGHTS)
    assert [term.levels for term in design.latent_terms] == [6]
    expected = sum(laplace_approximation(WEIGHTS * (DATA.g.to_numpy() == g), 0.7) for g in range(6))
    assert log_likelihood(design, [*BETA, 0.7]) == pytest.approx(expected)
