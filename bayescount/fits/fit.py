"""The one record that tests, predictions, plots and saving work on."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.fits.outcome import Outcome
from bayescount.fits.uncertainty import Uncertainty
from bayescount.numerics.laplace.conditional import Conditional, conditional_at, with_effects
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.starts import feasible
from bayescount.support.compilation import Array

SANDWICHES = ("robust", "cluster", "hac")


class Covariance(NamedTuple):
    """A covariance other than the inverse observed information, in working coordinates."""

    kind: str
    matrix: Array
    #: Directions (k, b) in which a sandwich cannot estimate the variance, such as one that a single
    #: row or cluster determines. Each is one standard error long.
    blind: Array | None = None
    #: The number of clusters behind a cluster-robust sandwich, if it is known.
    clusters: int | None = None

    def degrees_of_freedom(self, design: Design) -> int | None:
        """The degrees of freedom of Wald tests and intervals, or None if they use the normal."""
        if self.clusters is not None:
            return self.clusters - 1
        if design.response_type.has_estimated_scale:
            return design.nobs - len(design.parameters)
        return None


def pearson_chi2(likelihood: Likelihood, theta: Array) -> float:
    """Σ w (y - mean)² / variance, for one response.

    A censored count adds the expected value of its term, given its range.
    """
    family, arguments = likelihood.family, likelihood.predictors.arguments(theta)
    [mean], [variance] = family.moments.mean(*arguments.T), family.variances(*arguments.T)
    [counts] = expected_counts(likelihood, arguments).T
    hidden = expected_counts(likelihood, arguments, 2)[:, 0] - counts**2  # within a censored range
    squares = ((counts - mean) ** 2 + hidden) / np.maximum(variance, 1e-300)
    return float(likelihood.weights @ squares)


def total_pearson_chi2(design: Design, params: Array) -> float:
    """Pearson's χ² over all rows of a design without random effects, at reported parameters."""
    work = partial(pearson_chi2, theta=design.parameters.working(params))
    return float(design.summed(work, f"Pearson's χ² at {params.tolist()}", keep=True))


def dispersion(design: Design, params: Array, cov_type: str) -> float:
    """For a quasi fit, Pearson's χ² per degree of freedom. For any other, 1."""
    if cov_type != "quasi" and not design.response_type.has_estimated_scale:
        return 1.0
    return total_pearson_chi2(design, params) / (design.nobs - len(params))


@dataclass(frozen=True, eq=False)
class Fit:
    """A design, and what is known of its parameters."""

    design: Design
    #: The reported estimates, or the posterior means.
    params: Array
    uncertainty: Uncertainty

    @property
    def theta(self) -> Array:
        """The estimates, or the posterior means, in working coordinates."""
        return self.uncertainty.theta

    @property
    def rows(self) -> Likelihood:
        """The fitted rows, with any fitted random effects as offsets."""
        if not self.design.groups:
            return self.design.likelihood
        return with_effects(self.design.integrated, self.uncertainty.effects.values)

    @classmethod
    def of_draws(cls, design: Design, draws: Array, effects: Array) -> "Fit":
        """A posterior, from draws of the reported parameters (S, k) and of the effects (S, m)."""
        thetas = design.parameters.working(draws)
        centre = feasible(design.objective, thetas.mean(axis=0))
        covariance = np.atleast_2d(np.cov(thetas.T, ddof=0))
        points = np.hstack([thetas, effects])
        find = partial(Conditional.of_draws, *np.hsplit(points, [len(centre)]))
        uncertainty = Uncertainty(
            centre, covariance, covariance, points, find_effects=find if design.groups else None
        )
        return cls(design, draws.mean(axis=0), uncertainty)


@dataclass(frozen=True, eq=False)
class Estimate(Fit):
    """A fit at a maximum."""

    outcome: Outcome
    cov_type: str
    #: The number of clusters, for a cluster-robust covariance.
    clusters: int | None = None

    @classmethod
    def of(cls, design: Design, outcome: Outcome, chosen: Covariance | None = None) -> "Estimate":
        """The estimate where a search ended. The default covariance is the inverse information."""
        chosen = chosen or Covariance("observed", outcome.covariance)
        theta = design.parameters.working(outcome.params)
        uncertainty = Uncertainty(
            theta,
            chosen.matrix,
            outcome.covariance,
            flat=outcome.flat,
            blind=chosen.blind,
            dispersion=dispersion(design, outcome.params, chosen.kind),
            df=chosen.degrees_of_freedom(design),
            find_effects=partial(conditional_at, design.integrated, theta)
            if design.groups
            else None,
        )
        return cls(design, outcome.params, uncertainty, outcome, chosen.kind, chosen.clusters)

    def on(self, design: Design) -> "Estimate":
        """This estimate, for a design of the same model in other working coordinates."""
        change = design.parameters.inverse @ self.design.parameters.transform
        outcome, uncertainty = self.outcome, self.uncertainty
        flat = change @ outcome.flat
        outcome = outcome._replace(
            covariance=change @ outcome.covariance @ change.T,
            flat=flat / np.linalg.norm(flat, axis=0),
        )
        blind = None if uncertainty.blind is None else change @ uncertainty.blind
        matrix = change @ uncertainty.covariance @ change.T
        return Estimate.of(design, outcome, Covariance(self.cov_type, matrix, blind, self.clusters))

    @cached_property
    def objective(self) -> RegressionObjective:
        """The log-likelihood that refits maximise."""
        return self.design.objective_by(self.outcome.nodes)

    @property
    def llf(self) -> float:
        """The objective at the estimate, which for a quasi family is no log-likelihood."""
        return self.outcome.llf

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: observations less parameters."""
        return self.design.nobs - len(self.params)

    @cached_property
    def jacobian(self) -> Array:
        """The derivatives of the reported parameters in θ."""
        return self.design.parameters.jacobian(self.theta)

    @property
    def irregular(self) -> list[str]:
        """The labels whose estimates lie on the boundary or diverge."""
        return [*self.outcome.findings.boundary, *self.outcome.findings.unbounded]

    @cached_property
    def unsupported(self) -> list[str]:
        """The labels, other than the `irregular`, that a sandwich gives no standard error."""
        lacking = self.design.parameters.named(self.uncertainty.lacks_error(self.jacobian))
        return [label for label in lacking if label not in self.irregular]

    def covariance(self) -> Array:
        """The covariance of the reported parameters.

        A parameter without a standard error has NaN throughout, except that one whose estimate
        diverges has an infinite variance.
        """
        matrix = self.jacobian @ self.uncertainty.covariance @ self.jacobian.T
        for label in [*self.irregular, *self.unsupported]:
            j = self.design.parameters.position(label)
            matrix[j] = matrix[:, j] = np.nan
            matrix[j, j] = self.errors[j]
        return np.asarray(matrix)

    @cached_property
    def errors(self) -> Array:
        """The standard errors: infinite for an estimate that diverges, and NaN if undefined."""
        variances = np.einsum(
            "jk,jk->j", self.jacobian @ self.uncertainty.covariance, self.jacobian
        )
        for label in [*self.irregular, *self.unsupported]:
            is_unbounded = label in self.outcome.findings.unbounded
            variances[self.design.parameters.position(label)] = np.inf if is_unbounded else np.nan
        return np.asarray(np.sqrt(np.abs(variances)))

    def require_converged(self, what: str) -> None:
        """Refuse the last iterate of a search that failed."""
        if self.outcome.failure:
            raise InputError(f"{what} needs a converged fit. {self.outcome.message}")
