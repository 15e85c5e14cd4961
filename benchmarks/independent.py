"""Likelihoods and random draws written from the definitions, sharing no code with bayescount.

A family's per-row arguments are its log rates, then its other parameters by name.
"""

import math

import further_families
import numba
import numpy as np
from scipy.special import gammaln, log_ndtr

#: Each family's base distribution, number of responses, and treatment of zeros.
STRUCTURE = {
    "poisson": ("poisson", 1, None),
    "nb": ("gamma", 1, None),
    "gp": ("gp", 1, None),
    "pig": ("ig", 1, None),
    "zip": ("poisson", 1, "inflated"),
    "zinb": ("gamma", 1, "inflated"),
    "zigp": ("gp", 1, "inflated"),
    "zipig": ("ig", 1, "inflated"),
    "hurdle_poisson": ("poisson", 1, "hurdle"),
    "hurdle_negative_binomial": ("gamma", 1, "hurdle"),
    "bp": ("shared", 2, None),
    "bgp": ("shared_gp", 2, None),
    "bpig": ("ig", 2, None),
    "bnb": ("gamma", 2, None),
    "bzip": ("shared", 2, "inflated"),
    "ordered_probit": ("probit", 1, None),
    **{name: (name, 1, None) for name in ("nb1", "nbp", "gp2")},
    "com_poisson": ("com", 1, None),
    "ordered_logit": ("logit", 1, None),
    "mpig": ("ig", 3, None),
    "mnb": ("gamma", 3, None),
    **{f"{name}(nb+nb)": (name, 2, None) for name in ("gaussian", "frank", "sarmanov")},
    **{f"{name} nb": (name, 1, None) for name in ("truncated", "censored")},
    **{f"zi{name}": (name, 1, "inflated") for name in ("nb1", "nbp", "gp2")},
    "zero_inflated_com_poisson": ("com", 1, "inflated"),
    **{f"hurdle_{name}": (name, 1, "hurdle") for name in ("gp", "nb1", "nbp", "gp2")},
    "hurdle_pig": ("ig", 1, "hurdle"),
    "hurdle_com_poisson": ("com", 1, "hurdle"),
}
OTHERS = {
    "poisson": [],
    "gamma": ["alpha"],
    "ig": ["tau"],
    "gp": ["delta"],
    "shared": ["lambda0"],
    "shared_gp": ["lambda0", "delta1", "delta2", "delta0"],
    **dict.fromkeys(["probit", "logit"], ("cut[1|2]", "cut[2|3]")),
    **dict.fromkeys(["nb1", "gp2", "truncated", "censored"], ("alpha",)),
    "nbp": ["alpha", "power"],
    "com": ["nu"],
    "gaussian": ["alpha1", "alpha2", "rho"],
    **dict.fromkeys(["frank", "sarmanov"], ("alpha1", "alpha2", "theta")),
}


@numba.njit(cache=True, error_model="numpy")
def _log_bessel_ratio(s, z):
    """ln K_{s-1/2}(z) - ln K_{-1/2}(z), by the upward recurrence of the ratios."""
    out = np.zeros(len(s))
    for i in range(len(s)):
        ratio = product = 1.0
        for k in range(1, int(s[i])):
            ratio = 1 / ratio + (2 * k - 1) / z[i]
            product *= ratio
            if product > 1e200:
                out[i], product = out[i] + math.log(product), 1.0
        out[i] += math.log(product)
    return out


@numba.njit(cache=True, error_model="numpy")
def _shared_sum(y, rates, deltas, log_factorial):
    """Every term of the sum over the shared count. Also the score in ln(rates) and deltas."""
    logp, score = np.empty(len(y)), np.zeros((len(y), 6))
    for i in range(len(y)):
        logs = np.log(rates[i])
        terms = np.zeros(min(y[i, 0], y[i, 1]) + 1)
        for k in range(len(terms)):
            for j, z in enumerate((y[i, 0] - k, y[i, 1] - k, k)):
                u = rates[i, j] + deltas[j] * z
                log_u = math.log(u) if deltas[j] else logs[j]
                terms[k] += logs[j] + (z - 1) * log_u - u - log_factorial[z]
        largest, total = terms.max(), 0.0
        for k in range(len(terms)):
            if terms[k] > largest - 60:
                weight = math.exp(terms[k] - largest)
                total += weight
                for j, z in enumerate((y[i, 0] - k, y[i, 1] - k, k)):
                    by_rate = (z - 1) / (rates[i, j] + deltas[j] * z) - 1
                    score[i, j] += weight * (1 + rates[i, j] * by_rate)
                    score[i, j + 3] += weight * z * by_rate
        logp[i] = largest + math.log(total)
        score[i] /= total
    return logp, score


_LOG_FACTORIAL = gammaln(np.arange(3_000_000) + 1.0)


def shared_sum(y, eta, p):
    """The log-probabilities and scores of the bivariate (generalized) Poisson."""
    rates = np.column_stack([*np.exp(eta), np.full(len(y), p["lambda0"])])
    deltas = np.array([p.get(f"delta{j}", 0.0) for j in (1, 2, 0)])
    return _shared_sum(y, rates, deltas, _LOG_FACTORIAL)


def base_log_probabilities(distribution, y, eta, p):
    """Each row's log-probability before any treatment of zeros."""
    if distribution in further_families.LOG_PROBABILITIES:
        return further_families.LOG_PROBABILITIES[distribution](y, eta, p)
    if distribution.startswith("shared"):
        return shared_sum(y, eta, p)[0]
    if distribution == "probit":
        cuts = np.array([-np.inf, 0, p["cut[1|2]"], p["cut[2|3]"], np.inf])
        low, high = cuts[y[:, 0]] - eta[0], cuts[y[:, 0] + 1] - eta[0]
        low, high = np.where(low > 0, [-high, -low], [low, high])
        return log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    s, m, factorials = y.sum(axis=1), np.exp(eta).sum(axis=0), _LOG_FACTORIAL[y].sum(axis=1)
    if distribution == "gp":
        rate, delta = m * (1 - p["delta"]), p["delta"]
        logp = np.log(rate) + (s - 1) * np.log(rate + delta * s) - rate - delta * s - factorials
        return np.where(delta >= -rate / 4 - 1e-10, logp, -np.inf)
    powers = (y.T * eta).sum(axis=0) - factorials
    spread = p.get("alpha", p.get("tau", 0))
    if spread == 0:
        return powers - m
    if distribution == "gamma":
        rising = np.r_[0, np.log1p(spread * np.arange(s.max())).cumsum()][s]
        return powers + rising - (s + 1 / spread) * np.log1p(spread * m)
    root = np.sqrt(1 + 2 * spread * m)
    return powers - 2 * m / (1 + root) - s * np.log(root) + _log_bessel_ratio(s, root / spread)


def with_zeros(zeros, logp, is_zero, omega, log_zero=None):
    """Inflate the zeros of a base distribution, or put a hurdle in front of it."""
    if zeros == "inflated":
        return np.logaddexp(np.log1p(-omega) + logp, np.where(is_zero, np.log(omega), -np.inf))
    positive = np.log1p(-omega) + logp - np.log(-np.expm1(log_zero))
    return np.where(is_zero, np.log(omega), positive)


def log_probabilities(family, y, eta, p):
    """Each row's log-probability, for integer counts (n, R) and log rates (R, n)."""
    distribution, _, zeros = STRUCTURE[family]
    logp = base_log_probabilities(distribution, y, eta, p)
    if zeros is None:
        return logp
    log_zero = base_log_probabilities(distribution, 0 * y, eta, p) if zeros == "hurdle" else None
    return with_zeros(zeros, logp, y.sum(axis=1) == 0, p["omega"], log_zero)


def _branching(rng, rate, delta):
    total = generation = rng.poisson(rate)
    while generation.any():
        generation = rng.poisson(delta * generation)
        total = total + generation
    return total


def _draw_base(distribution, rng, eta, p):
    mu, n = np.exp(eta), eta.shape[1]
    if distribution == "gp2":
        rate = mu / (1 + p["alpha"] * mu)
        return _branching(rng, rate, p["alpha"] * rate)
    if distribution in further_families.LOG_PROBABILITIES:
        return further_families.draw(distribution, rng, eta, p)
    if distribution == "probit":
        return np.digitize(eta + rng.normal(size=n), [0, p["cut[1|2]"], p["cut[2|3]"]])
    if distribution.startswith("shared"):
        common = _branching(rng, np.full(n, p["lambda0"]), p.get("delta0", 0))
        return common + [_branching(rng, mu[j], p.get(f"delta{j + 1}", 0)) for j in (0, 1)]
    if distribution == "gp" and p["delta"] < 0:  # any underdispersed counts will do: binomial ones
        trials = np.ceil(mu / (1 - (1 - p["delta"]) ** -2)).astype(int)
        return rng.binomial(trials, mu / trials)
    if distribution == "gp":
        return _branching(rng, mu * (1 - p["delta"]), p["delta"])
    spread = p.get("alpha", p.get("tau", 0))
    if spread:
        mu = mu * (
            rng.gamma(1 / spread, spread, n)
            if distribution == "gamma"
            else rng.wald(1, 1 / spread, n)
        )
    return rng.poisson(mu)


def draw(family, rng, eta, p):
    """Counts (n, R)."""
    distribution, _, zeros = STRUCTURE[family]
    y = _draw_base(distribution, rng, eta, p)
    while zeros == "hurdle" and (again := y[0] == 0).any():
        y[:, again] = _draw_base(distribution, rng, eta[:, again], p)
    return np.ascontiguousarray((y * (rng.random(y.shape[1]) >= p.get("omega", 0))).T)
