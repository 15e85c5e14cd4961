"""Threads for compiled loops, which release the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")
_NAME = "bayescount"
_STATE = threading.local()


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, because a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(min(available_cores(), 8), _NAME)


@cache
def _lock(process: int) -> Any:
    """One lock per process id, because a forked child could inherit one that is held."""
    return threading.RLock()


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """Hold a lock during work on pandas tables.

    pandas swaps the global warning filters as it goes, and two threads that overlap in that can
    leave them changed for good.
    """
    with _lock(os.getpid()):
        yield


def in_threads(function: Callable[..., Outcome], *items: Sequence[Any]) -> Iterator[Outcome]:
    """`map` on several cores, with the results in order. Within such a call it is plain `map`."""
    if len(items[0]) == 1 or _is_serial():
        return map(function, *items)
    return _pool(os.getpid()).map(function, *items)


def _is_serial() -> bool:
    return getattr(_STATE, "is_serial", False) or threading.current_thread().name.startswith(_NAME)


@contextmanager
def serially() -> Iterator[None]:
    """Keep work in this thread, as on a worker that is given a core for each of its tasks."""
    before, _STATE.is_serial = getattr(_STATE, "is_serial", False), True
    try:
        yield
    finally:
        _STATE.is_serial = before


class _OneBlasThread:
    """Holds BLAS to one thread for as long as any caller is within it."""

    def __init__(self) -> None:
        from threadpoolctl import ThreadpoolController

        self._controller = ThreadpoolController().select(user_api="blas")
        self._lock = threading.Lock()
        self._callers = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._controller.limit(limits=1)
            self._callers += 1

    def __exit__(self, *details: Any) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


@cache
def _one_blas_thread(process: int) -> _OneBlasThread:
    return _OneBlasThread()


def blas_threads_for(size: int) -> AbstractContextManager:
    """A context that holds BLAS to one thread, unless matrices of about this size need more.

    It is for a run of matrix products between other work. BLAS's threads spin for a while after
    each call, and so take the cores from that work. They pay only on large matrices.
    """
    return nullcontext() if size > 2000 else _one_blas_thread(os.getpid())
