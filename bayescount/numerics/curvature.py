"""The observed information at an estimate: the covariance, and the directions that have none."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dpotrf, dpotri, dtrtri
from scipy.optimize import nnls

from bayescount.numerics.objectives.base import MANY_PARAMETERS, Objective, Value
from bayescount.support.compilation import Array

#: Below this information, a standard error exceeds 300 on the link scale per SD of a predictor. A
#: search that follows a likelihood out to infinity ends far below it.
_FLAT = 1e-5


def moves_along(rows: Array, directions: Array) -> Array:
    """Which linear functions of θ, given as rows, change along any of the unit directions."""
    return np.linalg.norm(rows @ directions, axis=-1) > 1e-3 * np.linalg.norm(rows, axis=-1)


class Curvature(NamedTuple):
    """The covariance, active set and flat directions at an estimate, in working coordinates."""

    #: Zero across active constraints and along flat directions; NaN if the point is no maximum.
    covariance: Array
    #: Which parameters lie on the boundary of their range.
    on_boundary: Array
    #: Whether some row lies on the family's constraint.
    on_constraint: bool
    #: (k, m): a basis of the directions that the active bounds and constraints leave open.
    open: Array
    #: (k, f): unit directions along which the likelihood no longer changes.
    flat: Array

    @property
    def is_maximum(self) -> bool:
        """Whether the Hessian is negative semidefinite in the open directions."""
        return not np.isnan(self.covariance).any()

    def unbounded(self, rows: Array) -> Array:
        """Which linear functions of θ, given as rows, diverge, as they do under separation."""
        return moves_along(rows, self.flat)

    def fixed(self, rows: Array) -> Array:
        """Which linear functions of θ the active bounds and constraints hold fixed."""
        if self.open.shape[1] == len(self.open):
            return np.asarray(~rows.any(axis=-1))
        return np.linalg.norm(rows @ self.open, axis=-1) <= 1e-8 * np.linalg.norm(rows, axis=-1)


class _TangentSpace(NamedTuple):
    """The directions that the active constraints leave open, and the Lagrangian's information."""

    basis: Array
    information: Array
    on_constraint: bool


def _along_constraints(
    objective: Objective, theta: Array, value: Value, basis: Array
) -> _TangentSpace:
    """Narrow a basis of open directions to those along the active constraints."""
    unconstrained = _TangentSpace(basis, -value.hessian, False)
    constraints = (
        objective.space.constraints(theta) if objective.space.least_slack(theta) < 1e-4 else None
    )
    if constraints is None:
        return unconstrained
    normals = constraints.normals @ basis
    lengths = np.linalg.norm(normals, axis=1)
    active = constraints.slack < 1e-7 * lengths
    if not active.any():
        return unconstrained
    multipliers = np.zeros(len(active))
    multipliers[active] = nnls(-normals[active].T, value.gradient @ basis, maxiter=10**5)[0]
    return _TangentSpace(
        basis @ null_space(normals[active] / lengths[active, None], rcond=1e-7),
        -value.hessian - constraints.curvature(multipliers),
        bool(active[: constraints.of_family].any()),
    )


def _least_curvatures(information: Array) -> Array:
    """The curvature below which each coordinate is flat, with an allowance for rounding."""
    return np.asarray(_FLAT + 1e-12 * np.abs(information.diagonal()))


def _regular_inverse(information: Array) -> Array | None:
    """The inverse information by Cholesky's method, or None if some direction may be flat.

    This is the usual case, and costs a fraction of an eigendecomposition.
    """
    factor, indefinite = dpotrf(information)
    if indefinite:
        return None
    if len(factor) > MANY_PARAMETERS:
        upper = dpotri(factor, overwrite_c=True)[0]
        inverse = upper + np.triu(upper, 1).T
    else:  # dpotri wakes BLAS's threads, which takes longer than a small fit
        inverse_factor = dtrtri(factor, overwrite_c=True)[0]
        inverse = inverse_factor @ inverse_factor.T
    # The trace bounds the largest eigenvalue, which is 1 over the least curvature.
    is_regular = inverse.diagonal() @ _least_curvatures(information) < 1
    return np.asarray(inverse) if is_regular else None


@np.errstate(all="ignore")
def examine(objective: Objective, theta: Array, value: Value, converged: bool = True) -> Curvature:
    """Invert the information in the directions that are neither constrained nor flat."""
    on_boundary = objective.space.on_boundary(theta)
    jacobian = 1 + objective.space.log_scaled * theta  # a variance is judged on its log scale
    basis, unknown = np.diag(jacobian)[:, ~on_boundary], np.full((len(theta), len(theta)), np.nan)
    if not value.finite():
        return Curvature(unknown, on_boundary, False, basis, basis[:, :0])
    basis, information, on_constraint = _along_constraints(objective, theta, value, basis)

    if basis.shape[1] == len(theta):  # the active set is empty
        jacobians = jacobian * jacobian[:, None] if objective.space.log_scaled.any() else 1
        if (inverse := _regular_inverse(information * jacobians)) is not None:
            return Curvature(inverse * jacobians, on_boundary, on_constraint, basis, basis[:, :0])
    reduced = basis.T @ information @ basis
    scale = _least_curvatures(reduced) ** -0.5  # so that a curvature under 1 is flat
    curvatures, vectors = np.linalg.eigh(reduced * scale * scale[:, None])
    directions, is_flat = basis @ (scale[:, None] * vectors), np.abs(curvatures) < 1
    if (curvatures <= -1).any() or (is_flat.any() and not converged):
        return Curvature(unknown, on_boundary, on_constraint, basis, basis[:, :0])

    # Inverted again on a unit diagonal, where the small curvatures keep all their digits.
    curved = directions[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
    covariance = curved @ np.linalg.solve(curved.T @ information @ curved, curved.T)
    flat = directions[:, is_flat] / jacobian[:, None]
    flat /= np.linalg.norm(flat, axis=0)
    return Curvature((covariance + covariance.T) / 2, on_boundary, on_constraint, basis, flat)
