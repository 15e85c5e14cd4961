"""The covariance parameterisation of one latent term: its variance components and correlations.

    Σ = ΛΛ',    Λ = T · diag(s) · C(ψ)

Σ is the covariance of a level's q random effects, and Λ is its factor. T takes the effects of
orthonormal columns to those of the columns as written. s holds the former's standard deviations,
and C is the Cholesky factor of their correlation matrix, whose partial correlations are sin ψ.

Any s and ψ give a valid Σ, and the likelihood is smooth in them, also on the boundary, where an s
is 0 or a correlation is ±1. The likelihood is mirrored there: -s gives the same Σ as s does, with
other angles.

Each parameter of the term's `Structure`, such as BYM2's φ, follows as one more angle.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescount.latent.angles import RIGHT_ANGLE, from_angle, to_angle
from bayescount.latent.structure import StructureParameter
from bayescount.support.compilation import Array

_ZERO = 1e-7


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[..., None] * vectors[..., None, :])


def _sqrt_diagonal(matrices: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0)))


@dataclass(frozen=True, eq=False)
class CovarianceParameterisation:
    """The transformations between a term's p working coordinates, Λ, and its reported parameters.

    The coordinates are the q values s, then an angle for each pair of correlated effects, and then
    an angle for each parameter of the structure.
    """

    #: T (q, q), which takes the effects of orthonormal columns to those of the written ones.
    basis: Array
    #: For each effect, a number that it shares with those that it is correlated with.
    blocks: Array
    structure_parameters: tuple[StructureParameter, ...] = ()

    @property
    def effects(self) -> int:
        """The number q of effects that each level has."""
        return len(self.blocks)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The earlier and the later effect of each correlated pair."""
        return np.nonzero(np.triu(self.blocks == self.blocks[:, None], 1))

    @property
    def size(self) -> int:
        """The number of coordinates, and of reported parameters."""
        return self.correlations.stop + len(self.structure_parameters)

    @cached_property
    def correlations(self) -> slice:
        """Where the correlations' angles stand among the coordinates."""
        return slice(self.effects, self.effects + len(self.pairs[0]))

    @cached_property
    def of_structure(self) -> slice:
        """Where the coordinates of the structure's parameters stand."""
        return slice(self.correlations.stop, self.size)

    @cached_property
    def is_correlation(self) -> Array:
        """Which coordinates are those of correlations."""
        return self.is_angle & (np.arange(self.size) < self.correlations.stop)

    @cached_property
    def _structure_bounds(self) -> Array:
        """The lower bounds of the structure's parameters, and their upper bounds."""
        return np.reshape([(p.lower, p.upper) for p in self.structure_parameters], (-1, 2)).T

    def structure_values(self, coordinates: Array) -> Array:
        """The values of the structure's parameters, for coordinates along the last axis."""
        return np.asarray(from_angle(coordinates[..., self.of_structure], *self._structure_bounds))

    @property
    def reported_range(self) -> tuple[Array, Array]:
        """The lower and the upper bounds of the reported parameters."""
        lower, upper = np.where(self.is_angle, -1.0, 0.0), np.where(self.is_angle, 1.0, np.inf)
        lower[self.of_structure], upper[self.of_structure] = self._structure_bounds
        return lower, upper

    @cached_property
    def is_angle(self) -> Array:
        """Which coordinates are angles."""
        return np.arange(self.size) >= self.effects

    @property
    def lower(self) -> Array:
        """The lower bounds of the coordinates."""
        return np.where(self.is_angle, -RIGHT_ANGLE, 0.0)

    @property
    def upper(self) -> Array:
        """The upper bounds of the coordinates."""
        return np.where(self.is_angle, RIGHT_ANGLE, np.inf)

    def factor(self, coordinates: Array) -> Array:
        """The covariance factor Λ, of shape (..., q, q), for coordinates along the last axis."""
        size, (earlier, later) = self.effects, self.pairs
        angles = np.zeros((*coordinates.shape[:-1], size, size)) + RIGHT_ANGLE * np.eye(size)
        angles[..., later, earlier] = coordinates[..., self.correlations]
        cosines = np.cos(angles)
        before = np.concatenate([np.ones_like(cosines[..., :1]), cosines[..., :-1]], axis=-1)
        correlation_factor = np.sin(angles) * before.cumprod(axis=-1)
        return np.asarray(self.basis @ (coordinates[..., :size, None] * correlation_factor))

    @cached_property
    def _shifts(self) -> Array:
        """The steps of the central differences that give Λ's derivatives, one in each row.

        Λ is linear in each s and a sinusoid in each ψ, so with these steps the differences are
        exact.
        """
        return np.diag(np.where(self.is_angle, RIGHT_ANGLE, 1.0))

    def factor_derivatives(self, coordinates: Array) -> Array:
        """The derivative of Λ in each coordinate, of shape (..., p, q, q)."""
        at = coordinates[..., None, :]
        return (self.factor(at + self._shifts) - self.factor(at - self._shifts)) / 2

    def factor_hessian(self, coordinates: Array) -> Array:
        """The second derivatives of Λ in each two coordinates, of shape (p, p, q, q)."""
        return (
            self.factor_derivatives(coordinates + self._shifts)
            - self.factor_derivatives(coordinates - self._shifts)
        ) / 2

    def covariance(self, coordinates: Array) -> Array:
        """The covariance Σ = ΛΛ' of a level's effects, of shape (..., q, q)."""
        factor = self.factor(coordinates)
        return np.asarray(factor @ factor.swapaxes(-1, -2))

    def covariance_derivatives(self, coordinates: Array) -> Array:
        """The derivative of Σ in each coordinate, of shape (p, q, q)."""
        half = self.factor_derivatives(coordinates) @ self.factor(coordinates).T
        return np.asarray(half + half.swapaxes(1, 2))

    def _deviations(self, covariance: Array) -> Array:
        """Standard deviations, with exact zeros where the angles leave only rounding."""
        deviations = _sqrt_diagonal(covariance)
        return np.where(deviations < 1e-12 * np.linalg.norm(self.basis, axis=1), 0, deviations)

    def reported(self, coordinates: Array) -> Array:
        """The standard deviations, the correlations and the structure's parameters.

        A parameter that is unidentified, because an SD is 0, is given as 0.
        """
        covariance, (earlier, later) = self.covariance(coordinates), self.pairs
        deviations = self._deviations(covariance)
        scales = deviations[..., earlier] * deviations[..., later]
        correlations = covariance[..., earlier, later] / np.where(scales > 0, scales, np.inf)
        correlations = np.where(
            np.abs(correlations) > 1 - 1e-14, np.sign(correlations), correlations
        )
        of_structure = np.where(
            deviations.any(axis=-1, keepdims=True), self.structure_values(coordinates), 0
        )
        return np.concatenate([deviations, correlations, of_structure], axis=-1)

    def jacobian(self, coordinates: Array) -> Array:
        """The derivatives (p, p) of `reported`. They are 0 for a value that is on the boundary."""
        derivatives, (earlier, later) = self.covariance_derivatives(coordinates), self.pairs
        ends = [self.effects, self.correlations.stop]
        deviations, correlations, values = np.split(self.reported(coordinates), ends)
        inverse = 1 / np.where(deviations > 0, deviations, np.inf)
        of_deviations = np.diagonal(derivatives, axis1=1, axis2=2) * inverse / 2
        relative = of_deviations * inverse
        of_correlations = derivatives[:, earlier, later] * inverse[earlier] * inverse[later]
        of_correlations -= correlations * (relative[:, earlier] + relative[:, later])
        of_correlations *= np.abs(correlations) < 1
        lower, upper = self._structure_bounds
        of_angles = np.sqrt((values - lower) * (upper - values)) * deviations.any()
        of_structure = np.eye(self.size)[:, self.of_structure] * of_angles
        return np.hstack([of_deviations, of_correlations, of_structure]).T

    def jacobian_derivatives(self, coordinates: Array) -> Array:
        """The derivative of `jacobian` in each coordinate (p, p, p), by central differences."""
        steps = 1e-5 * np.where(self.is_angle, np.cos(coordinates), coordinates)
        changes = [
            self.jacobian(coordinates + s) - self.jacobian(coordinates - s) for s in np.diag(steps)
        ]
        return np.asarray(np.array(changes) / (2 * steps[:, None, None]))

    def correlation_matrix(self, reported: Array) -> Array:
        """The correlation matrix (..., q, q) that the reported parameters hold."""
        earlier, later = self.pairs
        matrix = np.zeros((*reported.shape[:-1], 1, 1)) + np.eye(self.effects)
        matrix[..., earlier, later] = matrix[..., later, earlier] = reported[..., self.correlations]
        return matrix

    def from_reported(self, reported: Array) -> Array:
        """The coordinates that give some reported parameters: the inverse of `reported`."""
        deviations, inverse = reported[..., : self.effects], np.linalg.inv(self.basis)
        covariance = self.correlation_matrix(reported) * _outer(deviations)
        angles = to_angle(reported[..., self.of_structure], *self._structure_bounds)
        return np.concatenate([self._from_covariance(inverse @ covariance @ inverse.T), angles], -1)

    def matching(self, other: "CovarianceParameterisation", coordinates: Array) -> Array:
        """The coordinates within the bounds that describe the same distribution as given ones.

        The given coordinates are those of the `other` parameterisation, and may be out of bounds.
        """
        factor = np.linalg.solve(self.basis, other.factor(coordinates))
        angles = np.arcsin(np.sin(coordinates[self.of_structure]))
        return np.r_[self._from_covariance(factor @ factor.T), angles]

    def _from_covariance(self, covariance: Array) -> Array:
        """The values s and the correlations' angles, from T⁻¹ΣT⁻ᵀ.

        This is Cholesky's method on the correlation matrix, which passes over any pivot of 0.
        """
        deviations = _sqrt_diagonal(covariance)
        deviations[deviations < _ZERO * deviations.max(axis=-1, keepdims=True)] = 0
        remaining = covariance * _outer(1 / np.where(deviations > 0, deviations, np.inf))
        partial = np.zeros_like(remaining)
        for k in range(self.effects):
            residual_deviations = _sqrt_diagonal(remaining)
            residual_deviations[residual_deviations < _ZERO] = np.inf
            column = remaining[..., k] / residual_deviations[..., k, None]
            partial[..., k] = column / residual_deviations
            remaining = remaining - _outer(column)
        earlier, later = self.pairs
        partial = partial[..., later, earlier]
        partial = np.where(np.abs(partial) > 1 - 1e-13, np.sign(partial), partial)
        return np.concatenate([deviations, np.arcsin(partial)], axis=-1)

    def unidentified(self, coordinates: Array) -> Array:
        """Which angles do not affect the model, because an effect has no variance left."""
        has_no_variance = coordinates[: self.effects] == 0
        unidentified = np.zeros(self.size, bool)
        for position, pair in enumerate(zip(*self.pairs, strict=True), self.effects):
            unidentified[position] = has_no_variance[list(pair)].any()
            has_no_variance[pair[1]] |= (
                abs(coordinates[position]) == RIGHT_ANGLE and not unidentified[position]
            )
        unidentified[self.of_structure] = not coordinates[: self.effects].any()
        return unidentified
