"""Moran's I, the neighbours that it is given, and maps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayescount as bc

SIDS, EDGES = bc.datasets.load("nc_sids"), bc.datasets.load("nc_sids_neighbours")
BOTH_WAYS = pd.concat([EDGES, EDGES.set_axis(EDGES.columns[::-1], axis=1)])
LISTS = BOTH_WAYS.groupby("county")["neighbour"].agg(list).to_dict()


def fitted(table=SIDS, formula="deaths_74 ~ lat", family="nb"):
    return bc.Model(formula, table, family, exposure="births_74").fit_mle()


def test_the_statistic_by_its_textbook_formula():
    fit = fitted()
    family = sm.families.NegativeBinomial(alpha=fit.params["alpha"])
    glm = sm.GLM(
        SIDS["deaths_74"], sm.add_constant(SIDS["lat"]), family, exposure=SIDS["births_74"]
    )
    z = glm.fit(tol=1e-12).resid_pearson.to_numpy()
    z = z - z.mean()
    w = np.array([SIDS["county"].isin(LISTS.get(name, [])) for name in SIDS["county"]], float)
    w /= np.maximum(w.sum(axis=1, keepdims=True), 1)
    test = fit.spatial_test(neighbours=EDGES)
    assert test.statistic == pytest.approx(100 / w.sum() * (z @ w @ z) / (z @ z), abs=1e-6)
    assert test.pvalue < 0.01


def test_every_form_of_neighbours_gives_the_same():
    import libpysal

    fit, weights = fitted(), libpysal.weights.W(LISTS, silence_warnings=True)
    expected = fit.spatial_test(neighbours=EDGES, replicates=20)
    for form in (
        BOTH_WAYS,
        LISTS,
        {"county": EDGES},
        weights,
        libpysal.graph.Graph.from_W(weights),
    ):
        assert fit.spatial_test(neighbours=form, replicates=20) == expected
    assert (
        fitted(SIDS.set_index("county")).spatial_test(neighbours=LISTS, replicates=20) == expected
    )


def test_doubtful_neighbours_are_named():
    fit = fitted()
    for edges, message in (
        (BOTH_WAYS[1:], "one side only: Alleghany – Ashe"),
        (pd.concat([EDGES, EDGES[:1]]), "repeated, and count once: Ashe – Alleghany"),
    ):
        with pytest.warns(bc.DataWarning, match=message):
            assert fit.spatial_test(neighbours=edges) == fit.spatial_test(neighbours=EDGES)
    for edges, message in (
        (EDGES.replace("Ashe", "Ash"), "'county' lacks these of the neighbours: Ash"),
        (EDGES.replace("Ashe", "Wilkes"), "its own neighbour, and Wilkes"),
        (EDGES.assign(weight=1, kind=2), "two columns"),
        ({"a": ["b"], "b": ["a"]}, "Say which column"),
    ):
        with pytest.raises(bc.InputError, match=message):
            fit.spatial_test(neighbours=edges)
    with pytest.raises(bc.InputError, match="either coordinates"):
        fit.spatial_test()


def test_its_size_with_rare_counts_and_smooth_predictors():
    rng, means = (
        np.random.default_rng(0),
        SIDS["births_74"] / 4000 * np.exp(0.2 * (SIDS["lon"] + 80)),
    )
    pvalues = [
        fitted(SIDS.assign(y=rng.poisson(means)), "y ~ lon * lat", "poisson")
        .spatial_test(["lon", "lat"], replicates=99, random_seed=rng)
        .pvalue
        for _ in range(200)
    ]
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.06)
    assert 0.015 <= np.mean(np.less_equal(pvalues, 0.05)) <= 0.09


def test_a_pair_groups_and_a_local_fit():
    rng = np.random.default_rng(0)
    table = SIDS.assign(
        a=rng.poisson(5, 100), b=rng.poisson(np.exp(1.5 + 0.15 * (SIDS["lon"] + 80)))
    )
    pair = bc.Model("a + b ~ 1", table, "nb", dependence="none")
    test = pair.fit_mle().spatial_test(["lon", "lat"])
    assert test.pvalue == 0.001
    assert "that of b" in str(test)
    grouped = bc.Model("b ~ (1 | county)", table, "poisson").fit_mle()
    assert grouped.spatial_test(neighbours=EDGES).pvalue < 0.01
    local = bc.Model("b ~ 1", table, "poisson").fit_local(["lon", "lat"])  # it follows the trend
    assert local.spatial_test(replicates=39, progressbar=False).pvalue > 0.05


def test_maps_of_points_and_of_shapes():
    import geopandas

    points = geopandas.points_from_xy(SIDS["lon"], SIDS["lat"])
    fit = fitted()
    ax = bc.plots.map(fit, "risk", coordinates=["lon", "lat"])
    assert_allclose(ax.collections[0].get_offsets(), SIDS[["lon", "lat"]])
    means = fit.predict()["deaths_74"]
    risks = means / SIDS["births_74"] * SIDS["births_74"].sum() / means.sum()
    assert ax.figure.axes[1].get_xlim()[1] == pytest.approx(max(risks.max(), 1 / risks.min()))
    model = fitted(geopandas.GeoDataFrame(SIDS, geometry=points.buffer(0.1))).model
    ax = bc.plots.map(model.fit_local(["lon", "lat"], bandwidth=60), "beta_deaths_74[lat]")
    assert len(ax.collections[0].get_paths()) == 100
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["not significant"]
    with pytest.raises(bc.InputError, match="Say where the rows are"):
        bc.plots.map(fit, "residual")


def test_its_size_where_most_counts_are_suppressed():
    """Suppressed counts are alike where the means are, so uncensored tables are no reference."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        y = rng.poisson(np.exp(2 + 0.25 * (SIDS["lon"] + 80)))
        table = SIDS.assign(low=np.where(y < 10, 0, y), high=np.maximum(y, 9))
        fit = bc.Model("low ~ lon", table, "poisson", censored="high").fit_mle()
        pvalues.append(fit.spatial_test(["lon", "lat"], replicates=99, random_seed=rng).pvalue)
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.1)
