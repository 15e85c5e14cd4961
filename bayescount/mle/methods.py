"""Run the chosen method, and check its claim to have converged."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import choose, listing
from bayescount.fits.default_search import checked_start, find_maximum, stopping_rule
from bayescount.fits.findings import higher_at_infinity
from bayescount.fits.integration import requested_nodes
from bayescount.fits.outcome import Outcome, conclude
from bayescount.mle.em import em
from bayescount.mle.newton_raphson import newton_raphson
from bayescount.mle.scipy_methods import scipy_search
from bayescount.numerics.curvature import examine
from bayescount.numerics.optimize.maxima import apart_from
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import Path
from bayescount.support.compilation import Array

#: A method has reached a maximum if the default method can add no more than this.
_CLOSE_ENOUGH = 1e-3


class Method(NamedTuple):
    """A method that runs once from one start, with its default `tol` and `maxiter`."""

    run: Callable[[Design, Array, float, int], Path]
    defaults: tuple[float, int]


METHODS = {
    "newton-raphson": Method(newton_raphson, (1e-5, 100)),
    "em": Method(em, (1e-5, 10_000)),
    "bfgs": Method(partial(scipy_search, "BFGS"), (1e-6, 2_000)),
    "nelder-mead": Method(partial(scipy_search, "Nelder-Mead"), (1e-7, 100_000)),
}
_SYNONYMS = {"newton": "newton-raphson", "nm": "nelder-mead", "nr": "newton-raphson"}


def _shortfall(design: Design, path: Path, polished: Path) -> str:
    """Why a path has not reached the maximum that Newton's method finds from its end, or ""."""
    parameters = design.parameters
    there = examine(design.objective, polished.theta, polished.value)
    if diverging := parameters.named(there.unbounded(parameters.transform)):
        return f"there is no finite estimate of {listing(diverging)}"
    if (gain := polished.value.llf - path.value.llf) > _CLOSE_ENOUGH:
        return f"it stopped {gain:.3g} below a maximum of the log-likelihood"
    if approached := parameters.named(there.on_boundary & (polished.theta != path.theta)):
        return f"it was still approaching the limit of {listing(approached)}"
    return ""


def _verified(design: Design, path: Path) -> tuple[Path, list[str]]:
    """Check a path's end against the default method, since small steps do not prove a maximum.

    Returns the path, with its iterates unchanged, and any warnings.
    """
    objective, transform = design.objective, design.parameters.transform
    polished = maximize(objective, path.theta)
    if failure := _shortfall(design, path, polished):
        return path._replace(failure=failure), []
    auto = search(objective, polished.theta, transform=transform)
    path = path._replace(others=tuple(apart_from(objective, auto, transform, polished.value.llf)))
    if auto.value.llf - polished.value.llf > _CLOSE_ENOUGH:
        return path, [f"This is only a local maximum: method='auto' reaches {auto.value.llf:.4f}."]
    return path, higher_at_infinity(design, objective, auto)


@np.errstate(all="ignore")
def maximize_likelihood(
    design: Design,
    method: str,
    start: Any,
    tol: float | None,
    maxiter: int | None,
    integration: Any,
) -> Outcome:
    """Fit by the named method."""
    method = choose("method", method, ["auto", *METHODS], _SYNONYMS)
    if method == "auto":
        return find_maximum(design, start, tol, maxiter, integration)
    requested_nodes(design, integration)
    design.require_no_groups(
        f"method={method!r} is the textbook procedure for independent rows, and", "Use 'auto'."
    )
    run, defaults = METHODS[method]
    stopping = stopping_rule(tol, maxiter, defaults)
    path = run(design, checked_start(design, start), *stopping)
    path, alarms = (path, []) if path.failure else _verified(design, path)
    return conclude(design, design.objective, method, path, alarms)
