"""Whether one model is a special case of another."""

from collections.abc import Sequence

import numpy as np

from bayescount.design.blocks import Block
from bayescount.design.design import Design
from bayescount.errors import InputError, listing
from bayescount.mle.references import Restriction
from bayescount.support.compilation import Array


def require_same_rows(designs: Sequence[Design], reference: Sequence[Design]) -> None:
    """Refuse fits that do not cover the same responses on the same rows."""

    def responses(group: Sequence[Design]) -> list[tuple[str, Design, Array]]:
        found = [
            (n, d, y) for d in group for n, y in zip(d.responses, d.likelihood.y.T, strict=True)
        ]
        return sorted(found, key=lambda item: item[0])

    ours, theirs = responses(designs), responses(reference)
    names = [name for name, _, _ in ours], [name for name, _, _ in theirs]
    if names[0] != names[1] or len(set(names[0])) < len(names[0]):
        raise InputError(
            f"The fits have different responses: {listing(names[0])}; {listing(names[1])}."
        )
    first = reference[0]
    for (name, design, y), (_, _, other) in zip(ours, theirs, strict=True):
        weights = design.likelihood.weights, first.likelihood.weights
        if not np.array_equal(y, other) or not np.array_equal(*weights):
            raise InputError(
                f"The fits are to different rows: {name!r} differs in its values or weights "
                f"({design.nobs:,} and {first.nobs:,} observations). Fit all to the same table."
            )


def _spans(full: Design, slot: int, columns: Array) -> bool:
    """Whether a slot's design can reproduce the given columns."""
    matrix = full.likelihood.predictors.matrix(slot).T
    residual = columns.T - matrix @ np.linalg.lstsq(matrix, columns.T)[0]
    return bool(np.abs(residual).max() < 1e-6 * max(1, np.abs(columns).max()))


def _within(block: Block, design: Design, outer: Block, full: Design) -> bool:
    inner, wide = design.likelihood.predictors, full.likelihood.predictors
    if not outer.terms:
        ratio = inner.matrix(block.slot) / wide.matrix(outer.slot)
        return bool(np.ptp(ratio) <= 1e-9 * np.abs(ratio).max())
    columns, offset = inner.matrix(block.slot), inner.offset(block.slot)
    if not block.terms:  # a constant, whose column is its exposure
        columns, offset = np.ones_like(columns), np.log(columns[0])
    return _spans(full, outer.slot, np.vstack([columns, offset - wide.offset(outer.slot)]))


def _role(design: Design, block: Block) -> tuple[bool, str]:
    return (
        (True, block.parameter.name) if block.parameter else (False, design.responses[block.slot])
    )


def restriction(full: Design, parts: Sequence[Design]) -> Restriction:
    """How a restricted model, which may be one fit per response, sits inside the full one."""
    require_same_rows(parts, [full])
    if [name for part in parts for name in part.responses] != full.responses:
        raise InputError(f"Give the responses in the same order: {listing(full.responses)}.")
    name = "+".join(part.family.name for part in parts)
    advice = "Compare them with bayescount.compare_models."
    if name != full.family.name and name not in full.family.nests:
        raise InputError(f"The family {name} is not nested in {full.family.name}. {advice}")
    outers = {_role(full, block): block for block in full.parameters.blocks}
    for part in parts:
        regressed = any(len(block.labels) > 1 for block in part.parameters.blocks)
        if part.family.responses > 1 and part.family.rates != full.family.rates and regressed:
            raise InputError(f"Fits with different rates= are not nested. {advice}")
        for block in part.parameters.blocks:
            if not _within(block, part, outers[_role(part, block)], full):
                raise InputError(
                    f"The restricted model is not nested in this one: {block.name} has terms or an "
                    f"offset that this model cannot reproduce. {advice}"
                )
    df = len(full.parameters.labels) - sum(len(part.parameters.labels) for part in parts)
    if df < 1:
        raise InputError("The restricted model must have fewer parameters than this one.")
    zeroed = [outers[True, parameter] for parameter in full.family.nests.get(name, ())]
    return Restriction(
        df, [block for block in zeroed if block.parameter and block.parameter.lower == 0]
    )
