"""Columns of times whose steps are probably not those that the caller meant."""

from bayescount.design.design import Design


def time_cautions(design: Design) -> list[str]:
    """Statements that deserve a warning."""
    timed = filter(None, [design.timeline, *(group.series for group in design.groups)])
    return [text for each in timed for text in each.axis.cautions(each.steps)]
