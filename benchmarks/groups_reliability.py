"""Hard simulated tables with groups: crashes, false convergence, and the coverage of intervals.

    python benchmarks/groups_reliability.py [--tables 100] [--coverage 200] [structure ...]

Convergence is false if SciPy's L-BFGS-B, on the same integral, can gain 1e-4 from our estimate. It
also starts from the truth, to look for a higher maximum, and where the fit ends on a boundary, from
three points inside the range. For a lone intercept, `llf` is checked against a trapezoid rule on
probabilities that share no code with the package.
"""

import argparse
import time
import warnings
from collections import Counter
from typing import NamedTuple

import independent
import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import logsumexp

import bayescount as bc
from bayescount.fits.integration import objective_at
from bayescount.results.point import estimate_of

STRUCTURES = {
    "intercept": ("y ~ x + (1 | g)", "poisson"),
    "slope": ("y ~ x + (1 + x | g)", "nb"),
    "nested": ("y ~ x + (1 | h / g)", "zinb"),
    "crossed": ("y ~ x + (1 | g) + (1 | h)", "nb"),
    "pair": ("y + z ~ x + (1 | g)", "bpig"),
    "inflated": ("y ~ x + (1 | g)", "zip"),
    "dispersed": ("y ~ x + (1 | g)", "nb"),
    "both": ("y ~ x + (1 | g)", "zinb"),
}


class Setting(NamedTuple):
    levels: int
    size: float
    mean: float
    deviations: tuple
    correlation: float
    dispersion: float


ORDINARY = Setting(40, 8, 3.0, (0.6, 0.4), 0.3, 0.4)


def hard(rng):
    """Few or tiny groups, tiny or large counts, and SDs and correlations on the boundary."""
    return Setting(
        int(rng.choice([6, 10, 25, 60])),
        rng.choice([2, 4, 10, 25]),
        rng.choice([0.15, 0.6, 3, 30, 500]),
        tuple(rng.choice([0, 0.1, 0.5, 1, 2], 2)),
        rng.choice([-1, -0.7, 0, 0.9, 1]),
        rng.choice([0.001, 0.3, 2]),
    )


def simulate(name, setting, rng):
    """A table, and its true parameters in label order."""
    levels, size, mean, (first, second), r, dispersion = setting
    family = STRUCTURES[name][1]
    g = np.repeat(np.arange(levels), 1 + rng.geometric(1 / (size - 0.8), levels))
    h = g // 3 if name == "nested" else rng.integers(max(levels // 3, 3), size=len(g))
    x, z = rng.normal(size=len(g)), rng.normal(size=(2, levels))
    own, partner = first * z[0, g], second * (r * z[0, g] + np.sqrt(1 - r**2) * z[1, g])
    eta, line = np.log(mean) + 0.3 * x, [np.log(mean), 0.3]
    etas, truth = {
        "intercept": ([eta + own], [*line, first]),
        "slope": ([eta + own + partner * x / 2], [*line, dispersion, first, second / 2, r]),
        "nested": ([eta + own + second * z[1, h]], [*line, 0.2, dispersion, second, first]),
        "crossed": ([eta + own + second * z[1, h]], [*line, dispersion, first, second]),
        "inflated": ([eta + own], [*line, 0.2, first]),
        "dispersed": ([eta + own], [*line, dispersion, first]),
        "both": ([eta + own], [*line, 0.2, dispersion, first]),
        "pair": ([eta + own, eta + partner], [*line, *line, dispersion, first, second, r]),
    }[name]
    distribution, _, zeros = independent.STRUCTURE[family]
    others = dict.fromkeys(independent.OTHERS[distribution], dispersion) | {
        "omega": 0.2 * bool(zeros)
    }
    y = independent.draw(family, rng, np.minimum(etas, 15), others)
    table = pd.DataFrame({"x": x, "g": g, "h": h, **dict(zip("yz", y.T, strict=False))})
    return table, np.array(truth, float)


def scipy_maximum(objective, theta):
    """The highest value that L-BFGS-B reaches from θ, and where.

    The covariance's coordinates are left unbounded, since any values give a valid one.
    """

    def loss(point):
        llf, gradient = objective.value_and_gradient(point)
        return (-llf, -gradient) if np.isfinite(llf + gradient.sum()) else (1e12, 0 * point)

    ends = np.where(
        objective.space.of_latent_terms,
        [[-np.inf], [np.inf]],
        [objective.space.lower, objective.space.upper],
    )
    start = theta + 0.01 * objective.space.of_latent_terms * objective.space.on_boundary(theta)
    options = {"maxfun": 60, "ftol": 1e-13}
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, start, jac=True, bounds=ends.T, options=options)
    return -found.fun, found.x


#: Three values inside the range of each kind of parameter, by the start of its label.
INSIDE = {
    "sd": (0.3, 1, 2),
    "cor": (0.5, 0, -0.5),
    "alpha": (0.02, 0.2, 1),
    "tau": (0.02, 0.2, 1),
    "omega": (0.05, 0.2, 0.5),
}


def restarted_inside(fit):
    """The highest log-likelihood that SciPy reaches with the boundary estimates moved inside.

    A rule that suffices at an SD of 0 may not elsewhere, so SciPy gets a finer one, and any rise
    that it finds is confirmed by a rule that is chosen for that point.
    """
    record, highest = estimate_of(fit), fit.llf
    design, nodes = record.design, record.outcome.nodes
    objective = design.objective_by(1 if nodes == 1 else max(nodes, 9))
    moved = [label for label in fit.boundary if label.split("_")[0] in INSIDE]
    for j in range(3):
        start = fit.params.copy()
        start[moved] = [INSIDE[label.split("_")[0]][j] for label in moved]
        llf, theta = scipy_maximum(objective, design.parameters.working(start.to_numpy()))
        if llf > highest + 1e-4:
            highest = max(highest, objective_at(design, theta, "auto").value_at(theta))
    return highest


@np.errstate(divide="ignore")
def by_trapezoids(table, params):
    grid, total = np.linspace(-9, 9, 9001), 0.0
    for _, rows in table.groupby("g"):
        eta = params[0] + params[1] * rows.x.to_numpy()
        nodes = grid
        for _ in range(2):  # the second pass covers only where the first found any mass
            logp = stats.poisson.logpmf(
                rows.y.to_numpy(), np.exp(eta + params[-1] * nodes[:, None])
            )
            if len(params) > 3:
                logp = independent.with_zeros("inflated", logp, rows.y.to_numpy() == 0, params[2])
            log_joint, step = logp.sum(axis=1) + stats.norm.logpdf(nodes), nodes[1] - nodes[0]
            kept = nodes[log_joint > log_joint.max() - 40]
            nodes = np.linspace(kept[0] - step, kept[-1] + step, 2001)
        total += logsumexp(log_joint) + np.log(step)
    return total


def judge(name, model, table, truth):
    """The labels of the faults and the remarks that apply to one fit."""
    fit = model.fit_mle()
    if not fit.converged:
        return ["Laplace breaks down" if "breaks down" in fit.message else "not converged"]
    record, found = estimate_of(fit), []
    if scipy_maximum(record.objective, record.theta)[0] > fit.llf + 1e-4:
        found.append("false convergence")
    start = record.design.parameters.working(truth)
    if scipy_maximum(record.objective, start)[0] > fit.maxima["llf"].max() + 1e-3:
        found.append("below the rival")
    if fit.boundary and restarted_inside(fit) > fit.maxima["llf"].max() + 1e-3:
        found.append("below a restart")
    is_flagged = any("uncertain by" in note for note in fit.notes)
    if name in ("intercept", "inflated") and not is_flagged and not fit.unbounded:
        found += ["inexact"] * int(
            abs(by_trapezoids(table, fit.params.to_numpy()) - fit.llf) > 1e-3
        )
    found += ["on a limit"] * bool(fit.boundary) + ["not finite"] * bool(fit.unbounded)
    return found + ["integral flagged"] * (is_flagged or any("be off" in n for n in fit.notes))


def model_of(name, table):
    formula, family = STRUCTURES[name]
    return bc.Model(formula, table, family)


def endings(name, count):
    tally, seed = Counter(), 0
    while tally["tables"] < count:
        rng, seed = np.random.default_rng([list(STRUCTURES).index(name), seed]), seed + 1
        setting = hard(rng)
        table, truth = simulate(name, setting, rng)
        try:
            model = model_of(name, table)
        except bc.InputError:  # such as a response of all zeros
            continue
        start = time.perf_counter()
        try:
            found = judge(name, model, table, truth)
        except Exception as error:
            found = ["crash", repr(error)]
        tally.update(["tables", *found])
        seconds = time.perf_counter() - start
        if set(found) - {"on a limit", "not finite", "integral flagged"} or seconds > 20:
            print(
                f"<!-- {name}, seed {seed - 1}, {seconds:.0f} s: {found}, {setting} -->", flush=True
            )
    return tally


def coverage(name, count):
    """The coverage of Wald intervals for β and for Σ, and of the first SD's profile interval."""
    wald, profile = [], []
    for seed in range(count):
        table, truth = simulate(name, ORDINARY, np.random.default_rng([99, seed]))
        fit = model_of(name, table).fit_mle()
        ends, truth = fit.conf_int(), pd.Series(truth, fit.params.index)
        wald.append((ends.lower <= truth) & (truth <= ends.upper))
        label = truth.filter(regex="^sd_").index[0]
        profile.append(
            fit.profile(label, [truth[label]]).item() >= fit.llf - stats.chi2.isf(0.05, 1) / 2
        )
    shares = pd.DataFrame(wald).mean()
    parts = (shares.filter(regex=pattern) for pattern in ("^beta", "^(sd|cor)_"))
    return [*(f"{part.min():.3f} to {part.max():.3f}" for part in parts), f"{np.mean(profile):.3f}"]


COLUMNS = [
    "crash",
    "not converged",
    "Laplace breaks down",
    "false convergence",
    "below the rival",
    "below a restart",
    "inexact",
]
COLUMNS += ["on a limit", "not finite", "integral flagged"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("structures", nargs="*", default=list(STRUCTURES))
    parser.add_argument("--tables", type=int, default=100)
    parser.add_argument("--coverage", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bc.BayesCountWarning)
    warnings.simplefilter("error", RuntimeWarning)
    print("| structure |", " | ".join([*COLUMNS, "β", "SDs, correlation", "SD by profile"]), "|")
    for name in given.structures:
        tally = endings(name, given.tables)
        cells = [tally[column] for column in COLUMNS]
        cells += coverage(name, given.coverage) if given.coverage else []
        print(f"| {name} |", " | ".join(map(str, cells)), "|", flush=True)
