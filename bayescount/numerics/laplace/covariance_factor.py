"""The covariance factor Λ of a row's r effects: a block-diagonal matrix, with a block per term."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayescount.latent.term import LatentTerm
from bayescount.numerics.laplace.space import LatentSpace
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class CovarianceFactor(NamedTuple):
    """Λ (r, r), and its derivatives (p, r, r) in the covariance parameters ψ."""

    matrix: Array
    derivatives: Array


class FactorLayout:
    """Where each term's block stands in Λ. `order` lists the terms as the blocks follow."""

    def __init__(self, terms: Sequence[LatentTerm], order: list[int], space: LatentSpace) -> None:
        self._terms = terms
        self._space = space
        widths = [terms[j].parameterisation.effects * terms[j].structure.count for j in order]
        self._width = sum(widths)
        self._blocks = dict(zip(order, spans(widths), strict=True))

    def at(self, theta: Array) -> CovarianceFactor:
        """Λ and its derivatives at θ."""
        shape = self._width, self._width
        matrix, derivatives = np.zeros(shape), np.zeros((len(theta), *shape))
        for j, block in self._blocks.items():
            span, term = self._space.spans[j], self._terms[j]
            matrix[block, block], derivatives[span, block, block] = term.stacked_factor(theta[span])
        return CovarianceFactor(matrix, derivatives[self._space.of_latent_terms])

    def hessian_term(self, theta: Array, by_factor: Array) -> Array:
        """What ∂²Λ/∂ψᵢ∂ψⱼ adds to a function's Hessian (k, k), given its derivative in Λ."""
        hessian = np.zeros((len(theta), len(theta)))
        for j, block in self._blocks.items():
            span, term = self._space.spans[j], self._terms[j]
            if term.parameterisation.is_angle.any():  # otherwise Λ is linear in ψ
                factor_hessian = term.stacked_factor_hessian(theta[span])
                hessian[span, span] = np.tensordot(factor_hessian, by_factor[block, block])
        return hessian
