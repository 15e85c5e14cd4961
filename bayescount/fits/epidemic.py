"""What a fit says of its epidemic terms: whether the counts that they feed back die out or grow.

If each response's mean is Σ Aₖ y(t - k) plus an endemic part, an outbreak changes by the factor r
at each step in the long run, where r is the dominant eigenvalue of that recursion. With lags of one
step, r is the spectral radius of the matrix A₁ of λ's. In general, r is the number at which
Σ Aₖ/rᵏ has a spectral radius of 1.

``nearby`` divides each series among its neighbours and so keeps the total. A term for the
neighbours therefore counts as one for the series itself does.
"""

from collections.abc import Collection

import numpy as np
from scipy.optimize import brentq

from bayescount.design.design import Design
from bayescount.design.formulas.expression import Expression
from bayescount.design.formulas.lags import Lagged, is_lagged, with_lagged_columns
from bayescount.design.matrices.epidemic import EpidemicTerms
from bayescount.errors import InputError
from bayescount.support.compilation import Array

#: An epidemic part at which a count is all but never 0 by chance.
_OUTBREAK = 1e4


def _delay(source: Expression, responses: Collection[str]) -> tuple[str, int] | None:
    """The response that z repeats and by how many steps, or None if z is anything else."""
    name, steps = with_lagged_columns(source).column, 0
    while name is not None and is_lagged(name, responses):
        try:
            lagged = Lagged.named(name, responses)
        except InputError:  # an ordinary column, whose name only looks like a lag
            return None
        name, steps = lagged.inner.column, steps + (lagged.steps or 0)
    return (name, steps) if name is not None and name in responses and steps > 0 else None


def _gains(design: Design, params: Array) -> Array:
    """How much each response's mean rises with its epidemic part, during a large outbreak.

    It is 1 where μ is the mean, and 1 - ω with a zero part.
    """
    family, theta = design.family, design.parameters.working(params)
    predictors = design.likelihood.predictors
    arguments = predictors.take(slice(None, None, 1 + len(predictors) // 100)).arguments(theta).T
    means = []
    for size in (_OUTBREAK, 2 * _OUTBREAK):
        arguments[-len(family.epidemic) :] = size
        means.append(np.mean(family.moments.mean(*arguments), axis=1))
    return np.asarray((means[1] - means[0]) / _OUTBREAK)


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@np.errstate(all="ignore")
def dominant_eigenvalue(design: Design, params: Array) -> float | None:
    """The dominant eigenvalue of the epidemic terms whose z is a lag of a response.

    It is None if there is no such term, or if truncation keeps the counts from growing.
    """
    responses, size = design.responses, len(design.responses)
    by_delay: dict[int, Array] = {}
    for target, block in zip(design.family.epidemic, design.parameters.epidemic, strict=True):
        assert isinstance(block.terms, EpidemicTerms)
        for source, value in zip(block.terms.sources, params[block.span], strict=True):
            if found := _delay(source, responses):
                matrix = by_delay.setdefault(found[1], np.zeros((size, size)))
                matrix[target, responses.index(found[0])] += value
    if not by_delay or design.response_type.ends[1] < np.inf:
        return None
    delays = np.array(list(by_delay))
    matrices = np.array(list(by_delay.values())) * _gains(design, params)[:, None]
    if not np.isfinite(matrices).all():
        return None
    total = _radius(matrices.sum(axis=0))
    low, high = sorted(total ** (1 / delay) for delay in (delays.min(), delays.max()))
    if high - low < 1e-9:
        return float(high)

    def excess(rate: float) -> float:
        return _radius(np.tensordot(np.minimum(rate**-delays, 1e100), matrices, 1)) - 1

    return float(brentq(excess, 0.999 * low, 1.001 * high))


def epidemic_facts(design: Design, params: Array) -> dict[str, str]:
    """The line of a summary that gives the dominant eigenvalue, if there is one."""
    if (value := dominant_eigenvalue(design, params)) is None:
        return {}
    has_zero_part = any(parameter.of_zeros for parameter in design.family.parameters)
    where = ", allowing for the zero part" * has_zero_part
    return {"dominant eigenvalue": f"{value:.3f}{where} (an outbreak dies out if it is below 1)"}


def growth_alarms(design: Design, params: Array) -> list[str]:
    """An alarm, if the fitted counts would grow without end."""
    if (value := dominant_eigenvalue(design, params)) is None or value <= 1:
        return []
    return [
        f"The dominant eigenvalue of the epidemic terms is {value:.3f}, which is above 1. Counts "
        "from this model grow without end, so trust its forecasts for a few steps only."
    ]


def epidemic_notes(design: Design) -> list[str]:
    """A note on how to read the coefficients of a model with epidemic terms."""
    if not design.family.epidemic:
        return []
    effects = " and any group effects" * bool(design.groups)
    return [
        "Each epidemic term adds its coefficient times its value to the endemic part, exp(x'β) "
        f"times any exposure. The coefficients beta{effects} act on the endemic part only, so "
        "exp(beta) is not a ratio of mean counts. For that, use pairwise()."
    ]
