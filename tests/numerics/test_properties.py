"""What must hold for every family, on any table."""

import numpy as np
import pytest
from cases import ALL, PAIRS, messy_counts, model_for
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescount as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayescount.EstimateWarning")
tables = st.builds(messy_counts, st.integers(0, 10**6), st.integers(60, 250))
quick = settings(max_examples=6)


def assert_same(fit, other, order=slice(None), scale=1):
    assert fit.converged
    assert other.converged
    assert fit.llf == pytest.approx(other.llf, abs=1e-7)
    if not fit.unbounded:
        assert_allclose(fit.params, other.params.to_numpy()[order] * scale, rtol=1e-5, atol=1e-5)
        assert_allclose(fit.bse, other.bse.to_numpy()[order] * np.abs(scale), rtol=1e-4)


@pytest.mark.parametrize("family", ALL)
@quick
@given(data=tables)
def test_row_order_does_not_matter(family, data):
    assert_same(
        *(model_for(family, d).fit_mle() for d in (data, data.sample(frac=1, random_state=0)))
    )


@pytest.mark.parametrize("family", ALL)
@quick
@given(data=tables, unit=st.sampled_from([1e-9, -0.01, 7.0, 1e12]))
def test_units_do_not_matter(family, data, unit):
    models = model_for(family, data), model_for(family, data.assign(x=data.x * unit))
    scale = np.where([label.endswith("[x]") for label in models[0].labels], unit, 1)
    assert_same(*(model.fit_mle() for model in models), scale=scale)
    modes = [model.fit_map().params for model in models]
    assert_allclose(modes[0], modes[1] * scale, atol=1e-5)


@pytest.mark.parametrize("family", PAIRS)
@quick
@given(data=tables)
def test_swapping_the_responses_swaps_the_coefficients(family, data):
    fit, swapped = (
        bc.Model(f"{left} ~ x", data, family).fit_mle() for left in ("y1 + y2", "y2 + y1")
    )
    mirror = {"delta1": "delta2", "delta2": "delta1"}
    assert_same(
        fit, swapped, [swapped.model.labels.index(mirror.get(x, x)) for x in fit.model.labels]
    )


@pytest.mark.parametrize("family", ALL)
@quick
@given(data=tables)
def test_weights_equal_repeated_rows(family, data):
    data["w"] = np.random.default_rng(0).integers(0, 4, len(data))
    weighted = model_for(family, data, weights="w").fit_mle(cov_type="robust")
    repeated = model_for(family, data.loc[data.index.repeat(data.w)]).fit_mle(cov_type="robust")
    assert_same(weighted, repeated)
    assert_allclose([weighted.bic, weighted.llnull], [repeated.bic, repeated.llnull])


SMALLER = {
    "nb": "poisson",
    "gp": "poisson",
    "pig": "poisson",
    "zip": "poisson",
    "zinb": "nb",
    "zigp": "gp",
    "zipig": "pig",
}
SMALLER |= {"hurdle_negative_binomial": "hurdle_poisson", "bgp": "bp", "bzip": "bp"}


@pytest.mark.parametrize("family", ALL)
@quick
@given(data=tables)
def test_a_larger_model_never_fits_worse(family, data):
    large, small = (model_for(family, data, terms).fit_mle() for terms in ("x + g", "x"))
    assert large.llf >= small.llf - 1e-7
    assert small.llf >= small.llnull - 1e-7
    assert small.llf >= model_for(SMALLER.get(family, family), data).fit_mle().llf - 1e-7
