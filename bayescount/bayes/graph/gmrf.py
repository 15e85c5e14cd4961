"""The intrinsic autoregression u of a map, as a random variable: see `latent.bym2`."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Transform
from pymc.logprob.abstract import _logprob

from bayescount.distributions.variable import PythonDraws
from bayescount.latent.bym2 import Field, adjacency
from bayescount.support.compat import new_variable
from bayescount.support.compilation import Array


class FieldRV(PythonDraws):
    """u for each area and effect. Its inputs are, in order:

    - zeros in its shape;
    - the two areas of each pair of neighbours, and that pair's weight;
    - each area's connected part, and the size of that part;
    - the log of the normalising constant for one effect.
    """

    _print_name = ("ICAR", r"\operatorname{ICAR}")

    def rng_fn(
        self, generator: np.random.Generator, zeros: Array, pairs: Array, *rest: Any
    ) -> Array:
        (areas, effects), size = zeros.shape[-2:], rest[-1] or ()
        first, second = pairs.reshape(-1, 2).T
        field = Field(adjacency(first, second, areas))
        return field.draw(generator, (*size, effects)).mT


def field_variable(*inputs: Any) -> Any:
    """A new variable."""
    signature = "(n,q),(e,two),(e),(n),(n),()->(n,q)"
    return new_variable(FieldRV(name="icar", signature=signature, dtype="float64"), *inputs)


@_logprob.register(FieldRV)
def _logp(op: FieldRV, values: Any, generator: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    [u], (_zeros, pairs, weights, _parts, sizes, constant) = values, inputs
    gaps = u[pairs[:, 0]] - u[pairs[:, 1]]
    squares = (weights[:, None] * gaps**2).sum() + (pt.eq(sizes, 1)[:, None] * u**2).sum()
    return constant * u.shape[1] - squares / 2


@_support_point.register(FieldRV)
def _zeros(op: FieldRV, variable: Any, generator: Any, size: Any, zeros: Any, *_: Any) -> Any:
    return zeros


class Centred(Transform):
    """Samplers move freely, and each part's mean is taken off. That mean gets a normal density."""

    name, ndim_supp = "centred", 2

    @staticmethod
    def _means(value: Any, inputs: Any) -> Any:
        """That of each area's part, or 0 for an island."""
        parts, sizes = inputs[-3], inputs[-2][:, None]
        totals = pt.inc_subtensor(pt.zeros_like(value)[parts], value)
        return totals[parts] / sizes * (sizes > 1)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value - self._means(value, inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        sizes = inputs[-2]
        count = ((sizes > 1) / sizes).sum() * value.shape[1]
        return -((self._means(value, inputs) ** 2).sum() + count * math.log(2 * math.pi)) / 2
