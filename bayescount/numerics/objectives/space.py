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
    #: How many constraints, at the front, are the family's own. Each belongs to one row.
    of_family: int = 0

    @classmethod
    def joined(cls, parts: Sequence["Constraints"]) -> "Constraints":
        """Concatenate several sets of constraints. Any of the family's own must come first."""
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
    """Bounds on linear functions of the parameters: lower ≤ rows @ θ ≤ upper."""

    rows: Array
    lower: Array
    upper: Array

    def constraints(self, theta: Array) -> Constraints:
        """The finite bounds, as constraints at θ."""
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
        #: The variances that can diverge, along which steps are taken in ln(1 + θ).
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
        """Each coordinate's distance from `origin`, which is free of any exposure's units."""
        return np.abs(theta - self.origin)

    def project(self, theta: Array) -> Array:
        """Project θ onto the box, and onto any linear bounds."""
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
        """Which coordinates have a bound about which the objective is symmetric.

        A random effect's SD is one: the likelihood is the same at -σ as at σ. A search may cross
        such a bound, and `folded` then reflects its result back.
        """
        return self.of_latent_terms

    def folded(self, theta: Array) -> Array:
        """Reflect θ back within the bounds, to the point that has the same value."""
        return theta

    def unidentified(self, theta: Array) -> Array:
        """The coordinates that have no effect at θ, because others are on their bounds."""
        return np.zeros(len(theta), bool)

    def on_boundary(self, theta: Array) -> Array:
        """Which coordinates lie on `lower` or `upper`, or are unidentified."""
        return (theta <= self.lower) | (theta >= self.upper) | self.unidentified(theta)


class Bounds(NamedTuple):
    """Bounds that replace those of a parameter space."""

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
        """The inner space's mirrored coordinates that can still be reflected.

        A reflection could break a coordinate's own narrowed bound. If an angle's bound is narrowed,
        a reflection of any coordinate could break it.
        """
        inner = self._inner
        is_narrowed = inner.mirrored & ((self.lower > inner.lower) | (self.upper < inner.upper))
        has_narrowed_angle = (is_narrowed & np.isfinite(inner.upper)).any()
        return np.asarray(inner.mirrored & ~is_narrowed & ~has_narrowed_angle & self._keeps_mirrors)

    def folded(self, theta: Array) -> Array:
        return self._inner.folded(theta).clip(self.lower, self.upper)

    def unidentified(self, theta: Array) -> Array:
        return self._inner.unidentified(theta)
