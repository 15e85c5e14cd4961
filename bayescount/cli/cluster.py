"""A folder of Parquet files, and the Dask cluster that works on it."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from bayescount.errors import InputError, printable

#: Seconds to wait for a scheduler.
_TIMEOUT = 15


class _Progress(logging.Handler):
    """Prints a line to standard error for each pass over the table."""

    def emit(self, record: logging.LogRecord) -> None:
        from bayescount.support.display import encodable

        print(encodable(printable(record.getMessage()), sys.stderr), file=sys.stderr, flush=True)


@contextmanager
def _showing_progress() -> Iterator[None]:
    from bayescount.support.partitions import LOGGER

    handler, level = _Progress(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def _parquet(path: str) -> Any:
    from bayescount.partitions.parquet import read_folder

    try:
        table = read_folder(path)
        if len(table.columns):
            return table
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path!r} cannot be read as Parquet: {printable(error)}") from error
    raise InputError(f"The folder {path!r} has no Parquet files.")


@contextmanager
def dask_table(path: str, scheduler: str | None) -> Iterator[Any]:
    """Yield a folder as a Dask table, with a client of the scheduler or of a local cluster."""
    try:
        import dask.dataframe  # noqa: F401
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise InputError("A folder needs Dask: pip install 'bayescount[dask]'.") from error
    table = _parquet(path)
    with ExitStack() as stack:
        quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
        address = scheduler or stack.enter_context(
            LocalCluster(
                host="127.0.0.1", threads_per_worker=1, silence_logs=logging.CRITICAL, **quiet
            )
        )
        try:
            client = stack.enter_context(Client(address, timeout=_TIMEOUT))
        except (OSError, ValueError) as error:
            raise InputError(f"There is no Dask scheduler at {scheduler!r}.") from error
        workers = len(client.nthreads())
        print(f"Reading {table.npartitions:,} partitions on {workers:,} workers.", file=sys.stderr)
        stack.enter_context(_showing_progress())
        yield table
