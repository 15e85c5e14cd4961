"""A costly Hessian, carried from point to point by the changes of the gradient."""

import numpy as np

from bayescount.numerics.objectives.base import Objective, Value, Wrapper
from bayescount.support.compilation import Array

#: A Hessian is kept within this many standard errors of where it was computed.
_REACH = 1.0


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, after which hessian @ step is the gradient's change."""
    miss = change - hessian @ step
    if not abs(miss @ step) > 1e-4 * np.linalg.norm(miss) * np.linalg.norm(step):
        return hessian
    return np.asarray(hessian + np.outer(miss, miss) / (miss @ step))


class Secant(Wrapper):
    """An objective for one climb. Near the top, it asks the inner one for gradients alone."""

    def __init__(self, inner: Objective) -> None:
        super().__init__(inner)
        #: Where the Hessian was last computed, and the last point with its value.
        self._anchor = np.full(len(inner.lower), np.nan)
        self._last: tuple[Array, Value] | None = None

    def _is_near(self, theta: Array, hessian: Array) -> bool:
        gap = theta - self._anchor
        return bool(np.abs(gap).max() < 0.02 and abs(gap @ hessian @ gap) < _REACH**2)

    def __call__(self, theta: Array) -> Value:
        if self._last and self._is_near(theta, self._last[1].hessian):
            (before, known), (llf, gradient) = self._last, self.inner.slope(theta)
            change = gradient - known.gradient
            value = Value(llf, gradient, _updated(known.hessian, theta - before, change))
        else:
            value, self._anchor = self.inner(theta), theta
        self._last = (theta, value) if value.finite() else None
        return value

    def roughly_curved(self) -> None:
        return None
