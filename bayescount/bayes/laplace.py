"""An independence Metropolis sampler, which proposes from a normal approximation at the mode.

Each chain proposes from one fixed distribution q, and moves with probability min(1, w'/w), where
the importance weight w is the posterior density over q (Tierney 1994). So the draws follow the
posterior itself, and only their efficiency rests on the approximation. A proposal costs one
log-likelihood, with no gradient, and all can be evaluated at once.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax
from tqdm import tqdm

from bayescount.bayes.normal import Normal
from bayescount.bayes.preconditioner import near_mode
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.measure import log_density
from bayescount.bayes.unbounded import to_bounded
from bayescount.errors import InputError
from bayescount.support import compat
from bayescount.support.compilation import Array

_PILOT, _ROUNDS, _BATCH = 500, 5, 1000
#: The proposal is refitted until the weights' effective sample size is this share of their number.
_GOOD_EFFICIENCY = 0.85
#: The approximation is called poor above this Pareto k, or below this acceptance rate.
_HIGHEST_K, _LEAST_ACCEPTANCE = 0.7, 0.3


class _Proposals(NamedTuple):
    """Points in unbounded coordinates, and the log of each one's weight, up to a constant."""

    points: Array
    log_weights: Array

    @property
    def efficiency(self) -> float:
        """Kish's effective sample size, as a share of the number of proposals."""
        return float(np.nan_to_num(1 / (softmax(self.log_weights) ** 2).sum() / len(self.points)))


def _log_posterior(priors: Priors, points: Array) -> Array:
    design = priors.design
    coordinates, log_jacobian = to_bounded(points, priors.lower, priors.upper)
    # Beyond a bound that depends on the rows, a kernel gives -inf.
    log_posterior = design.objective.values_at(
        design.parameters.working(priors.reported(coordinates))
    )
    log_posterior += log_density(priors, coordinates) + log_jacobian
    return np.where(np.isfinite(log_posterior), log_posterior, -np.inf)


def _propose(
    priors: Priors, normal: Normal, df: float, count: int, generator: np.random.Generator
) -> _Proposals:
    """Proposals from a t distribution, whose heavy tails keep a chain from sticking."""
    size = len(normal.centre)
    z = generator.standard_normal((count, size)) * np.sqrt(df / generator.chisquare(df, (count, 1)))
    points = normal.centre + z @ normal.factor.T
    log_proposal = -(df + size) / 2 * np.log1p((z**2).sum(axis=1) / df)
    return _Proposals(points, _log_posterior(priors, points) - log_proposal)


def _refitted(normal: Normal, found: _Proposals) -> Normal:
    """The normal moved toward the weighted moments, the further the larger their effective size."""
    weights = softmax(found.log_weights)
    effective, centre = 1 / (weights**2).sum(), weights @ found.points
    gaps, trust = found.points - centre, effective / (effective + 2 * len(centre))
    return Normal(
        trust * centre + (1 - trust) * normal.centre,
        trust * (gaps.T * weights) @ gaps + (1 - trust) * normal.covariance,
    )


def _fitted_proposal(priors: Priors, generator: np.random.Generator) -> tuple[Normal, float]:
    """The approximation at the mode if a pilot finds it good, and else the best of some refits."""
    normal, size = near_mode(priors), len(priors.priors)
    best, efficiency = (normal, 50.0 + 10 * size), 0.0
    for round_ in range(_ROUNDS):
        df, count = (4.0 + size, 4 * _PILOT) if round_ else (best[1], _PILOT)
        found = _propose(priors, normal, df, count, generator)
        if not np.isfinite(found.log_weights).any():
            break
        # The pilot's light tails can overstate its efficiency, so the first refit replaces it.
        if found.efficiency > efficiency or round_ == 1:
            best, efficiency = (normal, df), found.efficiency
        if efficiency > _GOOD_EFFICIENCY:
            break
        normal = _refitted(normal, found)
    return best


def _chain(log_weights: Array, generator: np.random.Generator) -> Array:
    """Which proposal the chain is at after each step. It starts at one drawn by the weights."""
    current = int(generator.choice(len(log_weights), p=softmax(log_weights)))
    thresholds, states = log_weights + generator.exponential(size=len(log_weights)), []
    for step, threshold in enumerate(thresholds.tolist()):
        current = step if threshold >= log_weights[current] else current
        states.append(current)
    return np.array(states)


@np.errstate(all="ignore")
def run_laplace(
    priors: Priors, generator: np.random.Generator, chains: int, draws: int, progressbar: bool
) -> tuple[Array, xr.Dataset]:
    """Draws of the reported parameters, with their statistics."""
    priors.design.require_no_groups("method='laplace'", "Use NUTS, which is the default.")
    if priors.horseshoe:
        raise InputError("Under priors='shrinkage' the posterior is far from normal. Use NUTS.")
    normal, df = _fitted_proposal(priors, generator)
    counts = np.diff([*range(0, chains * draws, _BATCH), chains * draws])
    shown = tqdm(counts, "Proposals", disable=not progressbar, leave=False, delay=1)
    batches = [_propose(priors, normal, df, count, generator) for count in shown]
    points, log_weights = map(np.concatenate, zip(*batches, strict=True))
    by_chain = log_weights.reshape(chains, draws)
    if not np.isfinite(by_chain).any(axis=1).all():
        raise InputError("The normal approximation misses the posterior altogether. Use NUTS.")
    states = np.array([_chain(own, generator) for own in by_chain])
    visited = np.take_along_axis(points.reshape(chains, draws, -1), states[..., None], axis=1)
    variables = {"accepted": states == np.arange(draws), "proposal_log_weight": by_chain}
    statistics = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in variables.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
    )
    finite = log_weights[np.isfinite(log_weights)]
    pareto_k = compat.smoothed(finite[None])[1][0] if len(finite) >= 25 else np.nan
    statistics.attrs = {
        "acceptance_rate": variables["accepted"].mean(),
        "pareto_k": float(pareto_k),
    }
    return priors.reported(to_bounded(visited, priors.lower, priors.upper)[0]), statistics


def verdict(statistics: xr.Dataset) -> tuple[str, bool]:
    """A statement of how good the approximation was, and whether it was poor."""
    rate, k = statistics.attrs["acceptance_rate"], statistics.attrs["pareto_k"]
    measures = f"{rate:.0%} of its proposals were accepted, and their Pareto k is {k:.2f}"
    # Weights that hardly vary can have any k, and it then does not matter.
    weights = softmax(statistics["proposal_log_weight"].values.ravel())
    is_lopsided = not k <= _HIGHEST_K and weights.max() * len(weights) > 10
    if rate >= _LEAST_ACCEPTANCE and not is_lopsided:
        return (
            f"The draws are from a normal approximation with Metropolis steps: {measures}.",
            False,
        )
    return (
        f"The normal approximation is poor here: {measures}, where at least "
        f"{_LEAST_ACCEPTANCE:.0%} and at most {_HIGHEST_K} are needed. Do not rely on these draws. "
        "Use NUTS, the default of sample()."
    ), True
