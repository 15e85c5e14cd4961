"""The whole regression's log-likelihood as one PyTensor Op, for the sampler.

It stands in for the observed variable of the PyMC model and for any random effects, and runs the
loops that the MLE uses. The graph that it replaces takes several times as long to compile, and
longer to run.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayescount import limits
from bayescount.bayes.sampler import centring, joint_centring
from bayescount.bayes.sampler.effects import centring_at, entries_of, joint_centring_at
from bayescount.bayes.sampler.joint_centring import JointCentring
from bayescount.design.design import Design
from bayescount.families.base import Family
from bayescount.numerics.likelihood.loops import IDENTITY, LINK, TILE, inverse_link, loops
from bayescount.support.compilation import Array, jitable, source_digest

_CENTRINGS: dict[str, Callable[[Design, Array], tuple]] = {
    "none": lambda design, theta: (),
    "independent": centring_at,
    "structured": joint_centring_at,
}


def effects_kind(design: Design) -> str:
    """How the Op treats a design's random effects: a key of `_CENTRINGS`."""
    if not design.groups:
        return "none"
    return "structured" if design.integrated.is_structured else "independent"


def fused_inputs(design: Design, theta: Array) -> list[Array]:
    """The data that follow the parameters among the Op's inputs. θ is near the posterior's mode."""
    likelihood, parameters = design.likelihood, design.parameters
    rows, _, expansion = likelihood.predictors.flat()
    return [
        expansion @ parameters.inverse[parameters.of_rows, parameters.of_rows],
        rows.columns,
        rows.layout,
        rows.link_table,
        *entries_of(design),
        likelihood.observed,
        likelihood.weights,
        *_CENTRINGS[effects_kind(design)](design, theta),
    ]


@jitable
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """out += matrix @ vector, for a handful of numbers, on as many of them as the matrix spans."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i] += matrix[i, j] * vector[j]


def _over_rows(family: Family) -> Any:
    """A compiled function for the log-likelihood of all rows, and its gradient in the values.

    The values are θ, and then any coefficients of sparse columns.
    """
    fill, to_linear, add_gradient, _ = loops()
    kernel_loop, tile = family.compile(), TILE

    def over_rows(
        values: Array, columns: Array, layout: Array, link_table: Array,
        sparse_targets: Array, index: Array, sparse: Array, y: Array, w: Array,
    ) -> tuple[Array, Array]:  # fmt: skip
        total, gradient, work = np.zeros(1), np.zeros(len(values)), np.empty((2, tile))
        size, unlinked = len(link_table), link_table.copy()
        for k in range(size):
            unlinked[k, LINK] = IDENTITY
        for first in range(0, len(y), tile):
            n = min(tile, len(y) - first)
            p, logp = np.empty((n, size)), np.empty(n)
            g, h = np.zeros((n, size)), np.zeros((n, size, size))
            fill(columns, layout, unlinked, values[: len(layout)], first, p, work[0])
            for e in range(len(sparse_targets)):
                for i in range(n):
                    p[i, sparse_targets[e]] += sparse[e, first + i] * values[index[e, first + i]]
            for k in range(size):
                for i in range(n * (link_table[k, LINK] != IDENTITY)):
                    p[i, k] = inverse_link(link_table[k, LINK], p[i, k])
            kernel_loop(y[first : first + n], p, logp, g, h)
            to_linear(link_table, p, g, h)
            add_gradient(columns, layout, first, w[first : first + n], g, gradient, work)
            for e in range(len(sparse_targets)):
                for i in range(first, first + n):
                    gradient[index[e, i]] += w[i] * sparse[e, i] * g[i - first, sparse_targets[e]]
            for i in range(n):
                total[0] += w[first + i] * logp[i]
        return total, gradient

    over_rows.__qualname__ = f"over_rows_{family.symbol}_{source_digest()}"
    return numba_njit(over_rows, fastmath=False)


def _without_latent_terms(family: Family) -> Any:
    over_rows = _over_rows(family)

    def log_likelihood(
        params: Array, inverse: Array, columns: Array, layout: Array, link_table: Array,
        sparse_targets: Array, index: Array, sparse: Array, y: Array, w: Array,
    ) -> tuple[Array, Array]:  # fmt: skip
        values, gradient = np.zeros(len(inverse)), np.zeros(len(params))
        multiply(inverse, params, values)
        total, by_values = over_rows(
            values, columns, layout, link_table, sparse_targets, index, sparse, y, w
        )
        multiply(inverse.T, by_values, gradient)
        return total, gradient

    return log_likelihood


def _with_independent_terms(family: Family) -> Any:
    over_rows, (forward, backward) = _over_rows(family), centring.passes()
    width, matrices, vectors = limits.EFFECTS_PER_LEVEL, centring.MATRICES, centring.VECTORS

    def log_likelihood(
        params: Array, factors: Array, z: Array, inverse: Array, columns: Array, layout: Array,
        link_table: Array, sparse_targets: Array, index: Array, sparse: Array, y: Array,
        w: Array, at_zero: Array, table: Array, information: Array,
        starts: Array, sources: Array, couplings: Array,
    ) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
        first, weighted_means, factors, z = len(inverse), at_zero.copy(), factors.copy(), z.copy()
        values, gradient = np.zeros(first + len(z)), np.zeros(len(params))
        m, v = np.empty((matrices, width, width)), np.empty((vectors, width))
        multiply(inverse, params, values)
        prior = forward(
            table, information, starts, sources, couplings, factors, z, weighted_means, values,
            m, v,
        )  # fmt: skip
        total, by_values = over_rows(
            values, columns, layout, link_table, sparse_targets, index, sparse, y, w
        )
        total[0] += prior
        by_factors = np.zeros(len(factors))
        backward(
            table, information, starts, sources, couplings, factors, z, weighted_means, by_values,
            by_factors, m, v,
        )  # fmt: skip
        multiply(inverse.T, by_values, gradient)
        return total, gradient, by_factors, by_values[first:].copy(), values[first:].copy()

    return log_likelihood


def _with_structured_terms(family: Family) -> Any:
    over_rows, (forward, backward) = _over_rows(family), joint_centring.passes()

    def log_likelihood(
        params: Array, factors: Array, z: Array, inverse: Array, columns: Array, layout: Array,
        link_table: Array, sparse_targets: Array, index: Array, sparse: Array, y: Array,
        w: Array, *of_centring: Array,
    ) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
        first, own = len(inverse), JointCentring(*of_centring)
        values, gradient = np.zeros(first + len(z)), np.zeros(len(params))
        used, by_factors = values[: first + len(own.weighted_means)], np.zeros(len(factors))
        multiply(inverse, params, values)
        prior, kept = forward(own, factors, z, used)
        total, by_values = over_rows(
            used, columns, layout, link_table, sparse_targets, index, sparse, y, w
        )
        total[0] += prior
        by_z = backward(own, factors, kept, by_values, by_factors)
        multiply(inverse.T, by_values, gradient)
        return total, gradient, by_factors, by_z, values[first:].copy()

    return log_likelihood


class LogLikelihood(Op):
    """The log-likelihood and its gradient, from the rows' reported parameters and `fused_inputs`.

    With latent terms, two inputs follow the parameters: the terms' covariance factors Λ with any
    coefficients of their precisions, and the effects' coordinates z. The value then includes the
    density of z, and the outputs go on with the gradients in those two inputs, and with the
    effects. If a term has two components, z is longer than the effects, which are padded with
    zeros.
    """

    __props__ = ("family", "effects")

    def __init__(self, family: Family, effects: str) -> None:
        self.family = family
        self.effects = effects

    def function(self) -> Any:
        """The Python function that the Op computes, for Numba to compile."""
        makers = {
            "none": _without_latent_terms,
            "independent": _with_independent_terms,
            "structured": _with_structured_terms,
        }
        return makers[self.effects](self.family)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = 2 if self.effects == "none" else 5
        return Apply(self, list(inputs), [pt.dvector() for _ in range(outputs)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list]) -> None:
        for output, value in zip(outputs, self.function()(*inputs), strict=True):
            output[0] = value


@register_funcify_and_cache_key(LogLikelihood)
def _for_numba(op: LogLikelihood, *context: Any, **options: Any) -> tuple[Any, str]:
    key = f"fused_{op.family.symbol}_{op.effects}_{source_digest()}"
    function = op.function()
    function.__qualname__ = key
    return numba_njit(function, fastmath=False), key
