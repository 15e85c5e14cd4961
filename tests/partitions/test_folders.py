"""Folders of Parquet files give what the same rows give in pandas, or name the file at fault."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import allowing, messy_counts
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import bayescount as bc
from bayescount.partitions.parquet import read_folder

STEP = np.arange(240)
TABLE = messy_counts(2, 240).assign(
    id=STEP,
    year=2008 + STEP % 4,
    dose=0.5 + 5 * (STEP % 3),
    code=np.where(STEP % 5, "01", "10"),
    flag=STEP % 7 < 3,
    day=pd.Timestamp("2021-03-01") + pd.to_timedelta(STEP % 3 * 9, "D"),
    band=pd.Categorical(STEP % 3),
)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_as_in_pandas(formula, table, whole=TABLE, **options):
    found, expected = (bc.Model(formula, d, "poisson", **options).fit_mle() for d in (table, whole))
    assert_series_equal(found.params, expected.params, rtol=1e-6)
    both = table.assign(mu=found.predict()["y1"])[["id", "mu"]].compute().sort_values("id")
    assert_allclose(both.mu, expected.predict()["y1"].reindex(whole.index), rtol=1e-6)
    return found, expected


@pytest.mark.parametrize(
    ("column", "term"),
    [
        ("year", "year"),
        ("year", "C(year)"),
        ("dose", "dose"),
        ("flag", "flag"),
        ("g", "g"),
        ("band", "band"),
        ("day", "I((day - day.min()).dt.days)"),
    ],
)
def test_a_column_in_the_subfolders_names_keeps_its_type(tmp_path, column, term):
    TABLE.to_parquet(tmp_path / "rows", partition_cols=[column], index=False)
    table = dd.read_parquet(tmp_path / "rows")
    found, expected = assert_as_in_pandas(f"y1 ~ x + {term}", table)
    assert found.predict(table)["y1"].sum().compute() == pytest.approx(expected.predict().y1.sum())


def test_the_command_line_reads_codes_as_text(tmp_path):
    TABLE.to_parquet(tmp_path, partition_cols=["code", "year"], index=False)
    assert_as_in_pandas("y1 ~ C(code) + year", read_folder(str(tmp_path)))


def test_a_missing_value_among_the_subfolders(tmp_path):
    whole = TABLE.assign(year=TABLE.year.mask(STEP % 9 == 0).astype("Int64"))
    dd.from_pandas(whole, 1).to_parquet(tmp_path, partition_on=["year"])
    with pytest.warns(bc.DataWarning, match="Dropped 27 of 240"):
        assert_as_in_pandas("y1 ~ year", read_folder(str(tmp_path)), whole, missing="drop")


def test_other_ways_to_a_partitioned_table(tmp_path):
    dd.from_pandas(TABLE, 2).to_parquet(tmp_path / "rows", partition_on=["year", "dose"])
    table = dd.read_parquet(tmp_path / "rows")
    assert_as_in_pandas("y1 ~ year + dose", table)
    assert_as_in_pandas("y1 ~ year", dd.read_parquet(tmp_path / "rows", filesystem="arrow"))
    assert_as_in_pandas("y1 ~ year", table[table.x > 0], TABLE[TABLE.x > 0])
    assert_as_in_pandas("y1 ~ t", *(d.rename(columns={"year": "t"}) for d in (table, TABLE)))
    assert_as_in_pandas("y1 ~ year", *(d.astype({"year": "category"}) for d in (table, TABLE)))


@pytest.mark.parametrize("has_divisions", [True, False])
def test_partitions_that_dask_merges(tmp_path, has_divisions):
    whole = TABLE.assign(x=TABLE.x.mask(STEP % 11 == 0))
    dd.from_pandas(whole, 8).to_parquet(tmp_path / "rows", write_index=has_divisions)
    table = dd.read_parquet(tmp_path / "rows", calculate_divisions=has_divisions)
    assert table[["x", "y1"]].optimize().npartitions < 8
    with allowing(bc.DataWarning):
        found, expected = assert_as_in_pandas("y1 ~ time + x", table, whole, missing="drop")
    new = table[["time", "x"]].dropna()
    assert_allclose(found.predict(new).compute(), expected.predict())
    assert found.predict().divisions == table.divisions
    assert_allclose(found.marginal_effects().iloc[0, 0], expected.marginal_effects().iloc[0, 0])
    series = bc.Model("y1 ~ 1", table, "poisson", exposure=table.time * 2).fit_mle()
    assert np.exp(series.params.iloc[0]) == pytest.approx(TABLE.y1.sum() / TABLE.time.sum() / 2)


@pytest.mark.parametrize("fault", ["lacks the column 'x'", "is cut short"])
def test_a_faulty_file_is_named(tmp_path, fault):
    dd.from_pandas(TABLE, 4).to_parquet(tmp_path)
    file = tmp_path / "part.2.parquet"
    if fault == "is cut short":
        file.write_bytes(file.read_bytes()[:-99])
    else:
        pd.read_parquet(file).drop(columns="x").to_parquet(file)
    with pytest.raises(bc.InputError, match=f"part.2.parquet' {fault}"):
        bc.Model("y1 ~ x", dd.read_parquet(tmp_path), "poisson")


def test_a_file_of_a_partitioned_folder_that_lacks_a_column(tmp_path):
    TABLE.to_parquet(tmp_path, partition_cols=["year"])
    [file] = (tmp_path / "year=2010").iterdir()
    TABLE.drop(columns=["x", "year"]).to_parquet(file)
    with pytest.raises(bc.InputError, match=r"year=2010.* lacks the column 'x'"):
        bc.Model("y1 ~ x", read_folder(str(tmp_path)), "poisson")


def test_any_other_failure_to_read_is_an_input_error(tmp_path):
    (tmp_path / "0.csv").write_text("y,x\n1,2\n3,4\n")
    (tmp_path / "1.csv").write_text("y,x\n1,2\n3,four\n")
    with pytest.raises(bc.InputError, match=r"Dask cannot read the table.*Mismatched dtypes"):
        bc.Model("y ~ x", dd.read_csv(tmp_path / "*.csv"), "poisson")
