"""Threads for compiled loops, which release the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process id, because a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(min(available_cores(), 8), "bayescount")


@cache
def _lock(process: int) -> Any:
    """One lock per process id, because a forked child could inherit one that is held."""
    return threading.RLock()


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """For work on tables. pandas swaps the global warning filters as it goes, and two threads that
    overlap in that can leave them changed for good.
    """
    with _lock(os.getpid()):
        yield


def in_threads(function: Callable[..., Outcome], *items: Iterable[Any]) -> Iterator[Outcome]:
    """`map` on several cores, with the results in order. The function must not call this again."""
    return _pool(os.getpid()).map(function, *items)
