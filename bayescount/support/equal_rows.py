"""Finding the equal rows of a table, so that work is done once for each set of them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows


class EqualRows(NamedTuple):
    """The sets of equal rows, numbered in order of appearance."""

    #: The position of the first row of each set.
    firsts: Array
    #: The set that each row is in.
    of_rows: Array

    def totals(self, weights: Array) -> Array:
        """The rows' weights, added up for each set."""
        return np.bincount(self.of_rows, weights)


def equal_rows(columns: Iterable[Array], most: int | None = None) -> EqualRows:
    """The rows that are exactly equal in every one of some columns.

    If there are more sets than `most`, the search stops, and each row is a set of its own.
    """
    sets = np.zeros((), np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        sets, distinct = pd.factorize(sets * len(values) + codes) if sets.ndim else (codes, values)
        if len(distinct) > (len(sets) - 1 if most is None else most):
            return EqualRows(np.arange(len(sets)), np.arange(len(sets)))
    return EqualRows(first_rows(sets), sets)
