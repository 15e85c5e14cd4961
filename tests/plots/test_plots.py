"""Each plot draws the right numbers, on its own axes or on given ones."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import HIV, SMALL, messy_counts, model_for, real_table
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc
from bayescount.plots.map_values import layer_of
from bayescount.results.base import fit_of

PLOTS = {
    "estimates": lambda fits, ax: bc.plots.estimates(*fits, ax=ax),
    "parameter": lambda fits, ax: bc.plots.parameter("tau", *fits, ax=ax),
    "convergence": lambda fits, ax: bc.plots.convergence(fits[0], ax=ax),
    "rootogram": lambda fits, ax: bc.plots.rootogram(fits[2], "aids", ax=ax),
    "qq": lambda fits, ax: bc.plots.qq(fits[2], ax=ax),
    "joint_counts": lambda fits, ax: bc.plots.joint_counts(fits[2], ax=ax),
    "effect": lambda fits, ax: bc.plots.effect(fits[2], "insured", ax=ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes(name, hiv_fits):
    figure, ax = plt.subplots()
    assert PLOTS[name](hiv_fits, ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    figure.savefig(io.BytesIO())


def test_rootogram_hangs_the_observed_from_the_expected(crabs):
    ax = bc.plots.rootogram(bc.Model("satellites ~ 1", crabs, "poisson").fit_mle())
    expected = np.sqrt(173 * stats.poisson.pmf(np.arange(16), crabs.satellites.mean()))
    assert_allclose(
        [bar.get_height() ** 2 for bar in ax.patches], np.bincount(crabs.satellites), atol=1e-9
    )
    assert_allclose([bar.get_y() + bar.get_height() for bar in ax.patches], expected, rtol=1e-6)


def test_rootogram_gives_zero_its_own_bar_and_labels_the_pooled_one():
    data = real_table("AER/NMES1988")
    formula = "visits ~ health + chronic + gender + school + insurance + hospital"
    ax = bc.plots.rootogram(bc.Model(formula, data, "nb").fit_mle())
    zero, tail = ax.patches[0], ax.patches[-1]
    assert zero.get_height() ** 2 == pytest.approx(683)
    assert (zero.get_y() + zero.get_height()) ** 2 == pytest.approx(608, abs=0.5)
    assert ax.get_xticklabels()[-1].get_text() == "40+"
    assert tail.get_height() ** 2 == pytest.approx((data.visits >= 40).sum())


def test_large_counts_are_pooled_under_labels_that_say_what_they_hold():
    y = np.random.default_rng(0).negative_binomial(1, 1 / 300, 400) * np.tile([0, 1, 1, 1], 100)
    ax = bc.plots.rootogram(bc.Model("y ~ 1", {"y": y}, "zinb").fit_mle())
    labels = [label.get_text() for label in ax.get_xticklabels()]
    assert labels[0] == "0"
    for label, bar in zip(labels, ax.patches, strict=True):
        ends = [int(end) for end in label.replace("+", "–99999").split("–")]
        assert bar.get_height() ** 2 == pytest.approx(((y >= ends[0]) & (y <= ends[-1])).sum())


def test_joint_counts_account_for_every_row(hiv_fits):
    cells = [
        text.get_text().replace("(", "").replace(")", "").split()
        for text in bc.plots.joint_counts(hiv_fits[0]).texts
    ]
    assert_allclose(np.array(cells, float).sum(axis=0), 35, atol=0.4)


def test_effect_curve_is_the_average_prediction(crab_fits, crabs):
    x, y = bc.plots.effect(crab_fits[0], "width").lines[0].get_data()
    assert y[5] == pytest.approx(crab_fits[0].predict(crabs.assign(width=x[5])).mean().iloc[0])


def test_the_prior_curve_is_the_prior_density(crab_fits):
    x, y = bc.plots.parameter("alpha", *crab_fits).lines[0].get_data()
    assert_allclose(y, stats.halfcauchy.pdf(x), rtol=0.08)


def test_exploration_has_a_panel_for_each_view(hiv):
    assert [ax.get_xlabel() for ax in bc.plots.exploration(bc.explore(HIV, hiv))] == [
        "hiv",
        "aids",
        "hiv",
        *hiv.columns[4:],
    ]


def test_ordinal_levels_label_the_rootogram():
    ax = bc.plots.rootogram(model_for("ordered_probit", messy_counts()).fit_mle())
    assert [label.get_text() for label in ax.get_xticklabels()] == list("0123")


def test_an_effect_by_levels_and_per_unit_of_exposure():
    fit = bc.Model("y1 ~ x * g", messy_counts(), "nb", exposure="time").fit_mle()
    ax = bc.plots.effect(fit, "x", by="g", at={"x": [-1, 0, 1]}, rate=True)
    assert [text.get_text() for text in ax.get_legend().texts] == ["g = a", "g = b", "g = c"]
    expected = fit.predict({"x": [-1, 0, 1], "g": ["b"] * 3, "time": [1] * 3}).y1
    assert_allclose(ax.lines[1].get_ydata(), expected)
    assert "per unit of exposure" in ax.get_ylabel()


@pytest.mark.parametrize("against", [None, "x", "g", "day"])
def test_residuals_against_fitted_values_or_a_predictor(against):
    fit = bc.Model("y ~ x + g + I(day.dt.day)", SMALL, "poisson").fit_mle()
    points = bc.plots.residuals(fit, against, kind="pearson").lines[0]
    assert_allclose(np.sort(points.get_ydata()), np.sort(fit.residuals().y))
    if against is None:
        assert_allclose(np.sort(points.get_xdata()), np.sort(fit.predict().y))


def test_a_quasi_fits_pooled_residual_leaves_out_the_dispersion():
    """The mean is 4, so the second row's own residual is 0."""
    table = {"y": [1, 4, 9, 3], "w": [1, 2, 1, 2]}
    fit = bc.Model("y ~ 1", table, "quasipoisson", weights="w").fit_mle()
    layer = layer_of(fit, fit_of(fit).design, "residual", None, np.array([0, 0, 1, 1]), 2)
    assert_allclose(layer.values, np.array([-3, 4]) / np.sqrt(4 / 1 + 4 / 2), rtol=1e-6)
