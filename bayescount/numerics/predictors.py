"""From coefficients to each row's kernel arguments, and from row derivatives back again.

Every parameter θⱼ multiplies one column and adds to one *slot*, a kernel argument before its
inverse link. A constant is the special case of a column of ones with the identity link.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescount.families.base import mirrored
from bayescount.numerics.loops import IDENTITY, NO_OFFSET, TILE, loops
from bayescount.support.compilation import Array


@dataclass(frozen=True, eq=False)
class Predictors:
    """The design of some rows, as the numerical code needs it."""

    #: (C, n): every design column and offset.
    columns: Array
    #: (k, 2): each parameter's slot and column.
    layout: Array
    #: (K, 2): each slot's link code, and its offset's column or `NO_OFFSET`.
    slots: Array

    def __len__(self) -> int:
        return self.columns.shape[1]

    @property
    def slot_of(self) -> Array:
        """Each parameter's slot."""
        return self.layout[:, 0]

    @property
    def links(self) -> Array:
        """Each slot's link code."""
        return self.slots[:, 0]

    def take(self, rows: Array | slice) -> "Predictors":
        """The same design for a selection of rows."""
        return replace(self, columns=np.ascontiguousarray(self.columns[:, rows]))

    def distinct(self) -> "Predictors":
        """One of each set of equal rows, which a random mixture of the columns tells apart."""
        mixture = np.random.default_rng(0).normal(size=len(self.columns))
        keys = np.einsum("c,cn->n", mixture, self.columns)
        return self.take(np.unique(keys, return_index=True)[1])

    def without_links(self) -> "Predictors":
        """The design whose arguments are the linear predictors."""
        slots = self.slots.copy()
        slots[:, 0] = IDENTITY
        return replace(self, slots=slots)

    def members(self, slot: int) -> Array:
        """The positions of the parameters that add to a slot."""
        return np.flatnonzero(self.slot_of == slot)

    def matrix(self, slot: int) -> Array:
        """A slot's columns, (p, n)."""
        return self.columns[self.layout[self.members(slot), 1]]

    def with_matrix(self, slot: int, matrix: Array) -> "Predictors":
        """The design with other columns in one slot."""
        layout = self.layout.copy()
        layout[self.members(slot), 1] = len(self.columns) + np.arange(len(matrix))
        return replace(self, columns=np.vstack([self.columns, matrix]), layout=layout)

    def offset(self, slot: int) -> Array:
        """A slot's offset, (n,)."""
        column = self.slots[slot, 1]
        return np.zeros(len(self)) if column == NO_OFFSET else self.columns[column]

    def arguments(self, theta: Array, first: int = 0, count: int | None = None) -> Array:
        """The kernel arguments (count, K) of consecutive rows, by default all."""
        p = np.empty((len(self) if count is None else count, len(self.slots)))
        theta = np.ascontiguousarray(theta[: len(self.layout)])
        loops().fill(self.columns, self.layout, self.slots, theta, first, p, np.empty(TILE))
        return p

    def to_linear(self, p: Array, gradient: Array, hessian: Array) -> None:
        """Turn row derivatives in the arguments into derivatives in the slots, in place."""
        loops().to_linear(self.slots, p, gradient, hessian)

    def sum_gradients(self, weights: Array, gradient: Array, first: int = 0) -> Array:
        """The gradient in θ, from those (n, K) in the slots of the rows from `first` on."""
        total, work = np.zeros(len(self.layout)), np.empty((2, TILE))
        loops().add_gradient(self.columns, self.layout, first, weights, gradient, total, work)
        return total

    def sum_hessians(self, weights: Array, hessian: Array, first: int = 0) -> Array:
        """Likewise the Hessian, from the lower triangles (n, K, K)."""
        total, work = np.zeros((len(self.layout),) * 2), np.empty((2, TILE))
        loops().add_hessian(self.columns, self.layout, first, weights, hessian, total, work)
        return total

    def spread(self, gradient: Array) -> Array:
        """Each row's gradient in θ, (n, k), from its gradient in the slots."""
        return gradient[:, self.slot_of] * self.columns[self.layout[:, 1]].T

    def jet_derivatives(self, p: Array, jet: Any) -> tuple[Array, Array]:
        """The slot derivatives (n, K) and (n, K, K) of a jet in the arguments `p`."""
        gradient, hessian = jet.gradient.T.copy(), jet.hessian.T.copy()
        self.to_linear(p, gradient, hessian)
        return gradient, mirrored(hessian)
