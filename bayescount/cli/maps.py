"""Spatial files at the command line: adjacency graphs and shapes in, and a choropleth out."""

import os
import sys
from typing import Any

import bayescount as bc
from bayescount.errors import InputError, listing, printable

_POLYGON_SUFFIXES = (".shp", ".geojson", ".json", ".gpkg", ".fgb", ".kml", ".topojson")
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def require_map_flags(options: dict[str, Any]) -> None:
    """Refuse a choropleth that could not be drawn, before the time of a fit is spent."""
    if not options["map"]:
        if options["map_of"] or options["map_by"]:
            raise InputError("--map-of and --map-by go with --map OUT.png.")
        if options["shapes"] and not options["report"]:
            raise InputError("--shapes goes with --map OUT.png or --report OUT.html.")
        return
    if _suffix(options["map"]) not in _PICTURE_SUFFIXES:
        raise InputError(
            f"--map names a picture, which ends in one of {listing(_PICTURE_SUFFIXES)}."
        )
    has_polygons = _suffix(options["neighbours"] or "") in _POLYGON_SUFFIXES
    if not (options["shapes"] or options["coordinates"] or has_polygons):
        raise InputError("--map needs --shapes FILE or --coordinates X Y.")


def _shapes(path: str) -> Any:
    try:
        import geopandas
    except ImportError as error:
        raise InputError("A file of shapes needs GeoPandas: pip install geopandas.") from error
    if not os.path.exists(path):  # GeoPandas would take some names for addresses to fetch
        raise InputError(f"There is no file {path!r}.")
    try:
        read = geopandas.read_parquet if _suffix(path) == ".parquet" else geopandas.read_file
        shapes = read(os.path.abspath(path))
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path!r} cannot be read as shapes: {error}") from error
    if not isinstance(shapes, geopandas.GeoDataFrame):
        raise InputError(f"{path!r} holds no shapes.")
    return shapes


def read_map_files(options: dict[str, Any]) -> dict[str, Any]:
    """The options ``neighbours`` and ``shapes``, as the library takes them."""
    from bayescount.design.matching.graph_files import SUFFIXES

    path, shapes = options["neighbours"], options["shapes"] and _shapes(options["shapes"])
    if not path or _suffix(path) in SUFFIXES:
        return {"neighbours": path or None, "shapes": shapes}
    if _suffix(path) not in _POLYGON_SUFFIXES:
        return {"neighbours": bc.read_table(path, totals="keep"), "shapes": shapes}
    polygons = _shapes(path)
    return {"neighbours": polygons, "shapes": polygons if shapes is None else shapes}


def write_map(result: Any, options: dict[str, Any]) -> None:
    """Draw the choropleth that the options ask for, and save it."""
    import matplotlib.pyplot as plt

    from bayescount.support.files import replacing

    path, shapes = options["map"], options["shapes"]
    places = {"coordinates": options["coordinates"]} if shapes is None else {"shapes": shapes}
    plt.switch_backend("agg")  # no window is wanted, and there may be no screen
    bc.plots.map(result, options["map_of"] or "risk", by=options["map_by"], **places)
    with replacing(path) as temporary:
        plt.savefig(temporary, format=_suffix(path)[1:], dpi=150, bbox_inches="tight")
    plt.close()
    print(f"Wrote {printable(path)}", file=sys.stderr)
