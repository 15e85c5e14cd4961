"""Transformations from prior coordinates to the unbounded space in which NUTS moves."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

#: Where the normals' scales stand among a block's inputs, after its generator, size and centres.
SCALES_INPUT = 3


def to_unbounded(value: Any, lower: Any, upper: Any) -> Any:
    """A logit between two bounds, a log beyond one, and the identity with none (None)."""
    terms = [] if lower is None else [pt.log(value - lower)]
    terms += [] if upper is None else [-pt.log(upper - value)]
    return sum(terms) if terms else value


def _from_unbounded(u: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The inverse of `to_unbounded`, and the log of its derivative."""
    if lower is None:
        return (u, pt.zeros_like(u)) if upper is None else (upper - pt.exp(-u), -u)
    if upper is None:
        return lower + pt.exp(u), u
    width = upper - lower
    return lower + width * pt.sigmoid(u), pt.log(width) - pt.softplus(u) - pt.softplus(-u)


def finite(bound: float) -> float | None:
    """A bound as a number, or None if it is infinite."""
    return np.float64(bound) if np.isfinite(bound) else None


class ScalarTransform(Transform):
    """The transform of a constant. A bound given as an integer is that input of the variable."""

    name, ndim_supp = "unbounded", 0

    def __init__(self, lower: Any, upper: Any) -> None:
        self.bounds = lower, upper

    def _bounds(self, inputs: Any) -> list[Any]:
        return [inputs[bound] if isinstance(bound, int) else bound for bound in self.bounds]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return to_unbounded(value, *self._bounds(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _from_unbounded(value, *self._bounds(inputs))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return _from_unbounded(value, *self._bounds(inputs))[1]


def product(matrix: Any, vector: Any) -> Any:
    """matrix @ vector, in a form that PyTensor compiles in a tenth of the time of a BLAS call."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def tightest(bounds: Any, side: int) -> Any:
    """The lowest upper bound (side 1) or the highest lower one (side -1), along the last axis.

    It is picked by position, because the gradient of min() is counted once for every tied row.
    """
    if bounds.ndim == 1:
        return bounds[pt.argmin(side * bounds)]
    return side * pt.min(side * bounds, axis=-1)


def caps(sides: tuple[int, ...], inputs: Any, coefficients: Any) -> tuple[Any, Any]:
    """The least and the most that can be added to every row's linear predictor, or None.

    `inputs` holds a design and its rows' bounds for each side.
    """
    found = {
        side: tightest(bounds - product(design, coefficients), side)
        for side, design, bounds in zip(sides, inputs[::2], inputs[1::2], strict=True)
    }
    return found.get(-1), found.get(1)


class VectorTransform(Transform):
    """The transform of a block of coefficients.

    The variable's last two inputs are the prior coordinates' matrix and its inverse. For each of
    the `sides`, two inputs before them are a design matrix and bounds on its rows' linear
    predictors. The intercept is then measured from its *cap*, the value at which the tightest of
    those bounds is reached. Slopes that are `shrunk` are non-centred: they are measured in their
    priors' SDs, which are random too.
    """

    name, ndim_supp = "unbounded", 1

    def __init__(
        self, lower: Any, upper: Any, sides: tuple[int, ...] = (), shrunk: slice | None = None
    ) -> None:
        pairs = enumerate(zip(map(finite, lower), map(finite, upper), strict=True))
        self.bounded = {j: bounds for j, bounds in pairs if bounds != (None, None)}
        self.sides = sides
        self.shrunk = shrunk

    def _cap(self, coordinates: Any, inputs: Any) -> tuple[Any, Any]:
        slopes = product(inputs[-1], pt.set_subtensor(coordinates[..., 0], 0))
        return caps(self.sides, inputs[-2 - 2 * len(self.sides) : -2], slopes)

    def forward(self, value: Any, *inputs: Any) -> Any:
        u = product(inputs[-2], value)
        capped = {0: self._cap(u, inputs)} if self.sides else {}
        for j, bounds in (self.bounded | capped).items():
            u = pt.set_subtensor(u[..., j], to_unbounded(u[..., j], *bounds))
        if self.shrunk:
            own = u[..., self.shrunk]
            u = pt.set_subtensor(own, own / inputs[SCALES_INPUT][..., self.shrunk])
        return u

    def _coordinates(self, value: Any, inputs: Any) -> tuple[Any, Any]:
        """The prior coordinates, and the log of the Jacobian."""
        total = pt.zeros_like(value[..., 0])
        if self.shrunk:
            own, scales = value[..., self.shrunk], inputs[SCALES_INPUT][..., self.shrunk]
            value, total = pt.set_subtensor(own, own * scales), total + pt.log(scales).sum(axis=-1)
        for j, bounds in [*self.bounded.items(), *[(0, None)] * bool(self.sides)]:
            own, log_derivative = _from_unbounded(
                value[..., j], *(bounds or self._cap(value, inputs))
            )
            value, total = pt.set_subtensor(value[..., j], own), total + log_derivative
        return value, total

    def backward(self, value: Any, *inputs: Any) -> Any:
        return product(inputs[-1], self._coordinates(value, inputs)[0])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._coordinates(value, inputs)[1]
