"""The rows' places, from what the caller gives as ``coordinates``."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.design.frames import aligned, as_frame
from bayescount.design.table import Table
from bayescount.errors import InputError, choose
from bayescount.numerics.local.places import DISTANCES, Places
from bayescount.support.compilation import Array

_LATITUDE = re.compile(r"(^|[\W_])(lat|latitude|lintang)($|[\W_])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(^|[\W_])(lon|lng|long|longitude|bujur)($|[\W_])", re.IGNORECASE)
_SYNONYMS = {"haversine": "great_circle", "spherical": "great_circle"}


class Located(NamedTuple):
    """Places, the names of their two columns with the horizontal one first, and notes."""

    places: Places
    names: list[str]
    notes: list[str]


def fitted_columns(design: Design, source: pd.DataFrame | None, names: list[str]) -> Table:
    """Some columns of the caller's table, in the fitted rows. A loaded model has only its own."""
    if source is None:
        if absent := [name for name in names if name not in design.table.columns]:
            raise InputError(
                f"A saved model keeps only the columns that it uses, and not {absent[0]!r}. Give "
                "the values themselves, or make the Model again from the whole table."
            )
        return design.table.only(names)
    table = Table.select(source, names)
    return table if design.table.positions is None else table.take(design.table.positions)


def _table(design: Design, source: pd.DataFrame | None, given: Any) -> Table:
    is_listed = isinstance(given, list | tuple | pd.Index) and len(given) == 2
    if is_listed and all(np.isscalar(name) for name in given):
        return fitted_columns(design, source, list(map(str, given)))
    if isinstance(given, np.ndarray | pd.DataFrame) and given.ndim == 2 and given.shape[1] == 2:
        frame, index = as_frame(pd.DataFrame(given)), design.table.index
        if isinstance(given, np.ndarray):
            frame = frame.set_axis(["x", "y"], axis=1)
            if len(frame) != len(index):
                raise InputError(
                    f"coordinates has {len(frame):,} rows, and the fit {len(index):,}."
                )
            frame.index = index
        return Table(
            {n: aligned("coordinates", column, index) for n, column in frame.items()}, index
        )
    raise InputError("coordinates must name two columns, such as ['lon', 'lat'], or hold two.")


def read_coordinates(table: Table, names: list[str], distance: str) -> Array:
    """(n, 2), checked."""
    table.require_complete("Every row needs a place.")
    values = [table.numbers(name, "A coordinate") for name in names]
    for name, column, (what, most) in zip(
        names, values, [("longitude", 360), ("latitude", 90)], strict=True
    ):
        is_off_globe = (np.abs(column) > most) & (distance == "great_circle")
        table.reject(name, is_off_globe, f"A {what} is in degrees, and at most {most} either way.")
    return np.column_stack(values)


def locate(
    design: Design, source: pd.DataFrame | None, given: Any, distance: str | None
) -> Located:
    """The fitted rows' places. Without a `distance`, what looks like degrees is taken so."""
    table = _table(design, source, given)
    names, notes = list(table.columns), []
    if len(names) < 2:
        raise InputError(f"coordinates names the column {names[0]!r} twice.")
    x, y = np.abs(read_coordinates(table, names, "euclidean")).max(axis=0)
    is_swapped = bool(_LATITUDE.search(names[0]) or _LONGITUDE.search(names[1]))
    if is_swapped or (distance not in (None, "euclidean") and x <= 90 < y <= 360):
        names, x, y = names[::-1], y, x
    if distance is None:
        is_named = _LONGITUDE.search(names[0]) or _LATITUDE.search(names[1])
        distance = "great_circle" if x <= (360 if is_named else 180) and y <= 90 else "euclidean"
        if distance == "great_circle":
            notes.append(
                f"{names[0]} and {names[1]} look like longitude and latitude in degrees, so "
                "distances are along the globe, in km. For a flat map, use distance='euclidean'."
            )
    distance = choose("distance", distance, DISTANCES, _SYNONYMS)
    places = Places(read_coordinates(table, names, distance), distance)
    if places.extent == 0:
        raise InputError(f"All rows have the same {names[0]} and {names[1]}.")
    return Located(places, names, notes)
