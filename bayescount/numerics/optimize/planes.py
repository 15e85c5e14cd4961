"""Separating and supporting hyperplanes in the predictors' space, which pick out sets of rows.

Everything here is geometry. A plane is its coefficients b, which give row i the value xᵢ'b. Whether
some plane meets a set of conditions is a question of linear inequalities.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bayescount.support.compilation import Array

#: A row counts as on a face when it is this close, as a share of the rows' mean distance from it.
_THICKNESS = 0.01
#: A plane that needs longer coefficients than this passes between rows that differ by rounding.
_LONGEST = 1e4


def shortest_solution(normals: Array, least: Array) -> Array | None:
    """The shortest b with normals @ b ≥ least, or None, by Lawson and Hanson's method."""
    system = np.vstack([normals.T, least])
    target = np.zeros(len(system))
    target[-1] = 1
    multipliers, distance = nnls(system, target, maxiter=50 * sum(system.shape))
    if distance < 1 / _LONGEST:
        return None
    return np.asarray(multipliers @ normals / distance**2)


class Planes(NamedTuple):
    """The planes b with normals @ b ≥ least. A plane *picks* the rows with x'b ≥ `threshold`."""

    x: Array
    normals: Array
    least: Array
    threshold: float

    def picking(self, rows: Array | list[int]) -> Array | None:
        """The plane of least norm that picks the given rows, or None if there is none."""
        normals = np.concatenate([self.normals, self.x[rows]])
        least = np.concatenate([self.least, np.full(len(rows), self.threshold)])
        return shortest_solution(normals, least)

    def picked(self, plane: Array) -> Array:
        """Which rows a plane picks."""
        return np.asarray(self.x @ plane >= self.threshold - 1e-6)

    def greedy(self, plane: Array, kept: list[int], wanted: Iterable[int]) -> Array:
        """Starting from a plane that picks `kept`, add each wanted row that can still be picked."""
        for row in wanted:
            is_picked = self.x[row] @ plane >= self.threshold
            tilted = plane if is_picked else self.picking([*kept, row])
            if tilted is not None:
                plane = tilted
                kept = [*kept, row]
        return plane


def separating(x: Array, below: Array) -> Planes:
    """Planes that put the rows `below` at -1 or lower, and pick rows at 1 or higher."""
    return Planes(x, -x[below], np.ones(below.sum()), 1.0)


def supporting(x: Array, below: Array) -> Planes:
    """Planes that touch the convex hull of the rows `below`, with their mean row at -1."""
    normals = -np.vstack([x[below], x[below].mean(axis=0)])
    return Planes(x, normals, np.r_[np.zeros(below.sum()), 1], -_THICKNESS)
