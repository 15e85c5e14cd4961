"""Simulation-based calibration of `sample()` (Talts et al. 2018; Modrák et al. 2025).

    python benchmarks/calibration.py [--replicates 300] [--models NAME ...] [--plot FILE]

Parameters are drawn from the prior, a table from those, and a posterior from that table. If the
posterior is right, the rank of the true value among its draws is uniform. That is tested for every
parameter and for the log-likelihood, by Neyman's smooth test with four terms.

The priors are the defaults for one fixed table, at `WIDTH` times their scale, so that the counts
stay of a size that people have. A table that `Model` refuses, such as one of zeros alone, is
replaced. That choice depends on the data alone, and so leaves the ranks uniform.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import chdtrc, eval_sh_legendre

import bayescount as bc
from bayescount.bayes.draws import log_likelihoods, points_of
from bayescount.bayes.priors.joint import Priors
from bayescount.families import ALIASES, FAMILIES, takes_any_number
from bayescount.fits.paths import feeds_back, fitted_paths
from bayescount.model import parts_of, restored_model
from bayescount.results.sampled import chains_of

SIZES, WIDTH = (24, 200), 0.4
#: One short chain. Ranks are among every third draw.
SETTINGS = {"chains": 1, "tune": 150, "draws": 150, "progressbar": False, "predictive": False}
PLANTED = "nb, no Jacobian"


def plain_model(name):
    responses = 3 if takes_any_number(name) else FAMILIES[name].responses
    return " + ".join("yzw"[:responses]) + " ~ x", name, {}


SHORT = {name: alias for alias, name in ALIASES.items()}
MODELS = {
    SHORT.get(n, n): plain_model(n)
    for n, family in FAMILIES.items()
    if family.response_type.has_likelihood
}
MODELS |= {
    **{
        name: ("y + z ~ x", "nb", {"dependence": name})
        for name in ("gaussian", "frank", "sarmanov")
    },
    "bp, total rates": ("y + z ~ x", "bp", {"rates": "total"}),
    "nb, truncated": ("y ~ x", "nb", {"truncated": (1, None)}),
    "nb, shrinkage": ("y ~ x + u + v", "nb", {"priors": "shrinkage"}),
    "nb, (1 | g)": ("y ~ x + (1 | g)", "nb", {}),
    "poisson, (x | g) + (1 | h)": ("y ~ x + (x | g) + (1 | h)", "poisson", {}),
    # Under the default prior, the planted error would leave no proper posterior to rank in.
    PLANTED: ("y ~ x", "nb", {"priors": {"alpha": pm.Gamma.dist(3, 2)}}),
    "poisson, ar1(t)": ("y ~ x + ar1(t)", "poisson", {}),
    "nb, epidemic(lag(y))": ("y ~ x + epidemic(lag(y))", "nb", {"time": "t"}),
}


class Outcome(NamedTuple):
    """A column of ranks in (0, 1) for each quantity, and the share of divergent draws."""

    ranks: pd.DataFrame
    divergent: float
    seconds: float


def template(rows):
    rng = np.random.default_rng(rows)
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("xuv"))
    table["g"], table["h"] = np.arange(rows) % (rows // 8 + 3), np.arange(rows) * 5 // rows
    table["t"] = np.arange(rows)
    return table.assign(**{name: 1 + rng.permutation(rows) % 4 for name in "yzw"})


@contextmanager
def without_jacobian():
    """The planted error: a positive parameter is sampled in logs, with no change of measure."""
    from bayescount.bayes.graph.transforms import ScalarTransform
    from bayescount.bayes.sampler import density, nuts

    with (
        mock.patch.object(ScalarTransform, "log_jac_det", lambda self, value, *_: 0 * value),
        mock.patch.object(density, "_COMPILED", {}),
        mock.patch.object(nuts, "is_direct", lambda priors: False),  # which has no graph to change
    ):
        yield


def calibrate(name, rows, replicates):
    formula, family, options = MODELS[name]
    table, rng = template(rows), np.random.default_rng([list(MODELS).index(name), rows])
    design, choice = parts_of(bc.Model(formula, table, family, **options))
    priors = Priors(design, choice).widened(WIDTH)
    choice = choice._replace(recorded=(priors.priors, priors.matrix))
    prior = restored_model(design, choice).sample_prior(20 * replicates, rng)
    tables = np.stack([v.values[0] for v in prior.idata["prior_predictive"].data_vars.values()], -1)
    if feeds_back(design):  # a table is then a whole path, from the first row's count
        thetas = points_of(design, chains_of(prior))
        no_effects = np.zeros((len(thetas), design.family.size, design.nobs))
        paths = fitted_paths(design, thetas, no_effects, rng).counts
        tables = np.concatenate([np.full_like(paths[:, :1], table.y[0]), paths], axis=1)
    labels, found, divergent, start = design.parameters.labels, [], [], time.perf_counter()
    for truth, y in zip(chains_of(prior)[0], tables, strict=True):
        columns = [design.ordinal_values(y[:, 0])] if design.response_type.is_ordinal else y.T
        table = table.assign(**dict(zip(design.responses, columns, strict=True)))
        try:
            own = parts_of(bc.Model(formula, table, family, **options))[0]
        except bc.InputError:
            continue
        if own.parameters.labels != labels:  # an ordered level is missing
            continue
        posterior = restored_model(own, choice).sample(random_seed=rng, **SETTINGS)
        values = np.vstack([truth, chains_of(posterior)[0, ::3]])
        llfs = log_likelihoods(own, points_of(own, values))
        values = np.column_stack([values[:, : len(labels) + bool(own.groups)], llfs])
        found.append(
            ((values[1:] < values[0]).sum(axis=0) + rng.random(values.shape[1])) / len(values)
        )
        divergent.append(float(posterior.idata["sample_stats"]["diverging"].mean()))
        if len(found) == replicates:
            break
    assert len(found) == replicates, f"too few of the tables of {name} could be fitted"
    columns = [*labels, *["the first group effect"] * bool(design.groups), "log-likelihood"]
    return Outcome(
        pd.DataFrame(found, columns=columns), np.mean(divergent), time.perf_counter() - start
    )


def at_both_sizes(name, replicates):
    """Calibrate a model at both sizes in one task, so that only one process compiles it."""
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    with without_jacobian() if name == PLANTED else nullcontext():
        return [calibrate(name, rows, replicates) for rows in SIZES]


def uniformity(ranks):
    """The p-value of each column."""
    terms = [(2 * j + 1) * eval_sh_legendre(j, ranks).sum() ** 2 / len(ranks) for j in range(1, 5)]
    return chdtrc(4, sum(terms))


def run(models=tuple(MODELS), replicates=300, executor=None):
    """Each model with its outcomes. Any `concurrent.futures` executor gives the same ones."""
    work = partial(at_both_sizes, replicates=replicates)
    if executor is None:
        return zip(models, map(work, models), strict=True)
    futures = [executor.submit(work, name) for name in models]
    return zip(models, (future.result() for future in futures), strict=True)


def plot(outcomes, path):
    """For each model, every quantity's cumulative share of ranks, less the uniform."""
    from matplotlib.figure import Figure
    from scipy.stats import kstwo

    rows, grid = -(-len(outcomes) // 6), np.linspace(0, 1, 101)
    figure = Figure((12, 1.25 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, 6, sharex=True, squeeze=False).ravel()
    for ax in axes[len(outcomes) :]:
        ax.set_visible(False)
    for ax, (name, both) in zip(axes, outcomes.items(), strict=False):
        half_width, reach = kstwo.ppf(0.99, len(both[0].ranks)), 0.15
        ax.axhspan(-half_width, half_width, color="0.9", linewidth=0)
        for outcome, colour in zip(both, ("#0072B2", "#D55E00"), strict=True):
            gaps = (outcome.ranks.to_numpy()[..., None] <= grid).mean(axis=0) - grid
            ax.plot(grid, gaps.T, color=colour, linewidth=0.6)
            reach = max(reach, 1.1 * np.abs(gaps).max())
        ax.set(ylim=(-reach, reach), xlim=(0, 1))
        ax.set_title(name, fontsize=9)
        ax.tick_params(labelsize=7)
    figure.supxlabel(
        f"rank of the true value, at {SIZES[0]} rows (blue) and {SIZES[1]} (orange), with the 99% "
        "band of one curve",
        fontsize=10,
    )
    figure.supylabel("cumulative share, less the uniform", fontsize=10)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--plot", default="calibration.png")
    parser.add_argument("--workers", type=int)
    given, outcomes, pvalues = parser.parse_args(), {}, []
    print("| model | rows | replicates | least p | of | divergent | seconds |")
    with ProcessPoolExecutor(given.workers) as pool:
        for name, both in run(given.models, given.replicates, pool):
            outcomes[name] = both
            for rows, (ranks, divergent, seconds) in zip(SIZES, both, strict=True):
                own = uniformity(ranks)
                pvalues += list(own) * (name != PLANTED)
                cells = name, rows, len(ranks), f"{own.min():.2g}", own.idxmin(), f"{divergent:.2%}"
                print("|", *(f"{cell} |" for cell in cells), f"{seconds:.0f} |", flush=True)
    plot(outcomes, given.plot)
    if pvalues:
        shares = [f"{np.mean(np.less(pvalues, level)):.1%} below {level}" for level in (0.05, 0.01)]
        print(f"{len(pvalues)} tests: {', '.join(shares)}, and the least {min(pvalues):.2g}")
