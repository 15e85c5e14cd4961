"""Axes, colours and safe text."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayescount.errors import InputError, printable
from bayescount.support.compilation import Array

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
)
GREY = "#666666"
SERIES = ((BLUE, "o"), (VERMILION, "s"), (GREEN, "^"), (PURPLE, "D"), (ORANGE, "v"))


Entries = list[tuple[Any, str]]


def text(value: object) -> str:
    """Escape a user's text, so that Matplotlib shows it unchanged and not as mathematics."""
    return printable(value).replace("$", r"\$")


def panels(
    given: Any, count: int = 1, size: tuple[float, float] = (6, 3.8), columns: int = 3
) -> list[Axes]:
    """The caller's axes, or a new figure with `count` panels of the given size each."""
    if given is None:
        import matplotlib.pyplot as plt

        columns = min(columns, count)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        given = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    axes = list(np.ravel(given))
    if len(axes) < count or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"This plot needs {count} Matplotlib axes.")
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def legend(ax: Axes, entries: Entries, **options: Any) -> None:
    """A legend from explicit entries, since Matplotlib hides labels that begin with _."""
    ax.legend(
        [handle for handle, _ in entries],
        [text(label) for _, label in entries],
        frameon=False,
        **options,
    )


def count_bins(largest: float, most: int) -> Array:
    """The first count of each bin: one count a bin if they fit, and otherwise equal widths.

    Zero always has a bin of its own, because it is where count models most often fail.
    """
    return np.r_[0, np.arange(1, int(largest) + 1, int(largest) // most + 1)]


def bin_labels(bin_starts: Array) -> list[str]:
    """The bins' labels, such as 0, 1–3 and 4+, from their first counts. The last bin is open."""
    closed = [f"{a}" if b == a + 1 else f"{a}–{b - 1}" for a, b in pairwise(bin_starts)]
    return [*closed, f"{bin_starts[-1]}+"]


def bins_between(low: int, high: int, most: int) -> Array:
    """The first count of each bin, with all counts up to `low` in the first."""
    return np.r_[0, low + count_bins(max(high - low, 1), most)[1:]]
