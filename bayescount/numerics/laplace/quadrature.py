"""Adaptive Gauss-Hermite quadrature, for one grouping.

With û the mode of a level's integrand and RR' the inverse of its curvature there,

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


class Averages(NamedTuple):
    """A part's log integral, and its derivatives with û, R, Λ and η each taken as free."""

    #: Cluster by cluster.
    heights: Array
    by_mode: Array
    #: (Q, Q, n): -2 times the derivative in H, between each row's effects.
    by_precision: Array
    by_root: Array
    by_linear: Array


def laplace(integrand: Integrand, mode: Mode) -> Averages:
    """The rule of one node, for any number of groupings."""
    point, part = mode.point, integrand.part
    return Averages(
        point.heights - np.bincount(part.cluster_of_effect, mode.precision.log_pivots) / 2,
        part.times(integrand.root.T, mode.score) - integrand.prior.times(point.effects),
        mode.precision.inverse_by_row(),
        part.outer(mode.score, point.effects),
        point.slopes,
    )


def _through_cholesky(roots: Array, by_roots: Array) -> Array:
    """-2 times a derivative in H, (q, q, G), from the derivative in R."""
    size = len(roots)
    lower = (
        np.einsum("ecg,edg->cdg", by_roots, roots) * (np.tri(size) - np.eye(size) / 2)[..., None]
    )
    half = np.einsum("ecg,cdg,fdg->efg", roots, lower, roots)
    return np.asarray(half + half.swapaxes(0, 1))


def _capped(roots: Array) -> tuple[Array, Array]:
    """Each R, made not much wider than the effects' own distribution, and where that changed it.

    Under zero inflation the integrand of a group of zeros can be flat at its mode. Any R gives a
    valid rule, so a capped one is taken as fixed in the derivatives.
    """
    lengths = np.sqrt((roots**2).sum(axis=0))
    return roots / np.maximum(lengths / _WIDEST, 1), (lengths > _WIDEST).any(axis=0)


def gauss_hermite(integrand: Integrand, mode: Mode, count: int) -> Averages:
    """The rule of `count` nodes along each effect."""
    assert isinstance(mode.precision, BlockPrecision)
    part, (roots, is_capped) = integrand.part, _capped(mode.precision.roots)
    codes, levels, width = part.main.codes, part.main.levels, len(part.linear_predictors)
    nodes, weights = normal_nodes(count, width)
    log_weights = np.log(weights) + (nodes**2).sum(axis=1) / 2
    centres = mode.point.effects.reshape(levels, width)

    # Sums over the nodes, each weighted by its term relative to exp f(û).
    mass, by_linear = np.zeros(levels), np.zeros_like(mode.point.slopes)
    by_mode = np.zeros((width, levels))
    by_roots, by_root = np.zeros_like(roots), np.zeros_like(roots)
    batches = max(1, len(nodes) * len(codes) // _ROWS_AT_ONCE)
    for batch in np.array_split(np.arange(len(nodes)), min(batches, len(nodes))):
        effects = centres + np.einsum("ecg,jc->jge", roots, nodes[batch])
        linear = integrand.shifted(effects.reshape(len(batch), -1))
        logp, slopes, _ = integrand.rows.at_linear(linear, with_hessians=False)
        heights = sums(codes, logp, levels) - (effects**2).sum(axis=-1) / 2
        terms = np.exp(log_weights[batch, None] + heights - mode.point.heights)
        by_row = terms[:, None, codes]
        slopes = np.where(by_row > 1e-100, slopes * by_row, 0)  # a far node can overflow
        score = part.collect(slopes).reshape(effects.shape)
        gradient = score @ integrand.root - terms[..., None] * effects
        mass += terms.sum(axis=0)
        by_linear += slopes.sum(axis=0)
        by_mode += gradient.sum(axis=0).T
        by_roots += np.einsum("jge,jc->ecg", gradient, nodes[batch])
        by_root += np.einsum("jge,jgc->ecg", score, effects)

    by_precision = np.einsum("ecg,fcg->efg", roots, roots) + _through_cholesky(
        roots, by_roots / mass
    )
    return Averages(
        mode.point.heights + np.log(mass * np.einsum("eeg->eg", roots).prod(axis=0)),
        (by_mode / mass).T.ravel(),
        (by_precision * ~is_capped)[..., codes],
        (by_root / mass).sum(axis=-1),
        by_linear / mass[codes],
    )
