"""Labels that a person would call the same are one level, in a table and in new rows."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import allowing
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.design.data.labels import positions, unified

DAYS = pd.date_range("2021-03-01", periods=6)
SITES = np.repeat([1, 2, 3, 9, 10, 11], 8)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"site": SITES, "day": DAYS.repeat(8), "x": _rng.normal(size=48)})
TABLE["y"] = _rng.poisson(np.exp(1.5 + _rng.normal(0, 0.8, 6).repeat(8)))


@pytest.mark.parametrize(
    ("known", "given", "expected"),
    [
        ([1, 2], ["2", 2.0, "2.0", Decimal(2), 3, None], [1, 1, -1, 1, -1, -1]),
        ([1, 2], ["2.0", " 1"], [1, 0]),
        (["01", "02"], [2, 1.0], [1, 0]),
        (["01", "1"], [1, "01", "001"], [1, 0, -1]),
        ([1], ["01", "1"], [-1, 0]),
        (["1.1", "1.2"], ["1.10", "1.2"], [-1, 1]),
        (np.array([1.5, 2.25]), ["1.50", "2.25"], [0, 1]),
        (np.array([0.1, 0.2], np.float32), ["0.2", 0.1], [1, 0]),
        (DAYS, ["2021-03-02", datetime.date(2021, 3, 3), "2021-03-04 00:00", "x"], [1, 2, 3, -1]),
        (DAYS.strftime("%Y-%m-%d"), DAYS[[4, 0]], [4, 0]),
        (DAYS.tz_localize("Asia/Jakarta"), ["2021-03-02"], [1]),
        (DAYS.tz_localize("Asia/Jakarta"), DAYS[:1].tz_localize("UTC"), [-1]),
        (pd.period_range("2021-01", periods=3, freq="M"), ["2021-03"], [2]),
        ([False, True], ["TRUE", "False"], [1, 0]),
        (np.array([2**60, 2**60 + 1]), [str(2**60 + 1), 2**60 + 2], [1, -1]),
        (["Sao\u0303", "a"], ["Saõ", "A"], [0, -1]),
        (pd.MultiIndex.from_tuples([(1, "a"), (2, "a")]), [("2", "a")], [1]),
    ],
)
def test_where_labels_are_found(known, given, expected):
    assert positions(known, given).tolist() == expected


@pytest.mark.parametrize("terms", ["x + (1 | site)", "x + C(site)", "(1 | day)", "C(day)", "site"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_of_two_types_after_concat_are_one_level(terms, dtype):
    as_text = TABLE[1::2].assign(site=lambda t: t.site.astype(str), day=lambda t: t.day.astype(str))
    mixed = pd.concat([TABLE[::2], as_text]).astype({"site": dtype, "day": dtype})
    reference = TABLE.astype({"site": "category"}) if dtype == "category" else TABLE
    fits = [bc.Model(f"y ~ {terms}", t, "poisson").fit_mle() for t in (reference, mixed)]
    pd.testing.assert_series_equal(fits[0].bse, fits[1].bse, rtol=1e-6)


def test_clusters_of_two_types_are_one_cluster():
    model, mixed = bc.Model("y ~ x", TABLE, "poisson"), [*SITES[:20], *map(str, SITES[20:])]
    fits = [model.fit_mle(cov_type="cluster", groups=each) for each in (SITES, mixed)]
    assert_allclose(fits[0].bse, fits[1].bse)


def test_a_column_without_twins_is_left_as_it_is():
    column = pd.Series([1, "a", "01", 2.5, None], dtype=object)
    assert unified(column) is column


@pytest.mark.parametrize("form", ["(1 | {})", "C({})"])
@pytest.mark.parametrize(
    ("name", "typed", "retyped"),
    [
        ("site", int, ["9", "09", 9.0]),
        ("site", str, [9, 9.0, "09"]),
        ("site", float, [9, "9", "9.0"]),
        ("day", "datetime64[ns]", ["2021-03-04", datetime.date(2021, 3, 4)]),
        ("day", str, [DAYS[3], datetime.date(2021, 3, 4)]),
    ],
)
def test_a_new_row_finds_its_level_in_any_type(form, name, typed, retyped):
    fit = bc.Model("y ~ " + form.format(name), TABLE.astype({name: typed}), "poisson").fit_mle()
    for label in retyped:
        assert_allclose(fit.predict({name: label}), fit.predict()[24:25])


def test_labels_that_only_look_alike_stay_apart_with_a_warning():
    table = TABLE.assign(site=np.repeat(["01", "1", "2", "3", "a", "a "], 8))
    for terms in ("(1 | site)", "C(site)"):
        with pytest.warns(bc.DataWarning, match="look alike.*'01' and '1', 'a' and 'a '"):
            model = bc.Model(f"y ~ {terms}", table, "poisson")
    assert len(model.labels) == 6
    with pytest.warns(bc.DataWarning, match="floats too long"):
        bc.Model("y ~ (1 | site)", TABLE.assign(site=SITES * 2.0**60), "poisson")


@pytest.mark.parametrize("grouping", ["C(site)", "factor(site)", "site:day", "C(site):day"])
def test_look_alike_labels_are_warned_of_however_a_grouping_is_written(grouping):
    table = TABLE.assign(site=np.repeat(["01", "1", "2", "3", "4", "5"], 8))
    with pytest.warns(bc.DataWarning, match="'site' has labels that look alike.*'01' and '1'"):
        bc.Model(f"y ~ (1 | {grouping})", table, "poisson")


@pytest.mark.parametrize("convert", [lambda table: table, pl.DataFrame.lazy, pl.DataFrame.to_arrow])
def test_polars_and_arrow_columns_are_read_as_pandas_ones(convert):
    letters, ids = np.repeat(list("zam"), 16), [None, *(2**60 + int(s) for s in SITES[1:])]
    columns = {"f": pl.Series(letters, dtype=pl.Categorical), "id": ids, "y": TABLE.y.to_numpy()}
    same = TABLE.assign(f=pd.Categorical(letters), id=pd.array(ids, "Int64"))
    with allowing(bc.DataWarning):
        fits = [
            bc.Model("y ~ f + (1 | id)", table, "poisson", missing="drop").fit_mle()
            for table in (same, convert(pl.DataFrame(columns)))
        ]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert len(fits[1].group_effects()) == 6


def test_an_order_that_the_user_gave_to_categories_is_kept():
    table = TABLE.assign(f=pd.Categorical(np.repeat(list("zam"), 16), list("zam")))[["y", "f"]]
    enum = pl.DataFrame({"y": table.y, "f": pl.Series(list(table.f), dtype=pl.Enum(list("zam")))})
    for other in (pa.Table.from_pandas(table), enum):
        assert bc.Model("y ~ f", other, "nb").labels == bc.Model("y ~ f", table, "nb").labels
