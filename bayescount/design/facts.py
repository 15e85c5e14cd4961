"""The description of a model that heads every summary."""

from collections.abc import Sequence
from typing import Any

from bayescount.design.parameters.groups import Group
from bayescount.design.specification import Specification
from bayescount.errors import listing
from bayescount.families.base import Family
from bayescount.families.partly_observed import described


def model_facts(
    given: Specification,
    family: Family,
    groups: Sequence[Group],
    nobs: int,
    censored: float | None,
    time: str | None,
) -> dict[str, Any]:
    """Each line's text, by its heading.

    `censored` is the number of censored observations, or None for a model without censoring.
    `time` describes the timeline, if there is one.
    """
    options = {
        "where . is": listing(given.dot, 30) if given.dot else None,
        "exposure": given.exposure,
        "offset": given.offset,
        "weights": given.weights,
        "observable counts": described(family.response_type.ends) if given.truncated else None,
    }
    if censored is not None:
        options["censored"] = f"{censored:,.0f} observations, up to {given.censored}"
    sizes = ", ".join(
        f"{group.name} ({len(group.levels):,} {group.structure.description})" for group in groups
    )
    return {
        "formula": "; ".join(given.formula),
        **{name: value for name, value in options.items() if value is not None},
        "variance within a group" if groups else "variance": family.moments.formula.statement(),
        "observations": f"{nobs:,}",
        **({"time": time} if time else {}),
        **({"groups": sizes} if sizes else {}),
    }
