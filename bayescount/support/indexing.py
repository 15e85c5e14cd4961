"""Small tools for whole-number codes and for slices of a vector."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from scipy.sparse import csr_array

from bayescount.support.compilation import Array


def renumbered(codes: Array) -> tuple[Array, Array]:
    """The distinct codes in order, and each code's position among them, without sorting."""
    lowest = codes.min()
    is_used = np.bincount(codes - lowest) > 0
    return lowest + np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[codes - lowest]


def first_rows(codes: Array) -> Array:
    """The position at which each distinct code first occurs, in the order of the codes."""
    return np.unique(codes, return_index=True)[1]


def spans(sizes: Sequence[int], first: int = 0) -> list[slice]:
    """Consecutive slices of the given sizes."""
    ends = list(accumulate(map(int, sizes), initial=first))
    return list(map(slice, ends, ends[1:]))


def adjacency_matrix(first: Array, second: Array, size: int) -> csr_array:
    """The sparse adjacency matrix of an undirected graph with edges from `first` to `second`."""
    ends = np.r_[first, second].astype(int), np.r_[second, first].astype(int)
    return csr_array((np.ones(len(ends[0]), bool), ends), (size, size)).astype(float)
