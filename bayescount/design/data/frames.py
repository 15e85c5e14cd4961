"""Whatever the caller passes as a table or as a column, in pandas' terms."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescount.errors import READING_NOTES, InputError
from bayescount.support.threads import one_thread_at_a_time

#: The prefix that marks a warning of `read_table` among a model's notes.
ON_READING = "On reading the file: "


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"data must be a pandas, Polars or Arrow table, not {type(data).__name__}. "
            "bayescount.read_table reads one from a file."
        )
    converted = frame.to_pandas()
    is_from_pandas = frame.implementation.is_pyarrow() and frame.to_native().schema.pandas_metadata
    for name, dtype in frame.schema.items():
        column = converted[name]
        if dtype.is_integer() and column.dtype.kind == "f":  # floats would merge long IDs
            own, kind = frame[name], "UInt64" if dtype.is_unsigned_integer() else "Int64"
            exact = pd.Series(own.fill_null(0).to_numpy(), converted.index, kind)
            converted[name] = exact.mask(own.is_null().to_numpy())
        elif dtype == narwhals.Categorical and not (column.cat.ordered or is_from_pandas):
            # These come in the order of their first rows, and pandas would have sorted them.
            converted[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
    return converted


def _is_records(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return (
        isinstance(data, Sequence) and len(data) > 0 and all(isinstance(r, Mapping) for r in data)
    )


@one_thread_at_a_time()
def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a table, a mapping of columns or a list of records. Its labels are text."""
    if isinstance(data, Mapping):
        is_one_row = all(pd.api.types.is_scalar(value) for value in data.values())
        try:
            frame = pd.DataFrame([dict(data)] if is_one_row else dict(data))
        except (TypeError, ValueError) as error:
            raise InputError(f"The columns do not form a table: {error}.") from error
    elif _is_records(data):
        frame = pd.DataFrame(data)
    else:
        frame = data if isinstance(data, pd.DataFrame) else _from_other_library(data)
    if all(isinstance(name, str) for name in frame.columns.tolist()):
        return frame
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def as_new_rows(data: Any, needed: Collection[str]) -> pd.DataFrame:
    """Rows to predict. A Series is one row, unless it is named after the only column needed."""
    if not isinstance(data, pd.Series):
        return as_frame(data)
    if [str(data.name)] == list(needed) and str(data.name) not in map(str, data.index):
        return as_frame(data.to_frame())
    return as_frame(pd.DataFrame([data.to_dict()], [0 if data.name is None else data.name]))


def reading_notes(frame: pd.DataFrame) -> list[str]:
    """The warnings that `read_table` gave for this table."""
    return [ON_READING + note for note in frame.attrs.get(READING_NOTES, [])]


def column_name(given: Any, frame: pd.DataFrame) -> str | None:
    """The text of an option that is given as a name or an expression, and otherwise None."""
    is_label = isinstance(given, int | np.integer) and str(given) in frame.columns
    return str(given) if isinstance(given, str) or is_label else None
