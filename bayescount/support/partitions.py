"""Values that lie on Dask's workers, one for each partition of a table, and work on all of them.

The work goes to the active client, or without one to Dask's own threads. Each value is the result
of a task, so the scheduler makes it again if its worker dies.
"""

import logging
import pickle
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bayescount.errors import InputError
from bayescount.support.threads import serially

#: It tells of each pass over a table, at the level INFO.
LOGGER = logging.getLogger("bayescount")
#: A function that takes more bytes than this is sent to each worker once, and not with each task.
_HEAVY = 20_000


def is_dask_frame(data: Any) -> bool:
    """Without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def _apply(function: Callable[..., Any], number: int, value: Any) -> Any:
    """None stands for a partition with no rows."""
    if value is None:
        return None
    try:
        with serially():
            return function(value)
    except InputError as error:
        raise type(error)(f"In partition {number}: {error}") from None


def _client() -> Any:
    module = sys.modules.get("distributed")
    try:
        return module and module.default_client()
    except ValueError:
        return None


class Partitions:
    """Nothing is computed until it is asked for."""

    def __init__(self, tasks: Sequence[Any]) -> None:
        self.tasks = list(tasks)
        #: The client that holds the values, and those.
        self._held: tuple[Any, Partitions] | None = None

    def __len__(self) -> int:
        return len(self.tasks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self.tasks,)

    def then(self, function: Callable[[Any], Any]) -> "Partitions":
        """A function of each value."""
        import cloudpickle
        import dask

        sent: Any = partial(function)  # which Dask does not look into
        if len(pickled := cloudpickle.dumps(function)) > _HEAVY:
            sent = dask.delayed(pickle.loads, pure=False)(pickled)
        apply = dask.delayed(_apply, name="bayescount", pure=False)
        return Partitions([apply(sent, number, task) for number, task in enumerate(self.tasks)])

    def held(self) -> "Partitions":
        """The same values, kept in the workers' memory for as long as this object lives."""
        import dask

        if self._held is None or self._held[0] is not _client():
            self._held = _client(), Partitions(dask.persist(*self.tasks))
        return self._held[1]

    def gather(self, function: Callable[[Any], Any], purpose: str) -> list[Any]:
        """A function of each value, in order. Partitions with no rows are left out."""
        import dask

        start = time.perf_counter()
        try:
            found = dask.compute(*self.then(function).tasks)
        except getattr(sys.modules.get("distributed"), "KilledWorker", ()) as error:
            raise InputError(
                "Every worker that took one of the partitions died, most likely for lack of "
                "memory. Use smaller partitions, or workers with more memory."
            ) from error
        LOGGER.info("%s: %d partitions in %.1f s", purpose, len(self), time.perf_counter() - start)
        return [each for each in found if each is not None]
