"""A separable space-time structure: the Kronecker product of a series and a structure among areas.

The correlation of two levels is that of their times, multiplied by that of their areas. So each
component has the precision Q_time ⊗ Q_area, and its constraints hold at each time.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, kron

from bayescount.families.kernels.jet import Jet
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.latent.iid import IID
from bayescount.latent.structure import Structure
from bayescount.support.compilation import Array


class Kronecker(Structure):
    """`time` has one component, and the precisions of `space` depend on no parameter.

    There is a level for every time in every area, and `grid` (times, areas) holds their numbers.
    """

    def __init__(self, time: Structure, space: Structure, grid: Array) -> None:
        self.time = time
        self.space = space
        self.grid = grid
        self.size = grid.size
        self.count = space.count
        self.parameters = (*time.parameters, *space.parameters)
        self.description = (
            f"levels: {time.size:,} {time.description} × {space.size:,} {space.description}"
        )
        self._split = len(time.parameters)

    @cached_property
    def components(self) -> list[GMRF]:
        return [self._product(self.time.components[0], own) for own in self.space.components]

    def _product(self, time: GMRF, space: GMRF) -> GMRF:
        among = coo_array(space.precision(FIXED))
        t, s = np.indices((len(time.entries), among.nnz)).reshape(2, -1)
        # Within one time, the whole symmetric matrix would give each pair of areas twice.
        is_kept = (time.rows[t] != time.columns[t]) | (among.row[s] >= among.col[s])
        t, s, sets = t[is_kept], s[is_kept], np.empty(self.size, int)
        first_sets = (space.sets.max() + 1) * np.arange(len(time))[:, None]
        sets[self.grid] = np.where(space.sets < 0, -1, space.sets + first_sets)
        return GMRF(
            time.name if space.name == IID else f"{time.name}_{space.name}",
            self.grid[time.rows[t], among.row[s]],
            self.grid[time.columns[t], among.col[s]],
            time.entries[t] * among.data[s],
            time.bases[t],
            sets,
            np.argsort(self.grid.ravel()) // self.space.size,
        )

    @cached_property
    def _ranks(self) -> Array:
        return np.array([len(own) - own.sets.max() - 1.0 for own in self.space.components])

    @property
    def data(self) -> dict[str, Array]:
        return {**self.time.data, "rank": self._ranks}

    def weights(self, *values: Any) -> Sequence[Any]:
        return self.space.weights(*values[self._split :])

    def weight_jets(self, *angles: Jet) -> Sequence[Jet]:
        return self.space.weight_jets(*angles[self._split :])

    def coefficients(self, data: Any, *values: Any) -> Sequence[Any]:
        return self.time.coefficients(data, *values[: self._split])

    def log_determinants(self, data: Any, *values: Any) -> list[Any]:
        """ln det Q_time counts once for each dimension that the areas' constraints leave free."""
        [of_time] = self.time.log_determinants(data, *values[: self._split])
        return [of_time * data["rank"][j] for j in range(self.count)]

    @property
    def ties(self) -> dict[str, csr_array]:
        order, (times, areas) = np.argsort(self.grid.ravel()), self.grid.shape
        on_grid = {name: kron(own, eye_array(areas)) for name, own in self.time.ties.items()}
        on_grid |= {name: kron(eye_array(times), own) for name, own in self.space.ties.items()}
        return {name: csr_array(own)[order][:, order] for name, own in on_grid.items()}

    def full_conditionals(
        self, values: Array, w: Array, least_share: float = 1e-6
    ) -> tuple[Array, Array]:
        """The precision of w is a Kronecker product too, so it acts along each axis in turn."""
        times, areas = self.grid.shape
        along_time = w[..., self.grid.T].reshape(-1, times)
        means, of_times = self.time.full_conditionals(values[: self._split], along_time)
        residuals = (along_time - means).reshape(-1, areas, times).mT.reshape(-1, areas)
        means, of_areas = self.space.full_conditionals(
            values[self._split :], residuals, least_share
        )
        order = np.argsort(self.grid.ravel())
        residuals = (residuals - means).reshape(w.shape)[..., order]
        return w - residuals, np.outer(of_times, of_areas).ravel()[order]
