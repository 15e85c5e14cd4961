"""Geographically weighted fits, against GWR4, SciPy and statsmodels."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import ALL, ROOT, SPATIAL, allowing, messy_counts, model_for
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayescount as bc
from bayescount.cli import main

REFERENCE = ROOT / "tests/reference"
TOKYO, XY = pd.read_csv(REFERENCE / "tokyo_mortality.csv"), ["X_CENTROID", "Y_CENTROID"]
SIDS, DEGREES = bc.datasets.load("nc_sids"), ["lon", "lat"]
SEEDED = {"random_seed": 0, "progressbar": False}


def tokyo(table=TOKYO, **options):
    formula = "db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP"
    return bc.Model(formula, table, "poisson", exposure="eb2564", **options)


def sids(table=SIDS, family="poisson", **options):
    return bc.Model(
        "deaths_74 ~ I(nonwhite_births_74 / births_74)",
        table,
        family,
        exposure="births_74",
        **options,
    )


def placed(table, seed=0):
    return table.assign(
        **dict(
            zip(
                ("east", "north"),
                np.random.default_rng(seed).uniform(0, 1000, (2, len(table))),
                strict=True,
            )
        )
    )


def test_gwr4_on_tokyo():
    fit, expected = tokyo().fit_local(XY, bandwidth=100), pd.read_csv(REFERENCE / "tokyo_gwr4.csv")
    assert_allclose(fit.params, expected.filter(like="est_"), atol=1e-5)
    assert_allclose(fit.bse, expected.filter(like="se_"), atol=1e-5)
    assert fit.effective_parameters == pytest.approx(25.145091, abs=1e-4)
    assert (fit.residuals("deviance") ** 2).sum().item() == pytest.approx(311.245301, abs=1e-4)
    assert fit.adjusted_level() == pytest.approx(0.05 * 5 / 25.145091)
    z = expected.filter(like="est_").to_numpy() / expected.filter(like="se_").to_numpy()
    assert fit.significant().sum().tolist() == (np.abs(z) > 2.57783).sum(axis=0).tolist()
    assert (fit.flags == "").all()


@pytest.mark.parametrize(
    "entry", [e for e in SPATIAL.values() if "local" in e], ids=lambda e: e["id"]
)
def test_reference_fits(entry):
    model = bc.Model(
        entry["formula"], bc.datasets.load(entry["data"]), entry["family"], **entry["options"]
    )
    params = model.fit_local(**entry["local"]).params
    for row, expected in entry["rows"].items():
        assert dict(params.iloc[int(row)]) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("family", [*ALL, "nb1", "frank(nb+poisson)"])
def test_a_very_wide_bandwidth_gives_the_global_fit(family):
    model = model_for(family, placed(messy_counts(n=90)))
    with allowing(bc.EstimateWarning):
        overall = model.fit_mle()
        fit = model.fit_local(["east", "north"], bandwidth=1e9, adaptive=False)
    assert_allclose(fit.params, np.tile(overall.params, (90, 1)), atol=2e-5)
    assert_allclose(fit.bse, np.tile(overall.bse, (90, 1)), rtol=1e-4)
    assert fit.llf == pytest.approx(overall.llf, abs=1e-6)
    assert fit.effective_parameters == pytest.approx(
        len(model.labels) - len(overall.boundary), abs=1e-4
    )
    assert_allclose(fit.predict(kind="zero"), overall.predict(kind="zero"), rtol=1e-4)


def weighted_glm(weights, table=SIDS):
    x = sm.add_constant(table["nonwhite_births_74"] / table["births_74"])
    family = sm.families.Poisson()
    return sm.GLM(
        table["deaths_74"], x, family, exposure=table["births_74"], var_weights=weights
    ).fit(tol=1e-12)


def kilometres(lon, lat):
    """Great-circle distances, by the spherical law of cosines."""
    lon, lat, lons, lats = map(np.radians, (lon, lat, SIDS["lon"], SIDS["lat"]))
    cosines = np.sin(lat) * np.sin(lats) + np.cos(lat) * np.cos(lats) * np.cos(lons - lon)
    return 6371.0088 * np.arccos(cosines.clip(-1, 1))


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("kernel", ["gaussian", "bisquare"])
@pytest.mark.parametrize("copies", [1, 21])
def test_each_kernel_on_the_globe_and_at_a_new_place(kernel, adaptive, copies):
    """21 copies of each row are more than the distances that are kept."""
    table = pd.concat([SIDS] * copies, ignore_index=True)
    width = 30 * copies if adaptive else 180 if kernel == "bisquare" else 70
    fit = sids(table).fit_local(["lat", "lon"], kernel=kernel, adaptive=adaptive, bandwidth=width)
    assert "look like longitude and latitude" in str(fit)
    new = {"lon": -79.3, "lat": 35.4, "births_74": 1000, "nonwhite_births_74": 300}

    def expected(lon, lat):
        distances = kilometres(lon, lat)
        ratios = distances / (np.sort(distances)[29] if adaptive else fit.bandwidth)
        weights = np.exp(-(ratios**2) / 2) if kernel == "gaussian" else (1 - ratios**2).clip(0) ** 2
        return weighted_glm(weights + 1e-300).params.to_numpy()

    assert_allclose(fit.params.iloc[40], expected(*SIDS.loc[40, DEGREES]), atol=1e-5)
    assert fit.predict(new).iloc[0, 0] == pytest.approx(
        1000 * np.exp(expected(-79.3, 35.4) @ [1, 0.3]), rel=1e-5
    )


def test_weights_are_repeated_rows_and_dropped_rows_keep_their_places():
    weights, options = np.arange(100) % 3 + 1, {"bandwidth": 250, "adaptive": False}
    weighted = sids(family="nb", weights=weights).fit_local(DEGREES, **options)
    repeated = sids(SIDS.loc[SIDS.index.repeat(weights)], "nb").fit_local(DEGREES, **options)
    assert_allclose(weighted.bse.loc[repeated.bse.index], repeated.bse, rtol=1e-5)
    assert weighted.aicc == pytest.approx(repeated.aicc)
    gappy = SIDS.assign(deaths_74=SIDS["deaths_74"].mask(SIDS.index == 3))
    with pytest.warns(bc.DataWarning, match="Dropped"):
        dropped = sids(gappy, missing="drop").fit_local(DEGREES, **options)
    assert_frame_equal(dropped.params, sids(SIDS.drop(3)).fit_local(DEGREES, **options).params)


def test_shared_and_censored_models():
    table = placed(messy_counts(n=80)).eval("top = y1 + 1e9 * (y1 > 5)")
    for model in (
        bc.Model("y1 + y2 ~ shared(x)", table, "bnb"),
        bc.Model("y1 ~ x", table.assign(y1=table["y1"].clip(upper=6)), "poisson", censored="top"),
    ):
        with allowing(bc.EstimateWarning):
            fit, overall = (
                model.fit_local(["east", "north"], bandwidth=1e9, adaptive=False),
                model.fit_mle(),
            )
        assert_allclose(fit.bse.iloc[7], overall.bse, rtol=1e-4)
        assert_allclose(fit.predict(table[:3]), overall.predict(table[:3]), rtol=1e-5)


@pytest.mark.parametrize("family", ["poisson", "nb"])
def test_the_search_finds_the_lowest_of_all_bandwidths(family):
    model = sids(family=family)
    with allowing(bc.EstimateWarning):
        every = pd.Series({k: model.fit_local(DEGREES, bandwidth=k).aicc for k in range(10, 101)})
    fit = model.fit_local(DEGREES)
    assert fit.aicc == pytest.approx(every.min(), abs=0.02)
    assert len(fit.search) < 45
    with ThreadPoolExecutor(2) as pool:
        assert model.fit_local(DEGREES, executor=pool).search.equals(fit.search)


def test_places_that_cannot_be_fitted_are_flagged():
    with pytest.warns(bc.EstimateWarning, match="too few rows"):
        fit = sids().fit_local(DEGREES, bandwidth=55, adaptive=False)
    weights = np.array(
        [(1 - (kilometres(*p) / 55) ** 2).clip(0) ** 2 for p in SIDS[DEGREES].to_numpy()]
    )
    is_short = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1) < 4
    assert (fit.flags == "too few rows").tolist() == is_short.tolist()
    assert fit.params[is_short].isna().all(axis=None)
    assert fit.predict()["deaths_74"].isna().tolist() == is_short.tolist()
    assert np.isnan([fit.llf, fit.aicc]).all()
    assert "too few rows" in str(fit)
    for call in (fit.test_variation, fit.spatial_test, lambda: bc.compare_models({"a": fit})):
        with pytest.raises(bc.InputError, match="no fit"):
            call()
    assert "no estimate" in [
        t.get_text() for t in bc.plots.map(fit, fit.model.labels[1]).get_legend().get_texts()
    ]


def test_a_region_of_zeros_and_a_dispersion_on_the_boundary():
    line = pd.DataFrame(
        {"east": 100.0 * np.arange(60), "north": 0, "y": [0] * 20 + [3, 4] * 10 + [0, 9] * 10}
    )
    with pytest.warns(bc.EstimateWarning, match=r"no finite estimate' \(beta_y\[Intercept\]"):
        fit = bc.Model("y ~ 1", line, "nb").fit_local(["east", "north"], bandwidth=11)
    assert fit.flags[[5, 30, 50]].tolist() == ["no finite estimate", "on a limit", ""]
    assert np.isnan(fit.params.iloc[5, 0])
    assert fit.params.loc[30, "alpha"] == 0
    assert np.isnan(fit.bse.loc[30, "alpha"])


@pytest.mark.parametrize("method", ["permutation", "bootstrap"])
def test_variation_is_found_only_where_it_is(method):
    rng, table = np.random.default_rng(1), placed(pd.DataFrame(index=range(80)))
    table["x"] = rng.normal(size=80)

    def pvalue(slope):
        model = bc.Model(
            "y ~ x", table.assign(y=rng.poisson(np.exp(2 + slope * table["x"]))), "poisson"
        )
        return model.fit_local(["east", "north"]).test_variation(39, method=method, **SEEDED).pvalue

    assert pvalue(table["east"] / 1000) == 1 / 40
    assert np.median([pvalue(0.5) for _ in range(5)]) > 0.2


def test_saved_compared_and_pickled(tmp_path):
    fit = tokyo().fit_local(XY)
    fit.save(tmp_path / "local.nc")
    for other in (bc.load(tmp_path / "local.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(other) == str(fit)
        assert_frame_equal(other.bse, fit.bse)
        assert_frame_equal(other.predict(TOKYO[:3]), fit.predict()[:3])
        assert other.test_variation(3, **SEEDED) == fit.test_variation(3, **SEEDED)
    table = bc.compare_models({"global": tokyo().fit_mle(), "local": fit})
    assert table["k"].to_dict() == {"local": fit.effective_parameters, "global": 5}
    assert table.loc["local", "aicc"] == fit.aicc
    assert bc.plots.bandwidth(fit).lines[1].get_xdata() == [fit.bandwidth]


@pytest.mark.parametrize(
    ("coordinates", "options", "message"),
    [
        ("lon", {}, "two columns"),
        (["lon", "lon"], {}, "twice"),
        (["lon", "lot"], {}, "Unknown column 'lot'"),
        (["lon", "county"], {}, "A coordinate must be a number"),
        (["births_74", "lat"], {"distance": "great_circle"}, "longitude is in degrees"),
        (np.zeros((100, 2)), {}, "All rows have the same"),
        (np.ones((9, 2)), {}, "9 rows"),
        (DEGREES, {"bandwidth": 0.6}, "adaptive=False"),
        (DEGREES, {"bandwidth": 101}, "from 2 to 100"),
        (DEGREES, {"bandwidth": -1, "adaptive": False}, "positive"),
        (DEGREES, {"kernel": "box"}, "Unknown kernel"),
    ],
)
def test_bad_input(coordinates, options, message):
    with pytest.raises(bc.InputError, match=message):
        sids().fit_local(coordinates, **options)


def test_groups_are_refused():
    with pytest.raises(bc.InputError, match="group effects"):
        bc.Model("deaths_74 ~ (1 | county)", SIDS, "poisson").fit_local(DEGREES)


def test_the_command_line_and_the_report(tmp_path, capsys):
    SIDS.rename(columns={"births_79": "<b>"}).to_csv(tmp_path / "sids.csv", index=False)
    bc.datasets.load("nc_sids_neighbours").to_csv(tmp_path / "edges.csv", index=False)
    command = ["fit", str(tmp_path / "sids.csv"), "deaths_74 ~ log(`<b>`)", "--family", "poisson"]
    command += ["--local", "--coordinates", "lon", "lat", "--bandwidth", "60"]
    page = tmp_path / "page.html"
    assert (
        main(
            [*command, "--neighbours", str(tmp_path / "edges.csv"), "--json", "--report", str(page)]
        )
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    fit = bc.Model("deaths_74 ~ log(births_79)", SIDS, "poisson").fit_local(DEGREES, bandwidth=60)
    assert_allclose(pd.DataFrame(record["local"]["params"]), fit.params)
    assert record["test_variation"]["pvalue"] == fit.test_variation(**SEEDED).pvalue
    assert record["spatial_test"]["pvalue"] < 0.01
    assert "Place by place" in page.read_text()
    assert "<b>" not in page.read_text()
    assert main(command) == 0
    assert "Geographically weighted Poisson" in capsys.readouterr().out


def test_a_curve_with_two_local_minima():
    """Homicides around St Louis. The lower minimum is the narrower, and off the first grid."""
    import geopandas
    import libpysal

    table = geopandas.read_file(libpysal.examples.get_path("stl_hom.shp"))
    model = bc.Model("HC8893 ~ RDAC90 + PE87", table, "nb", exposure="PO8893")
    places = np.array([shape.centroid.coords[0] for shape in table.geometry])
    every = pd.Series({k: model.fit_local(places, bandwidth=k).aicc for k in range(18, 79)})
    assert model.fit_local(places).bandwidth == every.idxmin()


def test_a_search_that_ends_at_the_narrowest_says_so():
    model = bc.Model("cases ~ density", bc.datasets.load("central_java_leprosy"), "nb")
    fit = model.fit_local(DEGREES, kernel="gaussian", adaptive=False)
    assert "still falling" in str(fit)
    with pytest.warns(bc.EstimateWarning, match="too few rows"):
        model.fit_local(DEGREES, kernel="gaussian", adaptive=False, bandwidth=0.98 * fit.bandwidth)
