"""The two ways to a design: from the caller's arguments, and from a saved specification."""

from collections.abc import Collection, Mapping, Sequence
from string import digits
from typing import Any

import pandas as pd

from bayescount.design.checks.groups import group_cautions, group_notes
from bayescount.design.checks.labels import label_cautions
from bayescount.design.checks.offsets import mix_up
from bayescount.design.data.frames import reading_notes
from bayescount.design.data.ranges import as_saved
from bayescount.design.data.table import Table
from bayescount.design.design import Design, family_for
from bayescount.design.equations import Equations, read_equations, with_dot
from bayescount.design.formulas.functions import require_known_names
from bayescount.design.formulas.grammar import formula_list, targets_of
from bayescount.design.formulas.trust import require_safe
from bayescount.design.matching.areas import described
from bayescount.design.matching.graph_readings import Matched
from bayescount.design.matching.neighbours import match_neighbours, saved_adjacencies
from bayescount.design.matrices.levels import sole_column
from bayescount.design.rows import Rows, choose_rows
from bayescount.design.specification import Options, Specification
from bayescount.errors import DataWarning, InputError, choose, collected, unknown, warn
from bayescount.families import DEPENDENCES, RATES, full_name, get_family, joint_name
from bayescount.families.base import Family
from bayescount.support.threads import one_thread_at_a_time


def _count_responses(formulas: Sequence[str], columns: Any, stems: Collection[str]) -> int:
    """The names left of ~ that are not parameters, such as alpha or alpha2 for the stem alpha."""
    targets = {name for text in formulas for name in targets_of(text, frozenset(columns))}
    return sum(name in columns or name.rstrip(digits) not in stems for name in targets)


def _family(specification: Specification, columns: Any) -> Family:
    stems = [parameter.name for parameter in get_family(specification.family).parameters]
    return family_for(specification, _count_responses(specification.formula, columns, stems))


def checked_equations(
    specification: Specification, columns: Any, trusted: bool = True
) -> tuple[Family, Equations]:
    """A specification's family and equations, for a table with these columns."""
    family = _family(specification, columns)
    equations = read_equations(specification, family, columns)
    if not trusted:
        for expression in equations.expressions():
            require_safe(expression)
    for expression in equations.expressions():
        require_known_names(expression, columns)
    return family, equations


def _build(
    specification: Specification,
    frame: pd.DataFrame,
    trusted: bool,
    facts: Mapping[str, Any] | None = None,
    is_saved: bool = False,
) -> tuple[Design, Rows]:
    family, equations = checked_equations(specification, frame.columns.tolist(), trusted)
    rows = choose_rows(frame, equations, family, specification, facts, is_saved=is_saved)
    return Design(specification, equations, rows.table, rows.weights), rows


@one_thread_at_a_time()
def restore_design(
    specification: Specification,
    frame: pd.DataFrame,
    notes: list[str],
    trusted: bool = True,
    facts: Mapping[str, Any] | None = None,
) -> Design:
    """Rebuild a design from rows that were checked before, without repeating its warnings."""
    design = _build(specification, frame, trusted, facts, is_saved=True)[0]
    design.notes = notes
    return design


def cautions(design: Design) -> list[str]:
    """What is probably not as the caller meant it."""
    found = [caution for terms in design.terms for caution in terms.cautions()]
    if not design.response_type.is_ordinal:
        for slot, scales in enumerate(design.equations.scales):
            for scale in scales:
                values = design.offsets[scales].values(scale, design.table)
                found += filter(None, [mix_up(design.likelihood, slot, scale, values)])
    return list(dict.fromkeys([*found, *group_cautions(design), *label_cautions(design)]))


def _family_name(family: Any, dependence: Any, formulas: Sequence[str], columns: Any) -> str:
    """One name for the arguments `family` and `dependence`."""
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


def specify(
    formula: Any,
    frame: pd.DataFrame,
    family: Any,
    *,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    rates: str = "component",
    missing: str = "raise",
    dependence: str | None = None,
    truncated: Any = None,
    censored: Any = None,
    raw_effects: bool = False,
) -> tuple[Specification, pd.DataFrame]:
    """The arguments of `Model` as a specification, and the table with any that were arrays."""
    options = Options(frame)
    formulas = formula_list(formula)
    if rates not in RATES:
        raise unknown("rates", rates, RATES)
    specification = Specification(
        formulas,
        _family_name(family, dependence, formulas, frame.columns),
        options.scaling("exposure", exposure),
        options.scaling("offset", offset),
        options.column("weights", weights),
        rates,
        missing,
        raw_effects=raw_effects,
        truncated=as_saved(truncated),
        censored=options.column("censored", censored),
    )
    chosen = _family(specification, frame.columns.tolist())
    return with_dot(specification, chosen, options.frame.columns.tolist()), options.frame


def _maps(specification: Specification, frame: pd.DataFrame, neighbours: Any) -> dict[str, Matched]:
    """The argument ``neighbours``, matched to the groupings that it is for."""
    varying = checked_equations(specification, frame.columns.tolist())[1].groups
    groupings = list(dict.fromkeys(filter(None, (sole_column(v.term.by) for v in varying))))
    Table.select(frame, groupings)  # refuses a name that several columns have
    return match_neighbours(neighbours, frame, groupings)


@one_thread_at_a_time()
def new_design(
    formula: Any, frame: pd.DataFrame, family: Any, neighbours: Any = None, **options: Any
) -> Design:
    """Apply the arguments of `Model` to a table, and warn of anything doubtful."""
    with collected() as of_matching:
        specification, table = specify(formula, frame, family, **options)
        maps = {} if neighbours is None else _maps(specification, table, neighbours)
    specification = specification._replace(neighbours=saved_adjacencies(maps) or None)
    design, rows = _build(specification, table, trusted=True)
    alarms = [*dict.fromkeys(of_matching), *rows.alarms, *cautions(design)]
    for alarm in alarms:
        warn(alarm, DataWarning)
    design.notes = [*reading_notes(frame), *alarms, *rows.notes, *group_notes(design)]
    for group in design.groups:
        if matched := maps.get(group.levels.column or ""):
            design.notes.append(described(matched.how, group.structure.adjacency))
    return design
