"""The profile likelihood of one reported parameter."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.optimize import brentq

from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.errors import ConvergenceWarning, EstimateWarning, warn
from bayescount.likelihood import Likelihood
from bayescount.mle.maxima import apart_from, highest
from bayescount.mle.newton import maximize
from bayescount.mle.path import Maximum, Path
from bayescount.mle.search import climbs, search
from bayescount.mle.starts import feasible

#: A parameter that can move this far on the link scale, per SD of its predictor, has no end.
_ENDLESS = 200
#: The most other maxima from which a refit starts.
_FOLLOWED = 4
#: A rise above the fit that is more than the tolerance of any method.
_RISE = 2e-3


def aligned(design: Design, position: int) -> tuple[Likelihood, Array]:
    """Reflect a block's columns so that one reported parameter is a coordinate, and can be pinned.

    Returns the likelihood in the new coordinates, and the matrix that takes θ to them.
    """
    likelihood, row = design.likelihood, design.transform[position]
    predictors, mirror = likelihood.predictors, np.eye(len(row))
    if likelihood.constant[position]:
        return likelihood, mirror
    slot = predictors.layout[position, 0]
    members, layout = predictors.members(slot), predictors.layout.copy()
    normal = (mirror[position] + row / np.linalg.norm(row))[members]
    block = 2 * np.outer(normal, normal) / (normal @ normal) - np.eye(len(members))
    mirror[np.ix_(members, members)] = block
    layout[members, 1] = len(predictors.columns) + np.arange(len(members))
    columns = np.vstack([predictors.columns, block @ predictors.matrix(slot)])
    return replace(
        likelihood, predictors=replace(predictors, columns=columns, layout=layout)
    ), mirror


class Profile:
    """The highest log-likelihood at each value of one parameter.

    Where the fit was preferred to a supremum, the refits do not start from points at infinity
    either, so that the profile and its intervals describe the estimate that was returned. It warns,
    once, when it finds the likelihood above the fit, on the way to those points or elsewhere.
    """

    def __init__(self, design: Design, theta: Array, position: int) -> None:
        row = design.transform[position]
        self.label = design.labels[position]
        self.estimate = float(row @ theta)
        self._design = design
        self._theta = theta
        self._llf = design.likelihood(theta).llf
        self._position = position
        self._unit = float(np.linalg.norm(row))
        self._likelihood, self._mirror = aligned(design, position)
        self._solved = {self.estimate: self._mirror @ theta}
        self._has_warned = False

    @cached_property
    def _others(self) -> list[Maximum]:
        """The maxima other than the fit, highest first."""
        design = self._design
        if not design.family.multimodal:
            return []
        path = search(design.likelihood, self._theta, transform=design.transform)
        return apart_from(design.likelihood, path, design.transform, self._llf)

    @property
    def _higher(self) -> list[Maximum]:
        return [other for other in self._others if other.llf > self._llf + _RISE]

    @property
    def _followed(self) -> list[Maximum]:
        """The maxima from which refits start."""
        return [other for other in self._others if other.finite or not self._higher][:_FOLLOWED]

    @property
    def range(self) -> tuple[float, float]:
        """The values that the parameter can take."""
        at = self._position
        return self._likelihood.lower[at] * self._unit, self._likelihood.upper[at] * self._unit

    def _start(self, held: Likelihood, value: float) -> Array:
        """The nearest solution, or the line through the nearest two if that is higher."""
        near = sorted(self._solved, key=lambda known: abs(known - value))[:2]
        starts = [self._solved[near[0]]]
        if len(near) > 1:
            slope = (self._solved[near[1]] - starts[0]) / (near[1] - near[0])
            starts.append(starts[0] + slope * (value - near[0]))
        return max((feasible(held, start) for start in starts), key=lambda start: held(start).llf)

    def _warn_if_above(self, value: float, llf: float) -> None:
        if self._has_warned or not llf > self._llf + _RISE + self._likelihood.noise:
            return
        self._has_warned = True
        warn(
            f"The profile of {self.label} climbs above the fit: at {value:.6g} the log-likelihood "
            f"can reach {llf:.4f}, against {self._llf:.4f}. The fit is a local maximum, and its "
            "profiles and intervals can be trusted only to describe its neighbourhood. See maxima.",
            EstimateWarning,
        )

    def _held(self, value: float) -> Likelihood:
        return self._likelihood.pinned([self._position], value / self._unit)

    def _climb_from(self, other: Maximum, held: Likelihood) -> Path:
        return maximize(held, feasible(held, self._mirror @ other.theta))

    @np.errstate(all="ignore")
    def _refit(self, others: Sequence[Maximum], value: float) -> float:
        """The highest climb from the nearest solution, the family's starts and other maxima."""
        held = self._held(value)
        start = self._start(held, value)
        path = None if held.family.multimodal else maximize(held, start)
        if path is None or path.failure:
            paths = climbs(held, start, scatter=False)
            paths += [self._climb_from(other, held) for other in others]
            path = highest(paths, held.noise)
        if not path.failure:
            self._solved[value] = path.theta
        self._warn_if_above(value, path.value.llf)
        return path.value.llf

    @np.errstate(all="ignore")
    def __call__(self, value: float) -> float:
        height = self._refit(self._followed, value)
        if self._higher and not self._has_warned:
            path = self._climb_from(self._higher[0], self._held(value))
            self._warn_if_above(value, path.value.llf)
        return height

    def _end(
        self, height: Callable[[float], float], level: float, step: float, limit: float
    ) -> float:
        inside, far = self.estimate, _ENDLESS * self._unit + 2 * abs(self.estimate)
        if self._likelihood.curved[self._position]:
            far = 1e9 * (1 + self.estimate)
        for _ in range(100):
            if inside == limit or abs(inside - self.estimate) > far:
                return limit
            trial = min(inside + step, limit) if step > 0 else max(inside + step, limit)
            if height(trial) >= level:
                inside, step = trial, 2 * step
            elif trial not in self._solved:  # a failed refit proves nothing
                step = (trial - inside) / 3
            elif height(inside) >= level:
                tolerance = 1e-7 * abs(trial - inside)
                return float(
                    brentq(lambda v: max(height(v) - level, -1e6), inside, trial, xtol=tolerance)
                )
            else:
                break
        warn(
            f"The profile of {self.label} could not be followed past {inside:.6g}, so its interval "
            "is left open on that side.",
            ConvergenceWarning,
        )
        return limit

    def interval(self, level: float, guess: float) -> tuple[float, float]:
        """Where the profile first falls to `level` on each side. `guess` is a rough half-width."""
        followed = [other for other in self._followed if other.llf >= level]
        height = cache(partial(self._refit, followed))
        step = min(guess, 2 * self._unit) if guess > 0 else 0.1 * self._unit
        lower = self._end(height, level, -step, self.range[0])
        upper = self._end(height, level, step, self.range[1])
        for other in self._higher:
            value = self._design.transform[self._position] @ other.theta
            if not lower <= value <= upper:
                self._warn_if_above(value, other.llf)
        return lower, upper
