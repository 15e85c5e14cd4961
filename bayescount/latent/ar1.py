"""A latent series: the stationary first-order autoregression, AR(1).

Each value has variance 1, and two that are d steps apart have the correlation r = ρᵈ. So given the
one before it, a value is normal with the mean r·x and the variance 1 - r². Multiplying those
densities out gives a tridiagonal precision, whatever the gaps. To the identity, each two
successive values x and y add

    (r²(x² + y²) - 2rxy)/(1 - r²)

in the quadratic form, and -ln(1 - r²) to ln det Q. Pairs with equal gaps share their coefficients.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from bayescount.latent.gmrf import GMRF
from bayescount.latent.structure import Structure, StructureParameter
from bayescount.support.compilation import Array
from bayescount.support.indexing import renumbered

#: ρ, the correlation over one step. At ±1 the precision would be infinite.
AUTOCORRELATION = StructureParameter(
    "ar1",
    lower=-0.9999,
    upper=0.9999,
    prior="autocorrelation",
    at_lower="the effects alternate in sign and hardly change otherwise, as under a cycle of two "
    "steps that the formula lacks. Short series say little of this correlation",
    at_upper="the effects hardly change over time, so they act as a random intercept for each "
    "series. Short series say little of this correlation",
    start=0.5,
)


class AR1(Structure):
    """Independent series. Each level has the number of its `series`, and its time in `steps`."""

    parameters = (AUTOCORRELATION,)
    description = "time points, AR(1)"

    def __init__(self, series: Array, steps: Array) -> None:
        self.series = series
        self.steps = steps
        self.size = len(steps)
        order = np.lexsort([steps, series])
        is_linked = np.diff(series[order]) == 0
        #: The two levels of each pair that follow one another in a series.
        self.earlier, self.later = order[:-1][is_linked], order[1:][is_linked]
        self.gaps = steps[self.later] - steps[self.earlier]
        distinct, self._gap_of_pair = np.unique(self.gaps, return_inverse=True)
        self._data = {"gap": distinct * 1.0, "gap_count": np.bincount(self._gap_of_pair) * 1.0}

    @cached_property
    def components(self) -> list[GMRF]:
        levels, ones = np.arange(self.size), np.ones(len(self.gaps))
        of_squares = 1 + self._gap_of_pair
        of_products = of_squares + len(self._data["gap"])
        field = GMRF(
            "AR1",
            rows=np.r_[levels, self.earlier, self.later, self.later],
            columns=np.r_[levels, self.earlier, self.later, self.earlier],
            entries=np.r_[np.ones(self.size), ones, ones, -ones],
            bases=np.r_[0 * levels, of_squares, of_squares, of_products],
            sets=np.full(self.size, -1),
        )
        return [field]

    @property
    def data(self) -> dict[str, Array]:
        return self._data

    def coefficients(self, data: Any, *values: Any) -> list[Any]:
        r = values[0] ** data["gap"]
        return [r * r / (1 - r * r), r / (1 - r * r)]

    def log_determinants(self, data: Any, *values: Any) -> list[Any]:
        r = values[0] ** data["gap"]
        return [-np.log1p(-r * r) * data["gap_count"]]

    @property
    def blocks(self) -> Array:
        return renumbered(self.series)[1]

    @property
    def ties(self) -> dict[str, csr_array]:
        links = csr_array((self.gaps, (self.later, self.earlier)), shape=(self.size,) * 2)
        return {AUTOCORRELATION.name: links}

    def subset(self, levels: Array) -> "AR1 | None":
        subset = self if len(levels) == self.size else AR1(self.series[levels], self.steps[levels])
        return subset if len(subset.gaps) else None
