"""The fitted distribution of some rows. A posterior gives the posterior predictive one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.design import Design, Layout
from bayescount.errors import DataWarning, InputError, listing, warn
from bayescount.families.base import Family
from bayescount.families.kernels.jet import seeds
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import PROBABILITY_DRAWS, Jacobian, summary_of_draws
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.numerics.likelihood.patterns import covariate_patterns
from bayescount.postestimation.prediction.averaging import Average, Shape, normal_scores
from bayescount.postestimation.prediction.linear import Linear, effects_choice
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import EqualRows

_MOMENT = Shape()
#: A covariance under a dependence is a double sum, so it is averaged over this many draws.
_COVARIANCE_DRAWS = 100


def _note_new_groups(design: Design, layout: Layout) -> None:
    for group, grouping in zip(design.groups, layout.latent_terms, strict=True):
        if (unseen := np.flatnonzero(grouping.codes < 0)).size:
            names = listing(group.levels.shown(layout.table, unseen), 5)
            warn(
                f"The fit did not see {group.name} {names}. Each is taken as a new group, drawn "
                "from the fitted distribution of groups.",
                DataWarning,
            )


class Predictive:
    """The fitted distribution of some rows."""

    def __init__(self, fit: Fit, linear: Linear, index: pd.Index, effects: str) -> None:
        self.fit = fit
        self.design = fit.design
        self.family = fit.design.family
        self.uncertainty = fit.uncertainty
        self.linear = linear
        self.index = index
        self.effects = effects

    @classmethod
    def of(cls, fit: Fit, data: Any = None, effects: str = "fitted") -> "Predictive":
        """For new rows, or for the fitted ones."""
        design, effects = fit.design, effects_choice(effects)
        layout = design.rows(data, needs_levels=effects == "fitted")
        if effects == "fitted":
            _note_new_groups(design, layout)
        return cls(fit, Linear.of(layout, design.parameters, effects), layout.table.index, effects)

    @classmethod
    def for_checks(cls, fit: Fit) -> "Predictive":
        """For the fitted rows. An effect for each row would fit any count, so is averaged over."""
        is_exact = any(group.has_one_row_each for group in fit.design.groups)
        return cls.of(fit, effects="average" if is_exact else "fitted")

    def take(self, rows: Array | slice) -> "Predictive":
        """The same for a selection of rows."""
        return Predictive(self.fit, self.linear.take(rows), self.index[rows], self.effects)

    def kinds(self, *others: Linear) -> EqualRows | None:
        """For a posterior without groups: the rows that are equal here and in other designs."""
        if self.uncertainty.draws is None or self.design.groups:
            return None
        return covariate_patterns([each.predictors for each in (self.linear, *others)])

    def shifted(self, shift: Array) -> "Predictive":
        """The same with (K, n) added to the linear predictors."""
        return Predictive(self.fit, self.linear.shifted(shift), self.index, self.effects)

    def typical(self) -> "Predictive":
        """The same rows with their open effects at 0."""
        return Predictive(self.fit, replace(self.linear, open=[]), self.index, self.effects)

    def in_new_groups(self) -> Array:
        """Which rows are each in one particular group that the fit did not see."""
        is_open = np.any([each.columns.any(axis=0) for each in self.linear.open], axis=0)
        return np.broadcast_to(is_open & (self.effects == "fitted"), len(self.linear))

    def with_drawn_groups(self, most: int | None = None) -> Iterator[tuple["Predictive", Array]]:
        """Each of a posterior's points, and the rows with their new groups' effects drawn there.

        Every group gets the same normal scores, so that no row's result depends on the others.
        """
        points, typical = self.uncertainty.points(most), self.typical()
        scores = normal_scores(
            len(points), sum(len(each.linear_predictors) for each in self.linear.open)
        )
        for point, score in zip(points, scores, strict=True):
            yield typical.shifted((self.linear.open_root(point) @ score).T), point

    def linear_covariance(self, of_theta: Array) -> Array:
        """(n, K, K): the covariance of each row's fitted linear predictors, given that of θ."""
        linear, uncertainty, size = self.linear, self.uncertainty, self.family.size
        slopes = [linear.jacobian(np.tile(unit, (len(linear), 1))) for unit in np.eye(size)]
        by_theta = np.stack([uncertainty.through_effects(own) for own in slopes], axis=1)
        spread = np.tensordot(by_theta, of_theta, 1) @ by_theta.swapaxes(1, 2)
        for a, b in product(range(size * bool(self.design.groups)), repeat=2):
            of_sum, of_gap = (slopes[a].plus(slopes[b], sign) for sign in (1, -1))
            variance = uncertainty.variances_given_theta
            spread[:, a, b] += (variance(of_sum) - variance(of_gap)) / 4
        return np.asarray(spread)

    def draw(self, generator: np.random.Generator, tables: int) -> Array:
        """New responses for the rows of several tables, each at a random one of the draws."""
        points = self.uncertainty.points()
        chosen = generator.integers(len(points), size=tables)
        arguments = [self.linear.drawn(points[j], generator) for j in chosen]
        return self.family.sample(generator, np.concatenate(arguments))

    def pieces(self, cells_per_row: int) -> Iterator["Predictive"]:
        """The rows, a few at a time."""
        step = max(1, 2_000_000 // cells_per_row)
        return (self.take(slice(at, at + step)) for at in range(0, len(self.linear), step))

    def linear_predictors_of(self, responses: Iterable[int]) -> set[int]:
        """The linear predictors on which the distribution of some responses depends."""
        family, own = self.family, set(responses)
        parameters = enumerate(family.parameters, family.responses)
        return own | {slot for slot, p in parameters if p.response is None or p.response in own}

    def rule(self, point: Array, responses: Iterable[int], shape: Shape = _MOMENT) -> Average:
        """The average over open effects, for a function of only some of the responses."""
        return Average(self.linear, point, self.linear_predictors_of(responses), shape)

    def _means(self, arguments: Array) -> Array:
        return np.column_stack(self.family.moments.mean(*arguments.T))

    def mean_at(self, point: Array) -> Array:
        """(R, n) means at one point."""
        if not self.linear.open_linear_predictors:
            return self._means(self.linear.arguments(point)).T
        each = range(self.family.responses)
        return np.array([self.rule(point, [j]).of(self._means)[:, j] for j in each])

    def mean_derivatives(self, point: Array) -> list[tuple[Array, Array]]:
        """For each response, its mean's gradient and Hessian in each row's linear predictors."""

        def stacked(response: int, arguments: Array) -> Array:
            jet = self.family.moments.mean(*seeds(arguments))[response]
            gradient, hessian = self.linear.predictors.jet_derivatives(arguments, jet)
            return np.concatenate([gradient[:, None], hessian], axis=1)

        each = range(self.family.responses)
        found = [self.rule(point, [j]).of(partial(stacked, j)) for j in each]
        return [(both[:, 0], both[:, 1:]) for both in found]

    def mean_jacobian(self, point: Array) -> Jacobian:
        """The derivatives of the (R, n) means."""
        found = []
        for gradient, hessian in self.mean_derivatives(point):
            slopes = self.linear.jacobian(gradient)
            if self.linear.open_linear_predictors:
                slopes.by_theta[:] += self.linear.through_covariance(point, hessian)
            found.append(slopes)
        return Jacobian.stacked(found)

    def average_mean_jacobian(self, point: Array, share: Array) -> Jacobian:
        """Those of each response's average mean."""
        found = []
        for gradient, hessian in self.mean_derivatives(point):
            slopes = self.linear.total_jacobian(gradient, share)
            if self.linear.open_linear_predictors:
                slopes.by_theta[:] += share @ self.linear.through_covariance(point, hessian)
            found.append(slopes)
        return Jacobian.stacked(found)

    def mean(self) -> Array:
        """(R, n) means."""
        return self.uncertainty.average(self.mean_at)

    @np.errstate(all="ignore")
    def interval_at_once(self, alpha: float) -> tuple[Array, ...]:
        """`mean_interval`, for rows that are few enough."""
        uncertainty, positive = self.uncertainty, not self.family.response_type.is_ordinal
        if not self.in_new_groups().any():
            return uncertainty.summarise(self.mean_at, self.mean_jacobian, alpha, positive)
        # The interval of a new group is for its own mean, which its unknown effects move too.
        if uncertainty.draws is not None:
            drawn = [rows.mean_at(point) for rows, point in self.with_drawn_groups()]
            return self.mean(), *summary_of_draws(np.array(drawn), alpha)[1:]
        typical = self.typical()
        covariance = self.linear.open_covariance(uncertainty.point)
        gradients = np.array([g for g, _ in typical.mean_derivatives(uncertainty.point)])
        further = np.einsum("rnk,nkl,rnl->rn", gradients, covariance, gradients)
        ends = uncertainty.summarise(
            typical.mean_at, typical.mean_jacobian, alpha, positive, further_variance=further
        )
        return self.mean(), *ends[1:]

    def mean_interval(self, alpha: float) -> Array:
        """(4, R, n): the means, their standard errors, and their lower and upper limits."""
        cells = len(self.uncertainty.points()) + max(100, self.linear.size)
        return np.concatenate(
            [piece.interval_at_once(alpha) for piece in self.pieces(cells)], axis=-1
        )

    def _gaps(self, mean: Array, arguments: Array) -> Array:
        return np.asarray(self._means(arguments).T - np.tile(mean, len(arguments) // mean.shape[1]))

    def variances(self) -> tuple[Array, Array]:
        """Means and variances, both (R, n), by the law of total variance."""
        mean, each = self.mean(), range(self.family.responses)

        def squares(arguments: Array) -> Array:
            return (self.family.variances(*arguments.T) + self._gaps(mean, arguments) ** 2).T

        def spread(point: Array) -> Array:
            if not self.linear.open_linear_predictors:
                return squares(self.linear.arguments(point)).T
            return np.array([self.rule(point, [j]).of(squares)[:, j] for j in each])

        scale = (
            self.uncertainty.dispersion / self.design.sample.weights.unit
            if not self.family.response_type.has_likelihood
            else 1
        )
        return mean, scale * self.uncertainty.average(spread)

    def moments(self) -> tuple[Array, Array]:
        """Means (R, n) and covariances (R, R, n), likewise."""
        if self.family.responses == 1:
            mean, variance = self.variances()
            return mean, variance[None]
        mean, each = self.mean(), range(self.family.responses)

        def squares(arguments: Array) -> Array:
            gap = self._gaps(mean, arguments)
            return (np.array(self.family.moments.covariance(*arguments.T)) + gap * gap[:, None]).T

        def spread(point: Array) -> Array:
            if not self.linear.open_linear_predictors:
                return squares(self.linear.arguments(point)).T
            found = np.empty((len(mean), *mean.shape))
            for j, k in combinations_with_replacement(each, 2):
                found[j, k] = found[k, j] = self.rule(point, [j, k]).of(squares)[:, j, k]
            return found

        if not self.family.moments.variances:
            return mean, self.uncertainty.average(spread)
        nodes = len(self.rule(self.uncertainty.point, each).weights)
        sums = len(self.linear) * nodes * len(self.uncertainty.points(_COVARIANCE_DRAWS))
        remedy = "Ask for fewer rows, or use simulate()."
        limits.require_within(sums, limits.COVARIANCES, "Covariances under a dependence", remedy)
        return mean, self.uncertainty.average(spread, _COVARIANCE_DRAWS)

    def counts(self) -> Array:
        """(n, R), for the fitted rows: the counts, with a censored one at its expected value."""
        likelihood = self.design.likelihood
        if likelihood.ends is None:
            return likelihood.y
        return expected_counts(likelihood, self.linear.arguments(self.uncertainty.point))

    def probabilities(self, chances: "Chances") -> Array:
        """(n, W), averaged over a posterior."""
        self.family.require_distribution("A probability")
        cells, uncertainty = len(self.linear) * chances.shape.width, self.uncertainty
        remedy = "Ask for fewer rows, or a lower max_count."
        limits.require_within(cells, limits.TABLE_CELLS, "Probabilities to return", remedy)
        points = len(uncertainty.points(PROBABILITY_DRAWS))
        nodes = len(self.rule(uncertainty.point, chances.responses, chances.shape).weights)
        limits.require_within(cells * points * nodes, limits.PROBABILITIES, "Probabilities", remedy)
        return np.concatenate(
            [
                uncertainty.average(partial(chances, piece), PROBABILITY_DRAWS)
                for piece in self.pieces(chances.shape.width)
            ]
        )

    def marginal(self, response: int, largest: int) -> Array:
        """(n, largest + 1) probabilities of one response."""
        return self.probabilities(Chances.marginal(self.family, response, largest))

    def frequencies(self, response: int, largest: int) -> Array:
        """For the fitted rows: the expected number of observations at each count."""
        weights, step = self.design.weights.frequencies, max(1, 10**6 // (largest + 1))
        pieces = (slice(at, at + step) for at in range(0, len(weights), step))
        return np.sum(
            [weights[r] @ self.take(r).marginal(response, largest) for r in pieces], axis=0
        )

    def joint(self, counts: Sequence[Any]) -> Array:
        """Each row's probabilities of all combinations of counts, the last varying fastest."""
        return self.probabilities(Chances.joint(self.family, counts))

    def reach(self, response: int) -> int:
        """A count above the observed ones, with under 1e-6 beyond it in the widest rows."""
        if self.family.response_type.is_ordinal:
            return len(self.family.response_type.levels) - 1
        mean, variance = self.variances()
        spread = np.nan_to_num(mean[response] + 6 * np.sqrt(variance[response]))
        widest, largest = self.take(np.argsort(spread)[-3:]), int(min(spread.max(), 1e12)) + 4
        for _ in range(4):  # a very heavy tail is cut short
            largest *= 2
            tail = widest.marginal(response, largest)[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
            if tail[largest * 3 // 4] < 1e-7:
                break
        return max(int((tail > 1e-6).sum()), int(self.design.likelihood.y[:, response].max()))


@dataclass(frozen=True)
class Chances:
    """Some probabilities of each row, as a function of the rows and a point."""

    of_arguments: Callable[[Array], Array]
    responses: Sequence[int]
    shape: Shape

    @classmethod
    def marginal(cls, family: Family, response: int, largest: int) -> "Chances":
        """Of one response's counts up to `largest`."""
        function = partial(family.marginal_pmf, response, largest)
        return cls(function, [response], Shape.of_probabilities(largest, largest + 1))

    @classmethod
    def joint(cls, family: Family, counts: Sequence[Any]) -> "Chances":
        """Of all combinations of some counts of each response."""
        size, remedy = math.prod(map(len, counts)), "Give a lower max_count."
        limits.require_within(size, limits.TABLE_CELLS, "Combinations of counts", remedy)
        outcomes = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(size, -1)
        shape = Shape.of_probabilities(outcomes.max(), size)
        return cls(partial(family.pmf_at, outcomes), range(len(counts)), shape)

    def __call__(self, rows: Predictive, point: Array) -> Array:
        found = rows.rule(point, self.responses, self.shape).of(self.of_arguments)
        if rows.family.constraints and (is_blank := ~found.any(axis=1)).any():
            _require_within_limits(rows.take(is_blank), point)
        return found


def _require_within_limits(rows: Predictive, point: Array) -> None:
    """A limit holds in the fitted rows, but new ones can be beyond it."""
    family, columns = rows.family, rows.linear.arguments(point).T
    for constraint in family.constraints:
        if (is_beyond := np.min(family.slack(columns, [constraint]), axis=0) < -1e-3).any():
            raise InputError(
                f"The row with index {rows.index[int(is_beyond.argmax())]!r} breaks the limit "
                f"{constraint.text}, which the fitted rows keep. It has a mean, but no pmf."
            )
