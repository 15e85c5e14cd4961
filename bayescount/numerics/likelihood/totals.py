"""Sums over a likelihood's rows, in a form that can be added up over partitions."""

from typing import NamedTuple

import numpy as np

from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array


class Totals(NamedTuple):
    """Sums over rows, weighted except for `rows`. Each array has an entry for each response."""

    rows: float
    weight: float
    counts: Array
    squares: Array
    positive: Array
    #: The sum of the offsets, which is not weighted either.
    offsets: Array
    censored: float
    noise: float
    #: ln Σ w exp(offset).
    log_exposure: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Totals":
        """The totals of a likelihood's rows."""
        y, w, ends = likelihood.y, likelihood.weights, likelihood.ends
        offsets = np.array([likelihood.predictors.offset(r) for r in range(y.shape[1])])
        largest = offsets.max(axis=1)
        return cls(
            len(y),
            float(w.sum()),
            np.einsum("n,nr->r", w, y),
            np.einsum("n,nr,nr->r", w, y, y),
            np.einsum("n,nr->r", w, y > 0),
            offsets.sum(axis=1),
            0.0 if ends is None else float(w[ends[:, 0] < ends[:, 1]].sum()),
            likelihood.noise,
            np.log(np.einsum("n,rn->r", w, np.exp(offsets - largest[:, None]))) + largest,
        )

    def plus(self, other: "Totals") -> "Totals":
        """The totals of two sets of rows together."""
        sums = (np.add(ours, theirs) for ours, theirs in zip(self[:-1], other[:-1], strict=True))  # type: ignore[call-overload]
        return Totals._make([*sums, np.logaddexp(self.log_exposure, other.log_exposure)])


def column_sums(likelihood: Likelihood) -> Array:
    """Each column's weighted sum, above the weighted cross-products X'WX, of shape (1 + k, k).

    The cross-product of two columns of different linear predictors is left at 0.
    """
    rows, size = likelihood.predictors, likelihood.family.size
    first, second = np.zeros(len(likelihood.lower)), np.zeros((len(likelihood.lower),) * 2)
    for start in range(0, len(rows), rows.rows_at_once):
        weights = likelihood.weights[start : start + rows.rows_at_once]
        units = np.tile(np.eye(size), (len(weights), 1, 1))
        first = first + rows.sum_gradients(weights, np.ones((len(weights), size)), start)
        second = second + rows.sum_hessians(weights, units, start)
    return np.vstack([first, second])
