"""Where a table's rows are: in its geometry, or in columns that are named as coordinates."""

import re
import unicodedata
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.matching.entries import Entries
from bayescount.errors import InputError
from bayescount.support.compilation import Array


class Axis(NamedTuple):
    """The direction and the unit that a coordinate's name implies."""

    direction: Literal["east", "north"]
    is_in_degrees: bool


#: The words for each axis, without accents, in English, the Romance and Germanic languages,
#: Indonesian, Turkish, Polish, Russian, Chinese, Japanese and Korean. Each must be a whole word of
#: the column's name.
_WORDS = {
    Axis("north", True): r"lats?|latitud\w*|intptlat\w*|lintang|breite\w*|breedte\w*|breddegrad"
    r"|enlem|szerokosc|широта|[纬緯]度|위도",
    Axis("east", True): r"lons?|lng|long|longitud\w*|intptlon\w*|bujur|lae?nge(ngrad)?|lengte\w*"
    r"|lengdegrad|boylam|długosc|dlugosc|долгота|[经経經]度|경도",
    Axis("north", False): r"y|y ?coord\w*|coord\w*y|north(ing)?|norte|nord|hochwert",
    Axis("east", False): r"x|x ?coord\w*|coord\w*x|east(ing)?|este|est|ost|rechtswert",
}


def axis_of(name: str) -> Axis | None:
    """The axis that a name such as ``Latitud``, ``decimalLongitude`` or ``POINT_Y`` stands for."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).casefold()
    letters = (c for c in unicodedata.normalize("NFD", spaced) if not unicodedata.combining(c))
    words = unicodedata.normalize("NFC", "".join(letters)).split()
    for axis, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return axis
    return None


def named_axes(table: pd.DataFrame, is_in_degrees: bool) -> list[str] | None:
    """The one numeric column that is named as each axis, the eastward one first."""
    numeric = [str(name) for name, dtype in table.dtypes.items() if dtype.kind in "iuf"]
    east, north = (
        [name for name in numeric if axis_of(name) == (direction, is_in_degrees)]
        for direction in ("east", "north")
    )
    return east + north if len(east) == len(north) == 1 else None


def geometry_of(given: Any) -> Any:
    """The GeoSeries of a GeoDataFrame, a GeoSeries or an array of either, and otherwise None."""
    if getattr(getattr(given, "dtype", None), "name", None) == "geometry":
        import geopandas

        return geopandas.GeoSeries(given)
    geometry = getattr(given, "geometry", None) if isinstance(given, pd.DataFrame) else None
    return geometry if hasattr(geometry, "geom_type") else None


def shape_entries(option: str, given: Any) -> Entries:
    """A GeoDataFrame or a GeoSeries, as something to be matched to a table's rows."""
    geometry = geometry_of(given)
    contents = pd.DataFrame({"geometry": geometry.to_wkb()})
    names = pd.DataFrame(given) if isinstance(given, pd.DataFrame) else contents[[]]
    return Entries(option, names, contents, "use .set_axis(table.index)")


def centroids(geometry: Any) -> Array:
    """The shapes' centroids (n, 2), with NaN for a missing or an empty shape."""
    import shapely

    points = shapely.centroid(np.asarray(geometry.array))
    points[shapely.is_empty(points)] = None
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def places_in(table: pd.DataFrame) -> Array | None:
    """The rows' coordinates (n, 2), if the table has a geometry, or a longitude and a latitude."""
    if (geometry := geometry_of(table)) is not None:
        return centroids(geometry)
    names = named_axes(table, is_in_degrees=True)
    return None if names is None else np.asarray(table[names].astype(float))


def queen_pairs(geometry: Any) -> Array:
    """Queen contiguity: the positions (m, 2) of each two polygons that share at least a point."""
    if not geometry.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        raise InputError(
            "Shapes that are given as neighbours must all be polygons. For points, give "
            "coordinates= to spatial_test(), or make neighbours with libpysal's KNN."
        )
    pairs = geometry.sindex.query(geometry, predicate="intersects").T
    return np.asarray(pairs[pairs[:, 0] < pairs[:, 1]])
