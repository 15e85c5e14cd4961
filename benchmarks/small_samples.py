"""Coverage of 95% intervals, and the size of the MLRT at 5%, in the case studies' designs.

    python benchmarks/small_samples.py [size] [coverage] [--studies NAME ...] [--workers N]

Each table takes random rows of a case study, with replacement if it needs more than there are, and
draws new counts. The truth is the study's MLE, with an estimate on the boundary moved to 0.1. For
the size of the test it is the MLE without slopes.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from scipy.special import chdtri

import bayescount as bc
from bayescount.model import parts_of

SIZES = (24, 50, 200)
METHODS = ("Wald", "profile", "bootstrap", "posterior")
SAMPLING = {"chains": 1, "tune": 300, "draws": 500, "progressbar": False, "predictive": False}


class Study(NamedTuple):
    """A model, and how much is spent on it. A BGP fit costs fifty times as much as the others."""

    responses: str
    terms: str
    family: str
    test_tables: int = 2000
    tables: int = 200
    #: How many of the tables are bootstrapped, and by how many replicates.
    bootstrap: tuple[int, int] = (200, 79)
    #: How many parameters of each table are profiled, chosen at random.
    profiled: int = 99


STUDIES = {
    "horseshoe_crabs": Study("satellites", "dark + worn_spine + width + weight", "nb"),
    "hiv_aids": Study(
        "hiv + aids", "age_25_29 + low_education + condom_use + counselling + insured", "bpig"
    ),
    "maternal_infant": Study(
        "maternal_deaths + infant_deaths",
        "complications_treated + family_planning + breastfeeding + antenatal_visits"
        " + attended_births",
        "bgp",
        test_tables=300,
        tables=100,
        bootstrap=(20, 39),
        profiled=4,
    ),
}


@cache
def population(name, is_null):
    """The true parameters, and the family with its arguments in each row."""
    study = STUDIES[name]
    formula = f"{study.responses} ~ {1 if is_null else study.terms}"
    fit = bc.Model(formula, bc.datasets.load(name), study.family).fit_mle()
    truth, design = (
        fit.params.mask(fit.params.index.isin(fit.boundary), 0.1),
        parts_of(fit.model)[0],
    )
    theta = design.parameters.working(truth.to_numpy())
    return truth, design.family, design.likelihood.predictors.arguments(theta)


def simulated_fit(name, rows, rng, is_null=False):
    """The fit to a new table. None if it is refused, loses a column or does not converge."""
    study, table = STUDIES[name], bc.datasets.load(name)
    _, family, arguments = population(name, is_null)
    chosen = rng.choice(len(table), rows, replace=rows > len(table))
    counts = zip(study.responses.split(" + "), family.sample(rng, arguments[chosen]).T, strict=True)
    table = table.iloc[chosen].reset_index(drop=True).assign(**dict(counts))
    try:
        fit = bc.Model(f"{study.responses} ~ {study.terms}", table, study.family).fit_mle()
    except bc.InputError:
        return None
    return fit if fit.converged and len(fit.params) == len(population(name, False)[0]) else None


def generator(name, rows, index):
    warnings.simplefilter("ignore", bc.BayesCountWarning)  # in each worker
    return np.random.default_rng([list(STUDIES).index(name), rows, index])


def one_test(name, rows, index):
    fit = simulated_fit(name, rows, generator(name, rows, index), is_null=True)
    try:
        test = fit and fit.lr_test()
    except bc.InputError:  # the model without slopes has a higher likelihood than the fit
        return None
    is_flagged = test and any("too small for" in note for note in test.notes)
    return test and (test.pvalue < 0.05, test.statistic / test.df, is_flagged)


def one_table(name, rows, index):
    """By label and method: whether the interval holds the truth, or NaN where none was made."""
    study, rng = STUDIES[name], generator(name, rows, index)
    if not (fit := simulated_fit(name, rows, rng)):
        return None
    truth = population(name, False)[0].filter(regex=r"^(?!.*Intercept)")
    intervals = {
        "Wald": fit.conf_int(),
        "posterior": fit.model.sample(random_seed=rng, **SAMPLING).conf_int(),
    }
    if index < study.bootstrap[0]:
        replicates = fit.bootstrap(study.bootstrap[1], random_seed=rng, progressbar=False)
        intervals["bootstrap"] = replicates.conf_int()
    found = {
        method: truth.between(ends["lower"][truth.index], ends["upper"][truth.index])
        for method, ends in intervals.items()
    }
    # A profile interval holds the truth if the profile there is within χ²/2 of the maximum.
    found["profile"] = {
        label: 2 * (fit.llf - fit.profile(label, [truth[label]]).iloc[0]) <= chdtri(1, 0.05)
        for label in rng.permutation(truth.index)[: study.profiled].tolist()
    }
    return pd.DataFrame(found, columns=METHODS).astype(float)


def outcomes(task, name, rows, count, executor):
    """The task's results that are not None. Any `concurrent.futures` executor gives the same."""
    work = partial(task, name, rows)
    if executor is None:
        found = map(work, range(count))
    else:
        found = (future.result() for future in [executor.submit(work, j) for j in range(count)])
    return [outcome for outcome in found if outcome is not None]


def size(studies=tuple(STUDIES), executor=None):
    print("| design | rows | tables | size | mean G² over df | says too small |")
    for name, rows in product(studies, SIZES):
        found = outcomes(one_test, name, rows, STUDIES[name].test_tables, executor)
        rejected, ratio, flagged = np.mean(found, axis=0)
        cells = f"`{name}`", rows, len(found), f"{rejected:.3f}", f"{ratio:.2f}", f"{flagged:.0%}"
        print("|", *(f"{cell} |" for cell in cells), flush=True)


def coverage(studies=tuple(STUDIES), executor=None):
    print("| design | rows | tables |", *(f"{method} |" for method in METHODS), "(slopes, others)")
    for name, rows in product(studies, SIZES):
        found = outcomes(one_table, name, rows, STUDIES[name].tables, executor)
        every = pd.concat(found)
        shares = every.groupby(~every.index.str.startswith("beta_")).mean()
        cells = [", ".join(f"{share:.2f}" for share in shares[method]) for method in METHODS]
        print(f"| `{name}` | {rows} | {len(found)} |", *(f"{c} |" for c in cells), flush=True)


if __name__ == "__main__":
    parts = {"size": size, "coverage": coverage}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=list(STUDIES))
    parser.add_argument("--workers", type=int)
    given, start = parser.parse_args(), time.perf_counter()
    with ProcessPoolExecutor(given.workers) as pool:
        for part in given.parts:
            parts[part](given.studies, pool)
    print(f"{time.perf_counter() - start:.0f} s")
