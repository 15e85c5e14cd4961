"""The parameter space of an objective: its bounds, its constraints and its symmetries."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescount.families.base import Constraint
from bayescount.support.compilation import Array


class Constraints(NamedTuple):
    """Constraints linearised at a point: a step d must keep slack + normals @ d ≥ 0."""

    slack: Array
    normals: Array
    #: Multipliers -> their weighted sum of the constraints' Hessians.
    curvature: Callable[[Array], Array]
    #: How many of the first are the family's own limit, in one row each.
    of_family: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Constraints"]) -> "Constraints":
        """Those of several, in turn. Any of the family's must come first."""
        ends = np.cumsum([len(part.slack) for part in parts])[:-1]

        def curvature(multipliers: Array) -> Array:
            pairs = zip(parts, np.split(multipliers, ends), strict=True)
            return np.sum([part.curvature(own) for part, own in pairs], axis=0)

        return cls(
            np.concatenate([part.slack for part in parts]),
            np.concatenate([part.normals for part in parts]),
            curvature,
            sum(part.of_family for part in parts),
        )


class LinearBounds(NamedTuple):
    """lower ≤ rows @ θ ≤ upper."""

    rows: Array
    lower: Array
    upper: Array

    def constraints(self, theta: Array) -> Constraints:
        """The finite ones."""
        values = self.rows @ theta
        slack = np.r_[values - self.lower, self.upper - values]
        normals = np.r_[self.rows, -self.rows]
        finite = np.isfinite(slack)
        return Constraints(slack[finite], normals[finite], lambda _: np.zeros((len(theta),) * 2))

    def project(self, theta: Array) -> Array:
        """The nearest point that puts every bounded value within its bounds."""
        values = self.rows @ theta
        return theta + np.linalg.lstsq(self.rows, values.clip(self.lower, self.upper) - values)[0]


class ParameterSpace:
    """A box, lower ≤ θ ≤ upper. A subclass adds constraints, or says where it is symmetric."""

    def __init__(self, lower: Array, upper: Array, log_scaled: Array | None = None) -> None:
        self.lower = lower
        self.upper = upper
        none = np.zeros(len(lower), bool)
        #: The variances that can run to infinity, along which steps are taken in ln(1 + θ).
        self.log_scaled = none if log_scaled is None else log_scaled
        #: The coordinates of latent terms' parameters, whose gradient is 0 on their bounds.
        self.of_latent_terms = none

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def origin(self) -> Array:
        """The point that `magnitudes` are measured from."""
        return np.zeros(len(self))

    def magnitudes(self, theta: Array) -> Array:
        """How far out each coordinate is, whatever the units of any exposure."""
        return np.abs(theta - self.origin)

    def project(self, theta: Array) -> Array:
        """A point moved within all bounds that are linear."""
        return theta.clip(self.lower, self.upper)

    def least_slack(self, theta: Array) -> float:
        """The least slack of any constraint other than `lower` and `upper`."""
        return np.inf

    def least_slack_of(self, constraint: Constraint, theta: Array) -> float:
        """The least slack of one of the family's constraints, over all rows."""
        raise NotImplementedError

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        """The constraints, linearised at θ. Of many, only the tightest at θ or at a probe."""
        return None

    @cached_property
    def mirrored(self) -> Array:
        """The coordinates in which the objective goes on beyond a bound as its own mirror image."""
        return self.of_latent_terms

    def folded(self, theta: Array) -> Array:
        """The point within the bounds of which θ is a mirror image."""
        return theta

    def unidentified(self, theta: Array) -> Array:
        """The coordinates that have no effect at θ, because others are on their bounds."""
        return np.zeros(len(theta), bool)

    def on_boundary(self, theta: Array) -> Array:
        """Which coordinates lie on `lower` or `upper`, or are unidentified."""
        return (theta <= self.lower) | (theta >= self.upper) | self.unidentified(theta)


class Bounds(NamedTuple):
    """Other bounds for a parameter space."""

    lower: Array
    upper: Array
    linear: LinearBounds | None = None
    #: False where the objective is no longer symmetric, as under a prior that is not.
    keeps_mirrors: bool = True


class RestrictedSpace(ParameterSpace):
    """A space with other bounds. It keeps the constraints of the one that it restricts."""

    def __init__(self, inner: ParameterSpace, bounds: Bounds) -> None:
        super().__init__(bounds.lower, bounds.upper, inner.log_scaled)
        self.of_latent_terms = inner.of_latent_terms
        self._inner = inner
        self._linear = bounds.linear
        self._keeps_mirrors = bounds.keeps_mirrors

    @property
    def origin(self) -> Array:
        return self._inner.origin

    def project(self, theta: Array) -> Array:
        theta = self._inner.project(super().project(theta))
        return self._linear.project(theta) if self._linear else theta

    def least_slack(self, theta: Array) -> float:
        own = self._linear.constraints(theta).slack.min() if self._linear else np.inf
        return min(float(own), self._inner.least_slack(theta))

    def least_slack_of(self, constraint: Constraint, theta: Array) -> float:
        return self._inner.least_slack_of(constraint, theta)

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        inner = self._inner.constraints(theta, probes)
        own = self._linear.constraints(theta) if self._linear else None
        if inner is None or own is None:
            return inner or own
        return Constraints.joined([inner, own])

    @cached_property
    def mirrored(self) -> Array:
        """A mirror image would break a narrower bound, and any would break one on an angle."""
        inner = self._inner
        is_narrowed = inner.mirrored & ((self.lower > inner.lower) | (self.upper < inner.upper))
        has_narrowed_angle = (is_narrowed & np.isfinite(inner.upper)).any()
        return np.asarray(inner.mirrored & ~is_narrowed & ~has_narrowed_angle & self._keeps_mirrors)

    def folded(self, theta: Array) -> Array:
        return self._inner.folded(theta).clip(self.lower, self.upper)

    def unidentified(self, theta: Array) -> Array:
        return self._inner.unidentified(theta)
