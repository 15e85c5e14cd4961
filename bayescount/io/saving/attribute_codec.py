"""The attributes of ArviZ's groups: text and numbers in netCDF, and the rest in the record."""

import ast
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

#: How Python prints a number, a truth value, None, or a short list, tuple or dictionary of those.
_PRINTED = re.compile(r"[\w\s.,:'+\-\[\](){}]{1,1000}")


def is_plain(value: Any) -> bool:
    """Whether netCDF gives an attribute back as it was."""
    return type(value) in (str, float) or (type(value) is int and abs(value) < 2**63)


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _encoded(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, default=_as_json))
    except (TypeError, ValueError):  # a key that JSON lacks, or a value that holds itself
        return str(value)


def encode_attributes(groups: Mapping[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    """The attributes that are not plain, by group and name. A type that JSON lacks becomes text."""
    return {
        name: {key: _encoded(value) for key, value in group.attrs.items() if not is_plain(value)}
        for name, group in groups.items()
    }


def _from_printed(key: str, value: Any) -> Any:
    """The value that a text is the printed form of, or else the text.

    The value of a key that names a version stays text, although "6.3" looks like a number.
    """
    if not isinstance(value, str) or "version" in key or not _PRINTED.fullmatch(value):
        return value
    try:
        found = ast.literal_eval(value)
    except (SyntaxError, TypeError, ValueError):
        return value
    return found if repr(found) == value and not isinstance(found, str) else value


def restore_attributes(
    groups: Mapping[str, xr.Dataset], saved: Mapping[str, Mapping[str, Any]] | None
) -> None:
    """Give the groups' attributes their types back, in place.

    `saved` is None for an older file, which holds the attributes only in their printed form.
    """
    for name, group in groups.items():
        own = {k: v.item() if isinstance(v, np.generic) else v for k, v in group.attrs.items()}
        if saved is None:
            group.attrs = {key: _from_printed(key, value) for key, value in own.items()}
        else:
            group.attrs = own | dict(saved.get(name, {}))
