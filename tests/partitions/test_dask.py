"""Dask tables on a real cluster, against the same rows in memory."""

import json
import logging
import os
import pickle
from contextlib import contextmanager
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import ALL, QUIET, allowing, messy_counts, model_for
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayescount as bc
from bayescount import limits
from bayescount.cli import main
from bayescount.partitions import sample
from bayescount.partitions.statistics import Numbers
from bayescount.support.partitions import LOGGER, Partitions

DATA = messy_counts(2, 1200).assign(
    day=pd.date_range("2020-01-01", periods=1200), w=np.arange(1200) % 3, code=np.arange(1200) % 4
)
DATA.loc[1190:1193, "g"], DATA.loc[1190:1193, ["y1", "y2"]] = (
    "Rare",
    [[1, 2], [4, 3], [0, 1], [7, 2]],
)
DATA["flag"] = DATA.index.isin([3, 700, 701]) * 1.0


@contextmanager
def local_client(workers):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", autouse=True)
def client():
    with local_client(workers=2) as client:
        yield client


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "_RANDOM_ROWS", 150)


def cut(table=DATA, ends=(0, 500, 500, 501, 1100, 1200)):
    """By default with an empty partition, one of a single row, and a level only in the last."""
    pieces = [dask.delayed(table.iloc[a:b]) for a, b in pairwise(ends)]
    return dd.from_delayed(pieces, table.iloc[:0])


def both(formula, family="nb", table=DATA, **options):
    return (bc.Model(formula, data, family, **options) for data in (cut(table), table))


def assert_same(found, expected):
    assert found.model.labels == expected.model.labels and found.nobs == expected.nobs
    assert_allclose(found.params, expected.params, rtol=1e-8, atol=1e-8)
    assert_allclose(found.llf, expected.llf, rtol=1e-11)
    if hasattr(expected, "bse"):
        assert_allclose(found.bse, expected.bse, rtol=1e-8, atol=1e-8)


@pytest.fixture(scope="module")
def fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sample, "_RANDOM_ROWS", 150)
        return [model.fit_mle() for model in both("y1 ~ x + g", exposure="time")]


@pytest.mark.parametrize("ends", [(0, 1200), (0, 0, 7, 1190, 1200), range(0, 1201, 100)])
def test_the_partitioning_does_not_matter(ends, fits):
    found = bc.Model("y1 ~ x + g", cut(ends=ends), "nb", exposure="time").fit_mle()
    assert_same(found, fits[1])
    assert len(found.model._design.sample.table) < 200


@pytest.mark.parametrize("family", [*ALL, "frank(nb+poisson)"])
def test_every_family(family):
    with allowing(bc.EstimateWarning):
        assert_same(*(model_for(family, data).fit_mle() for data in (cut(), DATA)))


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) + scale(time) + standardize(log(time)) + flag",
        "poly(x, 3) + I((time - time.mean()) / time.std()) + I(x > np.quantile(x, 0.9))",
        "bs(x, df=5) + I((day - day.min()).dt.days) + C(day.dt.quarter)",
        "cr(x, df=4, constraints='center') + cc(code, df=2, constraints='center')",
        "0 + g + C(code):x + I(time > time.median())",
        "I((code == 0) & (flag > 0)) + C(time > 1.99) + g.str.len()",
    ],
)
def test_terms_are_learned_from_all_partitions(terms):
    found, expected = (model.fit_mle() for model in both(f"y2 ~ {terms}", "poisson"))
    assert_same(found, expected)
    assert_allclose(found.predict(DATA[:9]), expected.predict(DATA[:9]), rtol=1e-8)


def test_quantiles_are_exact():
    rng = np.random.default_rng(0)
    pieces = [rng.normal(size=9000), rng.integers(3, size=5000) * 1.0, np.array([7.0])]
    numbers, levels = (
        Numbers(Partitions(list(map(dask.delayed, pieces))), "x"),
        [0, 0.1, 0.5, 0.77, 1],
    )
    assert_allclose(
        numbers.quantiles(levels), np.quantile(np.concatenate(pieces), levels), rtol=1e-14
    )


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y1 ~ x", "nb", {"weights": "w", "offset": "log(time)"}),
        ("y1 + y2 ~ shared(x, time) + g", "bnb", {}),
        ("y1 ~ 0 + x + time", "nb1", {}),
        ("y1 ~ x", "poisson", {"censored": "y1 + code"}),
        ("level ~ x", "ordered_logit", {}),
    ],
)
def test_options_and_the_default_priors(formula, family, options):
    ours, theirs = both(formula, family, **options)
    assert ours.describe_priors().equals(theirs.describe_priors())
    assert_same(ours.fit_map(), theirs.fit_map())
    assert ours._design.notes == theirs._design.notes


def test_a_bound_that_one_row_sets():
    rng = np.random.default_rng(0)
    table = DATA.assign(y1=rng.binomial(2, 1 / (1 + np.exp(-DATA.x))))
    found, expected = (model.fit_mle() for model in both("y1 ~ x", "gp", table))
    assert found.boundary == expected.boundary == ["delta"]
    assert_allclose(found.params, expected.params, atol=1e-6)


def test_a_wide_factor_and_missing_values():
    table = DATA.assign(
        g=[f"g{j // 8}" for j in range(1200)], x=DATA.x.mask(DATA.index.isin([2, 500]))
    )
    table["y1"] += 1
    with pytest.warns(bc.DataWarning, match="Dropped 2 of 1,200 rows with missing values in x"):
        ours, theirs = both("y1 ~ x + g", "poisson", table, missing="drop")
    assert_same(ours.fit_mle(), theirs.fit_mle())
    assert ours.describe_priors().equals(theirs.describe_priors())


def test_a_worker_is_killed_during_the_fit(client, fits):
    class Killer(logging.Handler):
        passes = 0

        def emit(self, record):
            self.passes += 1
            if self.passes == 2:
                holders = [worker for worker, keys in client.has_what().items() if keys]
                self.victim = client.run(os.getpid, workers=holders[:1])[holders[0]]
                os.kill(self.victim, 9)

    model, killer = bc.Model("y1 ~ x + g", cut(), "nb", exposure="time"), Killer()
    LOGGER.addHandler(killer)
    LOGGER.setLevel(logging.INFO)
    try:
        assert_same(model.fit_mle(), fits[1])
    finally:
        LOGGER.removeHandler(killer)
        LOGGER.setLevel(logging.NOTSET)
    client.wait_for_workers(2)
    assert killer.passes > 2 and killer.victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_a_refit_after_the_cluster_restarts(client, fits):
    model = bc.Model("y1 ~ x + g", cut(), "nb", exposure="time")
    fit, persisted = model.fit_mle(), bc.Model("y1 ~ x", cut().persist(), "nb")
    client.restart()
    assert_same(model.fit_mle(), fits[1])
    assert fit.lr_test().statistic == pytest.approx(fits[1].lr_test().statistic)
    assert_allclose(fit.predict().compute(), fits[1].predict())
    with pytest.raises(bc.InputError, match="cluster has lost the Dask table"):
        persisted.fit_mle()


@pytest.mark.slow
def test_a_partition_that_kills_every_worker():
    """It has a cluster of its own, because Dask does not always bring a dead worker back."""
    fatal = dd.from_delayed([dask.delayed(os._exit)(1)], DATA.iloc[:0])
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_client(workers=1),
        pytest.raises(bc.InputError, match="died, most likely for lack of memory"),
    ):
        bc.Model("y1 ~ x", fatal, "nb")


def test_the_scheduler_knows_how_large_the_partitions_are(client):
    before = sum(client.nbytes(summary=False).values())
    model = bc.Model("y1 ~ x + time", cut(pd.concat([DATA] * 50), (0, 30_000, 60_000)), "nb")
    assert sum(client.nbytes(summary=False).values()) - before > 8 * 4 * model.nobs


def test_tests_intervals_and_covariances(fits):
    smaller = [model.fit_mle() for model in both("y1 ~ x", "poisson", exposure="time")]
    found, expected = (
        [
            *fit.anova().statistic,
            *(fit.lr_test(null).statistic for null in (None, "alpha", own)),
            *fit.conf_int(method="profile", parameters="beta_y1[g[T.a]]").iloc[0],
            *fit.model.fit_mle(cov_type="robust").bse,
            *own.model.fit_mle(cov_type="quasi").bse,
            *bc.compare_models({"a": fit, "b": own}).bic,
            own.deviance,
            fit.model.loglike(fit.params),
        ]
        for fit, own in zip(fits, smaller, strict=True)
    )
    assert_allclose(found, expected, rtol=1e-6)
    assert "1,200, in 5 partitions" in str(fits[0])
    with pytest.raises(bc.InputError, match="different rows"):
        fits[0].lr_test(bc.Model("y1 ~ x", cut(ends=(0, 900)), "nb", exposure="time").fit_mle())


def test_output_by_row_is_a_dask_table(fits):
    for make in (
        lambda fit: fit.predict(interval=0.9),
        lambda fit: fit.predict(kind="pmf", max_count=3),
        lambda fit: fit.residuals("deviance"),
        lambda fit: fit.influence(),
        lambda fit: fit.latent(),
    ):
        found = make(fits[0])
        assert isinstance(found, dd.DataFrame)
        assert_frame_equal(found.compute(), make(fits[1]), rtol=1e-6, check_index_type=False)
    new = fits[0].predict(dd.from_pandas(DATA[:50], npartitions=3))
    assert_allclose(new.compute(), fits[1].predict(DATA[:50]))
    drawn = fits[0].simulate(random_seed=0).compute()
    assert len(drawn) == 1200 and drawn.y1.mean() == pytest.approx(DATA.y1.mean(), rel=0.1)


def test_the_laplace_posterior_and_saving(fits, tmp_path):
    found, expected = (fit.model.sample(500, **QUIET, method="laplace") for fit in fits)
    table = expected.summary()
    assert_allclose((found.params - table["mean"]) / table.mcse_mean, 0, atol=6)
    assert isinstance(found.predict(), dd.DataFrame) and "mle" in bc.compare_estimates(
        fits[0], found
    )
    for result in (fits[0], found, next(both("y1 ~ bs(x, df=4)", "quasipoisson")).fit_mle()):
        result.save(tmp_path / "fit.nc")
        loaded = bc.load(tmp_path / "fit.nc")
        assert loaded.nobs == 1200 and "1,200" in str(loaded)
        assert_frame_equal(
            loaded.predict(DATA[:5], interval=0.9), result.predict(DATA[:5], interval=0.9)
        )
        with pytest.raises(bc.InputError, match="a saved fit does not hold"):
            loaded.residuals()
    assert pickle.loads(pickle.dumps(fits[0])).lr_test("g").df == 3


def test_other_work_collects_a_table_that_is_small_enough(fits, monkeypatch):
    assert_allclose(fits[0].means("g"), fits[1].means("g"), rtol=1e-6)
    found, expected = (fit.model.fit_mle(cov_type="cluster", groups="day") for fit in fits)
    assert_same(found, expected)
    assert bc.plots.rootogram(fits[0]).patches
    monkeypatch.setattr(limits, "TABLE_CELLS", 1000)
    with pytest.raises(bc.InputError, match=r"all rows in one process.*method='laplace'"):
        next(both("y1 ~ x")).sample()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y1 ~ x.rank()", {}, "cannot be learned partition by partition"),
        ("y1 ~ I(x - x.mode()[0])", {}, "cannot be learned partition by partition"),
        ("y1 + y2 ~ shared(scale(x))", {"dependence": "none"}, "cannot be learned"),
        ("y1 ~ x", {"weights": "w - w.min()"}, "cannot be learned"),
        ("y1 ~ x + (1 | g)", {}, "need a table in memory"),
        ("y1 ~ x", {"exposure": DATA.time}, "a Dask Series"),
        ("time ~ x", {}, "In partition .: Column 'time' has .*whole number|Column 'time' has"),
        ("y1 ~ z", {}, "Unknown column 'z'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model(formula, cut(), "nb", **options)


def test_a_bad_row_outside_the_sample_is_named():
    table = DATA.assign(y1=DATA.y1.mask(DATA.index == 777, 1.5))
    with pytest.raises(bc.InputError, match=r"In partition 3: .* 1.5 in row 277 \(index 777\)"):
        bc.Model("y1 ~ x", cut(table), "nb")


@pytest.mark.parametrize("is_local", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_command_line_takes_a_folder(client, fits, tmp_path, capsys, is_local):
    cut().to_parquet(tmp_path / "rows")
    command = ["fit", str(tmp_path / "rows"), "y1 ~ x + g", "--family", "nb", "--exposure", "time"]
    where = [] if is_local else ["--scheduler", client.scheduler.address]
    assert main([*command, *where, "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["params"] == pytest.approx(dict(fits[1].params), abs=1e-8)
    assert "The log-likelihood: 5 partitions" in printed.err
    (tmp_path / "none").mkdir()
    assert main(["fit", str(tmp_path / "none"), "y ~ x", "--family", "nb"]) == 2


@pytest.mark.slow
def test_the_command_line_on_partitioned_and_faulty_folders(client, tmp_path, capsys):
    DATA.to_parquet(tmp_path, partition_cols=["code"])
    command = ["fit", str(tmp_path), "y1 ~ x + code", "--family", "poisson", "--json"]
    command += ["--scheduler", client.scheduler.address]
    assert main(command) == 0
    expected = dict(bc.Model("y1 ~ x + code", DATA, "poisson").fit_mle().params)
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected, abs=1e-8)
    [file] = (tmp_path / "code=2").iterdir()
    DATA.drop(columns=["x", "code"]).to_parquet(file)
    assert main(command) == 2
    assert "lacks the column 'x'" in capsys.readouterr().err.splitlines()[-1]
    file.write_bytes(file.read_bytes()[:-99])
    assert main(command) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "is cut short" in line
