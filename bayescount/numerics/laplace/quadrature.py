"""Adaptive Gauss-Hermite quadrature, for one term with independent levels.

With û the conditional mode of a level's effects and RR' = H⁻¹ their conditional covariance,

    ∫ exp f(u) du ∝ det R · Σⱼ wⱼ exp(xⱼ'xⱼ/2) exp f(û + Rxⱼ)

for the nodes x and weights w of the standard normal. One node gives Laplace's approximation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from bayescount.numerics.laplace.block_precision import BlockPrecision
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.modes import Integrand, Mode
from bayescount.support.compilation import Array

_ROWS_AT_ONCE = 40_000
_WIDEST = 1.2


@cache
def normal_nodes(count: int, dimensions: int) -> tuple[Array, Array]:
    """The product rule for a standard normal: nodes (J, dimensions), and weights that sum to 1."""
    points, weights = roots_hermitenorm(count)
    index = np.indices([count] * dimensions).reshape(dimensions, -1).T
    return points[index], (weights / weights.sum())[index].prod(axis=1)


class LogIntegral(NamedTuple):
    """A part's log integral, and its partial derivatives.

    The mode û, the posterior precision H, the covariance factor Λ and the linear predictors η are
    each taken as a free argument. `LaplaceDerivatives` turns these into total derivatives.
    """

    #: The log integral of each cluster.
    values: Array
    by_mode: Array
    #: -2 times the derivative in H, between each row's effects (r, r, n). With one node it is H⁻¹.
    by_precision: Array
    by_factor: Array
    by_linear: Array


def laplace(integrand: Integrand, mode: Mode) -> LogIntegral:
    """Laplace's approximation, which is the rule of one node, for any number of terms."""
    point, part = mode.point, integrand.part
    return LogIntegral(
        point.log_joint - np.bincount(part.cluster_of_effect, mode.precision.log_pivots) / 2,
        part.times(integrand.factor.T, mode.score) - integrand.prior.times(point.effects),
        mode.precision.inverse_by_row(),
        part.outer(mode.score, point.effects),
        point.gradients,
    )


def _through_cholesky(scales: Array, by_scales: Array) -> Array:
    """-2 times a function's derivative in H (q, q, G), from its derivative in R."""
    size = len(scales)
    lower = (
        np.einsum("ecg,edg->cdg", by_scales, scales) * (np.tri(size) - np.eye(size) / 2)[..., None]
    )
    half = np.einsum("ecg,cdg,fdg->efg", scales, lower, scales)
    return np.asarray(half + half.swapaxes(0, 1))


def _capped(scales: Array) -> tuple[Array, Array]:
    """Each level's R, shrunk to at most `_WIDEST` prior SDs, and which levels that changed.

    Under zero inflation the integrand of a group of zeros can be flat at its mode. Any R gives a
    valid rule, so a capped one is taken as fixed in the derivatives.
    """
    lengths = np.sqrt((scales**2).sum(axis=0))
    return scales / np.maximum(lengths / _WIDEST, 1), (lengths > _WIDEST).any(axis=0)


def gauss_hermite(integrand: Integrand, mode: Mode, count: int) -> LogIntegral:
    """Adaptive Gauss-Hermite quadrature, with `count` nodes along each of a level's effects."""
    assert isinstance(mode.precision, BlockPrecision)
    part, (scales, is_capped) = integrand.part, _capped(mode.precision.inverse_factors)
    codes, levels, width = part.main.codes, part.main.levels, len(part.linear_predictors)
    nodes, weights = normal_nodes(count, width)
    log_weights = np.log(weights) + (nodes**2).sum(axis=1) / 2
    centres = mode.point.effects.reshape(levels, width)

    # Sums over the nodes, each weighted by its summand relative to exp f(û).
    mass, by_linear = np.zeros(levels), np.zeros_like(mode.point.gradients)
    by_mode = np.zeros((width, levels))
    by_scales, by_factor = np.zeros_like(scales), np.zeros_like(scales)
    batches = max(1, len(nodes) * len(codes) // _ROWS_AT_ONCE)
    for batch in np.array_split(np.arange(len(nodes)), min(batches, len(nodes))):
        effects = centres + np.einsum("ecg,jc->jge", scales, nodes[batch])
        linear = integrand.shifted(effects.reshape(len(batch), -1))
        logp, gradients, _ = integrand.rows.at_linear(linear, with_hessians=False)
        log_joint = sums(codes, logp, levels) - (effects**2).sum(axis=-1) / 2
        summands = np.exp(log_weights[batch, None] + log_joint - mode.point.log_joint)
        by_row = summands[:, None, codes]
        gradients = np.where(by_row > 1e-100, gradients * by_row, 0)  # a far node can overflow
        score = part.collect(gradients).reshape(effects.shape)
        gradient = score @ integrand.factor - summands[..., None] * effects
        mass += summands.sum(axis=0)
        by_linear += gradients.sum(axis=0)
        by_mode += gradient.sum(axis=0).T
        by_scales += np.einsum("jge,jc->ecg", gradient, nodes[batch])
        by_factor += np.einsum("jge,jgc->ecg", score, effects)

    by_precision = np.einsum("ecg,fcg->efg", scales, scales) + _through_cholesky(
        scales, by_scales / mass
    )
    return LogIntegral(
        mode.point.log_joint + np.log(mass * np.einsum("eeg->eg", scales).prod(axis=0)),
        (by_mode / mass).T.ravel(),
        (by_precision * ~is_capped)[..., codes],
        (by_factor / mass).sum(axis=-1),
        by_linear / mass[codes],
    )
