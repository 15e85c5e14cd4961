"""Whether the parameters vary between places at all.

The statistic is how far the local fit's AICc is below the global one. A bandwidth that was chosen
to make that large must be chosen anew in every replicate. So the data and the replicates alike get
the best of a coarse grid of bandwidths.
"""

from functools import partial
from typing import Any

import numpy as np

from bayescount.errors import InputError, unknown
from bayescount.mle.bootstrap import Fitted, successes
from bayescount.spatial.gwr.bandwidth import aicc_of, grid, trial
from bayescount.spatial.gwr.fit import LocalFit, problem_of
from bayescount.spatial.gwr.local_fits import Problem
from bayescount.spatial.places import Places, Window
from bayescount.support.display import HypothesisTest
from bayescount.support.replication import replicate

_BANDWIDTHS = 6


def _gain(problem: Problem, llf: float, windows: list[Window]) -> float:
    """The global AICc less the lowest local one.

    The windows are tried from the widest down, for as long as every place has a fit.
    """
    lowest, warm = np.inf, None
    for window in windows:
        aicc, warm = trial(problem, window, warm)
        if aicc == np.inf:
            break
        lowest = min(lowest, aicc)
    return aicc_of(problem, llf, problem.starts.shape[1]) - lowest


def _permuted(
    problem: Problem, llf: float, windows: list[Window], generator: np.random.Generator
) -> float:
    rows = generator.permutation(len(problem.places))
    return _gain(problem._replace(likelihood=problem.likelihood.take(rows)), llf, windows)


def _simulated(
    fit: Fitted, places: Places, windows: list[Window], generator: np.random.Generator
) -> float | None:
    if not (refit := fit.refit(fit.simulate(generator))):
        return None
    objective, path = refit
    return _gain(problem_of(objective, path.theta, places, fit.transform), path.value.llf, windows)


def variation_test(fit: LocalFit, method: str, replicates: int, **options: Any) -> HypothesisTest:
    """The Monte Carlo test that no parameter varies. The options are those of `replicate`."""
    problem, windows, llf = fit.problem, [fit.window], fit.overall.llf
    if method not in ("permutation", "bootstrap"):
        raise unknown("method", method, ["permutation", "bootstrap"])
    if problem.likelihood.is_weighted:
        raise InputError("This test needs a row for each observation. Repeat the weighted rows.")
    if len(fit.curve):
        widths = grid(problem, fit.window.kernel, fit.window.adaptive, _BANDWIDTHS + 1)[:0:-1]
        windows = [fit.window._replace(bandwidth=width) for width in widths] or windows
    if not np.isfinite(statistic := _gain(problem, llf, windows)):
        raise InputError("Some places have no fit, so there is no test. Use a wider bandwidth.")
    task: Any = partial(_permuted, problem, llf, windows)
    if method == "bootstrap":
        task = partial(_simulated, Fitted.of(fit.overall), problem.places, windows)
    gains, failed = successes(replicate(task, replicates, "Test of variation", **options))
    how = (
        "permutations of the rows among the places"
        if method == "permutation"
        else "tables simulated from the global fit"
    )
    note = "The statistic is the global AICc less the local one"
    return HypothesisTest(
        "Test that the parameters are the same in every place",
        statistic,
        None,
        (1 + int(np.sum(np.array(gains) >= statistic - 1e-7))) / (1 + len(gains)),
        f"{len(gains):,} {how}",
        (note + f", at the best of {len(windows)} bandwidths" * (len(windows) > 1) + ".",),
        failed=failed,
    )
