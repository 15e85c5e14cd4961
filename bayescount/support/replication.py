"""Many random replicates of a task, with the same results however they are spread over workers."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from bayescount.errors import InputError, require_count
from bayescount.support.executors import sent_once

Outcome = TypeVar("Outcome")
Seed = int | np.random.Generator | None
BatchTask = Callable[[list[np.random.Generator]], list[Outcome]]

_BATCH = 20


def generator_from(random_seed: Seed) -> np.random.Generator:
    """A generator for a seed."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_seed must be an integer of 0 or more: {random_seed!r}."
        ) from error


def _run(task: BatchTask[Outcome], entropy: int, which: range) -> list[Outcome]:
    return task([np.random.default_rng([entropy, index]) for index in which])


def _one_by_one(
    task: Callable[[np.random.Generator], Outcome], generators: list[np.random.Generator]
) -> list[Outcome]:
    return list(map(task, generators))


def replicate(
    task: Callable[[np.random.Generator], Outcome],
    replicates: int,
    description: str,
    **options: Any,
) -> list[Outcome]:
    """Run a task once per replicate, each with a generator of its own."""
    return replicate_batches(partial(_one_by_one, task), _BATCH, replicates, description, **options)


def replicate_batches(
    task: BatchTask[Outcome],
    size: int,
    /,
    replicates: int,
    description: str,
    *,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> list[Outcome]:
    """Run a task on batches of `size` replicates, each replicate with a generator of its own."""
    require_count("replicates", replicates)
    entropy = int(generator_from(random_seed).integers(2**63))
    batches = [range(replicates)[first : first + size] for first in range(0, replicates, size)]
    outcomes: list[Outcome] = []
    with (
        sent_once(partial(_run, task, entropy), executor) as run_all,
        tqdm(total=replicates, desc=description, disable=not progressbar, leave=False) as bar,
    ):
        for batch in run_all(batches):
            outcomes += batch
            bar.update(len(batch))
    return outcomes
