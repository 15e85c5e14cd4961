"""The rows' places, from what the caller gives as ``coordinates``."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.frames import as_frame
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.design.fitted_rows import FittedRows
from bayescount.design.matching.entries import (
    Entries,
    aligned,
    by_position,
    match_entries,
    require_entries,
)
from bayescount.design.matching.geometry import (
    axis_of,
    centroids,
    geometry_of,
    named_axes,
    shape_entries,
)
from bayescount.errors import InputError, choose
from bayescount.spatial.places import DISTANCES, Places
from bayescount.support.compilation import Array

_SYNONYMS = {"haversine": "great_circle", "spherical": "great_circle"}
#: The names of coordinates that come from a geometry.
_OF_GEOMETRY = ["geometry.x", "geometry.y"]
_FORMS = (
    "coordinates must name two columns, such as ['lon', 'lat'], hold two, list (x, y) pairs, or "
    "be a geometry."
)


class Located(NamedTuple):
    """Places, the names of their two columns with the horizontal one first, and notes."""

    places: Places
    names: list[str]
    notes: list[str]


def _two_columns(values: Array, names: list[str], index: pd.Index) -> Table:
    return Table({n: pd.Series(own, index) for n, own in zip(names, values.T, strict=True)}, index)


def _names_for(values: Array, fitted: FittedRows, design: Design) -> list[str]:
    """The column names that new rows must use for coordinates that came without names.

    They are x and y, with underscores added if other columns of those names would be mistaken for
    them.
    """
    table, names = fitted.table, ["x", "y"]
    taken = [
        name
        for name, own in zip(names, values.T, strict=True)
        if name in table.columns and not np.array_equal(fitted.select(table[name].to_numpy()), own)
    ]
    if len(taken) < 2 and not set(taken) & set(design.equations.inputs):
        return names
    while set(names) & set(table.columns):
        names = [f"{name}_" for name in names]
    return names


def _of_frame(frame: pd.DataFrame, fitted: FittedRows, index: pd.Index) -> Table:
    """The fitted rows' coordinates, from two columns of a table. Others may name the places."""
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    names = named_axes(frame, True) or named_axes(frame, False) or numeric
    names = list(frame.columns) if frame.shape[1] == 2 else names
    if len(names) != 2 or not frame.columns.is_unique:
        raise InputError(_FORMS)
    if fitted.rows is None or frame.index.is_unique or not frame.index.equals(index):
        entries = Entries("coordinates", frame.drop(columns=names), frame[names])
        reading = match_entries(entries, fitted.table, fitted.rows, fitted.area)
        frame = frame.iloc[require_entries(entries, reading)]
    return Table({name: frame[name].set_axis(index) for name in names}, index)


def _given_geometry(given: Any, fitted: FittedRows) -> Any:
    """The fitted rows' shapes, if `given` is a geometry or the name of one."""
    if isinstance(given, str):
        [column] = fitted.columns([given]).columns.values()
        return geometry_of(column)
    if (geometry := geometry_of(given)) is None:
        return None
    if not isinstance(given, pd.Series | pd.DataFrame):
        return geometry.iloc[by_position("coordinates", len(geometry), fitted.table, fitted.rows)]
    entries = shape_entries("coordinates", given)
    reading = match_entries(entries, fitted.table, fitted.rows, fitted.area)
    return geometry.iloc[require_entries(entries, reading)]


def _table(design: Design, fitted: FittedRows, given: Any) -> Table:
    """The fitted rows' two coordinates, from anything but a geometry."""
    index = design.table.index
    if isinstance(given, list | tuple | pd.Index) and len(given) == 2:
        if all(map(np.isscalar, given)):
            return fitted.columns(list(map(str, given)))
        if all(isinstance(each, pd.Series) for each in given) and given[0].name != given[1].name:
            columns = {str(s.name): aligned("coordinates", s, *fitted[:2]) for s in given}
            return Table(columns, index)
    if isinstance(given, pd.DataFrame):
        return _of_frame(as_frame(given), fitted, index)
    if hasattr(given, "columns"):  # a Polars or an Arrow table, which has no index
        frame = as_frame(given)
        is_whole = len(frame) == len(fitted.table)
        return _of_frame(frame.set_axis(fitted.table.index) if is_whole else frame, fitted, index)
    try:
        values = (
            np.asarray(given) if isinstance(given, np.ndarray) else np.array(list(given), float)
        )
    except (TypeError, ValueError) as error:
        raise InputError(_FORMS) from error
    if values.ndim != 2 or values.shape[1] != 2:
        raise InputError(_FORMS)
    values = values[by_position("coordinates", len(values), fitted.table, fitted.rows, "rows")]
    return _two_columns(values, _names_for(values, fitted, design), index)


def _checked(table: Table, names: list[str], distance: str) -> Array:
    """The coordinates as numbers (n, 2), checked to be complete and, if in degrees, in range."""
    table.require_complete("Every row needs a place.")
    values = [table.numbers(name, "A coordinate") for name in names]
    for name, column, (what, most) in zip(
        names, values, [("longitude", 360), ("latitude", 90)], strict=True
    ):
        is_off_globe = (np.abs(column) > most) & (distance == "great_circle")
        table.reject(name, is_off_globe, f"A {what} is in degrees, and at most {most} either way.")
    return np.column_stack(values)


def _of_geometry(geometry: Any, index: pd.Index, distance: str | None) -> Table:
    """The shapes' centroids, in degrees if distances are along the globe."""
    if distance == "great_circle" and geometry.crs and not geometry.crs.is_geographic:
        geometry = geometry.to_crs(4326)
    return _two_columns(centroids(geometry), _OF_GEOMETRY, index)


def new_places(located: Located, rows: pd.DataFrame) -> Array:
    """The coordinates (n, 2) of new rows, read in the same way as those of the fitted rows."""
    names, distance, geometry = located.names, located.places.distance, geometry_of(rows)
    if names != _OF_GEOMETRY or geometry is None:
        return _checked(Table.select(rows, names), names, distance)
    is_in_degrees = geometry.crs is not None and geometry.crs.is_geographic
    if is_in_degrees and np.abs(located.places.coordinates).max() > 360:
        raise InputError("The new rows are in degrees, and the fit's are not. Use .to_crs().")
    return _checked(_of_geometry(geometry, rows.index, distance), names, distance)


def _is_north_first(names: list[str]) -> bool:
    """Whether the names put the latitude first, as "Latitud", "Longitud" and "Y", "X" do."""
    first, second = (axis and axis.direction for axis in map(axis_of, names))
    return first != second and (first == "north" or second == "east")


def locate(
    design: Design, source: pd.DataFrame | None, given: Any, distance: str | None
) -> Located:
    """The fitted rows' places. By default, values that look like degrees are taken as degrees."""
    fitted, notes = FittedRows.of(design, source), []
    distance = None if distance is None else choose("distance", distance, DISTANCES, _SYNONYMS)
    if (geometry := _given_geometry(given, fitted)) is None:
        table = _table(design, fitted, given)
    else:
        if distance is None and geometry.crs:
            distance = "great_circle" if geometry.crs.is_geographic else "euclidean"
        table = _of_geometry(geometry, design.table.index, distance)
    names = list(table.columns)
    if len(names) < 2:
        raise InputError(f"coordinates names the column {names[0]!r} twice.")
    x, y = np.abs(_checked(table, names, "euclidean")).max(axis=0)
    if _is_north_first(names) or (distance == "great_circle" and x <= 90 < y <= 360):
        names, x, y = names[::-1], y, x
    if distance is None:
        is_named = any(axis and axis.is_in_degrees for axis in map(axis_of, names))
        distance = "great_circle" if x <= (360 if is_named else 180) and y <= 90 else "euclidean"
        if distance == "great_circle":
            notes.append(
                f"{names[0]} and {names[1]} look like longitude and latitude in degrees, so "
                "distances are along the globe, in km. For a flat map, use distance='euclidean'."
            )
    places = Places(_checked(table, names, distance), distance)
    if places.extent == 0:
        raise InputError(f"All rows have the same {names[0]} and {names[1]}.")
    return Located(places, names, notes)
