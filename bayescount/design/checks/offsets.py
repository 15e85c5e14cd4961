"""Whether an offset and an exposure have been mixed up, judged by fitting both readings."""

import re

import numpy as np

from bayescount.design.equations import Scale
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.starts import poisson_part, rough_fit
from bayescount.support.compilation import Array

#: An offset above this is no logarithm of anything that is counted.
_LARGEST_LOG = 40
#: By how much the other reading must lower the scaled deviance. Chance does so in under 1% of fits.
_EVIDENCE = 6
_ROWS = 2000


@np.errstate(all="ignore")
def _gain(likelihood: Likelihood, slot: int, change: Array) -> float:
    """How much a change of the offset lowers a Poisson fit's deviance, over its dispersion."""
    step = 1 + len(change) // _ROWS
    some, y = likelihood.take(slice(None, None, step)), likelihood.y[::step, slot]
    if not y.any() or len(likelihood.predictors.members(slot)) > _ROWS / 10:
        return 0.0
    heights = []
    for added in (0.0, change[::step]):
        poisson = poisson_part(some, slot, np.ascontiguousarray(y), added)
        path = maximize(poisson, rough_fit(poisson.likelihood)[0], tol=0.01, maxiter=30)
        heights.append(path.value.llf)
    mu = np.exp(poisson.likelihood.predictors.arguments(path.theta)[:, 0])
    freedom = max(some.weights.sum() - len(path.theta), 1)
    dispersion = some.weights @ ((y - mu) ** 2 / np.maximum(mu, 1e-10)) / freedom
    return float(2 * (heights[1] - heights[0]) / max(dispersion, 1))


def mix_up(likelihood: Likelihood, slot: int, scale: Scale, values: Array) -> str | None:
    """A statement, if an offset fits far better as an exposure, or an exposure as an offset."""
    name = scale.expression.label
    if values.min() <= 0:
        return None
    extent = f"{name!r} runs from {values.min():g} to {values.max():g}"
    is_named_log = re.search(r"(?<![a-z])(log|ln)|log$", name.lower())
    if scale.is_exposure:
        suspect = is_named_log and values.max() < _LARGEST_LOG
        if suspect and _gain(likelihood, slot, values - np.log(values)) > _EVIDENCE:
            return (
                f"The exposure {extent}, and fits far better as a logarithm. If it is one, you "
                f"probably meant offset={name!r}."
            )
    elif values.max() > _LARGEST_LOG or (
        not is_named_log and _gain(likelihood, slot, np.log(values) - values) > _EVIDENCE
    ):
        return (
            f"The offset {extent}, and is added to the log rate as it is. It fits far better as a "
            f"time or a population: you probably meant exposure={name!r}."
        )
    return None
