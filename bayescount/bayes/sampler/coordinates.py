"""From NUTS's point to PyMC's unbounded variables: a linear transformation, and then folds.

A *fold* reparameterises the SD of a random effect as s = a·|sinh v|. PyMC's coordinate is ln s,
which has a long tail where the data allow s = 0, and a chain lingers there. v is like ln s above
the scale a, and like s itself below it, where a chain passes through 0. `folds` holds each a, or 0
for no fold.
"""

import math

from bayescount.support.compilation import Array, jitable


@jitable
def add_transformed(matrix: Array, places: Array, vector: Array, out: Array) -> None:
    """out += M @ vector, where M is the identity except for `matrix` among the given places."""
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
    """Overwrite each folded v with ln s, and give the log of the Jacobian."""
    total = 0.0
    for j in range(len(folds)):
        if folds[j] > 0:
            total -= math.log(abs(math.tanh(point[j])))
            point[j] = math.log(folds[j] * abs(math.sinh(point[j])))
    return total


@jitable
def fold_gradient(folds: Array, folded: Array, gradient: Array) -> None:
    """Overwrite the gradient in ln s with that in v, including the log Jacobian's gradient."""
    for j in range(len(folds)):
        if folds[j] > 0:
            gradient[j] = (gradient[j] - 1) / math.tanh(folded[j]) + math.tanh(folded[j])
