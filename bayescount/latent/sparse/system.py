"""A sparse precision matrix H of unknowns x, some sets of which must each sum to 0: Ax = 0.

        ⎡ H   A' ⎤    The top left of K⁻¹ is the covariance of x under the constraints.
    K = ⎣ A   0  ⎦

H alone may be singular, so one unknown of each set, its *anchor*, is eliminated after the set's
Lagrange multiplier, and that after the set's other unknowns. The multipliers have the only negative
pivots.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, tril
from scipy.sparse.linalg import spilu

from bayescount import limits
from bayescount.latent.sparse.loops import loops
from bayescount.support.compilation import Array
from bayescount.support.indexing import adjacency_matrix

#: A sum of more unknowns than this gets its variance from a solve, and not from pairs of them.
_FEW = 32
#: Up to this many sets, the multipliers and the anchors are eliminated last of all. That makes a
#: dense block of them, which a field with a set for each time cannot afford.
_FEW_SETS = 8


class Pattern(NamedTuple):
    """The sparsity pattern of a factor L, in the arrays that the module `loops` describes."""

    starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    row_places: Array
    signs: Array


def _fill_reducing_order(graph: csr_array, among: Array) -> Array:
    """A fill-reducing order of elimination: minimum degree, with very long rows last."""
    is_long = np.diff(graph.indptr)[among] > 10 * np.sqrt(len(among))
    short = among[~is_long]
    own = graph[short][:, short]
    # SuperLU gives its order only with a factor, so it is asked for one that keeps nothing.
    dominant = csc_array(own + diags_array(own.sum(axis=1) + 1))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    positions = spilu(dominant, 1e9, 1, diag_pivot_thresh=0, **options).perm_c
    return np.r_[short[np.argsort(positions)], among[is_long]]


def _fill_in(graph: csr_array, columns: Array) -> Array:
    """Where each row begins among the entries left of a factor's diagonal, and then their number.

    The graph has the unknowns in elimination order. The entries' `columns` are written, if that
    array has room for them.
    """
    size, lower = graph.shape[0], csr_array(tril(graph, -1))
    given = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    row_starts = np.zeros(size + 1, np.int64)
    loops().fill_in(*given, np.empty((2, size), np.int64), row_starts, columns)
    return row_starts


def _entry_count(graph: csr_array, order: Array) -> int:
    """How many entries a factor has left of its diagonal, for an order of elimination."""
    return int(_fill_in(graph[order][:, order], np.empty(0, np.int64))[-1])


def _with_multipliers(order: Array, sets: Array) -> Array:
    """An order of the unknowns, with each set's multiplier put before its last member."""
    lasts, turns = np.zeros(sets.max() + 1, int), np.flatnonzero(sets[order] >= 0)
    np.maximum.at(lasts, sets[order[turns]], turns)
    return np.insert(order, lasts, len(sets) + np.arange(len(lasts)))


def _elimination_order(graph: csr_array, sets: Array, times: Array | None) -> Array:
    """An order of the unknowns and the multipliers that keeps the factor sparse.

    Taking one time after another gives a band as wide as one time's unknowns. For a long series of
    a small map, that has far fewer entries than minimum degree leaves.
    """
    unknowns, members = np.arange(len(sets)), np.flatnonzero(sets >= 0)
    if sets.max() < _FEW_SETS:
        anchors = members[np.unique(sets[members], return_index=True)[1]]
        free = _fill_reducing_order(graph, np.delete(unknowns, anchors))
        return np.r_[free, len(sets) + np.arange(len(anchors)), anchors]
    by_degree = _with_multipliers(_fill_reducing_order(graph, unknowns), sets)
    if times is None:
        return by_degree
    by_time = _with_multipliers(np.lexsort([times, times < 0]), sets)
    # Counting takes time for each entry, so a band that is plainly too wide is not counted.
    in_band, to_beat = (np.bincount(times[times >= 0]) ** 2).sum(), _entry_count(graph, by_degree)
    return by_time if in_band < to_beat and _entry_count(graph, by_time) < to_beat else by_degree


def _pattern(graph: csr_array, signs: Array) -> Pattern:
    """The pattern of a matrix's factor, given its graph with the unknowns in elimination order."""
    size, row_starts = len(signs), _fill_in(graph, np.empty(0, np.int64))
    what = "Pairs of effects that the map and the groupings tie together"
    remedy = "Use fewer neighbours or times, or drop a grouping."
    limits.require_within(row_starts[-1], limits.FACTOR_ENTRIES, what, remedy)
    columns = np.empty(row_starts[-1], np.int64)
    _fill_in(graph, columns)

    diagonal = diags_array(np.ones(size), format="csr")
    by_column = csc_array(csr_array((np.ones(len(columns)), columns, row_starts), graph.shape))
    by_column = csc_array(by_column + diagonal)
    by_column.data = np.arange(by_column.nnz)
    by_row = by_column.tocsr()  # each row ends on the diagonal
    left = (np.delete(each, by_row.indptr[1:] - 1) for each in (by_row.indices, by_row.data))
    indices = by_column.indptr, by_column.indices, row_starts, *left
    return Pattern._make([*(each.astype(np.uint32) for each in indices), signs])


class System:
    """The symbolic factorisation that all matrices with entries at given pairs share.

    One such matrix is given by its *values*, a vector with an element for each entry of the
    `pattern`. `sets` numbers from 0 the set that each unknown is in, with -1 for none. So
    does `times` for the times of a space-time field, which can suggest a better order.
    """

    def __init__(
        self, first: Array, second: Array, sets: Array, times: Array | None = None
    ) -> None:
        self.size = size = len(sets)
        members = np.flatnonzero(sets >= 0)
        multipliers = size + np.arange(sets.max() + 1)
        border = members, multipliers[sets[members]]
        graph = adjacency_matrix(
            np.r_[first, border[0]], np.r_[second, border[1]], size + len(multipliers)
        )
        order = _elimination_order(graph, sets, times)
        #: The position in the elimination order of each unknown, and then of each multiplier.
        self.elimination_ranks = np.argsort(order)
        lasts = np.zeros(len(multipliers), int)
        np.maximum.at(lasts, sets[members], self.elimination_ranks[members])
        self.anchors = order[lasts]
        self.pattern = _pattern(graph[order][:, order], np.where(order < size, 1.0, -1.0))
        self.diagonal = self.pattern.starts[:-1].astype(np.int64)
        columns = np.repeat(np.arange(len(order)), np.diff(self.pattern.starts))
        self._keys = columns * len(order) + self.pattern.rows
        #: The values of K where H is 0.
        self.border = np.zeros(len(self._keys))
        self.border[self.places(*border)] = 1

    @cached_property
    def multiplicities(self) -> Array:
        """How often each value stands in the symmetric matrix: once on the diagonal, else twice."""
        counts = np.full(len(self.border), 2.0)
        counts[self.diagonal] = 1
        return counts

    def places(self, first: Array, second: Array) -> Array:
        """Where the entries between pairs of unknowns stand among the values, or -1 if nowhere."""
        turns = self.elimination_ranks[first], self.elimination_ranks[second]
        keys = np.minimum(*turns) * len(self.elimination_ranks) + np.maximum(*turns)
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)


class Factor:
    """The factorisation K = LSL' of one matrix of a system, where S is diagonal and holds ±1.

    Raises LinAlgError unless H is positive definite under the constraints.
    """

    def __init__(self, system: System, values: Array) -> None:
        self.system = system
        self._lower = values.copy()
        self._all = np.ones(len(system.elimination_ranks))
        if not loops().factor(
            *system.pattern, self._lower, np.empty(len(system.elimination_ranks))
        ):
            raise np.linalg.LinAlgError

    @property
    def log_pivots(self) -> Array:
        """ln |det K|, as a sum with a term for each unknown. An anchor has its multiplier's too."""
        system = self.system
        terms = 2 * np.log(self._lower[system.diagonal[system.elimination_ranks]])
        terms[system.anchors] += terms[system.size :]
        return np.asarray(terms[: system.size])

    def _substitute(self, vectors: Array, kept: Array) -> Array:
        """Forward substitution in the `kept` rows of L, and then back substitution in all rows."""
        starts, rows, *_, signs = self.system.pattern
        turns = self.system.elimination_ranks[: self.system.size]
        work = np.zeros((*vectors.shape[:-1], len(signs)))
        work[..., turns] = vectors
        for vector in work.reshape(-1, len(signs)):
            loops().solve(starts, rows, self._lower, kept, vector)
            vector *= signs
            loops().solve_back(starts, rows, self._lower, self._all, vector)
        return work[..., turns]

    def solve(self, vectors: Array) -> Array:
        """The constrained covariance of x, times vectors along the last axis."""
        return self._substitute(vectors, self._all)

    def correlate_noise(self, noise: Array) -> Array:
        """Normal vectors with the constrained covariance of x, from standard normal ones.

        The forward substitution solves for the multipliers alone, which keeps the constraints.
        """
        return self._substitute(noise, (self.system.pattern.signs < 0).astype(float))

    @cached_property
    def covariances(self) -> Array:
        """The selected inverse: K⁻¹ within the pattern, found as the derivatives of ln |det K|."""
        diagonal, adjoints = self.system.diagonal, np.zeros(len(self._lower))
        adjoints[diagonal] = 1 / self._lower[diagonal]
        loops().pull_back(*self.system.pattern, self._lower, adjoints, np.empty(len(diagonal)))
        adjoints[diagonal] *= 2  # an entry off the diagonal stands in K twice, and one on it once
        return adjoints

    def variances(self, rows: csr_array) -> Array:
        """The variances of linear combinations of x, which are the rows of a sparse matrix."""
        counts, found = np.diff(rows.indptr), np.full(rows.shape[0], np.nan)
        for count in np.unique(counts[counts <= _FEW]):
            alike = np.flatnonzero(counts == count)
            for some in np.array_split(alike, 1 + len(alike) * int(count) ** 2 // 10**6):
                entries = rows.indptr[some, None] + np.arange(count)
                unknowns, weights = rows.indices[entries], rows.data[entries]
                places = self.system.places(unknowns[:, None], unknowns[..., None])
                blocks = np.where(places < 0, np.nan, self.covariances[places])
                found[some] = np.einsum("na,nab,nb->n", weights, blocks, weights)
        for at in np.flatnonzero(np.isnan(found)):
            dense = rows[[at]].toarray()[0]
            found[at] = dense @ self.solve(dense)
        return found
