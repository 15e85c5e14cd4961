"""The split of the rows into parts that share no random effect, and so are integrated apart."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from bayescount import limits
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.latent.sparse.system import Factor, System
from bayescount.latent.term import LatentTerm
from bayescount.numerics.laplace.indexed import spread, sums
from bayescount.support.compilation import Array
from bayescount.support.indexing import renumbered, spans

#: Parts have about this many rows where the groups allow it, so that their arrays stay in cache.
_PART_ROWS = 25_000
#: A dense matrix of more effects than this costs more than the rows.
DENSE_EFFECTS = 300


def clusters_of(terms: Sequence[LatentTerm]) -> Array:
    """Number the rows so that those tied together by dependent effects have the same number."""
    blocks = [term.structure.blocks[term.codes] for term in terms]
    if len(terms) == 1:
        return blocks[0]
    ranges = spans([term.levels for term in terms])
    first, *others = (own + span.start for own, span in zip(blocks, ranges, strict=True))
    ends = np.tile(first, len(others)), np.concatenate(others)
    links = coo_array((np.ones(len(ends[0]), bool), ends), shape=(ranges[-1].stop,) * 2)
    return renumbered(connected_components(links, directed=False)[1][first])[1]


def are_independent(terms: Sequence[LatentTerm]) -> bool:
    """Whether all terms have independent levels, so that their prior precision is the identity."""
    return all(term.structure.is_independent for term in terms)


class Crossing(NamedTuple):
    """The pairs of a main level and another term's effect that share a row, sorted by level."""

    levels: Array
    others: Array
    #: The numbers of each row's pairs, of shape (r - q, n).
    of_row: Array
    #: Where each level's pairs begin, and `others` again, in a type that cannot be negative. That
    #: spares compiled loops a test at every step.
    unsigned: tuple[Array, Array]


class Part:
    """Whole clusters of rows, with their random-effects model matrix Z.

    Each row has r of the part's m effects. The *main* term, the one with the most effects, comes
    first.
    """

    def __init__(self, terms: Sequence[LatentTerm], rows: Array, clusters: Array) -> None:
        self.rows = rows
        self.cluster_of_row = renumbered(clusters[rows])[1]
        self.clusters = int(self.cluster_of_row.max()) + 1
        self.terms, kept = zip(*(term.compact(rows) for term in terms), strict=True)
        self.main = self.terms[0]
        #: For each term: where it stands among the m effects, and among a row's r.
        self.spans = spans([term.size for term in self.terms])
        self.local_spans = spans([len(term.linear_predictors) for term in self.terms])
        self.size = self.spans[-1].stop
        self.linear_predictors = np.concatenate(
            [term.linear_predictors for term in self.terms], dtype=np.int64
        )
        self.columns = np.ascontiguousarray(np.concatenate([term.columns for term in self.terms]))
        #: Where each row's effects stand among the m, of shape (r, n).
        self.index = np.concatenate(
            [
                term.positions(term.codes) + span.start
                for term, span in zip(self.terms, self.spans, strict=True)
            ]
        )
        self.index = np.ascontiguousarray(self.index, np.int64)
        #: For each term: where its effects here stand among all of its own.
        self.origins = [
            term.positions(levels).T.ravel() for term, levels in zip(terms, kept, strict=True)
        ]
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
        """The order of the dense Schur complement: the number of effects outside the main term."""
        return self.size - self.main.size

    @cached_property
    def crossing(self) -> Crossing:
        """Where the main term is crossed with the others. Only a part with several terms has it."""
        others = self.index[len(self.main.linear_predictors) :] - self.main.size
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
        """Multiply each level's effects (..., m) by its term's block of a matrix (..., r, r)."""
        pieces = []
        for span, local in zip(self.spans, self.local_spans, strict=True):
            block = matrix[..., local, local]
            by_level = effects[..., span].reshape(*effects.shape[:-1], -1, block.shape[-1])
            product = np.einsum("...ec,...gc->...ge", block, by_level)
            pieces.append(product.reshape(*product.shape[:-2], -1))
        return np.concatenate(pieces, axis=-1)

    def outer(self, left: Array, right: Array) -> Array:
        """A block-diagonal (r, r): for each term, the sum over its levels of left · right'."""
        total = np.zeros((len(self.linear_predictors),) * 2)
        for span, local in zip(self.spans, self.local_spans, strict=True):
            width = local.stop - local.start
            total[local, local] = left[span].reshape(-1, width).T @ right[span].reshape(-1, width)
        return total

    def add_effects(self, linear: Array, effects: Array) -> None:
        """Add Zb to linear predictors (..., K, n) in place, for effects b (..., m)."""
        spread(self.linear_predictors, self.index, self.columns, effects, linear)

    def collect(self, gradients: Array) -> Array:
        """Z'g: gradients (..., m) in the effects, from those (..., K, n) in the predictors."""
        return sums(self.index, self.columns * gradients[..., self.linear_predictors, :], self.size)


class SparsePart(Part):
    """A part in which some term ties its levels together, so that the effects are one GMRF."""

    dense_effects = 0

    def __init__(self, terms: Sequence[LatentTerm], rows: Array, clusters: Array) -> None:
        super().__init__(terms, rows, clusters)
        counts = [
            max(own.coefficient_count for own in term.structure.components) - 1
            for term in self.terms
        ]
        #: For each term: where the coefficients of its precision stand among those of `prior`.
        self.coefficient_spans = spans(counts, 1)
        gmrfs = []
        for term, span, own in zip(self.terms, self.spans, self.coefficient_spans, strict=True):
            # A level's stacked effects are those of the first component, then those of the second.
            components = np.repeat(np.arange(term.structure.count), term.parameterisation.effects)
            positions = span.start + term.positions(np.arange(term.levels))
            for component, at in zip(components, positions, strict=True):
                gmrfs.append((term.structure.components[component], at, own.start - 1))
        #: The distribution of all the part's spherical effects.
        self.prior = GMRF.joined(gmrfs)
        in_one_row = self.index[np.transpose(np.triu_indices(len(self.index), 1))]
        tied = np.hstack([[self.prior.rows, self.prior.columns], *in_one_row])
        self.system = System(tied[0], tied[1], self.prior.sets, self.prior.times)
        #: Where each row's block stands among the system's values, of shape (r, r, n).
        self.row_places = self.system.places(self.index, self.index[:, None])
        #: Takes the coefficients of the prior precision to its values in the system.
        self.prior_loadings = self.prior.loadings(self.system)

    def prior_values(self, coefficients: Array) -> Array:
        """The prior precision and the constraints, as values of the system."""
        return np.asarray(self.system.border + self.prior_loadings @ coefficients)

    @cached_property
    def fixed_log_pivots(self) -> Array:
        """The log pivots of a prior precision that depends on no parameter."""
        return Factor(self.system, self.prior_values(FIXED)).log_pivots


def split(terms: Sequence[LatentTerm]) -> list[Part]:
    """Split the rows into parts of about equal length. The main term must come first."""
    clusters = clusters_of(terms)
    if not are_independent(terms):
        return [SparsePart(terms, np.arange(len(clusters)), clusters)]
    order = np.argsort(clusters * (terms[0].levels if len(terms) > 1 else 0) + terms[0].codes)
    firsts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
    # The other terms' effects make a dense matrix, so a part takes few of them.
    others = sum(term.size for term in terms[1:])
    count = max(round(len(order) / _PART_ROWS), 2 * others // DENSE_EFFECTS, 1)
    cuts = firsts[np.unique(firsts * count // len(order), return_index=True)[1]]
    return [Part(terms, rows, clusters) for rows in np.split(order, cuts[1:])]
