"""What the sampler needs to know of random effects: where they enter, and how to centre them.

The sampler's *values* are the rows' parameters in working coordinates, followed by the effects. The
symbols a, A, R and Q are those of `centring` and `joint_centring`.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array, vstack

from bayescount import limits
from bayescount.bayes.sampler.joint_centring import (
    LOADING_EFFECT,
    LOADING_INPUT,
    LOADING_LATENT,
    JointCentring,
)
from bayescount.design.design import Design
from bayescount.numerics.laplace.conditional import modes_at
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.laplace.modes import concave
from bayescount.numerics.laplace.parts import SparsePart
from bayescount.numerics.likelihood.predictors import Entries
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


def entries_of(design: Design) -> Entries:
    """Every sparse column: those of wide factors, then those of the random effects."""
    flat = design.likelihood.predictors.flat()
    firsts = spans([term.size for term in design.latent_terms], len(flat.expansion))
    parts = [
        Entries(term.linear_predictors, term.positions(term.codes) + span.start, term.columns)
        for term, span in zip(design.latent_terms, firsts, strict=True)
    ]
    return Entries.joined([flat.entries, *parts])


class Centring(NamedTuple):
    """The arrays that `centring` works from."""

    #: Each precision-weighted mean a, where all values are 0.
    weighted_means: Array
    #: A row for each term, in the order in which they are taken. `centring` names its columns.
    table: Array
    #: Every level's A, flattened.
    information: Array
    #: The CSR matrix of how fast each a falls as the earlier values rise: where each row starts,
    #: and the columns and the values of the entries.
    starts: Array
    sources: Array
    couplings: Array


def _predictor_matrix(design: Design, entries: Entries, k: int, size: int) -> csr_array:
    """The derivatives of one linear predictor in the values, of shape (n, size)."""
    dense = design.likelihood.predictors.flat().dense
    members, is_own = dense.members(k), entries.linear_predictors == k
    index = np.vstack([np.tile(members[:, None], len(dense)), entries.places[is_own]])
    values = np.vstack([dense.matrix(k), entries.values[is_own]])
    rows = np.broadcast_to(np.arange(len(dense)), index.shape)
    return csr_array((values.ravel(), (rows.ravel(), index.ravel())), shape=(len(dense), size))


def _near_mode(design: Design, theta: Array) -> tuple[Array, Array, csr_array]:
    """The values at the conditional modes, and the log-likelihood's score and information there."""
    objective, entries = design.integrated, entries_of(design)
    effects = np.nan_to_num(modes_at(objective, theta))
    expansion = design.likelihood.predictors.flat().expansion
    values = np.r_[expansion @ theta[design.parameters.of_rows], effects]
    _, scores, hessians = design.likelihood.at_linear(objective.linear(theta, effects))
    affected = np.unique(np.concatenate([term.linear_predictors for term in design.latent_terms]))
    matrices = {k: _predictor_matrix(design, entries, k, len(values)) for k in affected}
    weights = -concave(hessians, affected)
    gradient = sum(np.nan_to_num(scores[a]) @ matrices[a] for a in affected)
    products = (
        matrices[a].T @ diags_array(weights[a, b]) @ matrices[b] for a in affected for b in affected
    )
    return values, np.asarray(gradient), csr_array(sum(products))


def _diagonal_blocks(matrix: csr_array, width: int) -> Array:
    """A matrix's diagonal blocks (levels, q, q), each made positive semi-definite."""
    entries, blocks = coo_array(matrix), np.zeros((matrix.shape[0] // width, width, width))
    is_own = entries.row // width == entries.col // width
    rows, columns = entries.row[is_own], entries.col[is_own]
    blocks[rows // width, rows % width, columns % width] = entries.data[is_own]
    values, vectors = np.linalg.eigh(blocks)
    return np.asarray(vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2))


def _block_diagonal(blocks: Array) -> bsr_array:
    return bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))


@np.errstate(all="ignore")
def centring_at(design: Design, theta: Array) -> Centring:
    """The arrays for `centring`, from a quadratic approximation to the log-likelihood at θ.

    The sampler takes the terms from the smallest to the largest. So they are eliminated here from
    the largest down, which leaves each with the information that it has when the larger ones are
    unknown.
    """
    objective, terms = design.integrated, design.latent_terms
    values, gradient, remaining = _near_mode(design, theta)
    sizes = [term.size for term in terms]
    places, is_earlier = spans(sizes, len(values) - sum(sizes)), np.ones(len(values))
    blocks, couplings, weighted_means = {}, {}, {}
    for j in objective.order:
        own, factor = places[j], terms[j].parameterisation.factor(theta[objective.spans[j]])
        is_earlier[own] = 0
        blocks[j] = _diagonal_blocks(remaining[own, own], len(factor))
        couplings[j] = csr_array(remaining[own] @ diags_array(is_earlier))
        weighted_means[j] = (
            gradient[own] + _block_diagonal(blocks[j]) @ values[own] + couplings[j] @ values
        )
        precisions = np.eye(len(factor)) + factor.T @ blocks[j] @ factor
        covariances = factor @ np.linalg.inv(precisions) @ factor.T
        remaining = csr_array(
            remaining - couplings[j].T @ _block_diagonal(covariances) @ couplings[j]
        )
    each = range(len(terms))
    widths = [len(term.linear_predictors) for term in terms]
    firsts = (
        spans(own) for own in (np.square(widths).tolist(), sizes, [blocks[j].size for j in each])
    )
    levels = [term.levels for term in terms]
    table = np.array([widths, levels, *([span.start for span in own] for own in firsts)], np.int64)
    matrix = vstack([couplings[j] for j in each], "csr")
    matrix.eliminate_zeros()
    return Centring(
        np.concatenate([weighted_means[j] for j in each]),
        table.T[objective.order[::-1]],
        np.concatenate([blocks[j].ravel() for j in each]),
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data,
    )


def _loadings(objective: Integrated, part: SparsePart) -> Array:
    """The entries of R, as `JointCentring.loadings` has them, but with x in its original order.

    Each term's inputs are a flattened matrix: Λ (q, q), or with two components a₁Λ beside a₂Λ (q,
    2q).
    """
    latent = dict(zip(objective.order, zip(part.terms, part.spans, strict=True), strict=True))
    found, first_effect, first_entry = [], 0, 0
    for j, term in enumerate(objective.terms):
        stacked, span = latent[j]
        rows, width = len(term.linear_predictors), len(stacked.linear_predictors)
        level, row, column = np.indices((term.levels, rows, width)).reshape(3, -1)
        effects = first_effect + level * rows + row
        own = span.start + level * width + column
        found.append(np.column_stack([effects, own, first_entry + row * width + column]))
        first_effect, first_entry = first_effect + term.size, first_entry + rows * width
    return np.vstack(found)


def _varying_prior(
    objective: Integrated, part: SparsePart, first_coefficient: int
) -> tuple[Array, Array]:
    """The entries of Q that depend on parameters: `JointCentring.varying` and `varying_entries`."""
    prior, system = part.prior, part.system
    by_term = dict(zip(objective.order, part.coefficient_spans, strict=True))
    in_order = np.r_[tuple(by_term[j] for j in range(len(by_term)))].astype(int)
    inputs = np.zeros(prior.coefficient_count, int)
    inputs[in_order] = first_coefficient + np.arange(len(in_order))
    varies = prior.bases > 0
    rows, columns = prior.rows[varies], prior.columns[varies]
    table = (
        system.places(rows, columns),
        inputs[prior.bases[varies]],
        *system.elimination_ranks[[rows, columns]],
    )
    return np.column_stack(table).astype(np.int64), prior.entries[varies]


@np.errstate(all="ignore")
def joint_centring_at(design: Design, theta: Array) -> JointCentring:
    """The arrays for `joint_centring`, from a quadratic approximation to the likelihood at θ."""
    objective = design.integrated
    [part] = objective.parts
    assert isinstance(part, SparsePart)
    values, gradient, information = _near_mode(design, theta)
    first = len(values) - sum(term.size for term in design.latent_terms)
    loadings, coupling = _loadings(objective, part), coo_array(information[first:, :first])
    count, widest = len(loadings), np.bincount(loadings[:, LOADING_EFFECT]).max()
    what = "Products of effects that the sampler works on"
    limits.require_within(
        information.nnz * widest**2, limits.TABLE_CELLS, what, "Use fewer effects."
    )
    choice = csr_array((np.ones(count), (np.arange(count), loadings[:, LOADING_EFFECT])))
    pairs = coo_array(choice @ information[first:, first:] @ choice.T)
    is_lower = loadings[pairs.row, LOADING_LATENT] >= loadings[pairs.col, LOADING_LATENT]
    one, other = loadings[pairs.row[is_lower]], loadings[pairs.col[is_lower]]
    places = part.system.places(one[:, LOADING_LATENT], other[:, LOADING_LATENT])
    loadings[:, LOADING_LATENT] = part.system.elimination_ranks[loadings[:, LOADING_LATENT]]
    return JointCentring(
        *part.system.pattern,
        part.prior_values(np.eye(part.prior.coefficient_count)[0]),
        *_varying_prior(objective, part, first_coefficient=loadings[:, LOADING_INPUT].max() + 1),
        loadings,
        np.column_stack([places, one[:, LOADING_INPUT], other[:, LOADING_INPUT]]),
        pairs.data[is_lower],
        (gradient + information @ values)[first:],
        np.column_stack([coupling.row, coupling.col]).astype(np.int64),
        coupling.data,
    )
