"""How often does a fit crash, claim convergence falsely, or miss the maximum?

    python benchmarks/reliability.py [--sets 20] [--wide-sets 60] [--first 0] [--cache FOLDER]

Simulated tables are fitted by bayescount, and by SciPy from several starts on the likelihoods in
independent.py. "Narrow" tables have two predictors. "Wide" ones have few rows and many predictors,
and are for the families that can have several maxima. SciPy's searches take most of the time;
--cache keeps them for the next run.
"""

import argparse
import json
import os
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import further_families
import independent
import numpy as np
import pandas as pd
from independent import OTHERS, STRUCTURE
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import chi2

import bayescount as bc

GAP = 1e-6
#: A gap that would show in a report.
WIDE_GAP = 0.01
#: The independent PIG and shared-count likelihoods cost one term per count, so n × mean is capped.
LARGEST_TOTAL = 200_000
SLOPES = np.array([[0.3, -0.4], [-0.2, 0.3], [0.1, 0.2]])
BOUNDS = {
    "omega": (1e-12, 1 - 1e-12),
    "delta": (-1, 1 - 1e-6),
    "cut[1|2]": (1e-9, 50),
    "cut[2|3]": (1e-9, 50),
}
BOUNDS |= dict.fromkeys(["delta1", "delta2", "delta0"], (0, 1 - 1e-6))
BOUNDS |= {"nu": (-30, np.log(50)), "power": (0, 5), "rho": (-0.995, 0.995)}
LOGGED = {"alpha", "alpha1", "alpha2", "tau", "lambda0", "nu"}
ORDINAL = ("probit", "logit")
#: The most rows and the largest base mean, for the distributions that cost SciPy most.
LARGEST = {"com": (150, 30), "gp2": (5000, 100)}
LARGEST |= dict.fromkeys(["gaussian", "frank", "sarmanov"], (400, 5000))
#: A plane that passes close to a row needs coefficients in the thousands.
LARGEST_COEFFICIENT = 1e5
MULTIMODAL = ["zip", "zinb", "zigp", "zipig", "bp", "bgp", "bzip", "bp-total", "bgp-total"]
MULTIMODAL += ["zinb1", "zinbp", "zigp2", "zero_inflated_com_poisson"]
#: The further starts of a multimodal family, by the most rows that get them.
FURTHER_STARTS = {60: 60, 300: 15}


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_parameters(rng, names, mean, distribution=None):
    """Random parameters, whose dispersion ranges from none, one time in five, to extreme."""
    draw = {
        "alpha": lambda: log_uniform(rng, 0.01, 30),
        **dict.fromkeys(["tau", "alpha1", "alpha2"], lambda: log_uniform(rng, 0.01, 30)),
        "power": lambda: rng.uniform(0.5, 2.5),
        "nu": lambda: log_uniform(rng, 0.05, 8),
        "rho": lambda: rng.uniform(-0.9, 0.9),
        "theta": lambda: rng.uniform(-1, 1) * (15 if distribution == "frank" else 1),
        "delta": lambda: rng.uniform(-0.5, 0.95),
        "lambda0": lambda: mean * rng.uniform(0, 0.8),
    }
    values = {n: draw.get(n, lambda: rng.uniform(0, 0.9))() * (rng.random() > 0.2) for n in names}
    if distribution == "gp2":  # its variance has α²μ³
        values["alpha"] /= 10
    if "cut[1|2]" in names:
        values = dict(zip(names, rng.uniform(0.2, 1.2, 2).cumsum(), strict=True))
    return values


class Problem:
    """One table, and SciPy's view of it: θ in label order, with LOGGED ones as logs.

    `x` holds the intercept and predictors. ω has a formula in the first `omega_size` of its
    columns, or is a constant if that is 0.
    """

    def __init__(self, name, x, omega_size=0):
        self.family = name.removesuffix("-total")
        self.total_rates = name.endswith("-total")
        self.distribution, self.responses, self.zeros = STRUCTURE[self.family]
        self.names = OTHERS[self.distribution]
        self.x = x
        self.omega_size = omega_size
        self.betas = self.responses * x.shape[1]
        self.first = self.betas + (max(omega_size, 1) if self.zeros else 0)
        self.logged = np.r_[np.zeros(self.first, bool), [name in LOGGED for name in self.names]] > 0
        self.bounds = [(-LARGEST_COEFFICIENT, LARGEST_COEFFICIENT)] * self.first
        self.bounds += [BOUNDS.get(name, (-30, 30)) for name in self.names]
        if self.zeros and not omega_size:
            self.bounds[self.first - 1] = BOUNDS["omega"]

    def simulate(self, rng, beta, values, omega_slopes):
        omega = [values["omega"]] if self.zeros else []
        if self.omega_size:
            omega = [logit(np.clip(omega[0], 0.02, 1)), *omega_slopes]
        self.truth = np.r_[beta.ravel(), omega, [values[name] for name in self.names]]
        self.y = independent.draw(self.family, rng, *self.arguments(self.truth))
        return self

    def usable(self):
        complete = self.distribution not in ORDINAL or len(np.unique(self.y)) == 4
        varied = np.ptp(self.x[:, 1:], axis=0).all()
        return complete and varied and self.y.any(axis=0).all() and self.y.max() < 1e6

    def model(self):
        names = ["y1", "y2", "y3"][: self.responses]
        terms = [f"x{j}" for j in range(1, self.x.shape[1])]
        table = pd.DataFrame(np.column_stack([self.y, self.x[:, 1:]]), columns=names + terms)
        formulas = [f"{' + '.join(names)} ~ {' + '.join(terms)}"]
        if self.omega_size:
            formulas.append(f"omega ~ {' + '.join(terms[: self.omega_size - 1])}")
        rates = "total" if self.total_rates else "component"
        options = {
            "truncated": {"truncated": (1, None)},
            "censored": {"censored": further_families.octave_end(self.y[:, 0])},
        }.get(self.distribution, {})
        return bc.Model(formulas, table, self.family.split()[-1], rates=rates, **options)

    def arguments(self, params):
        """Each row's log own rates, and the other parameters by name."""
        values = dict(zip(self.names, params[self.first :], strict=True))
        omega = params[self.betas : self.first]
        if self.omega_size:
            values["omega"] = expit(self.x[:, : self.omega_size] @ omega)
        elif self.zeros:
            values["omega"] = omega[0]
        eta = params[: self.betas].reshape(self.responses, -1) @ self.x.T
        if self.total_rates:
            eta = np.log(np.maximum(np.exp(eta) - values["lambda0"], 1e-12))
        return eta.clip(-300, 300), values

    def loglike(self, params):
        return independent.log_probabilities(self.family, self.y, *self.arguments(params)).sum()

    def reported(self, theta):
        params = theta.copy()
        params[self.logged] = np.exp(theta[self.logged])
        return params

    def working(self, params):
        theta = np.where(self.logged, np.log(np.maximum(params, 1e-13)), params)
        return theta.clip(*np.transpose(self.bounds))

    def _base_scores(self, eta, values):
        """Each row's ln P before extra zeros, and its derivatives in η and the other θ."""
        if self.distribution.startswith("shared"):
            logp, score = independent.shared_sum(self.y, eta, values)
            if self.total_rates:
                shared_over_own = values["lambda0"] / np.exp(eta.T)
                score[:, 2] -= (score[:, :2] * shared_over_own).sum(axis=1)
                score[:, :2] *= 1 + shared_over_own
            return logp, score[:, : 2 + len(self.names)]
        step = 1e-6
        base = partial(independent.base_log_probabilities, self.distribution, self.y)
        changes = [base(eta + step, values) - base(eta - step, values)]
        for name in self.names:
            shift = step * values[name] if name in LOGGED else step
            above, below = (base(eta, values | {name: values[name] + by}) for by in (shift, -shift))
            changes.append(above - below)
        return base(eta, values), np.where(np.isfinite(changes), changes, 0).T / (2 * step)

    def loss_and_gradient(self, theta):
        """The loss with its gradient: finite differences are too slow for multimodal families."""
        eta, values = self.arguments(self.reported(theta))
        logp, score = self._base_scores(eta, values)
        by_omega = []
        if self.zeros:
            omega = values["omega"]
            mixed = independent.with_zeros(self.zeros, logp, self.y.sum(axis=1) == 0, omega)
            ordinary = np.exp(np.log1p(-omega) + logp - mixed)
            logp = mixed
            score = score * ordinary[:, None]
            by_logit = 1 - ordinary - omega
            if self.omega_size:
                by_omega = by_logit @ self.x[:, : self.omega_size]
            else:
                by_omega = [by_logit.sum() / omega / (1 - omega)]
        by_beta = (score[:, : self.responses].T @ self.x).ravel()
        gradient = np.concatenate([by_beta, by_omega, score[:, self.responses :].sum(axis=0)])
        if not np.isfinite(logp.sum() + gradient.sum()):
            return 1e15, 0 * theta
        return -logp.sum(), -gradient

    def loss(self, theta):
        return np.nan_to_num(
            -self.loglike(self.reported(theta)), nan=1e15, posinf=1e15, neginf=1e15
        )

    def _total_rate_constraints(self):
        """Rows A of Aθ ≥ 0, which says that no total rate is below λ₀."""
        rows = np.zeros((2 * len(self.x), len(self.bounds)))
        rows[:, : self.betas] = np.kron(np.eye(2), self.x)
        rows[:, self.first] = -1
        return rows

    def _sarmanov_range(self, theta):
        return np.array(further_families.sarmanov_range(*self.arguments(self.reported(theta))))

    def maximise(self, params, iterations=400):
        analytic = self.family in MULTIMODAL
        function = self.loss_and_gradient if analytic else self.loss
        run = partial(minimize, function, self.working(params), jac=analytic, bounds=self.bounds)
        if self.total_rates:
            rows = self._total_rate_constraints()
            constraints = {"type": "ineq", "fun": rows.dot, "jac": lambda _: rows}
            options = {"maxiter": iterations, "ftol": 1e-12}
            theta = run(method="SLSQP", constraints=constraints, options=options).x
            theta[self.first] += min((rows @ theta).min(), 0)
        elif self.distribution == "sarmanov":
            constraints = {
                "type": "ineq",
                "fun": lambda t: (1 - t[-1] / self._sarmanov_range(t)).ravel(),
            }
            theta = run(method="SLSQP", constraints=constraints, options={"ftol": 1e-12}).x
            lowest, highest = self._sarmanov_range(theta)
            theta[-1] = np.clip(theta[-1], lowest.max(), highest.min())
        else:
            options = {"maxiter": iterations, "maxfun": 10**6, "ftol": 1e-14, "gtol": 1e-7}
            theta = run(method="L-BFGS-B", options=options | {"maxcor": 20}).x
        return self.reported(theta)

    def random_start(self, rng):
        mean = self.y.mean(axis=0)
        values = random_parameters(rng, self.names, mean.min(), self.distribution)
        start = rng.normal(0, 0.5, self.first)
        if self.distribution not in ORDINAL:
            start[: self.betas : self.x.shape[1]] += np.log(mean)
        if self.omega_size:
            start[self.betas :] = rng.normal(0, 2, self.omega_size)
        elif self.zeros:
            start[self.betas] = rng.uniform(0.05, 0.9)
        return np.r_[start, [max(values[name], 0.01) for name in self.names]]

    def _toward(self, rng, chances, size):
        """A direction in the first `size` columns that points at a few rows drawn by `chances`."""
        x = self.x[:, :size]
        rows = rng.choice(len(x), rng.integers(1, size + 1), p=chances / chances.sum())
        direction = np.linalg.solve(x.T @ x, x[rows].sum(axis=0))
        return direction / (x @ direction).std()

    def steep_start(self, rng, ordinary):
        """An ordinary fit, changed so that ω or an own rate vanishes on a random half-space."""
        start, size = ordinary.copy(), self.x.shape[1]
        is_zero = self.y.sum(axis=1) == 0
        if self.omega_size and is_zero.any() and (self.responses == 1 or rng.random() < 0.5):
            gamma = self._toward(rng, is_zero * 1.0, self.omega_size) * log_uniform(rng, 3, 30)
            gamma[0] -= (self.x[~is_zero, : self.omega_size] @ gamma).max()
            start[self.betas : self.first] = gamma
        elif self.responses == 2:
            means = self.y[~is_zero].mean(axis=0) + 0.01
            j = rng.choice(2, p=means[::-1] / means.sum())
            beta = self._toward(rng, self.y[:, j] ** 2.0, size) * log_uniform(rng, 1, 15)
            beta[0] += np.log(means[j]) - (self.x @ beta).max()
            start[j * size : (j + 1) * size] = beta
            start[self.first] = means.min() * rng.uniform(0.5, 1)
            start[self.first + 1 :] = rng.uniform(0, 0.5, len(self.names) - 1)
        else:
            return self.random_start(rng)
        return start

    def search(self, rng):
        """Maximise from the truth and four random starts, or many more if small and multimodal."""
        truth = np.where(self.logged, np.maximum(self.truth, 1e-3), self.truth)
        points = [self.maximise(start) for start in [truth, *map(self.random_start, [rng] * 4)]]
        further = [count for rows, count in FURTHER_STARTS.items() if len(self.y) <= rows]
        if self.family not in MULTIMODAL or not further:
            return points
        can_vanish = self.omega_size or (self.responses == 2 and not self.total_rates)
        for k in range(further[0] if can_vanish else further[0] // 4):
            steep = can_vanish and k % 5
            start = self.steep_start(rng, points[0]) if steep else self.random_start(rng)
            points.append(self.maximise(start, 120))
        points.sort(key=lambda point: self.loss(self.working(point)))
        return [*(self.maximise(point, 1500) for point in points[:3]), *points[3:]]

    def is_finite_maximum(self, params):
        """Whether the gradient is 0 and the Hessian clearly negative, apart from active bounds."""
        theta = self.working(params)
        lower, upper = np.transpose(self.bounds)
        gradient = self.loss_and_gradient(theta)[1]
        held = (theta < lower + 1e-6) | (theta > upper - 1e-6) | (self.logged & (params < 1e-6))
        shifts = 1e-4 * np.eye(len(theta))[~held]
        changes = [
            self.loss_and_gradient(theta + shift)[1] - self.loss_and_gradient(theta - shift)[1]
            for shift in shifts
        ]
        curvatures = np.linalg.eigvalsh(np.array(changes)[:, ~held] / 2e-4)
        return curvatures[0] > 1e-3 and np.abs(gradient[~held]).max() < 1e-4


def two_predictors(family, rng, n, mean, values, omega_formula=False):
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.integers(2, size=n)])
    problem = Problem(family, x, 2 if omega_formula else 0)
    level = rng.uniform(-0.5, 1.5) if problem.distribution in ORDINAL else np.log(mean)
    beta = np.column_stack([np.full(3, level), SLOPES])[: problem.responses]
    return problem.simulate(rng, beta, values, [0.7])


def narrow_problem(family, index):
    rng = np.random.default_rng([list(STRUCTURE).index(family), index])
    distribution, _, zeros = STRUCTURE[family]
    while True:
        rows, largest = LARGEST.get(distribution, (5000, 5000))
        n, mean = round(log_uniform(rng, 20, rows)), log_uniform(rng, 0.05, largest)
        if distribution in ("ig", "shared", "shared_gp") and n * mean > LARGEST_TOTAL:
            continue
        values = random_parameters(
            rng,
            [*OTHERS[distribution], "omega"] if zeros else OTHERS[distribution],
            mean,
            distribution,
        )
        problem = two_predictors(family, rng, n, mean, values, bool(zeros and index % 2))
        if problem.usable():
            return problem, rng


def wide_problem(name, index):
    """Like `maternal_infant`: few rows, correlated predictors, and one response the smaller."""
    rng = np.random.default_rng([2000 + MULTIMODAL.index(name), index])
    while True:
        n, size = rng.integers(20, 61), rng.integers(4, 8)
        x = rng.normal(size=(n, size)) + 0.7 * rng.normal(size=(n, 1))
        x[:, 0] = 1
        if index % 3 == 0:
            x[:, 2] = x[:, 2] > 0
        omega_formula = name.startswith("z") or (name == "bzip" and index % 2)
        problem = Problem(name, x, rng.integers(3, size + 1) if omega_formula else 0)
        mean = log_uniform(rng, 1, 8)
        values = {key: rng.uniform(0, 0.6) for key in [*problem.names, "omega"]}
        beta = rng.normal(0, 0.15, (problem.responses, size))
        beta[:, 0] = np.log([mean, mean * log_uniform(rng, 1, 10)])[: problem.responses]
        if problem.responses == 2:
            values["lambda0"] = mean * rng.uniform(0, 0.9)
            beta[0, 0] = np.log(mean if problem.total_rates else mean - values["lambda0"])
        if not problem.zeros:
            del values["omega"]
        problem.simulate(rng, beta, values, rng.normal(0, 0.5, size)[1 : problem.omega_size])
        if problem.usable() and problem.y.any(axis=1).sum() >= 2 * size:
            return problem, rng


PROBLEMS = {"narrow": narrow_problem, "wide": wide_problem}


def rival_points(problem, rng, stored):
    if stored and stored.exists():
        return np.array(json.loads(stored.read_text()))
    points = np.array(problem.search(rng))
    if stored:
        stored.write_text(json.dumps(points.tolist()))
    return points


def not_rejected(finite, supremum, df):
    return 2 * (supremum - finite) <= chi2.ppf(0.95, df)


def follows_the_rule(fit):
    """Whether the fit is the one of its `maxima` that the manual promises, and says so."""
    highest = fit.maxima.llf.max()
    finite = fit.maxima.llf[fit.maxima.finite].max()
    notes = " ".join(fit.notes)
    if fit.llf < highest - GAP:
        stated = re.search(rf"{highest:.4f}.* on (\d+) df", notes)
        is_best = abs(fit.llf - finite) < GAP and not fit.unbounded
        return bool(stated and is_best and not_rejected(finite, highest, int(stated[1])))
    if fit.unbounded and np.isfinite(finite):
        return "finite local" in notes and not not_rejected(finite, highest, len(fit.unbounded))
    return True


@np.errstate(all="ignore")
def judge(kind, family, cache, index):
    problem, rng = PROBLEMS[kind](family, index)
    points = rival_points(problem, rng, cache and Path(cache, f"{kind}-{family}-{index}.json"))
    row = {"family": family, "index": index, "n": len(problem.y), "mean": problem.y.mean()}
    try:
        with warnings.catch_warnings(), np.errstate(all="warn", under="ignore"):
            warnings.simplefilter("error")  # a raw NumPy warning counts as a crash
            warnings.simplefilter("ignore", bc.BayesCountWarning)
            model = problem.model()
            fit = model.fit_mle()
            str(fit)
    except Exception as error:
        return row | {"crashed": True, "error": repr(error)}

    def llf_at(point):
        """A rival counts only as far as both likelihoods agree, so rounding cannot make one."""
        return min(np.nan_to_num(problem.loglike(point), nan=-np.inf), model.loglike(point))

    def is_better_estimate(point):
        """Whether this is a finite maximum that the rule would have returned, had it been found."""
        if fit.unbounded:
            preferred = not_rejected(llf_at(point), fit.llf, len(fit.unbounded))
        else:
            preferred = llf_at(point) > fit.llf + WIDE_GAP
        return preferred and problem.is_finite_maximum(point)

    estimate = fit.params.to_numpy()
    gap = max(map(llf_at, points)) - fit.maxima.llf.max()
    gain = llf_at(problem.maximise(estimate, 30)) - fit.llf
    return row | {
        "crashed": False,
        "not converged": not fit.converged,
        "false convergence": fit.converged and gain > GAP,
        "below rival": gap > GAP,
        "by over 0.01": gap > WIDE_GAP,
        "gap": gap,
        "finite missed": problem.family in MULTIMODAL and any(map(is_better_estimate, points)),
        "rule broken": not follows_the_rule(fit),
        "likelihoods differ": abs(problem.loglike(estimate) - fit.llf) > 1e-7 * (1 + abs(fit.llf)),
        "above rival": gap < -WIDE_GAP,
        "finite preferred": fit.llf < fit.maxima.llf.max() - GAP,
        "no finite estimate": bool(fit.unbounded),
    }


def covers(family, index):
    """Whether each 95% interval holds the truth, at n = 500 and moderate parameters."""
    rng = np.random.default_rng([1000 + list(STRUCTURE).index(family), index])
    values = {
        "alpha": 0.5,
        "tau": 0.5,
        "omega": 0.3,
        "lambda0": 1.5,
        "cut[1|2]": 0.7,
        "cut[2|3]": 1.4,
    }
    values |= {"alpha1": 0.5, "alpha2": 0.3, "power": 1.5, "nu": 0.6, "rho": -0.5}
    values["theta"] = 3.0 if family.startswith("frank") else 1.0
    values |= dict.fromkeys(["delta", "delta1", "delta2", "delta0"], 0.3)
    problem = two_predictors(family, rng, 500, 3.0, values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.BayesCountWarning)
        lower, upper = problem.model().fit_mle().conf_int().to_numpy().T
    return (lower <= problem.truth) & (problem.truth <= upper)


FAULTS = ["crashed", "not converged", "false convergence", "below rival", "by over 0.01"]
FAULTS += ["finite missed", "rule broken", "likelihoods differ"]
REMARKS = ["above rival", "finite preferred", "no finite estimate"]


def tally(pool, kind, family, cache, indices):
    """Print the tables with a fault, and count the faults."""
    table = pd.DataFrame(pool.map(partial(judge, kind, family, cache), indices))
    counts = table.reindex(columns=FAULTS + REMARKS).eq(True)
    if (faulty := counts[FAULTS].any(axis=1)).any():
        print(table[faulty].to_string())
    print(kind, family, "done", flush=True)
    return {"tables": len(table), **counts.sum()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--wide-sets", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the number of the first table")
    parser.add_argument("--coverage-sets", type=int, default=500)
    names = list(dict.fromkeys([*STRUCTURE, *MULTIMODAL]))
    parser.add_argument("--families", nargs="+", default=names, choices=names)
    parser.add_argument("--cache")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    if options.cache:
        Path(options.cache).mkdir(parents=True, exist_ok=True)
    plans = ("narrow", STRUCTURE, options.sets), ("wide", MULTIMODAL, options.wide_sets)
    with ProcessPoolExecutor(options.workers) as pool:
        for kind, families, sets in plans:
            indices = range(options.first, options.first + sets)
            summary = {
                family: tally(pool, kind, family, options.cache, indices)
                for family in options.families
                if family in families and sets
            }
            if summary:
                print(pd.DataFrame(summary).T.to_string(), flush=True)
        for family in options.families:
            if family in STRUCTURE and options.coverage_sets:
                rows = pool.map(partial(covers, family), range(options.coverage_sets), chunksize=50)
                covered = np.mean(list(rows), axis=0)
                print(f"{family}: coverage {covered.min():.3f} to {covered.max():.3f}", flush=True)


if __name__ == "__main__":
    main()
