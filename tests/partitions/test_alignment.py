"""Dask results and Series are matched to the right rows. The right answers are those of pandas."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import allowing
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.support.partitions import series_in_memory

ROWS = 240


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def table_of(generator):
    x, time = generator.normal(size=ROWS), generator.uniform(0.5, 4, ROWS)
    y = generator.poisson(time * np.exp(0.5 * x) * generator.gamma(2, 0.5, ROWS))
    weights = generator.integers(3, size=ROWS)
    return pd.DataFrame({"id": np.arange(ROWS), "y": y, "x": x, "time": time, "w": weights})


TABLE = table_of(np.random.default_rng(0))
INDEXES = {
    "unique": lambda piece: piece,
    "restarting": lambda piece: piece.reset_index(drop=True),
    "reversed": lambda piece: piece.set_axis(np.arange(len(piece))[::-1]),
    "text": lambda piece: piece.set_axis(pd.Index(np.arange(len(piece))).astype(str)),
}


def pieces_of(table, generator, index):
    """Cut at random, with an empty partition and one of a single row, and then shuffled."""
    cuts = generator.integers(ROWS, size=3)
    ends = np.sort([0, *cuts, cuts[0], cuts[1] + 1, ROWS])
    pieces = [INDEXES[index](table.iloc[a:b]) for a, b in pairwise(ends)]
    return [pieces[j] for j in generator.permutation(len(pieces))]


def on_dask(pieces):
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], pieces[0].iloc[:0])


def by_id(table, values):
    return table.assign(value=values)[["id", "value"]].compute().sort_values("id")["value"]


@pytest.mark.parametrize(
    "index", ["restarting", *(pytest.param(i, marks=pytest.mark.slow) for i in ("unique", "text"))]
)
def test_results_by_row_are_assigned_to_their_own_rows(index):
    generator = np.random.default_rng(list(INDEXES).index(index))
    whole = table_of(generator)
    whole["x"] = whole.x.mask(generator.random(ROWS) < 0.1)
    table = on_dask(pieces_of(whole, generator, index))
    options = {"exposure": "time", "weights": "w", "missing": "drop"}
    with allowing(bc.DataWarning):
        found, expected = (bc.Model("y ~ x", d, "nb", **options).fit_mle() for d in (table, whole))
    for make in (
        lambda fit: fit.predict(interval=0.9)["y_upper"],
        lambda fit: fit.residuals("deviance")["y"],
        lambda fit: fit.influence()["cooks_distance"],
        lambda fit: fit.latent()["random_effect"],
    ):
        right = make(expected).reindex(whole.index)
        assert_allclose(by_id(table, make(found)), right, rtol=1e-5)
    new = table.dropna()
    right = expected.predict(whole.dropna())["y"]
    assert_allclose(by_id(new, found.predict(new)["y"]), right, rtol=1e-6)
    # With so large an exposure, a count that was drawn for another row would be far too small.
    is_huge = whole.id % 7 == 0
    huge = new.assign(time=1 + 1e8 * (new.id % 7 == 0))
    drawn = by_id(huge, found.simulate(huge, random_seed=0)["y"])
    assert ((drawn > 1000).to_numpy() == is_huge[whole.x.notna()]).all()


def test_partitions_are_drawn_independently():
    table = on_dask([TABLE] * 3)
    drawn = bc.Model("y ~ x", table, "poisson").fit_mle().simulate(random_seed=0)
    whole = drawn.compute()["y"].to_numpy().reshape(3, ROWS)
    assert (whole[0] != whole[1]).any()
    assert (drawn.head(5)["y"] == whole[0, :5]).all()
    table = on_dask([TABLE[["y"]], TABLE[["y"]].assign(y=TABLE.y[::-1].to_numpy())])
    drawn = bc.Model("y ~ 1", table, "poisson").fit_mle().simulate(random_seed=0)
    assert not drawn.partitions[0].compute().equals(drawn.partitions[1].compute())


def test_new_rows_with_a_missing_predictor_get_nan():
    whole = TABLE.assign(x=TABLE.x.mask(TABLE.id % 9 == 0))
    table = on_dask([whole[whole.x.isna()], whole[whole.x.notna()]])
    with pytest.warns(bc.DataWarning, match="Dropped 27"):
        found, expected = (
            bc.Model("y ~ x", d, "poisson", missing="drop").fit_mle() for d in (table, whole)
        )
    right = expected.predict()["y"].reindex(whole.index)
    assert_allclose(by_id(table, found.predict(table)["y"]), right)


def test_predictions_from_csv_files_serve_as_an_exposure(tmp_path):
    for j in range(8):
        TABLE[j * 30 : j * 30 + 30].to_csv(tmp_path / f"{j}.csv", index=False)

    def second_stage(table):
        mu = bc.Model("y ~ x", table, "poisson").fit_mle().predict()["y"]
        return bc.Model("y ~ time", table, "poisson", exposure=mu).fit_mle().params

    assert_allclose(second_stage(dd.read_csv(tmp_path / "*.csv")), second_stage(TABLE))


@pytest.mark.parametrize(
    ("index", "option"),
    list(zip(INDEXES, ["weights", "exposure", "offset", "censored"], strict=True)),
)
def test_a_series_is_matched_as_in_pandas_or_refused(index, option):
    generator = np.random.default_rng([len(index), len(option)])
    values = {"weights": TABLE.w, "censored": TABLE.y + TABLE.w, "offset": np.log(TABLE.time)}
    whole = TABLE.assign(given=values.get(option, TABLE.time))
    expected = bc.Model("y ~ x", whole, "poisson", **{option: "given"}).fit_mle()
    table = on_dask(pieces_of(whole, generator, index))

    def check(series):
        found = bc.Model("y ~ x", table, "poisson", **{option: series}).fit_mle()
        assert_allclose(found.params, expected.params, rtol=1e-7)
        right = expected.predict()["y"].reindex(whole.index)
        assert_allclose(by_id(table, found.predict()["y"]), right, rtol=1e-6)

    check(table["given"].map_partitions(lambda piece: piece[::-1]))
    foreign = on_dask(pieces_of(whole, generator, index))["given"]
    if index == "unique":
        check(foreign)
    else:
        with pytest.raises(bc.InputError, match=f"index of {option} repeats"):
            check(foreign)


@pytest.mark.parametrize("partitions", [(3, 3), (3, 5), (1, 4), (4, 1)])
@pytest.mark.parametrize("labels", [TABLE.id, TABLE.id // 4], ids=["unique", "repeated"])
def test_a_series_with_known_divisions(partitions, labels):
    whole = TABLE.set_axis(labels.to_numpy())
    table, series = map(dd.from_pandas, (whole, whole.time), partitions)
    found = bc.Model("y ~ x", table, "poisson", exposure=series).fit_mle()
    assert_allclose(
        found.params, bc.Model("y ~ x", whole, "poisson", exposure="time").fit_mle().params
    )


def test_a_series_that_gives_each_label_one_value():
    whole, sizes = TABLE.set_axis(TABLE.id.to_numpy() % 6), pd.Series(np.arange(1.0, 9))
    table = on_dask([whole[:100], whole[100:]])
    found = bc.Model("y ~ x", table, "poisson", exposure=dd.from_pandas(sizes, 2)).fit_mle()
    assert found.llf == pytest.approx(
        bc.Model("y ~ x", whole, "poisson", exposure=sizes).fit_mle().llf
    )
    with pytest.raises(bc.InputError, match="'exposure' has nan"):
        bc.Model("y ~ x", table, "poisson", exposure=dd.from_pandas(sizes[:4], 2))


@pytest.mark.parametrize("change", ["grows", "swaps"])
def test_a_table_that_has_changed_is_refused(tmp_path, change):
    for j in range(2):
        TABLE[j * 120 : j * 120 + 120].to_parquet(tmp_path / f"{j}.parquet")
    table = dd.from_map(pd.read_parquet, sorted(tmp_path.iterdir()))
    fit = bc.Model("y ~ x", table, "poisson").fit_mle()
    other = TABLE if change == "grows" else TABLE[:120].assign(x=TABLE.x[:120].to_numpy()[::-1])
    other.to_parquet(tmp_path / "0.parquet")
    message = "360 rows, not 240" if change == "grows" else "other values"
    for work in (
        fit.lr_test,
        fit.predict,
        fit.residuals,
        fit.check,
        fit.marginal_effects,
    ):
        with pytest.raises(bc.InputError, match=f"{message}.* read again"):
            work()
    # These need only the rows that the workers hold.
    expected = bc.Model("y ~ x", TABLE, "poisson").fit_mle()
    assert fit.model.fit_mle().llf == pytest.approx(expected.llf)
    assert_allclose(fit.anova().statistic, expected.anova().statistic)


@pytest.mark.filterwarnings("ignore:Dask support is moving")
def test_a_pandas_result_for_dask_rows_warns_if_its_index_repeats():
    fit = bc.Model("y ~ x", TABLE, "poisson").fit_mle()
    assert_allclose(fit.predict(on_dask([TABLE[:99], TABLE[99:]])), fit.predict())
    with pytest.warns(bc.DataWarning, match="index repeats"):
        fit.predict(on_dask([TABLE, TABLE]))


def test_a_random_table_is_refused_until_it_is_persisted():
    table = dd.from_pandas(TABLE, 3).map_partitions(lambda piece: piece.sample(frac=0.5))
    with pytest.raises(bc.InputError, match=r"random.*persist"):
        bc.Model("y ~ x", table, "poisson")
    kept = table.persist()
    found, expected = (bc.Model("y ~ x", d, "poisson").fit_mle() for d in (kept, kept.compute()))
    assert found.lr_test().statistic == pytest.approx(expected.lr_test().statistic)


def test_rows_that_come_in_another_order_are_the_same_table():
    table = dd.from_pandas(TABLE, 1).clear_divisions()
    table = table.map_partitions(lambda piece: piece.sample(frac=1)).repartition(npartitions=3)
    found, expected = (bc.Model("y ~ x", d, "poisson").fit_mle() for d in (table, TABLE))
    assert found.lr_test().statistic == pytest.approx(expected.lr_test().statistic)
    assert_allclose(by_id(table, found.predict()["y"]), expected.predict()["y"])


def test_a_label_that_is_a_number_in_one_partition_and_text_in_another():
    whole = TABLE.assign(site=TABLE.id % 6 + 7)
    pieces = [whole[:120], whole[120:].astype({"site": str})]
    table = dd.concat([dd.from_pandas(piece, 2) for piece in pieces])
    found, expected = (bc.Model("y ~ C(site)", d, "poisson").fit_mle() for d in (table, whole))
    assert dict(found.params) == pytest.approx(dict(expected.params))
    assert_allclose(found.predict().compute(), expected.predict())
    assert_allclose(found.means("site"), expected.means("site"), rtol=1e-6)


def test_a_series_is_brought_into_memory_only_if_its_index_names_its_rows():
    found = series_in_memory("groups", on_dask([TABLE[99:], TABLE[:99]])["w"])
    assert found.sort_index().equals(TABLE.w)
    with pytest.raises(bc.InputError, match="groups is a Dask Series whose index repeats"):
        series_in_memory("groups", on_dask([TABLE, TABLE])["w"])
