"""Where a sandwich covariance says nothing."""

import numpy as np

from bayescount.support.compilation import Array

#: A sandwich that gives a direction less than this share of its model variance has nothing on it.
_NOTHING = 1e-6


def covariance_root(covariance: Array) -> tuple[Array, Array]:
    """L with LL' the covariance, in the directions where it is not 0, and L's left inverse."""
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
    root, inverse = covariance_root(model_based)
    ratios, directions = np.linalg.eigh(inverse @ sandwich @ inverse.T)
    return np.asarray(root @ directions[:, ratios < _NOTHING])
