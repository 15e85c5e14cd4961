"""Effects that are alike between neighbours: BYM2 (Riebler et al. 2016).

    b = Λw,    w = √(1 - φ) v + √φ u

v is standard normal, area by area. u is an intrinsic autoregression, whose log density is -u'Pu/2,
a multiple of the sum of (uᵢ - uⱼ)² over neighbours. It sums to 0 over each connected part of the
map, and P is scaled there so that its variances have a geometric mean of 1. An island's u is
standard normal (Freni-Sterrantino et al. 2018).

Arrays here have the areas last.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, kron, triu
from scipy.sparse.csgraph import connected_components, laplacian

from bayescount.latent.sparse.system import Factor, System
from bayescount.support.compilation import Array


def adjacency(first: Array, second: Array, size: int) -> csr_array:
    """The matrix with 1 for each of some pairs, in both directions."""
    ends = np.r_[first, second].astype(int), np.r_[second, first].astype(int)
    return csr_array(csr_array((np.ones(len(ends[0])), ends), (size, size)) > 0).astype(float)


class Field:
    """The distribution of u on one map."""

    def __init__(self, links: csr_array) -> None:
        self.links = links
        self.is_island = np.diff(links.indptr) == 0
        #: Each area's connected part. An island is one of its own.
        self.parts = connected_components(links, directed=False)[1]
        #: The same, numbered without the islands, which get -1.
        self.sets = np.full(len(self.parts), -1)
        self.sets[~self.is_island] = np.unique(self.parts[~self.is_island], return_inverse=True)[1]
        self.pairs = triu(links).nonzero()
        self._system = System(self.pairs[0], self.pairs[1], self.sets)
        self._diagonal = self._system.places(*[np.arange(len(self.parts))] * 2)

        unscaled = csr_array(laplacian(links) + diags_array(self.is_island.astype(float)))
        variances = Factor(self._system, self._system.values(unscaled)).covariances[self._diagonal]
        scales = np.exp(np.bincount(self.parts, np.log(variances)) / np.bincount(self.parts))
        #: P.
        self.precision = csr_array(diags_array(scales[self.parts]) @ unscaled)
        self._values = self._system.values(self.precision)

    def __len__(self) -> int:
        return len(self.parts)

    def is_same(self, other: "Field") -> bool:
        """Whether two maps have the same areas and neighbours."""
        return len(self) == len(other) and not (self.links != other.links).nnz

    def _factor(self, ridge: float) -> Factor:
        """Of P + ridge · I."""
        values = self._values.copy()
        values[self._diagonal] += ridge
        return Factor(self._system, values)

    @property
    def log_constant(self) -> float:
        """What normalises the log density, over the directions that the constraints leave."""
        sizes = np.bincount(self.sets[~self.is_island])
        log_determinant = self._factor(0).log_pivots.sum() - np.log(sizes).sum()
        return float(log_determinant - (len(self) - len(sizes)) * np.log(2 * np.pi)) / 2

    def draw(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """u, (*shape, areas)."""
        return self._factor(0).coloured(generator.standard_normal((*shape, len(self))))

    def mixed(self, independent: Array, share: Array, generator: np.random.Generator) -> Array:
        """w, from v and a new u."""
        structured = self.draw(generator, independent.shape[:-1])
        return np.asarray(np.sqrt(1 - share) * independent + np.sqrt(share) * structured)

    def separated(self, mixed: Array, share: float, generator: np.random.Generator) -> Array:
        """(2, ..., areas): a draw of v and u, given w."""
        share = min(share, 1 - 1e-12)
        factor = self._factor(share / (1 - share))
        centre = factor.solve(mixed) * np.sqrt(share) / (1 - share)
        structured = centre + factor.coloured(generator.standard_normal(mixed.shape))
        return np.array([(mixed - np.sqrt(share) * structured) / np.sqrt(1 - share), structured])

    def given_others(self, mixed: Array, share: float) -> tuple[Array, Array]:
        """The mean and the SD of each area's w, given those of all other areas.

        With r = φ/(1 - φ), the precision of w is (I - r(P + rI)⁻¹)/(1 - φ).
        """
        share = min(share, 1 - 1e-6)
        odds = share / (1 - share)
        factor = self._factor(odds)
        diagonal = 1 - odds * factor.covariances[self._diagonal]
        means = mixed - (mixed - odds * factor.solve(mixed)) / diagonal
        return means, np.sqrt((1 - share) / diagonal)

    def of_effects(self, count: int) -> tuple[csr_array, Array]:
        """The precision and the sets of all effects, where an area has `count` v and as many u."""
        is_structured = np.arange(2 * count) >= count
        own = diags_array(is_structured.astype(float))
        precision = kron(self.precision, own, "csr") + kron(
            eye_array(len(self)), eye_array(2 * count) - own, "csr"
        )
        sets = self.sets[:, None] * count + np.arange(2 * count) - count
        sets = np.where(is_structured & ~self.is_island[:, None], sets, -1)
        return csr_array(precision), sets.ravel()
