"""Latent series (ar1): whether the maximum is found, whether intervals cover, and the speed.

    python benchmarks/time_series.py [reliability] [serial] [speed] [glmmtmb] [hhh4]

Times are CPU times. `glmmtmb` needs R with that package, and `hhh4` R with surveillance.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from groups_speed import peak_megabytes
from scipy.linalg.lapack import dptsv
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import gammaln
from speed import ms, show

import bayescount as bc

SLOPE, HORIZON = 0.3, 12


def simulated(rng, series, steps, mean=5.0, sd=0.5, rho=0.7):
    """Poisson counts with a predictor x, and a stationary AR(1) effect in each series g."""
    shocks, x = rng.normal(size=(2, series, steps))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    y = rng.poisson(mean * np.exp(SLOPE * x + lfilter([sd], [1, -rho], shocks)))
    g, t = np.indices(y.shape)
    return pd.DataFrame({"g": g.ravel(), "t": t.ravel(), "x": x.ravel(), "y": y.ravel()})


def banded_laplace(params, y, x, gaps):
    """Laplace's log-likelihood for one series, by LAPACK and with none of the library's code."""
    intercept, slope, sd, rho = params
    r, fixed, u = rho**gaps, intercept + slope * x, np.zeros(len(y))
    extra, beside = r**2 / (1 - r**2), -r / (1 - r**2)
    diagonal = 1 + np.r_[extra, 0] + np.r_[0, extra]
    for _ in range(200):
        mu, pulled = np.exp(fixed + sd * u), diagonal * u
        pulled[:-1] += beside * u[1:]
        pulled[1:] += beside * u[:-1]
        pivots, _, step, _ = dptsv(diagonal + sd**2 * mu, beside, sd * (y - mu) - pulled)
        if (longest := np.abs(step).max()) < 1e-9:
            break
        u += step / max(1, sd * longest)
    log_joint = np.sum(y * (fixed + sd * u) - mu - gammaln(y + 1)) - u @ pulled / 2
    return log_joint - (np.log(pivots).sum() + np.log1p(-(r**2)).sum()) / 2


def highest_laplace(table):
    """The highest maximum that L-BFGS-B finds from five values of ρ."""
    data = table.y.to_numpy(), table.x.to_numpy(), np.diff(table.t)
    level = np.log(table.y.mean())
    bounds = [(level - 15, level + 5), (-5, 5), (0, 10), (-5, 5)]

    def loss(p):
        return -banded_laplace([*p[:3], np.clip(np.tanh(p[3]), -0.9999, 0.9999)], *data)

    starts = [[level, SLOPE, 0.3, np.arctanh(rho)] for rho in (-0.95, -0.5, 0.1, 0.7, 0.97)]
    return -min(minimize(loss, start, bounds=bounds).fun for start in starts)


def hard_series(seed):
    """20 to 500 steps, half of the series with gaps. Gives the past, the future and the truth."""
    rng = np.random.default_rng(seed)
    steps = round(20 * 25 ** rng.random())
    truth = {
        "mean": rng.choice([0.1, 0.5, 3, 20, 500]),
        "sd": rng.choice([0.1, 0.3, 0.6, 1]),
        "rho": rng.choice([-0.5, 0, 0.5, 0.8, 0.95, 0.99]),
    }
    while True:
        table = simulated(rng, 1, steps + HORIZON, **truth).drop(columns="g")
        is_kept = rng.random(steps) > rng.choice([0, 0.25])
        is_kept[-2:] = True
        past = table[:steps][is_kept]
        if np.count_nonzero(past.y) >= 3:  # with fewer, the slope often has no finite estimate
            return past, table[steps:], truth | {"steps": steps}


def trial(seed):
    past, future, truth = hard_series(seed)
    fit = bc.Model("y ~ x + ar1(t)", past.sample(frac=1, random_state=seed), "poisson").fit_mle()
    found = truth | {"converged": fit.converged, "miss": highest_laplace(past) - fit.llf}
    lower, upper = fit.conf_int().to_numpy().T
    found["intercept"] = lower[0] <= np.log(truth["mean"]) <= upper[0]
    found["slope"] = lower[1] <= SLOPE <= upper[1]
    try:
        ahead = fit.forecast(HORIZON, future.drop(columns="y"), draws=400, random_seed=seed)
    except bc.InputError as error:
        return found | {"refusal": str(error)}
    covers = future.y.between(ahead.y_lower.to_numpy(), ahead.y_upper.to_numpy())
    return found | {"1 step": float(covers.iloc[0]), "12 steps": float(covers.iloc[-1])}


def reliability(count=200):
    table = pd.DataFrame(map(trial, range(count)))
    print("Not converged, or beaten by 0.001:", table.query("~converged or miss > 1e-3"), sep="\n")
    print("Forecasts refused:", table["1 step"].isna().sum())
    intervals = ["slope", "intercept", "1 step", "12 steps"]
    for name, own in (
        ("all", table),
        *table.groupby(np.where(table.rho < 0.9, "ρ ≤ 0.8", "ρ ≥ 0.95")),
    ):
        print(f"Coverage, {name}, {len(own)} series:", own[intervals].mean().round(3).to_dict())
    return table


def serial_pvalue(seed, sd):
    """The serial check of a Poisson regression with a trend and a season, which omits any ar1."""
    rng = np.random.default_rng(seed)
    steps, mean = round(20 * 25 ** rng.random()), rng.choice([0.5, 3, 20, 500])
    table = simulated(rng, 1, steps, mean, sd, rho=0.5)
    table["sine"], table["cosine"] = np.sin(table.t * np.pi / 6), np.cos(table.t * np.pi / 6)
    fit = bc.Model("y ~ x + t + sine + cosine", table, "poisson", time="t").fit_mle()
    return fit.check(199, random_seed=seed).loc["serial", "pvalue"]


def serial(count=400):
    for name, sd in (("size", 0), ("power at an SD of 0.3 and ρ = 0.5", 0.3)):
        rate = np.mean([serial_pvalue(seed, sd) <= 0.05 for seed in range(count)])
        print(f"The serial check's {name}, on {count} series: {rate:.1%}")


def fitting(series, steps):
    table = simulated(np.random.default_rng(0), series, steps)
    formula = "y ~ x + ar1(t | g)" if series > 1 else "y ~ x + ar1(t)"

    def run():
        fit = bc.Model(formula, table, "poisson").fit_mle()
        assert fit.converged and np.isfinite(fit.bse).all()
        return fit.llf

    return run


def cpu_seconds(run, repeats=5):
    """The median of some runs, after one that is not timed."""
    ends = []
    for _ in range(repeats + 1):
        run()
        ends.append(time.process_time())
    return statistics.median(np.diff(ends))


def speed():
    runs = fitting(1, 100_000), fitting(1, 10_000)
    a, b = map(cpu_seconds, runs)
    show("one series of 100,000 steps", "10,000 steps", ms(a), ms(b), a / b, "at most 12×")
    a, b = map(peak_megabytes, runs)
    show("its peak memory", "10,000 steps", f"{a:.0f} MB", f"{b:.0f} MB", a / b, "at most 12×")


GLMMTMB = """
d <- read.csv(commandArgs(TRUE)); d$t <- factor(d$t); library(glmmTMB)
took <- system.time(fit <- glmmTMB(y ~ x + ar1(0 + t | g), d, poisson))
cat(sum(took[1:2]), format(as.numeric(logLik(fit)), digits = 12))
"""


def glmmtmb():
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "table.csv"), Path(folder, "fit.R")
        simulated(np.random.default_rng(0), 200, 100).to_csv(table)
        script.write_text(GLMMTMB)
        printed = subprocess.run(["Rscript", script, table], capture_output=True, check=True).stdout
    (theirs, llf), run = map(float, printed.split()), fitting(200, 100)
    assert abs(run() - llf) < 2e-3
    ours = cpu_seconds(run)
    show(
        "ar1(t | g), 200 series of 100",
        "glmmTMB",
        ms(ours),
        ms(theirs),
        theirs / ours,
        "15× faster",
    )


HHH4 = """
suppressMessages(library(surveillance)); data(fluBYBW); folder <- commandArgs(TRUE)
y <- observed(fluBYBW); links <- neighbourhood(fluBYBW) == 1; share <- population(fluBYBW)
table <- data.frame(week = c(row(y)) - 1, district = colnames(y)[col(y)], cases = c(y))
write.csv(cbind(table, share = c(share)), file.path(folder, "table.csv"), row.names = FALSE)
pairs <- matrix(colnames(y)[which(links & upper.tri(links), arr.ind = TRUE)], ncol = 2)
write.csv(pairs, file.path(folder, "pairs.csv"), row.names = FALSE)
control <- list(
  ar = list(f = ~1), ne = list(f = ~1, weights = links * 1, normalize = TRUE),
  end = list(f = addSeason2formula(~1, period = 52), offset = share), family = "NegBin1")
took <- replicate(5, sum(system.time(fit <<- hhh4(fluBYBW, control))[1:2]))
cat(median(took), format(as.numeric(logLik(fit)), digits = 12))
"""


def hhh4():
    """Influenza in 140 districts over 416 weeks. Our time includes making the model."""
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "fit.R")).write_text(HHH4)
        run = subprocess.run(["Rscript", script, folder], capture_output=True, check=True)
        table, pairs = (pd.read_csv(Path(folder, name)) for name in ("table.csv", "pairs.csv"))
    season = "np.sin(np.pi * week / 26) + np.cos(np.pi * week / 26)"
    formula = f"cases ~ {season} + epidemic(lag(cases)) + epidemic(nearby(lag(cases)))"
    options = {"time": "week", "series": "district", "neighbours": {"district": pairs}}

    def fit():
        return bc.Model(formula, table, "nb", exposure="share", **options).fit_mle().llf

    theirs, llf = map(float, run.stdout.split())
    assert abs(fit() - llf) < 2e-3
    ours, work = cpu_seconds(fit), "NB, two epidemic terms, 140 × 416"
    show(work, "hhh4", ms(ours), ms(theirs), theirs / ours, "5× faster")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    parts = {part.__name__: part for part in (reliability, serial, speed, glmmtmb, hhh4)}
    for name in sys.argv[1:] or parts:
        parts[name]()
