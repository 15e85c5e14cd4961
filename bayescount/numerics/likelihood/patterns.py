"""Covariate patterns: rows with equal predictors, which can share work that each draw repeats."""

from collections.abc import Sequence

from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import EqualRows, equal_rows

#: Fewer rows than this are not worth merging.
_FEW_ROWS = 1000


def covariate_patterns(designs: Sequence[Predictors], *further: Array) -> EqualRows | None:
    """The rows that are equal in some designs and further columns, if merging would halve them."""
    count = len(designs[0] if designs else further[0])
    if count < _FEW_ROWS:
        return None
    columns = [column for design in designs for column in design.all_columns()]
    patterns = equal_rows([*columns, *further], most=count // 2)
    return patterns if len(patterns.firsts) < count else None
