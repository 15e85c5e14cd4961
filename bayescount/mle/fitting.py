"""Run the chosen method, and check its claim to have converged."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.errors import InputError, listing, require_count, unknown
from bayescount.likelihood import Likelihood
from bayescount.mle import newton
from bayescount.mle.curvature import examine
from bayescount.mle.em import em
from bayescount.mle.findings import finite_but_rejected, higher_at_infinity
from bayescount.mle.maxima import apart_from
from bayescount.mle.newton_raphson import newton_raphson
from bayescount.mle.path import Path
from bayescount.mle.scipy_methods import scipy_search
from bayescount.mle.search import search
from bayescount.mle.starts import feasible, textbook_start

#: A method has reached a maximum if the default method can add no more than this.
_CLOSE_ENOUGH = 1e-3


class Method(NamedTuple):
    """A method with its default `tol` and `maxiter`."""

    run: Callable[[Design, Array, float, int], Path] | None
    tol: float
    maxiter: int


METHODS = {
    "auto": Method(None, newton.TOLERANCE, newton.MAXITER),
    "newton-raphson": Method(newton_raphson, 1e-5, 100),
    "em": Method(em, 1e-5, 10_000),
    "bfgs": Method(partial(scipy_search, "BFGS"), 1e-6, 2_000),
    "nelder-mead": Method(partial(scipy_search, "Nelder-Mead"), 1e-7, 100_000),
}


def _start(design: Design, start: Any) -> Array:
    default = design.transform @ textbook_start(design.likelihood)
    params = design.vector({} if start is None else start, fallback=default)
    if cause := design.outside(params):
        raise InputError(f"The start is outside the parameter space: {cause}.")
    theta = design.inverse @ params
    if not design.likelihood(theta).finite():
        raise InputError("At the start the data have probability 0, or a rate overflows.")
    return theta


def _verify(design: Design, path: Path) -> tuple[Path, list[str]]:
    """Small steps do not prove a maximum. Check against the default method, changing no iterate."""
    likelihood = design.likelihood
    polished = newton.maximize(likelihood, path.theta)
    there = examine(likelihood, polished.theta, polished.value)
    labels = np.array(design.labels)
    runaway = labels[there.unbounded(design.transform)]
    approached = labels[there.on_limit & (polished.theta != path.theta)]
    gain = polished.value.llf - path.value.llf
    if runaway.size:
        return path._replace(failure=f"there is no finite estimate of {listing(runaway)}"), []
    if gain > _CLOSE_ENOUGH:
        return path._replace(
            failure=f"it stopped {gain:.3g} below a maximum of the log-likelihood"
        ), []
    if approached.size:
        return path._replace(
            failure=f"it was still approaching the limit of {listing(approached)}"
        ), []
    return _among_maxima(design, path, polished)


def _among_maxima(design: Design, path: Path, polished: Path) -> tuple[Path, list[str]]:
    """Say how the maximum that a method reached stands to those that the default method finds."""
    likelihood = design.likelihood
    auto = search(likelihood, polished.theta, transform=design.transform)
    others = apart_from(likelihood, auto, design.transform, polished.value.llf)
    path = path._replace(others=tuple(others))
    if auto.value.llf - polished.value.llf > _CLOSE_ENOUGH:
        return path, [f"This is only a local maximum: method='auto' reaches {auto.value.llf:.4f}."]
    return path, higher_at_infinity(design, likelihood, auto)


@np.errstate(all="ignore")
def fit(
    design: Design,
    likelihood: Likelihood,
    method: str,
    start: Any,
    tol: float | None,
    maxiter: int | None,
) -> tuple[Path, list[str]]:
    """The path of a fit, and any warnings that only the search can know of."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    run, default_tol, default_maxiter = METHODS[method]
    tol = default_tol if tol is None else tol
    maxiter = default_maxiter if maxiter is None else maxiter
    require_count("maxiter", maxiter)
    if not isinstance(tol, Real) or not 0 <= tol < np.inf:
        raise InputError(f"tol must be a number of 0 or more, not {tol!r}.")
    if run is not None:
        path = run(design, _start(design, start), tol, maxiter)
        return (path, []) if path.failure else _verify(design, path)

    theta = None if start is None else feasible(likelihood, _start(design, start))
    # A looser tolerance could not tell a maximum from a slow run to infinity.
    path = search(
        likelihood, theta, min(tol, 100 * default_tol), maxiter, transform=design.transform
    )
    if not path.value.finite():
        raise InputError(
            "The data have probability 0, or a rate overflows, at every start. Check the size of "
            "any offset: it is added to the log rate as it is."
        )
    if path.failure:
        return path, []
    alarms = higher_at_infinity(design, likelihood, path)
    return path, alarms + finite_but_rejected(design, likelihood, path)
