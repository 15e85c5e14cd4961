"""The ranges of truncated and of censored counts, read and checked."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.table import Table, without_rounding
from bayescount.errors import InputError
from bayescount.families.partly_observed import described
from bayescount.families.response import EVERY_COUNT
from bayescount.support.compilation import Array

#: An upper end above this is taken as infinite.
_NO_END = 1e8


def observable(truncated: Any) -> tuple[float, float]:
    """The argument ``truncated``, as two numbers."""
    if truncated is None:
        return EVERY_COUNT
    is_pair = isinstance(truncated, Sequence | np.ndarray) and len(truncated) == 2
    if not is_pair or not all(end is None or isinstance(end, Real) for end in truncated):
        raise InputError(
            "truncated gives the lowest and the highest count that can be observed, with None for "
            f"no end. For no zeros, write truncated=(1, None), not {truncated!r}."
        )
    low, high = (
        float(no if end is None else end) for end, no in zip(truncated, EVERY_COUNT, strict=True)
    )
    high = math.inf if high > limits.LARGEST_COUNT else high
    if not (0 <= low < high and low.is_integer() and (high.is_integer() or high == math.inf)):
        raise InputError(
            f"truncated={truncated!r} must be two whole numbers of 0 or more, the lower first. "
            "Both are counts that can be observed."
        )
    return low, high


def as_saved(truncated: Any) -> list[int | None] | None:
    """The argument ``truncated`` as plain JSON values, with None for no end or no truncation."""
    ends = observable(truncated)
    return None if ends == EVERY_COUNT else [None if math.isinf(end) else int(end) for end in ends]


def _upper_ends(table: Table, name: str) -> Array:
    column = table.columns[name]
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    table.reject(name, np.isnan(values), "The upper end of a censored count must be a number.")
    values = without_rounding(np.minimum(values, 2 * _NO_END))
    table.reject(name, values != np.floor(values), "That upper end must be a whole number.")
    return values


def read_ranges(
    table: Table, response: str, y: Array, censored: str | None, ends: tuple[float, float]
) -> Array | None:
    """Check a response against what can be observed. Gives its ranges (n, 2), if censored."""
    high = y if censored is None else _upper_ends(table, censored)
    if censored is not None:
        high = np.where((high > _NO_END) & (high != y), np.inf, high)
        rule = (
            f"That is below {response}. The column holds each count's upper end: {response} itself "
            "where the count is known, and inf where it has no end."
        )
        table.reject(censored, high < y, rule)
    rule = f"With truncated=, only counts of {described(ends)} can be observed."
    table.reject(response, (high < ends[0]) | (y > ends[1]), rule)
    return None if censored is None else np.column_stack([y, high]).clip(*ends)
