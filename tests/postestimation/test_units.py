"""A change of a predictor's units or origin changes nothing but units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.reporting.sentences import sentences


def households():
    generator, g = np.random.default_rng(2), np.repeat(np.arange(15), 10)
    x, z = generator.normal(size=(2, 150))
    level, slope = generator.normal(size=(2, 15))[:, g]
    y = generator.poisson(np.exp(1.5 + 0.5 * level + (0.3 + 0.25 * slope) * x))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "f": generator.choice(list("abc"), 150)})


DATA = households()
CHANGES = pytest.mark.parametrize(
    ("scale", "shift"),
    [(1e4, 0), (1, 1e6), *(pytest.param(s, 0, marks=pytest.mark.slow) for s in (1e-4, 1e-10))],
)


def both(terms, scale, shift):
    changed = DATA.assign(x=DATA.x * scale + shift, z=DATA.z * scale + shift)
    return [bc.Model(f"y ~ {terms}", data, "poisson").fit_mle() for data in (DATA, changed)]


@CHANGES
def test_a_random_slope_in_any_units(scale, shift):
    plain, changed = both("x + (1 + x | g)", scale, shift)
    expected, found = (fit.marginal_effects().iloc[:, :4] for fit in (plain, changed))
    assert_allclose(found * scale, expected, rtol=1e-3)
    for kind in ("mean", "zero"):
        with pytest.warns(bc.DataWarning, match="new group"):
            expected, found = (
                fit.predict({"x": x, "g": 99}, kind, interval=0.9)
                for fit, x in ((plain, 1), (changed, scale + shift))
            )
        assert_allclose(found, expected, rtol=1e-3)
    expected, found = (
        bc.plots.estimates(fit, parameters=["sd_g[y:x]"], standardize=True).lines[0].get_xdata()
        for fit in (plain, changed)
    )
    assert_allclose(found, expected, rtol=1e-3)


@CHANGES
def test_a_square_in_any_units(scale, shift):
    plain, changed = both("x + I(x ** 2)", scale, shift)
    expected, found = (fit.marginal_effects().iloc[:, :4] for fit in (plain, changed))
    assert_allclose(found * scale, expected, rtol=0.01)  # the square itself has only 4 digits
    assert_allclose(changed.lr_test().statistic, plain.lr_test().statistic, rtol=1e-3)


@CHANGES
def test_a_step_is_found_in_any_units(scale, shift):
    data = DATA.assign(x=DATA.x.round() * scale + shift)
    fit = bc.Model(f"y ~ z + x + (0 + I(1.0 * (x > {shift})) | g)", data, "poisson").fit_mle()
    with pytest.warns(bc.DataWarning, match="steps in x"):
        assert fit.marginal_effects().index.tolist() == [("y", "z")]


@CHANGES
def test_wald_tests_of_terms_in_any_units(scale, shift):
    plain, changed = both("x * f", scale, shift)
    assert_allclose(changed.anova("wald"), plain.anova("wald"), rtol=1e-5)


@CHANGES
def test_another_random_slope_is_not_nested_in_any_units(scale, shift):
    full, other = (both(terms, scale, shift)[1] for terms in ("x + (1 + x | g)", "1 + (0 + z | g)"))
    with pytest.raises(bc.InputError, match="not nested"):
        full.lr_test(other)


@CHANGES
def test_words_and_titles_can_be_read_in_any_units(scale, shift):
    plain, changed = both("x", scale, shift)
    [sentence] = sentences(changed)
    step = 1 if scale == 1 else 10 ** np.floor(np.log10(DATA.x.std(ddof=0) * scale)) / scale
    assert f"ratio {np.exp(step * plain.params.iloc[1]):.3f}" in sentence
    assert changed.pairwise("x").index.is_unique


def test_the_slope_of_a_logarithm_over_many_orders_of_magnitude():
    data = DATA.assign(x=np.exp(4 * DATA.x))
    fit = bc.Model("y ~ log(x)", data, "poisson").fit_mle()
    expected = (fit.params.iloc[1] * fit.predict().y / data.x).mean()
    assert_allclose(fit.marginal_effects().effect, expected, rtol=1e-3)
