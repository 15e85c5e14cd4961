"""Maps, and the search for a bandwidth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from bayescount.design.coordinates import Located, locate
from bayescount.design.design import Design
from bayescount.design.frames import aligned
from bayescount.errors import InputError, unknown
from bayescount.plots.canvas import BLUE, GREY, VERMILION, Entries, legend, panels, text
from bayescount.results.base import Result, fit_of, source_of, with_all_rows
from bayescount.results.local import LocalResult, local_fit_of
from bayescount.results.risks import expected_counts
from bayescount.results.sampled import SampledResult
from bayescount.support.compilation import Array

_OF_ROWS = ("residual", "mean", "risk", "probability")


class _Layer(NamedTuple):
    """What a map shows."""

    values: Array
    title: str
    #: The value that gets the neutral colour, if there is one: 0, 1 for a ratio, ½ for a chance.
    centre: float | None
    #: Where a coefficient is not significantly different from 0.
    doubtful: Array | None = None


def _of_areas(result: Any, design: Design, label: str) -> _Layer | None:
    """A group effect, if the label names one, or a grouping."""
    for group in design.groups:
        names = [f"{group.name}[{effect}]" for effect in group.effects]
        if label in (group.name, *names):
            effect = names.index(label) if label in names else 0
            table = result.group_effects()
            own = table[table.index.get_level_values("group") == group.name]
            values = own["estimate"].to_numpy().reshape(len(group.levels), -1)
            return _Layer(values[group.levels.codes, effect], f"effect {names[effect]}", 0)
    return None


def _exceedance(result: Any, design: Design, response: str) -> _Layer:
    if not isinstance(result, SampledResult):
        raise InputError("The probability that a risk exceeds 1 needs a posterior, from sample().")
    values = result.relative_risks("row")["probability"].to_numpy().reshape(-1, len(design.table))
    title = f"probability that the risk of {response} exceeds 1"
    return _Layer(values[design.responses.index(response)], title, 0.5)


def _layer(result: Any, design: Design, label: str, response: str | None) -> _Layer:
    labels = design.parameters.labels if isinstance(result, LocalResult) else []
    if label in labels:
        values = result.params[label].to_numpy()
        if design.parameters.constant[labels.index(label)]:
            return _Layer(values, label, None)
        doubtful = ~result.significant()[label].to_numpy() if np.isfinite(result.llf) else None
        return _Layer(values, label, None if label.endswith("[Intercept]") else 0, doubtful)
    if label not in _OF_ROWS:
        if layer := _of_areas(result, design, label):
            return layer
        effects = (f"{g.name}[{effect}]" for g in design.groups for effect in g.effects)
        raise unknown("thing to map", label, [*_OF_ROWS, *labels, *effects])
    response = response or design.responses[0]
    if response not in design.responses:
        raise unknown("response", response, design.responses)
    if label == "residual":
        return _Layer(result.residuals()[response].to_numpy(), f"Pearson residual of {response}", 0)
    if label == "probability":
        return _exceedance(result, design, response)
    means = result.predict()[response].to_numpy()
    if label == "mean":
        return _Layer(means, f"fitted mean of {response}", None)
    expected = expected_counts(design)[design.responses.index(response)]
    return _Layer(means / expected, f"relative risk of {response}", 1)


def _colours(layer: _Layer) -> ScalarMappable:
    known = layer.values[np.isfinite(layer.values)]
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    if layer.centre is None:
        return ScalarMappable(Normalize(low, high), "viridis")
    if layer.centre == 1:  # a ratio: half is as far from it as double
        reach = float(np.clip(max(high, 1 / max(low, 1e-3)), 1.01, 1e3))
        return ScalarMappable(LogNorm(1 / reach, reach), "RdBu_r")
    if layer.centre == 0.5:
        return ScalarMappable(Normalize(0, 1), "RdBu_r")
    reach = max(high, -low, 1e-12)
    return ScalarMappable(Normalize(-reach, reach), "RdBu_r")


def _points(ax: Axes, located: Located, layer: _Layer, colours: ScalarMappable) -> Entries:
    (x, y), has_value = located.places.coordinates.T, np.isfinite(layer.values)
    size, entries = float(np.clip(9000 / len(x), 4, 130)), Entries()
    sizes = (
        np.full(len(x), size)
        if layer.doubtful is None
        else np.where(layer.doubtful, size / 4, size)
    )
    faces = colours.to_rgba(layer.values[has_value])
    ax.scatter(x[has_value], y[has_value], sizes[has_value], faces, edgecolors=GREY, linewidths=0.4)
    if layer.doubtful is not None:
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


def _shapes(ax: Axes, shapes: Any, layer: _Layer, colours: ScalarMappable) -> Entries:
    has_value, entries = np.isfinite(layer.values), Entries()
    if has_value.any():
        faces = [tuple(face) for face in colours.to_rgba(layer.values[has_value])]
        shapes[has_value].plot(ax=ax, color=faces, edgecolor=GREY, linewidth=0.3)
    styles = {
        "not significant": (
            has_value & layer.doubtful if layer.doubtful is not None else None,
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


def _geometry(design: Design, source: pd.DataFrame | None, given: Any) -> Any:
    """The fitted rows' shapes: those given, or the table's own, or None."""
    geometry = getattr(source if given is None else given, "geometry", None)
    if not hasattr(geometry, "geom_type"):
        if given is not None:
            raise InputError(
                "shapes must be a GeoDataFrame or a GeoSeries, with the table's index."
            )
        return None
    return aligned("shapes", geometry, design.table.index)


@with_all_rows
def map(
    result: Result | LocalResult,
    label: str,
    *,
    response: str | None = None,
    coordinates: Any = None,
    shapes: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One value for each row, on its place.

    Parameters
    ----------
    label : str
        ``"residual"``, ``"mean"``, or ``"risk"``, which is the fitted rate over the overall one.
        For a posterior, the ``"probability"`` that the risk exceeds 1. A group effect, as
        ``"county[y:Intercept]"``, or the first one as ``"county"``.
        For a local fit, also any parameter: a coefficient shows where it is significant.
    response : str, optional
        By default the first.
    coordinates : two column names, optional
        For points. A local fit has its own.
    shapes : GeoDataFrame or GeoSeries, optional
        Matched by index. By default those of the model's table, if it is a GeoDataFrame.
    """
    local = local_fit_of(result) if isinstance(result, LocalResult) else None
    design = local.design if local else fit_of(result).design  # type: ignore[arg-type]
    layer, source = _layer(result, design, label, response), source_of(result.model)
    geometry = _geometry(design, source, shapes) if coordinates is None else None
    located = (
        locate(design, source, coordinates, None)
        if coordinates is not None
        else local and local.located
    )
    if geometry is None and not located:
        raise InputError("Say where the rows are: coordinates=['lon', 'lat'], or shapes=.")
    [ax], colours = panels(ax, size=(7, 4.4)), _colours(layer)
    if geometry is not None:
        entries = _shapes(ax, geometry, layer, colours)
    elif located:
        entries = _points(ax, located, layer, colours)
    bar = ax.figure.colorbar(
        colours, ax=ax, location="bottom", shrink=0.6, aspect=30, label=text(layer.title)
    )
    if layer.centre == 1:
        ticks = np.geomspace(*colours.get_clim(), 5)
        bar.set_ticks(ticks.tolist(), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()
    if entries:
        legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def bandwidth(result: LocalResult, *, ax: Axes | None = None) -> Axes:
    """The AICc of each bandwidth that the search tried, and that of the global fit."""
    if not isinstance(result, LocalResult) or result.search.empty:
        raise InputError("This plot takes a result of fit_local that searched for its bandwidth.")
    [ax], curve, overall = panels(ax), result.search.replace(np.inf, np.nan), result.global_fit.aicc
    entries: Entries = [
        (ax.semilogx(curve.index, curve, "o-", color=BLUE, markersize=3)[0], "local"),
        (ax.plot(result.bandwidth, curve.min(), "o", color=VERMILION)[0], "chosen"),
        (ax.axhline(overall, color=GREY, linestyle="--"), "global"),
    ]
    reach = max(1.5 * (overall - curve.min()), 30)  # the narrowest bandwidths are far off
    ax.set_ylim(min(curve.min(), overall) - reach / 15, min(ax.get_ylim()[1], curve.min() + reach))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    unit = " (km)" if result.distance == "great_circle" else ""
    ax.set(xlabel="bandwidth" + (" (nearest rows)" if result.adaptive else unit), ylabel="AICc")
    legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax
