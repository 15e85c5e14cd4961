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
from bayescount.fits.paths import Paths, feeds_back, fitted_paths
from bayescount.fits.uncertainty import PROBABILITY_DRAWS, Jacobian, summary_of_draws
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.numerics.likelihood.patterns import covariate_patterns
from bayescount.postestimation.prediction.averaging import (
    IntegrandShape,
    TrapezoidRule,
    normal_scores,
)
from bayescount.postestimation.prediction.linear import Linear, effects_choice
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import EqualRows

_MOMENT = IntegrandShape()
#: The covariance of dependent responses is a double sum, so it is averaged over only so many draws.
_COVARIANCE_DRAWS = 100


def _note_new_groups(design: Design, layout: Layout) -> None:
    for group, term in zip(design.groups, layout.latent_terms, strict=True):
        if (unseen := np.flatnonzero(term.codes < 0)).size:
            names = listing(group.levels.shown(layout.table, unseen), 5)
            how = "Each is taken as a new group, drawn from the fitted distribution of groups."
            if group.series:
                how = (
                    "The latent series is taken as unknown there, whatever its fitted values were. "
                    "To continue it from those, use forecast()."
                )
            warn(f"The fit did not see {group.name} {names}. {how}", DataWarning)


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
        """The distribution of new rows, or with `data=None` of the fitted ones."""
        design, effects = fit.design, effects_choice(effects)
        layout = design.rows(data, needs_levels=effects == "fitted")
        if effects == "fitted":
            _note_new_groups(design, layout)
        return cls(fit, Linear.of(layout, design.parameters, effects), layout.table.index, effects)

    @classmethod
    def for_checks(cls, fit: Fit) -> "Predictive":
        """The distribution that the fitted rows are checked against.

        An observation-level random effect would fit any count. So if the model has one, the random
        effects are marginalised.
        """
        is_exact = any(group.has_one_row_each for group in fit.design.groups)
        return cls.of(fit, effects="average" if is_exact else "fitted")

    def take(self, rows: Array | slice) -> "Predictive":
        """The distribution of a selection of rows."""
        return Predictive(self.fit, self.linear.take(rows), self.index[rows], self.effects)

    def covariate_patterns(self, *others: Linear) -> EqualRows | None:
        """The sets of rows that are equal both here and in some other linear predictors.

        They are sought only for a posterior without random effects. Otherwise this is None.
        """
        if self.uncertainty.draws is None or self.design.groups:
            return None
        return covariate_patterns([each.predictors for each in (self.linear, *others)])

    def shifted(self, shift: Array) -> "Predictive":
        """The distribution with (K, n) added to the linear predictors."""
        return Predictive(self.fit, self.linear.shifted(shift), self.index, self.effects)

    def typical(self) -> "Predictive":
        """The distribution in a typical group: with the marginalised effects at 0."""
        return Predictive(self.fit, replace(self.linear, marginalised=[]), self.index, self.effects)

    def in_new_groups(self) -> Array:
        """Which rows are each in one particular group that the fit did not see."""
        is_marginalised = np.any(
            [term.columns.any(axis=0) for term in self.linear.marginalised], axis=0
        )
        return np.broadcast_to(is_marginalised & (self.effects == "fitted"), len(self.linear))

    def with_drawn_groups(self, most: int | None = None) -> Iterator[tuple["Predictive", Array]]:
        """Each of a posterior's points, and the rows with their new groups' effects drawn there.

        Every group gets the same normal scores, so that no row's result depends on the others.
        """
        points, typical = self.uncertainty.points(most), self.typical()
        scores = normal_scores(
            len(points), sum(len(term.linear_predictors) for term in self.linear.marginalised)
        )
        for point, score in zip(points, scores, strict=True):
            yield typical.shifted((self.linear.marginalised_factor(point) @ score).T), point

    def linear_covariance(self, of_theta: Array) -> Array:
        """The covariance (n, K, K) of each row's fitted linear predictors, given that of θ."""
        linear, uncertainty, size = self.linear, self.uncertainty, self.family.size
        jacobians = [linear.jacobian(np.tile(unit, (len(linear), 1))) for unit in np.eye(size)]
        by_theta = np.stack(
            [uncertainty.through_effects(jacobian) for jacobian in jacobians], axis=1
        )
        covariance = np.tensordot(by_theta, of_theta, 1) @ by_theta.swapaxes(1, 2)
        for a, b in product(range(size * bool(self.design.groups)), repeat=2):
            of_sum, of_difference = (jacobians[a].plus(jacobians[b], sign) for sign in (1, -1))
            variance = uncertainty.variances_given_theta
            covariance[:, a, b] += (variance(of_sum) - variance(of_difference)) / 4
        return np.asarray(covariance)

    def draw(self, generator: np.random.Generator, tables: int) -> Array:
        """Simulate some tables of the rows' responses, each at a randomly chosen point."""
        points = self.uncertainty.points()
        chosen = generator.integers(len(points), size=tables)
        arguments = [self.linear.drawn(points[j], generator) for j in chosen]
        return self.family.sample(generator, np.concatenate(arguments))

    def paths(self, points: Array, generator: np.random.Generator) -> Paths:
        """For the fitted rows of a model with lagged counts: a whole path at each point."""
        effects = np.array([self.linear.effects(point, generator) for point in points])
        return fitted_paths(self.design, points, effects, generator)

    def simulate(self, generator: np.random.Generator, tables: int) -> Array:
        """Like `draw`, but the fitted rows follow their own simulated past.

        New rows keep the lagged counts that they come with, and so are one step ahead of those.
        """
        if (
            not feeds_back(self.design)
            or self.linear.predictors is not self.design.likelihood.predictors
        ):
            return self.draw(generator, tables)
        points = self.uncertainty.points()
        counts = self.paths(points[generator.integers(len(points), size=tables)], generator).counts
        return counts.reshape(-1, self.family.responses)

    def pieces(self, cells_per_row: int) -> Iterator["Predictive"]:
        """The rows, a few at a time."""
        step = max(1, 2_000_000 // cells_per_row)
        return (self.take(slice(at, at + step)) for at in range(0, len(self.linear), step))

    def linear_predictors_of(self, responses: Iterable[int]) -> set[int]:
        """The linear predictors on which the distribution of some responses depends."""
        family, own = self.family, set(responses)
        parameters = enumerate(family.parameters, family.responses)
        return own | {k for k, p in parameters if p.response is None or p.response in own}

    def rule(
        self, point: Array, responses: Iterable[int], shape: IntegrandShape = _MOMENT
    ) -> TrapezoidRule:
        """The quadrature over marginalised effects, for a function of some of the responses."""
        return TrapezoidRule(self.linear, point, self.linear_predictors_of(responses), shape)

    def _means(self, arguments: Array) -> Array:
        return np.column_stack(self.family.moments.mean(*arguments.T))

    def mean_at(self, point: Array) -> Array:
        """The means (R, n) at one point."""
        if not self.linear.marginalised_predictors:
            return self._means(self.linear.arguments(point)).T
        each = range(self.family.responses)
        return np.array([self.rule(point, [j]).average(self._means)[:, j] for j in each])

    def mean_derivatives(self, point: Array) -> list[tuple[Array, Array]]:
        """For each response, its mean's gradient and Hessian in each row's linear predictors."""

        def stacked(response: int, arguments: Array) -> Array:
            jet = self.family.moments.mean(*seeds(arguments))[response]
            gradient, hessian = self.linear.predictors.jet_derivatives(arguments, jet)
            return np.concatenate([gradient[:, None], hessian], axis=1)

        each = range(self.family.responses)
        found = [self.rule(point, [j]).average(partial(stacked, j)) for j in each]
        return [(both[:, 0], both[:, 1:]) for both in found]

    def mean_jacobian(self, point: Array) -> Jacobian:
        """The Jacobian of the means (R, n)."""
        found = []
        for gradient, hessian in self.mean_derivatives(point):
            jacobian = self.linear.jacobian(gradient)
            if self.linear.marginalised_predictors:
                jacobian.by_theta[:] += self.linear.variance_component_gradient(point, hessian)
            found.append(jacobian)
        return Jacobian.stacked(found)

    def average_mean_jacobian(self, point: Array, share: Array) -> Jacobian:
        """The Jacobian of each response's mean, averaged over the rows with weights `share`."""
        found = []
        for gradient, hessian in self.mean_derivatives(point):
            jacobian = self.linear.total_jacobian(gradient, share)
            if self.linear.marginalised_predictors:
                jacobian.by_theta[:] += share @ self.linear.variance_component_gradient(
                    point, hessian
                )
            found.append(jacobian)
        return Jacobian.stacked(found)

    def mean(self) -> Array:
        """The means (R, n), at the estimate or averaged over a posterior."""
        return self.uncertainty.average(self.mean_at)

    @np.errstate(all="ignore")
    def interval_at_once(self, alpha: float) -> tuple[Array, ...]:
        """The means, standard errors and intervals of rows that are few enough for one pass."""
        uncertainty, positive = self.uncertainty, self.family.response_type.has_rates
        if not self.in_new_groups().any():
            return uncertainty.summarise(self.mean_at, self.mean_jacobian, alpha, positive)
        # The interval of a new group is for its own mean, which its unknown effects move too.
        if uncertainty.draws is not None:
            drawn = [rows.mean_at(point) for rows, point in self.with_drawn_groups()]
            return self.mean(), *summary_of_draws(np.array(drawn), alpha)[1:]
        typical = self.typical()
        covariance = self.linear.marginalised_covariance(uncertainty.point)
        gradients = np.array([g for g, _ in typical.mean_derivatives(uncertainty.point)])
        further = np.einsum("rnk,nkl,rnl->rn", gradients, covariance, gradients)
        ends = uncertainty.summarise(
            typical.mean_at, typical.mean_jacobian, alpha, positive, further_variance=further
        )
        return self.mean(), *ends[1:]

    def mean_interval(self, alpha: float) -> Array:
        """The means, their standard errors and their intervals' two ends, of shape (4, R, n)."""
        cells = len(self.uncertainty.points()) + max(100, self.linear.size)
        return np.concatenate(
            [piece.interval_at_once(alpha) for piece in self.pieces(cells)], axis=-1
        )

    def _deviations(self, mean: Array, arguments: Array) -> Array:
        return np.asarray(self._means(arguments).T - np.tile(mean, len(arguments) // mean.shape[1]))

    def variances(self) -> tuple[Array, Array]:
        """Means and variances, both (R, n), by the law of total variance."""
        mean, each = self.mean(), range(self.family.responses)

        def squares(arguments: Array) -> Array:
            return (self.family.variances(*arguments.T) + self._deviations(mean, arguments) ** 2).T

        def variance_at(point: Array) -> Array:
            if not self.linear.marginalised_predictors:
                return squares(self.linear.arguments(point)).T
            return np.array([self.rule(point, [j]).average(squares)[:, j] for j in each])

        scale = 1.0
        if self.family.response_type.has_estimated_scale:
            scale = self.uncertainty.dispersion / self.design.sample.weights.unit
        return mean, scale * self.uncertainty.average(variance_at)

    def moments(self) -> tuple[Array, Array]:
        """Means (R, n) and covariances (R, R, n), by the law of total covariance."""
        if self.family.responses == 1:
            mean, variance = self.variances()
            return mean, variance[None]
        mean, each = self.mean(), range(self.family.responses)

        def squares(arguments: Array) -> Array:
            deviation = self._deviations(mean, arguments)
            return (
                np.array(self.family.moments.covariance(*arguments.T))
                + deviation * deviation[:, None]
            ).T

        def covariance_at(point: Array) -> Array:
            if not self.linear.marginalised_predictors:
                return squares(self.linear.arguments(point)).T
            found = np.empty((len(mean), *mean.shape))
            for j, k in combinations_with_replacement(each, 2):
                found[j, k] = found[k, j] = self.rule(point, [j, k]).average(squares)[:, j, k]
            return found

        if not self.family.moments.variances:
            return mean, self.uncertainty.average(covariance_at)
        nodes = len(self.rule(self.uncertainty.point, each).weights)
        sums = len(self.linear) * nodes * len(self.uncertainty.points(_COVARIANCE_DRAWS))
        remedy = "Ask for fewer rows, or use simulate()."
        limits.require_within(sums, limits.COVARIANCES, "Covariances under a dependence", remedy)
        return mean, self.uncertainty.average(covariance_at, _COVARIANCE_DRAWS)

    def counts(self) -> Array:
        """The fitted rows' counts (n, R), with a censored one at its expected value."""
        likelihood = self.design.likelihood
        if likelihood.ends is None:
            return likelihood.y
        return expected_counts(likelihood, self.linear.arguments(self.uncertainty.point))

    def probabilities(self, function: "Probabilities") -> Array:
        """W probabilities of each row, (n, W), at the estimate or averaged over a posterior."""
        self.family.require_distribution("A probability")
        cells, uncertainty = len(self.linear) * function.shape.width, self.uncertainty
        remedy = "Ask for fewer rows, or a lower max_count."
        limits.require_within(cells, limits.TABLE_CELLS, "Probabilities to return", remedy)
        points = len(uncertainty.points(PROBABILITY_DRAWS))
        nodes = len(self.rule(uncertainty.point, function.responses, function.shape).weights)
        limits.require_within(cells * points * nodes, limits.PROBABILITIES, "Probabilities", remedy)
        return np.concatenate(
            [
                uncertainty.average(partial(function, piece), PROBABILITY_DRAWS)
                for piece in self.pieces(function.shape.width)
            ]
        )

    def marginal(self, response: int, largest: int) -> Array:
        """The marginal pmf of one response, of shape (n, largest + 1)."""
        return self.probabilities(Probabilities.marginal(self.family, response, largest))

    def frequencies(self, response: int, largest: int) -> Array:
        """The expected number of the fitted observations at each count up to `largest`."""
        weights, step = self.design.weights.frequencies, max(1, 10**6 // (largest + 1))
        pieces = (slice(at, at + step) for at in range(0, len(weights), step))
        return np.sum(
            [weights[r] @ self.take(r).marginal(response, largest) for r in pieces], axis=0
        )

    def joint(self, counts: Sequence[Any]) -> Array:
        """Each row's probabilities of all combinations of counts, the last varying fastest."""
        return self.probabilities(Probabilities.joint(self.family, counts))

    def largest_count(self, response: int) -> int:
        """The count at which to end a pmf, which is no less than any observed count.

        The rows with the widest distributions have a probability under 1e-6 beyond it.
        """
        if self.family.response_type.is_ordinal:
            return len(self.family.response_type.levels) - 1
        mean, variance = self.variances()
        extent = np.nan_to_num(mean[response] + 6 * np.sqrt(variance[response]))
        widest, largest = self.take(np.argsort(extent)[-3:]), int(min(extent.max(), 1e12)) + 4
        for _ in range(4):  # a very heavy tail is cut short
            largest *= 2
            tail = widest.marginal(response, largest)[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
            if tail[largest * 3 // 4] < 1e-7:
                break
        return max(int((tail > 1e-6).sum()), int(self.design.likelihood.y[:, response].max()))


@dataclass(frozen=True)
class Probabilities:
    """Some probabilities of each row, as a function of the rows and a point."""

    of_arguments: Callable[[Array], Array]
    responses: Sequence[int]
    shape: IntegrandShape

    @classmethod
    def marginal(cls, family: Family, response: int, largest: int) -> "Probabilities":
        """The marginal pmf of one response, at the counts up to `largest`."""
        function = partial(family.marginal_pmf, response, largest)
        return cls(function, [response], IntegrandShape.of_probabilities(largest, largest + 1))

    @classmethod
    def joint(cls, family: Family, counts: Sequence[Any]) -> "Probabilities":
        """The joint pmf, at all combinations of some counts of each response."""
        size, remedy = math.prod(map(len, counts)), "Give a lower max_count."
        limits.require_within(size, limits.TABLE_CELLS, "Combinations of counts", remedy)
        outcomes = np.stack(np.meshgrid(*counts, indexing="ij"), axis=-1).reshape(size, -1)
        shape = IntegrandShape.of_probabilities(outcomes.max(), size)
        return cls(partial(family.pmf_at, outcomes), range(len(counts)), shape)

    def __call__(self, rows: Predictive, point: Array) -> Array:
        found = rows.rule(point, self.responses, self.shape).average(self.of_arguments)
        if rows.family.constraints and (is_blank := ~found.any(axis=1)).any():
            _require_feasible(rows.take(is_blank), point)
        return found


def _require_feasible(rows: Predictive, point: Array) -> None:
    """Refuse new rows that break a constraint of the family, which the fitted rows keep."""
    family, columns = rows.family, rows.linear.arguments(point).T
    for constraint in family.constraints:
        if (is_beyond := np.min(family.slack(columns, [constraint]), axis=0) < -1e-3).any():
            raise InputError(
                f"The row with index {rows.index[int(is_beyond.argmax())]!r} breaks the limit "
                f"{constraint.text}, which the fitted rows keep. It has a mean, but no pmf."
            )
