"""Whether one model is a special case of another."""

from collections.abc import Sequence
from itertools import compress
from string import digits

import numpy as np
from scipy.optimize import nnls

from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.design.parameters.groups import is_nested
from bayescount.errors import InputError, listing
from bayescount.mle.references import BoundaryParameter, Restriction
from bayescount.support.compilation import Array


def require_same_rows(designs: Sequence[Design], reference: Sequence[Design]) -> None:
    """Refuse fits that do not cover the same responses on the same rows."""

    def responses(group: Sequence[Design]) -> list[tuple[str, Design, int]]:
        found = [(name, d, j) for d in group for j, name in enumerate(d.responses)]
        return sorted(found, key=lambda item: item[0])

    ours, theirs = responses(designs), responses(reference)
    names = [name for name, _, _ in ours], [name for name, _, _ in theirs]
    if names[0] != names[1] or len(set(names[0])) < len(names[0]):
        raise InputError(
            f"The fits have different responses: {listing(names[0])}; {listing(names[1])}."
        )
    for (name, design, j), (_, other, other_j) in zip(ours, theirs, strict=True):
        is_by_sums = design.is_partitioned or other.is_partitioned
        own, others = _counts(design, j, is_by_sums), _counts(other, other_j, is_by_sums)
        rounding = 1e-13 if is_by_sums else 0  # sums depend on the partitioning
        if own.shape != others.shape or not np.allclose(own, others, rounding, 0):
            raise InputError(
                f"The fits are to different rows: {name!r} differs in its values or weights "
                f"({design.nobs:,} and {other.nobs:,} observations). Fit all to the same table."
            )
        is_censored = design.response_type.is_censored or other.response_type.is_censored
        if is_censored and not np.array_equal(
            _ranges(design, is_by_sums), _ranges(other, is_by_sums)
        ):
            raise InputError(
                f"The fits censor {name!r} differently, so their likelihoods are of different "
                "events. Give all the same censored=."
            )


def _counts(design: Design, response: int, is_by_sums: bool) -> Array:
    """One response's values and weights, or with `is_by_sums`, for a Dask table, their sums."""
    if not is_by_sums:
        return np.array([design.likelihood.y[:, response], design.likelihood.weights])
    totals = design.totals
    sums = [
        totals.weight,
        totals.counts[response],
        totals.squares[response],
        totals.positive[response],
    ]
    return np.r_[totals.rows, np.divide(sums, design.sample.weights.unit)]


def _ranges(design: Design, is_by_sums: bool) -> Array:
    """The upper end of each row's range or, with `is_by_sums`, the number of censored rows."""
    return np.array(design.totals.censored) if is_by_sums else design.likelihood.observed[:, -1]


def _on_sample(full: Design, part: Design, advice: str) -> Design:
    """A restricted model's design on the rows that the full model holds in memory."""
    if not full.is_partitioned and not part.is_partitioned:
        return part
    table = full.sample.table
    if absent := [name for name in part.sample.table.columns if name not in table.columns]:
        raise InputError(
            f"The restricted model is not nested in this one, which lacks {listing(absent)}. "
            f"{advice}"
        )
    return part.sample.on_rows(table, full.sample.weights.values)


def _responses_within(full: Design, parts: Sequence[Design]) -> bool:
    """Whether the full model can reproduce all of a restricted model's responses' terms at once.

    With shared coefficients, the responses cannot be checked one by one. One randomly drawn vector
    of coefficients stands for all.
    """
    generator, wanted = np.random.default_rng(0), []
    for part in parts:
        theta = generator.uniform(1, 2, len(part.likelihood.lower))
        wanted += list(part.likelihood.predictors.linear(theta)[: len(part.responses)])
    likelihood, theta = full.likelihood, np.zeros(len(full.likelihood.lower))
    inverse = np.linalg.pinv(likelihood.response_products())
    residuals = np.zeros((len(likelihood), full.family.size))
    for _ in range(3):  # further passes remove the rounding
        residuals[:, : len(wanted)] = (
            wanted - likelihood.predictors.linear(theta)[: len(wanted)]
        ).T
        share = likelihood.weights / likelihood.weights.sum()
        theta += inverse @ likelihood.predictors.sum_gradients(share, residuals)
    return bool(np.abs(residuals).max() < 1e-6 * np.abs(wanted).max())


def _spans(full: Design, linear_predictor: int, column: Array) -> bool:
    """Whether a column is in the span of a linear predictor's orthonormal columns."""
    predictors, weights = full.likelihood.predictors, full.likelihood.weights
    residual = column
    for _ in range(4):  # further passes remove the rounding
        coefficients = predictors.project(linear_predictor, residual * weights / weights.sum())
        residual = residual - predictors.combine(linear_predictor, coefficients)
    return bool(np.abs(residual).max() < 1e-6 * max(1, np.abs(column).max()))


def _within(block: Block, design: Design, outer: Block, full: Design) -> bool:
    """Whether the full model's block `outer` can reproduce a block's columns and offset.

    One random linear combination of the columns stands for them all.
    """
    inner, wide = design.likelihood.predictors, full.likelihood.predictors
    coefficients = np.random.default_rng(0).uniform(1, 2, len(block.labels))
    column = inner.combine(block.linear_predictor, coefficients)
    offset = inner.offset(block.linear_predictor)
    if not outer.terms:
        ratio = column / wide.combine(outer.linear_predictor, np.ones(1))
        return bool(np.ptp(ratio) <= 1e-9 * np.abs(ratio).max())
    if not block.terms:  # a constant, whose column is its exposure
        column, offset = np.ones_like(column), np.log(column)
    return all(
        _spans(full, outer.linear_predictor, each)
        for each in (column, offset - wide.offset(outer.linear_predictor))
    )


def _outer_predictors(full: Design, part: Design) -> list[int]:
    """The position in the full model of each of a restricted model's linear predictors."""
    positions = [full.responses.index(name) for name in part.responses]
    of_margins = {p.name for p in full.family.parameters if p.response is not None}
    for parameter in part.family.parameters:
        name = parameter.name if parameter.response is None else parameter.name.rstrip(digits)
        numbered = f"{name}{positions[parameter.response or 0] + 1}"
        positions.append(
            full.family.position_of(numbered if numbered in of_margins else parameter.name)
        )
    return positions


def _is_same_column(first: Array, second: Array) -> bool:
    """Whether two columns differ by no more than rounding, whatever their units and origins."""
    return bool(np.abs(first - second).max() <= 1e-6 * np.ptp(first) + 1e-12 * np.abs(first).max())


def _outer_effects(full: Design, part: Design, term: int) -> tuple[int, list[int]] | None:
    """The positions of the full model's latent term, and of its effects, that match a term.

    `term` is the position of a latent term in the restricted model. None means that none matches.
    """
    inner, positions = part.latent_terms[term], _outer_predictors(full, part)
    for j, outer in enumerate(full.latent_terms):
        if not (is_nested(inner.codes, outer.codes) and is_nested(outer.codes, inner.codes)):
            continue
        if outer.structure.extra_parameters(inner.structure) is None:
            continue
        found = [
            e
            for k, column in zip(inner.linear_predictors, inner.columns, strict=True)
            for e in np.flatnonzero(outer.linear_predictors == positions[k]).tolist()
            if _is_same_column(outer.columns[e], column)
        ]
        if len(found) == len(inner.linear_predictors):
            blocks = outer.parameterisation.blocks[found]
            if (
                blocks[inner.parameterisation.pairs[0]] == blocks[inner.parameterisation.pairs[1]]
            ).all():
                return j, found
    return None


def _removed_effects(full: Design, parts: Sequence[Design], advice: str) -> list[BoundaryParameter]:
    """The variance components that the restricted model puts on the boundary.

    They are the SDs that only the full model has, and its further structure parameters whose lower
    bound is 0.
    """
    kept, at_bound = set(), set()
    for part in parts:
        for j, group in enumerate(part.groups):
            if (found := _outer_effects(full, part, j)) is None:
                raise InputError(
                    f"The restricted model is not nested in this one, which lacks some of its "
                    f"effects of {group.name}, or their correlation or map. {advice}"
                )
            outer = full.groups[found[0]]
            extra = outer.structure.extra_parameters(group.structure) or []
            at_bound |= {outer.variable(each.name) for each in extra if each.lower == 0}
            kept |= {(found[0], effect) for effect in found[1]}
    return [*map(BoundaryParameter, sorted(at_bound))] + [
        BoundaryParameter(group.labels[effect])
        for j, group in enumerate(full.groups)
        for effect in range(len(group.effects))
        if (j, effect) not in kept
    ]


def _epidemic_columns(design: Design) -> dict[str, tuple[Block, Array]]:
    """The block of each response's epidemic terms, with its working columns (p, n)."""
    predictors, blocks = design.likelihood.predictors, design.parameters.epidemic
    return {
        design.responses[response]: (block, predictors.matrix(block.linear_predictor))
        for response, block in zip(design.family.epidemic, blocks, strict=True)
    }


def _removed_epidemic(
    full: Design, parts: Sequence[Design], advice: str
) -> list[BoundaryParameter]:
    """The λ's that the restricted model puts at 0.

    Each z that it has must be a sum of the full model's, with multiples of 0 or more.
    """
    outer, kept = _epidemic_columns(full), set[str]()
    for name, (block, columns) in (each for p in parts for each in _epidemic_columns(p).items()):
        for label, column in zip(block.labels, columns, strict=True):
            multiples, residual = nnls(outer[name][1].T, column) if name in outer else ((), np.inf)
            if residual > 1e-6 * np.linalg.norm(column):
                raise InputError(
                    f"The restricted model is not nested in this one, which lacks {label}. {advice}"
                )
            kept.update(compress(outer[name][0].labels, np.greater(multiples, 1e-6)))
    labels = (label for block, _ in outer.values() for label in block.labels)
    return [BoundaryParameter(label) for label in labels if label not in kept]


def restriction(full: Design, parts: Sequence[Design]) -> Restriction:
    """How a restricted model, which may be one fit per response, sits inside the full one."""
    require_same_rows(parts, [full])
    if [name for part in parts for name in part.responses] != full.responses:
        raise InputError(f"Give the responses in the same order: {listing(full.responses)}.")
    name = "+".join(part.family.name for part in parts)
    advice = "Compare them with bayescount.compare_models."
    if name != full.family.name and name not in full.family.nests:
        raise InputError(f"The family {name} is not nested in {full.family.name}. {advice}")
    if any(part.response_type.ends != full.response_type.ends for part in parts):
        raise InputError(f"Fits with different truncated= are not nested. {advice}")
    full, parts = full.sample, [_on_sample(full, part, advice) for part in parts]
    without_effect = _removed_epidemic(full, parts, advice)
    is_shared = any(design.equations.shared for design in [full, *parts])
    if is_shared and not _responses_within(full, parts):
        raise InputError(
            "The restricted model is not nested in this one, which cannot reproduce its terms or "
            f"its offsets. {advice}"
        )
    outers = {block.linear_predictor: block for block in full.parameters.blocks}
    for part in parts:
        regressed = any(len(block.labels) > 1 for block in part.parameters.blocks)
        is_other_form = part.specification.rates != full.specification.rates
        if part.family.responses > 1 and is_other_form and regressed:
            raise InputError(f"Fits with different rates= are not nested. {advice}")
        positions = _outer_predictors(full, part)
        for block in part.parameters.blocks:
            if block.is_epidemic or (is_shared and block.parameter is None):
                continue
            if not _within(block, part, outers[positions[block.linear_predictor]], full):
                raise InputError(
                    f"The restricted model is not nested in this one: {block.name} has terms or an "
                    f"offset that this model cannot reproduce. {advice}"
                )
    if sum(any(group.structure.parameters for group in part.groups) for part in parts) > 1:
        raise InputError(
            "Separate fits each have their own spatial share or autocorrelation, so are not "
            f"nested. {advice}"
        )
    removed = [*without_effect, *_removed_effects(full, parts, advice)]
    df = len(full.parameters.labels) - sum(len(part.parameters.labels) for part in parts)
    if df < 1:
        raise InputError("The restricted model must have fewer parameters than this one.")
    zeroed = [
        outers[full.family.position_of(parameter)] for parameter in full.family.nests.get(name, ())
    ]
    at_zero = [block for block in zeroed if (own := block.parameter) and own.lower == own.neutral]
    return Restriction(
        df, [*(BoundaryParameter.of_block(full, block) for block in at_zero), *removed]
    )
