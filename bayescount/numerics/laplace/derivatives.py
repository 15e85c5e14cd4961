"""The gradient of a part's log integral, and the Hessian of Laplace's approximation to it.

The integral depends on θ directly, through the conditional mode û, and through the posterior
precision H there. The mode solves ∇f = 0, so by the implicit function theorem its share of the
gradient takes one more solve with H, whose solution is the *adjoint* v.

H holds the second derivatives of the rows' log-probabilities, so the gradient needs their third
derivatives and the Hessian their fourth. Those alone are numerical: they are central differences of
the exact second derivatives.
"""

from itertools import combinations

import numpy as np

from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.modes import Integrand, Mode, sandwich
from bayescount.numerics.laplace.prior import varying
from bayescount.numerics.laplace.quadrature import LogIntegral
from bayescount.numerics.laplace.sparse_precision import SparsePrecision
from bayescount.support.compilation import Array

#: The step of the central differences, on the link scale. It leaves a relative error of about 2e-7
#: in the third and fourth derivatives.
_STEP = 1e-3


class HigherDerivatives:
    """The third and fourth derivatives of the rows' log-probabilities, at the mode.

    `third[j]` is the derivative of the rows' Hessians (K, K, n) in linear predictor j. It is found
    only for the linear predictors that have random effects.
    """

    def __init__(self, integrand: Integrand, mode: Mode) -> None:
        self.integrand = integrand
        self.point = mode.point
        self.third: dict[int, Array] = {}
        self._fourth: dict[int, Array] = {}
        for j in np.unique(integrand.part.linear_predictors).tolist():
            self.third[j], self._fourth[j] = self._along([j])

    def _along(self, predictors: list[int]) -> tuple[Array, Array]:
        """The first and second central differences of the Hessians, as some predictors all move."""
        linear = self.point.linear
        shift = _STEP * np.isin(np.arange(len(linear)), predictors)[:, None]
        above, below = (self.integrand.rows.at_linear(linear + s)[2] for s in (shift, -shift))
        return (above - below) / (2 * _STEP), (above + below - 2 * self.point.hessians) / _STEP**2

    def third_by_effect(self) -> Array:
        """Third derivatives (K, r, r, n), in one linear predictor and two of the row's effects."""
        part = self.integrand.part
        stacked = np.stack(
            [self.third[j][:, part.linear_predictors] for j in part.linear_predictors], axis=1
        )
        return np.asarray(stacked * (part.columns * part.columns[:, None]))

    def fourth_against(self, covariance: Array) -> Array:
        """Fourth derivatives (K, K, n), contracted with a matrix (r, r, n) of the row's effects."""
        part = self.integrand.part
        scaled = covariance * (part.columns * part.columns[:, None])

        def between(first: int, second: int) -> Array:
            block = scaled[part.linear_predictors == first][:, part.linear_predictors == second]
            return np.asarray(block.sum(axis=(0, 1)))

        total = sum(fourth * between(j, j) for j, fourth in self._fourth.items())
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


def _times_rows(hessians: Array, shifts: Array) -> Array:
    """Each row's second derivatives (K, K, n) times shifts (..., K, n)."""
    return np.asarray(np.einsum("kln,...ln->...kn", hessians, shifts))


def _inner(left: Array, right: Array) -> Array:
    """The inner product of each of one stack of arrays with each of another."""
    return np.asarray(left.reshape(len(left), -1) @ right.reshape(len(right), -1).T)


def sensitivities(
    integrand: Integrand, mode: Mode, factor_derivatives: Array
) -> tuple[Array, Array]:
    """The total derivatives in θ of the mode û (k, m) and of the linear predictors (k, K, n).

    Differentiating ∇f(û) = 0 gives H dû/dθ = ∂(∇f)/∂θ. `factor_derivatives` holds the derivatives
    (p, r, r) of Λ in the last p parameters.
    """
    part = integrand.part
    through_factor = _shift(integrand, part.times(factor_derivatives, mode.point.effects))
    tangents = np.concatenate([integrand.rows.predictors.tangents(), through_factor])
    hessians = mode.point.hessians[part.linear_predictors] * part.columns[:, None]
    mixed_partials = part.times(
        integrand.factor.T, sums(part.index, _times_rows(hessians, tangents), part.size)
    )
    mixed_partials[-len(factor_derivatives) :] += part.times(
        factor_derivatives.swapaxes(1, 2), mode.score
    )
    if prior := varying(integrand.prior):
        mixed_partials -= prior.derivatives_times(mode.point.effects)
    mode_jacobian = mode.precision.solve(mixed_partials)
    part.add_effects(tangents, part.times(integrand.factor, mode_jacobian))
    return mode_jacobian, tangents


class LaplaceDerivatives:
    """Total derivatives of a log integral, from the partial ones in a `LogIntegral`.

    The chain rule adds what comes through the mode û and the posterior precision H.

    Attributes
    ----------
    llf, by_linear, by_factor
        The log integral, and its derivatives in the linear predictors (K, n) and in Λ (r, r).
    """

    def __init__(
        self, integrand: Integrand, mode: Mode, higher: HigherDerivatives, integral: LogIntegral
    ) -> None:
        part, factor, effects = integrand.part, integrand.factor, mode.point.effects
        self.integrand = integrand
        self.mode = mode
        self.higher = higher
        #: Under Laplace's approximation, the entries of H⁻¹ between each row's effects.
        self.inverse = integral.by_precision
        self.third = higher.third_by_effect()
        self.hessians = integrand.by_effect(mode.point.hessians)
        #: Under Laplace's approximation, the covariance of each row's effects b given the data.
        self.covariance = sandwich(factor, self.inverse, factor)

        through_precision = np.einsum("kefn,efn->kn", self.third, self.covariance) / 2
        by_mode = integral.by_mode + part.times(factor.T, part.collect(through_precision))
        self.adjoint = mode.precision.solve(by_mode)
        self.adjoint_shift = _shift(integrand, part.times(factor, self.adjoint))
        indirect = through_precision + _times_rows(mode.point.hessians, self.adjoint_shift)

        # The search stops just short of û, so the step that remains is added to first order.
        self.llf = float(integral.values.sum() + by_mode @ mode.step)
        self.by_linear = integral.by_linear + indirect
        #: The sum over rows of hessians[e, f] · inverse[c, d], of shape (r, r, r, r).
        self.products = np.tensordot(self.hessians, self.inverse, axes=(2, 2))
        self.by_factor = integral.by_factor + np.einsum("efcd,fd->ec", self.products, factor)
        self.by_factor += part.outer(part.collect(indirect), effects)
        self.by_factor += part.outer(mode.score, self.adjoint)
        #: What a prior precision that depends on θ adds to the gradient, and to the Hessian.
        self.prior_gradient: Array | float = 0.0
        self._prior_hessian: Array | float = 0.0
        if prior := varying(integrand.prior):
            assert isinstance(mode.precision, SparsePrecision)
            found = prior.direct_derivatives(effects, self.adjoint, mode.precision)
            self.prior_gradient, self._prior_hessian = found

    def _row_terms(self, tangents: Array) -> Array:
        """The Hessian's terms (k, k) that are quadratic in the change of the linear predictors."""
        hessians = self.mode.point.hessians + self.higher.fourth_against(self.covariance) / 2
        for j, third in self.higher.third.items():
            hessians += third * self.adjoint_shift[j]
        return _inner(_times_rows(hessians, tangents), tangents)

    def _factor_terms(
        self, factor_derivatives: Array, mode_jacobian: Array, tangents: Array
    ) -> Array:
        """The Hessian's terms (p, k) in which Λ acts otherwise than through the predictors."""
        integrand, part = self.integrand, self.integrand.part
        half_changes = sandwich(factor_derivatives, self.inverse, integrand.factor)
        moved_adjoint = _shift(integrand, part.times(factor_derivatives, self.adjoint))
        through_precision = np.einsum("kefn,pefn->pkn", self.third, half_changes)
        terms = _inner(
            through_precision + _times_rows(self.mode.point.hessians, moved_adjoint), tangents
        )
        terms += (
            part.times(factor_derivatives.swapaxes(1, 2), part.collect(self.by_linear))
            @ mode_jacobian.T
        )
        half = np.einsum("pec,efcd->pfd", factor_derivatives, self.products) / 2
        terms[:, -len(factor_derivatives) :] += _inner(half, factor_derivatives)
        return terms

    def _precision_terms(self, factor_derivatives: Array, tangents: Array, is_exact: bool) -> Array:
        """½ tr(H⁻¹ ∂ⱼH H⁻¹ ∂ₖH): the part of the Hessian of -½ ln det H that is quadratic in ∂H."""
        integrand = self.integrand
        changes = integrand.spherical(np.einsum("kefn,jkn->jefn", self.third, tangents))
        half = sandwich(factor_derivatives.swapaxes(1, 2), self.hessians, integrand.factor.T)
        changes[-len(half) :] += half + half.swapaxes(1, 2)
        precision = self.mode.precision
        if prior := varying(integrand.prior):  # `changes` are those of -H
            assert isinstance(precision, SparsePrecision)
            return precision.trace_products(changes, is_exact, -prior.entry_derivatives) / 2
        return precision.trace_products(changes, is_exact) / 2

    def hessian(self, factor_derivatives: Array, is_exact: bool) -> tuple[Array, Array]:
        """The Hessian in θ of Laplace's approximation, and dû/dθ.

        It leaves out the term in Λ's own second derivatives, which `FactorLayout.hessian_term`
        gives.
        """
        mode_jacobian, tangents = sensitivities(self.integrand, self.mode, factor_derivatives)
        hessian = self._row_terms(tangents)
        hessian -= self.integrand.prior.times(mode_jacobian) @ mode_jacobian.T
        hessian += self._precision_terms(factor_derivatives, tangents, is_exact)
        through_factor = self._factor_terms(factor_derivatives, mode_jacobian, tangents)
        hessian[-len(through_factor) :] += through_factor
        hessian[:, -len(through_factor) :] += through_factor.T
        if prior := varying(self.integrand.prior):
            mixed = (
                prior.derivatives_times(self.mode.point.effects + self.adjoint) @ mode_jacobian.T
            )
            hessian += self._prior_hessian - mixed - mixed.T
        return hessian, mode_jacobian
