"""A saved file is checked before it is used: it loads, or it raises InputError."""

import datetime
import json
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from decimal import Decimal

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import ROOT, messy_counts
from pandas.testing import assert_frame_equal

import bayescount as bc
from bayescount import limits
from bayescount.design.specification import Specification
from bayescount.io.saving import schema
from bayescount.support import compat

SAVED = ROOT / "tests" / "saved"
ROWS = 24
DAYS = pd.date_range("2020-03-01", periods=ROWS)
#: An index of each type that the record has a form for.
INDEXES = {
    "seconds": DAYS.as_unit("s"),
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "with a gap": DAYS.insert(0, pd.NaT)[:-1],
    "zone": DAYS.tz_localize("America/Port-au-Prince"),
    "fixed offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "date": pd.Index(DAYS.date),
    "timedelta": DAYS - pd.Timestamp("2020-03-09 01:02:03.5"),
    "weeks": pd.period_range("2020", periods=ROWS, freq="2W-MON"),
    "quarters": pd.period_range("1890", periods=ROWS, freq="Q"),
    "minutes": pd.period_range("2020", periods=ROWS, freq="15min"),
    "interval": pd.IntervalIndex.from_breaks([*range(ROWS), np.inf]),
    "tuple": pd.Index([(j, ("a", None)) for j in range(ROWS)], tupleize_cols=False),
    "decimal": pd.Index([Decimal(j).scaleb(j - 9) for j in range(ROWS)]),
    "mixed": pd.Index([1, "a", 2.5, 10**30] * 6),
    "unsigned": pd.Index(np.arange(ROWS, dtype=np.uint64) + 2**63),
    "flag": pd.Index([True, False] * 12),
}


def fit_with(index):
    table = messy_counts(n=ROWS).assign(day=DAYS).set_axis(index)
    return bc.Model("y1 ~ g + day.dt.day", table, "poisson").fit_mle()


@pytest.fixture(scope="module")
def every_label(tmp_path_factory):
    """A saved fit whose index has a level of each type, with the fit itself."""
    path = tmp_path_factory.mktemp("labels") / "labels.nc"
    fit = fit_with(pd.MultiIndex.from_arrays(list(INDEXES.values()), names=list(INDEXES)))
    fit.save(path)
    return path, fit


@pytest.fixture
def copy_of(tmp_path):
    def copied(source):
        path = tmp_path / "fit.nc"
        path.write_bytes((SAVED / source).read_bytes().partition(b"bayescount-sha256:")[0])
        return path

    return copied


@contextmanager
def record_of(path):
    with h5py.File(path, "r+") as file:
        record = json.loads(file.attrs["bayescount_record"])
        yield record
        file.attrs["bayescount_record"] = json.dumps(record)


def test_labels_of_every_type_pass_the_schema(every_label):
    path, fit = every_label
    loaded = bc.load(path).model.data
    assert_frame_equal(loaded.reset_index(drop=True), fit.model.data.reset_index(drop=True))
    for name, index in INDEXES.items():
        assert loaded.index.get_level_values(name).tolist() == index.tolist(), name


def test_the_schema_has_every_argument_of_a_model():
    assert schema.MODEL["properties"].keys() == set(Specification._fields)


@pytest.mark.parametrize(
    ("source", "path", "value", "message"),
    [
        ("v2-mle-pymc6.nc", "table column 0 unit", "ns/0", r"column\[0\].unit must be one of"),
        ("v1-mle-pymc5.nc", "table index 0 unit", "2147483648s", "unit must be one of"),
        ("v2-mle-pymc6.nc", "table index 0 name", {"decimal": "1e999999999"}, "decimal must match"),
        ("v2-mle-pymc6.nc", "table index 0 name", {"period": ["now", "0D"]}, "period.* must match"),
        ("v2-mle-pymc6.nc", "table column 0 values", ["a"], "a code with no label"),
        ("v2-mle-pymc6.nc", "findings boundary", ["beta"], "unknown parameter"),
        ("v2-mle-pymc6.nc", "surprise", 1, "must not contain"),
        ("v1-map-pymc6.nc", "llf", "-78", "llf must be number"),
        ("v2-groups-mle.nc", "nodes", 10**9, "nodes must be smaller"),
        ("v2-spatial.nc", "model neighbours county first 0", -1, "must be bigger"),
        ("v2-spatial.nc", "model neighbours county first 0", 100, "not two of its areas"),
        ("v2-spatial.nc", "model neighbours county second", [1], "differ in length"),
        ("v2-local.nc", "local bandwidth", np.nan, "bandwidth"),
        ("v2-dask.nc", "partitioned totals counts", [1, 2], "totals do not match"),
        ("v2-local.nc", "local bandwidth", None, "bandwidth must be number"),
    ],
)
def test_a_wrong_field_is_named(copy_of, source, path, value, message):
    file = copy_of(source)
    *parents, last = (int(key) if key.isdigit() else key for key in path.split())
    with record_of(file) as part:
        for key in parents:
            part = part[key]
        part[last] = value
    with pytest.raises(bc.InputError, match=f"is damaged.*{message}"):
        bc.load(file)


def test_an_adjacency_graph_may_have_islands(copy_of):
    with record_of(copy_of("v2-spatial.nc")) as record:
        saved = record["model"]["neighbours"]["county"]
    saved["areas"].append("an island")
    schema.require_valid(record, 2, "mle")
    saved["areas"].append("an island")
    with pytest.raises(schema.Malformed, match="an area twice"):
        schema.require_valid(record, 2, "mle")


def rewritten(path, group, change):
    """The same file as xarray would write it, with one group changed."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        groups = {"/": xr.Dataset(attrs=tree.attrs)} | groups
    groups[group] = change(groups[group].drop_encoding())
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize(
    ("source", "group", "change", "message"),
    [
        ("v2-mle-pymc6.nc", "bayescount_estimate", lambda g: g.isel(working=[0]), "wrong shape"),
        ("v2-mle-pymc6.nc", "bayescount_estimate", lambda g: g.astype("f4"), "wrong type"),
        ("v2-mle-pymc6.nc", "bayescount_estimate", lambda g: g.drop_vars("params"), "lacks"),
        ("v2-local.nc", "bayescount_local", lambda g: g.isel(place=[0, 1]), "wrong shape"),
        ("v2-groups-posterior.nc", "posterior", lambda g: g.isel(site_level=[0]), "b_site has"),
        ("v2-prior.nc", "prior", lambda g: g.isel(draw=[]), "no draws"),
    ],
)
def test_a_wrong_array_is_named(copy_of, source, group, change, message):
    with pytest.raises(bc.InputError, match=f"is damaged.*{message}"):
        bc.load(rewritten(copy_of(source), group, change))


def test_a_file_that_another_tool_has_rewritten_loads(copy_of):
    path = rewritten(copy_of("v2-prior.nc"), "prior", lambda group: group.isel(draw=slice(5)))
    assert bc.load(path).idata["prior"].sizes["draw"] == 5


def one_long_label(path):
    rows = {name: ("row", np.zeros(10**6, np.int8)) for name in ("column_0", "index_0")}
    rewritten(path, "bayescount_table", lambda _: xr.Dataset(rows))
    with record_of(path) as record:
        record["table"]["column"] = [{"name": "g", "values": ["a" * 10**5]}]


def unwritten_texts(path):
    with h5netcdf.File(path, "r+") as file:
        file["prior"].dimensions["many"] = 10**6
        file["prior"].create_variable("t", ("many",), h5py.string_dtype(), fillvalue="a" * 50_000)


def one_long_text_among_many(path):
    with h5netcdf.File(path, "r+") as file:
        file["prior"].dimensions["many"] = 10**5
        file["prior"].create_variable("t", ("many",), h5py.string_dtype())[7] = "a" * 10**5


def unlimited_dimensions(path):
    with h5netcdf.File(path, "r+") as file:
        file["prior"].dimensions.update({"a": None, "b": None})
        file["prior"].create_variable("padded", ("a", "b"), float)
    with h5py.File(path, "r+") as file:
        file["prior/padded"].resize((1, 1))
        for name in "ab":
            file["prior"][name].resize((10**5,))


def one_huge_chunk(path):
    with h5py.File(path, "r+") as file:
        file["prior"].create_dataset("c", (1,), "f8", maxshape=(None,), chunks=(4 * 10**8,))


def countless_chunks(path):
    with h5py.File(path, "r+") as file:
        file["prior"].create_dataset("c", (5 * 10**7,), "i1", chunks=(1,))


def a_type_for_numpy(path):
    with h5py.File(path, "r+") as file:
        file["prior/draw"].attrs.update({"dtype": "timedelta64[ns/0]", "units": "days"})


@pytest.mark.parametrize(
    ("forge", "message"),
    [
        (one_long_label, "Bytes of labels: 100,000,000,000"),
        (unwritten_texts, "Unpacked bytes: 200,0"),
        (one_long_text_among_many, "Unpacked bytes: 40,0"),
        (unlimited_dimensions, "padded does not have the shape of its dimensions"),
        (one_huge_chunk, "Unpacked bytes: 3,2"),
        (countless_chunks, "Unpacked bytes"),
        (a_type_for_numpy, "odd encoding"),
    ],
)
def test_a_small_file_is_refused_before_the_memory_is_spent(copy_of, forge, message):
    forge(path := copy_of("v2-prior.nc"))
    tracemalloc.start()
    try:
        with pytest.raises(bc.InputError, match=message):
            bc.load(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_trust_lifts_the_limit_on_unpacking(tmp_path, monkeypatch):
    table = pd.DataFrame({"y": np.arange(5000) % 3}, ["a" * 10**4] * 5000)
    bc.Model("y ~ 1", table, "poisson").fit_mle().save(tmp_path / "fit.nc")
    monkeypatch.setattr(limits, "UNPACKED_TEXT", 0)
    with pytest.raises(bc.InputError, match=r"Bytes of labels.*trusted=True"):
        bc.load(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc", trusted=True).nobs == 5000


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_attributes_of_released_files_have_their_types(version, tmp_path):
    result = bc.load(SAVED / f"{version}-posterior-pymc6.nc")
    attributes = result.idata["sample_stats"].attrs
    assert attributes["sample_dims"] == ["chain", "draw"]
    assert attributes["inference_library_version"] == "0.16.11"
    assert json.loads(attributes["inference_library_settings"])["sampler"] == "nuts"
    assert compat.arviz().plot_energy(result.idata) is not None


def test_attributes_keep_their_types(tmp_path):
    result = bc.load(SAVED / "v2-laplace.nc")
    assert result.idata["sample_stats"].attrs["acceptance_rate"] == 0.975
    own = {"one": ["chain"], "two": ["a", "b"], "none": None, "flag": True, "count": 3}
    own |= {"text": "['a']", "digits": "12", "nested": {"a": [1, 2.5]}, "rate": np.float32(0.5)}
    result.idata["posterior"].attrs.update(own)
    result.save(tmp_path / "fit.nc")
    found = bc.load(tmp_path / "fit.nc").idata["posterior"].attrs
    assert {key: found[key] for key in own} == own and found["flag"] is True
    assert list(compat.arviz().from_netcdf(tmp_path / "fit.nc").posterior.attrs["two"]) == [
        "a",
        "b",
    ]


def fuzz(seed, count, files):
    command = [sys.executable, str(ROOT / "tests/io/fuzz.py"), str(seed), str(count), *files]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    at = done.stderr.find("Traceback")
    assert done.returncode == 0, done.stderr[max(at - 300, 0) :] if at >= 0 else done.stderr[-900:]
    outcomes = json.loads(done.stdout)
    assert min(outcomes["loaded"], outcomes["refused"]) > count / 10  # so both paths were tried


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")


@needs_linux
def test_every_mutation_loads_or_is_refused(every_label):
    fuzz(0, 30, [every_label[0], SAVED / "v1-priors.nc"])


@needs_linux
@pytest.mark.slow
def test_every_mutation_of_every_kind_of_file(every_label):
    files = [file for file in sorted(SAVED.glob("*.nc")) if file.name != "v1-mapped-text.nc"]
    fuzz(1, 150, [every_label[0], *files])
