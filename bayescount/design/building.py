"""The two ways to a design: from the caller's arguments, and from a saved specification."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayescount.design.checks.groups import group_cautions, group_notes
from bayescount.design.checks.labels import label_cautions
from bayescount.design.checks.offsets import mix_up
from bayescount.design.checks.time import time_cautions
from bayescount.design.data.frames import reading_notes
from bayescount.design.data.ranges import as_saved
from bayescount.design.data.table import Table
from bayescount.design.design import Design
from bayescount.design.equations import Equations, read_equations, with_dot
from bayescount.design.family_choice import family_for_formulas, family_name
from bayescount.design.formulas.functions import require_known_names
from bayescount.design.formulas.grammar import formula_list
from bayescount.design.formulas.groupings import area_column
from bayescount.design.formulas.trust import require_safe
from bayescount.design.history import lagged_definitions
from bayescount.design.matching.areas import described
from bayescount.design.matching.graph_readings import Matched
from bayescount.design.matching.neighbours import match_neighbours, saved_adjacencies
from bayescount.design.rows import choose_rows
from bayescount.design.specification import Options, Specification
from bayescount.errors import DataWarning, collected, unknown, warn
from bayescount.families import RATES
from bayescount.families.base import Family
from bayescount.support.indexing import adjacency_matrix
from bayescount.support.threads import one_thread_at_a_time


def checked_equations(
    specification: Specification, columns: Any, trusted: bool = True
) -> tuple[Family, Equations]:
    """A specification's family and equations, for a table with these columns."""
    family = family_for_formulas(specification, columns)
    equations = read_equations(specification, family, columns)
    lagged = lagged_definitions(equations.inputs, columns) if equations.time_columns else {}
    expressions = [*equations.expressions(), *(each.inner for each in lagged.values())]
    if not trusted:
        for expression in expressions:
            require_safe(expression)
    for expression in expressions:
        require_known_names(expression, [*columns, *lagged] if lagged else columns)
    return family, equations


@one_thread_at_a_time()
def restore_design(
    specification: Specification,
    frame: pd.DataFrame,
    notes: list[str],
    trusted: bool = True,
    facts: Mapping[str, Any] | None = None,
) -> Design:
    """Rebuild a design from rows that were checked before, without repeating its warnings."""
    family, equations = checked_equations(specification, frame.columns.tolist(), trusted)
    rows = choose_rows(frame, equations, family, specification, facts, is_saved=True)
    design = Design(specification, equations, rows.table, rows.weights)
    design.notes = notes
    return design


def cautions(design: Design) -> list[str]:
    """Warnings about whatever in a model is probably not as the caller meant it."""
    found = [caution for terms in design.terms for caution in terms.cautions()]
    if design.response_type.has_rates:
        for response, scales in enumerate(design.equations.scales):
            for scale in scales:
                values = design.offsets[scales].values(scale, design.table)
                found += filter(None, [mix_up(design.likelihood, response, scale, values)])
    return list(
        dict.fromkeys(
            [*found, *group_cautions(design), *label_cautions(design), *time_cautions(design)]
        )
    )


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
    time: Any = None,
    series: Any = None,
) -> tuple[Specification, pd.DataFrame]:
    """The arguments of `Model` as a specification, and the table with any that were arrays."""
    options = Options(frame)
    formulas = formula_list(formula)
    if rates not in RATES:
        raise unknown("rates", rates, RATES)
    specification = Specification(
        formulas,
        family_name(family, dependence, formulas, frame.columns),
        options.scaling("exposure", exposure),
        options.scaling("offset", offset),
        options.column("weights", weights),
        rates,
        missing,
        raw_effects=raw_effects,
        truncated=as_saved(truncated),
        censored=options.column("censored", censored),
        time=options.column("time", time),
        series=options.column("series", series),
    )
    chosen = family_for_formulas(specification, frame.columns.tolist())
    return with_dot(specification, chosen, options.frame.columns.tolist()), options.frame


def _matched_graphs(
    equations: Equations, frame: pd.DataFrame, neighbours: Any
) -> dict[str, Matched]:
    """The adjacency graphs in the argument ``neighbours``, by the grouping that each is for."""
    columns = [area_column(each.term) for each in equations.groups]
    lagged = lagged_definitions(equations.inputs, frame.columns) if equations.time_columns else {}
    if any(each.steps is None for each in lagged.values()):  # nearby() reads neighbouring series
        columns += equations.time_columns[:-1]
    groupings = list(dict.fromkeys(filter(None, columns)))
    Table.select(frame, groupings)  # refuses a name that several columns have
    return match_neighbours(neighbours, frame, groupings)


@one_thread_at_a_time()
def new_design(
    formula: Any, frame: pd.DataFrame, family: Any, neighbours: Any = None, **options: Any
) -> Design:
    """Apply the arguments of `Model` to a table, and warn of anything doubtful."""
    with collected() as of_matching:
        specification, table = specify(formula, frame, family, **options)
        chosen, equations = checked_equations(specification, table.columns.tolist())
        graphs = {} if neighbours is None else _matched_graphs(equations, table, neighbours)
    specification = specification._replace(neighbours=saved_adjacencies(graphs) or None)
    rows = choose_rows(table, equations, chosen, specification)
    design = Design(specification, equations, rows.table, rows.weights)
    alarms = [*dict.fromkeys(of_matching), *rows.alarms, *cautions(design)]
    for alarm in alarms:
        warn(alarm, DataWarning)
    design.notes = [*reading_notes(frame), *alarms, *rows.notes, *group_notes(design)]
    graph_of = {
        g.levels.columns[0]: g.area_graph for g in design.groups if g.area_graph is not None
    }
    for name, matched in graphs.items():
        links = adjacency_matrix(matched.pairs[:, 0], matched.pairs[:, 1], len(matched.labels))
        design.notes.append(described(matched.how, graph_of.get(name, links)))
    return design
