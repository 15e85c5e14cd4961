"""Fits of 50 million rows of Parquet on a local Dask cluster, against fits in memory.

    python benchmarks/partitions.py [ROWS]

It writes 2 GB to a temporary folder. Bytes are counted on the loopback interface, so run it alone.
"""

import logging
import statistics
import sys
import tempfile
import threading
from pathlib import Path

import dask.dataframe as dd
import independent
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from speed import timed

import bayescount as bc

FILES, WORKERS, IN_MEMORY = 100, 4, 10
TERMS = " + ".join(f"x{j}" for j in range(5))
FORMULAS = {"nb": f"y ~ {TERMS}", "bpig": f"y0 + y1 ~ {TERMS}"}
SLOPES = np.array([[0.1, -0.1, 0.05, 0.2, 0.0], [-0.05, 0.1, 0.15, 0.0, -0.1]])


def write(folder, rows):
    for number in range(FILES):
        rng = np.random.default_rng(number)
        x = rng.normal(size=(rows // FILES, 5))
        eta = np.log(3) + SLOPES @ x.T
        table = pd.DataFrame(x).add_prefix("x")
        table["y"] = independent.draw("nb", rng, eta[:1], {"alpha": 0.5})[:, 0]
        table[["y0", "y1"]] = independent.draw("bpig", rng, eta, {"tau": 0.5})
        table.to_parquet(folder / f"{number:03}.parquet", compression=None, use_dictionary=False)


def fitted(family, table):
    fit = bc.Model(FORMULAS[family], table, family).fit_mle()
    assert fit.converged and np.isfinite(fit.bse).all()
    return fit


class Watch(threading.Thread, logging.Handler):
    """Counts the passes over the table, and follows the largest worker's memory."""

    def __init__(self, client):
        threading.Thread.__init__(self, daemon=True)
        logging.Handler.__init__(self)
        self.workers = [psutil.Process(pid) for pid in client.run(process_id).values()]
        self.done, self.peak, self.passes = threading.Event(), 0, 0

    def emit(self, record):
        self.passes += 1

    def run(self):
        while not self.done.wait(0.1):
            self.peak = max(self.peak, *(worker.memory_info().rss for worker in self.workers))


def process_id():
    return psutil.Process().pid


def one_pass(fit):
    """Seconds and bytes, by medians, for the log-likelihood with its gradient and Hessian."""
    runs = []
    for _ in range(5):
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        seconds, _ = timed(lambda: fit.model.hessian(fit.params))
        runs.append((seconds, psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before))
    return [statistics.median(own) for own in zip(*runs, strict=True)]


def on_dask(family, folder, client):
    """A table with as many partitions and hardly any rows shows what a pass costs by itself."""
    few = pd.read_parquet(folder / "000.parquet").head(100 * FILES)
    overhead = one_pass(fitted(family, dd.from_pandas(few, npartitions=FILES)))
    watch, logger = Watch(client), logging.getLogger("bayescount")
    logger.setLevel(logging.INFO)
    logger.addHandler(watch)
    watch.start()
    seconds, fit = timed(lambda: fitted(family, dd.read_parquet(folder)))
    watch.done.set()
    logger.removeHandler(watch)
    errors = (fit.params.iloc[:6] - [np.log(3), *SLOPES[0]]) / fit.bse.iloc[:6]
    assert errors.abs().max() < 5
    return seconds, watch.passes, watch.peak, *one_pass(fit), *overhead


def main(rows):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder, rows)
        part = pd.read_parquet(sorted(folder.iterdir())[:IN_MEMORY])
        local = {
            family: statistics.median(timed(lambda f=family: fitted(f, part))[0] for _ in range(3))
            for family in FORMULAS
        }
        print(
            "| family | on Dask | a row | in memory | ratio | largest worker | passes | one pass "
            "| with hardly any rows |\n" + "|---" * 9 + "|"
        )
        options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
        options["silence_logs"] = logging.CRITICAL
        for family in FORMULAS:
            with (
                LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as cluster,
                Client(cluster) as client,
            ):
                seconds, passes, peak, each, sent, overhead, least = on_dask(family, folder, client)
            ours, theirs = 1e9 * seconds / rows, 1e9 * local[family] / len(part)
            print(
                f"| `{family}` | {seconds:.1f} s | {ours:.0f} ns | {theirs:.0f} ns "
                f"| {ours / theirs:.1f}× | {peak / 1e9:.2f} GB | {passes} "
                f"| {each:.2f} s, {sent / 1e3:,.0f} kB | {overhead:.2f} s, {least / 1e3:,.0f} kB |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 50_000_000)
