"""Whether an offset and an exposure have been mixed up, judged by fitting both readings."""

import re

import numpy as np

from bayescount.design.equations import Scale
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.starts import poisson_part, rough_fit
from bayescount.support.compilation import Array

#: An offset above this is too large to be the logarithm of any real exposure.
_LARGEST_LOG = 40
#: By how much the other reading must lower the scaled deviance. Chance does so in under 1% of fits.
_EVIDENCE = 6
_ROWS = 2000


@np.errstate(all="ignore")
def _scaled_deviance_drop(likelihood: Likelihood, response: int, change: Array) -> float:
    """How much a change of the offset lowers a Poisson fit's deviance, over its dispersion."""
    step = 1 + len(change) // _ROWS
    some, y = likelihood.take(slice(None, None, step)), likelihood.y[::step, response]
    if not y.any() or len(likelihood.predictors.members(response)) > _ROWS / 10:
        return 0.0
    log_likelihoods = []
    for added in (0.0, change[::step]):
        poisson = poisson_part(some, response, np.ascontiguousarray(y), added)
        path = maximize(poisson, rough_fit(poisson.likelihood)[0], tol=0.01, maxiter=30)
        log_likelihoods.append(path.value.llf)
    mu = np.exp(poisson.likelihood.predictors.arguments(path.theta)[:, 0])
    df_resid = max(some.weights.sum() - len(path.theta), 1)
    dispersion = some.weights @ ((y - mu) ** 2 / np.maximum(mu, 1e-10)) / df_resid
    return float(2 * (log_likelihoods[1] - log_likelihoods[0]) / max(dispersion, 1))


def mix_up(likelihood: Likelihood, response: int, scale: Scale, values: Array) -> str | None:
    """A warning, if an offset fits far better as an exposure, or an exposure as an offset."""
    name = scale.expression.label
    if values.min() <= 0:
        return None
    extent = f"{name!r} runs from {values.min():g} to {values.max():g}"
    is_named_log = re.search(r"(?<![a-z])(log|ln)|log$", name.lower())
    if scale.is_exposure:
        suspect = is_named_log and values.max() < _LARGEST_LOG
        if (
            suspect
            and _scaled_deviance_drop(likelihood, response, values - np.log(values)) > _EVIDENCE
        ):
            return (
                f"The exposure {extent}, and fits far better as a logarithm. If it is one, you "
                f"probably meant offset={name!r}."
            )
    elif values.max() > _LARGEST_LOG or (
        not is_named_log
        and _scaled_deviance_drop(likelihood, response, np.log(values) - values) > _EVIDENCE
    ):
        return (
            f"The offset {extent}, and is added to the log rate as it is. It fits far better as a "
            f"time or a population: you probably meant exposure={name!r}."
        )
    return None
