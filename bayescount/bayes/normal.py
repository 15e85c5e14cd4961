"""A normal distribution that stands in for a posterior."""

from typing import NamedTuple

import numpy as np

from bayescount.support.compilation import Array


class Normal(NamedTuple):
    """A multivariate normal distribution, by its mean and its covariance matrix."""

    centre: Array
    covariance: Array

    @property
    def factor(self) -> Array:
        """A matrix M with MM' the covariance. It is found from the correlations, for accuracy."""
        scale = np.sqrt(self.covariance.diagonal())
        values, vectors = np.linalg.eigh(self.covariance / scale / scale[:, None])
        return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14)))
