"""A fit's rate ratios in words. A ratio is stated only where it holds in every row."""

from collections.abc import Iterator

import numpy as np

from bayescount.design.blocks import Block
from bayescount.design.design import Design
from bayescount.design.formulas.grammar import Term, degree
from bayescount.design.terms import Terms
from bayescount.errors import listing
from bayescount.fits.fit import Estimate
from bayescount.fits.uncertainty import Slopes
from bayescount.support.compilation import Array


def _change(ratio: float) -> str:
    if ratio >= 10:
        return f"{ratio:.3g} times as high"
    return f"{100 * abs(ratio - 1):.3g}% {'higher' if ratio >= 1 else 'lower'}"


def _subject(design: Design, block: Block) -> str | None:
    """What the exponential of a block's linear predictor is, if it is anything."""
    family, parameter = design.family, block.parameter
    if parameter is None:
        is_mean = family.takes_log_means and not any(p.of_zeros for p in family.parameters)
        return f"{'mean' if is_mean else 'modelled rate'} of {design.responses[block.slot]}"
    if parameter.link not in ("log", "logit"):
        return None
    return f"value of {parameter.name}" + " (as odds)" * (parameter.link == "logit")


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.columns}


def _steps(design: Design, terms: Terms, term: Term) -> dict[str, Array]:
    """For a term of one factor: each change in it, in words and in the design columns."""
    factor, own = terms.factors[term[-1]], np.array([owner == term for owner in terms.owners])
    if factor.levels is None:
        values = terms.columns(design.table)[int(np.argmax(own))]
        is_switch = np.isin(values, (0, 1)).all()
        step = f"Having {factor.label} at 1 (true), against 0," if is_switch else None
        return {step or f"One unit more of {factor.label}": own.astype(float)}
    codes = np.asarray(factor(design.table).__wrapped__.cat.codes)
    present, first_rows = np.unique(codes, return_index=True)
    coding = np.array([column[first_rows] for column in terms.columns(design.table)]).T * own
    base = int(np.argmin(coding.any(axis=1)))  # the level without a column, or else the first
    names = factor.levels[present]
    return {
        f"Being at level {name} of {factor.label}, against {names[base]},": coding[j] - coding[base]
        for j, name in enumerate(names)
        if j != base
    }


def _ratio_sentence(fit: Estimate, block: Block, subject: str, step: str, change: Array) -> str:
    design = fit.design
    row = change @ design.parameters.transform[block.span]
    with np.errstate(all="ignore"):
        value, error, *ends = fit.uncertainty.summarise(
            lambda point: row @ point[: len(row)], lambda _: Slopes(row[None]), 0.05
        )
        ratio, lower, upper = np.exp([value, *ends])
    if np.isinf(error):
        return f"{step} has an association with the {subject} that cannot be estimated."
    interval = f"95% interval {lower:.3f} to {upper:.3f}" if error > 0 else "with no interval"
    verdict = "; the data are also compatible with no association" if lower <= 1 <= upper else ""
    return (
        f"{step} is associated with a {subject} that is {_change(ratio)} "
        f"(ratio {ratio:.3f}, {interval}){verdict}."
    )


def _block_sentences(fit: Estimate, block: Block, terms: Terms, subject: str) -> Iterator[str]:
    design = fit.design
    scales = design.equations.scales[0 if block.parameter else block.slot]
    scaling = {name for scale in scales for name in scale.expression.columns}
    own = (each.term.right for each in design.equations.groups if block.slot in each.slots)
    varying = {name for right in own for term in right.terms for name in _columns(term)}
    tangled: dict[str, None] = {}
    for term in filter(degree, terms.right.terms):
        shared = scaling.union(*(_columns(other) for other in terms.right.terms if other != term))
        is_curve = terms.owners.count(term) > 1 and terms.factors[term[-1]].levels is None
        if len(term) > 1 or is_curve or shared & _columns(term):
            tangled |= dict.fromkeys(sorted(_columns(term)))
            continue
        for step, change in _steps(design, terms, term).items():
            if varying & _columns(term):
                step = f"In a typical group, {step[0].lower()}{step[1:]}"
            yield _ratio_sentence(fit, block, subject, step, change)
    if tangled:
        yield (
            f"No single ratio describes how the {subject} goes with {listing(tangled, 30)}: it "
            "depends on where the change starts, or on other predictors. Compare chosen values "
            "with contrast(), or draw plots.effect()."
        )


def ratios_in_words(fit: Estimate) -> Iterator[str]:
    """A sentence for each ratio that the model holds constant, and one for all the others."""
    for block in fit.design.parameters.blocks:
        subject = _subject(fit.design, block)
        if block.terms and subject:
            yield from _block_sentences(fit, block, block.terms, subject)
