"""What the search maximises: θ to a value, a gradient and a Hessian, on a parameter space.

θ is in *working* coordinates, in which a step of 1 means about the same in every direction.
`design.parameters` takes them to the reported parameters.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayescount.numerics.objectives.space import ParameterSpace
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
        """The value and derivatives of the sum of two functions."""
        with np.errstate(invalid="ignore", over="ignore"):
            return Value(
                self.llf + other.llf, self.gradient + other.gradient, self.hessian + other.hessian
            )


class Objective(ABC):
    """A function to maximise.

    A subclass gives `__call__` and `space`. It may override the other methods to make them faster.
    """

    space: ParameterSpace

    @abstractmethod
    def __call__(self, theta: Array) -> Value:
        """The value, the gradient and the Hessian."""

    def value_at(self, theta: Array) -> float:
        """The value at θ, without derivatives."""
        return self(theta).llf

    def values_at(self, thetas: Array) -> Array:
        """The values at many points (m, k)."""
        return np.array([self.value_at(theta) for theta in thetas])

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        """The value and the gradient, without the Hessian."""
        return self(theta)[:2]

    def with_cheap_hessian(self) -> "Objective | None":
        """The same function with an approximate Hessian that costs far less, if it has one."""
        return None

    @property
    def noise(self) -> float:
        """A bound on the rounding error in the objective's value."""
        return 0.0
