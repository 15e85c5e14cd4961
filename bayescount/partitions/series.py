"""Matching a Dask Series, such as an exposure, to the rows of a Dask table.

The rule is that of pandas: equal indexes pair the rows in order, and otherwise each row takes the
value at its own label. Dask's `assign` cannot be left to do this. Where labels repeat from one
partition to the next, it pairs rows with other rows' values, and says nothing.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from bayescount.errors import InputError
from bayescount.support.partitions import is_dask_series

_BY_ROW = ("exposure", "offset", "weights", "censored")


def _on_rows(option: str, index: pd.Index, values: pd.Series) -> pd.Series:
    """The values of one partition's rows. A row whose label has no value gets a missing one."""
    if values.index.equals(index):
        return values
    if not values.index.is_unique:
        raise _cannot_match(option)
    return values.reindex(index)


def _cannot_match(option: str) -> InputError:
    return InputError(
        f"The index of {option} repeats, and the Series does not have this Dask table's own "
        "partitions, so its rows cannot be matched. Compute it from the table's columns, or merge "
        "it into the table by a key and name that column."
    )


def _lookup(option: str, *partitions: pd.Series) -> pd.Series:
    """A whole Series, in which every partition of the table can look up its labels."""
    values = pd.concat(partitions)
    if not values.index.is_unique:
        raise _cannot_match(option)
    return values


def _partner(option: str, frame: Any, series: Any) -> Any:
    """What each partition of the table takes its values from: a partition of a Series, or all."""
    import dask
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if are_co_aligned(frame.expr, series.expr) and frame.npartitions == series.npartitions:
        return series
    if frame.known_divisions and series.known_divisions:
        ours, theirs = frame.divisions, series.divisions
        if (ours[0], ours[-1]) == (theirs[0], theirs[-1]):
            return series.repartition(divisions=ours)
    if frame.npartitions == 1:
        return dask.delayed(pd.concat)(series.to_delayed())
    return dask.delayed(partial(_lookup, option))(*series.to_delayed())


def _matched(option: str, frame: Any, series: Any) -> Any:
    """A Series with the table's own partitions and index, so that no row of the table moves."""
    meta = series._meta.set_axis(frame._meta.index)  # noqa: SLF001 (Dask's documented name for it)
    return frame.index.map_partitions(
        partial(_on_rows, option),
        _partner(option, frame, series),
        meta=meta,
        enforce_metadata=False,
        transform_divisions=False,
    )


def with_option_columns(frame: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The table with each option that is a Dask Series as a column, and the options by name."""
    given_table = frame

    def named(option: str, given: Any) -> Any:
        nonlocal frame
        if isinstance(given, Mapping):
            return {key: named(option, each) for key, each in given.items()}
        if isinstance(given, list | tuple) and all(
            isinstance(each, str | None) or is_dask_series(each) for each in given
        ):
            return [named(option, each) for each in given]
        if given is None or isinstance(given, str | int):
            return given
        if not is_dask_series(given):
            raise InputError(
                f"With a Dask table, {option} must be a column, an expression or a Dask Series."
            )
        name = option
        while name in frame.columns:
            name += "_"
        frame = frame.assign(**{name: _matched(option, given_table, given)})
        return name

    options = options | {option: named(option, options[option]) for option in _BY_ROW}
    return frame, options
