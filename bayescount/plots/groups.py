"""Caterpillar plots of the random effects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescount.errors import unknown
from bayescount.plots.canvas import BLUE, GREY, panels, text
from bayescount.results.base import Result

#: With more levels than this, they are shown by rank and not by name.
_MOST_NAMED = 60


def _caterpillar(ax: Axes, table: pd.DataFrame, group: str) -> None:
    table = table.sort_values("estimate", kind="stable")
    positions, is_named = np.arange(1, len(table) + 1), len(table) <= _MOST_NAMED
    ends = np.where(np.isfinite(table[["lower", "upper"]]), table[["lower", "upper"]], np.nan)
    width, opacity = (1.2, 1.0) if is_named else (0.6, 0.35)
    ax.hlines(positions, *ends.T, color=BLUE, linewidth=width, alpha=opacity)
    colour, size = (BLUE, 3.5) if is_named else ("black", 1)
    ax.plot(table["estimate"].to_numpy(), positions, "o", color=colour, markersize=size)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    if is_named:
        names = map(text, table.index.get_level_values("level"))
        ax.set_yticks(positions, names, fontsize=7 if len(table) > 10 else None)
    ax.set_ylim(0, len(table) + 1)
    ax.set_ylabel(text(group if is_named else f"{group}, by rank"))


def panel_size(levels: int) -> tuple[float, float]:
    """The width and the height of a panel in which so many levels can be read."""
    return 4.2, max(2.6, 1 + 0.11 * levels) if levels <= _MOST_NAMED else 4.2


def group_effects(
    result: Result, group: str | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot each level's random effect with its interval, in order of size: a caterpillar plot.

    There is one panel for each effect.

    Parameters
    ----------
    result : MLEResult, MAPResult or PosteriorResult
        A fit with random effects.
    group : str, optional
        The one grouping to show. By default all are shown.
    alpha : float
        The intervals have coverage 1 - alpha.
    ax : matplotlib.axes.Axes or sequence of them, optional
        The axes to draw on, one for each panel. A single one shows the first effect. By default a
        new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or array of them
        The axes that were drawn on: an array if there are several panels.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> crabs["size"] = crabs["width"].round()
    >>> fit = bc.Model("satellites ~ 1 + (1 | size)", crabs, "poisson").fit_mle()
    >>> ax = bc.plots.group_effects(fit)
    """
    table = result.group_effects(alpha)
    parts = [(key, part) for key, part in table.groupby(["group", "effect"], sort=False)]
    if group is not None:
        if group not in (names := dict.fromkeys(name for (name, _), _ in parts)):
            raise unknown("grouping", group, names)
        parts = [(key, part) for key, part in parts if key[0] == group]
    parts = parts[: 1 if isinstance(ax, Axes) else None]
    axes = panels(ax, len(parts), max(panel_size(len(part)) for _, part in parts))
    for panel, ((name, effect), part) in zip(axes, parts, strict=True):
        _caterpillar(panel, part, name)
        panel.set_xlabel(f"{text(effect)}, with {100 * (1 - alpha):g}% interval")
    return axes[0] if len(axes) == 1 else np.array(axes)
