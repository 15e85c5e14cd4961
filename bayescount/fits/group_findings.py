"""Plain statements of what is unusual about the estimates of group effects."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from bayescount.design.checks.groups import dispersions_beside
from bayescount.design.design import Design
from bayescount.design.parameters.layout import GroupBlock
from bayescount.errors import listing
from bayescount.numerics.curvature import Curvature
from bayescount.support.compilation import Array

#: Estimates that are correlated beyond this stand in for one another.
_CONFOUNDED = 0.8


def _share_note(label: str, share: float, means_nothing: bool) -> str:
    if means_nothing:
        return f"With an SD of 0, {label} means nothing, and is shown as 0."
    how = "as smooth as the model can make them" if share else "no more alike between neighbours"
    return (
        f"{label} is on its limit, {share:.0f}: the effects are {how}"
        f"{'' if share else ' than between other areas'}. A map says little of this share, so the "
        "true one can be far from that: see its interval, or sample()."
    )


def _limit_notes(block: GroupBlock, theta: Array, curvature: Curvature) -> Iterator[str]:
    group, span = block
    chart, labels = group.chart, group.labels
    values = chart.reported(theta[span])
    is_zero = (values == 0) & ~chart.is_angle
    is_perfect = (np.abs(values) == 1) & chart.is_angle & ~chart.is_share
    is_extreme = np.isin(values, (0, 1)) & chart.is_share
    for label in compress(labels, is_zero):
        undefined = " Its correlations mean nothing, and are shown as 0." * bool(group.pairs)
        yield (
            f"{label} is on its limit, 0: the levels of {group.name} differ no more than chance "
            f"would make them, so the fit is the one without this effect.{undefined} The true SD "
            "need not be 0: see its interval, or sample()."
        )
    for j in np.flatnonzero(is_perfect):
        yield (
            f"{labels[j]} is on its limit, {values[j]:+.0f}: the data cannot show that the two "
            "effects vary apart from one another. Drop one, make them independent (with || or "
            "in separate formulas), or use sample()."
        )
    if is_extreme.any():
        yield _share_note(labels[-1], values[-1], means_nothing=not values[: chart.effects].any())
    is_other = curvature.on_limit[span] & ~is_extreme
    if (is_zero | is_perfect).any() or not is_other.any():
        return
    if (((theta[span] == chart.lower) | (theta[span] == chart.upper)) & is_other).any():
        yield (
            f"The correlations of {group.name} are on their joint limit: one of its effects is an "
            "exact combination of the others. Use fewer effects, or sample()."
        )
    else:
        for label in compress(labels, is_other):
            yield f"{label} is on the end of its prior's support."


@np.errstate(all="ignore")
def _confounding_notes(design: Design, block: GroupBlock, covariance: Array) -> Iterator[str]:
    group, parameters = block.group, design.parameters
    for at, slot in enumerate(group.slots, block.span.start):
        for name in set(dispersions_beside(design, slot)).intersection(parameters.labels):
            other = parameters.position(name)
            correlation = covariance[at, other] / np.sqrt(
                covariance[at, at] * covariance[other, other]
            )
            if _CONFOUNDED < abs(correlation) < np.inf and not group.has_one_row_each:
                yield (
                    f"{parameters.labels[at]} can hardly be told from the dispersion {name}: their "
                    f"estimates have a correlation of {correlation:.2f}. The groups have too few "
                    "rows to show which of the two spreads the counts."
                )


def about_groups(
    design: Design, theta: Array, curvature: Curvature, runaway: Array
) -> tuple[list[str], list[str]]:
    """Notes and alarms."""
    notes: list[str] = []
    alarms = []
    for block in design.parameters.groups:
        notes += _limit_notes(block, theta, curvature)
        notes += _confounding_notes(design, block, curvature.covariance)
        if named := list(compress(block.group.labels, runaway[block.span])):
            alarms.append(
                f"There is no finite estimate of {listing(named)}: the likelihood is flat in it, "
                "or keeps rising toward infinity."
            )
    return notes, alarms
