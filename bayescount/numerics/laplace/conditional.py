"""The conditional distribution of the random effects b, given the data.

Its modes are the predictions of the effects, which in a linear mixed model are the best linear
unbiased predictors (BLUPs). The terms' effects come in turn, each laid out level by level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron

from bayescount.numerics.laplace.block_precision import BlockPrecision
from bayescount.numerics.laplace.derivatives import sensitivities
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.laplace.parts import Part
from bayescount.numerics.laplace.sparse_precision import SparsePrecision
from bayescount.numerics.likelihood.rows import Likelihood
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class Conditional(NamedTuple):
    """A normal approximation to b given the data, whose centre `values` depends on θ."""

    values: Array
    #: The derivatives of the centre in θ, of shape (m, k).
    jacobian: Array
    #: Takes N linear combinations of the effects, a sparse (N, m), to their variances given θ.
    variances: Callable[[csr_array], Array]
    #: Draws the effects' deviations from their centre, given θ. A posterior has its own.
    deviations: Callable[[np.random.Generator], Array] | None = None

    def draw(self, change: Array, generator: np.random.Generator) -> Array:
        """A draw of the effects, where θ differs by `change` from the approximation's point."""
        assert self.deviations is not None
        return np.asarray(self.values + self.jacobian @ change + self.deviations(generator))

    @classmethod
    def of_draws(cls, thetas: Array, effects: Array) -> "Conditional":
        """The approximation from posterior draws, by a linear regression of the effects on θ."""
        centred, deviations = thetas - thetas.mean(axis=0), effects - effects.mean(axis=0)
        jacobian = np.linalg.lstsq(centred, deviations)[0]
        return cls(
            effects.mean(axis=0),
            jacobian.T,
            partial(_variances_from_draws, deviations - centred @ jacobian),
        )


def _variances_from_draws(residuals: Array, rows: csr_array) -> Array:
    """The variances of linear combinations of the effects, from residuals of posterior draws."""
    pieces = np.array_split(residuals, 1 + len(residuals) * rows.shape[0] // 10**7)
    return np.sum([((rows @ p.T) ** 2).sum(axis=1) for p in pieces], axis=0) / len(residuals)


def _variances_from_parts(
    parts: list[tuple[Array, csr_array, BlockPrecision | SparsePrecision]], rows: csr_array
) -> Array:
    """The variances of linear combinations of the effects, from each part's ΛH⁻¹Λ'."""
    by_column, total = rows.tocsc(), np.zeros(rows.shape[0])
    for positions, factor, precision in parts:
        total += precision.variances(csr_array(by_column[:, positions] @ factor))
    return total


def _deviations(
    parts: list[tuple[Array, csr_array, BlockPrecision | SparsePrecision]],
    size: int,
    generator: np.random.Generator,
) -> Array:
    """A normal vector of all effects, with the mean 0 and each part's covariance ΛH⁻¹Λ'."""
    total = np.zeros(size)
    for positions, factor, precision in parts:
        drawn = factor @ precision.correlate_noise(generator.standard_normal(len(positions)))
        total += np.bincount(positions, drawn, size)
    return total


def _sparse_factor(part: Part, factor: Array) -> csr_array:
    """The block-diagonal Λ that takes all of a part's spherical effects u to its b."""
    blocks = [
        kron(eye_array(term.levels), factor[local, local])
        for term, local in zip(part.terms, part.local_spans, strict=True)
    ]
    return csr_array(block_diag(blocks))


@np.errstate(all="ignore")
def conditional_at(objective: Integrated, theta: Array, with_jacobian: bool = True) -> Conditional:
    """The conditional modes at θ, and the normal approximation there. NaN where none is found."""
    factor = objective.covariance_factor(theta)
    values = np.full(sum(term.size for term in objective.terms), np.nan)
    jacobian, by_part = np.full((len(values), len(theta)), np.nan), []
    for position, part in enumerate(objective.parts):
        integrand, mode = objective.mode(position, theta, factor)
        if mode is None:
            continue
        at, spherical = objective.places(part), mode.point.effects + mode.step
        values[at] = jacobian[at] = 0
        np.add.at(values, at, part.times(factor.matrix, spherical))
        if not with_jacobian:
            continue
        derivatives = part.times(
            factor.matrix, sensitivities(integrand, mode, factor.derivatives)[0]
        )
        derivatives[objective.space.of_latent_terms] += part.times(factor.derivatives, spherical)
        np.add.at(jacobian, at, derivatives.T)
        by_part.append((at, _sparse_factor(part, factor.matrix), mode.precision))
    return Conditional(
        values,
        jacobian,
        partial(_variances_from_parts, by_part),
        partial(_deviations, by_part, len(values)),
    )


def modes_at(objective: Integrated, theta: Array) -> Array:
    """The conditional modes of the effects b at θ, without their derivatives or variances."""
    return conditional_at(objective, theta, with_jacobian=False).values


def with_effects(
    objective: Integrated, effects: Array, apart_from: Sequence[int] = ()
) -> Likelihood:
    """The rows' likelihood with the effects as offsets, except those of the terms `apart_from`."""
    likelihood, terms = objective.likelihood, objective.terms
    shift = np.zeros((likelihood.family.size, len(likelihood)))
    for j, span in enumerate(spans([term.size for term in terms])):
        if j not in apart_from:
            terms[j].add_effects(shift, effects[span].reshape(terms[j].levels, -1))
    return replace(likelihood, predictors=likelihood.predictors.with_offsets(shift))


def holding_others(
    objective: Integrated, kept: Sequence[int], point: Array, least_share: float = 1e-6
) -> tuple[Integrated, Array]:
    """The integral over the `kept` terms, with the other terms' effects held fixed.

    `point` is θ followed by all the effects. Where a term ties its levels together, each level is
    integrated apart, given all the others: see `Structure.full_conditionals`. The second result
    says where the new objective's θ stands in the point.
    """
    theta, effects = np.split(point.copy(), [len(objective.space.lower)])
    ranges = spans([term.size for term in objective.terms])
    terms, own, independent = [], [np.arange(len(objective.likelihood.lower))], []
    for j in kept:
        term, span = objective.terms[j], objective.spans[j]
        own.append(np.r_[span][: term.parameterisation.of_structure.start])
        if not term.structure.is_independent:
            values = term.parameterisation.structure_values(theta[span])
            by_level = effects[ranges[j]].reshape(term.levels, -1).T
            means, deviations = term.structure.full_conditionals(values, by_level, least_share)
            effects[ranges[j]] = means.T.ravel()
            term = replace(term, columns=term.columns * deviations[term.codes])
            term = term.with_independent_levels(term.levels)
        else:
            independent.append(j)
        terms.append(term)
    return Integrated(with_effects(objective, effects, independent), terms), np.concatenate(own)
