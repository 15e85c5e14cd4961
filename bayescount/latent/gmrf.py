"""A Gaussian Markov random field (GMRF): a normal vector x with a sparse precision matrix Q.

    ln p(x) = ½ ln det Q - ½ x'Qx + constant,    Q = B₀ + c₁B₁ + c₂B₂ + …

The matrices B are fixed, and the *coefficients* c can depend on a model's parameters. So every
derivative of Q has the same pattern as Q. Some sets of x may be constrained to sum to 0, and Q
need only be positive definite under those constraints (Rue and Held 2005).

Functions here take the coefficients as one vector, which begins with c₀ = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, tril

from bayescount.latent.sparse.system import Factor, System
from bayescount.support.compilation import Array

#: The coefficients of a precision that depends on no parameter.
FIXED = np.ones(1)


@dataclass(frozen=True, eq=False)
class GMRF:
    """The entries of the matrices B, each pair once. Entries in the same place add up."""

    #: What the literature calls it, such as ICAR.
    name: str
    rows: Array
    columns: Array
    entries: Array
    #: Which B each entry belongs to.
    bases: Array
    #: For each element of x: the set that sums to 0 with it, counted from 0, or -1 for none.
    sets: Array
    #: In a space-time field, each element's time, counted from 0, or -1 for none.
    times: Array | None = None

    @classmethod
    def fixed(cls, name: str, precision: csr_array, sets: Array | None = None) -> "GMRF":
        """The field with a given symmetric precision, which depends on no parameter."""
        lower = coo_array(tril(precision))
        sets = np.full(lower.shape[0], -1) if sets is None else sets
        return cls(name, lower.row, lower.col, lower.data, np.zeros(lower.nnz, int), sets)

    @classmethod
    def joined(cls, fields: Sequence[tuple["GMRF", Array, int]]) -> "GMRF":
        """Independent fields as one, whose coefficients after c₀ are numbered in one series.

        Each comes with the positions of its elements in the whole, and with the number of other
        fields' coefficients that stand before its own.
        """
        sets, pieces = np.full(sum(len(field) for field, _, _ in fields), -1), []
        times = np.full(len(sets), -1)
        for field, positions, before in fields:
            times[positions] = -1 if field.times is None else field.times
            sets[positions] = np.where(field.sets < 0, -1, field.sets + sets.max() + 1)
            bases = np.where(field.bases > 0, field.bases + before, 0)
            pieces.append((positions[field.rows], positions[field.columns], field.entries, bases))
        rows, columns, entries, bases = map(np.concatenate, zip(*pieces, strict=True))
        return cls("GMRF", rows, columns, entries, bases, sets, times if times.max() >= 0 else None)

    def scaled(self, scales: Array) -> "GMRF":
        """The field with each entry multiplied by its own scale. It keeps the factor's pattern."""
        other = replace(self, entries=self.entries * scales)
        vars(other)["system"] = self.system
        return other

    def __len__(self) -> int:
        return len(self.sets)

    @cached_property
    def coefficient_count(self) -> int:
        """The number of coefficients, c₀ included."""
        return int(self.bases.max(initial=0)) + 1

    @cached_property
    def multiplicities(self) -> Array:
        """How often each entry stands in the symmetric matrix: once on the diagonal, else twice."""
        return 2.0 - (self.rows == self.columns)

    def precision(self, coefficients: Array) -> csr_array:
        """The matrix Q, or with the derivatives of the coefficients, the derivative of Q."""
        is_fixed = self.coefficient_count == 1 and coefficients[0] == 1
        return self._fixed_precision if is_fixed else self._assembled(coefficients)

    @cached_property
    def _fixed_precision(self) -> csr_array:
        return self._assembled(FIXED)

    @cached_property
    def _assembly(self) -> tuple[csr_array, Array, Array]:
        """The matrix that takes the coefficients to Q's values, and Q's pattern in CSR form."""
        size, mirrored = len(self), np.flatnonzero(self.rows != self.columns)
        both = np.r_[np.arange(len(self.rows)), mirrored]
        rows = np.r_[self.rows, self.columns[mirrored]].astype(np.int64)
        columns = np.r_[self.columns, self.rows[mirrored]]
        keys, places = np.unique(rows * size + columns, return_inverse=True)
        shape = len(keys), self.coefficient_count
        loadings = csr_array((self.entries[both], (places, self.bases[both])), shape)
        return loadings, keys % size, np.searchsorted(keys, size * np.arange(size + 1))

    def _assembled(self, coefficients: Array) -> csr_array:
        loadings, *pattern = self._assembly
        values = loadings @ coefficients[: self.coefficient_count]
        return csr_array((values, *pattern), shape=(len(self),) * 2)

    def bilinear_forms(self, x: Array, y: Array) -> Array:
        """x'By for each of the matrices B."""
        products = (x[self.rows] * y[self.columns] + y[self.rows] * x[self.columns]) / 2
        return np.bincount(self.bases, self.entries * self.multiplicities * products)

    def loadings(self, system: System) -> csr_array:
        """The matrix that takes the coefficients to the values of Q in a system's pattern."""
        places = system.places(self.rows, self.columns)
        shape = len(system.border), self.coefficient_count
        return csr_array((self.entries, (places, self.bases)), shape)

    @cached_property
    def system(self) -> System:
        """The pattern of Q's Cholesky factor."""
        return System(self.rows, self.columns, self.sets, self.times)

    @cached_property
    def _own_loadings(self) -> csr_array:
        return self.loadings(self.system)

    def factor(self, coefficients: Array) -> Factor:
        """The Cholesky factor of Q, under the constraints."""
        own = coefficients[: self.coefficient_count]
        return Factor(self.system, self.system.border + self._own_loadings @ own)

    @property
    def log_constant(self) -> float:
        """What normalises the log density where Q = B₀, over the directions that are free."""
        sizes = np.bincount(self.sets[self.sets >= 0])
        factor = self.factor(np.eye(self.coefficient_count)[0])
        log_determinant = factor.log_pivots.sum() - np.log(sizes).sum()
        return float(log_determinant - (len(self) - len(sizes)) * np.log(2 * np.pi)) / 2
