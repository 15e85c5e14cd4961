"""From coefficients to each row's kernel arguments, and from row derivatives back again.

Every parameter θⱼ multiplies one column and adds to one *slot*, a kernel argument before its
inverse link. A constant is the special case of a column of ones with the identity link.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayescount.families.kernels.loops import mirrored
from bayescount.numerics.likelihood.loops import IDENTITY, NO_OFFSET, TILE, linear_loops, loops
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import equal_rows

#: Rows are evaluated this many at a time, so that memory does not grow with the table.
CHUNK = 8192


class Entries(NamedTuple):
    """Sparse columns: row i adds values[e, i] times coefficient places[e, i] to slots[e]."""

    linear_predictors: Array
    places: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        """Those of several, in turn."""
        slots, index, values = map(np.concatenate, zip(*parts, strict=True))
        return cls(slots.astype(np.int64), index.astype(np.int64), values)


class Flat(NamedTuple):
    """A design as dense and sparse columns, whose coefficients are `expansion` @ θ."""

    dense: "Predictors"
    entries: Entries
    expansion: Array

    @classmethod
    def added(cls, parts: Sequence["Flat"]) -> "Flat":
        """The sum of several designs in the same θ, with the links and offsets of the first."""
        layouts, entries, dense_rows, sparse_rows = [], [], [], []
        column, place = 0, sum(len(part.dense.layout) for part in parts)
        for dense, own, expansion in parts:
            size = len(dense.layout)
            layouts.append(dense.layout + np.array([0, column]))
            entries.append(own._replace(places=own.places - size + place))
            dense_rows.append(expansion[:size])
            sparse_rows.append(expansion[size:])
            column, place = column + len(dense.columns), place + len(expansion) - size
        columns = np.vstack([part.dense.columns for part in parts])
        joined = Predictors(columns, np.vstack(layouts), parts[0].dense.link_table)
        return cls(joined, Entries.joined(entries), np.vstack([*dense_rows, *sparse_rows]))


@dataclass(frozen=True, eq=False)
class Predictors:
    """The design of some rows, as the numerical code needs it."""

    #: (C, n): every design column and offset.
    columns: Array
    #: (k, 2): each parameter's slot and column.
    layout: Array
    #: (K, 2): each slot's link code, and its offset's column or `NO_OFFSET`.
    link_table: Array

    def __len__(self) -> int:
        return self.columns.shape[1]

    @property
    def rows_at_once(self) -> int:
        """How many rows to sum in one piece."""
        return CHUNK

    @property
    def linear_predictor_of(self) -> Array:
        """Each parameter's slot."""
        return self.layout[:, 0]

    @property
    def links(self) -> Array:
        """Each slot's link code."""
        return self.link_table[:, 0]

    def take(self, rows: Array | slice) -> "Predictors":
        """The same design for a selection of rows."""
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # far quicker than indexing
            return replace(self, columns=self.columns.take(rows, axis=1))
        return replace(self, columns=np.ascontiguousarray(self.columns[:, rows]))

    def averaged(self) -> "Predictors":
        """One row, whose linear predictors are the averages of these rows'."""
        return replace(self, columns=self.columns.mean(axis=1, keepdims=True))

    def flat(self) -> Flat:
        """The form that compiled code reads."""
        none = np.zeros((0, len(self)), np.int64)
        return Flat(self, Entries(none[:, 0], none, none * 0.0), np.eye(len(self.layout)))

    def all_columns(self) -> list[Array]:
        """Every array (n,) that decides a row's linear predictors."""
        dense, entries, _ = self.flat()
        return [*dense.columns, *entries.places, *entries.values]

    def distinct(self) -> "Predictors":
        """One of each set of equal rows."""
        return self.take(equal_rows(self.all_columns()).firsts)

    def alone(self, slot: int, offset: Array | float) -> "Predictors":
        """One slot as a design of its own, without a link, and with more added to its offset."""
        columns = np.vstack([self.matrix(slot), self.offset(slot) + offset])
        size = len(columns) - 1
        layout = np.column_stack([np.zeros(size, np.int64), np.arange(size)])
        return Predictors(columns, layout, np.array([[IDENTITY, size]], np.int64))

    def without_links(self) -> "Predictors":
        """The design whose arguments are the linear predictors."""
        link_table = self.link_table.copy()
        link_table[:, 0] = IDENTITY
        return replace(self, link_table=link_table)

    def members(self, slot: int) -> Array:
        """The positions of the parameters that add to a slot."""
        return np.flatnonzero(self.linear_predictor_of == slot)

    def matrix(self, slot: int) -> Array:
        """A slot's columns, (p, n)."""
        return self.columns[self.layout[self.members(slot), 1]]

    def project(self, slot: int, values: Array) -> Array:
        """A slot's columns times values (n,)."""
        return np.asarray(self.matrix(slot) @ values)

    def combine(self, slot: int, coefficients: Array) -> Array:
        """Coefficients (p,) times a slot's columns."""
        return np.asarray(coefficients @ self.matrix(slot))

    def mixed(self, members: Array, mixing: Array) -> "Predictors":
        """The design in which some parameters' columns, all in one slot, are mixed by a matrix."""
        layout, matrix = self.layout.copy(), mixing @ self.columns[self.layout[members, 1]]
        layout[members, 1] = len(self.columns) + np.arange(len(matrix))
        return replace(self, columns=np.vstack([self.columns, matrix]), layout=layout)

    def offset(self, slot: int) -> Array:
        """A slot's offset, (n,)."""
        column = self.link_table[slot, 1]
        return np.zeros(len(self)) if column == NO_OFFSET else self.columns[column]

    def arguments(self, theta: Array, first: int = 0, count: int | None = None) -> Array:
        """The kernel arguments (count, K) of consecutive rows, by default all."""
        p = np.empty((len(self) if count is None else count, len(self.link_table)))
        theta = np.ascontiguousarray(theta[: len(self.layout)])
        loops().fill(self.columns, self.layout, self.link_table, theta, first, p, np.empty(TILE))
        return p

    def with_offsets(self, shift: Array) -> "Predictors":
        """The design with (K, n) added to its linear predictors."""
        totals = shift + [self.offset(slot) for slot in range(len(self.link_table))]
        link_table = np.column_stack([self.links, len(self.columns) + np.arange(len(totals))])
        return replace(self, columns=np.vstack([self.columns, totals]), link_table=link_table)

    def linear(self, theta: Array) -> Array:
        """The linear predictors, (K, n)."""
        return self.without_links().arguments(theta).T.copy()

    def linked(self, linear: Array) -> Array:
        """The kernel arguments (n, K) for linear predictors (K, n)."""
        p = np.empty(linear.shape[::-1])
        linear_loops()[0](self.link_table, np.ascontiguousarray(linear), 0, p)
        return p

    def tangents(self) -> Array:
        """(k, K, n): the derivatives of the linear predictors in θ."""
        tangents = np.zeros((len(self.layout), len(self.link_table), len(self)))
        for slot in range(len(self.link_table)):
            tangents[self.members(slot), slot] = self.matrix(slot)
        return tangents

    def to_linear(self, p: Array, gradient: Array, hessian: Array) -> None:
        """Turn row derivatives in the arguments into derivatives in the slots, in place."""
        loops().to_linear(self.link_table, p, gradient, hessian)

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
        return gradient[:, self.linear_predictor_of] * self.columns[self.layout[:, 1]].T

    def jet_derivatives(self, p: Array, jet: Any) -> tuple[Array, Array]:
        """The slot derivatives (n, K) and (n, K, K) of a jet in the arguments `p`."""
        gradient, hessian = jet.gradient.T.copy(), jet.hessian.T.copy()
        self.to_linear(p, gradient, hessian)
        return gradient, mirrored(hessian)
