"""Adjusted means and their comparisons. R's numbers are from emmeans."""

import numpy as np
import pytest
from cases import (
    ALL,
    SMALL,
    allowing,
    differences,
    grouped_counts,
    messy_counts,
    model_for,
    real_table,
)
from numpy.testing import assert_allclose

import bayescount as bc


@pytest.fixture(scope="module")
def quine():
    return bc.Model("Days ~ Eth * Age + Lrn", real_table("MASS/quine"), "nb").fit_mle()


@pytest.fixture(scope="module")
def ships():
    data = real_table("MASS/ships").query("service > 0")
    return bc.Model(
        "incidents ~ type + C(year) + C(period)", data, "poisson", exposure="service"
    ).fit_mle()


def test_means_over_the_rows_and_over_the_grid(quine):
    table = quine.means("Age")
    assert list(table) == ["mean", "se", "lower", "upper"] and table.index[0] == "F0"
    assert_allclose(table["mean"], [15.26766, 10.92728, 19.53584, 21.67137], atol=1e-5)
    grid = quine.means("Age", over="grid")["mean"]
    assert_allclose(grid, [15.37190, 10.37490, 17.54347, 21.89170], atol=1e-5)
    assert quine.means(["Eth", "Age"]).loc["N", "F1"]["mean"] == pytest.approx(
        quine.means("Age", at={"Eth": "N"}).loc["F1", "mean"]
    )


def test_rates_on_the_grid(ships):  # emmeans(m, ~ type, offset = 0)
    ours = ships.means("type", at={"service": 1}, over="grid").loc["C"]
    assert_allclose(ours, [0.0016469646, 0.00048371757, 0.00092615627, 0.0029287632], rtol=1e-4)


@pytest.mark.parametrize(
    ("adjust", "expected"),
    [
        ("holm", [0.0199506, 0.2568997, 1, 0.6700027]),
        ("bonferroni", [0.0221673, 0.3669996, 1, 1]),
        ("fdr", [0.0094778, 0.0917499, 0.7937730, 0.2388226]),
        ("tukey", [0.0188394, 0.2246932, 0.9989751, 0.6865854]),
    ],
)
def test_pairwise_ratios(ships, adjust, expected):
    table = ships.pairwise("type", adjust=adjust)
    assert list(table) == ["ratio", "lower", "upper", "pvalue"]
    assert list(table.index[:4]) == ["B / A", "C / A", "C / B", "D / A"]
    assert table.ratio.iloc[0] == pytest.approx(0.580803, abs=1e-6)
    assert_allclose(table.iloc[0, :3], ships.rate_ratios().iloc[1, :3].astype(float))
    assert_allclose(table.pvalue[["B / A", "C / A", "D / A", "E / D"]], expected, rtol=2e-4)


def test_comparisons_within_levels_of_a_quasi_fit():
    fit = bc.Model(
        "breaks ~ wool * tension", real_table("datasets/warpbreaks"), "quasipoisson"
    ).fit_mle()
    table = fit.pairwise("tension", by="wool", at={"tension": ["L", "M", "H"]}).loc["B"]
    assert_allclose(table.ratio, [1.01968504, 0.66535433, 0.65250965], rtol=1e-6)
    assert_allclose(table.pvalue, [0.9099, 0.0924, 0.0924], atol=1e-4)


def test_differences():  # pairs(regrid(emmeans(m, ~ type)))
    data = real_table("MASS/ships").query("service > 0")
    fit = bc.Model("incidents ~ type + year", data, "poisson").fit_mle()
    row = fit.pairwise("type", scale="difference", over="grid").loc["B - A"]
    assert_allclose(
        [row.difference, (row.upper - row.lower) / 3.919928], [30.1614179, 2.4552227], rtol=1e-5
    )


@pytest.mark.parametrize("family", ALL)
def test_a_mean_is_the_average_prediction_in_every_family(family):
    data = messy_counts()
    fit = model_for(family, data, "x * g").fit_mle()
    expected = fit.predict(data.assign(g="b", x=1.0)).mean()
    assert_allclose(fit.means("g", at={"x": 1}).query("g == 'b'")["mean"], expected)
    contrasts = fit.pairwise("g", scale="difference").query("g == 'c - a'")
    assert_allclose(
        contrasts.iloc[:, :3], fit.contrast("g", "c", "a").drop(columns="se"), atol=1e-9
    )


def test_means_with_groups():
    data = grouped_counts()
    fit = bc.Model("y1 ~ x + (1 | site)", data, "poisson").fit_mle()
    at, (level, slope, sd) = {"x": [0, 1]}, fit.params
    assert_allclose(fit.means("x", at, "grid")["mean"], np.exp([level, level + slope]))
    assert fit.means("x", at)["mean"][1] == pytest.approx(fit.predict(data.assign(x=1)).y1.mean())
    average = fit.means("x", at, effects="average").loc[0]
    gradient = differences(lambda p: np.exp(p[0] + p[2] ** 2 / 2), fit.params)
    assert average["mean"] == pytest.approx(np.exp(level + sd**2 / 2))
    assert average.se == pytest.approx(np.sqrt(gradient @ fit.cov_params() @ gradient))
    assert_allclose(
        fit.pairwise("x", at=at).iloc[0, :3], fit.rate_ratios().iloc[1, :3].astype(float)
    )


def test_a_wide_factor_on_the_grid():
    data = grouped_counts(levels=70, size=20)
    fit = bc.Model("y1 ~ x + site", data, "poisson").fit_mle()
    expected = np.exp(fit.params.iloc[0] + fit.params.iloc[2:].sum() / 70)
    assert fit.means("x", {"x": 0}, "grid")["mean"].item() == pytest.approx(expected)


def test_a_posterior_gives_a_probability(crab_fits):
    _, mode, posterior = crab_fits
    draws, row = (
        np.exp(posterior.draws["beta_satellites[dark]"]),
        posterior.pairwise("dark").iloc[0],
    )
    assert list(row.index) == ["ratio", "lower", "upper", "probability"]
    assert_allclose(row, [*draws.quantile([0.5, 0.025, 0.975]), (draws > 1).mean()], rtol=1e-5)
    assert mode.pairwise("dark").ratio.item() == pytest.approx(np.exp(mode.params.iloc[1]))
    assert len(posterior.means("width")) == 3


def test_an_empty_cell_and_a_level_of_zeros():
    with allowing(bc.DataWarning):
        fit = bc.Model("y ~ g * h", SMALL, "poisson").fit_mle()
    with pytest.warns(bc.EstimateWarning, match="1 of 6 means are left out"):
        assert fit.means(["g", "h"])["mean"].isna().sum() == 1
    with pytest.warns(bc.EstimateWarning, match="left out"):
        assert fit.pairwise("g", by="h").pvalue.isna().sum() == 2
    with allowing(bc.EstimateWarning):
        zeros = bc.Model("y ~ g", SMALL.assign(y=SMALL.y * (SMALL.g != "c")), "poisson").fit_mle()
    assert zeros.pairwise("g").pvalue.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("age"), "Did you mean 'Age'"),
        (lambda fit: fit.means("Age", at={"Sex": "F"}), "predictor in at"),
        (lambda fit: fit.means("Age", at={"Eth": "Z"}), "did not see that level"),
        (lambda fit: fit.means("Age", over="all"), "rows, grid"),
        (lambda fit: fit.pairwise("Age", by="Age"), "named twice"),
        (lambda fit: fit.pairwise("Age", at={"Age": "F0"}), "compares 2 to"),
        (lambda fit: fit.pairwise("Age", adjust="sidak"), "holm"),
    ],
)
def test_refusals(quine, call, message):
    with pytest.raises(bc.InputError, match=message):
        call(quine)
