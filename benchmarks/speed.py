"""Speed against peers, side by side in one run. Needs Python 3.12 and the benchmarks extra.

    python benchmarks/speed.py [mle] [joint] [com] [small] [scale] [posterior] [startup]

Each time runs from table and formula to estimates with standard errors. Each ratio is of medians.
"""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import independent
import numpy as np
import pandas as pd

import bayescount as bc

TERMS = " + ".join(f"x{j}" for j in range(10))
CRABS = "satellites ~ dark + worn_spine + width + weight"
HIV = "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured"
PARAMETERS = {"alpha": 0.5, "tau": 0.5, "delta": 0.3, "lambda0": 1.0}
PARAMETERS |= {"alpha1": 0.5, "alpha2": 0.5, "rho": 0.5, "theta": 3.0, "nu": 0.7}
PARAMETERS |= dict.fromkeys(["delta1", "delta2", "delta0"], 0.2)


def simulated(family, rows=100_000, mean=3.0):
    rng = np.random.default_rng(0)
    distribution, responses, zeros = independent.STRUCTURE[family]
    x = rng.normal(size=(rows, 10))
    own = mean * {"bp": 2 / 3, "bgp": 0.47}.get(family, 1)
    eta = np.log(own) + rng.normal(0, 0.1, (responses, 10)) @ x.T
    values = {name: PARAMETERS[name] for name in independent.OTHERS[distribution]}
    if zeros:
        values["omega"] = 1 / (1 + np.exp(1 - x @ rng.normal(0, 0.2, 10)))
    y = independent.draw(family, rng, eta, values)
    columns = {f"x{j}": x[:, j] for j in range(10)} | {f"y{j}": y[:, j] for j in range(responses)}
    formula = [" + ".join(list(columns)[10:]) + f" ~ {TERMS}", *[f"omega ~ {TERMS}"] * bool(zeros)]
    return formula, pd.DataFrame(columns)


def ours(family, formula, table):
    def run():
        fit = bc.Model(formula, table, family).fit_mle()
        assert fit.converged and np.isfinite(fit.bse).all()
        return fit.llf

    return run


def timed(run):
    start = time.perf_counter()
    value = run()
    return time.perf_counter() - start, value


def medians(*runs, repeats=7):
    """The median time of each run. The runs are interleaved, after a warm-up.

    The pause lets BLAS threads go idle between contestants.
    """
    times = [[] for _ in runs]
    for _ in range(repeats + 1):
        for run, seen in zip(runs, times, strict=True):
            time.sleep(0.15)
            seen.append(timed(run)[0])
    return [statistics.median(seen[1:]) for seen in times]


def show(work, against, mine, theirs, ratio, target):
    print(f"| {work} | {against} | {mine} | {theirs} | {ratio:.1f}× | {target} |", flush=True)


def ms(seconds):
    return f"{1000 * seconds:,.{int(seconds < 0.1)}f} ms"


def race(work, peer, mine, candidates, target, repeats=7):
    """Time our fit against the fastest of the peer's settings that reaches our log-likelihood."""
    llf, usable = mine(), {}
    for name, run in candidates.items():
        seconds, value = min(timed(run) for _ in range(2))
        if abs(value - llf) < 1e-3:
            usable[name] = seconds
    best = min(usable, key=usable.get)
    a, b = medians(mine, candidates[best], repeats=repeats)
    show(work, f"{peer} ({best})", ms(a), ms(b), b / a, target)


def statsmodels_settings(make):
    def run(method):
        try:
            fit = make().fit(method=method, maxiter=500, disp=0)
            return fit.llf if np.isfinite(fit.bse).all() else np.nan
        except np.linalg.LinAlgError:
            return np.nan

    return {method: lambda method=method: run(method) for method in ("newton", "bfgs", "lbfgs")}


def mle():
    import glum
    import statsmodels.api as sm
    from scipy.stats import poisson

    for family, peer in (("nb", sm.NegativeBinomial), ("gp", sm.GeneralizedPoisson)):
        formula, table = simulated(family)
        settings = statsmodels_settings(lambda p=peer, f=formula, t=table: p.from_formula(f[0], t))
        race(
            f"{family.upper()}, 100,000 rows",
            "statsmodels",
            ours(family, formula, table),
            settings,
            "12× faster",
        )

    formula, table = simulated("zip")

    def inflated():
        x = sm.add_constant(table.iloc[:, :10].to_numpy())
        return sm.ZeroInflatedPoisson(table["y0"].to_numpy(), x, exog_infl=x)

    race(
        "ZIP, 100,000 rows",
        "statsmodels",
        ours("zip", formula, table),
        statsmodels_settings(inflated),
        "10× faster",
        3,
    )

    formula, table = simulated("poisson")

    def with_glum(tolerance):
        options = {"alpha": 0, "solver": "irls-ls", "robust": False, "gradient_tol": tolerance}
        model = glum.GeneralizedLinearRegressor(family="poisson", formula=formula[0], **options)
        return model.fit(table, store_covariance_matrix=True)

    def setting(tolerance):  # its log-likelihood is worked out once, outside the timing
        llf = poisson.logpmf(table["y0"], with_glum(tolerance).predict(table)).sum()
        return lambda: with_glum(tolerance) and llf

    settings = {f"IRLS, tolerance {tol:g}": setting(tol) for tol in (1e-2, 1e-4, 1e-6)}
    race("Poisson, 100,000 rows", "glum", ours("poisson", formula, table), settings, "1.5× faster")

    nb = ours("nb", *simulated("nb"))
    for family, most in (("bpig", 4), ("bp", 4), ("bgp", 15)):
        a, b = medians(ours(family, *simulated(family)), nb)
        show(f"{family.upper()}, 100,000 rows", "our NB", ms(a), ms(b), a / b, f"at most {most}×")
    a, b = medians(*(ours("bpig", *simulated("bpig", mean=mean)) for mean in (3000, 3)))
    show("BPIG, means near 3,000", "means near 3", ms(a), ms(b), a / b, "at most 3×")


def joint():
    nb = ours("nb", *simulated("nb"))
    for name, most in (("Frank", 6), ("Gaussian", 15)):
        family = f"{name.lower()}(nb+nb)"
        runs = (ours(family, *simulated(family, mean=mean)) for mean in (3, 3000))
        a, large, b = medians(*runs, nb, repeats=5)
        show(
            f"a {name} pair of NBs, 100,000 rows", "our NB", ms(a), ms(b), a / b, f"at most {most}×"
        )
        show(
            "the same with means near 3,000",
            "means near 3",
            ms(large),
            ms(a),
            large / a,
            "at most 5×",
        )


GLMMTMB = """
library(glmmTMB)
table <- read.csv("{path}")
seconds <- system.time(fit <- glmmTMB({formula}, table, family = compois))[["elapsed"]]
cat(sprintf("[%f, %f]", seconds, logLik(fit)))
"""


def com():
    """Time COM-Poisson fits. This needs R with glmmTMB, which runs once."""
    formula, table = simulated("com_poisson")
    a, b = medians(ours("com_poisson", formula, table), ours("nb", *simulated("nb")), repeats=5)
    show("COM-Poisson, 100,000 rows", "our NB", ms(a), ms(b), a / b, "at most 30×")
    mine = ours("com_poisson", formula, table[:5000])
    with tempfile.TemporaryDirectory() as folder:
        table[:5000].to_csv(path := Path(folder, "table.csv"))
        code = GLMMTMB.format(path=path.as_posix(), formula=formula[0])
        b, llf = json.loads(subprocess.check_output(["Rscript", "-e", code]))
    assert abs(llf - mine()) < 1e-3
    [a] = medians(mine)
    show("COM-Poisson, 5,000 rows", "glmmTMB", ms(a), ms(b), b / a, "50× faster")


def small():
    import statsmodels.formula.api as smf

    crabs = bc.datasets.load("horseshoe_crabs")
    settings = statsmodels_settings(lambda: smf.negativebinomial(CRABS, crabs))
    race("NB, crabs", "statsmodels", ours("nb", CRABS, crabs), settings, "8× faster", 31)


def scale():
    for family in ("nb", "bpig"):
        large = ours(family, *simulated(family, 1_000_000))
        a, b = medians(large, ours(family, *simulated(family)), repeats=5)
        show(
            f"{family.upper()}, 1,000,000 rows", "100,000 rows", ms(a), ms(b), a / b, "at most 12×"
        )
        tracemalloc.start()  # it sees every NumPy array, and the compiled loops allocate nothing
        large()
        peak, design = tracemalloc.get_traced_memory()[1] / 1e6, 88
        tracemalloc.stop()
        show(
            "its peak memory",
            "the design matrix",
            f"{peak:.0f} MB",
            f"{design} MB",
            peak / design,
            "at most 3×",
        )


def fresh(*arguments, **environment):
    """Run a script in a new process, and read the JSON on its last line."""
    run = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    return json.loads(run.stdout.splitlines()[-1])


def posterior():
    script = str(Path(__file__).with_name("posterior.py"))
    names = ("nb", "bambi", "bpig", "latent")
    rounds = [{name: fresh(script, name, str(seed)) for name in names} for seed in range(4)][1:]

    def median(name, call, measure):
        return statistics.median(measure(*run[name][call]) for run in rounds)

    for work, mine, theirs, against, call, target in [
        ("posterior, NB on the crabs", "nb", "bambi", "Bambi with nutpie", 0, "3×"),
        (
            "posterior, BPIG on `maternal_infant`",
            "bpig",
            "latent",
            "PyMC with latent effects",
            0,
            "4×",
        ),
        ("a second posterior, with other terms", "nb", "bambi", "Bambi with nutpie", 1, "10×"),
    ]:
        a, b = (median(name, call, lambda seconds, ess: ess / seconds) for name in (mine, theirs))
        cells = [
            f"{rate:,.0f} ESS/s in {median(name, call, lambda s, _: s):.2f} s"
            for rate, name in ((a, mine), (b, theirs))
        ]
        show(work, against, *cells, a / b, target)
    hiv = bc.datasets.load("hiv_aids")
    [a] = medians(
        lambda: (
            bc.Model(HIV, hiv, "bpig").fit_mle().bootstrap(1000, random_seed=0, progressbar=False)
        ),
        repeats=3,
    )
    b = min(median("bambi", call, lambda seconds, _: seconds) for call in (0, 1))
    show("1,000 bootstrap refits of BPIG", "one Bambi fit", ms(a), ms(b), b / a, "no slower")


STARTUP = """
import json, sys, time
marks = [time.perf_counter()]
import bayescount as bc
marks.append(time.perf_counter())
model = bc.Model("satellites ~ width", bc.datasets.load("horseshoe_crabs"), "nb")
marks.append(time.perf_counter())
model.fit_mle()
marks.append(time.perf_counter())
model.sample(progressbar=False, random_seed=0)
marks.append(time.perf_counter())
print(json.dumps([after - before for before, after in zip(marks, marks[1:])]))
"""


def startup():
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        cold, *warm = (fresh("-c", STARTUP, **empty) for _ in range(4))
    print("\n| wait | after installing | in a later process |\n|---|---|---|")
    steps = (
        "`import bayescount`",
        "the first `Model`",
        "the first `fit_mle()`",
        "the first `sample()`",
    )
    for step, first, later in zip(steps, cold, np.median(warm, axis=0), strict=True):
        print(f"| {step} | {first:.2f} s | {later:.2f} s |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (mle, joint, com, small, scale, posterior, startup)}
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| work | against | ours | theirs | ratio | target |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or parts:
        parts[name]()
