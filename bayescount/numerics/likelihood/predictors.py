"""From coefficients to each row's kernel arguments, and from row derivatives back again.

Every parameter θⱼ multiplies one column and adds to one linear predictor, whose inverse link gives
one argument of the family's kernel. A constant is the special case of a column of ones with the
identity link. There are n rows, k parameters and K linear predictors, and a `position` is the index
of a linear predictor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayescount.families.kernels.loops import mirrored
from bayescount.numerics.likelihood.loops import (
    COLUMN,
    IDENTITY,
    LINEAR_PREDICTOR,
    LINK,
    NO_OFFSET,
    OFFSET_COLUMN,
    TILE,
    linear_loops,
    loops,
)
from bayescount.support.compilation import Array
from bayescount.support.equal_rows import equal_rows

#: Rows are evaluated this many at a time, so that memory does not grow with the table.
CHUNK = 8192


class Entries(NamedTuple):
    """Sparse columns, as entries e that each have one value in each row.

    In row i, entry e adds values[e, i] times the coefficient at places[e, i] to the linear
    predictor linear_predictors[e].
    """

    linear_predictors: Array
    places: Array
    values: Array

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        """Concatenate the entries of several sets of sparse columns."""
        positions, index, values = map(np.concatenate, zip(*parts, strict=True))
        return cls(positions.astype(np.int64), index.astype(np.int64), values)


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
    #: (k, 2): each parameter's linear predictor and column.
    layout: Array
    #: (K, 2): each linear predictor's link code, and its offset's column or `NO_OFFSET`.
    link_table: Array

    def __len__(self) -> int:
        return self.columns.shape[1]

    @property
    def rows_at_once(self) -> int:
        """How many rows to sum in one piece."""
        return CHUNK

    @property
    def linear_predictor_of(self) -> Array:
        """The position of each parameter's linear predictor, (k,)."""
        return self.layout[:, LINEAR_PREDICTOR]

    @property
    def links(self) -> Array:
        """Each linear predictor's link code, (K,)."""
        return self.link_table[:, LINK]

    def take(self, rows: Array | slice) -> "Predictors":
        """The design of a selection of rows."""
        if isinstance(rows, np.ndarray) and rows.dtype != bool:  # far quicker than indexing
            return replace(self, columns=self.columns.take(rows, axis=1))
        return replace(self, columns=np.ascontiguousarray(self.columns[:, rows]))

    def averaged(self) -> "Predictors":
        """One row, whose linear predictors are the averages of these rows'."""
        return replace(self, columns=self.columns.mean(axis=1, keepdims=True))

    def flat(self) -> Flat:
        """The design as dense and sparse columns, which is the form that compiled code reads."""
        none = np.zeros((0, len(self)), np.int64)
        return Flat(self, Entries(none[:, 0], none, none * 0.0), np.eye(len(self.layout)))

    def all_columns(self) -> list[Array]:
        """Every array (n,) that decides a row's linear predictors."""
        dense, entries, _ = self.flat()
        return [*dense.columns, *entries.places, *entries.values]

    def distinct(self) -> "Predictors":
        """The design with one row for each covariate pattern."""
        return self.take(equal_rows(self.all_columns()).firsts)

    def alone(self, position: int, offset: Array | float) -> "Predictors":
        """One linear predictor as a design of its own, with no link, and `offset` added."""
        columns = np.vstack([self.matrix(position), self.offset(position) + offset])
        size = len(columns) - 1
        layout = np.column_stack([np.zeros(size, np.int64), np.arange(size)])
        return Predictors(columns, layout, np.array([[IDENTITY, size]], np.int64))

    def without_links(self) -> "Predictors":
        """The design whose arguments are the linear predictors."""
        link_table = self.link_table.copy()
        link_table[:, LINK] = IDENTITY
        return replace(self, link_table=link_table)

    def members(self, position: int) -> Array:
        """The indexes in θ of the parameters of one linear predictor."""
        return np.flatnonzero(self.linear_predictor_of == position)

    def matrix(self, position: int) -> Array:
        """The transposed design matrix X' of one linear predictor, (p, n)."""
        return self.columns[self.layout[self.members(position), COLUMN]]

    def project(self, position: int, values: Array) -> Array:
        """X'v for one linear predictor's design matrix X and values v (n,)."""
        return np.asarray(self.matrix(position) @ values)

    def combine(self, position: int, coefficients: Array) -> Array:
        """Xβ for one linear predictor's design matrix X and coefficients β (p,)."""
        return np.asarray(coefficients @ self.matrix(position))

    def mixed(self, members: Array, mixing: Array) -> "Predictors":
        """The design with some columns of one linear predictor mixed by a matrix."""
        layout, matrix = self.layout.copy(), mixing @ self.columns[self.layout[members, COLUMN]]
        layout[members, COLUMN] = len(self.columns) + np.arange(len(matrix))
        return replace(self, columns=np.vstack([self.columns, matrix]), layout=layout)

    def offset(self, position: int) -> Array:
        """The offset of one linear predictor, (n,)."""
        column = self.link_table[position, OFFSET_COLUMN]
        return np.zeros(len(self)) if column == NO_OFFSET else self.columns[column]

    def arguments(self, theta: Array, first: int = 0, count: int | None = None) -> Array:
        """The kernel arguments (count, K) of consecutive rows, by default all."""
        p = np.empty((len(self) if count is None else count, len(self.link_table)))
        theta = np.ascontiguousarray(theta[: len(self.layout)])
        loops().fill(self.columns, self.layout, self.link_table, theta, first, p, np.empty(TILE))
        return p

    def with_offsets(self, shift: Array) -> "Predictors":
        """The design with a shift (K, n) added to its linear predictors."""
        totals = shift + [self.offset(position) for position in range(len(self.link_table))]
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
        """The Jacobian of the linear predictors in θ, (k, K, n)."""
        tangents = np.zeros((len(self.layout), len(self.link_table), len(self)))
        for position in range(len(self.link_table)):
            tangents[self.members(position), position] = self.matrix(position)
        return tangents

    def to_linear(self, p: Array, gradient: Array, hessian: Array) -> None:
        """Turn row derivatives in the arguments into those in the linear predictors, in place."""
        loops().to_linear(self.link_table, p, gradient, hessian)

    def sum_gradients(self, weights: Array, gradient: Array, first: int = 0) -> Array:
        """The weighted gradient in θ of the rows from `first` on.

        `gradient` (n, K) holds their gradients in the linear predictors.
        """
        total, work = np.zeros(len(self.layout)), np.empty((2, TILE))
        loops().add_gradient(self.columns, self.layout, first, weights, gradient, total, work)
        return total

    def sum_hessians(self, weights: Array, hessian: Array, first: int = 0) -> Array:
        """The weighted Hessian in θ of the rows from `first` on.

        `hessian` (n, K, K) holds the lower triangles of their Hessians in the linear predictors.
        """
        total, work = np.zeros((len(self.layout),) * 2), np.empty((2, TILE))
        loops().add_hessian(self.columns, self.layout, first, weights, hessian, total, work)
        return total

    def spread(self, gradient: Array) -> Array:
        """Each row's gradient in θ, (n, k), from its gradient in the linear predictors."""
        return gradient[:, self.linear_predictor_of] * self.columns[self.layout[:, COLUMN]].T

    def jet_derivatives(self, p: Array, jet: Any) -> tuple[Array, Array]:
        """The derivatives (n, K) and (n, K, K) in the linear predictors of a jet in `p`."""
        gradient, hessian = jet.gradient.T.copy(), jet.hessian.T.copy()
        self.to_linear(p, gradient, hessian)
        return gradient, mirrored(hessian)
