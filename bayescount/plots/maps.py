"""Maps: a value of a fit on each place, as points or as a choropleth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayescount.design.data.labels import spelling
from bayescount.design.design import Design
from bayescount.design.fitted_rows import FittedRows
from bayescount.design.matching.entries import match_entries, require_entries, unmatched
from bayescount.design.matching.geometry import geometry_of, shape_entries
from bayescount.errors import DataWarning, InputError, warn
from bayescount.limits import require_within
from bayescount.plots.canvas import GREY, Entries, legend, panels, text
from bayescount.plots.map_values import Layer, layer_of
from bayescount.postestimation.margins.risks import Pools
from bayescount.results.base import Result, fit_of, source_of, with_all_rows
from bayescount.results.local import LocalResult, local_fit_of
from bayescount.spatial.coordinates import Located, locate
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows

_MOST_PANELS = 36


class _Places(NamedTuple):
    """Each fitted row's place, or -1 if it has none, and those places as points or as shapes."""

    codes: Array
    points: Array | None = None
    located: Located | None = None
    shapes: Any = None


def _colours(layer: Layer) -> ScalarMappable:
    known = layer.values[np.isfinite(layer.values)]
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    if layer.centre is None:
        return ScalarMappable(Normalize(low, high), "viridis")
    if layer.centre == 1:  # a ratio: half is as far from it as double
        extreme = float(np.clip(max(high, 1 / max(low, 1e-3)), 1.01, 1e3))
        return ScalarMappable(LogNorm(1 / extreme, extreme), "RdBu_r")
    if layer.centre == 0.5:
        return ScalarMappable(Normalize(0, 1), "RdBu_r")
    extreme = max(high, -low, 1e-12)
    return ScalarMappable(Normalize(-extreme, extreme), "RdBu_r")


def _points(
    ax: Axes, points: Array, located: Located, layer: Layer, colours: ScalarMappable
) -> Entries:
    (x, y), has_value = points.T, np.isfinite(layer.values)
    size, entries = float(np.clip(9000 / len(x), 4, 130)), Entries()
    sizes = (
        np.full(len(x), size)
        if layer.insignificant is None
        else np.where(layer.insignificant, size / 4, size)
    )
    faces = colours.to_rgba(layer.values[has_value])
    ax.scatter(x[has_value], y[has_value], sizes[has_value], faces, edgecolors=GREY, linewidths=0.4)
    if layer.insignificant is not None:
        for width, name in ((9, "significant"), (4.5, "not significant")):
            entries.append(
                (Line2D([], [], color=GREY, marker="o", markersize=width, linestyle=""), name)
            )
    if not has_value.all():
        marks = ax.scatter(
            x[~has_value], y[~has_value], size / 2, "black", marker="x", linewidths=1
        )
        entries.append((marks, "no estimate"))
    ax.locator_params(nbins=4)
    is_globe = located.places.distance == "great_circle"
    ax.set_aspect(1 / max(np.cos(np.radians(y.mean())), 0.1) if is_globe else 1)
    ax.set(xlabel=text(located.names[0]), ylabel=text(located.names[1]))
    return entries


def _shapes(ax: Axes, shapes: Any, layer: Layer, colours: ScalarMappable) -> Entries:
    has_value, entries = np.isfinite(layer.values), Entries()
    if has_value.any():
        faces = [tuple(face) for face in colours.to_rgba(layer.values[has_value])]
        shapes[has_value].plot(ax=ax, color=faces, edgecolor=GREY, linewidth=0.3)
    styles = {
        "not significant": (
            has_value & layer.insignificant if layer.insignificant is not None else None,
            "////",
        ),
        "no estimate": (~has_value, "xxxx"),
    }
    for name, (rows, hatch) in styles.items():
        if rows is not None and rows.any():
            style = {"facecolor": "none", "edgecolor": GREY, "hatch": hatch, "linewidth": 0.3}
            shapes[rows].plot(ax=ax, **style)
            entries.append((Patch(**style), name))  # type: ignore[arg-type]
    ax.set_axis_off()
    return entries


def _of_shapes(fitted: FittedRows, given: Any) -> _Places:
    """The fitted rows' places as shapes. Rows whose shapes are equal are one place."""
    if (geometry := geometry_of(given)) is None:
        raise InputError("shapes must be a GeoDataFrame or a GeoSeries.")
    entries = shape_entries("shapes", given)
    if given is fitted.table:
        found = fitted.select(np.arange(len(given)))
    else:
        reading = match_entries(entries, fitted.table, fitted.rows, fitted.area)
        found = reading.found
        if reading.key.kind == "index" or (found < -1).any():
            require_entries(entries, reading)
        if problem := unmatched(entries, reading):
            warn(f"{problem} Those are not drawn.", DataWarning)
    shape_codes = pd.factorize(entries.contents["geometry"], use_na_sentinel=False)[0]
    codes = pd.factorize(np.where(found < 0, np.nan, shape_codes[found]))[0]
    firsts = first_rows(codes)[int(codes.min() < 0) :]
    return _Places(codes, shapes=geometry.iloc[found[firsts]].reset_index(drop=True))


def _of_points(located: Located) -> _Places:
    """The fitted rows' places as points. Rows whose coordinates are equal are one place."""
    coordinates = located.places.coordinates
    codes = pd.factorize(coordinates[:, 0] + 1j * coordinates[:, 1])[0]
    return _Places(codes, coordinates[first_rows(codes)], located)


def _places(result: Any, design: Design, coordinates: Any, shapes: Any) -> _Places:
    source = source_of(result.model)
    if coordinates is not None:
        return _of_points(locate(design, source, coordinates, None))
    if shapes is not None or geometry_of(source) is not None:
        return _of_shapes(FittedRows.of(design, source), source if shapes is None else shapes)
    if isinstance(result, LocalResult):
        return _of_points(local_fit_of(result).located)
    raise InputError("Say where the rows are: coordinates=['lon', 'lat'], or shapes=.")


def _panels_by(fitted: FittedRows, by: Any, rows: int) -> Pools:
    """Each fitted row's panel, and the panels' titles."""
    if by is None:
        return Pools(np.zeros(rows, int), pd.Index([""]))
    codes, values = Pools.of(fitted.column("by", by))
    require_within(len(values), _MOST_PANELS, "Panels", "Give by= a column with fewer values.")
    name = "" if values.name is None else f"{values.name} = "
    return Pools(codes, pd.Index([f"{name}{spelling(value)}" for value in values]))


def _draw(ax: Axes, places: _Places, layer: Layer, colours: ScalarMappable) -> Entries:
    if places.points is None or places.located is None:
        return _shapes(ax, places.shapes, layer, colours)
    return _points(ax, places.points, places.located, layer, colours)


def _add_colour_bar(axes: list[Axes], layer: Layer, colours: ScalarMappable) -> None:
    bar = axes[0].figure.colorbar(
        colours, ax=axes, location="bottom", shrink=0.6, aspect=30, label=text(layer.title)
    )
    if layer.centre == 1:
        ticks = np.geomspace(*colours.get_clim(), 5)
        bar.set_ticks(ticks.tolist(), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()


@with_all_rows
def map(
    result: Result | LocalResult,
    label: str,
    *,
    response: str | None = None,
    coordinates: Any = None,
    shapes: Any = None,
    by: Any = None,
    ax: Any = None,
) -> Any:
    """Draw one value for each place. A place with several rows gets its value over all of them.

    Parameters
    ----------
    result : MLEResult, MAPResult, PosteriorResult or LocalResult
        The fitted model.
    label : str
        ``"residual"``, ``"mean"``, or ``"risk"``, which is the fitted rate over the overall one.
        For a posterior, the ``"probability"`` that the risk exceeds 1. A random effect, as
        ``"county[y:Intercept]"``, or the first one as ``"county"``.
        For a local fit, also any parameter: a coefficient shows where it is significant.
    response : str, optional
        The response to show. By default it is the first.
    coordinates : list of str, table, array or geometry, optional
        For points, as in `Model.fit_local`. A local fit has its own.
    shapes : GeoDataFrame or GeoSeries, optional
        Matched by the names that it shares with the model's table, in a column or in its index,
        and otherwise by index. By default that table's own, if it is a GeoDataFrame.
    by : column name, Series or array, optional
        Draws a panel for each of its values, such as each year, on one colour scale.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on: with `by`, one for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: with `by`, an array of them.

    Examples
    --------
    >>> import bayescount as bc
    >>> sids = bc.datasets.load("nc_sids")
    >>> fit = bc.Model("deaths_74 ~ lat", sids, "poisson", exposure="births_74").fit_mle()
    >>> ax = bc.plots.map(fit, "residual", coordinates=["lon", "lat"])
    """
    design = (local_fit_of(result) if isinstance(result, LocalResult) else fit_of(result)).design
    places = _places(result, design, coordinates, shapes)
    panel, titles = _panels_by(
        FittedRows.of(design, source_of(result.model)), by, len(places.codes)
    )
    count = int(places.codes.max()) + 1
    cells = np.where(places.codes < 0, -1, panel * count + places.codes)
    layer = layer_of(result, design, label, response, cells, len(titles) * count)
    colours, size = _colours(layer), (7, 4.4) if len(titles) == 1 else (4.4, 3)
    axes, entries = panels(ax, len(titles), size), dict[str, Any]()
    for j, own in enumerate(axes):
        part = layer.take(slice(j * count, (j + 1) * count))
        entries |= {name: handle for handle, name in _draw(own, places, part, colours)}
        if by is not None:
            own.set_title(text(titles[j]))
    _add_colour_bar(axes, layer, colours)
    if entries:
        listed = [(handle, name) for name, handle in entries.items()]
        above = 0.5, 1 + 0.12 * (by is not None)
        legend(axes[0], listed, loc="lower center", bbox_to_anchor=above, ncols=3)
    return axes[0] if by is None else np.array(axes)
