"""Geographically weighted fits: their speed against mgwr, and the size of `test_variation`.

    python benchmarks/local.py [speed] [size]

A time runs from the table to estimates with standard errors, and includes the search for an
adaptive bisquare bandwidth.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import medians, ms, show

import bayescount as bc

TERMS = ["OCC_TEC", "OWNH", "POP65", "UNEMP"]
XY = ["X_CENTROID", "Y_CENTROID"]
TOKYO = pd.read_csv(Path(__file__).parent.parent / "tests/reference/tokyo_mortality.csv")


def ours():
    model = bc.Model(f"db2564 ~ {' + '.join(TERMS)}", TOKYO, "poisson", exposure="eb2564")
    fit = model.fit_local(XY, progressbar=False)
    assert fit.bse.notna().all(axis=None)
    return fit.bandwidth


def with_mgwr(jobs):
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW
    from spglm.family import Poisson

    data = [TOKYO[names].to_numpy() for names in (XY, ["db2564"], TERMS)]
    options = {"family": Poisson(), "offset": TOKYO[["eb2564"]].to_numpy(), "n_jobs": jobs}
    bandwidth = Sel_BW(*data, **options).search()
    assert np.isfinite(GWR(*data, bandwidth, **options).fit().bse).all()
    return bandwidth


def pair_on_500():
    """Two predictors, one with a slope that changes across the map."""
    rng = np.random.default_rng(0)
    (east, north), (a, b) = rng.uniform(0, 1000, (2, 500)), rng.normal(size=(2, 500))
    risk = rng.wald(1, 1 / 0.3, 500) * np.exp(1.5 + east / 2000 * a)
    counts = {"y": rng.poisson(risk * np.exp(0.2 * b)), "z": rng.poisson(risk * np.exp(-0.2 * b))}
    table = pd.DataFrame({"east": east, "north": north, "a": a, "b": b, **counts})
    return bc.Model("y + z ~ a + b", table, "bpig").fit_local(["east", "north"], progressbar=False)


def speed():
    print(f"Bandwidths on Tokyo: ours {ours()}, mgwr's {with_mgwr(1):g}")
    mine, pair, *theirs = medians(
        ours, pair_on_500, *(partial(with_mgwr, j) for j in (1, 2)), repeats=3
    )
    peer = min(theirs)
    show("GWPR on Tokyo", "mgwr", ms(mine), ms(peer), peer / mine, "10× faster")
    show("GWBPIGR, 500 districts", "that run of mgwr", ms(pair), ms(peer), peer / pair, "no slower")


def rejections(family, index):
    """The counties, births and patterned predictor of nc_sids, with constant coefficients."""
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    rng, table = np.random.default_rng(index), bc.datasets.load("nc_sids")
    table["x"] = table["nonwhite_births_74"] / table["births_74"]
    noise = rng.gamma(10, 0.1, 100) if family == "nb" else 1
    table["y"] = rng.poisson(noise * table["births_74"] * np.exp(-6.85 + 1.9 * table["x"]))
    fit = bc.Model("y ~ x", table, family, exposure="births_74").fit_local(
        ["lon", "lat"], progressbar=False
    )
    options = {"replicates": 19, "random_seed": rng, "progressbar": False}
    return [
        fit.test_variation(method=m, **options).pvalue <= 0.05 for m in ("permutation", "bootstrap")
    ]


def size():
    with ProcessPoolExecutor() as pool:
        for family in ("poisson", "nb"):
            shares = np.mean(list(pool.map(partial(rejections, family), range(200))), axis=0)
            print(f"{family}: {shares[0]:.1%} by permutation, {shares[1]:.1%} by the bootstrap")


if __name__ == "__main__":
    parts = {"speed": speed, "size": size}
    for name in sys.argv[1:] or parts:
        parts[name]()
