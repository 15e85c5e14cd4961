"""Quasi-Newton (secant) updates of a costly Hessian, from the changes in the gradient."""

import numpy as np

from bayescount.numerics.objectives.base import Objective, Value
from bayescount.support.compilation import Array

#: A Hessian is kept within this many standard errors of where it was computed.
_REACH = 1.0


def _sr1_update(hessian: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, after which hessian @ step is the gradient's change."""
    residual = change - hessian @ step
    if not abs(residual @ step) > 1e-4 * np.linalg.norm(residual) * np.linalg.norm(step):
        return hessian
    return np.asarray(hessian + np.outer(residual, residual) / (residual @ step))


class Secant(Objective):
    """An objective for a single search, which near the maximum computes only gradients."""

    def __init__(self, inner: Objective) -> None:
        self.inner = inner
        self.space = inner.space
        #: Where the Hessian was last computed.
        self._anchor = np.full(len(inner.space.lower), np.nan)
        #: The last point that was evaluated, with its value.
        self._last: tuple[Array, Value] | None = None

    def _is_near(self, theta: Array, hessian: Array) -> bool:
        gap = theta - self._anchor
        return bool(np.abs(gap).max() < 0.02 and abs(gap @ hessian @ gap) < _REACH**2)

    def __call__(self, theta: Array) -> Value:
        if self._last and self._is_near(theta, self._last[1].hessian):
            (before, known), (llf, gradient) = self._last, self.inner.value_and_gradient(theta)
            change = gradient - known.gradient
            value = Value(llf, gradient, _sr1_update(known.hessian, theta - before, change))
        else:
            value, self._anchor = self.inner(theta), theta
        self._last = (theta, value) if value.finite() else None
        return value

    def value_at(self, theta: Array) -> float:
        return self.inner.value_at(theta)

    @property
    def noise(self) -> float:
        return self.inner.noise
