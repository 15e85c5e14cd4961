"""How often the first choice of `explore` is within 4 of the best AICc, and how long it takes.

    python benchmarks/advice.py [--tables 20]

Tables have 1,000 rows and two predictors, and are drawn by code that shares none with the package.
The best AICc comes from `fit_mle()` of every family, and for several responses also of separate
fits of `MARGINS`. A pair also gets both copulas over its best margins.
The true family is always among them.
"""

import argparse
import os
import re
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import independent
import numpy as np
import pandas as pd

import bayescount as bc

DEPENDENCES = ("gaussian", "frank", "sarmanov")
STRUCTURES = {
    name: structure
    for name, structure in independent.STRUCTURE.items()
    if structure[0] not in ("probit", "logit", "truncated", "censored")
}
MARGINS = [*list(STRUCTURES)[:10], "nb1", "gp2", "com_poisson"]
RANGES = {"alpha": (0.1, 2), "tau": (0.1, 2), "delta": (0.1, 0.6), "lambda0": (0.3, 2)}
RANGES |= dict.fromkeys(["delta1", "delta2", "delta0"], (0.1, 0.5))
RANGES |= {"alpha1": (0.1, 2), "alpha2": (0.1, 2), "power": (1, 2.5), "nu": (0.2, 3)}
RANGES |= {"rho": (-0.7, 0.7), "theta": (-6, 6)}


def simulated(family, rng, rows=1000):
    distribution, responses, zeros = independent.STRUCTURE[family]
    x = rng.normal(size=(2, rows))
    eta = rng.uniform(0, 2, (responses, 1)) + rng.normal(0, 0.25, (responses, 2)) @ x
    values = {name: rng.uniform(*RANGES[name]) for name in independent.OTHERS[distribution]}
    if distribution == "sarmanov":
        values["theta"] /= 6
    if distribution == "gp2":
        values["alpha"] /= 5
    y = independent.draw(family, rng, eta, values | {"omega": rng.uniform(0.05, 0.4) * bool(zeros)})
    return pd.DataFrame({"a": x[0], "b": x[1], **dict(zip("xyz", y.T, strict=False))})


def aicc_of(llf, k, n):
    return 2 * k - 2 * llf + 2 * k * (k + 1) / (n - k - 1)


def shortfall(table, truth, advice):
    """The AICc of the family that the advice names first, less the best."""
    names = list(table.columns[2:])

    def aicc(family, responses=names):
        fit = bc.Model(f"{' + '.join(responses)} ~ a + b", table, family).fit_mle()
        return aicc_of(fit.llf, len(fit.params), len(table))

    def of_size(count):
        return [
            n
            for n, (distribution, size, _) in STRUCTURES.items()
            if size == count and distribution not in DEPENDENCES
        ]

    choice = re.match(r"The evidence points to (.+?),", advice)[1]
    choice = re.sub(r"separate fits \((.*)\)", r"\1", choice).replace(" and ", "+")
    families = {choice, truth, *of_size(len(names))}
    if len(names) > 1:
        best = "+".join(min(MARGINS, key=partial(aicc, responses=[name])) for name in names)
        families |= {best, *(f"{name}({best})" for name in DEPENDENCES[:2] if len(names) == 2)}
    found = {family: aicc(family) for family in families}
    return found[choice] - min(found.values()), choice


def timed_explore(table):
    start = time.perf_counter()
    advice = bc.explore(f"{' + '.join(table.columns[2:])} ~ a + b", table).advice
    return advice, time.perf_counter() - start


def judge(family, index):
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    table = simulated(family, np.random.default_rng([list(STRUCTURES).index(family), index]))
    advice, seconds = timed_explore(table)
    return *shortfall(table, family, advice), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--tables", type=int, default=20)
    parser.add_argument("--families", nargs="+", default=list(STRUCTURES), choices=list(STRUCTURES))
    options = parser.parse_args()
    print("| family | within 4 | largest shortfall | median time |")
    with ProcessPoolExecutor() as pool:
        for family in options.families:
            gaps, _, times = zip(
                *pool.map(partial(judge, family), range(options.tables)), strict=True
            )
            cells = (
                sum(gap <= 4 for gap in gaps),
                f"{max(gaps):.1f}",
                f"{statistics.median(times):.1f} s",
            )
            print(f"| `{family}` |", *(f"{cell} |" for cell in cells), flush=True)
    for family in ("nb", "bnb"):
        seconds = timed_explore(simulated(family, np.random.default_rng(0), 1_000_000))[1]
        print(f"{family}, 1,000,000 rows: {seconds:.1f} s")
