"""A change of a predictor's or an exposure's units changes nothing but those units."""

import numpy as np
import pytest
from cases import allowing, grouped_counts
from numpy.testing import assert_allclose

import bayescount as bc

TABLE = grouped_counts(levels=12, size=6)
TABLE["time"] = np.random.default_rng(0).uniform(0.5, 2, len(TABLE))
TABLE["ended"] = 5 * (TABLE.x >= TABLE.x.max())
slow = pytest.mark.slow


def fit_in(unit, formula, family):
    table = TABLE.assign(x=TABLE.x * unit, time=TABLE.time * unit)
    with allowing(bc.EstimateWarning):
        return bc.Model(formula, table, family, exposure="time").fit_mle()


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y1 ~ x + (1 + x | site)", "poisson"),
        ("y1 ~ x + (1 + x || region)", "nb"),
        ("y1 ~ x + (1 + x | year)", "nb"),
        ("y1 ~ (0 + x | site)", "poisson"),
        ("ended ~ x", "poisson"),
        (["y1 ~ x", "omega ~ x"], "zip"),
        pytest.param(["y1 + y2 ~ x", "lambda0 ~ x"], "bp", marks=slow),
        pytest.param("y1 + y2 ~ x", "bp", marks=slow),
    ],
)
def test_units_change_no_finding(formula, family):
    usual = fit_in(1, formula, family)
    for unit in (1e4, 1e-4):
        fit = fit_in(unit, formula, family)
        assert fit.llf == pytest.approx(usual.llf, abs=1e-6)
        assert (fit.boundary, fit.unbounded) == (usual.boundary, usual.unbounded)
        assert (fit.notes, fit.converged) == (usual.notes, True)
        of_x = fit.params.index.str.contains(r"^(?!cor).*[\[:]x\]")
        assert_allclose(fit.bse[of_x] * unit, usual.bse[of_x], rtol=1e-3)
