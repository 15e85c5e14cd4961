"""The objective whose effects are integrated out. θ is the rows' parameters, then each chart's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayescount import limits
from bayescount.latent.covariance import Chart
from bayescount.numerics.laplace.derivatives import Chain, Differences
from bayescount.numerics.laplace.modes import Integrand, Mode
from bayescount.numerics.laplace.parts import (
    DENSE_EFFECTS,
    Grouping,
    Part,
    add_all_effects,
    clusters_of,
    spans,
    split,
)
from bayescount.numerics.laplace.quadrature import Averages, gauss_hermite, laplace
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.secant import Secant
from bayescount.support.compilation import Array
from bayescount.support.threads import blas_threads_for, in_threads

#: Where a search starts each standard deviation, on the link scale.
_FIRST_DEVIATION = 0.5
#: Where a further search on a map starts an SD at least, and φ's angle.
_SMALL_DEVIATION, _NEAR_LIMIT = 0.1, 1.52
#: A map of up to this many areas always gets those searches.
_SMALL_MAP = 500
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


class Integrated(Objective):
    """ln ∫ Π P(yᵢ | b) φ(b) db, by `nodes` adaptive Gauss-Hermite nodes. One node is Laplace."""

    def __init__(
        self,
        likelihood: Likelihood,
        groupings: Sequence[Grouping],
        nodes: int = 1,
        scale: float = 1,
    ) -> None:
        self.likelihood = likelihood
        self.groupings = list(groupings)
        self.nodes = nodes
        self.scale = scale
        self.has_own_hessian = True
        charts, fixed = [grouping.chart for grouping in groupings], len(likelihood.lower)
        #: Where each grouping's coordinates stand in θ.
        self.spans = spans([chart.size for chart in charts], fixed)
        self.lower = np.concatenate([likelihood.lower, *(chart.lower for chart in charts)])
        self.upper = np.concatenate([likelihood.upper, *(chart.upper for chart in charts)])
        self.log_scaled = np.pad(likelihood.unbounded_variances, (0, len(self.lower) - fixed))
        #: The groupings as a part has them, with the largest first.
        self.order = sorted(range(len(charts)), key=lambda j: -groupings[j].size)
        self.has_field = any(grouping.field for grouping in groupings)
        widths = [charts[j].effects * (1 + charts[j].is_spatial) for j in self.order]
        self._local = dict(zip(self.order, spans(widths), strict=True))
        self._solved: dict[int, _Solved] = {}

    def __reduce__(self) -> tuple:
        return Integrated, (self.likelihood, self.groupings, self.nodes, self.scale)

    @cached_property
    def parts(self) -> list[Part]:
        """The sets of rows that are integrated apart."""
        parts = split([self.groupings[j].latent() for j in self.order])
        longest, slots = max(len(part.rows) for part in parts), self.likelihood.family.size
        cells = longest * len(self.lower) * max(slots, len(parts[0].slots) ** 2)
        what = "Rows that groups tie together, times parameters and effects"
        limits.require_within(cells, limits.TABLE_CELLS * 3, what, "Use fewer terms.")
        return parts

    @cached_property
    def _part_rows(self) -> list[Likelihood]:
        return list(in_threads(self.likelihood.take, [part.rows for part in self.parts]))

    def _like(self, likelihood: Likelihood, groupings: list[Grouping], nodes: int) -> "Integrated":
        """Another objective on the same levels of the same rows, which can share the split."""
        other = Integrated(likelihood, groupings, nodes, self.scale)
        vars(other)["parts"] = self.parts
        return other

    def with_likelihood(self, likelihood: Likelihood) -> "Integrated":
        return self._like(likelihood, self.groupings, self.nodes)

    def with_nodes(self, nodes: int) -> "Integrated":
        """The same integral by another rule."""
        other = self._like(self.likelihood, self.groupings, nodes)
        vars(other).update(_part_rows=self._part_rows, _solved=self._solved)
        return other

    def roughly_curved(self) -> Objective | None:
        """Its Hessian is Laplace's, and takes crossed effects as independent given the data."""
        is_costly = self.nodes > 1 or self._most_crossed > DENSE_EFFECTS or self.has_field
        if not self.has_own_hessian or not is_costly:
            return None
        other = self.with_nodes(self.nodes)
        other.has_own_hessian = False
        return Secant(other)

    @property
    def _most_crossed(self) -> int:
        return max(part.dense_effects for part in self.parts)

    def with_chart(self, position: int, chart: Chart) -> "Integrated":
        """The same integral, in other coordinates for one grouping."""
        groupings = list(self.groupings)
        groupings[position] = replace(groupings[position], chart=chart)
        return self._like(self.likelihood, groupings, self.nodes)

    def take(self, rows: Array, weights: Array | None = None) -> "Integrated":
        groupings = [grouping.compact(rows)[0] for grouping in self.groupings]
        return Integrated(self.likelihood.take(rows, weights), groupings, self.nodes, self.scale)

    def pilot(self, rows: int) -> "tuple[Integrated, float] | None":
        """Whole clusters are sampled, since a group cannot be split."""
        clusters = clusters_of(self.groupings)
        count = int(clusters.max()) + 1
        wanted = max(rows * count // len(clusters), _FEWEST_PILOT_CLUSTERS)
        if 4 * wanted > count or rows < 10 * len(self.lower):
            return None
        is_chosen = np.random.default_rng(0).permutation(count) < wanted
        sample = self.take(np.flatnonzero(is_chosen[clusters]))
        sample.scale = count / wanted
        return sample, wanted / count

    @property
    def noise(self) -> float:
        return self.scale * (4 * self.likelihood.noise + 1e-11)

    @cached_property
    def of_groups(self) -> Array:
        return np.arange(len(self.lower)) >= len(self.likelihood.lower)

    def completed(self, theta: Array) -> Array:
        starts = [_FIRST_DEVIATION * ~grouping.chart.is_angle for grouping in self.groupings]
        return np.concatenate([theta, *starts])

    def rival_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        """A map's φ can have a maximum at each limit, and an SD of 0 can be one at some φ only."""
        starts = []
        for grouping, span in zip(self.groupings, self.spans, strict=True):
            if grouping.field and (is_doubtful or grouping.levels <= _SMALL_MAP):
                start, own = theta.copy(), theta[span]
                start[span] = np.where(grouping.chart.is_angle, own, own.clip(_SMALL_DEVIATION))
                is_share = np.arange(len(theta)) == span.stop - 1
                starts += [np.where(is_share, side * _NEAR_LIMIT, start) for side in (-1, 1)]
        return starts

    def folded(self, theta: Array) -> Array:
        folded = theta.copy()
        for grouping, span in zip(self.groupings, self.spans, strict=True):
            folded[span] = grouping.chart.matching(grouping.chart, theta[span])
        return folded

    def idle(self, theta: Array) -> Array:
        idle = np.zeros(len(theta), bool)
        for grouping, span in zip(self.groupings, self.spans, strict=True):
            idle[span] = grouping.chart.idle(theta[span])
        return idle

    def draw_effects(self, theta: Array, generator: np.random.Generator) -> Array:
        """New effects (..., m) for every level, for θ along the last axis."""
        pieces = [
            grouping.drawn(theta[..., span], generator).reshape(*theta.shape[:-1], -1)
            for grouping, span in zip(self.groupings, self.spans, strict=True)
        ]
        return np.concatenate(pieces, axis=-1)

    def linear(self, theta: Array, effects: Array) -> Array:
        """The linear predictors (K, n), given the effects."""
        linear = self.likelihood.predictors.linear(theta)
        add_all_effects(self.groupings, linear, effects)
        return linear

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        """New effects for every level, then new responses."""
        linear = self.linear(theta, self.draw_effects(theta, generator))
        return self.likelihood.family.sample(generator, self.likelihood.predictors.linked(linear))

    def places(self, part: Part) -> Array:
        """Which of all groupings' effects each of a part's adds to. A v and a u add to the same."""
        ranges, places = spans([grouping.size for grouping in self.groupings]), []
        for j, own, latent in zip(self.order, part.origins, part.groupings, strict=True):
            width = self.groupings[j].chart.effects
            places.append(ranges[j].start + own // len(latent.slots) * width + own % width)
        return np.concatenate(places)

    def root(self, theta: Array) -> Root:
        """Λ at θ."""
        charts = {j: self.groupings[j].chart.latent for j in self.order}
        matrix = block_diag(*(chart.root(theta[self.spans[j]]) for j, chart in charts.items()))
        slopes = np.zeros((len(theta), *matrix.shape))
        for j, local in self._local.items():
            slopes[self.spans[j], local, local] = charts[j].slopes(theta[self.spans[j]])
        return Root(matrix, slopes[self.of_groups])

    def mode(self, position: int, theta: Array, root: Root) -> tuple[Integrand, Mode | None]:
        """One part's integrand and its mode."""
        part, solved = self.parts[position], self._solved.get(position)
        integrand = Integrand(part, self._part_rows[position], theta, root.matrix)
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
            span, chart = self.spans[j], self.groupings[j].chart
            if chart.is_angle.any():
                bends = chart.latent.bends(theta[span])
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
        chain = Chain(integrand, mode, differences, self.averages(integrand, mode))
        of_rows = integrand.rows.predictors.sum_gradients(
            np.ones(len(integrand.rows)), np.ascontiguousarray(chain.by_linear.T)
        )
        gradient = np.r_[of_rows, np.tensordot(root.slopes, chain.by_root)]
        value = Value(chain.llf, gradient, np.zeros((size, size)))
        reached = mode.point.effects + mode.step
        if not with_hessian:
            if solved := self._solved.get(position):
                self._solved[position] = _Solved(theta, reached, solved.slopes)
            return value
        if self.nodes > 1:
            chain = Chain(integrand, mode, differences, laplace(integrand, mode))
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

    def slope(self, theta: Array) -> tuple[float, Array]:
        return self._sum(theta, with_hessian=False)[:2]

    def height(self, theta: Array) -> float:
        return self.scale * float(self.by_cluster(theta).sum())

    def _steps(self, theta: Array, approximate: Array) -> Array:
        """Columns: short steps that span θ, each about 1e-4 standard errors, within the limits."""
        is_limited = ~self.of_groups & np.isfinite(self.lower)
        is_near_top = self.upper - theta < theta - self.lower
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
        changes = np.array([self.slope(theta + step)[1] - value.gradient for step in steps.T])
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
