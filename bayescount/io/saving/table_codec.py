"""A DataFrame as netCDF arrays and a JSON description, with its types and index."""

import datetime
from decimal import Decimal
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
import xarray as xr

from bayescount.io.saving.schema import require
from bayescount.support.compilation import Array

_known_zones = cache(available_timezones)


def _to_json(value: Any) -> Any:
    """A label as JSON. A type that JSON lacks is tagged, and an unknown one becomes its text."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return {"timestamp": [value.isoformat(), zone]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return {"timedelta": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"period": [str(value.start_time), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [_to_json(value.left), _to_json(value.right), value.closed]}
    if isinstance(value, tuple):
        return {"tuple": [_to_json(item) for item in value]}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


def _zone(name: str) -> ZoneInfo:
    """The time zone of a known name. pandas would take some names for the path of a file."""
    if name not in _known_zones():
        raise ValueError("unknown time zone")
    return ZoneInfo(name)


def _from_json(value: Any) -> Any:
    match value:
        case {"timestamp": [text, zone]}:
            return pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"timedelta": text}:
            return pd.Timedelta(text)
        case {"period": [start, frequency]}:
            return pd.Period(start, frequency)
        case {"interval": [left, right, closed]}:
            return pd.Interval(_from_json(left), _from_json(right), closed)
        case {"tuple": items}:
            return tuple(map(_from_json, items))
        case {"decimal": text}:
            return Decimal(text)
    return value


def _encode(column: Any) -> tuple[Array, dict[str, Any]]:
    """A column's array and description. Values other than numbers become codes into a list."""
    description = {"name": _to_json(column.name)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.dtype.categories
        description["ordered"] = bool(column.dtype.ordered)
    elif (
        column.dtype.kind in "biufM" and not column.hasnans and np.asarray(column).dtype.kind != "O"
    ):
        array = np.asarray(column)
        if array.dtype.kind == "M":
            return array.view(np.int64), description | {"unit": np.datetime_data(array.dtype)[0]}
        return array.astype(float) if array.dtype.kind == "f" else array, description
    else:
        codes, values = pd.factorize(column)
    return np.asarray(codes), description | {"values": [_to_json(value) for value in values]}


def _decode(array: Array, description: dict[str, Any]) -> Any:
    if "unit" in description:
        return array.astype(np.int64).view(f"datetime64[{description['unit']}]")
    if "values" not in description:
        return array
    values = pd.Index([_from_json(value) for value in description["values"]], tupleize_cols=False)
    coded = pd.Categorical.from_codes(array, values, description.get("ordered", False))
    return (
        coded if "ordered" in description else pd.Series(coded).astype(object).infer_objects().array
    )


def encode_table(frame: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    """The arrays column_0, ... and index_0, ..., and what is needed to read them."""
    parts = {
        "column": [_encode(column) for _, column in frame.items()],
        "index": [_encode(frame.index.get_level_values(j)) for j in range(frame.index.nlevels)],
    }
    arrays = {
        f"{kind}_{j}": ("row", array)
        for kind, found in parts.items()
        for j, (array, _) in enumerate(found)
    }
    return xr.Dataset(arrays), {kind: [text for _, text in found] for kind, found in parts.items()}


def label_bytes(arrays: xr.Dataset, description: dict[str, Any]) -> float:
    """The approximate bytes of the labels once each row has its own copy, as in pandas' text."""
    total = 0.0
    for part, described in description.items():
        for j, own in enumerate(described):
            if "values" in own:
                codes, labels = arrays[f"{part}_{j}"].values, own["values"]
                is_known = codes.min() >= -1 and codes.max() < len(labels)
                require(is_known, "its table has a code with no label")
                sizes = [len(str(label).encode(errors="replace")) for label in labels]
                total += np.array([*sizes, 0.0])[codes].sum()  # -1, the last, is a missing value
    return total


def decode_table(arrays: xr.Dataset, description: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `encode_table`."""
    columns, levels = (
        [
            (_from_json(d["name"]), _decode(arrays[f"{kind}_{j}"].values, d))
            for j, d in enumerate(description[kind])
        ]
        for kind in ("column", "index")
    )
    indexes = [pd.Index(values, name=name, tupleize_cols=False) for name, values in levels]
    return pd.DataFrame(
        dict(columns), indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
    )
