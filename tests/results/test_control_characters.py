"""A control character in a name is spelled out in every table, and other labels stay as given."""

import numpy as np
import pandas as pd
import pytest
from cases import messy_counts

import bayescount as bc

ESCAPE = "\x1b[2J"
Y, X, F, G = (f"{name}{ESCAPE}" for name in "yxfg")
COUNTS = messy_counts(n=90)
DATA = pd.DataFrame(
    {
        Y: COUNTS.y1,
        X: COUNTS.x,
        F: COUNTS.g.astype(str) + "\x9b\u202e",
        G: [f"{row % 6}\x07" for row in range(90)],
    }
)
FORMULA = f"`{Y}` ~ `{X}` + `{F}` + (1 | `{G}`)"


def assert_inert(*shown):
    for each in shown:
        assert repr(each).replace("\n", "").isprintable(), repr(repr(each))


def test_no_table_of_a_fit_holds_a_control_character():
    fit = bc.Model(FORMULA, DATA, "poisson").fit_mle()
    named = {f"model{ESCAPE}": fit}
    assert_inert(fit, fit.model, fit.params, fit.history, fit.rate_ratios(), fit.anova("wald"))
    assert_inert(fit.means([F, G]), fit.pairwise(F, by=X), fit.marginal_effects(by=G))
    assert_inert(fit.contrast(F, *DATA[F].unique()[:2]), fit.group_effects())
    assert_inert(
        fit.predict(interval=0.9), fit.predict(kind="pmf"), fit.simulate(), fit.residuals()
    )
    assert_inert(bc.table(named), bc.compare_estimates(named), bc.compare_models(named))
    assert fit.means(G).index[0] == "0\\x07"


@pytest.mark.slow
def test_no_table_of_a_pair_or_an_exploration_holds_one():
    data, formula = DATA.assign(z=COUNTS.y2), f"`{Y}` + z ~ `{X}` + `{F}`"
    fit = bc.Model(formula, data, "bp").fit_mle()
    assert_inert(fit.check(20), fit.means(F), fit.predict(kind="joint_pmf", max_count=2))
    explored = bc.explore(f"`{Y}` ~ `{X}` + `{F}`", data)
    assert_inert(explored, explored.describe, explored.vif, explored.dispersion, explored.zeros)


@pytest.mark.parametrize(
    "levels",
    [[1, 2, 3], pd.date_range("2021-03-01", periods=3), ["é 東", "two\nlines", "a\u00a0\\b"]],
)
def test_other_labels_keep_their_values_and_types(levels):
    data = COUNTS.assign(f=pd.Index(levels)[np.arange(90) % 3])
    means = bc.Model("y1 ~ C(f)", data, "poisson").fit_mle().means("f")
    assert means.index.tolist() == sorted(levels)
    assert means.index.dtype == data.f.dtype
