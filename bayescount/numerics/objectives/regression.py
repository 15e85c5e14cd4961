"""The objective of a regression: a log-likelihood of rows, perhaps with a log prior.

Newton's method needs only an `Objective`. Starting values, refits and bootstraps also need the
rows, which a `RegressionObjective` gives.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayescount.families.base import Constraint
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.space import ParameterSpace
from bayescount.support.compilation import Array


class RegressionSpace(ParameterSpace):
    """The range of a likelihood's parameters, followed by any further coordinates."""

    def __init__(self, likelihood: Likelihood, *further: tuple[Array, Array]) -> None:
        lower, upper = map(
            np.concatenate, zip((likelihood.lower, likelihood.upper), *further, strict=True)
        )
        super().__init__(lower, upper)
        self.log_scaled = self._padded(likelihood.unbounded_variances)
        self.likelihood = likelihood

    def _padded(self, of_rows: Array) -> Array:
        return np.concatenate([of_rows, np.zeros(len(self) - len(of_rows), of_rows.dtype)])

    @cached_property
    def origin(self) -> Array:
        return self._padded(self.likelihood.origin)

    def least_slack_of(self, constraint: Constraint, theta: Array) -> float:
        return self.likelihood.least_slack(constraint, theta)

    def least_slack(self, theta: Array) -> float:
        constraints = self.likelihood.family.constraints
        return min((self.least_slack_of(each, theta) for each in constraints), default=np.inf)


class RegressionObjective(Objective):
    """An objective that sums over rows, and can be made anew for other rows."""

    #: The rows that it sums over, from which starts are made.
    likelihood: Likelihood
    #: Whether `likelihood` holds only a sample of its rows.
    is_sampled = False
    #: The part of its value that is a log prior, if there is one.
    prior: Callable[[Array], Value] | None = None

    @abstractmethod
    def with_likelihood(self, likelihood: Likelihood) -> "RegressionObjective":
        """The objective for other responses, or other columns, in the same rows."""

    def mixed(self, members: Array, mixing: Array) -> "RegressionObjective":
        """The objective with some columns of one linear predictor mixed by a matrix."""
        return self.with_likelihood(self.likelihood.mixed(members, mixing))

    def merged(self) -> "RegressionObjective":
        """The objective with one weighted row for each covariate pattern. Not for latent terms."""
        return self.with_likelihood(self.likelihood.merged())

    def take(self, rows: Array, weights: Array | None = None) -> "RegressionObjective":
        """The objective of a selection of rows."""
        return self.with_likelihood(self.likelihood.take(rows, weights))

    def pilot(self, rows: int) -> "tuple[RegressionObjective, float] | None":
        """An estimate of the objective from about this many rows, and their share of the whole."""
        return None

    def simulate(self, theta: Array, generator: np.random.Generator) -> Array:
        """Draw new responses for the rows, at θ."""
        return self.likelihood.family.sample(generator, self.likelihood.predictors.arguments(theta))

    def completed(self, theta: Array) -> Array:
        """Extend a start for the likelihood's parameters by starts for any further coordinates."""
        return theta

    def further_starts(self, theta: Array, is_doubtful: bool) -> list[Array]:
        """Starts for other maxima that the objective may have, given where one search ended."""
        return []
