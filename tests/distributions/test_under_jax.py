"""The distributions under JAX and NumPyro, where those are installed.

JAX starts threads that make a later fork unsafe, so it runs in a process of its own.
"""

import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from cases import CRABS
from numpy.testing import assert_allclose
from scipy import stats

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_spec("numpyro"), reason="needs JAX")]

SCRIPT = """
import json, sys, warnings
import pymc as pm
import bayescount as bc
from bayescount import distributions as d

was_imported = "jax" in sys.modules
import jax, numpy as np
from pymc.sampling.jax import get_jaxified_logp

with pm.Model() as model:
    x = pm.Flat("x")
    mu = pm.math.exp(x)
    d.NegativeBinomial("nb", mu, 0.5, observed=[0, 3, 40])
    pm.Censored("top", d.NegativeBinomial.dist(mu, 0.5), None, 5, observed=[1, 5])
    d.FrankCopula("pair", d.Poisson.dist(mu), d.Poisson.dist(2), 0.0, observed=[[1, 2], [4, 0]])
    d.OrderedProbit("level", x, [1.0], observed=[0, 2])
logp = get_jaxified_logp(model, negative_logp=True)
f = lambda x: logp([x])
found = [jax.jit(g)(0.7) for g in (f, jax.grad(f), jax.grad(jax.grad(f)))]
batch = jax.vmap(f)(np.array([0.1, 0.7]))

model = bc.Model(sys.argv[1], bc.datasets.load("horseshoe_crabs"), "nb")
posterior = model.sample(chains=2, random_seed=1, progressbar=False, nuts_sampler="numpyro")
print(json.dumps([was_imported, list(map(float, [*found, *batch])), list(posterior.params)]))
"""


def expected(x):
    mu = np.exp(x)
    nb = stats.nbinom(2, 2 / (2 + mu))
    total = nb.logpmf([0, 3, 40, 1]).sum() + nb.logsf(4)
    total += stats.poisson.logpmf([1, 4, 2, 0], [mu, mu, 2, 2]).sum()
    return total + stats.norm.logcdf(-x) + stats.norm.logcdf(x - 1)


def test_densities_derivatives_and_a_posterior(crab_fits):
    run = subprocess.run([sys.executable, "-c", SCRIPT, CRABS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    was_imported, found, means = json.loads(run.stdout.splitlines()[-1])
    below, at, above = map(expected, (0.6999, 0.7, 0.7001))
    derivatives = (above - below) / 2e-4, (above - 2 * at + below) / 1e-8
    assert not was_imported
    assert_allclose(found, [at, *derivatives, expected(0.1), at], rtol=1e-5)
    posterior = crab_fits[2]
    assert (np.abs(means - posterior.params) < 0.15 * posterior.draws.std()).all()
