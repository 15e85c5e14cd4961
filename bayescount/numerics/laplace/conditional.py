"""What the data say of the effects b, all groupings' in turn, each laid out level by level."""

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
    """b given the data is about normal, with a centre that moves with θ."""

    values: Array
    #: (m, k): the derivatives of the centre in θ.
    jacobian: Array
    #: Sparse rows (N, m) -> the variance of each of those sums of effects, given θ.
    variances: Callable[[csr_array], Array]

    @classmethod
    def of_draws(cls, thetas: Array, effects: Array) -> "Conditional":
        """From a posterior, by regressing the effects on θ."""
        centred, gaps = thetas - thetas.mean(axis=0), effects - effects.mean(axis=0)
        slopes = np.linalg.lstsq(centred, gaps)[0]
        return cls(effects.mean(axis=0), slopes.T, partial(_over_draws, gaps - centred @ slopes))


def _over_draws(residuals: Array, rows: csr_array) -> Array:
    pieces = np.array_split(residuals, 1 + len(residuals) * rows.shape[0] // 10**7)
    return np.sum([((rows @ p.T) ** 2).sum(axis=1) for p in pieces], axis=0) / len(residuals)


def _over_parts(
    parts: list[tuple[Array, csr_array, BlockPrecision | SparsePrecision]], rows: csr_array
) -> Array:
    by_column, total = rows.tocsc(), np.zeros(rows.shape[0])
    for positions, root, precision in parts:
        total += precision.variances(csr_array(by_column[:, positions] @ root))
    return total


def _sparse_root(part: Part, root: Array) -> csr_array:
    """The matrix that takes all of a part's u to its b."""
    blocks = [
        kron(eye_array(term.levels), root[local, local])
        for term, local in zip(part.terms, part.local_spans, strict=True)
    ]
    return csr_array(block_diag(blocks))


@np.errstate(all="ignore")
def conditional_at(objective: Integrated, theta: Array, with_slopes: bool = True) -> Conditional:
    """The modes at θ, and the normal approximation there. NaN where no mode is found."""
    root = objective.root(theta)
    values = np.full(sum(term.size for term in objective.terms), np.nan)
    slopes, factors = np.full((len(values), len(theta)), np.nan), []
    for position, part in enumerate(objective.parts):
        integrand, mode = objective.mode(position, theta, root)
        if mode is None:
            continue
        at, spherical = objective.places(part), mode.point.effects + mode.step
        values[at] = slopes[at] = 0
        np.add.at(values, at, part.times(root.matrix, spherical))
        if not with_slopes:
            continue
        moves = part.times(root.matrix, sensitivities(integrand, mode, root.slopes)[0])
        moves[objective.space.of_latent_terms] += part.times(root.slopes, spherical)
        np.add.at(slopes, at, moves.T)
        factors.append((at, _sparse_root(part, root.matrix), mode.precision))
    return Conditional(values, slopes, partial(_over_parts, factors))


def modes_at(objective: Integrated, theta: Array) -> Array:
    """The most likely effects alone."""
    return conditional_at(objective, theta, with_slopes=False).values


def with_effects(
    objective: Integrated, effects: Array, apart_from: Sequence[int] = ()
) -> Likelihood:
    """The rows, with given effects as offsets, but for those of some groupings."""
    likelihood, terms = objective.likelihood, objective.terms
    shift = np.zeros((likelihood.family.size, len(likelihood)))
    for j, span in enumerate(spans([term.size for term in terms])):
        if j not in apart_from:
            terms[j].add_effects(shift, effects[span].reshape(terms[j].levels, -1))
    return replace(likelihood, predictors=likelihood.predictors.with_offsets(shift))


def holding_others(
    objective: Integrated, kept: Sequence[int], point: Array, least_share: float = 1e-6
) -> tuple[Integrated, Array]:
    """The integral over some groupings, given the others' effects at a point: θ, then all effects.

    Where a term ties its levels together, each is integrated apart, given all the others: see
    `Structure.full_conditionals`. Also gives where the new objective's θ stands in the point.
    """
    theta, effects = np.split(point.copy(), [len(objective.space.lower)])
    ranges = spans([term.size for term in objective.terms])
    terms, own, plain = [], [np.arange(len(objective.likelihood.lower))], []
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
            plain.append(j)
        terms.append(term)
    return Integrated(with_effects(objective, effects, plain), terms), np.concatenate(own)
