"""Reading the pairs of areas that the caller gives as ``neighbours``."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.frames import as_frame
from bayescount.errors import DataWarning, InputError, listing, warn

Edge = tuple[Any, Any]


def is_graph(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "neighbors") or hasattr(given, "columns")


def _edges(given: Any) -> tuple[list[Edge], bool]:
    """The pairs as they are listed, and whether each is due to be listed from both sides."""
    given = getattr(given, "neighbors", given) if not hasattr(given, "columns") else given
    if isinstance(given, Mapping):
        lists = {
            a: [bs] if isinstance(bs, str) or not isinstance(bs, Iterable) else bs
            for a, bs in given.items()
        }
        return [(a, b) for a, others in lists.items() for b in others], True
    if isinstance(given, list | tuple | np.ndarray) and all(np.ndim(pair) == 1 for pair in given):
        given = pd.DataFrame(list(given))
    frame = as_frame(given) if hasattr(given, "columns") else None
    if frame is None or frame.shape[1] != 2:
        raise InputError(
            "neighbours must be a table with two columns of areas' names, a mapping from each area "
            "to its neighbours, or a libpysal W or Graph."
        )
    pairs = frame.dropna()  # an island has no partner
    return list(pairs.itertuples(index=False, name=None)), False


def _shown(edges: Iterable[Edge]) -> str:
    return listing((f"{a} – {b}" for a, b in edges), 3)


def _check(edges: list[Edge], is_two_sided: bool) -> None:
    if own := [a for a, b in edges if a == b]:
        raise InputError(
            f"An area cannot be its own neighbour, and {listing(own, 3)} is listed so."
        )
    counts = Counter(edges)
    if repeated := [edge for edge, count in counts.items() if count > 1]:
        warn(f"These neighbours are repeated, and count once: {_shown(repeated)}.", DataWarning)
    one_sided = [(a, b) for a, b in counts if (b, a) not in counts]
    if one_sided and (is_two_sided or len(one_sided) < len(counts)):
        warn(
            f"These neighbours are listed from one side only: {_shown(one_sided)}. "
            "Each pair is taken to be neighbours both ways.",
            DataWarning,
        )


def read_edges(given: Any) -> list[Edge]:
    """The pairs, with a warning on any that are repeated or one-sided."""
    edges, is_two_sided = _edges(given)
    _check(edges, is_two_sided)
    return edges


def names_in(edges: list[Edge]) -> set[Any]:
    """Every area that has a neighbour."""
    return {name for edge in edges for name in edge}


def require_known(edges: list[Edge], known: Iterable[Any], where: str, advice: str = "") -> None:
    """Refuse areas that a column or an index lacks."""
    known = set(known)
    if unknown := sorted(map(str, names := names_in(edges) - known)):
        if set(unknown) <= set(map(str, known)):
            kind = "text" if isinstance(next(iter(names)), str) else "numbers"
            advice = f"It has them in another type: the neighbours give them as {kind}."
        raise InputError(
            f"{where} lacks these of the neighbours: {listing(unknown, 5)}. {advice}".strip()
        )


def naming_column(frame: pd.DataFrame, edges: list[Edge]) -> str | None:
    """The one column that holds most of the areas' names, or None if the index holds more."""
    names = names_in(edges)
    found = {
        name: len(names & set(column))
        for name, column in frame.items()
        if column.dtype.kind in "iuOSUT" and name != "geometry"
    }
    most, in_index = max(found.values(), default=0), len(names & set(frame.index))
    best = [name for name, count in found.items() if count == most]
    if in_index > most:
        return None
    if most == 0 or len(best) > 1 or in_index == most:
        raise InputError(
            "Say which column holds the areas that the neighbours are named by: "
            "neighbours={'county': edges}."
        )
    return best[0]
