"""BYM2 by maximum likelihood, against Laplace's approximation with dense matrices."""

import json

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import ALL, SPATIAL, allowing, differences, grouped_counts, model_for, real_table
from dense_bym2 import cut_graph, highest_laplace, mixed, poisson_laplace, structured_covariance
from numpy.testing import assert_allclose
from scipy import stats

import bayescount as bc
from bayescount.cli import main

SIDS = bc.datasets.load("nc_sids").eval("x = nonwhite_births_74 / births_74")
WHOLE = bc.datasets.load("nc_sids_neighbours")
CUT = cut_graph(SIDS, WHOLE)
STRUCTURED = structured_covariance(SIDS.county, CUT)
Y, OFFSET = SIDS.deaths_74.to_numpy(), np.log(SIDS.births_74.to_numpy())
SD = "sd_county[deaths_74:Intercept]"


def sids(formula="deaths_74 ~ (1 | county)", table=SIDS, edges=CUT, **options):
    options = {"exposure": "births_74", "neighbours": {"county": edges}} | options
    return bc.Model(formula, table, "poisson", **options)


def dense(params):
    intercept, sd, share = params
    return poisson_laplace(Y, OFFSET + intercept, sd**2 * mixed(STRUCTURED, share))


@pytest.fixture(scope="module")
def fit():
    return sids().fit_mle()


def test_the_reference_fit():
    entry = SPATIAL["sids-bym2"]
    found = sids(entry["formula"], edges=WHOLE).fit_mle()
    assert found.llf == pytest.approx(entry["llf"], abs=1e-5)
    assert dict(found.params[list(entry["params"])]) == pytest.approx(entry["params"], abs=1e-4)
    assert found.boundary == ["spatial_county"] and "on its limit, 0" in found.notes[0]


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_likelihood_on_a_graph_with_islands_and_components(share):
    assert sids().loglike([-6.2, 0.4, share]) == pytest.approx(
        dense([-6.2, 0.4, share])[0], abs=1e-8
    )


def test_the_estimates_their_errors_and_the_effects(fit):
    assert fit.model.labels[1:] == [SD, "spatial_county"] and fit.integration == "laplace"

    def score(params):
        return differences(lambda p: dense(p)[0], params, 1e-4)

    assert_allclose(score(fit.params), 0, atol=1e-4)
    covariance = np.linalg.inv(-differences(score, fit.params, 1e-4))
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=1e-3)
    (_, effects, conditional), jacobian = (
        dense(fit.params),
        differences(lambda p: dense(p)[1], fit.params),
    )
    table = fit.group_effects().droplevel([0, 2]).loc[SIDS.county]
    assert_allclose(table.estimate, effects, atol=1e-7)
    assert_allclose(
        table.se**2, (conditional + jacobian.T @ covariance @ jacobian).diagonal(), rtol=1e-3
    )

    risks, jacobian[0] = fit.relative_risks().loc[SIDS.county], jacobian[0] + 1
    centre = fit.params.iloc[0] + effects - np.log(Y.sum() / SIDS.births_74.sum())
    error = np.sqrt((conditional + jacobian.T @ covariance @ jacobian).diagonal())
    assert_allclose(np.log(risks.risk), centre, atol=1e-7)
    assert_allclose(np.log(risks.upper), centre + 1.959964 * error, atol=1e-3)
    assert_allclose(risks.raw, Y / SIDS.births_74 * SIDS.births_74.sum() / Y.sum())
    assert_allclose(
        fit.relative_risks("row", reference=1).risk, np.exp(fit.params.iloc[0] + effects)
    )


def test_a_pair_shares_its_share_beside_an_ordinary_grouping():
    table = SIDS.assign(band=np.arange(100) % 7)
    model = sids(
        "deaths_74 + deaths_79 ~ (1 | county) + (0 + x | band)",
        table,
        dependence="none",
        exposure=["births_74", "births_79"],
    )
    y, offsets = np.r_[Y, SIDS.deaths_79], np.r_[OFFSET, np.log(SIDS.births_79)]
    by_band = np.equal.outer(*[table.band.to_numpy()] * 2) * np.outer(SIDS.x, SIDS.x)

    def expected(p):
        of_counties, of_bands = (
            np.outer(own[:2], own[:2]) * [[1, own[2]], [own[2], 1]] for own in (p[2:5], p[6:])
        )
        covariance = np.kron(of_counties, mixed(STRUCTURED, p[5])) + np.kron(of_bands, by_band)
        return poisson_laplace(y, offsets + np.repeat(p[:2], 100), covariance)[0]

    point = np.array([-6.2, -6.3, 0.4, 0.3, 0.5, 0.6, 0.2, 0.1, -0.3])
    assert model.loglike(point) == pytest.approx(expected(point), abs=1e-7)  # the mode's tolerance
    assert_allclose(model.score(point), differences(expected, point), rtol=1e-5, atol=1e-5)
    assert_allclose(model.hessian(point), differences(model.score, point), rtol=1e-3, atol=5e-3)


def test_an_area_with_a_missing_count_stays_in_the_graph():
    is_kept = (SIDS.county != "Anson").to_numpy()
    with pytest.warns(bc.DataWarning, match="Dropped 1"):
        model = sids(table=SIDS.assign(deaths_74=SIDS.deaths_74.where(is_kept)), missing="drop")
    found = model.fit_mle()
    intercept, sd, share = found.params
    covariance = sd**2 * mixed(STRUCTURED, share)
    seen = covariance[np.ix_(is_kept, is_kept)]
    llf, effects, _ = poisson_laplace(Y[is_kept], OFFSET[is_kept] + intercept, seen)
    own = covariance[~is_kept][:, is_kept] @ np.linalg.solve(seen, effects)
    assert found.llf == pytest.approx(llf, abs=1e-8) and "no fitted row: Anson" in str(found)
    assert_allclose(
        found.predict(SIDS[~is_kept]).iloc[0], np.exp(OFFSET[~is_kept] + intercept + own)
    )


def test_the_search_finds_a_higher_maximum_at_the_far_bound():
    """Pairs of areas whose effects cancel, and a few lone areas that are near their own level."""
    rng = np.random.default_rng(5)
    edges = pd.DataFrame(np.arange(24).reshape(12, 2))
    structured = structured_covariance(range(30), edges)
    y = rng.poisson(20 * np.exp(rng.multivariate_normal(np.zeros(30), 0.01 * structured)))
    found = bc.Model("y ~ (1 | a)", {"y": y, "a": range(30)}, "poisson", neighbours=edges).fit_mle()
    assert found.llf >= highest_laplace(y, np.ones((30, 1)), np.zeros(30), structured) - 1e-6


def test_tests_of_the_share_and_of_the_sd(fit):
    plain = sids(neighbours=None).fit_mle(integration="laplace")
    gain = 2 * (fit.llf - plain.llf)
    for test in (fit.lr_test("spatial_county"), fit.lr_test(plain)):
        assert (test.statistic, test.pvalue) == pytest.approx((gain, stats.chi2.sf(gain, 1) / 2))
    without = sids("deaths_74 ~ 1", neighbours=None).fit_mle()
    for test in (fit.lr_test(SD), fit.lr_test(without)):
        assert (test.statistic, test.df) == pytest.approx((2 * (fit.llf - without.llf), 2))
    with pytest.raises(bc.InputError, match="not nested"):
        sids("deaths_74 ~ x + (1 | county)", edges=WHOLE).fit_mle().lr_test(fit)
    assert fit.profile("spatial_county", [0]).item() == pytest.approx(plain.llf)


def test_new_tables_have_neighbours_that_are_alike(fit):
    table = SIDS.assign(births_74=1e9)
    draws = fit.simulate(table, 3000, random_seed=0, effects="average").to_numpy().reshape(3000, -1)
    expected = fit.params[SD] ** 2 * mixed(STRUCTURED, fit.params["spatial_county"])
    assert_allclose(np.cov(np.log(draws).T), expected, atol=0.12 * expected.max())
    assert fit.spatial_test().statistic == fit.spatial_test(neighbours=CUT).statistic


@pytest.mark.parametrize("family", [*ALL, "frank(nb+poisson)"])
def test_every_family_is_its_plain_self_at_a_share_of_0(family):
    data, terms = grouped_counts(levels=12), "x + (1 | site)"
    chain = [(f"s{j:02}", f"s{j + 1:02}") for j in range(10)]
    with allowing(bc.EstimateWarning):
        plain = model_for(family, data, terms).fit_mle(integration="laplace")
        model = model_for(family, data, terms, neighbours={"site": chain})
    assert model.loglike([*plain.params, 0]) == pytest.approx(plain.llf, abs=1e-7)


def test_every_form_of_neighbours_gives_one_model():
    cells = [shapely.box(x, y, x + 1, y + 1) for x in range(4) for y in range(3)]
    table = geopandas.GeoDataFrame({"a": list("abcdefghijkl"), "y": np.arange(12)}, geometry=cells)
    by_index = libpysal.weights.Rook.from_dataframe(table, use_index=True)
    named = {table.a[a]: list(table.a[others]) for a, others in by_index.neighbors.items()}
    pairs = [(a, b) for a, others in named.items() for b in others if a < b]
    covariance = mixed(structured_covariance(table.a, pd.DataFrame(pairs)), 0.5)
    expected = poisson_laplace(np.arange(12), np.ones(12), covariance)[0]
    for form in (
        by_index,
        libpysal.graph.Graph.from_W(by_index),
        named,
        pairs,
        pd.DataFrame(pairs),
    ):
        for given in (form, {"a": form}):
            model = bc.Model("y ~ (1 | a)", table, "poisson", neighbours=given)
            assert model.loglike([1, 1, 0.5]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "deaths_74 ~ x"}, r"has no \(1 \| county\)"),
        (
            {"table": SIDS[1:], "edges": WHOLE},
            "lacks these of the neighbours: Ashe.*missing='drop'",
        ),
        ({"edges": {"Ashe": ["Ashe"]}}, "its own neighbour"),
        ({"edges": CUT[:0]}, "no pair"),
        ({"edges": np.eye(100)}, "its own neighbour"),
        ({"edges": np.ones((100, 4))}, "two columns"),
    ],
)
def test_bad_neighbours_are_refused(options, message):
    with pytest.raises(bc.InputError, match=message):
        sids(**options)


def test_doubtful_neighbours_are_named(fit):
    with pytest.warns(bc.DataWarning, match="repeated"):
        assert sids(edges=pd.concat([CUT, CUT[:1]])).loglike(fit.params) == pytest.approx(fit.llf)
    with pytest.warns(bc.DataWarning, match="one side only: Ashe – Wake"):
        sids(edges={"Ashe": ["Wake"]})
    assert "no neighbour: Ashe" in fit.notes[0] and "separate parts" in fit.notes[1]
    with pytest.raises(bc.InputError, match="Quadrature needs independent groups"):
        fit.model.fit_mle(integration=5)


def test_saving_and_choropleths(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert_allclose(loaded.relative_risks(), fit.relative_risks(), rtol=1e-6)
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    ax = bc.plots.map(fit, "county", coordinates=["lon", "lat"])
    red, _, blue, _ = ax.collections[0].get_facecolors()[dense(fit.params)[1].argmax()]
    assert red > 2 * blue
    with pytest.raises(bc.InputError, match="needs a posterior"):
        bc.plots.map(fit, "probability", coordinates=["lon", "lat"])


@pytest.mark.slow
def test_the_command_line_and_the_report(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SIDS.to_csv("sids.csv")
    CUT.to_csv("edges.csv", index=False)
    flags = "--family poisson --exposure births_74 --neighbours edges.csv --spatial county --risks"
    formula = "deaths_74 ~ (1 | county)"
    assert main(["fit", "sids.csv", formula, *flags.split(), "--json", "--report", "a.html"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["llf"] == pytest.approx(fit.llf) and "pvalue" in record["spatial_test"]
    assert_allclose([row["risk"] for row in record["risks"]], fit.relative_risks().risk, rtol=1e-6)
    assert "The highest relative risks" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.slow
def test_no_note_puts_a_share_on_the_boundary_where_only_the_null_model_has_it():
    belts = real_table("datasets/Seatbelts").assign(t=range(192), month=np.arange(192) % 12)
    formula = "DriversKilled ~ law + t + C(month) + log(PetrolPrice) + (1 | t)"
    chain = {"t": [(t, t + 1) for t in range(191)]}
    fit = bc.Model(formula, belts, "poisson", neighbours=chain).fit_mle()
    assert fit.params["spatial_t"] == pytest.approx(0.62, abs=0.01)
    assert "on a limit" not in str(fit)
