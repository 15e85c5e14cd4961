"""Choosing a model's family, from the caller's arguments and the responses in its formulas."""

from collections.abc import Collection, Sequence
from string import digits
from typing import Any

from bayescount.design.data.ranges import observable
from bayescount.design.equations import Equations
from bayescount.design.formulas.grammar import targets_of
from bayescount.design.specification import Specification
from bayescount.errors import InputError, choose
from bayescount.families import DEPENDENCES, full_name, get_family, joint_name
from bayescount.families.base import WITH_GROUPS, Family


def _count_responses(formulas: Sequence[str], columns: Any, stems: Collection[str]) -> int:
    """Count the names left of ~, except parameters such as alpha or alpha2 for the stem alpha."""
    targets = {name for text in formulas for name in targets_of(text, frozenset(columns))}
    return sum(name in columns or name.rstrip(digits) not in stems for name in targets)


def family_name(family: Any, dependence: Any, formulas: Sequence[str], columns: Any) -> str:
    """The one canonical name that the arguments `family` and `dependence` amount to."""
    if dependence is None:
        if isinstance(family, list | tuple):
            raise InputError(
                "A family for each response needs dependence=, such as 'gaussian' or 'none'."
            )
        return get_family(family).name
    synonyms = {"independent": "none", "normal": "gaussian", "famoye": "sarmanov"}
    dependence = choose("dependence", dependence, [*DEPENDENCES, "none"], synonyms)
    if isinstance(family, list | tuple):
        margins = list(map(full_name, family))
    else:
        stems = [parameter.name for parameter in get_family(family).parameters]
        stems += [each.parameter.name for each in DEPENDENCES.values()]
        margins = [full_name(family)] * _count_responses(formulas, columns, stems)
    if len(margins) < 2:
        raise InputError("dependence= joins two or more responses, as in 'y1 + y2 ~ x'.")
    return get_family(joint_name(margins, dependence)).name


def _family(specification: Specification, responses: int, rates: str | None = None) -> Family:
    """A specification's family, given how many responses its formulas have."""
    return get_family(
        specification.family,
        rates or specification.rates,
        responses=responses,
        ends=observable(specification.truncated),
        censored=specification.censored is not None,
    )


def family_for_formulas(specification: Specification, columns: Any) -> Family:
    """The family that is needed to parse the formulas, for a table with these columns."""
    stems = [parameter.name for parameter in get_family(specification.family).parameters]
    return _family(specification, _count_responses(specification.formula, columns, stems))


def family_for_equations(specification: Specification, equations: Equations) -> Family:
    """The family that is fitted. With random effects, it takes the form of rates that they need."""
    family = _family(specification, len(equations.responses))
    if equations.groups:
        family.require_distribution("A group effect")
        if specification.rates == "total":
            raise InputError(
                "rates='total' needs lambda0 below the rate of every group, however low, so it "
                "cannot go with group effects. Use rates='component'."
            )
        family = _family(specification, len(equations.responses), WITH_GROUPS)
    epidemic = (j for j, name in enumerate(equations.responses) if name in equations.epidemic)
    return get_family(*family.key._replace(epidemic=tuple(epidemic)))
