"""Groupings, and their split into parts that share no effect, and so can be integrated apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from bayescount import limits
from bayescount.latent.bym2 import Field
from bayescount.latent.covariance import Chart
from bayescount.latent.sparse.system import Factor, System
from bayescount.numerics.laplace.indexed import spread, sums
from bayescount.support.compilation import Array

#: Parts have about this many rows where the groups allow it, so that their arrays stay in cache.
_PART_ROWS = 25_000
#: A dense matrix of more effects than this costs more than the rows.
DENSE_EFFECTS = 300


def renumbered(codes: Array) -> tuple[Array, Array]:
    """The distinct codes in order, and each code's position among them, without sorting."""
    lowest = codes.min()
    is_used = np.bincount(codes - lowest) > 0
    return lowest + np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[codes - lowest]


@dataclass(frozen=True, eq=False)
class Grouping:
    """One grouping factor of some rows. Its effects are laid out level by level."""

    #: Each row's level, counted from 0. In new rows, levels that the fit did not see are negative.
    codes: Array
    levels: int
    #: For each of a level's q effects: the slot that it adds to, and its column (q, n).
    slots: Array
    columns: Array
    chart: Chart
    #: The map of the levels, if their effects are alike between neighbours.
    field: Field | None = None

    @property
    def size(self) -> int:
        """The number of effects, over all levels."""
        return self.levels * len(self.slots)

    def take(self, rows: Array | slice) -> "Grouping":
        """The same levels, for a selection of rows."""
        return replace(self, codes=self.codes[rows], columns=self.columns[:, rows])

    def compact(self, rows: Array) -> tuple["Grouping", Array]:
        """A selection of rows with only the levels that it needs, and which those were."""
        if self.field:
            return self.take(rows), np.arange(self.levels)
        kept, codes = renumbered(self.codes[rows])
        return replace(self, codes=codes, levels=len(kept), columns=self.columns[:, rows]), kept

    def latent(self) -> "Grouping":
        """What is integrated over. On a map that is each effect twice: as v, and then as u."""
        if not self.field:
            return self
        return replace(self, slots=np.tile(self.slots, 2), columns=np.tile(self.columns, (2, 1)))

    def drawn(self, coordinates: Array, generator: np.random.Generator) -> Array:
        """New effects (..., levels, q), for the chart's coordinates along the last axis."""
        spherical = generator.standard_normal(
            (*coordinates.shape[:-1], self.levels, len(self.slots))
        )
        if self.field:
            share = self.chart.share(coordinates)[..., None, None]
            spherical = self.field.mixed(spherical.mT, share, generator).mT
        return np.asarray(spherical @ self.chart.root(coordinates).mT)

    def separated(
        self, coordinates: Array, effects: Array, generator: np.random.Generator
    ) -> Array:
        """On a map: a draw (2, q, levels) of v and u, given the effects."""
        assert self.field
        mixed = np.linalg.solve(self.chart.root(coordinates), effects.reshape(self.levels, -1).T)
        return self.field.separated(mixed, float(self.chart.share(coordinates)), generator)

    def add_effects(self, linear: Array, effects: Array) -> None:
        """Add each level's effects (levels, q) to its rows' linear predictors (K, n), in place."""
        for slot, column, own in zip(self.slots, self.columns, effects.T, strict=True):
            linear[slot] += column * own[self.codes]

    def positions(self, levels: Array) -> Array:
        """(q, len(levels)): where the effects of some levels stand."""
        return np.asarray(levels * len(self.slots) + np.arange(len(self.slots))[:, None])


def spans(sizes: Sequence[int], first: int = 0) -> list[slice]:
    """Consecutive slices of the given sizes."""
    ends = (first + np.cumsum(sizes, dtype=int)).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


def add_all_effects(groupings: Sequence[Grouping], linear: Array, effects: Array) -> None:
    """Add the effects of several groupings, laid out in turn, to linear predictors (K, n)."""
    first = 0
    for grouping in groupings:
        own = effects[first : first + grouping.size]
        grouping.add_effects(linear, own.reshape(grouping.levels, -1))
        first += grouping.size


def clusters_of(groupings: Sequence[Grouping]) -> Array:
    """Number the rows so that those tied together by shared levels have the same number."""
    if any(grouping.field for grouping in groupings):
        return np.zeros(len(groupings[0].codes), int)
    if len(groupings) == 1:
        return groupings[0].codes
    ranges = spans([grouping.levels for grouping in groupings])
    first, *others = (g.codes + span.start for g, span in zip(groupings, ranges, strict=True))
    ends = np.tile(first, len(others)), np.concatenate(others)
    links = coo_array((np.ones(len(ends[0]), bool), ends), shape=(ranges[-1].stop,) * 2)
    return np.asarray(connected_components(links, directed=False)[1][first])


class Crossing(NamedTuple):
    """Which levels of the main grouping meet which of the other effects, sorted by level."""

    levels: Array
    others: Array
    #: (Q - q, n): the pairs of each row.
    of_row: Array
    #: Where each level's pairs begin, and `others` again, in a type that cannot be negative. That
    #: spares compiled loops a test at every step.
    unsigned: tuple[Array, Array]


class Part:
    """Whole clusters of rows, with their Q effects per row out of m in all.

    The *main* grouping, the one with the most effects, comes first.
    """

    def __init__(self, groupings: Sequence[Grouping], rows: Array, clusters: Array) -> None:
        self.rows = rows
        self.cluster_of_row = renumbered(clusters[rows])[1]
        self.clusters = int(self.cluster_of_row.max()) + 1
        self.groupings, kept = zip(*(g.compact(rows) for g in groupings), strict=True)
        self.main = self.groupings[0]
        #: For each grouping: where it stands among the m effects, and among a row's Q.
        self.spans = spans([g.size for g in self.groupings])
        self.local_spans = spans([len(g.slots) for g in self.groupings])
        self.size = self.spans[-1].stop
        self.slots = np.concatenate([g.slots for g in self.groupings], dtype=np.int64)
        self.columns = np.ascontiguousarray(np.concatenate([g.columns for g in self.groupings]))
        #: (Q, n): where each row's effects stand among the m.
        self.index = np.concatenate(
            [
                g.positions(g.codes) + s.start
                for g, s in zip(self.groupings, self.spans, strict=True)
            ]
        )
        self.index = np.ascontiguousarray(self.index, np.int64)
        #: For each grouping: where its effects here stand among all of its own.
        self.origins = [g.positions(k).T.ravel() for g, k in zip(groupings, kept, strict=True)]
        self.cluster_of_effect = np.zeros(self.size, int)
        self.cluster_of_effect[self.index] = self.cluster_of_row
        limits.require_within(
            self.dense_effects,
            limits.CROSSED_EFFECTS,
            "Effects that are tied together, outside the largest grouping",
            "Merge levels, or drop a grouping.",
        )

    @property
    def dense_effects(self) -> int:
        """How many effects make up a dense matrix."""
        return self.size - self.main.size

    def prior_times(self, effects: Array) -> Array:
        """The precision of the effects' own distribution times effects (..., m)."""
        return effects

    @cached_property
    def crossing(self) -> Crossing:
        """For more than one grouping."""
        others = self.index[len(self.main.slots) :] - self.main.size
        count = self.size - self.main.size
        pairs, of_row = np.unique(self.main.codes * count + others, return_inverse=True)
        levels = pairs // count
        starts = np.searchsorted(levels, np.arange(self.main.levels + 1))
        unsigned = starts.astype(np.uint32), (pairs % count).astype(np.uint32)
        return Crossing(levels, pairs % count, of_row.reshape(others.shape), unsigned)

    @cached_property
    def cross_pattern(self) -> tuple[Array, csr_array]:
        """The order of the crossing's pairs in a sparse matrix of main effects, and that matrix."""
        ends = np.broadcast_arrays(self.main.positions(self.crossing.levels), self.crossing.others)
        numbers, shape = np.arange(ends[0].size), (self.main.size, self.size - self.main.size)
        pattern = csr_array((numbers, (ends[0].ravel(), ends[1].ravel())), shape)
        return pattern.data, pattern

    def times(self, matrix: Array, effects: Array) -> Array:
        """Multiply each level's effects (..., m) by its grouping's block of a (..., Q, Q)."""
        pieces = []
        for span, local in zip(self.spans, self.local_spans, strict=True):
            block = matrix[..., local, local]
            by_level = effects[..., span].reshape(*effects.shape[:-1], -1, block.shape[-1])
            product = np.einsum("...ec,...gc->...ge", block, by_level)
            pieces.append(product.reshape(*product.shape[:-2], -1))
        return np.concatenate(pieces, axis=-1)

    def outer(self, left: Array, right: Array) -> Array:
        """(Q, Q): within each grouping, the sum over levels of left · right'."""
        total = np.zeros((len(self.slots),) * 2)
        for span, local in zip(self.spans, self.local_spans, strict=True):
            width = local.stop - local.start
            total[local, local] = left[span].reshape(-1, width).T @ right[span].reshape(-1, width)
        return total

    def add_effects(self, linear: Array, effects: Array) -> None:
        """Add effects (..., m) to linear predictors (..., K, n), in place."""
        spread(self.slots, self.index, self.columns, effects, linear)

    def collect(self, slopes: Array) -> Array:
        """Derivatives (..., m) in the effects, from those (..., K, n) in the linear predictors."""
        return sums(self.index, self.columns * slopes[..., self.slots, :], self.size)


class FieldPart(Part):
    """All rows, where some effects lie on a map. Their own precision is then a sparse matrix P."""

    dense_effects = 0

    def __init__(self, groupings: Sequence[Grouping], rows: Array, clusters: Array) -> None:
        super().__init__(groupings, rows, clusters)
        blocks, sets = [], np.full(self.size, -1)
        for grouping, span in zip(self.groupings, self.spans, strict=True):
            block = eye_array(grouping.size)
            if grouping.field:
                block, own = grouping.field.of_effects(len(grouping.slots) // 2)
                sets[span] = np.where(own < 0, -1, own + sets.max() + 1)
            blocks.append(block)
        self.prior = csr_array(block_diag(blocks))
        self.prior.eliminate_zeros()
        tied = np.hstack(
            [self.prior.nonzero(), *self.index[np.transpose(np.triu_indices(len(self.index), 1))]]
        )
        self.system = System(tied[0], tied[1], sets)
        #: (Q, Q, n): where each row's block stands among the system's values.
        self.row_places = self.system.places(self.index, self.index[:, None])
        self.prior_values = self.system.values(self.prior)
        self.prior_log_pivots = Factor(self.system, self.prior_values).log_pivots

    def prior_times(self, effects: Array) -> Array:
        return np.asarray(effects @ self.prior)


def split(groupings: Sequence[Grouping]) -> list[Part]:
    """Parts of about equal length. The groupings must have the main one first."""
    clusters = clusters_of(groupings)
    if any(grouping.field for grouping in groupings):
        return [FieldPart(groupings, np.arange(len(clusters)), clusters)]
    order = np.argsort(
        clusters * (groupings[0].levels if len(groupings) > 1 else 0) + groupings[0].codes
    )
    firsts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    # The other groupings' effects make a dense matrix, so a part takes few of them.
    others = sum(grouping.size for grouping in groupings[1:])
    count = max(round(len(order) / _PART_ROWS), 2 * others // DENSE_EFFECTS, 1)
    cuts = firsts[np.unique(firsts * count // len(order), return_index=True)[1]]
    return [Part(groupings, rows, clusters) for rows in np.split(order, cuts[1:])]
