"""Further families for independent.py, written from their definitions without bayescount.

Each log-probability takes counts (n, R), log means (R, n) and the other parameters by name.
"""

import math

import numba
import numpy as np
from scipy import stats
from scipy.special import betainc, betaln, expit, gammaln, ndtr, ndtri

NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)


def log_nb(y, mu, alpha):
    poisson = y * np.log(mu) - mu - gammaln(y + 1) + alpha * ((y - mu) ** 2 - y) / 2
    r = 1 / np.maximum(alpha, 1e-300)
    exact = -betaln(r, y + 1) - np.log(r + y) - r * np.log1p(mu / r) - y * np.log1p(r / mu)
    return np.where(alpha * (1 + y + mu) < 1e-6, poisson, exact)


def nb_tails(y, mu, alpha):
    """P(Y ≤ y) and P(Y > y)."""
    r, k = 1 / max(alpha, 1e-10), np.maximum(y, 0) + 1
    above = np.where(y < 0, 1, betainc(k, r, mu / (r + mu)))
    return np.where(above < 0.999, 1 - above, betainc(r, k, r / (r + mu)) * (y >= 0)), above


def nb2_alpha(distribution, eta, p):
    """The usual negative binomial's α."""
    return p["alpha"] * np.exp((p.get("power", 1 if distribution == "nb1" else 2) - 2) * eta[0])


def gp2(y, eta, p):
    y, rate = y[:, 0], 1 / (np.exp(-eta[0]) + p["alpha"])
    u = rate * (1 + p["alpha"] * y)
    logp = np.log(rate) + (y - 1) * np.log(u) - u - gammaln(y + 1)
    return np.where((p["alpha"] * rate >= -1 - 1e-8) & (rate > 0), logp, -np.inf)


@numba.njit(cache=True, error_model="numpy")
def _com_rates(mu, nu):
    """ln λ and ln Z, by Newton's method on the log of the mean. NaN where the sums are too long."""
    log_rate, log_total = np.full(len(mu), np.nan), np.full(len(mu), np.nan)
    for i in np.flatnonzero(mu < 3000):
        a = math.log(mu[i]) + (nu - 1) * math.log1p(mu[i])
        for _ in range(60):
            log_weight, total, first, second, k = 0.0, 1.0, 0.0, 0.0, 0
            scale = 0.0
            while k < 100_000 and (k < mu[i] + 3 or math.exp(log_weight) > 1e-17 * total):
                k += 1
                log_weight += a - nu * math.log(k)
                if log_weight > 0:
                    shrink, scale, log_weight = math.exp(-log_weight), scale + log_weight, 0.0
                    total, first, second = total * shrink, first * shrink, second * shrink
                weight = math.exp(log_weight)
                total, first, second = total + weight, first + k * weight, second + k * k * weight
            step = math.log(mu[i] * total / first) / (second / first - first / total)
            if abs(step) < 1e-12:
                log_rate[i], log_total[i] = a, scale + math.log(total)
                break
            a += max(-1.0, min(step, 1.0))
    return log_rate, log_total


def com(y, eta, p):
    log_rate, log_total = _com_rates(np.exp(eta[0]), float(p["nu"]))
    return y[:, 0] * log_rate - p["nu"] * gammaln(y[:, 0] + 1) - log_total


def logit(y, eta, p):
    cuts = np.array([-np.inf, 0, p["cut[1|2]"], p["cut[2|3]"], np.inf])
    return np.log(expit(cuts[y[:, 0] + 1] - eta[0]) - expit(cuts[y[:, 0]] - eta[0]))


def truncated(y, eta, p):
    mu = np.exp(eta[0])
    return log_nb(y[:, 0], mu, p["alpha"]) - np.log(nb_tails(0 * mu, mu, p["alpha"])[1])


def octave_end(y):
    """Counts are censored to 0, 1, 2-3, 4-7 and so on."""
    return np.maximum(2 * y - 1, 0)


def censored(y, eta, p):
    low, high = (
        nb_tails(k, np.exp(eta[0]), p["alpha"]) for k in (y[:, 0] - 1, octave_end(y[:, 0]))
    )
    return np.log(np.where(low[0] < 0.5, high[0] - low[0], low[1] - high[1]))


def _margins(y, eta, p):
    return zip(y.T, np.exp(eta), (p["alpha1"], p["alpha2"]), strict=True)


def _scores(y, mu, alpha):
    tails = (nb_tails(k, mu, alpha) for k in (y - 1, y))
    return [np.where(below < 0.5, ndtri(below), -ndtri(above))[:, None] for below, above in tails]


def gaussian(y, eta, p):
    (a, b), (c, d) = (_scores(*margin) for margin in _margins(y, eta, p))
    a, s = np.maximum(a, np.minimum(b, 0) - 7.5), np.sqrt(1 - p["rho"] ** 2)
    z = (a + b) / 2 + (b - a) / 2 * NODES
    low, high = (c - p["rho"] * z) / s, (d - p["rho"] * z) / s
    sign = np.where(low > 0, -1, 1)
    inner = sign * (ndtr(sign * high) - ndtr(sign * low)) * np.exp(-z * z / 2)
    return np.log(inner * (b - a) @ WEIGHTS / np.sqrt(8 * np.pi))


def frank(y, eta, p):
    theta, sides = p["theta"] or 1e-12, []
    for count, mu, alpha in _margins(y, eta, p):
        below, mass = nb_tails(count - 1, mu, alpha)[0], np.exp(log_nb(count, mu, alpha))
        sides += [np.expm1(-theta * below), np.exp(-theta * below) * np.expm1(-theta * mass)]
    (a, da, b, db), d = sides, np.expm1(-theta)
    return np.log(-np.log1p(d * da * db / (d + (a + da) * b) / (d + a * (b + db))) / theta)


def _transforms(eta, p):
    alphas = np.array([[p["alpha1"]], [p["alpha2"]]])
    return np.exp(log_nb(0, np.exp(eta) * (1 - np.exp(-1)), alphas))


def sarmanov_range(eta, p):
    """The lowest and the highest θ, in every row."""
    c = _transforms(eta, p)
    return -1 / np.maximum((1 - c).prod(axis=0), c.prod(axis=0)), 1 / (c * (1 - c[::-1])).max(
        axis=0
    )


def sarmanov(y, eta, p):
    bracket = 1 + p["theta"] * (np.exp(-y.T) - _transforms(eta, p)).prod(axis=0)
    return sum(log_nb(*margin) for margin in _margins(y, eta, p)) + np.log(
        np.maximum(bracket, 1e-300)
    )


LOG_PROBABILITIES = {
    **{
        distribution: lambda y, eta, p, distribution=distribution: log_nb(
            y[:, 0], np.exp(eta[0]), nb2_alpha(distribution, eta, p)
        )
        for distribution in ("nb1", "nbp")
    },
    **{f.__name__: f for f in (gp2, com, logit, truncated, censored, gaussian, frank, sarmanov)},
}


def _nb_quantile(level, mu, alpha):
    r = 1 / np.maximum(alpha, 1e-9)
    return stats.nbinom.ppf(level, r, r / (r + mu)).astype(int)


def _draw_com(rng, mu, nu):
    log_rate, log_total = _com_rates(mu, nu)
    k = np.arange(int(40 * mu.max()) + 60)[:, None]
    cdf = np.exp(k * log_rate - nu * gammaln(k + 1) - log_total).cumsum(axis=0)
    return (cdf < rng.random(len(mu))).sum(axis=0)


def _draw_pair(distribution, rng, eta, p):
    (u, w), alphas = rng.random(eta.shape), np.array([[p["alpha1"]], [p["alpha2"]]])
    if distribution == "gaussian":
        w = ndtr(p["rho"] * ndtri(u) + np.sqrt(1 - p["rho"] ** 2) * ndtri(w))
    elif distribution == "frank" and (theta := p["theta"]):
        w = -np.log1p(w * np.expm1(-theta) / (w + (1 - w) * np.exp(-theta * u))) / theta
    y = _nb_quantile(np.array([u, w]), np.exp(eta), alphas)
    if distribution == "sarmanov":  # by rejection from independent pairs
        bracket = 1 + p["theta"] * (np.exp(-y) - _transforms(eta, p)).prod(axis=0)
        if (again := rng.random(len(u)) * (1 + abs(p["theta"])) > bracket).any():
            y[:, again] = _draw_pair(distribution, rng, eta[:, again], p)
    return y


def draw(distribution, rng, eta, p):
    """Counts (R, n), for any family but gp2."""
    mu, u = np.exp(eta[0]), rng.random(eta.shape[1])
    if len(eta) == 2:
        return _draw_pair(distribution, rng, eta, p)
    if distribution == "logit":
        return np.digitize(eta + rng.logistic(size=len(u)), [0, p["cut[1|2]"], p["cut[2|3]"]])
    if distribution == "com":
        return _draw_com(rng, mu, float(p["nu"]))[None]
    if distribution == "truncated":
        u = 1 - u * nb_tails(0 * mu, mu, p["alpha"])[1]
    y = _nb_quantile(u, mu, nb2_alpha(distribution, eta, p))[None]
    return (y > 0) * 2 ** np.log2(y + 0.6).astype(int) if distribution == "censored" else y
