"""What the search maximises: θ to a value, a gradient and a Hessian, within limits.

θ is in *working* coordinates, in which a step of 1 means about the same in every direction.
`design.parameters.layout` maps them to the reported parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayescount.families.base import Constraint
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array

#: With more parameters than this, the linear algebra costs more than the rows.
MANY_PARAMETERS = 150


class Value(NamedTuple):
    """A function's value and derivatives at a point."""

    llf: float
    gradient: Array
    hessian: Array

    def finite(self) -> bool:
        """Whether a Newton step can be taken from here."""
        return bool(np.isfinite(self.llf + self.gradient.sum() + self.hessian.sum()))

    def plus(self, other: "Value") -> "Value":
        """The sum of two functions."""
        with np.errstate(invalid="ignore", over="ignore"):
            return Value(
                self.llf + other.llf, self.gradient + other.gradient, self.hessian + other.hessian
            )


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


class Objective(ABC):
    """A function to maximise. Newton's method needs only its call and its limits."""

    lower: Array
    upper: Array
    #: The variances that can run to infinity, along which steps are taken in ln(1 + θ).
    log_scaled: Array
    #: The rows that it sums over, from which starts are made.
    likelihood: Likelihood
    #: Whether those are only a sample of its rows.
    is_sampled = False
    #: The part of its value that is a log prior, if there is one.
    prior: Callable[[Array], Value] | None = None

    @abstractmethod
    def __call__(self, theta: Array) -> Value: ...

    def height(self, theta: Array) -> float:
        """The value alone."""
        return self(theta).llf

    def heights(self, thetas: Array) -> Array:
        """The values at many points (m, k)."""
        return np.array([self.height(theta) for theta in thetas])

    def slope(self, theta: Array) -> tuple[float, Array]:
        """The value and the gradient alone."""
        return self(theta)[:2]

    def with_likelihood(self, likelihood: Likelihood) -> "Objective":
        """The same for other responses, or other columns, in the same rows."""
        raise NotImplementedError

    def mixed(self, members: Array, mixing: Array) -> "Objective":
        """The same with some parameters' columns, all in one slot, mixed by a matrix."""
        return self.with_likelihood(self.likelihood.mixed(members, mixing))

    def merged(self) -> "Objective":
        """The same in fewer rows, where many are equal. Not for group effects."""
        return self.with_likelihood(self.likelihood.merged())

    def take(self, rows: Array, weights: Array | None = None) -> "Objective":
        """The same for a selection of rows."""
        return self.with_likelihood(self.likelihood.take(rows, weights))

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        """New responses for its rows."""
        return self.likelihood.family.sample(generator, self.likelihood.predictors.arguments(theta))

    def completed(self, theta: Array) -> Array:
        """A start for the rows' parameters, with one for any further coordinates."""
        return theta

    def rival_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        """Starts for other maxima that it is known to have, given where one climb ended."""
        return []

    def roughly_curved(self) -> "Objective | None":
        """The same with a far cheaper Hessian, which is often as good for finding the way."""
        return None

    def pilot(self, rows: int) -> "tuple[Objective, float] | None":
        """An estimate of it from about this many rows, and their share of the whole."""
        return None

    @property
    def noise(self) -> float:
        """A bound on the rounding in its value."""
        return 0.0

    def clearance(self, theta: Array) -> float:
        """The least slack of any constraint other than `lower` and `upper`."""
        return np.inf

    def clearance_of(self, constraint: Constraint, theta: Array) -> float:
        """The least slack of one of the family's."""
        return self.likelihood.clearance(constraint, theta)

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        """Those constraints. If there are many, only the tightest at θ or at a probe."""
        return None

    def project(self, theta: Array) -> Array:
        """A point moved within all limits that are linear."""
        return theta.clip(self.lower, self.upper)

    @cached_property
    def of_groups(self) -> Array:
        """The coordinates of group effects' covariances, whose slopes are 0 on their limits."""
        return np.zeros(len(self.lower), bool)

    @cached_property
    def mirrored(self) -> Array:
        """The coordinates in which it goes on beyond their limits, as its own mirror image."""
        return self.of_groups

    def folded(self, theta: Array) -> Array:
        """The point within the limits of which θ is a mirror image."""
        return theta

    def idle(self, theta: Array) -> Array:
        """The coordinates that mean nothing, because others are on their limits."""
        return np.zeros(len(theta), bool)

    def magnitudes(self, theta: Array) -> Array:
        """How far out each coordinate is, whatever the units of any exposure."""
        centred = np.array(theta, float)
        if hasattr(self, "likelihood"):  # Newton's method itself needs no rows
            centred[: len(self.likelihood.origin)] -= self.likelihood.origin
        return np.abs(centred)

    def on_limit(self, theta: Array) -> Array:
        """Which coordinates lie on `lower` or `upper`, or are idle."""
        return (theta <= self.lower) | (theta >= self.upper) | self.idle(theta)

    def pinned(self, positions: Array | list[int], values: Array | float) -> "Objective":
        """The objective with some coordinates held at given values."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[positions] = upper[positions] = values
        return Bounded(self, lower, upper)


class Wrapper(Objective):
    """An objective that is another one, except for what a subclass changes."""

    def __init__(self, inner: Objective) -> None:
        self.inner = inner
        self.lower = inner.lower
        self.upper = inner.upper
        self.log_scaled = inner.log_scaled
        self.of_groups = inner.of_groups
        self.prior = inner.prior
        self.is_sampled = inner.is_sampled
        if hasattr(inner, "likelihood"):  # Newton's method itself needs no rows
            self.likelihood = inner.likelihood

    def __call__(self, theta: Array) -> Value:
        return self.inner(theta)

    def height(self, theta: Array) -> float:
        return self.inner.height(theta)

    def _around(self, inner: Objective) -> Self:
        other = copy(self)
        other.inner = inner
        other.likelihood = inner.likelihood
        other.is_sampled = inner.is_sampled
        return other

    def with_likelihood(self, likelihood: Likelihood) -> Objective:
        return self._around(self.inner.with_likelihood(likelihood))

    def take(self, rows: Array, weights: Array | None = None) -> Objective:
        return self._around(self.inner.take(rows, weights))

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        return self.inner.simulate(theta, generator)

    def completed(self, theta: Array) -> Array:
        return self.inner.completed(theta)

    def rival_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        return [self.project(start) for start in self.inner.rival_starts(theta, is_doubtful)]

    @cached_property
    def mirrored(self) -> Array:
        """A mirror image would break a narrower limit, and any would break one on an angle."""
        inner = self.inner
        is_narrowed = inner.mirrored & ((self.lower > inner.lower) | (self.upper < inner.upper))
        has_narrowed_angle = (is_narrowed & np.isfinite(inner.upper)).any()
        return inner.mirrored & ~is_narrowed & ~has_narrowed_angle

    def folded(self, theta: Array) -> Array:
        return self.inner.folded(theta).clip(self.lower, self.upper)

    def idle(self, theta: Array) -> Array:
        return self.inner.idle(theta)

    def roughly_curved(self) -> Objective | None:
        rough = self.inner.roughly_curved()
        return rough and self._around(rough)

    def pilot(self, rows: int) -> tuple[Objective, float] | None:
        found = self.inner.pilot(rows)
        return found and (self._around(found[0]), found[1])

    @property
    def noise(self) -> float:
        return self.inner.noise

    def clearance(self, theta: Array) -> float:
        return self.inner.clearance(theta)

    def clearance_of(self, constraint: Constraint, theta: Array) -> float:
        return self.inner.clearance_of(constraint, theta)

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        return self.inner.constraints(theta, probes)

    def project(self, theta: Array) -> Array:
        return self.inner.project(theta.clip(self.lower, self.upper))


class Penalised(Wrapper):
    """A log-likelihood plus a log prior, whose maximum is a MAP estimate."""

    def __init__(
        self, inner: Objective, prior: Callable[[Array], Value], is_mirrored: bool = True
    ) -> None:
        super().__init__(inner)
        self.prior = self._log_prior = prior
        #: Whether the prior goes smoothly through the likelihood's mirrors.
        self._is_mirrored = is_mirrored

    @cached_property
    def mirrored(self) -> Array:
        return self.inner.mirrored & self._is_mirrored

    def height(self, theta: Array) -> float:
        return self.inner.height(theta) + self._log_prior(theta).llf

    def __call__(self, theta: Array) -> Value:
        return self.inner(theta).plus(self._log_prior(theta))


class Bounded(Wrapper):
    """An objective within other limits, and perhaps within linear bounds."""

    def __init__(
        self, inner: Objective, lower: Array, upper: Array, linear: LinearBounds | None = None
    ) -> None:
        super().__init__(inner)
        self.lower = lower
        self.upper = upper
        self.linear = linear

    def clearance(self, theta: Array) -> float:
        own = self.linear.constraints(theta).slack.min() if self.linear else np.inf
        return min(float(own), self.inner.clearance(theta))

    def constraints(self, theta: Array, probes: Sequence[Array] = ()) -> Constraints | None:
        inner = self.inner.constraints(theta, probes)
        own = self.linear.constraints(theta) if self.linear else None
        if inner is None or own is None:
            return inner or own
        return Constraints.joined([inner, own])

    def project(self, theta: Array) -> Array:
        theta = super().project(theta)
        return self.linear.project(theta) if self.linear else theta
