"""Where the rows are, and the weight that each gets in the fit at some place."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayescount.support.compilation import Array

KERNELS = ("bisquare", "gaussian")
DISTANCES = ("euclidean", "great_circle")
#: The Earth's mean radius, in km.
_RADIUS = 6371.0088
#: Beyond this many bandwidths a weight is 0, or under 1e-12.
_REACH = {"bisquare": 1.0, "gaussian": 7.5}
#: Up to this many rows, all distances are kept.
_MOST_KEPT = 2000
#: Places are fitted in batches of about this many pairs of a place and a row.
_PAIRS = 40_000


class Window(NamedTuple):
    """A kernel and its bandwidth: a number of nearest rows if adaptive, or else a distance."""

    kernel: str
    adaptive: bool
    bandwidth: float

    def weights(self, distances: Array) -> Array:
        """The kernel weights for each place's distances to the rows, sorted along the last axis."""
        width = distances[:, [int(self.bandwidth) - 1]] if self.adaptive else self.bandwidth
        squares = (distances / np.maximum(width, 1e-100)) ** 2
        weights = np.exp(-squares / 2) if self.kernel == "gaussian" else (1 - squares) ** 2
        return np.where(squares < _REACH[self.kernel] ** 2, weights, 0)


class Pairs(NamedTuple):
    """The rows that count at each of some places, one place after another."""

    #: Where each place's rows begin, and where the last one's end.
    starts: Array
    rows: Array
    weights: Array


class Places:
    """The rows' coordinates (n, 2). On the globe they are longitudes and latitudes."""

    def __init__(self, coordinates: Array, distance: str) -> None:
        self.coordinates = coordinates
        self.distance = distance

    def __len__(self) -> int:
        return len(self.coordinates)

    def __reduce__(self) -> tuple:
        return Places, (self.coordinates, self.distance)

    def _in_space(self, coordinates: Array) -> Array:
        """Points whose straight distances are in the same order as the true ones."""
        if self.distance == "euclidean":
            return coordinates
        lon, lat = np.radians(coordinates).T
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def _along_ground(self, straight: Array) -> Array:
        if self.distance == "euclidean":
            return straight
        return 2 * _RADIUS * np.arcsin(np.minimum(straight / 2, 1))

    def _straight(self, distances: Array) -> Array:
        if self.distance == "euclidean":
            return distances
        return 2 * np.sin(np.minimum(distances / _RADIUS, np.pi) / 2)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._in_space(self.coordinates))

    @cached_property
    def extent(self) -> float:
        """An upper bound on the distance between any two rows."""
        return float(self._along_ground(np.linalg.norm(self._tree.maxes - self._tree.mins)))

    def nearest(self, coordinates: Array, count: int) -> tuple[Array, Array]:
        """The distances to the nearest rows of some points, and those rows' positions."""
        straight, rows = self._tree.query(self._in_space(coordinates), range(1, count + 1))
        return self._along_ground(straight), rows

    @cached_property
    def _all_nearest(self) -> tuple[Array, Array]:
        return self.nearest(self.coordinates, len(self))

    def _most_within_reach(self, window: Window, coordinates: Array) -> int:
        if window.adaptive and window.kernel == "bisquare":
            return int(window.bandwidth)
        if len(self) <= 300:
            return len(self)
        widths = np.full(len(coordinates), window.bandwidth)
        if window.adaptive:
            straight = self._tree.query(self._in_space(coordinates), [int(window.bandwidth)])[0]
            widths = self._along_ground(straight[:, 0])
        radii = self._straight(_REACH[window.kernel] * widths) * (1 + 1e-9)
        counts = self._tree.query_ball_point(self._in_space(coordinates), radii, return_length=True)
        return max(int(counts.max()), 1)

    def batches(
        self, window: Window, targets: Array | None = None
    ) -> Iterator[tuple[slice, Pairs]]:
        """The rows around each of some points, by default the rows' own, a batch at a time."""
        points = self.coordinates if targets is None else targets
        count = self._most_within_reach(window, points)
        for first in range(0, len(points), step := max(1, _PAIRS // count)):
            own = slice(first, first + step)
            if targets is None and len(self) <= _MOST_KEPT:
                distances, rows = (each[own, :count] for each in self._all_nearest)
            else:
                distances, rows = self.nearest(points[own], count)
            weights = window.weights(distances)
            counts = (is_used := weights > 0).sum(axis=1)
            yield own, Pairs(np.r_[0, counts.cumsum()], rows[is_used], weights[is_used])
