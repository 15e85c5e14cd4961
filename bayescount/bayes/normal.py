"""A normal distribution that stands in for a posterior."""

from typing import NamedTuple

import numpy as np

from bayescount.support.compilation import Array


class Normal(NamedTuple):
    """A centre and a covariance matrix."""

    centre: Array
    covariance: Array

    @property
    def root(self) -> Array:
        """A matrix M with MM' the covariance, found on a unit diagonal to keep its precision."""
        scale = np.sqrt(self.covariance.diagonal())
        values, vectors = np.linalg.eigh(self.covariance / scale / scale[:, None])
        return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14)))
