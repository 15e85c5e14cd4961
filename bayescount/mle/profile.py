"""The profile likelihood of one reported parameter."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np
from scipy.optimize import brentq

from bayescount.errors import ConvergenceWarning, EstimateWarning, InputError, warn
from bayescount.fits.fit import Estimate
from bayescount.mle.alignment import aligned
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.boundary import restarts_from_inside
from bayescount.numerics.optimize.maxima import apart_from, highest
from bayescount.numerics.optimize.multistart import local_searches, search
from bayescount.numerics.optimize.newton import maximize
from bayescount.numerics.optimize.path import Maximum, Path
from bayescount.numerics.optimize.starts import feasible
from bayescount.support.compilation import Array

#: An interval is unbounded once it reaches this far on the link scale, per SD of the predictor.
_UNBOUNDED_DISTANCE = 200
#: The most other maxima from which a refit starts.
_MOST_FOLLOWED = 4
#: A log-likelihood this far above the fit's is beyond the tolerance of any method.
_LLF_TOLERANCE = 2e-3


class Profile:
    """The highest log-likelihood at each value of one parameter.

    Where the fit was preferred to a supremum, the refits do not start from points at infinity
    either, so that the profile and its intervals describe the estimate that was returned. It warns,
    once, when it finds the likelihood above the fit, on the way to those points or elsewhere.
    """

    def __init__(self, fit: Estimate, position: int) -> None:
        self._fit = fit
        self._position = position
        self._aligned = aligned(fit, position)
        self._objective = self._aligned.objective
        self._unit = self._aligned.unit
        self._has_warned = False
        self.label = fit.design.parameters.labels[position]
        self.estimate = float(fit.params[position])
        self._solved = {self.estimate: self._aligned.moved(fit.theta)}

    @cached_property
    def _others(self) -> list[Maximum]:
        """The maxima other than the fit, highest first."""
        fit, transform = self._fit, self._fit.design.parameters.transform
        if not fit.design.family.starts.multimodal:
            return []
        path = search(fit.objective, fit.theta, transform=transform)
        return apart_from(fit.objective, path, transform, fit.llf)

    @property
    def _higher(self) -> list[Maximum]:
        return [other for other in self._others if other.llf > self._fit.llf + _LLF_TOLERANCE]

    @property
    def _followed(self) -> list[Maximum]:
        """The maxima from which refits start."""
        return [other for other in self._others if other.finite or not self._higher][
            :_MOST_FOLLOWED
        ]

    @property
    def range(self) -> tuple[float, float]:
        """The values that the parameter can take."""
        parameters = self._fit.design.parameters
        return parameters.lower[self._position], parameters.upper[self._position]

    def _start(self, held: RegressionObjective, value: float) -> Array:
        """A refit's start: the nearest solution, or if better a line through the nearest two."""
        near = sorted(self._solved, key=lambda known: abs(known - value))[:2]
        starts = [self._solved[near[0]]]
        if len(near) > 1:
            tangent = (self._solved[near[1]] - starts[0]) / (near[1] - near[0])
            starts.append(starts[0] + tangent * (value - near[0]))
        return max((feasible(held, start) for start in starts), key=held.value_at)

    def _warn_if_above(self, value: float, llf: float) -> None:
        if self._has_warned or not llf > self._fit.llf + _LLF_TOLERANCE + self._objective.noise:
            return
        self._has_warned = True
        warn(
            f"The profile of {self.label} climbs above the fit: at {value:.6g} the log-likelihood "
            f"can reach {llf:.4f}, against {self._fit.llf:.4f}. The fit is a local maximum, and "
            "its profiles and intervals can be trusted only to describe its neighbourhood. See "
            "maxima.",
            EstimateWarning,
        )

    def _maximize_from(self, other: Maximum, held: RegressionObjective) -> Path:
        return maximize(held, feasible(held, self._aligned.moved(other.theta)))

    @np.errstate(all="ignore")
    def _refit(self, others: Sequence[Maximum], value: float) -> float:
        """The profile log-likelihood at a value.

        It is the best of the searches from the nearest solution and, where there can be several
        maxima, from the family's starts and the `others`.
        """
        held = self._aligned.held(value)
        start = self._start(held, value)
        path = None if held.likelihood.family.starts.multimodal else maximize(held, start)
        if path is None or path.failure:
            paths = local_searches(held, start, scatter=False)
            paths += [self._maximize_from(other, held) for other in others]
        else:
            paths = [path, *restarts_from_inside(held, path)]
        path = highest(paths, held.noise)
        if not path.failure:
            self._solved[value] = path.theta
        self._warn_if_above(value, path.value.llf)
        return path.value.llf

    @np.errstate(all="ignore")
    def __call__(self, value: float) -> float:
        llf = self._refit(self._followed, value)
        if self._higher and not self._has_warned:
            path = self._maximize_from(self._higher[0], self._aligned.held(value))
            self._warn_if_above(value, path.value.llf)
        return llf

    def _interval_end(
        self, llf_at: Callable[[float], float], level: float, step: float, bound: float
    ) -> float:
        """Where the profile falls to `level` in the direction of `step`, or else the `bound`."""
        inside, far = self.estimate, _UNBOUNDED_DISTANCE * self._unit + 2 * abs(self.estimate)
        if self._objective.space.log_scaled[self._position]:
            far = 1e9 * (1 + self.estimate)
        for _ in range(100):
            if inside == bound or abs(inside - self.estimate) > far:
                return bound
            trial = min(inside + step, bound) if step > 0 else max(inside + step, bound)
            if llf_at(trial) >= level:
                inside, step = trial, 2 * step
            elif trial not in self._solved:  # a failed refit proves nothing
                step = (trial - inside) / 3
            elif llf_at(inside) >= level:
                tolerance = 1e-7 * abs(trial - inside)
                return float(
                    brentq(lambda v: max(llf_at(v) - level, -1e6), inside, trial, xtol=tolerance)
                )
            else:
                break
        warn(
            f"The profile of {self.label} could not be followed past {inside:.6g}, so its interval "
            "is left open on that side.",
            ConvergenceWarning,
        )
        return bound

    def interval(self, level: float, guess: float) -> tuple[float, float]:
        """Where the profile first falls to `level` on each side. `guess` is a rough half-width."""
        followed = [other for other in self._followed if other.llf >= level]
        llf_at = cache(partial(self._refit, followed))
        step = min(guess, 2 * self._unit) if guess > 0 else 0.1 * self._unit
        lower = self._interval_end(llf_at, level, -step, self.range[0])
        upper = self._interval_end(llf_at, level, step, self.range[1])
        for other in self._higher:
            value = self._fit.design.parameters.reported(other.theta)[self._position]
            if not lower <= value <= upper:
                self._warn_if_above(value, other.llf)
        return lower, upper


def profile_at(fit: Estimate, position: int, values: Array) -> list[float]:
    """The profile at some values, which are visited outward from the estimate."""
    fit.design.family.require_distribution("A profile log-likelihood")
    fit.require_converged("A profile")
    profile = Profile(fit, position)
    lower, upper = profile.range
    if not (np.isfinite(values) & (values >= lower) & (values <= upper)).all():
        raise InputError(
            f"Values of {profile.label} must be finite, and within [{lower:g}, {upper:g}]."
        )
    outward = sorted(set(values), key=lambda value: abs(value - profile.estimate))
    llfs = {value: profile(value) for value in outward}
    return [llfs[value] for value in values]
