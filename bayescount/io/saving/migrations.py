"""Bringing the record of an older file up to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]


def _from_format_1(record: Record) -> Record:
    """Record what format 1 implied: independent priors, and the older meaning of a few terms."""
    return record | {
        "model": record["model"] | {"legacy_terms": True},
        "priors": {"defaults": "independent", "custom": record["priors"], "coordinates": None},
    }


_STEPS: dict[int, Callable[[Record], Record]] = {1: _from_format_1}
FORMAT_VERSION = len(_STEPS) + 1


def migrated(record: Record, version: int) -> Record:
    """A record of any released format, as the present one would hold it."""
    for step in range(version, FORMAT_VERSION):
        record = _STEPS[step](record)
    return record
