"""How often the first choice of `explore` is within 4 of the best AICc, and how long it takes.

    python benchmarks/advice.py [--tables 20]

Tables have 1,000 rows and two predictors, and are drawn by code that shares none with the package.
The best AICc comes from `fit_mle()` of every family, and for a pair also of separate fits.
"""

import argparse
import re
import statistics
import time
import warnings

import independent
import numpy as np
import pandas as pd

import bayescount as bc

COUNTS = [name for name, (law, *_) in independent.STRUCTURE.items() if law != "probit"]
RANGES = {"alpha": (0.1, 2), "tau": (0.1, 2), "delta": (0.1, 0.6), "lambda0": (0.3, 2)}
RANGES |= dict.fromkeys(["delta1", "delta2", "delta0"], (0.1, 0.5))


def simulated(family, rng, rows=1000):
    law, responses, zeros = independent.STRUCTURE[family]
    x = rng.normal(size=(2, rows))
    eta = rng.uniform(0, 2, (responses, 1)) + rng.normal(0, 0.25, (responses, 2)) @ x
    values = {name: rng.uniform(*RANGES[name]) for name in independent.OTHERS[law]}
    y = independent.draw(family, rng, eta, values | {"omega": rng.uniform(0.05, 0.4) * bool(zeros)})
    return pd.DataFrame({"a": x[0], "b": x[1], **dict(zip("yz", y.T, strict=False))})


def fits_of(names, table):
    kinds = [name for name in COUNTS if independent.STRUCTURE[name][1] == len(names)]
    return {kind: bc.Model(f"{' + '.join(names)} ~ a + b", table, kind).fit_mle() for kind in kinds}


def shortfall(table, advice):
    """The AICc of the family that the advice names first, less the best."""
    names = list(table.columns[2:])
    entries = fits_of(names, table)
    if len(names) == 2:
        first, second = (fits_of([name], table) for name in names)
        entries |= {f"{a} and {b}": [first[a], second[b]] for a in first for b in second}
    aicc = bc.compare_models(entries)["aicc"]
    choice = re.match(r"The evidence points to (?:separate fits \()?([\w ]+)", advice)[1]
    return aicc[choice] - aicc.min(), choice


def timed_explore(table):
    start = time.perf_counter()
    advice = bc.explore(f"{' + '.join(table.columns[2:])} ~ a + b", table).advice
    return advice, time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--tables", type=int, default=20)
    count = parser.parse_args().tables
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    print("| family | within 4 | largest shortfall | the true family | median time |")
    for number, family in enumerate(COUNTS):
        tables = [simulated(family, np.random.default_rng([number, j])) for j in range(count)]
        advices, times = zip(*map(timed_explore, tables), strict=True)
        gaps, choices = zip(*map(shortfall, tables, advices), strict=True)
        cells = sum(gap <= 4 for gap in gaps), f"{max(gaps):.1f}", choices.count(family)
        print(f"| `{family}` |", *(f"{c} |" for c in cells), f"{statistics.median(times):.2f} s |")
    for family in ("nb", "bnb"):
        seconds = timed_explore(simulated(family, np.random.default_rng(0), 1_000_000))[1]
        print(f"{family}, 1,000,000 rows: {seconds:.1f} s")
