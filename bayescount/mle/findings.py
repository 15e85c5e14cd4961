"""Plain statements of what is unusual about an estimate."""

from typing import NamedTuple

import numpy as np

from bayescount.compilation import Array
from bayescount.design import Block, Design
from bayescount.errors import listing
from bayescount.likelihood import Likelihood
from bayescount.mle.curvature import Curvature, examine
from bayescount.mle.maxima import LEVEL
from bayescount.mle.path import Path
from bayescount.predictors import LOGIT


class Findings(NamedTuple):
    """Labels on a limit, labels with no finite estimate, and what to tell the reader."""

    boundary: list[str]
    unbounded: list[str]
    notes: list[str]
    #: Notes that also deserve a warning.
    alarms: list[str]


def _limit_note(design: Design, block: Block, theta: Array) -> str:
    parameter, value = block.parameter, theta[block.span.start]
    assert parameter is not None
    if parameter.needs in design.labels and theta[design.position(parameter.needs)] == 0:
        return f"{block.name} has no effect while {parameter.needs} is 0, and is shown as 0."
    if parameter.lower < value < parameter.upper:
        return f"{block.name} is on the end of its prior's support."
    if value <= parameter.lower:
        meaning = f": {parameter.at_lower}" if parameter.at_lower else ""
        return f"{block.name} is on its limit, {parameter.lower:g}{meaning}."
    return f"{block.name} is on its upper limit: the tail is heavier than this family can express."


def _runaway_cause(design: Design, block: Block, theta: Array) -> str:
    """What a block's coefficients do to the rows as they run away, or "" if nothing stands out."""
    predictors, family = design.likelihood.predictors, design.family
    if family.ordinal:
        return "the predictors separate the levels"
    values = predictors.arguments(theta)[:, block.slot]
    if block.parameter:
        subject = f"{block.parameter.name} is"
    else:
        rate = "mean" if family.takes_predictor else "own rate"
        subject = f"the {rate} of {design.responses[block.slot]} is"
        values = np.exp(np.minimum(values, 0)) if family.takes_predictor else values
    extreme, where = np.abs(values) < 1e-6, "0"
    if predictors.slots[block.slot, 0] == LOGIT:
        extreme, where = extreme | (values > 1 - 1e-6), "0 or 1"
    if not extreme.any():
        return ""
    return f"{subject} {where} in {extreme.sum():,} of {len(values):,} rows"


def _runaway_note(design: Design, block: Block, labels: list[str], theta: Array) -> str:
    cause = _runaway_cause(design, block, theta)
    cause = cause or "the likelihood is flat, or keeps rising toward infinity"
    return f"There is no finite estimate of {listing(labels)}: {cause}."


def higher_at_infinity(design: Design, likelihood: Likelihood, path: Path) -> list[str]:
    """A statement, if a finite maximum was preferred to a supremum."""
    if path.highest_llf <= path.value.llf:
        return []
    supremum = path.others[0]
    blocks = [block for block in design.blocks if supremum.runaway[block.span].any()]
    causes = [_runaway_cause(design, block, supremum.theta) for block in blocks]
    where = " and ".join(filter(None, causes)) or "some parameters grow without end"
    height = "log posterior density" if likelihood.prior else "log-likelihood"
    statistic = 2 * (supremum.llf - path.value.llf)
    return [
        f"This is the highest finite maximum found, but the {height} rises from "
        f"{path.value.llf:.4f} to at least {supremum.llf:.4f} at infinity, where {where}. That "
        f"point is no estimate, and a {LEVEL:.0%} likelihood ratio test does not prefer it "
        f"(G² = {statistic:.2f} on {supremum.runaway.sum()} df). The data determine this model "
        "weakly: see maxima, and consider fewer terms or sample()."
    ]


def finite_but_rejected(design: Design, likelihood: Likelihood, path: Path) -> list[str]:
    """A statement, if a supremum was preferred to a finite maximum."""
    finite = next((maximum for maximum in path.others if maximum.finite), None)
    if finite is None or not examine(likelihood, path.theta, path.value).flat.size:
        return []
    start = ", ".join(f"{value:.6g}" for value in design.transform @ finite.theta)
    refit = "" if likelihood.prior else f", and fit_mle('bfgs', start=[{start}]) gives it"
    return [
        f"The likelihood is highest at infinity, but has a finite local maximum, "
        f"{path.value.llf - finite.llf:.3g} lower, which a {LEVEL:.0%} likelihood ratio test "
        f"rejects. It is listed in maxima{refit}."
    ]


@np.errstate(all="ignore")
def negative_dependence(design: Design, theta: Array) -> list[str]:
    """A statement, if the residuals of a pair are clearly negatively correlated."""
    family, likelihood = design.family, design.likelihood
    if family.responses < 2:
        return []
    some = likelihood.take(slice(None, None, 1 + len(likelihood.y) // 10_000))
    means = np.array(family.mean(*some.predictors.arguments(theta).T))
    first, second = np.nan_to_num((some.y.T - means) / np.sqrt(means) * np.sqrt(some.weights))
    correlation = first @ second / np.sqrt((first @ first) * (second @ second))
    if not correlation * np.sqrt(some.weights.sum()) < -2:
        return []
    return [
        f"The residuals of {' and '.join(design.responses)} are negatively correlated "
        f"({correlation:.2f}), and this family cannot express negative dependence. "
        "Fit the two responses separately."
    ]


def describe(design: Design, theta: Array, curvature: Curvature) -> Findings:
    """Everything that the reader of this estimate must be told."""
    on_limit = curvature.fixed(design.transform)
    runaway = curvature.unbounded(design.transform) & ~on_limit
    labels, notes, alarms = np.array(design.labels, object), [], []
    constraint = design.family.constraint
    for block in design.blocks:
        if curvature.on_limit[block.span].any():
            notes.append(_limit_note(design, block, theta))
        if (
            curvature.on_wall
            and constraint
            and block.slot == design.family.slot(constraint.parameter)
        ):
            on_limit[block.span.start], runaway[block.span.start] = True, False
            notes.append(f"{constraint.parameter} is on its limit, {constraint.text}, in some row.")
        if runaway[block.span].any():
            named = list(labels[block.span][runaway[block.span]])
            alarms.append(_runaway_note(design, block, named, theta))
    if on_limit.any():
        notes.append(
            "A parameter on a limit has no standard error or Wald test. The other standard errors "
            "take it to be on that limit."
        )
    if alarms:
        alarms[-1] += (
            " The values shown are only where the search stopped. Merge or drop the terms, "
            "choose a simpler family, or use sample(), whose priors keep them finite."
        )
    alarms += negative_dependence(design, theta)
    return Findings(list(labels[on_limit]), list(labels[runaway]), notes, alarms)
