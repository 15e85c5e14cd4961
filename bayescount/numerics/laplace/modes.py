"""The integrand of one part, and its mode: the most likely effects given the data.

    f(u) = Σ wᵢ ln P(yᵢ | ηᵢ + ZᵢΛu) - u'u/2

Where a term ties its levels together, u'u is u'Qu, and u keeps any constraints: see `prior`.
Arrays here have the rows last, so that each operation runs along them.
"""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.laplace.block_precision import BlockPrecision
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.prior import Prior
from bayescount.numerics.laplace.sparse_precision import SparsePrecision
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array

_TOLERANCE = 1e-7
_MAXITER = 100
#: No step moves a linear predictor further than this.
_LONGEST_STEP = 4.0


class Point(NamedTuple):
    """The integrand at some u."""

    effects: Array
    #: The linear predictors (K, n), and the weighted derivatives (K, n) and (K, K, n) in them.
    linear: Array
    slopes: Array
    bends: Array
    #: f, cluster by cluster.
    heights: Array


class Mode(NamedTuple):
    """A point, with the Newton step that remains from it and the curvature there."""

    point: Point
    #: The derivative of the rows' log-probabilities in b.
    score: Array
    step: Array
    precision: BlockPrecision | SparsePrecision


class Integrand:
    """f, for given parameters."""

    def __init__(self, prior: Prior, rows: Likelihood, theta: Array, root: Array) -> None:
        self.prior = prior
        self.part = prior.part
        self.rows = rows
        self.fixed = rows.predictors.linear(theta)
        #: Λ for a row's Q effects, with a block for each grouping.
        self.root = root

    def shifted(self, effects: Array) -> Array:
        """The linear predictors (..., K, n) at effects u (..., m)."""
        linear = np.broadcast_to(self.fixed, (*effects.shape[:-1], *self.fixed.shape)).copy()
        self.part.add_effects(linear, self.part.times(self.root, effects))
        return linear

    def at(self, effects: Array) -> Point:
        part, linear = self.part, self.shifted(effects)
        logp, slopes, bends = self.rows.at_linear(linear)
        heights = sums(part.cluster_of_row, logp, part.clusters)
        heights -= np.bincount(part.cluster_of_effect, effects * self.prior.times(effects)) / 2
        return Point(effects, linear, slopes, bends, heights)

    def by_effect(self, bends: Array) -> Array:
        """Second derivatives (..., Q, Q, n) in a row's effects b, from those in its predictors."""
        slots, columns = self.part.linear_predictors, self.part.columns
        return np.asarray(bends[..., slots[:, None], slots, :] * (columns * columns[:, None]))

    def spherical(self, blocks: Array) -> Array:
        """Λ' blocks Λ: the same in u."""
        return sandwich(self.root.T, blocks, self.root.T)

    def _precision(self, bends: Array) -> BlockPrecision | SparsePrecision:
        return self.prior.updated(-self.spherical(self.by_effect(bends)))

    def _newton(self, point: Point) -> tuple[Mode, bool]:
        """The step from a point, and whether f is concave there."""
        part, is_concave = self.part, True
        try:
            precision = self._precision(point.bends)
        except np.linalg.LinAlgError:
            is_concave = False
            precision = self._precision(concave(point.bends, part.linear_predictors))
        score = part.collect(point.slopes)
        step = precision.solve(part.times(self.root.T, score) - self.prior.times(point.effects))
        return Mode(point, score, step, precision), is_concave

    def _first_lengths(self, step: Array) -> Array:
        """For each cluster, the share of its step that is not too long."""
        part = self.part
        furthest = np.full(part.clusters, _LONGEST_STEP)
        if np.abs(step).max() > 0.1:
            change = np.abs(self.shifted(step) - self.fixed).max(axis=0)
            np.maximum.at(furthest, part.cluster_of_row, change)
        return np.asarray(_LONGEST_STEP / furthest)

    def _advance(self, point: Point, step: Array) -> Point:
        """Take a step, halving it in each cluster until f does not fall there."""
        lengths = self._first_lengths(step)
        floor = point.heights - 1e-12 * np.abs(point.heights) - self.rows.noise
        for _ in range(30):
            trial = self.at(point.effects + lengths[self.part.cluster_of_effect] * step)
            fell = ~(trial.heights >= floor)
            if not fell.any():
                return trial
            lengths[fell] /= 2
        return point

    def find_mode(self, start: Array) -> Mode | None:
        """Newton's method, in all clusters at once. None if it fails."""
        point = self.at(start)
        if not np.isfinite(point.heights).all():
            point = self.at(0 * start)
        for _ in range(_MAXITER):
            if not np.isfinite(point.heights.sum() + point.slopes.sum()):
                return None
            try:
                mode, is_concave = self._newton(point)
            except np.linalg.LinAlgError:
                return None
            if is_concave and np.abs(mode.step).max() < _TOLERANCE:
                return mode
            following = self._advance(point, mode.step)
            if following is point:
                return None
            point = following
        return None


def sandwich(left: Array, blocks: Array, right: Array) -> Array:
    """left · block · right' for each row's block of (..., Q, Q, n)."""
    is_off_diagonal = ~np.eye(left.shape[-1], dtype=bool)
    if not (left * is_off_diagonal).any() and not (right * is_off_diagonal).any():
        before, after = (np.diagonal(each, axis1=-2, axis2=-1) for each in (left, right))
        return np.asarray((before[..., None] * after[..., None, :])[..., None] * blocks)
    half = right[..., None, :, :] @ blocks
    flat = left @ half.reshape(*half.shape[:-2], -1)
    return np.asarray(flat.reshape(*flat.shape[:-1], *half.shape[-2:]))


def concave(bends: Array, slots: Array) -> Array:
    """The rows' curvatures in some slots, without any upward bend, as zero inflation gives one."""
    square = np.ix_(np.unique(slots), np.unique(slots))
    values, vectors = np.linalg.eigh(np.nan_to_num(bends[square].T))
    found = np.zeros_like(bends)
    found[square] = np.einsum("nac,nc,nbc->abn", vectors, np.minimum(values, 0), vectors)
    return found
