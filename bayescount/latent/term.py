"""The record of one latent term in some rows. It adds Zb to their linear predictors.

Z is sparse: a row takes the q effects of its own level, each times one of its `columns`. The
effects of a level are b = Λw = Λ(a₁x₁ + a₂x₂), where the x are the components of a `Structure`.
Effects are laid out level by level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayescount.families.kernels.jet import Jet, seeds
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.iid import Independent
from bayescount.latent.structure import Structure
from bayescount.support.compilation import Array
from bayescount.support.indexing import renumbered, spans


@dataclass(frozen=True, eq=False)
class LatentTerm:
    """Methods take the term's parameters ψ as the working `coordinates` of its parameterisation."""

    #: Each row's level, counted from 0. In new rows, levels that the fit did not see are negative.
    codes: Array
    #: For each of a level's q effects: which linear predictor it adds to, and its column (q, n).
    linear_predictors: Array
    columns: Array
    parameterisation: CovarianceParameterisation
    structure: Structure
    #: For new rows whose unseen levels depend on one another: the structure of those, and the
    #: position in it of the level whose code is -1, then of -2, and so on.
    among_unseen: tuple[Structure, Array] | None = None

    @property
    def levels(self) -> int:
        """The number of levels."""
        return self.structure.size

    @property
    def size(self) -> int:
        """The number of effects, over all levels."""
        return self.levels * len(self.linear_predictors)

    def take(self, rows: Array | slice) -> "LatentTerm":
        """The term with all its levels, for a selection of rows."""
        return replace(self, codes=self.codes[rows], columns=self.columns[:, rows])

    def compact(self, rows: Array) -> tuple["LatentTerm", Array]:
        """A selection of rows with only the levels that it needs, and which levels those were."""
        kept, codes = renumbered(self.codes[rows])
        if (structure := self.structure.subset(kept)) is None:
            return self.take(rows), np.arange(self.levels)
        return replace(self, codes=codes, structure=structure, columns=self.columns[:, rows]), kept

    def with_independent_levels(self, count: int) -> "LatentTerm":
        """The term with the same Λ, and so many levels that are independent of one another."""
        parameterisation = replace(self.parameterisation, structure_parameters=())
        return replace(self, parameterisation=parameterisation, structure=Independent(count))

    def add_effects(self, linear: Array, effects: Array) -> None:
        """Add each level's effects (levels, q) to its rows' linear predictors (K, n), in place."""
        for k, column, own in zip(self.linear_predictors, self.columns, effects.T, strict=True):
            linear[k] += column * own[self.codes]

    def positions(self, levels: Array) -> Array:
        """Where the effects of some levels stand, of shape (q, len(levels))."""
        width = len(self.linear_predictors)
        return np.asarray(levels * width + np.arange(width)[:, None])

    def draw(self, coordinates: Array, generator: np.random.Generator) -> Array:
        """New effects (..., levels, q), for coordinates along the last axis."""
        shape = (*coordinates.shape[:-1], self.levels, len(self.linear_predictors))
        values = self.parameterisation.structure_values(coordinates)
        w = self.structure.correlate_noise(values, generator.standard_normal(shape).mT, generator)
        return np.asarray(w.mT @ self.parameterisation.factor(coordinates).mT)

    def draw_levels(
        self, levels: Array, coordinates: Array, generator: np.random.Generator
    ) -> Array:
        """New effects (len(levels), q) for some distinct levels.

        A level that the fit did not see is negative, and is independent of those that it saw.
        """
        effects = self.with_independent_levels(len(levels)).draw(coordinates, generator)
        if not self.structure.is_independent:
            effects[levels >= 0] = self.draw(coordinates, generator)[levels[levels >= 0]]
        if self.among_unseen:
            structure, positions = self.among_unseen
            parameterisation = replace(
                self.parameterisation, structure_parameters=structure.parameters
            )
            unseen = replace(self, parameterisation=parameterisation, structure=structure)
            drawn = unseen.draw(coordinates[: parameterisation.size], generator)
            effects[levels < 0] = drawn[positions[-1 - levels[levels < 0]]]
        return effects

    def components_given(
        self, coordinates: Array, effects: Array, generator: np.random.Generator
    ) -> Array:
        """A draw (components, q, levels) of the structure's components x, given the effects b."""
        factor = self.parameterisation.factor(coordinates)
        w = np.linalg.solve(factor, effects.reshape(self.levels, -1).T)
        values = self.parameterisation.structure_values(coordinates)
        return self.structure.components_given(values, w, generator)

    def stacked(self) -> "LatentTerm":
        """The term as it is integrated over: with each effect once for every component."""
        if (count := self.structure.count) == 1:
            return self
        linear_predictors = np.tile(self.linear_predictors, count)
        columns = np.tile(self.columns, (count, 1))
        return replace(self, linear_predictors=linear_predictors, columns=columns)

    def stacked_factor(self, coordinates: Array) -> tuple[Array, Array]:
        """diag(a) ⊗ Λ, which scales a level's stacked components, and its derivatives in ψ."""
        factor = self.parameterisation.factor(coordinates)
        derivatives = self.parameterisation.factor_derivatives(coordinates)
        if self.structure.count == 1:
            return factor, derivatives
        weights, first, _ = self._weights(coordinates)
        return _blocks(weights, factor), _blocks(weights, derivatives) + _blocks(first, factor)

    def stacked_factor_hessian(self, coordinates: Array) -> Array:
        """The second derivatives of diag(a) ⊗ Λ in ψ, whose two axes come first."""
        hessian = self.parameterisation.factor_hessian(coordinates)
        if self.structure.count == 1:
            return hessian
        weights, first, second = self._weights(coordinates)
        mixed = _blocks(first[:, None], self.parameterisation.factor_derivatives(coordinates))
        of_weights = _blocks(second, self.parameterisation.factor(coordinates))
        return np.asarray(_blocks(weights, hessian) + mixed + mixed.swapaxes(0, 1) + of_weights)

    def _weights(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """The weights a, with their first and second derivatives in all the term's coordinates."""
        angles = seeds(coordinates[None])[self.parameterisation.of_structure]
        weights = Jet.joined(self.structure.weight_jets(*angles))
        return weights.value, weights.gradient, weights.hessian


def _blocks(weights: Array, matrices: Array) -> Array:
    """diag(a) ⊗ M, for weights (..., c) and matrices (..., q, q) whose leading axes broadcast."""
    scaled, count = weights[..., None, None] * matrices[..., None, :, :], weights.shape[-1]
    blocks = scaled[..., None, :] * np.eye(count)[:, None, :, None]
    return np.asarray(blocks.reshape(*blocks.shape[:-4], *[count * matrices.shape[-1]] * 2))


def add_all_effects(terms: Sequence[LatentTerm], linear: Array, effects: Array) -> None:
    """Add the effects of several terms, laid out in turn, to linear predictors (K, n)."""
    for term, span in zip(terms, spans([term.size for term in terms]), strict=True):
        term.add_effects(linear, effects[span].reshape(term.levels, -1))
