"""The objective whose effects are integrated out. θ is the rows' parameters, then each chart's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from bayescount import limits
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.term import LatentTerm, add_all_effects
from bayescount.numerics.laplace.derivatives import Differences, LaplaceDerivatives
from bayescount.numerics.laplace.modes import Integrand, Mode
from bayescount.numerics.laplace.parts import (
    DENSE_EFFECTS,
    Part,
    SparsePart,
    are_independent,
    clusters_of,
    split,
)
from bayescount.numerics.laplace.prior import Prior, SparsePrior, StandardPrior
from bayescount.numerics.laplace.quadrature import Averages, gauss_hermite, laplace
from bayescount.numerics.laplace.space import LatentSpace
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.secant import Secant
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans
from bayescount.support.threads import blas_threads_for, in_threads

#: Where a search starts each standard deviation, on the link scale.
_FIRST_DEVIATION = 0.5
#: Where a further search starts an SD at least, and the angle of a structure's parameter.
_SMALL_DEVIATION, _NEAR_LIMIT = 0.1, 1.52
#: A term of up to this many levels always gets those searches.
_FEW_LEVELS = 500
_FEWEST_PILOT_CLUSTERS = 100


#: Where the integrand is flat at its mode, Laplace's approximation rises without end. It is taken
#: as undefined where its normal is this many times as wide as the effects' own distribution.
FLATTEST = 30.0


def flatness(mode: Mode) -> float:
    """That ratio, for the flattest effect."""
    return float(np.exp(-mode.precision.log_pivots.min() / 2))


class _Solved(NamedTuple):
    """A part's mode at some θ, and its derivatives there: the start for the next θ."""

    theta: Array
    effects: Array
    slopes: Array

    def guess(self, theta: Array) -> Array:
        change = theta - self.theta
        return self.effects + change @ self.slopes if np.abs(change).max() < 0.5 else self.effects


class Root(NamedTuple):
    """Λ for the Q effects of a row, and its derivatives (p, Q, Q) in the charts' coordinates."""

    matrix: Array
    slopes: Array


class Integrated(RegressionObjective):
    """ln ∫ Π P(yᵢ | b) φ(b) db, by `nodes` adaptive Gauss-Hermite nodes. One node is Laplace."""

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
        #: The groupings as a part has them, with the largest first.
        self.order = sorted(range(len(terms)), key=lambda j: -terms[j].size)
        #: Whether some term ties its levels together, which rules out the fast paths.
        self.is_structured = not are_independent(terms)
        widths = [terms[j].parameterisation.effects * terms[j].structure.count for j in self.order]
        self._local = dict(zip(self.order, spans(widths), strict=True))
        self._solved: dict[int, _Solved] = {}

    def __reduce__(self) -> tuple:
        return Integrated, (self.likelihood, self.terms, self.nodes, self.scale)

    @cached_property
    def parts(self) -> list[Part]:
        """The sets of rows that are integrated apart."""
        parts = split([self.terms[j].stacked() for j in self.order])
        longest, slots = max(len(part.rows) for part in parts), self.likelihood.family.size
        cells = longest * len(self.space.lower) * max(slots, len(parts[0].linear_predictors) ** 2)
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
        """The same integral by another rule."""
        other = self._like(self.likelihood, self.terms, nodes)
        vars(other).update(_part_rows=self._part_rows, _solved=self._solved)
        return other

    def with_cheap_hessian(self) -> Objective | None:
        """Its Hessian is Laplace's, and takes crossed effects as independent given the data."""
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
        """The same integral, in other coordinates for one grouping."""
        terms = list(self.terms)
        terms[position] = replace(terms[position], parameterisation=parameterisation)
        return self._like(self.likelihood, terms, self.nodes)

    def take(self, rows: Array, weights: Array | None = None) -> "Integrated":
        terms = [term.compact(rows)[0] for term in self.terms]
        return Integrated(self.likelihood.take(rows, weights), terms, self.nodes, self.scale)

    def pilot(self, rows: int) -> "tuple[Integrated, float] | None":
        """Whole clusters are sampled, since a group cannot be split."""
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
        starts = [_FIRST_DEVIATION * ~term.parameterisation.is_angle for term in self.terms]
        return np.concatenate([theta, *starts])

    def further_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        """Starts near both bounds of each structure's parameters.

        One such as BYM2's φ can have a maximum at each bound, and an SD of 0 can be a maximum at
        some φ only.
        """
        starts = []
        for term, span in zip(self.terms, self.spans, strict=True):
            if is_doubtful or term.levels <= _FEW_LEVELS:
                start, own, is_angle = theta.copy(), theta[span], term.parameterisation.is_angle
                start[span] = np.where(is_angle, own, own.clip(_SMALL_DEVIATION))
                for position in np.r_[span][term.parameterisation.of_structure]:
                    is_moved = np.arange(len(theta)) == position
                    starts += [np.where(is_moved, side * _NEAR_LIMIT, start) for side in (-1, 1)]
        return starts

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
        """New effects for every level, then new responses."""
        linear = self.linear(theta, self.draw_effects(theta, generator))
        return self.likelihood.family.sample(generator, self.likelihood.predictors.linked(linear))

    def places(self, part: Part) -> Array:
        """Which of all groupings' effects each of a part's adds to. A v and a u add to the same."""
        ranges, places = spans([term.size for term in self.terms]), []
        for j, own, latent in zip(self.order, part.origins, part.terms, strict=True):
            width = self.terms[j].parameterisation.effects
            places.append(
                ranges[j].start + own // len(latent.linear_predictors) * width + own % width
            )
        return np.concatenate(places)

    def root(self, theta: Array) -> Root:
        """Λ at θ."""
        width = sum(local.stop - local.start for local in self._local.values())
        matrix, slopes = np.zeros((width, width)), np.zeros((len(theta), width, width))
        for j, local in self._local.items():
            span = self.spans[j]
            matrix[local, local], slopes[span, local, local] = self.terms[j].stacked_factor(
                theta[span]
            )
        return Root(matrix, slopes[self.space.of_latent_terms])

    def _prior(self, part: Part, theta: Array) -> Prior:
        """The distribution of a part's standardised effects at θ."""
        if not isinstance(part, SparsePart):
            return StandardPrior(part)
        stops = [self.spans[j].stop for j in self.order]
        counts = [len(term.structure.parameters) for term in part.terms]
        angles = [slice(stop - count, stop) for stop, count in zip(stops, counts, strict=True)]
        return SparsePrior(part, theta, angles)

    def mode(self, position: int, theta: Array, root: Root) -> tuple[Integrand, Mode | None]:
        """One part's integrand and its mode."""
        part, solved = self.parts[position], self._solved.get(position)
        integrand = Integrand(
            self._prior(part, theta), self._part_rows[position], theta, root.matrix
        )
        mode = integrand.find_mode(solved.guess(theta)) if solved else None
        return integrand, mode or integrand.find_mode(np.zeros(part.size))

    def averages(self, integrand: Integrand, mode: Mode) -> Averages:
        """This objective's rule, applied to one part."""
        if self.nodes == 1:
            return laplace(integrand, mode)
        return gauss_hermite(integrand, mode, self.nodes)

    def _through_charts(self, theta: Array, by_root: Array) -> Array:
        """What the second derivatives of Λ add to the Hessian."""
        hessian = np.zeros((len(theta), len(theta)))
        for j, local in self._local.items():
            span, term = self.spans[j], self.terms[j]
            if term.parameterisation.is_angle.any():
                bends = term.stacked_factor_hessian(theta[span])
                hessian[span, span] = np.tensordot(bends, by_root[local, local])
        return hessian

    @np.errstate(all="ignore")
    def _part_value(self, theta: Array, root: Root, with_hessian: bool, position: int) -> Value:
        """A part's log integral and its gradient, and perhaps Laplace's Hessian."""
        size = len(theta)
        integrand, mode = self.mode(position, theta, root)
        if mode is None or (self.nodes == 1 and flatness(mode) > FLATTEST):
            return Value(-np.inf, np.full(size, np.nan), np.full((size, size), np.nan))
        differences = Differences(integrand, mode)
        chain = LaplaceDerivatives(integrand, mode, differences, self.averages(integrand, mode))
        of_rows = integrand.rows.predictors.sum_gradients(
            np.ones(len(integrand.rows)), np.ascontiguousarray(chain.by_linear.T)
        )
        gradient = np.r_[of_rows, np.tensordot(root.slopes, chain.by_root)] + chain.prior_gradient
        value = Value(chain.llf, gradient, np.zeros((size, size)))
        reached = mode.point.effects + mode.step
        if not with_hessian:
            if solved := self._solved.get(position):
                self._solved[position] = _Solved(theta, reached, solved.slopes)
            return value
        if self.nodes > 1:
            chain = LaplaceDerivatives(integrand, mode, differences, laplace(integrand, mode))
        hessian, mode_slopes = chain.hessian(root.slopes, self.has_own_hessian)
        self._solved[position] = _Solved(theta, reached, mode_slopes)
        return value._replace(hessian=hessian + self._through_charts(theta, chain.by_root))

    def _over_parts(self, work: Callable[[int], Any]) -> list[Any]:
        self.likelihood.family.compile()  # before the threads start
        positions = range(len(self._part_rows))
        with blas_threads_for(self._most_crossed):
            return list(in_threads(work, positions))

    def _sum(self, theta: Array, with_hessian: bool) -> Value:
        work = partial(self._part_value, theta, self.root(theta), with_hessian)
        llf, gradient, hessian = reduce(Value.plus, self._over_parts(work))
        return Value(self.scale * llf, self.scale * gradient, self.scale * hessian)

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        return self._sum(theta, with_hessian=False)[:2]

    def value_at(self, theta: Array) -> float:
        return self.scale * float(self.by_cluster(theta).sum())

    def _steps(self, theta: Array, approximate: Array) -> Array:
        """Columns: short steps that span θ, each about 1e-4 standard errors, within the limits."""
        is_limited = ~self.space.of_latent_terms & np.isfinite(self.space.lower)
        is_near_top = self.space.upper - theta < theta - self.space.lower
        directions = np.diag(np.where(is_limited & is_near_top, -1.0, 1.0))
        square = np.ix_(~is_limited, ~is_limited)
        directions[square] = np.linalg.eigh(approximate[square])[1]
        curvatures = np.abs(np.sum(directions * (approximate @ directions), axis=0))
        return np.asarray(directions * 1e-4 / np.sqrt(np.maximum(curvatures, 1e-2)))

    def __call__(self, theta: Array) -> Value:
        """Under quadrature the Hessian is numerical: differences of the exact gradient."""
        value = self._sum(theta, with_hessian=True)
        if self.nodes == 1 or not self.has_own_hessian or not value.finite():
            return value
        steps = self._steps(theta, value.hessian)
        changes = np.array(
            [self.value_and_gradient(theta + step)[1] - value.gradient for step in steps.T]
        )
        hessian = np.linalg.solve(steps.T, changes) if np.isfinite(changes).all() else changes
        return value._replace(hessian=(hessian + hessian.T) / 2)

    @np.errstate(all="ignore")
    def _part_heights(self, theta: Array, root: Root, position: int) -> Array:
        integrand, mode = self.mode(position, theta, root)
        if mode is None:
            return np.full(integrand.part.clusters, -np.inf)
        return self.averages(integrand, mode).heights

    def by_cluster(self, theta: Array) -> Array:
        """The log integral of each cluster, numbered as `clusters_of` numbers them."""
        work = partial(self._part_heights, theta, self.root(theta))
        return np.concatenate(self._over_parts(work))
