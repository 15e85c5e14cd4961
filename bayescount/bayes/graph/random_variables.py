"""Random variables for the priors that no single PyMC distribution states.

With them, a model's free variables are exactly its reported parameters, so a posterior works with
`pm.sample_posterior_predictive` and `pm.compute_log_likelihood` on `Model.to_pymc()`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable

from bayescount.bayes.graph.transforms import caps, product
from bayescount.bayes.priors.scalar import LKJ, Prior
from bayescount.distributions.variable import PythonDraws
from bayescount.errors import InputError
from bayescount.support.compat import new_variable
from bayescount.support.compilation import Array


class _PriorRV(PythonDraws):
    __props__ = (*RandomVariable.__props__, "priors", "sides")

    def __init__(self, priors: Any, sides: tuple[int, ...] = (), **properties: Any) -> None:
        self.priors = priors
        self.sides = sides
        super().__init__(**properties)


class BlockRV(_PriorRV):
    """A block of parameters whose prior coordinates are normal, but for some other `priors`.

    Its inputs are, in order:

    - the normals' centres and scales, and a 0/1 mask of where they apply;
    - a row of arguments for each other prior;
    - for each of the `sides`, the design and the bounds of a `VectorTransform`'s cap;
    - the prior coordinates' matrix, and its inverse.

    `priors` holds (position, kind, lower, upper). A kind is a prior with its arguments blanked.
    """

    _print_name = ("Prior", r"\operatorname{Prior}")

    def rng_fn(self, generator: np.random.Generator, *inputs: Any) -> Array:
        centres, scales, is_normal, arguments, *_, inverse, size = inputs
        if is_normal.sum() + len(self.priors) < is_normal.size:
            raise InputError("A flat prior cannot be drawn from.")
        values = generator.normal(centres, scales, (*(size or ()), centres.shape[-1]))
        for j, kind, *bounds in self.priors:
            prior = kind._replace(arguments=tuple(arguments[..., j, : len(kind.arguments)].ravel()))
            ends = (np.full(values.shape[:-1], bound) for bound in bounds)
            values[..., j] = prior.draw_within(generator, *ends)
        return np.asarray((inverse @ values[..., None])[..., 0])


def block_variable(
    priors: Sequence[tuple[int, Prior, float, float]], sides: tuple[int, ...], *inputs: Any
) -> Any:
    """A new `BlockRV` variable, from the inputs that the class lists."""
    cap = "(n,p),(n)," * len(sides)
    signature = f"(p),(p),(p),(p,a),{cap}(p,p),(p,p)->(p)"
    op = BlockRV(tuple(priors), sides, name="block_prior", signature=signature, dtype="float64")
    return new_variable(op, *inputs)


@_logprob.register(BlockRV)
def _block_logp(op: BlockRV, values: Any, generator: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    centres, scales, is_normal, arguments, *_cap, matrix, _inverse = inputs
    coordinates = product(matrix, values[0])
    total = (is_normal * pm.Normal.logp(coordinates, centres, scales)).sum(axis=-1)
    for j, kind, *_bounds in op.priors:
        own = (arguments[..., j, a] for a in range(len(kind.arguments)))
        total += kind.logp(coordinates[..., j], *own)
    return total


@_support_point.register(BlockRV)
def _block_support(op: BlockRV, variable: Any, generator: Any, size: Any, *inputs: Any) -> Any:
    centre = product(inputs[-1], inputs[0])
    if not op.sides:
        return centre
    lower, upper = caps(op.sides, inputs[4:-2], centre)  # the prior's centre may be beyond them
    move = (
        upper - 1
        if lower is None
        else lower + 1
        if upper is None
        else pt.clip(0, lower / 2, upper / 2)
    )
    return pt.inc_subtensor(centre[..., 0], move)


#: Where a truncated variable's bounds stand among its inputs, after its generator and size.
LOWER_INPUT, UPPER_INPUT = 2, 3


class TruncatedRV(_PriorRV):
    """A scalar prior, truncated but not renormalised. Its inputs are (lower, upper, *arguments)."""

    _print_name = ("Cut", r"\operatorname{Cut}")

    def rng_fn(self, generator: np.random.Generator, *inputs: Any) -> Array:
        lower, upper = (np.broadcast_to(end, inputs[-1] or np.shape(end)) for end in inputs[:2])
        prior = self.priors._replace(arguments=tuple(float(np.ravel(a)[0]) for a in inputs[2:-1]))
        return prior.draw_within(generator, lower, upper)


def truncated_variable(prior: Prior, *inputs: Any) -> Any:
    """A new variable for a constant, from its bounds and its prior's arguments."""
    signature = ",".join(["()"] * len(inputs)) + "->()"
    op = TruncatedRV(prior, name="cut_prior", signature=signature, dtype="float64")
    return new_variable(op, *inputs)


@_logprob.register(TruncatedRV)
def _truncated_logp(
    op: TruncatedRV, values: Any, generator: Any, size: Any, *inputs: Any, **_: Any
) -> Any:
    [value], (lower, upper, *arguments) = values, inputs
    density = pm.logp(op.priors.variable(*arguments), value)
    return pt.switch((value >= lower) & (value <= upper), density, -np.inf)


@_support_point.register(TruncatedRV)
def _truncated_support(
    op: TruncatedRV, variable: Any, generator: Any, size: Any, *inputs: Any
) -> Any:
    lower, upper = inputs[:2]
    margin = pt.clip((upper - lower) / 50, 0, 0.02)
    return pt.clip(0.1, lower + margin, upper - margin)


class PartialCorrelationRV(PythonDraws):
    """A partial correlation, Beta(a, a) on [-1, 1]. Together they give the LKJ(1) distribution."""

    _print_name = ("LKJ", r"\operatorname{LKJ}")

    def rng_fn(self, generator: np.random.Generator, shape: Array, size: Any) -> Array:
        return np.asarray(2 * generator.beta(shape, shape, size) - 1)


def lkj_variable(shape: Any) -> Any:
    """A new variable for a latent term's partial correlations."""
    return new_variable(
        PartialCorrelationRV(name="lkj", signature="()->()", dtype="float64"), shape
    )


@_logprob.register(PartialCorrelationRV)
def _lkj_logp(op: Any, values: Any, generator: Any, size: Any, shape: Any, **_: Any) -> Any:
    return Prior(LKJ).logp(values[0], shape)


@_support_point.register(PartialCorrelationRV)
def _lkj_support(op: Any, variable: Any, *inputs: Any) -> Any:
    return pt.zeros_like(inputs[-1])
