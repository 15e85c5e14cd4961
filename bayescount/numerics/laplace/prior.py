"""The prior of a part's spherical effects u, with the log density ½ ln det Q - ½ u'Qu.

For independent levels Q is the identity. Otherwise it is sparse, and may depend on parameters ψ.
Those then enter Laplace's approximation, f(û) - ½ ln det H, in four more ways: through ln det Q,
through û'Qû, through H = Q + …, and through the mode û, whose share the adjoint v carries.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayescount.families.kernels.jet import Jet, seeds
from bayescount.latent.angles import from_angle
from bayescount.latent.sparse.system import Factor
from bayescount.numerics.laplace.block_precision import BlockPrecision
from bayescount.numerics.laplace.parts import Part, SparsePart
from bayescount.numerics.laplace.sparse_precision import SparsePrecision
from bayescount.support.compilation import Array


class StandardPrior:
    """The prior of independent levels: u ~ N(0, I)."""

    def __init__(self, part: Part) -> None:
        self.part = part

    def times(self, effects: Array) -> Array:
        """Q times effects (..., m)."""
        return effects

    def updated(self, row_blocks: Array) -> BlockPrecision:
        """The factored posterior precision H: Q plus the rows' information."""
        return BlockPrecision(self.part, row_blocks)


class SparsePrior:
    """The GMRF prior at some θ. `angles` says where each structure's parameters stand in θ."""

    def __init__(self, part: SparsePart, theta: Array, angles: Sequence[slice]) -> None:
        self.part = part
        self._theta = theta
        self._angles = angles
        by_term = [
            term.structure.coefficient_vector(self._values(j, list(theta)))[1:]
            for j, term in enumerate(part.terms)
        ]
        self.coefficients = np.concatenate([[1.0], *by_term])
        self._matrix = part.prior.precision(self.coefficients)
        self._entries = part.prior_values(self.coefficients)

    def _values(self, position: int, theta: list) -> list:
        """The parameters of one term's structure, from θ as numbers or as jets."""
        parameters = self.part.terms[position].structure.parameters
        pairs = zip(theta[self._angles[position]], parameters, strict=True)
        return [from_angle(angle, each.lower, each.upper) for angle, each in pairs]

    @property
    def varies(self) -> bool:
        """Whether Q depends on any parameter."""
        return len(self.coefficients) > 1

    def times(self, effects: Array) -> Array:
        """Q times effects (..., m)."""
        return np.asarray((self._matrix @ effects.T).T)

    @cached_property
    def _log_pivots(self) -> Array:
        if not self.varies:
            return self.part.fixed_log_pivots
        return Factor(self.part.system, self._entries).log_pivots

    def updated(self, row_blocks: Array) -> SparsePrecision:
        """The factored posterior precision H: Q plus the rows' information."""
        return SparsePrecision(self.part, self._entries, self._log_pivots, row_blocks)

    @cached_property
    def _jets(self) -> tuple[Jet, Jet]:
        """The coefficients, and terms that add up to ln det Q, with their derivatives in θ."""
        theta = seeds(self._theta[None])
        coefficients, log_determinants = [0 * theta[0] + 1], []
        for j, term in enumerate(self.part.terms):
            structure, values = term.structure, self._values(j, theta)
            coefficients += structure.coefficients(structure.data, *values)
            for own in structure.log_determinants(structure.data, *values):
                log_determinants.append(term.parameterisation.effects * own)
        return Jet.joined(coefficients), Jet.joined(log_determinants)

    @property
    def entry_derivatives(self) -> Array:
        """∂Q/∂θⱼ for each j, as values of the system."""
        return np.asarray((self.part.prior_loadings @ self._jets[0].gradient.T).T)

    def derivatives_times(self, effects: Array) -> Array:
        """(∂Q/∂θⱼ)u for each j, of shape (k, m)."""
        found = np.zeros((len(self._theta), len(effects)))
        for j, derivatives in enumerate(self._jets[0].gradient):
            if derivatives.any():
                found[j] = self.part.prior.precision(derivatives) @ effects
        return found

    def direct_derivatives(
        self, mode: Array, adjoint: Array, precision: SparsePrecision
    ) -> tuple[Array, Array]:
        """The gradient and the Hessian in θ of ½ ln det Q - ½ û'Qû - ½ tr(H⁻¹Q) - v'Qû.

        Here û, v and H⁻¹ are held fixed. All but the first term are linear in the coefficients.
        """
        coefficients, log_determinant = self._jets
        by_coefficients = -self.part.prior.bilinear_forms(mode, mode / 2 + adjoint)
        by_coefficients -= precision.trace_weights @ self.part.prior_loadings / 2
        return (
            coefficients.gradient @ by_coefficients + log_determinant.gradient.sum(axis=-1) / 2,
            coefficients.hessian @ by_coefficients + log_determinant.hessian.sum(axis=-1) / 2,
        )


Prior = StandardPrior | SparsePrior


def varying(prior: Prior) -> SparsePrior | None:
    """The prior, if its precision depends on a parameter."""
    return prior if isinstance(prior, SparsePrior) and prior.varies else None
