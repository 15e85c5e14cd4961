"""Expected values of censored counts, and the rule by which simulated counts are censored."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescount.errors import InputError
from bayescount.families import fully_observed
from bayescount.families.partly_observed import moment_between
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array


def expected_counts(likelihood: Likelihood, arguments: Array, power: int = 1) -> Array:
    """(n, R): the counts to a power. A censored one gives its expected value within its range."""
    counts, ends = likelihood.y**power, likelihood.ends
    if ends is not None and (rows := ends[:, 0] < ends[:, 1]).any():
        base = fully_observed(likelihood.family)
        columns = likelihood.family.combined(*arguments[rows].T)
        counts[rows, 0] = moment_between(base, ends[rows], power, columns)
    return counts


class Rule(NamedTuple):
    """A censoring rule: ordered ranges (m, 2), whose counts are recorded only as within them."""

    ranges: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Rule":
        """The one rule that all rows follow, as under top-coding or suppression."""
        ends = likelihood.ends
        if ends is None:
            return cls(np.zeros((0, 2)))
        distinct = np.unique(ends, axis=0)
        if (distinct[1:, 0] <= distinct[:-1, 1]).any():
            raise InputError(
                "The censored ranges overlap, or hold counts that other rows give exactly, so the "
                "table does not say how a new count would be censored. Use profile intervals, and "
                "judge the fit by plots.qq."
            )
        return cls(distinct[distinct[:, 0] < distinct[:, 1]])

    def ends(self, counts: Array) -> Array:
        """(..., 2): the range that would be recorded for each count."""
        exact = np.stack([counts, counts], axis=-1).astype(float)
        if not len(self.ranges):
            return exact
        nearest = self.ranges[
            np.maximum(np.searchsorted(self.ranges[:, 0], counts, "right") - 1, 0)
        ]
        is_within = (nearest[..., 0] <= counts) & (counts <= nearest[..., 1])
        return np.where(is_within[..., None], nearest, exact)


def with_counts(likelihood: Likelihood, y: Array) -> Likelihood:
    """The likelihood with other responses, which are censored by the rule that its own follow."""
    if likelihood.ends is None:
        return replace(likelihood, y=np.ascontiguousarray(y))
    ends = Rule.of(likelihood).ends(y[:, 0])
    return replace(likelihood, y=ends[:, :1].copy(), ends=ends)
