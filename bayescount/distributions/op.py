"""The PyTensor Ops through which PyMC reaches every family's kernel, and sums of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayescount.families.base import Family
from bayescount.families.kernels.loops import Rows
from bayescount.families.tails.sums import UNWEIGHTED, Weighting, between, between_loop
from bayescount.support.compat import gradient_method
from bayescount.support.compilation import Array, source_digest


class Kernel(Op):
    """Counts (n, R) and arguments (n, K) to log-probabilities, gradients and Hessian triangles.

    A gradient reuses the node that made the value, so NUTS runs the kernel once per step.
    """

    __props__: tuple[str, ...] = ("family",)

    def __init__(self, family: Family) -> None:
        self.family = family

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.family.symbol}}}"

    def make_node(self, y: Any, arguments: Any) -> Apply:
        inputs = [pt.cast(y, "float64"), pt.cast(arguments, "float64")]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix(), pt.dtensor3()])

    def evaluate(self, y: Array, arguments: Array) -> Rows:
        """The log-probabilities, gradients and Hessian triangles, from NumPy arrays."""
        return self.family.evaluate(y, arguments)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list]) -> None:
        for output, value in zip(outputs, self.evaluate(*inputs), strict=True):
            output[0] = value

    def infer_shape(self, *context: Any) -> list[tuple]:
        """PyTensor 2 and 3 pass different leading arguments, and the input shapes last."""
        n, size = context[-1][1]
        return [(n,), (n, size), (n, size, size)]


class Between(Kernel):
    """A `Kernel` for ln P(low ≤ Y ≤ high), with the two ends (n, 2) in place of the counts."""

    __props__ = ("family", "weighting")

    def __init__(self, family: Family, weighting: Weighting = UNWEIGHTED) -> None:
        super().__init__(family)
        self.weighting = weighting

    def evaluate(self, y: Array, arguments: Array) -> Rows:
        return between(self.family, y, arguments, self.weighting)


def _pullback(self: Kernel, inputs: list, outputs: list, cotangents: list) -> list:
    _, gradient, triangle = outputs
    used = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
    if used[2]:
        return [inputs[0].zeros_like(), grad_not_implemented(self, 1, inputs[1])]
    terms = [cotangents[0][:, None] * gradient] if used[0] else []
    if used[1]:
        lower = np.tri(self.family.size)
        hessian = triangle * lower + (triangle * np.tril(lower, -1)).swapaxes(1, 2)
        terms.append((hessian * cotangents[1][:, None, :]).sum(axis=-1))
    return [inputs[0].zeros_like(), sum(terms[1:], terms[0])]


setattr(Kernel, gradient_method(), _pullback)


@register_funcify_and_cache_key(Kernel)
def _for_numba(op: Kernel, *context: Any, **options: Any) -> tuple[Any, str]:
    loop = op.family.compile()

    @numba_njit
    def kernel(y: Array, p: Array) -> tuple[Array, Array, Array]:
        n, size = p.shape
        logp, gradient, hessian = np.empty(n), np.zeros((n, size)), np.zeros((n, size, size))
        loop(np.ascontiguousarray(y), np.ascontiguousarray(p), logp, gradient, hessian)
        return logp, gradient, hessian

    return kernel, f"bayescount_{op.family.symbol}_{source_digest()}"


@register_funcify_and_cache_key(Between)
def _between_for_numba(op: Between, *context: Any, **options: Any) -> tuple[Any, str]:
    loop, (power, tilt) = between_loop(op.family), op.weighting

    @numba_njit
    def sums(ends: Array, p: Array) -> tuple[Array, Array, Array]:
        n, size = p.shape
        rows = np.empty(n), np.zeros((n, size)), np.zeros((n, size, size))
        loop(np.ascontiguousarray(ends), np.ascontiguousarray(p), power, tilt, *rows)
        return rows

    return sums, f"bayescount_{op.family.symbol}_between_{power:g}_{tilt:g}_{source_digest()}"


@node_rewriter([Kernel])
def _register_with_jax(graph: Any, node: Apply) -> None:
    """Register the JAX form of `Kernel`, just before a graph goes to JAX.

    This rewrite leaves the graph as it is. It only puts off importing JAX, which is slow.
    """
    from pytensor.link.jax.dispatch import jax_funcify

    from bayescount.distributions.for_jax import as_jax

    jax_funcify.register(Kernel, as_jax)


optdb.register("bayescount_for_jax", in2out(_register_with_jax), "jax", position=100)
