"""Small models integrated on a grid, with SciPy's densities alone."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import bayescount as bc

FEW = pd.DataFrame(
    {
        "x": [-1.2, -0.8, -0.5, -0.1, 0.0, 0.3, 0.4, 0.9, 1.1, 1.5, -1.5, -0.1],
        "y": [1, 0, 2, 3, 1, 4, 2, 6, 3, 7, 2, 1],
    }
)


def grid(*ranges, points=401):
    """The midpoints of cells, flattened, and the log of a cell's size."""
    edges = [np.linspace(low, high, points + 1) for low, high in ranges]
    centres = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    return [each.ravel() for each in centres], sum(np.log(each[1] - each[0]) for each in edges)


def poisson_rows(table, intercept, slope):
    means = np.exp(intercept[:, None] + slope[:, None] * table["x"].to_numpy())
    return stats.poisson(means)


def poisson_evidence(table, intercept_sd, slope_sd=None):
    """The log marginal likelihood of a Poisson regression with normal priors centred on 0."""
    (a, b), cell = grid((-4, 5), (-3, 3) if slope_sd else (-1e-9, 1e-9))
    prior = stats.norm.logpdf(a, 0, intercept_sd)
    prior += stats.norm.logpdf(b, 0, slope_sd) if slope_sd else -np.log(2e-9)
    return logsumexp(poisson_rows(table, a, b).logpmf(table["y"]).sum(axis=1) + prior) + cell


def normal_priors(table, formula="y ~ x", **options):
    """The model of `poisson_evidence(table, 2, 1)`."""
    priors = {"beta_y": pm.Normal.dist(0, 1), "beta_y[Intercept]": pm.Normal.dist(0, 2)}
    return bc.Model(formula, table, "poisson", priors=priors, **options)


def drawn(model, **settings):
    return model.sample(**{"random_seed": 1, "progressbar": False, **settings})
