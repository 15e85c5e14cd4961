"""Restarts from inside the parameter space, for a search that ended on its boundary.

A likelihood can have a maximum on a boundary, such as an SD of 0, and a higher one beside it. With
random effects that is most common where two parameters can account for the same variation, as a
dispersion and a variance component can.
"""

import numpy as np

from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.newton import MAXITER, TOLERANCE, maximize
from bayescount.numerics.optimize.path import Path
from bayescount.numerics.optimize.starts import family_starts, feasible
from bayescount.support.compilation import Array

#: A restart takes an SD that was 0 to be this many times the first start's, to near it from above.
_WIDER = 3.0


def stuck_on_boundary(objective: RegressionObjective, theta: Array) -> Array:
    """Which coordinates of θ lie on a bound although they are free to leave it."""
    return np.asarray(
        objective.space.on_boundary(theta) & (objective.space.lower < objective.space.upper)
    )


def inside_starts(objective: RegressionObjective, theta: Array) -> list[Array]:
    """Copies of θ with its boundary coordinates moved inside, or none if it has no such ones.

    One copy moves the variance components of the latent terms, and another the family's parameters.
    """
    is_stuck, of_latent_terms = stuck_on_boundary(objective, theta), objective.space.of_latent_terms
    if not (is_stuck & ~objective.space.unidentified(theta)).any():
        return []
    inside = next(family_starts(objective)) * np.where(of_latent_terms, _WIDER, 1)
    moves = (is_stuck & of_latent_terms, is_stuck & ~of_latent_terms)
    return [feasible(objective, np.where(moved, inside, theta)) for moved in moves if moved.any()]


def restarts_from_inside(
    objective: RegressionObjective, path: Path, tol: float = TOLERANCE, maxiter: int = MAXITER
) -> list[Path]:
    """Searches that near the boundary by short steps, if `path` converged on that boundary."""
    starts = [] if path.failure else inside_starts(objective, path.theta)
    paths = [maximize(objective, start, tol, maxiter, is_cautious=True) for start in starts]
    # One that fails may be on a spike of Laplace's approximation, and must not displace a maximum.
    return [restart for restart in paths if not restart.failure]
