"""The posterior mode: PyMC's prior densities and their derivatives, added to the likelihood.

`pm.find_MAP` would stop on a loose tolerance, cannot land on a limit, and in PyMC 5 does not report
failure. The search that finds the MLE has none of those faults, so it finds the MAP too.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT, Prior
from bayescount.numerics.objective import Bounded, LinearBounds, Objective, Penalised, Value
from bayescount.support.compilation import Array


@lru_cache(maxsize=64)
def _compiled(kind: Prior) -> Any:
    """(values, *arguments) -> the log density and two derivatives, for one kind of prior."""
    import pymc as pm
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as compile_pymc

    x, inputs = pt.dvector(), [pt.dvector() for _ in kind.arguments]
    logp = pm.logp(kind.variable(*inputs), x).sum()
    first = pt.grad(logp, x, disconnected_inputs="ignore")
    second = pt.grad(first.sum(), x, disconnected_inputs="ignore")
    return compile_pymc(
        [x, *inputs], [logp, first, second], mode="NUMBA", on_unused_input="ignore"
    ).vm.jit_fn


class LogPrior:
    """θ to the log prior density and its derivatives. Priors of one kind are evaluated together."""

    def __init__(self, priors: Priors) -> None:
        self.to_prior = priors.from_working
        positions: dict[Prior, list[int]] = {}
        for j, prior in enumerate(priors.priors):
            if prior.name != FLAT.name:
                positions.setdefault(prior.kind, []).append(j)
        self.kinds = [
            (
                _compiled(kind),
                at,
                np.array([priors.priors[j].arguments for j in at], float).T.copy(),
            )
            for kind, at in positions.items()
        ]
        # A density's formula may be 0/0 on the very end of its support.
        self.lower = np.nextafter(priors.lower + 1e-30, np.inf)
        self.upper = np.nextafter(priors.upper - 1e-30, -np.inf)

    def __call__(self, theta: Array) -> Value:
        values = (self.to_prior @ theta).clip(self.lower, self.upper)
        total, first, second = 0.0, np.zeros(len(theta)), np.zeros(len(theta))
        for function, at, arguments in self.kinds:
            part, first[at], second[at] = function(values[at], *arguments)
            total += float(part)
        return Value(total, first @ self.to_prior, self.to_prior.T * second @ self.to_prior)


def confined(priors: Priors, lower: Array, upper: Array) -> Objective:
    """The likelihood, with each prior coordinate held between two values."""
    objective, to_prior, units = priors.design.objective, priors.from_working, priors.units
    is_narrower = (lower > priors.range_lower) | (upper < priors.range_upper)
    is_alone = priors.design.parameters.constant & (np.count_nonzero(to_prior, axis=1) == 1)
    own, linear = is_narrower & is_alone, is_narrower & ~is_alone
    lower, upper = lower / units, upper / units
    bounds = LinearBounds(to_prior[linear] / units[linear, None], lower[linear], upper[linear])
    return Bounded(
        objective,
        np.where(own, lower, objective.lower),
        np.where(own, upper, objective.upper),
        bounds if linear.any() else None,
    )


def penalised(priors: Priors) -> Objective:
    """The likelihood times the prior, within the prior's support."""
    objective, log_prior = confined(priors, priors.lower, priors.upper), LogPrior(priors)
    return Penalised(objective, log_prior) if log_prior.kinds else objective
