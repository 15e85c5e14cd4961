"""The marginal log-likelihood of a GLMM, as an objective: the random effects are integrated out.

θ holds the rows' parameters, and then the coordinates of each term's covariance parameterisation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from bayescount import limits
from bayescount.latent.ar1 import AUTOCORRELATION
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.term import LatentTerm, add_all_effects
from bayescount.numerics.laplace.covariance_factor import CovarianceFactor, FactorLayout
from bayescount.numerics.laplace.derivatives import HigherDerivatives, LaplaceDerivatives
from bayescount.numerics.laplace.modes import FLATTEST, Integrand, Mode, WarmStart, flatness
from bayescount.numerics.laplace.numerical_hessian import hessian_by_differences
from bayescount.numerics.laplace.parts import (
    DENSE_EFFECTS,
    Part,
    SparsePart,
    are_independent,
    clusters_of,
    split,
)
from bayescount.numerics.laplace.prior import Prior, SparsePrior, StandardPrior
from bayescount.numerics.laplace.quadrature import LogIntegral, gauss_hermite, laplace
from bayescount.numerics.laplace.space import LatentSpace
from bayescount.numerics.laplace.starts import first_coordinates, starts_near_bounds, wide_starts
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.secant import Secant
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans
from bayescount.support.threads import blas_threads_for, in_threads

#: A term of up to this many levels always gets further searches, from near its bounds.
_FEW_LEVELS = 500
#: A series with more than this share of zeros gets two more searches, from a wide SD.
_MOSTLY_ZEROS = 0.7
_FEWEST_PILOT_CLUSTERS = 100


class Integrated(RegressionObjective):
    """ln ∫ Π P(yᵢ | b) p(b) db, by adaptive Gauss-Hermite quadrature with `nodes` nodes.

    One node gives Laplace's approximation. The result is multiplied by `scale`, so that a sample of
    the clusters can stand for them all.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        terms: Sequence[LatentTerm],
        nodes: int = 1,
        scale: float = 1,
    ) -> None:
        self.likelihood = likelihood
        self.terms = list(terms)
        self.nodes = nodes
        self.scale = scale
        self.has_own_hessian = True
        self.space = LatentSpace(likelihood, terms)
        #: Where each term's coordinates stand in θ.
        self.spans = self.space.spans
        #: The positions of the terms in the order that a part has them, with the largest first.
        self.order = sorted(range(len(terms)), key=lambda j: -terms[j].size)
        #: Whether some term ties its levels together, which rules out the fast paths.
        self.is_structured = not are_independent(terms)
        self._layout = FactorLayout(self.terms, self.order, self.space)
        self._warm_starts: dict[int, WarmStart] = {}

    def __reduce__(self) -> tuple:
        return Integrated, (self.likelihood, self.terms, self.nodes, self.scale)

    @cached_property
    def parts(self) -> list[Part]:
        """The sets of rows that are integrated apart."""
        parts = split([self.terms[j].stacked() for j in self.order])
        longest, predictors = max(len(part.rows) for part in parts), self.likelihood.family.size
        cells = (
            longest * len(self.space.lower) * max(predictors, len(parts[0].linear_predictors) ** 2)
        )
        what = "Rows that groups tie together, times parameters and effects"
        limits.require_within(cells, limits.TABLE_CELLS * 3, what, "Use fewer terms.")
        return parts

    @cached_property
    def _part_rows(self) -> list[Likelihood]:
        return list(in_threads(self.likelihood.take, [part.rows for part in self.parts]))

    def _like(self, likelihood: Likelihood, terms: list[LatentTerm], nodes: int) -> "Integrated":
        """Another objective on the same levels of the same rows, which can share the split."""
        other = Integrated(likelihood, terms, nodes, self.scale)
        vars(other)["parts"] = self.parts
        return other

    def with_likelihood(self, likelihood: Likelihood) -> "Integrated":
        return self._like(likelihood, self.terms, self.nodes)

    def with_nodes(self, nodes: int) -> "Integrated":
        """The objective with another number of quadrature nodes."""
        other = self._like(self.likelihood, self.terms, nodes)
        vars(other).update(_part_rows=self._part_rows, _warm_starts=self._warm_starts)
        return other

    def with_cheap_hessian(self) -> Objective | None:
        """The objective with an approximate Hessian, where the exact one is costly.

        The approximation is Laplace's Hessian, with crossed effects taken as independent given the
        data.
        """
        is_costly = self.nodes > 1 or self._most_crossed > DENSE_EFFECTS or self.is_structured
        if not self.has_own_hessian or not is_costly:
            return None
        other = self.with_nodes(self.nodes)
        other.has_own_hessian = False
        return Secant(other)

    @property
    def _most_crossed(self) -> int:
        return max(part.dense_effects for part in self.parts)

    def with_parameterisation(
        self, position: int, parameterisation: CovarianceParameterisation
    ) -> "Integrated":
        """The objective with another covariance parameterisation for one term."""
        terms = list(self.terms)
        terms[position] = replace(terms[position], parameterisation=parameterisation)
        return self._like(self.likelihood, terms, self.nodes)

    def take(self, rows: Array, weights: Array | None = None) -> "Integrated":
        terms = [term.compact(rows)[0] for term in self.terms]
        return Integrated(self.likelihood.take(rows, weights), terms, self.nodes, self.scale)

    def pilot(self, rows: int) -> "tuple[Integrated, float] | None":
        """An estimate from a sample of whole clusters, since a group cannot be split."""
        clusters = clusters_of(self.terms)
        count = int(clusters.max()) + 1
        wanted = max(rows * count // len(clusters), _FEWEST_PILOT_CLUSTERS)
        if 4 * wanted > count or rows < 10 * len(self.space.lower):
            return None
        is_chosen = np.random.default_rng(0).permutation(count) < wanted
        sample = self.take(np.flatnonzero(is_chosen[clusters]))
        sample.scale = count / wanted
        return sample, wanted / count

    @property
    def noise(self) -> float:
        return self.scale * (4 * self.likelihood.noise + 1e-11)

    def completed(self, theta: Array) -> Array:
        return np.concatenate([theta, *map(first_coordinates, self.terms)])

    def further_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        """Starts near both bounds of each structure's parameters, and wide ones among zeros."""
        starts, is_sparse = [], np.mean(self.likelihood.y == 0) > _MOSTLY_ZEROS
        for term, span in zip(self.terms, self.spans, strict=True):
            if is_doubtful or term.levels <= _FEW_LEVELS:
                starts += starts_near_bounds(term, span, theta)
                if is_sparse and AUTOCORRELATION in term.structure.parameters:
                    starts += map(self._with_coefficients_adjusted, wide_starts(term, span, theta))
        return starts

    def _with_coefficients_adjusted(self, theta: Array) -> Array:
        """θ after a Newton step in the coefficients alone: a wider SD needs a lower intercept."""
        value, moved = self(theta), theta.copy()
        is_free = np.isinf(self.space.lower) & np.isinf(self.space.upper)
        if value.finite():
            information = -value.hessian[np.ix_(is_free, is_free)]
            moved[is_free] += np.linalg.lstsq(information, value.gradient[is_free])[0].clip(-3, 3)
        return moved

    def draw_effects(self, theta: Array, generator: np.random.Generator) -> Array:
        """New effects (..., m) for every level, for θ along the last axis."""
        pieces = [
            term.draw(theta[..., span], generator).reshape(*theta.shape[:-1], -1)
            for term, span in zip(self.terms, self.spans, strict=True)
        ]
        return np.concatenate(pieces, axis=-1)

    def linear(self, theta: Array, effects: Array) -> Array:
        """The linear predictors (K, n), given the effects."""
        linear = self.likelihood.predictors.linear(theta)
        add_all_effects(self.terms, linear, effects)
        return linear

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        """New responses for the rows, given new random effects for every level."""
        linear = self.linear(theta, self.draw_effects(theta, generator))
        return self.likelihood.family.sample(generator, self.likelihood.predictors.linked(linear))

    def places(self, part: Part) -> Array:
        """For each of a part's effects, the position among all terms' effects b that it adds to.

        The two components of a structure such as BYM2 add to the same position.
        """
        ranges, places = spans([term.size for term in self.terms]), []
        for j, own, latent in zip(self.order, part.origins, part.terms, strict=True):
            width = self.terms[j].parameterisation.effects
            places.append(
                ranges[j].start + own // len(latent.linear_predictors) * width + own % width
            )
        return np.concatenate(places)

    def covariance_factor(self, theta: Array) -> CovarianceFactor:
        """The covariance factor Λ of a row's effects at θ, with its derivatives."""
        return self._layout.at(theta)

    def _prior(self, part: Part, theta: Array) -> Prior:
        """The distribution of a part's spherical effects at θ."""
        if not isinstance(part, SparsePart):
            return StandardPrior(part)
        stops = [self.spans[j].stop for j in self.order]
        counts = [len(term.structure.parameters) for term in part.terms]
        angles = [slice(stop - count, stop) for stop, count in zip(stops, counts, strict=True)]
        return SparsePrior(part, theta, angles)

    def mode(
        self, position: int, theta: Array, factor: CovarianceFactor
    ) -> tuple[Integrand, Mode | None]:
        """One part's integrand, and its conditional mode, or None if that cannot be found."""
        part, previous = self.parts[position], self._warm_starts.get(position)
        integrand = Integrand(
            self._prior(part, theta), self._part_rows[position], theta, factor.matrix
        )
        mode = integrand.find_mode(previous.guess(theta)) if previous else None
        return integrand, mode or integrand.find_mode(np.zeros(part.size))

    def log_integral(self, integrand: Integrand, mode: Mode) -> LogIntegral:
        """One part's log integral, by this objective's number of nodes."""
        if self.nodes == 1:
            return laplace(integrand, mode)
        return gauss_hermite(integrand, mode, self.nodes)

    @np.errstate(all="ignore")
    def _part_value(
        self, theta: Array, factor: CovarianceFactor, with_hessian: bool, position: int
    ) -> Value:
        """A part's log integral and its gradient, with Laplace's Hessian or else zeros."""
        size = len(theta)
        integrand, mode = self.mode(position, theta, factor)
        if mode is None or (self.nodes == 1 and flatness(mode) > FLATTEST):
            return Value(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))
        higher = HigherDerivatives(integrand, mode)
        derivatives = LaplaceDerivatives(
            integrand, mode, higher, self.log_integral(integrand, mode)
        )
        of_rows = integrand.rows.predictors.sum_gradients(
            np.ones(len(integrand.rows)), np.ascontiguousarray(derivatives.by_linear.T)
        )
        gradient = (
            np.r_[of_rows, np.tensordot(factor.derivatives, derivatives.by_factor)]
            + derivatives.prior_gradient
        )
        value = Value(derivatives.llf, gradient, np.zeros((size, size)))
        reached = mode.point.effects + mode.step
        if not with_hessian:
            if previous := self._warm_starts.get(position):
                self._warm_starts[position] = WarmStart(theta, reached, previous.jacobian)
            return value
        if self.nodes > 1:
            derivatives = LaplaceDerivatives(integrand, mode, higher, laplace(integrand, mode))
        hessian, mode_jacobian = derivatives.hessian(factor.derivatives, self.has_own_hessian)
        self._warm_starts[position] = WarmStart(theta, reached, mode_jacobian)
        hessian = hessian + self._layout.hessian_term(theta, derivatives.by_factor)
        return value._replace(hessian=hessian)

    def _over_parts(self, work: Callable[[int], Any]) -> list[Any]:
        self.likelihood.family.compile()  # before the threads start
        positions = range(len(self._part_rows))
        with blas_threads_for(self._most_crossed):
            return list(in_threads(work, positions))

    def _sum(self, theta: Array, with_hessian: bool) -> Value:
        work = partial(self._part_value, theta, self.covariance_factor(theta), with_hessian)
        llf, gradient, hessian = reduce(Value.plus, self._over_parts(work))
        return Value(self.scale * llf, self.scale * gradient, self.scale * hessian)

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        return self._sum(theta, with_hessian=False)[:2]

    def value_at(self, theta: Array) -> float:
        return self.scale * float(self.by_cluster(theta).sum())

    def __call__(self, theta: Array) -> Value:
        """Under quadrature the Hessian is numerical: differences of the exact gradient."""
        value = self._sum(theta, with_hessian=True)
        if self.nodes == 1 or not self.has_own_hessian or not value.finite():
            return value
        return value._replace(hessian=hessian_by_differences(self, theta, value))

    @np.errstate(all="ignore")
    def _part_log_integrals(self, theta: Array, factor: CovarianceFactor, position: int) -> Array:
        integrand, mode = self.mode(position, theta, factor)
        if mode is None:
            return np.full(integrand.part.clusters, -np.inf)
        return self.log_integral(integrand, mode).values

    def by_cluster(self, theta: Array) -> Array:
        """The log integral of each cluster, numbered as `clusters_of` numbers them."""
        work = partial(self._part_log_integrals, theta, self.covariance_factor(theta))
        return np.concatenate(self._over_parts(work))
