"""The whole regression's log-likelihood as one PyTensor Op, for the sampler.

It stands in for the observed variable of the PyMC model, and runs the loops that the MLE uses. The
graph that it replaces takes several times as long to compile, and longer to run.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayescount.design.design import Design
from bayescount.families.base import Family
from bayescount.numerics.loops import TILE, loops
from bayescount.support.compilation import Array, jitable, source_digest


def fused_inputs(design: Design) -> list[Array]:
    """The data that follow the parameters among the Op's inputs."""
    likelihood, rows = design.likelihood, design.likelihood.predictors
    return [
        design.parameters.inverse,
        rows.columns,
        rows.layout,
        rows.slots,
        likelihood.y,
        likelihood.weights,
    ]


@jitable
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """out += matrix @ vector, for a handful of numbers."""
    for i in range(len(out)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]


def _function(family: Family) -> Any:
    fill, to_linear, add_gradient, _ = loops()
    kernel_loop, tile = family.compile(), TILE

    def log_likelihood(
        params: Array,
        inverse: Array,
        columns: Array,
        layout: Array,
        slots: Array,
        y: Array,
        w: Array,
    ) -> tuple[Array, Array]:
        theta = np.zeros(len(params))
        multiply(inverse, params, theta)
        total, by_theta, work = np.zeros(1), np.zeros(len(params)), np.empty((2, tile))
        for first in range(0, len(y), tile):
            n, size = min(tile, len(y) - first), len(slots)
            p, logp = np.empty((n, size)), np.empty(n)
            g, h = np.zeros((n, size)), np.zeros((n, size, size))
            fill(columns, layout, slots, theta, first, p, work[0])
            kernel_loop(y[first : first + n], p, logp, g, h)
            to_linear(slots, p, g, h)
            add_gradient(columns, layout, first, w[first : first + n], g, by_theta, work)
            for i in range(n):
                total[0] += w[first + i] * logp[i]
        gradient = np.zeros(len(params))
        multiply(inverse.T, by_theta, gradient)
        return total, gradient

    return log_likelihood


class LogLikelihood(Op):
    """Reported parameters and `fused_inputs` to the log-likelihood (length 1) and its gradient."""

    __props__ = ("family",)

    def __init__(self, family: Family) -> None:
        self.family = family

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list]) -> None:
        outputs[0][0], outputs[1][0] = _function(self.family)(*inputs)


@register_funcify_and_cache_key(LogLikelihood)
def _for_numba(op: LogLikelihood, *context: Any, **options: Any) -> tuple[Any, str]:
    key = f"fused_{op.family.symbol}_{source_digest()}"
    function = _function(op.family)
    function.__qualname__ = key
    return numba_njit(function, fastmath=False), key
