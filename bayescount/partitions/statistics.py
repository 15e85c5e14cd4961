"""Exact statistics of numbers that lie in partitions."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayescount.support.compilation import Array
from bayescount.support.partitions import Partitions

#: In each round of the search for a quantile, the values that a partition offers to cut a bracket.
_CANDIDATES = 64


def _count_sum_min_max(values: Array) -> list[float]:
    return [len(values), values.sum(), values.min(initial=np.inf), values.max(initial=-np.inf)]


def _sum_of_squares(centre: float, values: Array) -> float:
    return float(np.square(values - centre).sum())


def _candidates(brackets: Array, ordered: Array) -> Array:
    """Evenly spaced values from strictly within each bracket."""
    firsts = np.searchsorted(ordered, brackets[:, 0], "right")
    ends = np.searchsorted(ordered, brackets[:, 1], "left")
    found = [
        ordered[np.linspace(first, end - 1, _CANDIDATES).round().astype(int)]
        for first, end in zip(firsts, ends, strict=True)
        if first < end
    ]
    return np.unique(np.concatenate([np.zeros(0), *found]))


def _at_most(candidates: Array, ordered: Array) -> Array:
    return np.searchsorted(ordered, candidates, "right")


def _between(lower: float, upper: float, values: Array) -> Array:
    return np.asarray(values[(lower <= values) & (values <= upper)])


def _as_series(values: Array | None) -> pd.Series:
    return pd.Series(np.unique(values) if values is not None else [], dtype=float, name="value")


class Numbers:
    """A variable that is held as one array of floats in each partition."""

    def __init__(self, partitions: Partitions, name: str) -> None:
        self._partitions = partitions
        self._name = name
        self._purpose = f"Statistics of {name}"

    def total(self, function: Callable[[Array], Any]) -> Any:
        """The sum of a function over the partitions."""
        return np.sum(self._partitions.held().gather(function, self._purpose), axis=0)

    @cached_property
    def _basics(self) -> Array:
        return np.array(self._partitions.held().gather(_count_sum_min_max, self._purpose))

    def count(self) -> float:
        """The number of values."""
        return float(self._basics[:, 0].sum())

    def sum(self) -> float:
        """The sum of the values."""
        return float(self._basics[:, 1].sum())

    def min(self) -> float:
        """The smallest value."""
        return float(self._basics[:, 2].min())

    def max(self) -> float:
        """The largest value."""
        return float(self._basics[:, 3].max())

    def mean(self) -> float:
        """The mean of the values."""
        return self.sum() / self.count()

    def mean_square(self, centre: float, ddof: float) -> float:
        """Σ(x − centre)² / (n − ddof), which is the variance if the centre is the mean."""
        return float(self.total(partial(_sum_of_squares, centre)) / (self.count() - ddof))

    def _order_statistics(self, ranks: Array) -> Array:
        """The order statistics of some ranks, counted from 0.

        Each lies in a bracket (lower, upper], which is narrowed until no value is strictly within
        it.
        """
        ordered = self._partitions.held().then(np.sort).held()
        brackets = np.tile([-np.inf, self.max()], (len(ranks), 1))
        while True:
            found = np.unique(
                np.concatenate(ordered.gather(partial(_candidates, brackets), self._purpose))
            )
            if not len(found):
                return brackets[:, 1]
            counts = np.sum(ordered.gather(partial(_at_most, found), self._purpose), axis=0)
            above = np.searchsorted(counts, ranks, "right")
            brackets[:, 0] = np.maximum(brackets[:, 0], np.r_[-np.inf, found][above])
            brackets[:, 1] = np.minimum(brackets[:, 1], np.r_[found, np.inf][above])

    def quantiles(self, probabilities: Any) -> Array:
        """Exact quantiles, with linear interpolation as in `numpy.quantile`."""
        positions = np.asarray(probabilities, float) * (self.count() - 1)
        ranks = np.ravel([np.floor(positions), np.ceil(positions)])
        below, above = self._order_statistics(ranks).reshape(2, *positions.shape)
        return np.asarray(below + (above - below) * (positions - np.floor(positions)))

    def within(self, lower: float, upper: float) -> "Numbers":
        """The values from `lower` to `upper`, both included."""
        return Numbers(self._partitions.held().then(partial(_between, lower, upper)), self._name)

    def distinct(self) -> "Numbers":
        """The distinct values. Finding them takes a Dask shuffle."""
        import dask
        import dask.dataframe as dd

        pieces = [dask.delayed(_as_series)(task) for task in self._partitions.held().delayed()]
        unique = dd.from_delayed(pieces, _as_series(None)).drop_duplicates(split_out=len(pieces))
        return Numbers(Partitions(unique.to_delayed()).then(np.asarray), self._name)
