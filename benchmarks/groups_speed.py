"""Random effects and wide factors against peers, side by side in one run.

    python benchmarks/groups_speed.py [laplace] [quadrature] [crossed] [factor] [scale] [posterior]

Each time runs from table and formula to estimates with standard errors. A peer counts only if it
ends within 0.01 of our log-likelihood.
"""

import statistics
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import poisson
from speed import fresh, medians, ms, show, timed

import bayescount as bc

PREDICTORS = [f"x{j}" for j in range(5)]
TERMS = " + ".join(PREDICTORS)


def simulated(family, levels, rows=100_000):
    """A formula and a table. `levels` gives the size of each of some crossed groupings."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 5)), columns=PREDICTORS)
    eta = 0.8 + table.to_numpy() @ rng.normal(0, 0.15, 5)
    for name, count in levels.items():
        codes = rng.integers(count, size=rows)
        table[name], eta = pd.Categorical(codes), eta + rng.normal(0, 0.5, count)[codes]
    noise = rng.gamma(2, 0.5, rows) if family == "nb" else 1
    formula = " + ".join([f"y ~ {TERMS}", *(f"(1 | {name})" for name in levels)])
    return formula, table.assign(y=rng.poisson(np.exp(eta) * noise))


def ours(family, formula, table, integration="auto"):
    def run():
        fit = bc.Model(formula, table, family).fit_mle(integration=integration)
        assert fit.converged and np.isfinite(fit.bse).all()
        return fit.llf

    return run


def with_glmm(family, formula, table, nodes=1):
    import glmm

    name = {"nb": "negativebinomial"}.get(family, family)
    return lambda: glmm.fit(table, formula, name, nagq=nodes, anova_test="Wald").loglik


def with_gpboost(family, table, names):
    import gpboost

    def run():
        codes = np.column_stack([table[name].cat.codes for name in names])
        likelihood = {"nb": "negative_binomial"}.get(family, family)
        model = gpboost.GPModel(
            group_data=codes, likelihood=likelihood, matrix_inversion_method="cholesky"
        )
        x = np.column_stack([np.ones(len(table)), table[PREDICTORS]])
        model.fit(table["y"].to_numpy(), x, params={"delta_rel_conv": 1e-8})  # 1e-6 stops short
        model.get_coef(std_err=True)
        return -model.get_current_neg_log_likelihood()

    return run


def race(work, mine, peers, target, repeats=5):
    """Time our fit against the faster of the peers that reach our log-likelihood."""
    llf, first_runs = mine(), {name: timed(run) for name, run in peers.items()}
    for name, (seconds, value) in first_runs.items():
        print(f"<!-- {name}: {seconds:.1f} s at first, llf {value - llf:+.4f} from ours -->")
    usable = [name for name, (_, value) in first_runs.items() if abs(value - llf) < 0.01]
    best = min(usable, key=lambda name: first_runs[name][0])
    a, b = medians(mine, peers[best], repeats=repeats)
    show(work, best, ms(a), ms(b), b / a, target)


def laplace():
    formula, table = simulated("nb", {"g": 5000})
    peers = {"gpboost": with_gpboost("nb", table, ["g"]), "glmm": with_glmm("nb", formula, table)}
    race("NB, 5,000 groups, Laplace", ours("nb", formula, table, "laplace"), peers, "2× faster")


def quadrature():
    formula, table = simulated("nb", {"g": 5000})
    peers = {"glmm, 9 nodes": with_glmm("nb", formula, table, nodes=9)}
    race("the same by quadrature", ours("nb", formula, table), peers, "5× faster", 2)


def crossed():
    formula, table = simulated("poisson", {"g": 5000, "h": 500})
    peers = {
        "gpboost": with_gpboost("poisson", table, ["g", "h"]),
        "glmm": with_glmm("poisson", formula, table),
    }
    race("Poisson, crossed 5,000 × 500", ours("poisson", formula, table), peers, "5× faster", 1)


def factor():
    import pyfixest

    _, table = simulated("poisson", {"g": 900})
    mine = ours("poisson", f"y ~ {TERMS} + g", table)

    def theirs():
        fit = pyfixest.fepois(f"y ~ {TERMS} | g", table, vcov="iid")
        fit.se()
        return fit

    assert abs(poisson.logpmf(table["y"], theirs().predict(type="response")).sum() - mine()) < 0.01
    a, b = medians(mine, theirs)
    show("Poisson, a factor of 900 levels, all SEs", "pyfixest", ms(a), ms(b), a / b, "at most 3×")


def peak_megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def scale():
    runs = [
        ours("nb", *simulated("nb", {"g": 5000 * times}, 100_000 * times), "laplace")
        for times in (10, 1)
    ]
    a, b = medians(*runs, repeats=3)
    work = "NB, 1,000,000 rows in 50,000 groups"
    show(work, "a tenth of each", ms(a), ms(b), a / b, "at most 12×")
    a, b = map(peak_megabytes, runs)
    show("its peak memory", "a tenth of each", f"{a:.0f} MB", f"{b:.0f} MB", a / b, "at most 12×")


def posterior():
    script, names = str(Path(__file__).with_name("posterior.py")), ("epil", "bambi_epil")
    rounds = [{name: fresh(script, name, str(seed))[0] for name in names} for seed in range(4)][1:]
    rates = [statistics.median(run[name][1] / run[name][0] for run in rounds) for name in names]
    times = [statistics.median(run[name][0] for run in rounds) for name in names]
    cells = [f"{rate:,.0f} ESS/s in {time:.2f} s" for rate, time in zip(rates, times, strict=True)]
    show("posterior, NB on `MASS/epil`", "Bambi with nutpie", *cells, rates[0] / rates[1], "5×")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {p.__name__: p for p in (laplace, quadrature, crossed, factor, scale, posterior)}
    print("| work | against | ours | theirs | ratio | target |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or parts:
        parts[name]()
