"""The search for the bandwidth with the lowest AICc.

AICc is not smooth in the bandwidth, and can have several local minima, so a search that brackets
one minimum often ends in the wrong one. This search starts from a grid over the whole range, and
then halves the gaps beside every bandwidth that is still in contention.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from bayescount.errors import InputError
from bayescount.mle.criteria import criteria
from bayescount.spatial.gwr.local_fits import Problem, fit_places, llf_and_size, unidentified
from bayescount.spatial.places import Window
from bayescount.support.compilation import Array
from bayescount.support.executors import sent_once
from bayescount.support.threads import in_threads

_FIRST_GRID = 10
#: With up to this many rows, every adaptive bandwidth is tried.
_FEW = 40
#: A gap of g in the log bandwidth is halved if its better end is within
#: _LINEAR_MARGIN·g + _QUADRATIC_MARGIN·g² of the best AICc, which is how far the curve can be
#: expected to dip within the gap.
_LINEAR_MARGIN, _QUADRATIC_MARGIN = 8.0, 15.0
#: Fixed bandwidths are found to this relative precision.
_PRECISION = 0.01


class Trial(NamedTuple):
    """A bandwidth's AICc, which is infinite if the search must avoid that bandwidth."""

    aicc: float
    thetas: Array


def aicc_of(problem: Problem, llf: float, size: float) -> float:
    """The AICc for `size` effective parameters, or infinity where it does not exist."""
    value = criteria(llf, size, int(problem.likelihood.weights.sum()))["aicc"]
    return value if np.isfinite(value) and size > 0 else np.inf


def trial(
    problem: Problem, window: Window, warm: Array | None = None, *, needs_full_rank: bool = False
) -> Trial:
    """Fit every place at one bandwidth, just precisely enough for an AICc.

    The AICc is infinite if some place has no fit, or under `needs_full_rank` has collinear columns.
    """
    fits = fit_places(problem, window, warm=warm, is_final=False)
    if needs_full_rank and unidentified(problem, window, fits):
        return Trial(np.inf, fits.thetas)
    return Trial(aicc_of(problem, *llf_and_size(problem.likelihood, fits)), fits.thetas)


def grid(problem: Problem, kernel: str, adaptive: bool, count: int) -> list[float]:
    """A geometric grid of bandwidths, from about the least that gives every place enough rows."""
    places, n = problem.places, len(problem.places)
    rows = problem.fewest_rows * n / problem.likelihood.weights.sum()
    least = int(np.clip(rows * (1.8 if kernel == "bisquare" else 0.3), 2, n))
    if adaptive:
        return sorted(set(np.rint(np.geomspace(least, n, count)).tolist()))
    narrowest = max(places.nearest(places.coordinates, least)[0].max(), places.extent / 1000)
    return list(
        np.geomspace(narrowest, (4 if kernel == "bisquare" else 2) * places.extent, count).tolist()
    )


def _midpoints(tried: dict[float, Trial], adaptive: bool) -> dict[float, float]:
    """The bandwidths to try next, each with the better of its two neighbours."""
    widths, best, found = sorted(tried), min(each.aicc for each in tried.values()), {}
    for low, high in pairwise(widths):
        better, gap = min(low, high, key=lambda width: tried[width].aicc), np.log(high / low)
        middle = float(np.rint(np.sqrt(low * high)) if adaptive else np.sqrt(low * high))
        is_wide = low < middle < high and gap > _PRECISION
        if (
            is_wide
            and tried[better].aicc <= best + _LINEAR_MARGIN * gap + _QUADRATIC_MARGIN * gap**2
        ):
            found[middle] = better
    return found


def _refine(
    attempt: Callable[..., Trial], first: list[Window], executor: Executor | None, progressbar: bool
) -> dict[float, Trial]:
    """The trials of a first grid and of its refinements, or none if the whole grid is ruled out."""
    kernel, adaptive, _ = first[0]
    waiting: dict[float, Array | None] = {window.bandwidth: None for window in first}
    tried: dict[float, Trial] = {}
    with (
        sent_once(attempt, executor) as on_executor,
        tqdm(desc="Bandwidths", total=0, disable=not progressbar, leave=False, delay=1) as bar,
    ):
        run_all = on_executor if executor else partial(in_threads, attempt)
        while waiting:
            bar.total += len(waiting)
            windows = [Window(kernel, adaptive, width) for width in waiting]
            for width, found in zip(waiting, run_all(windows, [*waiting.values()]), strict=True):
                tried[width] = found
                bar.update()
            if min(each.aicc for each in tried.values()) == np.inf:
                return {}
            waiting = {new: tried[old].thetas for new, old in _midpoints(tried, adaptive).items()}
    return tried


def search_bandwidth(
    problem: Problem, kernel: str, adaptive: bool, executor: Executor | None, progressbar: bool
) -> dict[float, Trial]:
    """Search for the best bandwidth, and return every trial. Any executor gives the same trials.

    The search avoids bandwidths that leave some place with collinear columns, unless all do: an
    adaptive bisquare kernel gives the furthest row no weight, and that row can be a whole level.
    """
    is_few = adaptive and len(problem.places) <= _FEW
    widths = grid(problem, kernel, adaptive, 50 * _FEW if is_few else _FIRST_GRID)
    first = [Window(kernel, adaptive, width) for width in widths]
    problem.likelihood.family.compile()  # before any threads start
    for needs_full_rank in (True, False):
        attempt = partial(trial, problem, needs_full_rank=needs_full_rank)
        if tried := _refine(attempt, first, executor, progressbar):
            return tried
    raise InputError(
        "At no bandwidth can every place be fitted with rows to spare. Use fewer terms "
        "or a simpler family, or give a bandwidth to see which places fail."
    )
