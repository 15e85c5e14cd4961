"""What a model's response is: a count, an ordinal level or a quasi-likelihood outcome.

A family decides it, once. Code elsewhere asks this record the question that it needs answered,
such as whether there is a likelihood, and so need not know which kinds of response exist.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from bayescount.support.compilation import Array

EVERY_COUNT = (0.0, math.inf)


class ResponseType(NamedTuple):
    """The kind of a response, and which of its values can be observed."""

    kind: Literal["count", "ordinal", "quasi"] = "count"
    #: The names of an ordinal response's levels, lowest first.
    levels: tuple[str, ...] = ()
    #: The lowest and the highest count that can be observed.
    ends: tuple[float, float] = EVERY_COUNT
    #: Whether an observation can be a range of counts, whose ends are then two columns.
    is_censored: bool = False
    #: (family, y) -> raises InputError if the responses (n, R) would take too long to evaluate.
    require_tractable: Callable[[Any, Array], None] = lambda family, y: None

    @property
    def is_count(self) -> bool:
        """Whether it is a whole number of events with a probability distribution."""
        return self.kind == "count"

    @property
    def is_ordinal(self) -> bool:
        """Whether it is one of the ordered `levels`, coded 0, 1, 2, …"""
        return self.kind == "ordinal"

    @property
    def has_likelihood(self) -> bool:
        """Whether the family states a distribution, and not only a mean and a variance."""
        return self.kind != "quasi"

    @property
    def has_estimated_scale(self) -> bool:
        """Whether its variance has a free scale, so that tests use t and F in place of z and χ²."""
        return self.kind == "quasi"

    @property
    def has_rates(self) -> bool:
        """Whether its mean is a positive rate, which can have an exposure and rate ratios."""
        return self.kind != "ordinal"

    @property
    def effect_scale(self) -> str:
        """The usual way to compare two of its means: by their "ratio" or their "difference"."""
        return "ratio" if self.has_rates else "difference"

    @property
    def weight_kind(self) -> Literal["frequency", "precision"]:
        """What the argument ``weights`` means for it."""
        return "precision" if self.kind == "quasi" else "frequency"

    @property
    def is_truncated(self) -> bool:
        """Whether some counts cannot be observed."""
        return self.ends != EVERY_COUNT

    @property
    def is_partly_observed(self) -> bool:
        """Whether it is truncated or censored."""
        return self.is_truncated or self.is_censored
