"""EM algorithms. Each step takes θ to the next θ, in working coordinates."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from bayescount.design.design import Design
from bayescount.errors import InputError, listing
from bayescount.families.bivariate_poisson import BIVARIATE_POISSON, TINY_RATE
from bayescount.families.total_rates import with_total_rates
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.plain import Plain
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import Path, out_of_iterations, visit
from bayescount.numerics.optimize.starts import poisson_part
from bayescount.support.compilation import Array, jitable


def _expected(likelihood: Likelihood, theta: Array, name: str) -> tuple[Array, Array]:
    """The E-step: a latent variable's mean given each row's counts, and the rows' arguments."""
    family, arguments = likelihood.family, likelihood.predictors.arguments(theta)
    latent = family.require_distribution("EM").latent
    assert latent is not None
    return latent(family, likelihood.y, arguments)[name], arguments


def zip_complete_data(likelihood: Likelihood, theta: Array) -> list[tuple[Array, Array]]:
    """The score and information of the ZIP's complete-data likelihood, for β and for γ."""
    z, arguments = _expected(likelihood, theta, "extra_zero")
    y, n = likelihood.y[:, 0], likelihood.weights
    mu, omega = np.exp(arguments[:, 0]), arguments[:, 1]
    x, w = likelihood.predictors.matrix(0), likelihood.predictors.matrix(1)
    return [
        (x @ (n * (1 - z) * (y - mu)), x * (n * (1 - z) * mu) @ x.T),
        (w @ (n * (z - omega)), w * (n * omega * (1 - omega)) @ w.T),
    ]


def _zip_step(likelihood: Likelihood, theta: Array) -> Array:
    """Kusuma, Komalasari and Hadijati (2013): one Newton-Raphson step each for β and for γ."""
    beta_step, gamma_step = (np.linalg.solve(i, s) for s, i in zip_complete_data(likelihood, theta))
    beta, gamma = np.split(theta, [len(beta_step)])
    if likelihood.constant[-1]:  # a constant ω is reported as it is, but the step is in its logit
        return np.r_[beta + beta_step, expit(logit(gamma) + gamma_step)]
    return np.r_[beta + beta_step, gamma + gamma_step]


def _pig_step(likelihood: Likelihood, theta: Array) -> Array:
    """One EM step for the Poisson-inverse Gaussian families, whose random effect is v.

    Each βⱼ is a Poisson fit with the offset ln E[v | y], and τ is the mean of E[v + 1/v - 2 | y].
    """
    effect, arguments = _expected(likelihood, theta, "random_effect")
    s, m, tau = likelihood.y.sum(axis=1), np.exp(arguments[:, :-1]).sum(axis=1), theta[-1]
    reciprocal = (1 + 2 * tau * m) * effect - tau * (2 * s - 1)
    betas = []
    for j, y in enumerate(likelihood.y.T):
        poisson = poisson_part(likelihood, j, y, offset=np.log(effect))
        betas.append(maximize(poisson, theta[likelihood.predictors.members(j)], 1e-9).theta)
    return np.r_[*betas, max(np.average(effect + reciprocal - 2, weights=likelihood.weights), 0)]


@jitable
def _three_poissons(z: Array, p: Array, g: Array, h: Array) -> float:
    """The bivariate Poisson's complete-data kernel, up to a constant: three independent counts."""
    logp = 0.0
    for j in range(3):
        rate = max(p[j], TINY_RATE)
        logp += z[j] * math.log(rate / max(z[j], TINY_RATE)) - (rate - z[j])
        g[j], h[j, j] = z[j] / rate - 1, -z[j] / rate**2
    return logp


_COMPLETE = replace(BIVARIATE_POISSON, name="three_poissons", kernel=_three_poissons)
_COMPLETE_BY_RATES = {"component": _COMPLETE, "total": with_total_rates(_COMPLETE)}


def _bivariate_poisson_step(likelihood: Likelihood, theta: Array) -> Array:
    """Karlis and Ntzoufras (2005): Poisson fits to y₁ - s, y₂ - s and s = E[Z₀ | y]."""
    y = likelihood.y
    shared = _expected(likelihood, theta, "shared_count")[0].clip(0, y.min(axis=1))
    parts = np.column_stack([y - shared[:, None], shared])
    parts[parts < 1e-12] = 0
    complete = replace(likelihood, family=_COMPLETE_BY_RATES[likelihood.family.rates], y=parts)
    return maximize(Plain(complete), theta, 1e-7).theta


_STEPS = {
    "zero_inflated_poisson": _zip_step,
    "poisson_inverse_gaussian": _pig_step,
    "bivariate_poisson_inverse_gaussian": _pig_step,
    "multivariate_poisson_inverse_gaussian": _pig_step,
    "bivariate_poisson": _bivariate_poisson_step,
}


def _largest_change(design: Design, before: Array, after: Array) -> float:
    """The largest ‖Δ‖ among the blocks of reported parameters, with ω on the logit scale."""
    ends = design.parameters.reported(np.array([before, after]))
    if "omega" in design.parameters.labels:
        ends[:, -1] = logit(ends[:, -1])
    return max(
        float(np.linalg.norm(np.diff(ends[:, b.span], axis=0))) for b in design.parameters.blocks
    )


def em(design: Design, theta: Array, tol: float, maxiter: int) -> Path:
    """Alternate E- and M-steps until no block of parameters moves by `tol`."""
    likelihood, step = design.likelihood, _STEPS.get(design.family.name)
    if step is None:
        raise InputError(f"method='em' exists for {listing(_STEPS)}, not {design.family.name}.")
    design.require_no_epidemic("method='em'", "Use 'auto'.")
    if design.response_type.is_partly_observed or design.equations.shared:
        raise InputError(
            "method='em' does not apply with truncated=, censored= or shared(). Use the default "
            "method, or 'newton-raphson'."
        )
    if step is _pig_step and not likelihood.constant[-1]:
        raise InputError("method='em' needs a constant tau. Use the default method.")
    value = design.objective(theta)
    iterates = [visit(theta, value)]
    for iteration in range(1, maxiter + 1):
        try:
            following = step(likelihood, theta)
        except np.linalg.LinAlgError:
            return Path(iterates, value, f"the M-step from iterate {iteration - 1} is singular")
        if not (found := design.objective(following)).finite():
            return Path(iterates, value, f"iterate {iteration} leaves the parameter space")
        change = _largest_change(design, theta, following)
        theta, value = following, found
        iterates.append(visit(theta, value))
        if change < tol:
            return Path(iterates, value)
    return Path(iterates, value, out_of_iterations(maxiter))
