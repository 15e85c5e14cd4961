"""The posterior mode: PyMC's prior densities and their derivatives, added to the likelihood.

`pm.find_MAP` would stop on a loose tolerance, cannot land on a limit, and in PyMC 5 does not report
failure. The search that finds the MLE has none of those faults, so it finds the MAP too.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayescount.bayes.prior import FLAT, Prior
from bayescount.bayes.priors import Priors
from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.likelihood import Fences, Likelihood, Value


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


def penalised(design: Design, priors: Priors) -> Likelihood:
    """The likelihood times the prior, within the prior's support."""
    to_prior = priors.matrix @ design.transform
    members: dict[Prior, list[int]] = {}
    for j, prior in enumerate(priors.priors):
        if prior.name != FLAT.name:
            members.setdefault(prior.kind, []).append(j)
    groups = [
        (_compiled(kind), at, np.array([priors.priors[j].arguments for j in at], float).T.copy())
        for kind, at in members.items()
    ]
    # A density's formula may be 0/0 on the very end of its support.
    lower = np.nextafter(priors.lower + 1e-30, np.inf)
    upper = np.nextafter(priors.upper - 1e-30, -np.inf)

    def log_prior(theta: Array) -> Value:
        values = (to_prior @ theta).clip(lower, upper)
        total, first, second = 0.0, np.zeros(len(theta)), np.zeros(len(theta))
        for function, at, arguments in groups:
            part, first[at], second[at] = function(values[at], *arguments)
            total += float(part)
        return Value(total, first @ to_prior, to_prior.T * second @ to_prior)

    return replace(
        confined(priors, priors.lower, priors.upper), prior=log_prior if groups else None
    )


def confined(priors: Priors, lower: Array, upper: Array) -> Likelihood:
    """The likelihood, with each prior coordinate held between two values."""
    likelihood = priors.design.likelihood
    to_prior = priors.matrix @ priors.design.transform
    unit = np.linalg.norm(to_prior, axis=1)
    is_narrower = (lower > priors.range_lower) | (upper < priors.range_upper)
    is_own_limit = is_narrower & likelihood.constant & (np.count_nonzero(to_prior, axis=1) == 1)
    linear = is_narrower & ~is_own_limit
    lower, upper = lower / unit, upper / unit
    fences = Fences(to_prior[linear] / unit[linear, None], lower[linear], upper[linear])
    return replace(
        likelihood,
        lower=np.where(is_own_limit, lower, likelihood.lower),
        upper=np.where(is_own_limit, upper, likelihood.upper),
        fences=fences if linear.any() else None,
    )
