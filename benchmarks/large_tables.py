"""Posteriors of large tables, and speed against the first release, side by side in one run.

    python benchmarks/large_tables.py [nuts] [laplace] [release]

`release` needs a clone with its history.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from groups_speed import simulated
from speed import HIV, STARTUP, fresh, ms, show, timed

import bayescount as bc

HERE, RELEASE = Path(__file__).parent, "95b6bfc"
BOOTSTRAP = f"""
import json, time, bayescount as bc
fit, times = bc.Model("{HIV}", bc.datasets.load("hiv_aids"), "bpig").fit_mle(), []
for _ in range(2):
    start = time.perf_counter()
    fit.bootstrap(1000, random_seed=0, progressbar=False)
    times.append(time.perf_counter() - start)
print(json.dumps(times[-1]))
"""


def rate_cell(runs):
    """The median ESS per second of some (seconds, ESS), and its text."""
    rate = statistics.median(ess / seconds for seconds, ess in runs)
    return rate, f"{rate:,.0f} ESS/s in {statistics.median(run[0] for run in runs):.2f} s"


def nuts():
    names = ("large", "bambi_large")
    rounds = [
        [fresh(str(HERE / "posterior.py"), name, str(seed))[0] for name in names]
        for seed in range(4)
    ]
    (a, mine), (b, theirs) = map(rate_cell, zip(*rounds[1:], strict=True))
    show("NUTS, NB, 10,000 rows", "Bambi with nutpie", mine, theirs, a / b, "8×")


def laplace():
    formula, table = simulated("nb", {})

    def run(method, seed):
        options = {"random_seed": seed, "progressbar": False, "method": method}
        time.sleep(0.15)
        seconds, found = timed(lambda: bc.Model(formula, table, "nb").sample(**options))
        return seconds, found.summary()["ess_bulk"].min()

    rounds = [[run(method, seed) for method in ("laplace", "nuts")] for seed in range(4)]
    runs = list(zip(*rounds[1:], strict=True))
    (a, mine), (b, theirs) = map(rate_cell, runs)
    quick, slow = (statistics.median(run[0] for run in own) for own in runs)
    work = '`method="laplace"`, 100,000 rows'
    show(work, "our NUTS", ms(quick), ms(slow), slow / quick, "10×")
    show("the same, by effective draws", "our NUTS", mine, theirs, a / b, "")


def cold_start(source):
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        return fresh("-P", "-c", STARTUP, PYTHONPATH=str(source), **empty)


def release():
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "bayescount"], cwd=HERE.parent
        )
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        sources = HERE.parent, old
        rounds = [
            [fresh("-P", "-c", BOOTSTRAP, PYTHONPATH=str(s)) for s in sources] for _ in range(3)
        ]
        a, b = map(statistics.median, zip(*rounds, strict=True))
        show("1,000 bootstrap refits of BPIG", "the first release", ms(a), ms(b), b / a, "4×")
        waits = list(zip(*([cold_start(s) for s in sources] for _ in range(3)), strict=True))
    for work, first, target in [
        ("the first `sample()` after installing", 3, "2×"),
        ("the same with the import, `Model` and `fit_mle()` before it", 0, ""),
    ]:
        a, b = (statistics.median(sum(run[first:]) for run in own) for own in waits)
        show(work, "the first release", ms(a), ms(b), b / a, target)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (nuts, laplace, release)}
    print("| work | against | ours | theirs | ratio | target |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or parts:
        parts[name]()
