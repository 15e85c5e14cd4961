"""The gradient of a part's log integral, and the Hessian of Laplace's approximation to it.

The integral depends on θ directly, through the mode û, and through the curvature H there. The mode
solves ∇f = 0, so its share is had from one more solve with H: the *adjoint* v.

H holds the kernels' second derivatives, so the gradient needs their third and the Hessian their
fourth. Those alone are numerical: central differences of the kernels' exact second derivatives.
"""

from itertools import combinations

import numpy as np

from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.modes import Integrand, Mode, sandwich
from bayescount.numerics.laplace.prior import varying
from bayescount.numerics.laplace.quadrature import Averages
from bayescount.numerics.laplace.sparse_precision import SparsePrecision
from bayescount.support.compilation import Array

#: On the link scale. It leaves a relative error of about 2e-7 in the third and fourth derivatives.
_STEP = 1e-3


class Differences:
    """How the rows' second derivatives (K, K, n) change along the slots that have effects."""

    def __init__(self, integrand: Integrand, mode: Mode) -> None:
        self.integrand = integrand
        self.point = mode.point
        self.third: dict[int, Array] = {}
        self._fourth: dict[int, Array] = {}
        for slot in np.unique(integrand.part.linear_predictors).tolist():
            self.third[slot], self._fourth[slot] = self._along([slot])

    def _along(self, slots: list[int]) -> tuple[Array, Array]:
        """The first and second differences along the sum of some slots."""
        linear = self.point.linear
        shift = _STEP * np.isin(np.arange(len(linear)), slots)[:, None]
        above, below = (self.integrand.rows.at_linear(linear + s)[2] for s in (shift, -shift))
        return (above - below) / (2 * _STEP), (above + below - 2 * self.point.bends) / _STEP**2

    def third_by_effect(self) -> Array:
        """(K, Q, Q, n): third derivatives in one linear predictor and two of the row's effects."""
        part = self.integrand.part
        stacked = np.stack(
            [self.third[slot][:, part.linear_predictors] for slot in part.linear_predictors], axis=1
        )
        return np.asarray(stacked * (part.columns * part.columns[:, None]))

    def fourth_against(self, covariance: Array) -> Array:
        """(K, K, n): fourth derivatives, summed against a matrix (Q, Q, n) of the row's effects."""
        part = self.integrand.part
        scaled = covariance * (part.columns * part.columns[:, None])

        def between(first: int, second: int) -> Array:
            return np.asarray(
                scaled[part.linear_predictors == first][:, part.linear_predictors == second].sum(
                    axis=(0, 1)
                )
            )

        total = sum(fourth * between(slot, slot) for slot, fourth in self._fourth.items())
        for first, second in combinations(self._fourth, 2):
            twice_mixed = (
                self._along([first, second])[1] - self._fourth[first] - self._fourth[second]
            )
            total = total + twice_mixed * between(first, second)
        return np.asarray(total)


def _shift(integrand: Integrand, effects: Array) -> Array:
    """What effects b (..., m) add to the linear predictors (..., K, n)."""
    shift = np.zeros((*effects.shape[:-1], *integrand.fixed.shape))
    integrand.part.add_effects(shift, effects)
    return shift


def _times_rows(bends: Array, shifts: Array) -> Array:
    """Each row's second derivatives (K, K, n) times shifts (..., K, n)."""
    return np.asarray(np.einsum("kln,...ln->...kn", bends, shifts))


def _inner(left: Array, right: Array) -> Array:
    """The inner product of each of one stack of arrays with each of another."""
    return np.asarray(left.reshape(len(left), -1) @ right.reshape(len(right), -1).T)


def sensitivities(integrand: Integrand, mode: Mode, root_slopes: Array) -> tuple[Array, Array]:
    """The derivatives in θ of û (k, m), and of the linear predictors (k, K, n) as û follows.

    `root_slopes` holds the derivatives (p, Q, Q) of Λ in the last p parameters.
    """
    part = integrand.part
    of_roots = _shift(integrand, part.times(root_slopes, mode.point.effects))
    tangents = np.concatenate([integrand.rows.predictors.tangents(), of_roots])
    bends = mode.point.bends[part.linear_predictors] * part.columns[:, None]
    pull = part.times(integrand.root.T, sums(part.index, _times_rows(bends, tangents), part.size))
    pull[-len(root_slopes) :] += part.times(root_slopes.swapaxes(1, 2), mode.score)
    if prior := varying(integrand.prior):
        pull -= prior.derivatives_times(mode.point.effects)
    mode_slopes = mode.precision.solve(pull)
    part.add_effects(tangents, part.times(integrand.root, mode_slopes))
    return mode_slopes, tangents


class LaplaceDerivatives:
    """The chain rule, from a rule's `Averages` to derivatives in which û and H follow.

    Attributes
    ----------
    llf, by_linear, by_root
        The log integral, and its derivatives in the linear predictors (K, n) and in Λ (Q, Q).
    """

    def __init__(
        self, integrand: Integrand, mode: Mode, differences: Differences, averages: Averages
    ) -> None:
        part, root, effects = integrand.part, integrand.root, mode.point.effects
        self.integrand = integrand
        self.mode = mode
        self.differences = differences
        self.inverse = averages.by_precision
        self.third = differences.third_by_effect()
        self.bends = integrand.by_effect(mode.point.bends)
        #: Under Laplace's rule, the covariance of each row's effects b given the data.
        self.covariance = sandwich(root, self.inverse, root)

        through_precision = np.einsum("kefn,efn->kn", self.third, self.covariance) / 2
        by_mode = averages.by_mode + part.times(root.T, part.collect(through_precision))
        self.adjoint = mode.precision.solve(by_mode)
        self.adjoint_shift = _shift(integrand, part.times(root, self.adjoint))
        indirect = through_precision + _times_rows(mode.point.bends, self.adjoint_shift)

        self.llf = float(averages.heights.sum() + by_mode @ mode.step)  # û is not quite reached
        self.by_linear = averages.by_linear + indirect
        #: Σ over rows of bends[e, f] · inverse[c, d].
        self.products = np.tensordot(self.bends, self.inverse, axes=(2, 2))
        self.by_root = averages.by_root + np.einsum("efcd,fd->ec", self.products, root)
        self.by_root += part.outer(part.collect(indirect), effects)
        self.by_root += part.outer(mode.score, self.adjoint)
        #: What a prior precision that depends on θ adds to the gradient, and to the Hessian.
        self.prior_gradient: Array | float = 0.0
        self._prior_hessian: Array | float = 0.0
        if prior := varying(integrand.prior):
            assert isinstance(mode.precision, SparsePrecision)
            found = prior.direct_derivatives(effects, self.adjoint, mode.precision)
            self.prior_gradient, self._prior_hessian = found

    def _row_terms(self, tangents: Array) -> Array:
        """The terms that are quadratic in the change of the linear predictors."""
        bends = self.mode.point.bends + self.differences.fourth_against(self.covariance) / 2
        for slot, third in self.differences.third.items():
            bends += third * self.adjoint_shift[slot]
        return _inner(_times_rows(bends, tangents), tangents)

    def _root_terms(self, root_slopes: Array, mode_slopes: Array, tangents: Array) -> Array:
        """(p, k): the terms in which a change of Λ acts otherwise than through the predictors."""
        integrand, part = self.integrand, self.integrand.part
        spread = sandwich(root_slopes, self.inverse, integrand.root)
        moved_adjoint = _shift(integrand, part.times(root_slopes, self.adjoint))
        pull = np.einsum("kefn,pefn->pkn", self.third, spread)
        terms = _inner(pull + _times_rows(self.mode.point.bends, moved_adjoint), tangents)
        terms += (
            part.times(root_slopes.swapaxes(1, 2), part.collect(self.by_linear)) @ mode_slopes.T
        )
        half = np.einsum("pec,efcd->pfd", root_slopes, self.products) / 2
        terms[:, -len(root_slopes) :] += _inner(half, root_slopes)
        return terms

    def _precision_terms(self, root_slopes: Array, tangents: Array, is_exact: bool) -> Array:
        """The second derivative of -½ ln det H that is quadratic in the change of H."""
        integrand = self.integrand
        changes = integrand.spherical(np.einsum("kefn,jkn->jefn", self.third, tangents))
        half = sandwich(root_slopes.swapaxes(1, 2), self.bends, integrand.root.T)
        changes[-len(half) :] += half + half.swapaxes(1, 2)
        precision = self.mode.precision
        if prior := varying(integrand.prior):  # `changes` are those of -H
            assert isinstance(precision, SparsePrecision)
            return precision.trace_products(changes, is_exact, -prior.entry_derivatives) / 2
        return precision.trace_products(changes, is_exact) / 2

    def hessian(self, root_slopes: Array, is_exact: bool) -> tuple[Array, Array]:
        """For Laplace's rule: the Hessian in θ but for Λ's own second derivatives, and dû/dθ."""
        mode_slopes, tangents = sensitivities(self.integrand, self.mode, root_slopes)
        hessian = self._row_terms(tangents)
        hessian -= self.integrand.prior.times(mode_slopes) @ mode_slopes.T
        hessian += self._precision_terms(root_slopes, tangents, is_exact)
        of_roots = self._root_terms(root_slopes, mode_slopes, tangents)
        hessian[-len(of_roots) :] += of_roots
        hessian[:, -len(of_roots) :] += of_roots.T
        if prior := varying(self.integrand.prior):
            mixed = prior.derivatives_times(self.mode.point.effects + self.adjoint) @ mode_slopes.T
            hessian += self._prior_hessian - mixed - mixed.T
        return hessian, mode_slopes
