"""Series, coordinates and shapes reach the right rows, or the user is told."""

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from areas import COUNT, POINTS, SHAPES, TABLE
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

import bayescount as bc

PLACED = TABLE.join(POINTS)
LOG_RATE = np.log(TABLE.cases.sum() / TABLE.people.sum())


def shuffled(thing, seed):
    return thing.sample(frac=1, random_state=seed)


def uses_the_right_exposure(table, exposure):
    """An exposure that is given to the wrong rows leaves the intercept, and moves the rest."""
    found = bc.Model("cases ~ 1", table.drop(columns="people"), "poisson", exposure=exposure)
    expected = bc.Model("cases ~ 1", table, "poisson", exposure="people")
    return found.loglike([LOG_RATE]) == pytest.approx(expected.loglike([LOG_RATE]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("key", "retype"), [("name", str.upper), ("code", str), ("code", float), ("number", str)]
)
def test_a_series_is_matched_by_the_names_in_its_index(key, retype, seed):
    series = shuffled(TABLE.set_index(TABLE[key].map(retype)).people, seed)
    table = shuffled(pd.concat([TABLE] * (1 + seed % 2)), seed + 9)
    for each in (table, table.reset_index(drop=True), table.set_index(key)):
        assert uses_the_right_exposure(each, series)
        if key != "number":
            assert uses_the_right_exposure(each, series.rename_axis(None))


def test_a_series_with_several_levels_of_names():
    panel = pd.concat([TABLE.assign(year=2020), TABLE.assign(year=2021, people=TABLE.people + 99)])
    series = shuffled(panel.astype({"year": str}).set_index(["year", "name"]).people, 0)
    assert uses_the_right_exposure(panel, series)


def test_row_numbers_may_be_index_labels_or_positions():
    moved = TABLE.sort_values("name")
    assert uses_the_right_exposure(TABLE, moved.people)
    assert uses_the_right_exposure(moved, moved.people)
    with pytest.warns(bc.DataWarning, match="by the table's index, or by the order.*to_numpy"):
        assert uses_the_right_exposure(moved, TABLE.people)
    for series in (TABLE.people, moved.people.reset_index(drop=True)):  # its values settle it
        model = bc.Model("cases ~ 1", moved, "poisson", offset=np.log(series))
        assert_allclose(model.data["offset"], np.log(moved.people))


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (TABLE.people[1:], "no value for the table's index 0"),
        (TABLE.set_index("name").people[1:], "no value for column 'name' Kota"),
        (TABLE.people.set_axis([0] * COUNT), "index of exposure repeats"),
        (TABLE.people.set_axis(["Kota", *TABLE.name[:-1]]), "several entries that differ.*Kota"),
    ],
)
def test_a_series_that_cannot_be_matched_is_refused(series, message):
    with pytest.raises(bc.InputError, match=message):
        uses_the_right_exposure(TABLE, series)


@pytest.mark.parametrize("option", ["weights", "censored", "offset"])
def test_every_option_by_row_follows_the_rule(option):
    table = TABLE.assign(given=TABLE.number % 3 + (option == "censored") * TABLE.cases)
    series = shuffled(table.set_index("code").given.rename(index=str), 0)
    models = [bc.Model("cases ~ 1", table, "poisson", **{option: e}) for e in ("given", series)]
    assert models[0].loglike([-30]) == models[1].loglike([-30])


def test_clusters_and_risks_follow_the_rule_when_rows_are_dropped():
    table = shuffled(TABLE.assign(zone=TABLE.number % 5, cases=TABLE.cases[2:]), 0)
    with pytest.warns(bc.DataWarning, match="Dropped 2"):
        model = bc.Model("cases ~ 1", table, "poisson", exposure="people", missing="drop")
    expected = model.fit_mle(cov_type="cluster", groups="zone")
    kept = table.dropna()
    for zones in (table.set_index("name").zone[::-1], table.zone.to_numpy(), kept.zone.to_numpy()):
        assert_allclose(model.fit_mle(cov_type="cluster", groups=zones).bse, expected.bse)
        assert_allclose(expected.relative_risks(zones).observed, kept.groupby("zone").cases.sum())


def local_fit(coordinates, table=PLACED, formula="cases ~ 1", **options):
    model = bc.Model(formula, table, "poisson", exposure="people")
    return model.fit_local(coordinates, bandwidth=12, **options)


@pytest.fixture(scope="module")
def local():
    return local_fit(["lon", "lat"])


@pytest.mark.parametrize(
    "names",
    [
        ("Latitud", "Longitud"),
        ("Y", "X"),
        ("POINT_Y", "POINT_X"),
        ("decimalLatitude", "decimalLongitude"),
        ("Breitengrad", "Längengrad"),
        ("garis lintang", "garis bujur"),
        ("Широта", "Долгота"),
        ("緯度", "経度"),
        ("INTPTLAT10", "INTPTLON10"),
    ],
)
def test_coordinates_are_put_in_order_by_their_names(names):
    table = PLACED.assign(lon=PLACED.lon - 60)  # so that either could be a latitude
    expected = local_fit(["lon", "lat"], table)
    table = table.rename(columns=dict(zip(["lat", "lon"], names, strict=True)))
    for given in (list(names), list(names[::-1]), table[list(names)]):
        assert_allclose(local_fit(given, table).params, expected.params)


def test_every_form_of_coordinates_gives_one_fit(local):
    points = geopandas.GeoSeries.from_xy(POINTS.lon, POINTS.lat, crs=4326)
    named = shuffled(PLACED[["name", "lat", "lon"]], 0).reset_index(drop=True)
    for given in (
        list(zip(POINTS.lon, POINTS.lat, strict=True)),
        POINTS.to_numpy(),
        shuffled(POINTS, 0),
        (shuffled(POINTS.lat, 0), POINTS.lon),
        named,
        named.set_index("name"),
        pl.from_pandas(named),
        shuffled(points, 0),
        points.array,
        geopandas.GeoDataFrame(named, geometry=geopandas.points_from_xy(named.lon, named.lat)),
    ):
        assert_allclose(local_fit(given, TABLE).params, local.params)
    table = geopandas.GeoDataFrame(TABLE, geometry=points)
    fit = local_fit("geometry", table)
    assert_allclose(fit.predict(table[::-1].to_crs(3857)), local.predict()[::-1])
    assert local_fit("geometry", table.to_crs(3857)).distance == "euclidean"
    test = fit.global_fit.spatial_test
    assert test(named, replicates=2).statistic == test("geometry", replicates=2).statistic


def test_an_array_of_coordinates_does_not_borrow_a_predictor_called_x(local):
    table = TABLE.assign(x=TABLE.number, y=TABLE.cases)
    fit = local_fit(POINTS.to_numpy(), table, "y ~ x")
    with pytest.raises(bc.InputError, match="Unknown column 'x_'"):
        fit.predict(table)
    assert_allclose(fit.predict(table.assign(x_=POINTS.lon, y_=POINTS.lat)), fit.predict())
    rows = TABLE.assign(x=POINTS.lon, y=POINTS.lat)
    assert_allclose(local_fit(POINTS.to_numpy()).predict(rows), local.predict())


def drawn(ax, values):
    """Whether each area's own point lies in one polygon, which has the colour of its value."""
    bar = ax.figure.axes[-1]._colorbar
    polygons = ax.collections[0]
    found = []
    for point in POINTS.to_numpy():
        [at] = [j for j, path in enumerate(polygons.get_paths()) if path.contains_point(point)]
        found.append(polygons.get_facecolors()[at])
    return np.allclose(found, bar.cmap(bar.norm(np.asarray(values))), atol=0.02)


def saturated(table, formula="cases ~ 0 + name"):
    return bc.Model(formula, table, "poisson", exposure="people").fit_mle()


RISKS = TABLE.cases / TABLE.people / np.exp(LOG_RATE)
ONLY = SHAPES[["name", "geometry"]]


@pytest.mark.parametrize("seed", range(3))
def test_each_risk_is_drawn_on_its_own_shape(seed):
    table = shuffled(TABLE, seed)
    fit = saturated([table, table.reset_index(drop=True), table.set_index("code")][seed])
    far = geopandas.GeoDataFrame({"name": ["far"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=4326)
    for shapes in (
        ONLY.sort_values("name", ignore_index=True),
        ONLY.set_index("name").geometry.sort_index(),
        shuffled(ONLY.assign(name=ONLY.name.str.upper()), 7).rename(columns={"name": "NAME_1"}),
        shuffled(SHAPES[["code", "geometry"]].astype({"code": str}), 8).reset_index(drop=True),
        SHAPES[["number", "geometry"]].sort_values("number", ignore_index=True),
        pd.concat([far, ONLY, ONLY], ignore_index=True),
    ):
        ax = bc.plots.map(fit, "risk", shapes=shapes)
        assert len(ax.collections[0].get_paths()) == COUNT and drawn(ax, RISKS)
    assert isinstance(ax.figure.axes[-1]._colorbar.norm, LogNorm) and not drawn(ax, RISKS[::-1])


def test_shapes_with_no_names_are_matched_by_index_or_warned_of():
    assert drawn(bc.plots.map(saturated(TABLE), "risk", shapes=shuffled(SHAPES.geometry, 0)), RISKS)
    with pytest.warns(bc.DataWarning, match="by the table's index, or by the order of the rows"):
        ax = bc.plots.map(saturated(shuffled(TABLE, 0)), "risk", shapes=SHAPES.geometry)
    assert drawn(ax, RISKS)


def test_names_that_are_spelt_otherwise_in_a_few_shapes():
    fit, odd = saturated(TABLE), ONLY.replace({"name": {"Kota": "Kotah"}})
    assert drawn(bc.plots.map(fit, "risk", shapes=odd), RISKS)  # the index agrees on the rest
    with pytest.warns(bc.DataWarning, match="no value for column 'name' Kota. Those are not drawn"):
        ax = bc.plots.map(fit, "risk", shapes=odd.sort_values("name", ignore_index=True))
    assert len(ax.collections[0].get_paths()) == COUNT - 1


def test_names_that_repeat_are_told_apart_by_a_second_column():
    parts = {"province": SHAPES.name.str[:2], "district": SHAPES.name.str[2:]}
    shapes = shuffled(geopandas.GeoDataFrame(parts, geometry=SHAPES.geometry), 0)
    fit = saturated(TABLE.assign(**parts))
    assert drawn(bc.plots.map(fit, "risk", shapes=shapes.reset_index(drop=True)), RISKS)


def test_an_area_with_several_rows_gets_its_value_over_all_of_them():
    later = TABLE.assign(year=2021, cases=TABLE.cases[::-1].to_numpy(), people=3 * TABLE.people)
    panel = shuffled(pd.concat([TABLE.assign(year=2020), later], ignore_index=True), 0)
    fit = bc.Model("cases ~ name + year", panel, "poisson", exposure="people").fit_mle()
    cases, people = TABLE.cases + later.cases, TABLE.people + later.people
    rate = cases.sum() / people.sum()
    assert drawn(bc.plots.map(fit, "risk", shapes=ONLY), cases / people / rate)
    assert drawn(bc.plots.map(fit, "mean", shapes=ONLY), cases / 2)
    residuals = (cases - rate * people) / np.sqrt(rate * people)
    assert drawn(bc.plots.map(saturated(panel, "cases ~ 1"), "residual", shapes=ONLY), residuals)

    axes = bc.plots.map(fit, "risk", shapes=ONLY, by="year")
    assert [ax.get_title() for ax in axes] == ["year = 2020", "year = 2021"]
    for ax, rows in zip(axes, (TABLE, later), strict=True):
        assert drawn(ax, cases * rows.cases.sum() / cases.sum() / rows.people / rate)
    ax = bc.plots.map(fit, "mean", coordinates=PLACED[["name", "lon", "lat"]])
    assert sorted(map(tuple, ax.collections[0].get_offsets())) == sorted(map(tuple, POINTS.values))


def test_a_dask_series_is_matched_by_its_index():
    import dask.dataframe as dd

    assert uses_the_right_exposure(TABLE, dd.from_pandas(shuffled(TABLE.people, 0), 3, sort=False))


def test_a_hypothesis_is_matched_by_its_labels(crabs):
    fit = bc.Model("satellites ~ width + dark", crabs, "poisson").fit_mle()
    _, width, dark = fit.params.index
    weights = pd.Series([0, 1, 0], fit.params.index)
    for hypothesis in (weights[::-1], weights[[width]], weights[::-1].to_frame().T):
        assert fit.wald_test(hypothesis).statistic == pytest.approx(fit.tvalues[width] ** 2)
    rows = pd.DataFrame(np.eye(2), ["a", "b"], [dark, width])
    at_the_estimate = pd.Series({"b": fit.params[width], "a": fit.params[dark]})
    assert fit.wald_test(rows, at_the_estimate).statistic == pytest.approx(0)
    assert fit.wald_test([dark, width], fit.params[[width, dark]]).statistic == pytest.approx(0)
    with pytest.raises(bc.InputError, match="Unknown"):
        fit.wald_test(pd.Series({width: 1, "dark": -1}))
    with pytest.raises(bc.InputError, match="name of a predictor, and not a Series"):
        bc.plots.residuals(fit, crabs.width)


def test_reference_rates_are_matched_by_response(hiv):
    fit = bc.Model("hiv + aids ~ 1", hiv, "bpig").fit_mle()
    for reference in ({"aids": 2, "hiv": 4}, pd.Series({"aids": 2.0, "hiv": 4.0})):
        expected = fit.relative_risks(reference=reference).expected
        assert (set(expected["hiv"]), set(expected["aids"])) == ({4}, {2})
