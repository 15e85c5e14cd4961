"""Finding equal rows, so that work which is repeated for every draw is done once for each kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.support.compilation import Array

#: Fewer rows than this are not worth merging.
_FEW_ROWS = 1000


class Kinds(NamedTuple):
    """The position of the first row of each kind, and the kind of each row."""

    firsts: Array
    of_rows: Array

    def totals(self, weights: Array) -> Array:
        """The rows' weights, added up for each kind."""
        return np.bincount(self.of_rows, weights)


def kinds_of(designs: Sequence[Predictors], *further: Array) -> Kinds | None:
    """The rows that are equal in some designs and further columns, if merging would halve them."""
    count, columns = len(designs[0] if designs else further[0]), []
    if count < _FEW_ROWS:
        return None
    for design in designs:
        dense, entries, _ = design.flat()
        columns += [*dense.columns, *entries.places, *entries.values]
    kinds = np.zeros(count, np.int64)
    for column in (*columns, *further):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kinds, distinct = pd.factorize(kinds * len(values) + codes)
        if 2 * len(distinct) > count:
            return None
    return Kinds(np.unique(kinds, return_index=True)[1], kinds)
