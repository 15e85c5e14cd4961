"""Starting values for the variance components, and for the other parameters of latent terms."""

import numpy as np

from bayescount.latent.angles import to_angle
from bayescount.latent.term import LatentTerm
from bayescount.support.compilation import Array

#: Where the first search starts each standard deviation, on the link scale.
_FIRST_DEVIATION = 0.5
#: The least standard deviation that a further search starts from.
_SMALL_DEVIATION = 0.1
#: The standard deviation of a start that takes a few counts among zeros to be bursts.
_WIDE_DEVIATION = 2.5
#: An angle just short of π/2, which puts a structure's parameter near its bound.
_NEAR_BOUND = 1.52
#: The angle that puts it halfway from the middle of its range to a bound.
_HALFWAY = np.pi / 6


def first_coordinates(term: LatentTerm) -> Array:
    """The start for a term's coordinates: moderate SDs, no correlation, and its structure's own."""
    start = _FIRST_DEVIATION * ~term.parameterisation.is_angle
    angles = [to_angle(each.start, *each.bounds) for each in term.structure.parameters]
    start[term.parameterisation.of_structure] = angles
    return start


def starts_near_bounds(term: LatentTerm, span: slice, theta: Array) -> list[Array]:
    """Copies of θ with each parameter of the term's structure near each of its bounds in turn.

    A parameter such as BYM2's φ can have a maximum at each bound, and an SD of 0 can be a maximum
    at some φ only. `span` says where the term's coordinates stand in θ.
    """
    start, own, is_angle = theta.copy(), theta[span], term.parameterisation.is_angle
    start[span] = np.where(is_angle, own, own.clip(_SMALL_DEVIATION))
    starts = []
    for position in np.r_[span][term.parameterisation.of_structure]:
        is_moved = np.arange(len(theta)) == position
        starts += [np.where(is_moved, side * _NEAR_BOUND, start) for side in (-1, 1)]
    return starts


def wide_starts(term: LatentTerm, span: slice, theta: Array) -> list[Array]:
    """Copies of θ with wide SDs for the term, and its structure's parameters low and then high.

    On a series that is nearly all zeros, Laplace's approximation can have its highest maximum
    there.
    """
    starts = np.tile(theta, (2, 1))
    starts[:, span] = _WIDE_DEVIATION * ~term.parameterisation.is_angle
    starts[:, np.r_[span][term.parameterisation.of_structure]] = [[-_HALFWAY], [_HALFWAY]]
    return list(starts)
