"""A posterior and `to_pymc()` work with PyMC's own functions."""

import numpy as np
import pymc as pm
import pytest
from cases import QUIET, allowing
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.support import compat


def test_posterior_predictive_draws_come_from_the_posterior(crab_fits):
    posterior = crab_fits[2]
    draws = pm.sample_posterior_predictive(posterior.idata, posterior.model.to_pymc(), **QUIET)
    means = draws.posterior_predictive["y"].mean("row")  # the 22.5 kg crab gives them a long tail
    assert float(means.median()) == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("family", ["nb", "gp"])
def test_set_data_can_change_the_number_of_rows(crabs, family):
    posterior = bc.Model("satellites ~ width", crabs, family).sample(**QUIET)
    with posterior.model.to_pymc():
        new = {"beta_satellites_design": [[1, 24.0], [1, 30.0]], "beta_satellites_offset": [0, 0.0]}
        pm.set_data(new | {"counts": [0, 0]})
        y = pm.sample_posterior_predictive(posterior.idata, **QUIET).posterior_predictive["y"]
    for kind, found in (("mean", y.mean), ("variance", y.var)):
        expected = posterior.predict({"width": [24, 30]}, kind)["satellites"]
        assert_allclose(found(["chain", "draw"]), expected, rtol=0.2)


def test_an_interrupted_run_says_so(crabs):
    def interrupt(trace, draw):
        if draw.chain == 0 and draw.draw_idx == 150:
            raise KeyboardInterrupt

    model = bc.Model("satellites ~ width", crabs, "nb")
    with allowing(UserWarning), pytest.warns(bc.SamplingWarning) as caught:
        posterior = model.sample(
            200, 2, tune=100, cores=1, nuts_sampler="pymc", callback=interrupt, **QUIET
        )
    assert any("interrupted" in str(warning.message) for warning in caught)
    assert "interrupted" in posterior.notes[0]
    assert np.prod(compat.groups_of(posterior.idata)["posterior"]["alpha"].shape) < 400
