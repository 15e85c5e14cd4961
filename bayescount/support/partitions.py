"""Values that lie on Dask's workers, one for each partition of a table, and work on all of them.

The work goes to the active client, or without one to Dask's own threads. Each value is the result
of a task, so the scheduler makes it again if its worker dies.
"""

import logging
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from bayescount.errors import InputError
from bayescount.support.fingerprints import Fingerprint, FirstReading, fingerprint
from bayescount.support.threads import serially

#: The logger that reports each pass over a table, at the level INFO.
LOGGER = logging.getLogger("bayescount")
#: A function that takes more bytes than this is sent to each worker once, and not with each task.
_HEAVY = 20_000
#: Marks an exception from this package's work on a partition, as against the reading of it.
_OWN_WORK = "This arose in bayescount's work on a partition."
#: The most characters of Dask's own message that an error repeats.
_LONGEST_CAUSE = 400


def is_dask_frame(data: Any) -> bool:
    """Whether something is a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def is_dask_series(data: Any) -> bool:
    """Whether something is a Dask Series, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.Series)


def series_in_memory(option: str, given: Any) -> Any:
    """A Dask Series as a pandas one, to be matched by its index. Anything else is unchanged.

    It cannot be matched by position, since Dask may give the rows in another order at each reading.
    """
    if not is_dask_series(given):
        return given
    with explaining_failure():
        values = given.compute()
    if not values.index.is_unique:
        raise InputError(
            f"{option} is a Dask Series whose index repeats, so its rows cannot be matched. Make "
            "it a column of the table before you make the Model, and give that column's name."
        )
    return values


class _Traced(NamedTuple):
    """A partition's value, with the fingerprint of the rows that it was computed from."""

    value: Any
    origin: Fingerprint


def _traced(columns: list[str], frame: Any) -> _Traced:
    return _Traced(frame, fingerprint(frame[columns]))


def _value_of(held: Any) -> Any:
    return held.value if isinstance(held, _Traced) else held


def in_partition(function: Callable[..., Any], number: int, value: Any) -> Any:
    """Call a function on one partition's value. None stands for a partition with no rows."""
    if isinstance(value, _Traced):
        return value._replace(value=in_partition(function, number, value.value))
    if value is None:
        return None
    try:
        with serially():
            return function(value)
    except InputError as error:
        raise type(error)(f"In partition {number}: {error}") from None
    except Exception as error:
        error.add_note(_OWN_WORK)
        raise


def as_task(function: Callable[..., Any]) -> Any:
    """A function as the result of a task, so that each worker receives it once."""
    import cloudpickle
    import dask

    return dask.delayed(pickle.loads, pure=False)(cloudpickle.dumps(function))


@contextmanager
def explaining_failure() -> Iterator[None]:
    """Around a Dask computation: a fault of the caller's table or cluster becomes an InputError."""
    try:
        yield
    except getattr(sys.modules.get("distributed"), "KilledWorker", ()) as error:
        raise InputError(
            "Every worker that took one of the partitions died, most likely for lack of "
            "memory. Use smaller partitions, or workers with more memory."
        ) from error
    except CancelledError as error:
        raise InputError(
            "The cluster has lost the Dask table, as a restart does to one that was persisted. "
            "Read the table again, and make a new Model."
        ) from error
    except Exception as error:  # a table's own steps are any code, and can raise anything
        if isinstance(error, InputError) or _OWN_WORK in getattr(error, "__notes__", ()):
            raise
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE].rstrip(".")
        raise InputError(
            f"Dask cannot read the table ({type(error).__name__}: {cause})."
        ) from error


def _client() -> Any:
    module = sys.modules.get("distributed")
    try:
        return module and module.default_client()
    except ValueError:
        return None


class Partitions:
    """One value for each partition. Nothing is computed until it is asked for."""

    def __init__(self, tasks: Sequence[Any], reading: FirstReading | None = None) -> None:
        self._tasks = list(tasks)
        #: For values that come from a table: the rows that they must come from.
        self._reading = reading
        #: The values that are kept in memory, and the client and the futures that keep them.
        self._held: Partitions | None = None
        self._holder: Any = None
        self._futures: list[Any] = []

    @classmethod
    def of_table(cls, frame: Any, checked: list[str], reading: FirstReading) -> "Partitions":
        """A Dask table's partitions. `gather` refuses them if the `checked` columns change."""
        import dask

        trace = dask.delayed(partial(_traced, checked), name="bayescount", pure=False)
        with explaining_failure():
            return cls([trace(task) for task in frame.to_delayed()], reading)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self._tasks, self._reading)

    def delayed(self) -> list[Any]:
        """The values as Dask's delayed objects."""
        import dask

        return [dask.delayed(_value_of, pure=False)(task) for task in self._tasks]

    def then(self, function: Callable[[Any], Any]) -> "Partitions":
        """Apply a function to each partition's value, lazily."""
        import cloudpickle
        import dask

        is_heavy = len(cloudpickle.dumps(function)) > _HEAVY
        sent = as_task(function) if is_heavy else partial(function)  # Dask looks into no partial
        apply = dask.delayed(in_partition, name="bayescount", pure=False)
        tasks = [apply(sent, number, task) for number, task in enumerate(self._tasks)]
        return Partitions(tasks, self._reading)

    def held(self) -> "Partitions":
        """These values, kept in the workers' memory for as long as this object lives."""
        import dask

        client = _client()
        is_lost = any(future.cancelled() for future in self._futures)  # by client.restart()
        if self._held is None or self._holder is not client or is_lost:
            self._held, self._futures = None, []  # new futures have the same keys as the old
            with explaining_failure():
                tasks = dask.persist(*self._tasks)
            self._held, self._holder = Partitions(tasks, self._reading), client
            self._futures = sys.modules["distributed"].futures_of(tasks) if client else []
        return self._held

    def gather(self, function: Callable[[Any], Any], purpose: str) -> list[Any]:
        """Compute a function of each value, in order. Partitions with no rows are left out."""
        import dask

        start, tasks = time.perf_counter(), self.then(function)._tasks  # noqa: SLF001
        with explaining_failure():
            found = dask.compute(*tasks)
        if self._reading:
            self._reading.require_same(each.origin for each in found)
        LOGGER.info("%s: %d partitions in %.1f s", purpose, len(self), time.perf_counter() - start)
        return [value for value in map(_value_of, found) if value is not None]
