"""Running one function on many inputs, while each worker gets the function and its table once."""

import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any


@lru_cache(maxsize=1)
def _stored(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _call_stored(path: Path, *inputs: Any) -> Any:
    return _stored(path)(*inputs)


def _call(function: Callable[..., Any], *inputs: Any) -> Any:
    return function(*inputs)


def _submitter(function: Callable[..., Any], executor: Any, cleanup: ExitStack) -> Any:
    """A function that submits `function` on some inputs, and returns the future."""
    if isinstance(executor, ProcessPoolExecutor):  # its workers share this machine's disk
        path = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "task.pickle")
        path.write_bytes(pickle.dumps(function))
        return partial(executor.submit, _call_stored, path)
    if type(executor).__module__.startswith("distributed."):
        # As a task's result, and not as scattered data, it outlives a worker that dies.
        name = f"bayescount-task-{uuid.uuid4().hex}"
        client, options = getattr(executor, "_client", executor), getattr(executor, "_kwargs", {})
        held = client.submit(pickle.loads, pickle.dumps(function), key=name, **options)
        return partial(client.submit, _call, held, **options | {"pure": False})
    return partial(executor.submit, function)


@contextmanager
def sent_once(
    function: Callable[..., Any], executor: Any
) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` of the function, which runs on an executor or a Dask client.

    If `executor` is None it runs in this thread. Tasks that have not begun are cancelled on exit.
    """
    if executor is None:
        yield partial(map, function)
        return
    with ExitStack() as cleanup:
        submit = _submitter(function, executor, cleanup)

        def run_all(*columns: Iterable[Any]) -> Iterator[Any]:
            futures = [submit(*inputs) for inputs in zip(*columns, strict=True)]
            cleanup.callback(lambda: [future.cancel() for future in futures if not future.done()])
            return (future.result() for future in futures)

        yield run_all
