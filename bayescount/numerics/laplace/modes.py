"""The log integrand f of one part, and its maximum û: the conditional mode of the effects.

    f(u) = Σ wᵢ ln P(yᵢ | ηᵢ + ZᵢΛu) - u'Qu/2

Q is the identity for independent levels. Where a term ties its levels together, Q is sparse and u
keeps any constraints: see `prior`. The mode is found by Newton's method with step halving, which
for a canonical link is penalised iteratively reweighted least squares (PIRLS).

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
#: Where the integrand is flat at its mode, Laplace's approximation rises without end. It is taken
#: as undefined where its normal is this many times as wide as the effects' prior.
FLATTEST = 30.0


class Point(NamedTuple):
    """The log integrand at some spherical effects u, with the rows' derivatives there."""

    effects: Array
    #: The linear predictors (K, n).
    linear: Array
    #: The derivatives (K, n) and (K, K, n) of the rows' weighted log-probabilities in `linear`.
    gradients: Array
    hessians: Array
    #: f for each cluster: the log joint density of its responses and effects, up to a constant.
    log_joint: Array


class Mode(NamedTuple):
    """A point, with the Newton step that remains from it and the posterior precision H there."""

    point: Point
    #: The derivative of the rows' log-probabilities in b.
    score: Array
    step: Array
    precision: BlockPrecision | SparsePrecision


def flatness(mode: Mode) -> float:
    """The largest ratio of an effect's SD under Laplace's normal to its SD under the prior."""
    return float(np.exp(-mode.precision.log_pivots.min() / 2))


class WarmStart(NamedTuple):
    """A part's mode at some θ, and its derivatives (k, m) there: the start for the next θ."""

    theta: Array
    effects: Array
    jacobian: Array

    def guess(self, theta: Array) -> Array:
        """The mode at another θ, by linear extrapolation if that θ is near."""
        change = theta - self.theta
        return self.effects + change @ self.jacobian if np.abs(change).max() < 0.5 else self.effects


class Integrand:
    """The log integrand f(u) of one part, at a given θ."""

    def __init__(self, prior: Prior, rows: Likelihood, theta: Array, factor: Array) -> None:
        self.prior = prior
        self.part = prior.part
        self.rows = rows
        #: The linear predictors (K, n) without the random effects.
        self.fixed = rows.predictors.linear(theta)
        #: The covariance factor Λ (r, r) of a row's effects, with a block for each term.
        self.factor = factor

    def shifted(self, effects: Array) -> Array:
        """The linear predictors (..., K, n) at effects u (..., m)."""
        linear = np.broadcast_to(self.fixed, (*effects.shape[:-1], *self.fixed.shape)).copy()
        self.part.add_effects(linear, self.part.times(self.factor, effects))
        return linear

    def at(self, effects: Array) -> Point:
        """The value of f and the rows' derivatives, at spherical effects u (m,)."""
        part, linear = self.part, self.shifted(effects)
        logp, gradients, hessians = self.rows.at_linear(linear)
        log_joint = sums(part.cluster_of_row, logp, part.clusters)
        log_joint -= np.bincount(part.cluster_of_effect, effects * self.prior.times(effects)) / 2
        return Point(effects, linear, gradients, hessians, log_joint)

    def by_effect(self, hessians: Array) -> Array:
        """Second derivatives (..., r, r, n) in a row's effects b, from those in its predictors."""
        predictors, columns = self.part.linear_predictors, self.part.columns
        return np.asarray(
            hessians[..., predictors[:, None], predictors, :] * (columns * columns[:, None])
        )

    def spherical(self, blocks: Array) -> Array:
        """Λ' · block · Λ for each row, which turns second derivatives in b into those in u."""
        return sandwich(self.factor.T, blocks, self.factor.T)

    def _precision(self, hessians: Array) -> BlockPrecision | SparsePrecision:
        return self.prior.updated(-self.spherical(self.by_effect(hessians)))

    def _newton(self, point: Point) -> tuple[Mode, bool]:
        """The Newton step H⁻¹∇f from a point, and whether f is concave there."""
        part, is_concave = self.part, True
        try:
            precision = self._precision(point.hessians)
        except np.linalg.LinAlgError:
            is_concave = False
            precision = self._precision(concave(point.hessians, part.linear_predictors))
        score = part.collect(point.gradients)
        step = precision.solve(part.times(self.factor.T, score) - self.prior.times(point.effects))
        return Mode(point, score, step, precision), is_concave

    def _first_lengths(self, step: Array) -> Array:
        """For each cluster, the step length up to 1 that keeps within `_LONGEST_STEP`."""
        part = self.part
        furthest = np.full(part.clusters, _LONGEST_STEP)
        if np.abs(step).max() > 0.1:
            change = np.abs(self.shifted(step) - self.fixed).max(axis=0)
            np.maximum.at(furthest, part.cluster_of_row, change)
        return np.asarray(_LONGEST_STEP / furthest)

    def _advance(self, point: Point, step: Array) -> Point:
        """A backtracking line search: halve each cluster's step until f does not fall there."""
        lengths = self._first_lengths(step)
        floor = point.log_joint - 1e-12 * np.abs(point.log_joint) - self.rows.noise
        for _ in range(30):
            trial = self.at(point.effects + lengths[self.part.cluster_of_effect] * step)
            fell = ~(trial.log_joint >= floor)
            if not fell.any():
                return trial
            lengths[fell] /= 2
        return point

    def find_mode(self, start: Array) -> Mode | None:
        """The conditional mode, by Newton's method in all clusters at once. None if that fails."""
        point = self.at(start)
        if not np.isfinite(point.log_joint).all():
            point = self.at(0 * start)
        for _ in range(_MAXITER):
            if not np.isfinite(point.log_joint.sum() + point.gradients.sum()):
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
    """left · block · right' for each row's block of (..., r, r, n)."""
    is_off_diagonal = ~np.eye(left.shape[-1], dtype=bool)
    if not (left * is_off_diagonal).any() and not (right * is_off_diagonal).any():
        before, after = (np.diagonal(each, axis1=-2, axis2=-1) for each in (left, right))
        return np.asarray((before[..., None] * after[..., None, :])[..., None] * blocks)
    half = right[..., None, :, :] @ blocks
    flat = left @ half.reshape(*half.shape[:-2], -1)
    return np.asarray(flat.reshape(*flat.shape[:-1], *half.shape[-2:]))


def concave(hessians: Array, predictors: Array) -> Array:
    """The rows' Hessians (K, K, n) in some linear predictors, made negative semi-definite.

    Positive eigenvalues, which zero inflation can give, are set to 0. So are the entries of the
    other linear predictors.
    """
    square = np.ix_(np.unique(predictors), np.unique(predictors))
    values, vectors = np.linalg.eigh(np.nan_to_num(hessians[square].T))
    found = np.zeros_like(hessians)
    found[square] = np.einsum("nac,nc,nbc->abn", vectors, np.minimum(values, 0), vectors)
    return found
