"""Random effects that are alike between neighbouring areas: BYM2 (Riebler et al. 2016).

    w = √(1 - φ) v + √φ u

v is standard normal, area by area. u is an intrinsic conditional autoregression (ICAR), whose log
density is -u'Qu/2, a multiple of the sum of (uᵢ - uⱼ)² over neighbours. It sums to 0 over each
connected part of the adjacency graph, and Q is scaled there so that its variances have a geometric
mean of 1. An island's u is standard normal (Freni-Sterrantino et al. 2018).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, laplacian

from bayescount.errors import listing
from bayescount.families.kernels.jet import Jet
from bayescount.latent.angles import from_angle
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.latent.iid import white_noise
from bayescount.latent.structure import Structure, StructureParameter
from bayescount.support.compilation import Array

_CAVEAT = "A map says little of this share, so the true one can be far from that"
#: φ, the share of the variance that is spatial.
SPATIAL_SHARE = StructureParameter(
    "spatial",
    lower=0.0,
    upper=1.0,
    prior="probability",
    at_lower="the effects are no more alike between neighbours than between other areas. "
    + _CAVEAT,
    at_upper=f"the effects are as smooth as the model can make them. {_CAVEAT}",
    start=0.5,
)


def islands(adjacency: csr_array) -> Array:
    """Which areas have no neighbour."""
    return np.diff(adjacency.indptr) == 0


def scaled_icar(adjacency: csr_array) -> GMRF:
    """The field u, for a symmetric matrix with 1 for each two areas that are neighbours."""
    is_island, parts = islands(adjacency), connected_components(adjacency, directed=False)[1]
    sets = np.full(len(parts), -1)
    sets[~is_island] = np.unique(parts[~is_island], return_inverse=True)[1]
    precision = csr_array(laplacian(adjacency) + diags_array(is_island.astype(float)))
    unscaled, areas = GMRF.fixed("ICAR", precision, sets), np.arange(len(parts))
    variances = unscaled.factor(FIXED).covariances[unscaled.system.places(areas, areas)]
    scales = np.exp(np.bincount(parts, np.log(variances)) / np.bincount(parts))
    return unscaled.scaled(scales[parts[unscaled.rows]])


class BYM2(Structure):
    """The structure of a term whose grouping has neighbours."""

    parameters = (SPATIAL_SHARE,)
    description = "areas, BYM2"
    count = 2
    adjacency: csr_array

    def __init__(self, adjacency: csr_array) -> None:
        self.adjacency = adjacency
        self.size = adjacency.shape[0]
        self._components = [white_noise(self.size), scaled_icar(adjacency)]

    @property
    def components(self) -> list[GMRF]:
        return self._components

    @property
    def ties(self) -> dict[str, csr_array]:
        return {SPATIAL_SHARE.name: self.adjacency}

    def weights(self, *values: Any) -> list[Any]:
        [share] = values
        return [(1 - share) ** 0.5, share**0.5]

    def weight_jets(self, *angles: Jet) -> list[Jet]:
        """The two weights are a point on the unit circle, which turns half as fast as the angle.

        So their derivatives are finite on the bounds too, where those in φ are not.
        """
        [angle] = angles
        first, second = self.weights(from_angle(angle.value, 0, 1))
        speed = np.sign(np.cos(angle.value)) / 2
        return [
            angle.composed(first, -speed * second, -first / 4),
            angle.composed(second, speed * first, -second / 4),
        ]

    def notes(self, name: str, labels: Sequence[Any], with_rows: int) -> list[str]:
        return list(self._notes(name, np.asarray(labels, object), with_rows))

    def _notes(self, name: str, labels: Array, with_rows: int) -> Iterator[str]:
        if (is_island := islands(self.adjacency)).any():
            yield (
                f"Areas of {name} with no neighbour: {listing(labels[is_island], 5)}. Each is an "
                "island, whose effect is drawn toward the overall level alone."
            )
        if (parts := self.components[1].sets.max() + 1) > 1:
            yield (
                f"The map of {name} has {parts:,} separate parts, islands aside. The spatial "
                "effects sum to 0 within each."
            )
        if len(rowless := labels[with_rows:]):
            yield (
                f"Areas of {name} with no fitted row: {listing(rowless, 5)}. They stay on the "
                "map, and their effects come from their neighbours."
            )
