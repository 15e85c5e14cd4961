"""The posterior mode: PyMC's prior densities and their derivatives, added to the likelihood.

`pm.find_MAP` would stop on a loose tolerance, cannot land on a bound, and in PyMC 5 does not report
failure. The search that finds the MLE has none of those faults, so it finds the MAP too.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT, LKJ, Prior
from bayescount.errors import InputError
from bayescount.latent.angles import RIGHT_ANGLE
from bayescount.numerics.objectives.base import Value
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.space import Bounds, LinearBounds
from bayescount.numerics.objectives.wrappers import BoundedRegression, Penalised
from bayescount.support.compilation import Array

#: Priors of variance components that stay smooth when they are reflected about their bound.
_SYMMETRIC = (FLAT.name, LKJ, "HalfCauchy", "HalfNormal", "HalfStudentT")


@lru_cache(maxsize=64)
def _compiled(kind: Prior) -> Any:
    """(values, *arguments) -> the log density and two derivatives, for one kind of prior."""
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as compile_pymc

    x, inputs = pt.dvector(), [pt.dvector() for _ in kind.arguments]
    logp = kind.logp(x, *inputs).sum()
    first = pt.grad(logp, x, disconnected_inputs="ignore")
    second = pt.grad(first.sum(), x, disconnected_inputs="ignore")
    return compile_pymc(
        [x, *inputs], [logp, first, second], mode="NUMBA", on_unused_input="ignore"
    ).vm.jit_fn


class LogPrior:
    """The log prior density and its derivatives in θ. Priors of one kind are evaluated together."""

    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        self.to_prior = priors.from_working
        self.is_deviation = priors.design.objective.space.of_latent_terms & ~priors.is_angle
        positions: dict[Prior, list[int]] = {}
        for j, prior in enumerate(priors.priors):
            if prior.name not in (FLAT.name, LKJ):  # LKJ(1) is flat in the correlations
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
        linear = self.to_prior @ theta
        signs = np.where(self.is_deviation & (linear < 0), -1.0, 1.0)  # an SD is reflected at 0
        values = (signs * self.priors.coordinates(theta)).clip(self.lower, self.upper)
        derivatives = signs * self.priors.angle_derivatives(linear)
        second_derivatives = self.priors.is_angle * self.priors.angle_derivatives(
            linear + RIGHT_ANGLE
        )
        total, first, second = 0.0, np.zeros(len(theta)), np.zeros(len(theta))
        for function, at, arguments in self.kinds:
            part, first[at], second[at] = function(values[at], *arguments)
            total += float(part)
        first, second = first * derivatives, second * derivatives**2 + first * second_derivatives
        return Value(total, first @ self.to_prior, self.to_prior.T * second @ self.to_prior)


def confined(
    priors: Priors, objective: RegressionObjective, lower: Array, upper: Array
) -> RegressionObjective:
    """A likelihood, with each prior coordinate held between two values."""
    to_prior, units = priors.from_working, priors.units
    is_narrower = (lower > priors.range_lower) | (upper < priors.range_upper)
    is_own_coordinate = (
        priors.design.parameters.constant | priors.design.objective.space.of_latent_terms
    )
    is_alone = is_own_coordinate & (np.count_nonzero(to_prior, axis=1) == 1)
    own, linear = is_narrower & is_alone, is_narrower & ~is_alone
    lower, upper = priors.as_angles(lower) / units, priors.as_angles(upper) / units
    bounds = LinearBounds(to_prior[linear] / units[linear, None], lower[linear], upper[linear])
    within = Bounds(
        np.where(own, lower, objective.space.lower),
        np.where(own, upper, objective.space.upper),
        bounds if linear.any() else None,
    )
    return BoundedRegression(objective, within)


def require_mode(priors: Priors) -> None:
    """Refuse a prior under which the MAP says nothing of the data."""
    if priors.horseshoe:
        raise InputError(
            "There is no useful MAP under priors='shrinkage': its density is infinite where a "
            "slope is 0, so the mode is there whatever the data say. Use sample()."
        )


def penalised(priors: Priors, likelihood: RegressionObjective) -> RegressionObjective:
    """A likelihood times the prior, within the prior's support."""
    require_mode(priors)
    objective, log_prior = (
        confined(priors, likelihood, priors.lower, priors.upper),
        LogPrior(priors),
    )
    is_mirrored = all(
        prior.name in _SYMMETRIC
        for group, span in priors.design.parameters.groups
        for prior in priors.priors[span][: group.parameterisation.of_structure.start]
    )
    return Penalised(objective, log_prior, is_mirrored) if log_prior.kinds else objective
