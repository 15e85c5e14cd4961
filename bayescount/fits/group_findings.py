"""Notes on what is unusual about the estimates of variance components, such as a singular fit."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from bayescount.design.checks.groups import dispersions_beside
from bayescount.design.design import Design
from bayescount.design.parameters.layout import GroupBlock
from bayescount.errors import listing
from bayescount.latent.structure import StructureParameter
from bayescount.numerics.curvature import Curvature
from bayescount.support.compilation import Array

#: Two estimates whose correlation is beyond this are called confounded.
_CONFOUNDED = 0.8


def _structure_note(
    label: str, parameter: StructureParameter, value: float, has_variance: bool
) -> str | None:
    """A statement on a parameter such as BYM2's φ, unless it is inside its range."""
    if not has_variance:
        return f"With an SD of 0, {label} means nothing, and is shown as 0."
    if parameter.lower < value < parameter.upper:
        return None
    meaning = parameter.at_lower if value <= parameter.lower else parameter.at_upper
    return f"{label} is on its limit, {value:g}: {meaning}: see its interval, or sample()."


def _boundary_notes(block: GroupBlock, theta: Array, curvature: Curvature) -> Iterator[str]:
    """Notes on those of a term's SDs, correlations and other parameters that are on a boundary."""
    group, span = block
    parameterisation, labels = group.parameterisation, group.labels
    values = parameterisation.reported(theta[span])
    is_zero = (values == 0) & ~parameterisation.is_angle
    is_perfect = (np.abs(values) == 1) & parameterisation.is_correlation
    levels = "time points" if group.series else "levels"
    for label in compress(labels, is_zero):
        undefined = " Its correlations mean nothing, and are shown as 0." * bool(group.pairs)
        yield (
            f"{label} is on its limit, 0: the {levels} of {group.name} differ no more than chance "
            f"would make them, so the fit is the one without this effect.{undefined} The true SD "
            "need not be 0: see its interval, or sample()."
        )
    for j in np.flatnonzero(is_perfect).tolist():
        yield (
            f"{labels[j]} is on its limit, {values[j]:+.0f}: the data cannot show that the two "
            "effects vary apart from one another. Drop one, make them independent (with || or "
            "in separate formulas), or use sample()."
        )
    is_other, has_variance = curvature.on_boundary[span].copy(), values[: len(group.effects)].any()
    for j, parameter in enumerate(group.structure.parameters, parameterisation.of_structure.start):
        if note := _structure_note(labels[j], parameter, values[j], bool(has_variance)):
            is_other[j] = False
            yield note
    if (is_zero | is_perfect).any() or not is_other.any():
        return
    if (
        ((theta[span] == parameterisation.lower) | (theta[span] == parameterisation.upper))
        & is_other
    ).any():
        yield (
            f"The correlations of {group.name} are on their joint limit: one of its effects is an "
            "exact combination of the others. Use fewer effects, or sample()."
        )
    else:
        for label in compress(labels, is_other):
            yield f"{label} is on the end of its prior's support."


@np.errstate(all="ignore")
def _confounding_notes(design: Design, block: GroupBlock, covariance: Array) -> Iterator[str]:
    """Notes on each SD whose estimate is confounded with that of a dispersion parameter."""
    group, parameters = block.group, design.parameters
    for at, linear_predictor in enumerate(group.linear_predictors, block.span.start):
        for name in set(dispersions_beside(design, linear_predictor)).intersection(
            parameters.labels
        ):
            other = parameters.position(name)
            correlation = covariance[at, other] / np.sqrt(
                covariance[at, at] * covariance[other, other]
            )
            is_warned_of = group.has_one_row_each and not group.series  # before the fit
            if _CONFOUNDED < abs(correlation) < np.inf and not is_warned_of:
                cause = (
                    "series is too short or too weakly correlated"
                    if group.series
                    else "groups have too few rows"
                )
                yield (
                    f"{parameters.labels[at]} can hardly be told from the dispersion {name}: their "
                    f"estimates have a correlation of {correlation:.2f}. The {cause} "
                    "to show which of the two spreads the counts."
                )


def about_groups(
    design: Design, theta: Array, curvature: Curvature, diverging: Array
) -> tuple[list[str], list[str]]:
    """The notes and the alarms on the parameters of all latent terms."""
    notes: list[str] = []
    alarms = []
    for block in design.parameters.groups:
        notes += _boundary_notes(block, theta, curvature)
        notes += _confounding_notes(design, block, curvature.covariance)
        if named := list(compress(block.group.labels, diverging[block.span])):
            alarms.append(
                f"There is no finite estimate of {listing(named)}: the likelihood is flat in it, "
                "or keeps rising toward infinity."
            )
    return notes, alarms
