"""What the weights of a design's rows are."""

from typing import Literal, NamedTuple

import numpy as np

from bayescount.families.response import ResponseType
from bayescount.support.compilation import Array


class Weights(NamedTuple):
    """The rows' weights, and what they mean.

    A *frequency* weight says how many equal observations a row stands for. A *precision* weight,
    which the quasi-Poisson family takes, divides the variance of a row that is one observation.
    """

    kind: Literal["frequency", "precision"]
    #: Each row's weight as the caller gave it, or all 1.
    values: Array
    #: The objective takes the values times this. It gives a quasi fit's outcomes the size of
    #: counts: the estimates do not change, and the search's tolerances keep their meaning.
    unit: float = 1.0

    @classmethod
    def of(cls, response_type: ResponseType, values: Array, y: Array) -> "Weights":
        """The weights of the responses y (n, R)."""
        if response_type.weight_kind == "frequency":
            return cls("frequency", values)
        totals = values * y.sum(axis=1)
        return cls(
            "precision", values, float(1 / max(totals[totals > 0].min(), totals.max() / 1e6))
        )

    @property
    def frequencies(self) -> Array:
        """How many observations each row stands for."""
        return self.values if self.kind == "frequency" else (self.values > 0).astype(float)

    @property
    def precisions(self) -> Array:
        """What the variance of one observation in each row is divided by."""
        return self.values if self.kind == "precision" else np.ones(len(self.values))

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return int(self.frequencies.sum())

    @property
    def in_objective(self) -> Array:
        """What each row's log-probability is multiplied by."""
        return self.values * self.unit

    def with_values(self, values: Array) -> "Weights":
        """Other weights of the same kind, in the same unit."""
        return self._replace(values=values)
