"""Posteriors with a spatial effect, from plain PyMC models with dense matrices.

    python benchmarks/spatial_by_hand.py    # rewrites tests/reference/spatial_posterior.json

They use nothing of bayescount but its tables, and have its default priors.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from groups_by_hand import regression, summary

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))
from dense_bym2 import cut_graph, structured_covariance  # noqa: E402

SIDS = pd.read_csv(ROOT / "bayescount/datasets/nc_sids.csv")
EDGES = cut_graph(SIDS, pd.read_csv(ROOT / "bayescount/datasets/nc_sids_neighbours.csv"))


def bym2_effects(count):
    """Standardised effects that share φ, along the eigenvectors of their covariance."""
    values, vectors = np.linalg.eigh(structured_covariance(SIDS.county, EDGES))
    share = pm.Beta("share", 1, 1)
    pm.Deterministic("spatial_county[]", share)
    scales = pt.sqrt(1 - share + share * values.clip(0))
    return (pm.Normal("z", shape=(count, 100)) * scales) @ vectors.T


def observe(year, effects):
    name, births = f"deaths_{year}", SIDS[f"births_{year}"].to_numpy()
    columns = {"x": SIDS.nonwhite_births_74 / SIDS.births_74}
    rate = SIDS[name].sum() / births.sum()
    sd = pm.HalfStudentT(f"sd_county[{name}:Intercept]", nu=3, sigma=1)
    rates = pt.exp(regression(name, columns, np.log(rate)) + sd * effects)
    pm.Poisson(name, births * rates, observed=SIDS[name])
    for county in ("Anson", "Wake"):
        pm.Deterministic(f"risk[{name}:{county}]", rates[SIDS.county.tolist().index(county)] / rate)


def single():
    observe(74, bym2_effects(1)[0])


def pair():
    effects = bym2_effects(2)
    rho = pm.Uniform("cor_county[deaths_74:Intercept|deaths_79:Intercept]", -1, 1)
    observe(74, effects[0])
    observe(79, rho * effects[0] + pt.sqrt(1 - rho**2) * effects[1])


if __name__ == "__main__":
    found = {build.__name__: summary(build, 10_000) for build in (single, pair)}
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    text = "{\n" + ",\n".join(rows).replace("spatial_county[]", "spatial_county") + "\n}\n"
    (ROOT / "tests/reference/spatial_posterior.json").write_text(text)
