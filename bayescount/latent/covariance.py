"""Coordinates for the covariance matrix of one grouping's effects.

    Σ = ΛΛ',    Λ = T · diag(s) · C(ψ)

T takes the effects of orthonormal columns to those of the columns as written. s holds the former's
standard deviations, and C is the Cholesky factor of their correlation matrix, whose partial
correlations are sin ψ. Any s and ψ give a valid Σ, and the likelihood is smooth in them, also where
an s is 0 or a correlation is ±1. There it is mirrored: -s gives the same Σ as s, for other angles.

On a map, one more angle ψ gives the share of the variance that is spatial: φ = (1 + sin ψ)/2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescount.support.compilation import Array

RIGHT_ANGLE = np.pi / 2
_ZERO = 1e-7


def from_angle(angle: Array, lower: Array | float, upper: Array | float) -> Array:
    """The value between two limits that an angle stands for."""
    return np.asarray((lower + upper) / 2 + (upper - lower) / 2 * np.sin(angle))


def to_angle(value: Array | float, lower: Array | float, upper: Array | float) -> Array:
    """The inverse."""
    return np.asarray(np.arcsin(np.clip((2 * value - (lower + upper)) / (upper - lower), -1, 1)))


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[..., None] * vectors[..., None, :])


def _root_diagonal(matrices: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0)))


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates are the q values s, then an angle for each pair of correlated effects."""

    #: T, (q, q).
    basis: Array
    #: For each effect, a number that it shares with those that it is correlated with.
    blocks: Array
    is_spatial: bool = False

    @property
    def effects(self) -> int:
        """q."""
        return len(self.blocks)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The earlier and the later effect of each correlated pair."""
        return np.nonzero(np.triu(self.blocks == self.blocks[:, None], 1))

    @property
    def size(self) -> int:
        """The number of coordinates, and of reported parameters."""
        return self.correlations.stop + self.is_spatial

    @cached_property
    def correlations(self) -> slice:
        """Where those of the correlations stand."""
        return slice(self.effects, self.effects + len(self.pairs[0]))

    @cached_property
    def is_share(self) -> Array:
        """Which is φ's."""
        return np.arange(self.size) >= self.correlations.stop

    def share(self, coordinates: Array) -> Array:
        """φ, on a map."""
        return from_angle(coordinates[..., -1], 0, 1)

    @cached_property
    def is_angle(self) -> Array:
        """Which coordinates are angles."""
        return np.arange(self.size) >= self.effects

    @property
    def lower(self) -> Array:
        """The coordinates' lower limits."""
        return np.where(self.is_angle, -RIGHT_ANGLE, 0.0)

    @property
    def upper(self) -> Array:
        """Their upper limits."""
        return np.where(self.is_angle, RIGHT_ANGLE, np.inf)

    def root(self, coordinates: Array) -> Array:
        """Λ, for coordinates along the last axis."""
        size, (earlier, later) = self.effects, self.pairs
        angles = np.zeros((*coordinates.shape[:-1], size, size)) + RIGHT_ANGLE * np.eye(size)
        angles[..., later, earlier] = coordinates[..., self.correlations]
        cosines = np.cos(angles)
        before = np.concatenate([np.ones_like(cosines[..., :1]), cosines[..., :-1]], axis=-1)
        correlation_root = np.sin(angles) * before.cumprod(axis=-1)
        return np.asarray(self.basis @ (coordinates[..., :size, None] * correlation_root))

    @cached_property
    def _shifts(self) -> Array:
        """Λ is linear in each s and a sinusoid in each ψ, so central differences are exact."""
        return np.diag(np.where(self.is_angle, RIGHT_ANGLE, 1.0))

    def slopes(self, coordinates: Array) -> Array:
        """(..., size, q, q): the derivative of Λ in each coordinate."""
        at = coordinates[..., None, :]
        return (self.root(at + self._shifts) - self.root(at - self._shifts)) / 2

    def bends(self, coordinates: Array) -> Array:
        """(size, size, q, q): its second derivatives."""
        return (
            self.slopes(coordinates + self._shifts) - self.slopes(coordinates - self._shifts)
        ) / 2

    def covariance(self, coordinates: Array) -> Array:
        """Σ."""
        root = self.root(coordinates)
        return np.asarray(root @ root.swapaxes(-1, -2))

    def covariance_slopes(self, coordinates: Array) -> Array:
        """(size, q, q): the derivative of Σ in each coordinate."""
        half = self.slopes(coordinates) @ self.root(coordinates).T
        return np.asarray(half + half.swapaxes(1, 2))

    def _deviations(self, covariance: Array) -> Array:
        """Standard deviations, with exact zeros where the angles leave only rounding."""
        deviations = _root_diagonal(covariance)
        return np.where(deviations < 1e-12 * np.linalg.norm(self.basis, axis=1), 0, deviations)

    def reported(self, coordinates: Array) -> Array:
        """Standard deviations, correlations and any φ. One that means nothing is given as 0."""
        covariance, (earlier, later) = self.covariance(coordinates), self.pairs
        deviations = self._deviations(covariance)
        scales = deviations[..., earlier] * deviations[..., later]
        correlations = covariance[..., earlier, later] / np.where(scales > 0, scales, np.inf)
        correlations = np.where(
            np.abs(correlations) > 1 - 1e-14, np.sign(correlations), correlations
        )
        shares = [(self.share(coordinates) * deviations.any(axis=-1))[..., None]] * self.is_spatial
        return np.concatenate([deviations, correlations, *shares], axis=-1)

    def jacobian(self, coordinates: Array) -> Array:
        """The derivatives of `reported`. They are 0 for a value that is on its limit."""
        slopes, (earlier, later) = self.covariance_slopes(coordinates), self.pairs
        ends = [self.effects, self.correlations.stop]
        deviations, correlations, share = np.split(self.reported(coordinates), ends)
        inverse = 1 / np.where(deviations > 0, deviations, np.inf)
        of_deviations = np.diagonal(slopes, axis1=1, axis2=2) * inverse / 2
        relative = of_deviations * inverse
        of_correlations = slopes[:, earlier, later] * inverse[earlier] * inverse[later]
        of_correlations -= correlations * (relative[:, earlier] + relative[:, later])
        of_correlations *= np.abs(correlations) < 1
        of_share = self.is_share[:, None] * np.sqrt(share * (1 - share))
        return np.hstack([of_deviations, of_correlations, of_share]).T

    def jacobian_slopes(self, coordinates: Array) -> Array:
        """(size, size, size): the change of `jacobian` in each coordinate, by differences."""
        steps = 1e-5 * np.where(self.is_angle, np.cos(coordinates), coordinates)
        changes = [
            self.jacobian(coordinates + s) - self.jacobian(coordinates - s) for s in np.diag(steps)
        ]
        return np.asarray(np.array(changes) / (2 * steps[:, None, None]))

    def matrix_of(self, reported: Array) -> Array:
        """The correlation matrix in reported values."""
        earlier, later = self.pairs
        matrix = np.zeros((*reported.shape[:-1], 1, 1)) + np.eye(self.effects)
        matrix[..., earlier, later] = matrix[..., later, earlier] = reported[..., self.correlations]
        return matrix

    def from_reported(self, reported: Array) -> Array:
        """The inverse of `reported`."""
        deviations, inverse = reported[..., : self.effects], np.linalg.inv(self.basis)
        covariance = self.matrix_of(reported) * _outer(deviations)
        of_share = to_angle(reported[..., self.is_share], 0, 1)
        return np.concatenate(
            [self._from_covariance(inverse @ covariance @ inverse.T), of_share], -1
        )

    def matching(self, other: "Chart", coordinates: Array) -> Array:
        """The coordinates within the limits that give the same Σ and φ as some of any chart's."""
        root = np.linalg.solve(self.basis, other.root(coordinates))
        of_share = np.arcsin(np.sin(coordinates[self.is_share]))
        return np.r_[self._from_covariance(root @ root.T), of_share]

    def _from_covariance(self, covariance: Array) -> Array:
        """From T⁻¹ΣT⁻ᵀ, by Cholesky's method on the correlations. It passes over a pivot of 0."""
        deviations = _root_diagonal(covariance)
        deviations[deviations < _ZERO * deviations.max(axis=-1, keepdims=True)] = 0
        remaining = covariance * _outer(1 / np.where(deviations > 0, deviations, np.inf))
        partial = np.zeros_like(remaining)
        for k in range(self.effects):
            spreads = _root_diagonal(remaining)
            spreads[spreads < _ZERO] = np.inf
            column = remaining[..., k] / spreads[..., k, None]
            partial[..., k] = column / spreads
            remaining = remaining - _outer(column)
        earlier, later = self.pairs
        partial = partial[..., later, earlier]
        partial = np.where(np.abs(partial) > 1 - 1e-13, np.sign(partial), partial)
        return np.concatenate([deviations, np.arcsin(partial)], axis=-1)

    def idle(self, coordinates: Array) -> Array:
        """The angles that mean nothing, because one of their effects has no variance left."""
        is_spent = coordinates[: self.effects] == 0
        idle = np.zeros(self.size, bool)
        for position, pair in enumerate(zip(*self.pairs, strict=True), self.effects):
            idle[position] = is_spent[list(pair)].any()
            is_spent[pair[1]] |= abs(coordinates[position]) == RIGHT_ANGLE and not idle[position]
        idle[self.is_share] = not coordinates[: self.effects].any()
        return idle

    @cached_property
    def latent(self) -> "Chart | Mixture":
        """What gives the root for the effects of `Grouping.latent`."""
        return Mixture(self) if self.is_spatial else self


@dataclass(frozen=True, eq=False)
class Mixture:
    """The root of v and u on a map: Λ cos ω and Λ sin ω along a diagonal, where φ = sin² ω."""

    chart: Chart

    def _weights(self, coordinates: Array, derivative: int = 0) -> Array:
        angle = (coordinates[-1] + RIGHT_ANGLE) / 2 + derivative * RIGHT_ANGLE
        return np.asarray(np.diag([np.cos(angle), np.sin(angle)]) / 2**derivative)

    def root(self, coordinates: Array) -> Array:
        """(2q, 2q)."""
        return np.kron(self._weights(coordinates), self.chart.root(coordinates))

    def slopes(self, coordinates: Array) -> Array:
        """Its derivative in each coordinate."""
        slopes = np.kron(self._weights(coordinates), self.chart.slopes(coordinates))
        slopes[-1] = np.kron(self._weights(coordinates, 1), self.chart.root(coordinates))
        return slopes

    def bends(self, coordinates: Array) -> Array:
        """Its second derivatives."""
        bends = np.kron(self._weights(coordinates), self.chart.bends(coordinates))
        mixed = np.kron(self._weights(coordinates, 1), self.chart.slopes(coordinates))
        bends[-1] = bends[:, -1] = mixed
        bends[-1, -1] = np.kron(self._weights(coordinates, 2), self.chart.root(coordinates))
        return bends
