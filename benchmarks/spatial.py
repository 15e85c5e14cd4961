"""Spatial effects (BYM2): how their time grows with the areas, and whether the maximum is found.

    python benchmarks/spatial.py [scale] [reliability] [posterior]

The adjacency graph is the Delaunay triangulation of random points: about six neighbours an area.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from groups_speed import peak_megabytes
from scipy.spatial import Delaunay
from speed import medians, ms, show, timed

import bayescount as bc

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from dense_bym2 import highest_laplace, structured_covariance

FORMULA = "y ~ x + (1 | area)"


def random_graph(size, rng):
    points = rng.uniform(size=(size, 2))
    corners = np.sort(Delaunay(points).simplices)
    pairs = np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    return points, pd.DataFrame(np.unique(pairs, axis=0), columns=["a", "b"])


def large_table(size):
    """Waves of many lengths, with noise on top."""
    rng = np.random.default_rng(0)
    points, edges = random_graph(size, rng)
    rates = np.geomspace(3, size**0.5, 60) * rng.normal(size=(2, 60))
    smooth = np.cos(points @ rates + rng.uniform(0, 7, 60)).sum(axis=1) / 30**0.5
    x, expected = rng.normal(size=size), rng.gamma(4, 3, size)
    y = rng.poisson(expected * np.exp(0.2 * x + 0.3 * smooth + rng.normal(0, 0.2, size)))
    return pd.DataFrame({"area": range(size), "x": x, "expected": expected, "y": y}), edges


def model_of(table, edges):
    return bc.Model(FORMULA, table, "poisson", exposure="expected", neighbours={"area": edges})


def fitting(size):
    data = large_table(size)

    def run():
        fit = model_of(*data).fit_mle()
        assert fit.converged and np.isfinite(fit.bse).all()
        assert np.isfinite(fit.group_effects()["se"]).all()

    return run


def scale():
    runs = fitting(10_000), fitting(1000)
    a, b = medians(*runs, repeats=7)
    show("BYM2, 10,000 areas", "1,000 areas", ms(a), ms(b), a / b, "at most 15×")
    a, b = map(peak_megabytes, runs)
    show("its peak memory", "1,000 areas", f"{a:.0f} MB", f"{b:.0f} MB", a / b, "no dense matrix")


def posterior():
    model_of(*large_table(50)).sample(progressbar=False)
    for size in (100, 1000):
        model = model_of(*large_table(size))
        seconds, found = timed(lambda model=model: model.sample(random_seed=0, progressbar=False))
        least = found.summary()["ess_bulk"].min()
        print(f"{size:,} areas: {seconds:.1f} s, least bulk ESS {least:,.0f}")


def trial(seed):
    """15 to 60 areas, with some pairs cut to leave islands and parts, and counts of any size."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    size = int(rng.integers(15, 61))
    edges = random_graph(size, rng)[1].sample(frac=rng.choice([0.3, 0.6, 1]), random_state=rng)
    structured = structured_covariance(range(size), edges)
    sd, share = rng.choice([0, 0.1, 0.3, 1]), rng.choice([0, 0.5, 1])
    covariance = sd**2 * ((1 - share) * np.eye(size) + share * structured)
    x, expected = rng.normal(size=size), rng.gamma(2, rng.choice([1, 5, 500]), size)
    effects = rng.multivariate_normal(np.zeros(size), covariance)
    y = rng.poisson(expected * np.exp(0.3 * x + effects))
    table = pd.DataFrame({"area": range(size), "x": x, "expected": expected, "y": y})
    fit = model_of(table, edges).fit_mle()
    rival = highest_laplace(y, np.column_stack([np.ones(size), x]), np.log(expected), structured)
    lower, upper = fit.conf_int().iloc[1]
    return seed, fit.converged, rival - fit.llf, lower <= 0.3 <= upper


def reliability():
    with ProcessPoolExecutor() as pool:
        columns = ["seed", "converged", "miss", "covers"]
        table = pd.DataFrame(pool.map(trial, range(200)), columns=columns)
    print(f"{len(table)} tables; the slope's interval covers in {table['covers'].mean():.1%}.")
    print("Not converged, or beaten by 0.001:", table.query("~converged or miss > 1e-3"), sep="\n")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scale, reliability, posterior)}
    for name in sys.argv[1:] or parts:
        parts[name]()
