"""Saved results: whole, safe, and the same on both stacks."""

import json
import os

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import ALL, ROOT, allowing, messy_counts, model_for
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayescount as bc
from bayescount.bayes.priors import defaults
from bayescount.support import compat

DATA = messy_counts(n=60)
SAVED = ROOT / "tests" / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def assert_round_trip(result, path, trusted=False):
    result.save(path)
    loaded = bc.load(path, trusted=trusted)
    assert type(loaded) is type(result)
    assert str(loaded) == str(result)
    assert_frame_equal(
        loaded.predict(interval=0.9), result.predict(interval=0.9), check_index_type=False
    )
    new = result.model.data.head(3)
    assert_frame_equal(loaded.predict(new, "pmf"), result.predict(new, "pmf"))
    return loaded


@pytest.mark.parametrize("family", ALL)
def test_every_family_round_trips(family, path):
    data = DATA.assign(w=np.tile([1, 2], 30))
    with allowing(bc.EstimateWarning):
        fit = model_for(family, data, "scale(x) + g", weights="w", offset="x").fit_mle(
            cov_type="robust"
        )
    loaded = assert_round_trip(fit, path)
    assert_frame_equal(loaded.history, fit.history)
    assert_frame_equal(loaded.maxima, fit.maxima)
    assert_frame_equal(loaded.cov_params(), fit.cov_params())
    assert loaded.lr_test() == fit.lr_test()


def test_map_and_posterior_round_trip_and_open_in_arviz(hiv_fits, path):
    assert_round_trip(hiv_fits[1], path)
    loaded = assert_round_trip(hiv_fits[2], path)
    before, after = (compat.groups_of(result.idata) for result in (hiv_fits[2], loaded))
    assert before.keys() == after.keys()
    for group in before.keys() - {"sample_stats"}:
        xr.testing.assert_equal(before[group], after[group])
    assert compat.arviz().from_netcdf(path).posterior["tau"].shape == (4, 1000)


def test_custom_priors_are_kept(path):
    import pymc as pm

    priors = {"alpha": pm.Gamma.dist(2, 4), "beta_y1[x]": "flat"}
    mode = model_for("nb", DATA, priors=priors).fit_map()
    assert_allclose(assert_round_trip(mode, path).model.fit_map().params, mode.params)
    odd = {"alpha": pm.Truncated.dist(pm.Gamma.dist(2, 4), upper=3)}
    loaded = assert_round_trip(model_for("nb", DATA, priors=odd).fit_map(), path)
    with pytest.raises(bc.InputError, match="make a new Model"):
        loaded.model.fit_map()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"désa {i}" for i in range(60)], name="désa"),
        pd.date_range("2020", periods=60).values,
        pd.date_range("2020", periods=60, tz="Asia/Jakarta").tolist(),
        pd.period_range("2020", periods=60, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(30)], names=["site", None]),
    ],
)
def test_index_and_column_types_are_kept(index, path):
    data = DATA.assign(band=pd.cut(DATA.time, 3), flag=DATA.x > 0).set_axis(index)
    fit = model_for("poisson", data, "band + flag + g + C(level)").fit_mle()
    assert_frame_equal(
        assert_round_trip(fit, path).model.data, fit.model.data, check_index_type=False
    )


@pytest.mark.parametrize("kind", ["mle", "map", "posterior"])
@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_files_of_format_1_still_open(kind, stack):
    """These files are never regenerated. expected.json holds what they gave when they were made."""
    expected = json.loads((SAVED / "expected.json").read_text())[f"{kind}-{stack}"]
    result = bc.load(SAVED / f"v1-{kind}-{stack}.nc")
    assert dict(result.params) == pytest.approx(expected["params"])
    assert_allclose(result.predict(interval=0.95).head(2), expected["predict"])
    assert expected["title"] in str(result)
    if kind != "posterior":
        assert result.maxima.to_numpy().tolist() == [[result.llf, True, *result.params]]
    if kind == "mle":
        assert result.lr_test().statistic == pytest.approx(expected["statistic"])


@pytest.mark.parametrize("kind", ["mle", "map", "posterior"])
@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_files_of_format_2_still_open(kind, stack):
    expected = json.loads((SAVED / f"expected-v2-{stack}.json").read_text())[kind]
    result = bc.load(SAVED / f"v2-{kind}-{stack}.nc")
    assert dict(result.params) == pytest.approx(expected["params"])
    assert_allclose(result.predict(result.model.data[:2], interval=0.95), expected["predict"])
    assert dict(result.model.describe_priors()) == expected["priors"]
    assert [note for note in result.notes if "too small for" not in note] == expected["notes"]


@pytest.mark.parametrize("kind", ["mle", "posterior"])
def test_files_of_format_2_with_random_effects(kind):
    expected = json.loads((SAVED / "expected-v2-groups.json").read_text())[kind]
    result = bc.load(SAVED / f"v2-groups-{kind}.nc")
    assert dict(result.params) == pytest.approx(expected["params"])
    assert_allclose(result.group_effects()[:4], expected["effects"], atol=1e-6)
    new = result.model.data[:2]
    assert_allclose(result.predict(new, interval=0.95), expected["predict"], rtol=1e-5)


def old_file(name):
    expected = json.loads((SAVED / "expected-v1-terms.json").read_text())[name]
    result = bc.load(SAVED / f"v1-{name}.nc", trusted=name == "mapped-text")
    assert dict(result.params) == pytest.approx(expected["params"])
    assert_allclose(result.predict(result.model.data.head(3)).iloc[:, 0], expected["predict"])
    return result, expected


@pytest.mark.parametrize("name", ["terms", "mapped-text"])
def test_format_1_keeps_the_meaning_of_its_terms(name, path):
    result = assert_round_trip(old_file(name)[0], path, trusted=True)
    assert result.model.fit_mle().llf == pytest.approx(result.llf)
    assert ("x to the power 10" in str(result)) == (name == "terms")


def test_format_1_keeps_its_priors(path):
    result, expected = old_file("priors")
    model = assert_round_trip(result, path).model
    assert dict(model.describe_priors()) == expected["priors"]
    assert_allclose(model.fit_map().params, result.params, atol=1e-6)


def test_the_independent_priors_are_those_of_format_1():
    old = bc.load(SAVED / "v1-map-pymc6.nc")
    given = old.model._design.specification
    options = {name: getattr(given, name) for name in ("exposure", "offset", "weights", "rates")}
    new = bc.Model(given.formula, old.model.data, given.family, priors="independent", **options)
    custom = old.model._prior_choice.custom
    assert new.describe_priors().drop(custom).equals(old.model.describe_priors().drop(custom))
    assert (
        "Exponential(mean=1)"
        in model_for("nb", DATA, priors="independent").describe_priors().values
    )


def test_format_1_loses_a_robust_error_that_it_should_not_have_had():
    errors = old_file("robust")[0].bse
    assert list(errors.index[errors.isna()]) == ["beta_y1[g[T.single]]"]


def test_recorded_priors_outlive_a_change_of_defaults(path, monkeypatch):
    mode = model_for("nb", DATA, "x * time").fit_map()
    mode.save(path)
    monkeypatch.setitem(defaults._SPREADS, "log", defaults.Spreads(0.1, 0.1))
    assert_allclose(bc.load(path).model.fit_map().params, mode.params)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    fit = model_for("poisson", DATA).fit_mle()
    fit.save(path)
    old = path.read_bytes()

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(bc.InputError, match="No space left"):
        model_for("nb", DATA).fit_mle().save(path)
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_damaged_foreign_and_newer_files(path):
    with pytest.raises(bc.InputError, match="No such file"):
        bc.load(path)
    model_for("poisson", DATA).fit_mle().save(path)
    whole = path.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for at in range(0, len(whole) - 90, 997)
    ]
    for content in (b"", b"y,x\n1,2\n", whole[: len(whole) // 2], *flipped):
        path.write_bytes(content)
        with pytest.raises(bc.InputError, match="damaged"):
            bc.load(path)
    xr.Dataset({"a": ("b", [1])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bc.InputError, match="no format version"):
        bc.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["bayescount_format_version"] = 3
    with pytest.raises(bc.InputError, match=r"newer.*Upgrade"):
        bc.load(path)


@pytest.mark.parametrize(
    "term",
    [
        "I(open(MARK, 'w').close() or x)",
        "np.save(MARK, x)",
        "{x.to_csv(MARK)}",
        "log(x, out=[open(MARK, 'w') for _ in 'a'])",
        "Q('x', _context=open(MARK, 'w'))",
        "I(f\"{open(MARK, 'w')}\")",
    ],
)
def test_code_in_a_saved_formula_does_not_run(term, path):
    model_for("poisson", DATA).fit_mle().save(path)
    mark = path.with_name("ran.npy")
    with h5py.File(path, "r+") as file:
        record = json.loads(file.attrs["bayescount_record"])
        record["model"]["formula"] = ["y1 ~ " + term.replace("MARK", repr(str(mark)))]
        file.attrs["bayescount_record"] = json.dumps(record)
    with pytest.raises(bc.InputError, match="trusted=True"):
        bc.load(path)
    assert not mark.exists()


def test_trust_admits_any_formula_and_common_ones_need_none(path):
    fit = model_for("poisson", DATA, "I(x.clip(-1, 1))").fit_mle()
    fit.save(path)
    assert bc.load(path, trusted=True).llf == fit.llf
    data = DATA.rename(columns={"time": "my time"})
    terms = "bs(x, df=4) + np.log(`my time` + 1) + C(g, contr.treatment('b')) + I(level >= 2)"
    assert_round_trip(model_for("poisson", data, terms).fit_mle(), path)


@pytest.mark.parametrize("name", ["copula", "censored", "shrinkage", "prior"])
def test_files_of_format_2_of_further_kinds(name):
    expected = json.loads((SAVED / "expected-v2-further.json").read_text())[name]
    result = bc.load(SAVED / f"v2-{name}.nc")
    assert type(result).__name__ == expected["type"]
    assert dict(result.params) == pytest.approx(expected["params"])
    assert_allclose(result.predict(result.model.data[:2]), expected["predict"])
    assert dict(result.model.describe_priors()) == expected["priors"]


@pytest.mark.parametrize("name", ["spatial", "dask", "laplace"])
def test_files_of_format_2_of_bym2_and_large_tables(name):
    expected = json.loads((SAVED / "expected-v2-maps-and-large-tables.json").read_text())[name]
    result = bc.load(SAVED / f"v2-{name}.nc")
    rows = result.model.data if name == "spatial" else bc.datasets.load("horseshoe_crabs")
    assert dict(result.params) == pytest.approx(expected["params"])
    assert result.nobs == expected["nobs"]
    assert_allclose(result.predict(rows[:2], interval=0.9), expected["predict"], rtol=1e-5)
    assert dict(result.model.describe_priors()) == expected["priors"]


def test_a_local_fit_of_format_2():
    expected = json.loads((SAVED / "expected-v2-local.json").read_text())
    result = bc.load(SAVED / "v2-local.nc")
    assert (result.bandwidth, result.aicc) == (
        expected["bandwidth"],
        pytest.approx(expected["aicc"]),
    )
    assert_allclose(result.params[:2], expected["params"])
    assert_allclose(result.bse[:2], expected["bse"])
