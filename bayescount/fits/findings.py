"""Notes on what is unusual about an estimate: a parameter on the boundary, or separation."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.errors import listing
from bayescount.families.base import Constraint
from bayescount.fits.group_findings import about_groups
from bayescount.numerics.curvature import Curvature, examine
from bayescount.numerics.likelihood.loops import ATANH, LOGIT
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.maxima import LEVEL
from bayescount.numerics.optimize.path import Path
from bayescount.support.compilation import Array


class Findings(NamedTuple):
    """The labels on the boundary, those whose estimates diverge, and what to tell the reader."""

    boundary: list[str]
    unbounded: list[str]
    notes: list[str]
    #: Notes that also deserve a warning.
    alarms: list[str]


def _boundary_note(design: Design, block: Block, position: int, theta: Array) -> str:
    """The note on a block's parameter that is on the boundary."""
    parameter, value = block.parameter, theta[position]
    name = design.parameters.labels[position]
    assert parameter is not None
    if (
        parameter.needs in design.parameters.labels
        and theta[design.parameters.position(parameter.needs)] == 0
    ):
        return f"{name} has no effect while {parameter.needs} is 0, and is shown as 0."
    if parameter.lower < value < parameter.upper:
        return f"{name} is on the end of its prior's support."
    if value <= parameter.lower:
        meaning = f": {parameter.at_lower}" if parameter.at_lower else ""
        return f"{name} is on its limit, {parameter.lower:g}{meaning}."
    return f"{name} is on its upper limit: {parameter.at_upper}."


@np.errstate(all="ignore")
def _claims_of_rate(
    design: Design, response: int, arguments: Array, is_zero: Array
) -> dict[str, Array]:
    """Statements that a response's μ is 0 or infinite, each with the rows in which it holds.

    Under truncation or a hurdle μ is not the mean, which stays within the observable range.
    """
    rows, family, name = design.sample.likelihood, design.family, design.responses[response]
    mu = f"μ, the mean of {name} before any truncation,"
    is_mean = is_zero.any() and (family.moments.mean(*arguments[is_zero].T)[response] < 1e-4).all()
    claims = {f"the mean of {name} is 0" if is_mean else f"{mu} is 0": is_zero}
    if family.response_type.is_partly_observed:
        _, gradient, hessian = family.evaluate(rows.observed, arguments)
        has_no_effect = np.abs(gradient[:, 0]) + np.abs(hessian[:, 0, 0]) < 1e-5
        is_above = (rows.y[:, 0] > 0) & (arguments[:, 0] > np.log(rows.y[:, 0]))
        subject = mu if family.response_type.is_truncated else f"the mean of {name}"
        claims[f"{subject} is as good as infinite"] = has_no_effect & is_above
    return claims


def _divergence_cause(design: Design, block: Block, theta: Array) -> str:
    """What a block's diverging coefficients do to the rows, or "" if nothing stands out."""
    predictors, family = design.sample.likelihood.predictors, design.family
    if family.response_type.is_ordinal:
        return "the predictors separate the levels"
    if block.is_shared or block.is_epidemic:
        return ""
    arguments = predictors.arguments(theta)
    values = arguments[:, block.linear_predictor]
    if block.parameter:
        subject = f"{block.parameter.name} is"
    else:
        is_log = family.response_link == "identity"
        rate = "mean" if is_log else "own rate"
        rate = "endemic part" if block.linear_predictor in family.epidemic else rate
        subject = f"the {rate} of {design.responses[block.linear_predictor]} is"
        values = np.exp(np.minimum(values, 0)) if is_log else values
    extreme, where = np.abs(values) < 1e-6, "0"
    if predictors.links[block.linear_predictor] == ATANH:
        extreme, where = np.abs(values) > 1 - 1e-6, "-1 or 1"
    if predictors.links[block.linear_predictor] == LOGIT:
        extreme, where = extreme | (values > 1 - 1e-6), "0 or 1"
    claims = {f"{subject} {where}": extreme}
    if not block.parameter and family.takes_log_means:
        claims = _claims_of_rate(design, block.linear_predictor, arguments, extreme)
    rows = "sampled rows" if design.is_partitioned else "rows"
    return " and ".join(
        f"{claim} in {holds.sum():,} of {len(values):,} {rows}"
        for claim, holds in claims.items()
        if holds.any()
    )


def _divergence_note(design: Design, block: Block, labels: list[str], theta: Array) -> str:
    cause = _divergence_cause(design, block, theta)
    cause = cause or "the likelihood is flat, or keeps rising toward infinity"
    return f"There is no finite estimate of {listing(labels)}: {cause}."


def higher_at_infinity(design: Design, objective: RegressionObjective, path: Path) -> list[str]:
    """An alarm, if a finite maximum was preferred to a higher supremum at infinity."""
    if path.highest_llf <= path.value.llf:
        return []
    supremum = path.others[0]
    blocks = [block for block in design.parameters.blocks if supremum.diverging[block.span].any()]
    causes = [_divergence_cause(design, block, supremum.theta) for block in blocks]
    where = " and ".join(filter(None, causes)) or "some parameters grow without end"
    quantity = "log posterior density" if objective.prior else "log-likelihood"
    statistic = 2 * (supremum.llf - path.value.llf)
    return [
        f"This is the highest finite maximum found, but the {quantity} rises from "
        f"{path.value.llf:.4f} to at least {supremum.llf:.4f} at infinity, where {where}. That "
        f"point is no estimate, and a {LEVEL:.0%} likelihood ratio test does not prefer it "
        f"(G² = {statistic:.2f} on {supremum.diverging.sum()} df). The data determine this model "
        "weakly: see maxima, and consider fewer terms or sample()."
    ]


def finite_but_rejected(design: Design, objective: RegressionObjective, path: Path) -> list[str]:
    """An alarm, if a supremum at infinity was preferred to a finite local maximum."""
    finite = next((maximum for maximum in path.others if maximum.finite), None)
    if finite is None or not examine(objective, path.theta, path.value).flat.size:
        return []
    start = ", ".join(f"{value:.6g}" for value in design.parameters.reported(finite.theta))
    refit = (
        ""
        if objective.prior or design.groups
        else f", and fit_mle('bfgs', start=[{start}]) gives it"
    )
    return [
        f"The likelihood is highest at infinity, but has a finite local maximum, "
        f"{path.value.llf - finite.llf:.3g} lower, which a {LEVEL:.0%} likelihood ratio test "
        f"rejects. It is listed in maxima{refit}."
    ]


def _is_active(design: Design, constraint: Constraint, theta: Array) -> bool:
    """Whether a constraint is in the active set, given that the set is not empty."""
    is_alone = len(design.family.constraints) == 1
    return is_alone or design.objective.space.least_slack_of(constraint, theta) < 1e-5


def describe(design: Design, theta: Array, curvature: Curvature) -> Findings:
    """Everything that the reader of this estimate must be told."""
    parameters = design.parameters
    jacobian = parameters.jacobian(theta)
    on_boundary = curvature.fixed(jacobian)
    diverging = curvature.unbounded(jacobian) & ~on_boundary
    notes, alarms = [], []
    for block in parameters.blocks:
        for position in block.span.start + np.flatnonzero(curvature.on_boundary[block.span]):
            notes.append(_boundary_note(design, block, position, theta))
        for constraint in design.family.constraints_on(block.linear_predictor):
            if curvature.on_constraint and _is_active(design, constraint, theta):
                on_boundary[block.span.start] = True
                diverging[block.span.start] = False
                where = f"{constraint.parameter} is on its limit, {constraint.text}, in some row."
                notes.append(f"{where} {constraint.advice}".strip())
        if named := list(compress(block.labels, diverging[block.span])):
            alarms.append(_divergence_note(design, block, named, theta))
    group_notes, group_alarms = about_groups(design, theta, curvature, diverging)
    notes += group_notes
    alarms += group_alarms
    if on_boundary.any():
        notes.append(
            "A parameter on a limit has no standard error or Wald test. The other standard errors "
            "take it to be on that limit."
        )
    if alarms:
        alarms[-1] += (
            " The values shown are only where the search stopped. Merge or drop the terms, "
            "choose a simpler family, or use sample(), whose priors keep them finite."
        )
    return Findings(parameters.named(on_boundary), parameters.named(diverging), notes, alarms)
