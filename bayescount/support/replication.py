"""Many random replicates of a task, with the same results however they are spread over workers."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from bayescount.errors import InputError, require_count

Outcome = TypeVar("Outcome")
Seed = int | np.random.Generator | None

_BATCH = 20


def generator_from(random_seed: Seed) -> np.random.Generator:
    """A generator for a seed."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_seed must be an integer of 0 or more: {random_seed!r}."
        ) from error


def _run(
    task: Callable[[np.random.Generator], Outcome], entropy: int, which: range
) -> list[Outcome]:
    return [task(np.random.default_rng([entropy, index])) for index in which]


def replicate(
    task: Callable[[np.random.Generator], Outcome],
    replicates: int,
    description: str,
    *,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> list[Outcome]:
    """Run a task once per replicate, each with a generator of its own."""
    require_count("replicates", replicates)
    entropy = int(generator_from(random_seed).integers(2**63))
    batches = [range(replicates)[first : first + _BATCH] for first in range(0, replicates, _BATCH)]
    futures = [executor.submit(_run, task, entropy, batch) for batch in batches] if executor else []
    finished = (
        (future.result() for future in futures)
        if executor
        else (_run(task, entropy, batch) for batch in batches)
    )
    outcomes: list[Outcome] = []
    try:
        with tqdm(total=replicates, desc=description, disable=not progressbar, leave=False) as bar:
            for batch in finished:
                outcomes += batch
                bar.update(len(batch))
    finally:
        for future in futures:
            if not future.done():
                future.cancel()
    return outcomes
