"""From the point that NUTS moves to PyMC's unbounded variables: a linear map, and then folds.

A fold is for the SD of a group effect: s = a·|sinh v|. PyMC's coordinate is ln s, which has a long
tail where the data allow s = 0, and a chain lingers there. v is like ln s above the scale a, and
like s itself below it, where a chain passes through 0. `folds` holds each a, or 0 for no fold.
"""

import math

from bayescount.support.compilation import Array, jitable


@jitable
def mix(matrix: Array, places: Array, vector: Array, out: Array) -> None:
    """out += M @ vector, where M is the identity but for a matrix among some places."""
    i = 0  # the places are in order
    for at in range(len(out)):
        if i < len(places) and places[i] == at:
            for j in range(len(places)):
                out[at] += matrix[i, j] * vector[places[j]]
            i += 1
        else:
            out[at] += vector[at]


@jitable
def unfold(folds: Array, point: Array) -> float:
    """In place: from v to ln s. Gives the log of the Jacobian."""
    total = 0.0
    for j in range(len(folds)):
        if folds[j] > 0:
            total -= math.log(abs(math.tanh(point[j])))
            point[j] = math.log(folds[j] * abs(math.sinh(point[j])))
    return total


@jitable
def fold_gradient(folds: Array, folded: Array, gradient: Array) -> None:
    """In place: from the gradient in ln s to that in v, with the Jacobian's."""
    for j in range(len(folds)):
        if folds[j] > 0:
            gradient[j] = (gradient[j] - 1) / math.tanh(folded[j]) + math.tanh(folded[j])
