"""A design with a factor of many levels, whose orthonormal columns are never multiplied out.

Those columns are dense, but they are a small matrix E times the sparse columns as written. So the
rows are summed over the sparse columns, and E is applied to the sums: gE and E'HE.

Coefficients that responses share take the same form: E gives each response a copy of them. They
are the members of a further linear predictor, after the family's last.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from bayescount import limits
from bayescount.numerics.likelihood.predictors import Entries, Flat, Predictors
from bayescount.support.compilation import Array


@dataclass(frozen=True, eq=False)
class WidePredictors(Predictors):
    """A design with sparse columns. Its `layout` gives only each parameter's linear predictor."""

    dense_layout: Array
    entries: Entries
    #: E: from θ to the coefficients of the dense columns, and then of the sparse ones.
    expansion: Array

    @classmethod
    def of(cls, flat: Flat, linear_predictor_of: Array) -> "WidePredictors":
        """A design from its dense and sparse columns and each parameter's linear predictor."""
        dense, layout = (
            flat.dense,
            np.column_stack([linear_predictor_of, np.zeros_like(linear_predictor_of)]),
        )
        return cls(
            dense.columns, layout, dense.link_table, dense.layout, flat.entries, flat.expansion
        )

    @property
    def dense(self) -> Predictors:
        """The dense columns, with the offsets and links."""
        return Predictors(self.columns, self.dense_layout, self.link_table)

    def flat(self) -> Flat:
        return Flat(self.dense, self.entries, self.expansion)

    @property
    def rows_at_once(self) -> int:
        """All the rows, because each piece of them would cost a product with E."""
        return max(len(self), 1)

    def _entries(self, rows: Array | slice) -> Entries:
        positions, index, values = self.entries
        return Entries(positions, np.ascontiguousarray(index[:, rows]), values[:, rows].copy())

    def take(self, rows: Array | slice) -> "WidePredictors":
        columns = np.ascontiguousarray(self.columns[:, rows])
        return replace(self, columns=columns, entries=self._entries(rows))

    def averaged(self) -> "WidePredictors":
        positions, places, values = self.entries
        used, first = np.unique(places, return_index=True)
        means = np.bincount(places.ravel(), values.ravel())[used] / len(self)
        entries = Entries(positions[first // len(self)], used[:, None], means[:, None])
        return replace(self, columns=self.columns.mean(axis=1, keepdims=True), entries=entries)

    def alone(self, position: int, offset: Array | float) -> "WidePredictors":
        dense, members = self.dense.alone(position, offset), self.members(position)
        _, index, values = (
            part[self.entries.linear_predictors == position] for part in self.entries
        )
        is_used = self.expansion[:, members].any(axis=1)
        is_used[self.dense.members(position)] = is_used[index] = True
        used = np.flatnonzero(is_used)
        entries = Entries(np.zeros(len(index), np.int64), np.searchsorted(used, index), values)
        flat = Flat(dense, entries, self.expansion[np.ix_(used, members)])
        return self.of(flat, np.zeros(len(members), np.int64))

    def mixed(self, members: Array, mixing: Array) -> "WidePredictors":
        """The design with some columns, of any linear predictors, mixed by a matrix."""
        expansion = self.expansion.copy()
        expansion[:, members] = expansion[:, members] @ mixing.T
        return replace(self, expansion=expansion)

    def arguments(self, theta: Array, first: int = 0, count: int | None = None) -> Array:
        coefficients = self.expansion @ theta[: len(self.layout)]
        linear = self.dense.without_links().arguments(coefficients, first, count).T
        rows = slice(first, first + linear.shape[1])
        for position, index, values in zip(*self.entries, strict=True):
            linear[position] += coefficients[index[rows]] * values[rows]
        return self.linked(linear)

    def sum_gradients(self, weights: Array, gradient: Array, first: int = 0) -> Array:
        total, rows = np.zeros(self.expansion.shape[0]), slice(first, first + len(weights))
        total[: len(self.dense_layout)] = self.dense.sum_gradients(weights, gradient, first)
        for position, index, values in zip(*self.entries, strict=True):
            total += np.bincount(
                index[rows], weights * gradient[:, position] * values[rows], len(total)
            )
        return np.asarray(total @ self.expansion)

    def sparse_hessian(self, weights: Array, hessian: Array, first: int = 0) -> csr_array:
        """The Hessian in the coefficients of the columns as written."""
        size, count = self.expansion.shape[0], len(self.dense_layout)
        rows = slice(first, first + len(weights))
        entries = list(zip(*self._entries(rows), strict=True))

        def between(a: int, b: int) -> Array:
            return np.asarray(weights * hessian[:, max(a, b), min(a, b)])

        edge = np.zeros((count, size))
        for b, index, z in entries:
            for j, (a, column) in enumerate(self.dense_layout):
                edge[j] += np.bincount(index, between(a, b) * z * self.columns[column, rows], size)
        edge[:, :count] = self.dense.sum_hessians(weights, hessian, first) / 2
        half = csr_array(edge)
        half.resize(size, size)
        for e, (a, left, x) in enumerate(entries):
            half += diags_array(np.bincount(left, between(a, a) * x**2 / 2, size))
            for b, right, z in entries[:e]:
                half += csr_array((between(a, b) * x * z, (left, right)), (size, size))
        return csr_array(half + half.T)

    def sum_hessians(self, weights: Array, hessian: Array, first: int = 0) -> Array:
        sparse = self.sparse_hessian(weights, hessian, first)
        return np.asarray(self.expansion.T @ (sparse @ self.expansion))

    def spread(self, gradient: Array) -> Array:
        cells, remedy = len(self) * len(self.layout), "Use fewer levels or rows."
        limits.require_within(cells, limits.DESIGN_CELLS, "Design cells, for this method", remedy)
        positions, index, values = self.entries
        index = np.vstack([np.tile(np.arange(len(self.dense_layout))[:, None], len(self)), index]).T
        values = np.hstack([self.dense.spread(gradient), gradient[:, positions] * values.T])
        starts = np.arange(len(self) + 1) * index.shape[1]
        rows = csr_array((values.ravel(), index.ravel(), starts), (len(self), len(self.expansion)))
        return np.asarray(rows @ self.expansion)

    def tangents(self) -> Array:
        tangents = np.empty((len(self.layout), len(self.link_table), len(self)))
        for position, unit in enumerate(np.eye(len(self.link_table))):
            tangents[:, position] = self.spread(np.tile(unit, (len(self), 1))).T
        return tangents

    def matrix(self, position: int) -> Array:
        return self.alone(position, 0).spread(np.ones((len(self), 1))).T

    def project(self, position: int, values: Array) -> Array:
        unit = np.tile(np.eye(len(self.link_table))[position], (len(self), 1))
        return self.sum_gradients(np.ascontiguousarray(values, float), unit)[self.members(position)]

    def combine(self, position: int, coefficients: Array) -> Array:
        theta = np.zeros(len(self.layout))
        theta[self.members(position)] = coefficients
        return np.asarray(self.linear(theta)[position] - self.offset(position))
