"""The directions in which a sandwich (robust) covariance is undefined."""

import numpy as np

from bayescount.support.compilation import Array

#: A sandwich variance below this share of the model-based variance is taken to be 0.
_LEAST_VARIANCE_RATIO = 1e-6


def factor_and_inverse(covariance: Array) -> tuple[Array, Array]:
    """A factor L of a covariance LL', without its null directions, and L's left inverse."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = variances > 1e-12
    lengths, directions = np.sqrt(variances[kept]), directions[:, kept]
    return scale[:, None] * directions * lengths, (directions / lengths).T / scale


def vanishing_directions(model_based: Array, sandwich: Array) -> Array:
    """The directions in which every score is 0, so that the sandwich has no variance.

    The scores sum to 0 at the estimate. So a direction that only one row or cluster informs, such
    as a level of one row, has a score of 0 there too.
    """
    if not np.isfinite(model_based.sum() + sandwich.sum()):
        return model_based[:, :0]
    factor, inverse = factor_and_inverse(model_based)
    ratios, directions = np.linalg.eigh(inverse @ sandwich @ inverse.T)
    return np.asarray(factor @ directions[:, ratios < _LEAST_VARIANCE_RATIO])
