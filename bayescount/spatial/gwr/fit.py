"""A geographically weighted fit, from the caller's options to its record."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from bayescount import limits
from bayescount.design.design import Design
from bayescount.errors import InputError, choose
from bayescount.fits.default_search import find_maximum
from bayescount.fits.fit import Estimate
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.starts import family_starts
from bayescount.spatial.coordinates import Located
from bayescount.spatial.gwr.bandwidth import search_bandwidth
from bayescount.spatial.gwr.local_fits import (
    LocalFits,
    Problem,
    fit_places,
    llf_and_size,
    unidentified,
)
from bayescount.spatial.places import KERNELS, Places, Window
from bayescount.support.compilation import Array

#: Where there can be several maxima, each place also tries this many of the family's starts.
_FURTHER_STARTS = 3


def problem_of(
    objective: RegressionObjective, theta: Array, places: Places, transform: Array
) -> Problem:
    """The inputs of the local fits, given an objective and its global estimate θ."""
    is_far_out = objective.space.magnitudes(theta).max() > 10
    is_doubtful = objective.likelihood.family.starts.multimodal or is_far_out
    with np.errstate(all="ignore"):
        further = list(islice(family_starts(objective), _FURTHER_STARTS * is_doubtful))
    return Problem(objective.likelihood, places, np.array([theta, *further]), transform)


@dataclass(frozen=True, eq=False)
class LocalFit:
    """The fit at every row's place, beside the global one."""

    overall: Estimate
    located: Located
    window: Window
    fits: LocalFits
    #: Each bandwidth that the search tried, with its AICc (m, 2). Empty if a bandwidth was given.
    curve: Array

    @property
    def design(self) -> Design:
        """The model's design."""
        return self.overall.design

    @cached_property
    def problem(self) -> Problem:
        """The inputs of the local fits, for refitting them."""
        transform = self.design.parameters.transform
        return problem_of(self.design.objective, self.overall.theta, self.located.places, transform)

    @cached_property
    def is_collinear(self) -> Array:
        """Whether, around each place, a predictor is constant or a combination of the others."""
        places = list(unidentified(self.problem, self.window, self.fits))
        return np.isin(np.arange(len(self.fits.status)), places)

    @cached_property
    def llf_and_size(self) -> tuple[float, float]:
        """The log-likelihood, and the effective number of parameters. NaN if a place has no fit."""
        return llf_and_size(self.design.likelihood, self.fits)


def require_local(design: Design) -> None:
    """Refuse a model that cannot be fitted place by place."""
    design.require_no_groups("A local fit", "Leave them out, or use fit_mle().")
    design.require_no_epidemic("A local fit", "Leave them out, or use fit_mle().")
    design.family.require_distribution("A local fit")
    if design.table.history:
        raise InputError("A local fit takes no lag() or nearby(). Add their values as columns.")
    size, remedy = len(design.parameters), "Use fewer terms."
    limits.require_within(size, limits.LOCAL_PARAMETERS, "Parameters of a local fit", remedy)
    cells = len(design.table) * size**2
    limits.require_within(cells, limits.TABLE_CELLS, "Places × parameters²", remedy)


def checked_window(kernel: Any, adaptive: Any, bandwidth: Any, rows: int) -> Window:
    """Check the caller's kernel and bandwidth. A bandwidth that is still to be found is NaN."""
    kernel = choose("kernel", kernel, KERNELS, {"biweight": "bisquare", "normal": "gaussian"})
    if not isinstance(adaptive, bool | np.bool_):
        raise InputError(f"adaptive must be True or False, not {adaptive!r}.")
    if bandwidth is None:
        return Window(kernel, bool(adaptive), np.nan)
    if (
        isinstance(bandwidth, bool)
        or not isinstance(bandwidth, Real)
        or not 0 < float(bandwidth) < np.inf
    ):
        raise InputError(f"bandwidth must be a positive number, or None to search: {bandwidth!r}.")
    if adaptive and (float(bandwidth) % 1 or not 2 <= float(bandwidth) <= rows):
        raise InputError(
            f"An adaptive bandwidth is a number of nearest rows, from 2 to {rows:,}, and not "
            f"{bandwidth!r}. For a distance, pass adaptive=False."
        )
    return Window(kernel, bool(adaptive), float(bandwidth))


def fit_local(
    design: Design, located: Located, window: Window, executor: Executor | None, progressbar: bool
) -> LocalFit:
    """Fit globally, search for the bandwidth if there is none, and fit every place."""
    overall = Estimate.of(design, find_maximum(design))
    overall.require_converged("A local fit starts from the global one, and so")
    problem = problem_of(
        design.objective, overall.theta, located.places, design.parameters.transform
    )
    curve, warm = np.zeros((0, 2)), None
    if np.isnan(window.bandwidth):
        tried = search_bandwidth(problem, window.kernel, window.adaptive, executor, progressbar)
        curve = np.array([(width, tried[width].aicc) for width in sorted(tried)])
        window = window._replace(bandwidth=float(curve[curve[:, 1].argmin(), 0]))
        warm = tried[window.bandwidth].thetas
    return LocalFit(overall, located, window, fit_places(problem, window, warm=warm), curve)
