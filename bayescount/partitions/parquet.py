"""What is particular to a Dask table that is read from a folder of Parquet files.

In a partitioned folder, such as ``year=2020/part.0.parquet``, a column is kept in the names of the
subfolders. Dask makes categories of every such column, which would give ``y ~ year`` a dummy for
each year where the same rows in one file give a slope. So those columns get their types back.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import pandas as pd

from bayescount.errors import InputError

#: The name of the subfolder that holds the rows where its column is missing.
_MISSING = "__HIVE_DEFAULT_PARTITION__"
#: What pandas calls a column of text in a file's metadata.
_TEXT = ("unicode", "object", "string")


class _Folder(NamedTuple):
    """The files behind one call of ``read_parquet``."""

    #: pyarrow's fragments, one for each file.
    files: list[Any]
    #: The types that Dask gives the columns.
    dtypes: pd.Series

    def texts(self, column: str) -> set[str]:
        """The values that the subfolders' names give a column. A stored column has none."""
        parts = (unquote(part) for file in self.files for part in file.path.split("/")[:-1])
        return {part.partition("=")[2] for part in parts if part.startswith(f"{column}=")}

    def values(self, column: str) -> pd.Series:
        """The typed values that the subfolders' names give a column, indexed by their texts.

        The files' metadata may say what type the column had in pandas.
        """
        described = (self.files[0].physical_schema.pandas_metadata or {}).get("columns", [])
        written = next((each["pandas_type"] for each in described if each["name"] == column), None)
        return _typed(self.texts(column) - {_MISSING}, written)


def _folders(frame: Any) -> Iterator[_Folder]:
    """The folders that a table is computed from. Dask has no public way to ask for them."""
    from dask.dataframe.dask_expr.io.parquet import ReadParquet

    for step in frame.expr.find_operations(ReadParquet):
        info = step._dataset_info  # noqa: SLF001
        if "ds" in info:
            files = list(info["ds"].get_fragments())
        else:  # filesystem="arrow"
            files = [wrapper.fragment for wrapper in info.get("fragments", [])]
        if files:
            yield _Folder(files, info["base_meta"].dtypes)


def _typed(texts: set[str], written: str | None) -> pd.Series:
    """The values that subfolders' names stand for, indexed by those names."""
    values = pd.Series(sorted(texts), sorted(texts))
    if written == "categorical":
        return _typed(texts, None).astype("category")
    if written in _TEXT:
        return values
    if values.str.lower().isin(["true", "false"]).all():
        return values.str.lower() == "true"
    if values.str.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?").all():
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        return dates if dates.notna().all() else values
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers if numbers.notna().all() else values


def _retyped(values: pd.Series, column: pd.Series) -> pd.Series:
    """One partition's column, with each of Dask's categories replaced by its value."""
    column = column.astype("category")
    categories = column.cat.categories
    if categories.dtype.kind in "iuf":  # pyarrow has read "01" as 1
        values = values.set_axis(pd.to_numeric(values.index))
        values = values[~values.index.duplicated()]
    positions = pd.Series(values.index.get_indexer(categories)).reindex(column.cat.codes)
    taken = values.reset_index(drop=True).reindex(positions.fillna(-1).astype(int))
    return taken.set_axis(column.index).rename(column.name)


def _with_values(frame: Any, name: str, values: pd.Series) -> Any:
    typed = frame[name].map_partitions(partial(_retyped, values), meta=(name, values.dtype))
    return frame.assign(**{name: typed})


def _declared(frame: Any) -> set[str]:
    """The columns that the caller's own steps make categorical."""
    from dask.dataframe.dask_expr._categorical import Categorize
    from dask.dataframe.dask_expr._expr import AsType

    found: set[str] = set()
    for step in frame.expr.find_operations((AsType, Categorize)):
        wanted = step.operand("dtypes" if isinstance(step, AsType) else "categories")
        found.update(wanted if isinstance(wanted, dict) else step.columns)
    return found


def with_folder_types(frame: Any) -> Any:
    """The table, with each column that subfolders' names hold typed as it would be in one file."""
    dtypes = frame.dtypes
    coded = [name for name, dtype in dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    if not coded:
        return frame
    undeclared = set(coded) - _declared(frame)
    for folder in _folders(frame):
        for column, dtype in folder.dtypes.items():
            if not isinstance(dtype, pd.CategoricalDtype):
                continue
            # A column that the caller has renamed is known by its categories.
            own = [column] if column in dtypes else sorted(set(coded) - set(folder.dtypes.index))
            own = [name for name in own if name in undeclared and dtypes[name] == dtype]
            if own and folder.texts(column):
                for name in own:
                    frame = _with_values(frame, name, folder.values(column))
                undeclared -= set(own)
    return frame


def read_folder(path: str) -> Any:
    """A folder as a Dask table whose columns have the types that one file would give them."""
    import dask.dataframe as dd
    import pyarrow as pa

    table = dd.read_parquet(path)
    require_whole_files(table)
    folder = next(_folders(table), None)
    if folder is None or not (names := list(filter(folder.texts, folder.dtypes.index))):
        return table
    # Left to infer their types, Dask fails on a missing value, and loses the text of code=01.
    partitioning = {"flavor": "hive", "schema": pa.schema(dict.fromkeys(names, pa.string()))}
    table = dd.read_parquet(path, dataset={"partitioning": partitioning})
    for name in names:
        table = _with_values(table, name, folder.values(name))
    return table


def with_every_column(frame: Any) -> Any:
    """A table whose partitions Dask will not merge, for a result that must match them.

    When Dask reads only a few columns of Parquet files, it merges their partitions. Labels may then
    repeat within a partition, where pandas cannot match them. This step asks for all columns.
    """
    meta = frame._meta  # noqa: SLF001 (Dask's documented name for it)
    return frame.map_partitions(pd.DataFrame.copy, deep=False, meta=meta, enforce_metadata=False)


def require_whole_files(frame: Any, columns: Collection[str] = ()) -> None:
    """Refuse the first file that is damaged or lacks one of some columns. Only footers are read."""
    for folder in _folders(frame):
        stored = [name for name in columns if name in folder.dtypes and not folder.texts(name)]
        for file in folder.files:
            try:
                names = file.physical_schema.names
            except (OSError, ValueError) as error:
                raise InputError(
                    f"{file.path!r} is cut short, or is not a Parquet file. Write it again, or "
                    "remove it from the folder."
                ) from error
            if lacking := [name for name in stored if name not in names]:
                raise InputError(
                    f"{file.path!r} lacks the column {lacking[0]!r}, which other files of the "
                    "folder have. Add the column, or remove that file from the folder."
                )


@contextmanager
def naming_faulty_file(frame: Any, columns: Collection[str]) -> Iterator[None]:
    """If a pass over some columns is refused, say which Parquet file is the cause.

    A file that lacks a column makes Dask fail, or in a partitioned folder gives missing values.
    """
    try:
        yield
    except InputError:
        require_whole_files(frame, columns)
        raise
