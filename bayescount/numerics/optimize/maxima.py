"""The distinct maxima among several searches, and which of them is the estimate.

A point at infinity is no estimate. So where the likelihood is highest at infinity, the highest
finite maximum is returned, unless a 5% likelihood ratio test rejects it against the supremum. The
test has as many degrees of freedom as there are parameters that diverge.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

from bayescount.numerics.curvature import examine
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import Maximum, Path
from bayescount.support.compilation import Array

#: The level of the likelihood ratio test against a supremum.
LEVEL = 0.05
#: Searches that end this close in log-likelihood have found the same maximum.
SAME_VALUE = 1e-5


def highest(paths: Iterable[Path], noise: float) -> Path:
    """The path that ends at the highest value. Among equals, it is the first that converged."""
    paths = list(paths)
    best = max(path.value.llf for path in paths)
    equals = [path for path in paths if path.value.llf >= best - max(1e-8, noise)]
    return next((path for path in equals if not path.failure), equals[0])


def without_unidentified(objective: RegressionObjective, path: Path) -> Path:
    """Put at 0 any parameter that is unidentified because the parameter that it needs is 0."""
    family, theta = objective.likelihood.family, path.theta.copy()
    for position, parameter in enumerate(family.parameters, family.responses):
        if parameter.needs and objective.prior is None:
            unidentified = objective.likelihood.predictors.members(position)[0]
            needed = objective.likelihood.predictors.members(family.position_of(parameter.needs))[0]
            if objective.likelihood.constant[[unidentified, needed]].all() and theta[needed] == 0:
                theta[unidentified] = objective.space.lower[unidentified]
    if path.failure or (theta == path.theta).all():
        return path
    return path.then(maximize(objective, theta))  # the needed one may now be able to leave 0


def classify(objective: RegressionObjective, path: Path, transform: Array) -> Maximum | None:
    """The maximum at the end of a path, or None if it did not reach one."""
    curvature = examine(objective, path.theta, path.value)
    diverging = curvature.unbounded(transform)
    # A search that gave up on its way to infinity still shows how high the likelihood rises there.
    if not curvature.is_maximum or (path.failure and not diverging.any()):
        return None
    return Maximum(path.theta, path.value.llf, diverging)


def is_rejected(finite: Maximum, supremum: Maximum) -> bool:
    """Whether the likelihood ratio test rejects a finite maximum against the supremum."""
    return bool(2 * (supremum.llf - finite.llf) > chdtri(supremum.diverging.sum(), LEVEL))


def _one_per_value(paths: list[Path], noise: float) -> list[Path]:
    """One path for each log-likelihood that was reached, highest first."""
    distinct = []
    while paths:
        floor = max(path.value.llf for path in paths) - max(SAME_VALUE, 10 * noise)
        equals = [path for path in paths if path.value.llf >= floor]
        converged = [path for path in equals if not path.failure]
        distinct.append(highest(converged or equals, noise))
        paths = [path for path in paths if path.value.llf < floor]
    return distinct


def apart_from(
    objective: RegressionObjective, path: Path, transform: Array, llf: float
) -> list[Maximum]:
    """Every maximum that a search found, highest first, except the one whose value is `llf`."""
    found = [classify(objective, path, transform), *path.others]
    others = [maximum for maximum in found if maximum and abs(maximum.llf - llf) > SAME_VALUE]
    return sorted(others, key=lambda maximum: -maximum.llf)


def choose(objective: RegressionObjective, paths: list[Path], transform: Array | None) -> Path:
    """The path to the estimate, which also records the other maxima."""
    distinct = _one_per_value([without_unidentified(objective, p) for p in paths], objective.noise)
    if len(distinct) == 1:
        return distinct[0]
    transform = np.eye(len(objective.space.lower)) if transform is None else transform
    maxima = [classify(objective, path, transform) for path in distinct]
    chosen, supremum = 0, maxima[0]
    if supremum and not supremum.finite:
        acceptable = (
            j for j, m in enumerate(maxima) if m and m.finite and not is_rejected(m, supremum)
        )
        chosen = next(acceptable, 0)
    others = tuple(maximum for j, maximum in enumerate(maxima) if maximum and j != chosen)
    return distinct[chosen]._replace(others=others)
