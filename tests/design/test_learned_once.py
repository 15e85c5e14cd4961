"""Whatever a term learns from the training rows is frozen, or the term is refused for new rows."""

from contextlib import suppress

import numpy as np
import pytest
from cases import SMALL
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescount as bc

STATISTICS = ["{}.mean()", "{}.min()", "{}.max()", "{}.std()", "np.median({})", "len({})"]
STATISTICS += ["{}.quantile(0.3)", "{}.iloc[0]", "max({})", "{}[b].sum()", "{}.describe()['75%']"]
BY_ROW = ["log(1 + abs({}))", "({})**2", "scale({})", "center({})", "np.minimum({}, 3)", "({} > 2)"]
ACROSS_ROWS = ["{}.rank()", "{}.cumsum()", "{}.cummax()", "np.sort({})", "lag({}).fillna(0)"]
ACROSS_ROWS += ["{}.groupby(g).transform('mean')", "{}.duplicated()", "np.arange(len({}))"]
ACROSS_ROWS += ["{}.astype('category').cat.codes", "{}.rolling(2, 1).max()", "{}[::-1].values"]
BASES = ["I({})", "poly({}, 2)", "bs({}, df=4)", "cr({}, df=2, constraints='center')", "C({} > 1)"]


def filled(templates, part):
    return st.tuples(st.sampled_from(templates), part).map(lambda pair: pair[0].format(pair[1]))


def terms(columns):
    statistic = filled(STATISTICS, st.sampled_from(["x", "t", "(x * t)"]))
    numbers = st.recursive(
        columns,
        lambda part: (
            filled(BY_ROW, part)
            | st.tuples(part, st.sampled_from("+-*/"), part | statistic).map(
                lambda parts: f"({' '.join(parts)})"
            )
        ),
        max_leaves=4,
    )
    return st.tuples(filled(BASES, numbers), st.sampled_from(["", " + g", ":h", " * b"])).map(
        "".join
    )


PLAIN = st.sampled_from(["x", "t", "day.dt.day", "(day - day.min()).dt.days"])
SUBSETS = st.lists(st.integers(0, 11), min_size=1, max_size=14)


def fit_if_accepted(formula):
    with suppress(bc.InputError):  # such as a term that is constant
        return bc.Model(f"y ~ {formula}", SMALL, "poisson").fit_mle()


@pytest.mark.filterwarnings("ignore::bayescount.BayesCountWarning")
@settings(max_examples=200)
@given(terms(PLAIN), SUBSETS)
def test_any_subset_of_the_training_rows_gets_its_fitted_values(formula, rows):
    if fit := fit_if_accepted(formula):
        assert_allclose(fit.predict(SMALL.iloc[rows]), fit.predict().iloc[rows], 1e-6, 1e-9)


@pytest.mark.filterwarnings("ignore::bayescount.BayesCountWarning")
@settings(max_examples=150)
@given(terms(filled(ACROSS_ROWS, st.sampled_from(["x", "t"]))), SUBSETS)
def test_a_term_that_looks_across_rows_is_right_or_refused(formula, rows):
    if fit := fit_if_accepted(formula):
        assert_allclose(fit.predict(SMALL), fit.predict(), 1e-6, 1e-9)
        try:
            predicted = fit.predict(SMALL.iloc[rows])
        except bc.InputError as error:
            assert "depends on the other rows" in str(error)
        else:
            assert_allclose(predicted, fit.predict().iloc[rows], 1e-6, 1e-9)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_a_statistic_is_frozen(statistic, tmp_path):
    """The expected values are those that R gives for y ~ x."""
    fit = bc.Model(f"y ~ I(x - {statistic.format('x')})", SMALL, "poisson").fit_mle()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, bc.load(tmp_path / "fit.nc", trusted=True)):
        assert result.predict(SMALL.head(1)).iloc[0, 0] == pytest.approx(4.842207)
        assert result.contrast("x", 10, 2).iloc[0, 0] == pytest.approx(6.441028)
        assert result.marginal_effects("x").iloc[0, 0] == pytest.approx(0.873093)


def test_a_statistic_in_an_offset_is_frozen():
    fit = bc.Model("y ~ x", SMALL, "poisson", exposure="t / t.mean()").fit_mle()
    assert_allclose(fit.predict(SMALL.tail(2)), fit.predict().tail(2))


def test_a_term_that_cannot_be_frozen_leaves_the_other_effects():
    fit = bc.Model("y ~ x + t.rank()", SMALL, "poisson").fit_mle()
    with pytest.raises(bc.InputError, match=r"t\.rank\(\) depends on the other rows"):
        fit.contrast("t", 3, 1)
    slope = fit.params["beta_y[x]"] * SMALL.y.mean()
    assert fit.marginal_effects("x").iloc[0, 0] == pytest.approx(slope)


def test_a_computed_level_that_the_fit_did_not_see_is_refused():
    fit = bc.Model("y ~ C(day.dt.month)", SMALL, "poisson").fit_mle()
    assert fit.predict({"day": "2022-01-15"}).iloc[0, 0] == pytest.approx(np.mean(SMALL.y[:5]))
    with pytest.raises(bc.InputError, match=r"is 7 in row 1.*did not see"):
        fit.predict({"day": "2021-07-01"})
