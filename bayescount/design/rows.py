"""Choosing the rows of a fit or of a prediction, and reading their weights and responses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.frames import as_new_rows
from bayescount.design.data.table import Table
from bayescount.design.equations import Equations
from bayescount.design.formulas.expression import Expression
from bayescount.design.formulas.lags import Lagged
from bayescount.design.history import History, lagged_definitions, require_past_responses
from bayescount.design.specification import Specification
from bayescount.errors import InputError, NoRows, listing, unknown
from bayescount.families import get_family
from bayescount.families.base import Family
from bayescount.support.compilation import Array


class Rows(NamedTuple):
    """The rows to fit."""

    table: Table
    weights: Array
    #: Notes for the summary, on rows that have no weight or no lagged value.
    notes: list[str]
    #: Warnings, on rows that were dropped because of missing values.
    alarms: list[str]


def _complete_rows(table: Table, missing: str) -> tuple[Table, list[str]]:
    if missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ["raise", "drop"])
    if missing == "raise":
        table.require_complete("Fill it in, or pass missing='drop' to leave such rows out.")
        return table, []
    gaps = {name: mask for name in table.columns if (mask := table.missing(name)).any()}
    if not gaps:
        return table, []
    complete = ~np.any(list(gaps.values()), axis=0)
    if not complete.any():
        raise NoRows(f"Every row has a missing value in {listing(gaps)}.")
    return table.take(complete), [dropped_note(int((~complete).sum()), len(table), gaps)]


def dropped_note(dropped: int, rows: int, columns: Iterable[str]) -> str:
    """The warning that rows with missing values were dropped."""
    return f"Dropped {dropped:,} of {rows:,} rows with missing values in {listing(columns)}."


def weightless_note(count: int) -> str:
    """The note that rows whose weight is 0 were left out."""
    return f"Left out {count:,} rows whose weight is 0."


def _computed(equations: Equations, specification: Specification) -> dict[str, Expression]:
    """The expressions of `weights` and `censored`, by the name of the column that each makes."""
    options = {specification.weights: equations.weights, specification.censored: equations.censored}
    return {name: each for name, each in options.items() if name is not None and each}


def needed_columns(equations: Equations, specification: Specification) -> list[str]:
    """The names of all columns that a fit reads from the caller's table."""
    inputs = (
        name for each in _computed(equations, specification).values() for name in each.columns
    )
    names = [
        *equations.responses,
        *equations.inputs,
        *equations.group_columns,
        *equations.time_columns,
        *inputs,
    ]
    return list(dict.fromkeys(names))


def _rows_with_a_past(
    given: Table,
    needed: list[str],
    lagged: Mapping[str, Lagged],
    equations: Equations,
    specification: Specification,
) -> tuple[Table, list[str], list[str]]:
    """The complete rows that have all their lagged values, with notes and alarms on the others."""
    require_past_responses(needed, lagged, equations.responses)
    if specification.missing != "drop":
        _complete_rows(given, specification.missing)
    alarms = _complete_rows(given.only(n for n in needed if n not in lagged), "drop")[1]
    has_time = ~np.any([given.missing(name) for name in equations.time_columns], axis=0)
    graphs = specification.neighbours or {}
    history = History(
        given.take(has_time), equations.time_columns, lagged, equations.responses, graphs
    )
    if history.feedback and specification.censored is not None:
        raise InputError(
            f"{history.feedback[0]} is not known where the count is censored. Use ar1() for the "
            "dependence, or give the lagged values that you want as a column."
        )
    table = history.table.only(needed)
    is_complete = ~np.any([table.missing(name) for name in needed if name not in lagged], axis=0)
    used = [name for name in needed if name in lagged]
    has_past = ~np.any([table.missing(name) for name in used], axis=0)
    if not (is_complete & has_past).any():
        raise NoRows(
            f"No row has a value of {listing(used)}. A step of {history.timeline.axis.name} is "
            f"{history.timeline.axis.step}, and a gap is never closed up."
        )
    count = int((is_complete & ~has_past).sum())
    note = (
        f"Rows with no value of {listing(used)}: {count:,}. The fit is conditional on their "
        "counts, and they are not among its observations."
    )
    return (
        replace(table.take(is_complete & has_past), history=history),
        [note] * bool(count),
        alarms,
    )


def choose_rows(
    frame: pd.DataFrame,
    equations: Equations,
    family: Family,
    specification: Specification,
    facts: Mapping[str, Any] | None = None,
    *,
    is_saved: bool = False,
) -> Rows:
    """The rows that are complete and have weight. Computed weights or ends become a column.

    The labels of a saved table stay as they are, since its estimates belong to those levels.
    """
    weights = specification.weights
    needed = needed_columns(equations, specification)
    lagged = lagged_definitions(needed, frame.columns) if equations.time_columns else {}
    sources = (name for each in lagged.values() for name in each.inner.columns)
    given = Table.select(frame, [name for name in (*needed, *sources) if name not in lagged])
    given = replace(given if is_saved else given.unified(), facts=facts)
    notes: list[str] = []
    if lagged:
        whole, notes, alarms = _rows_with_a_past(given, needed, lagged, equations, specification)
    else:
        whole, alarms = _complete_rows(given, specification.missing)
    table = whole.only(
        [*equations.responses, *equations.inputs, *equations.group_columns, *equations.time_columns]
    )
    for name, expression in _computed(equations, specification).items():
        [column] = OptionColumn(expression, whole)(whole).columns.values()
        table = table.with_column(name, column)
    if weights is None:
        return Rows(table, np.ones(len(table)), notes, alarms)

    if family.response_type.weight_kind == "precision":
        values = table.amounts(weights, "A weight")
    else:
        values = table.counts(weights, "A frequency weight")
    if not values.any():
        raise NoRows(f"Every weight in {weights!r} is 0.")
    if values.all():
        return Rows(table, values, notes, alarms)
    note = weightless_note(int((values == 0).sum()))
    return Rows(table.take(values > 0), values[values > 0], [*notes, note], alarms)


def read_responses(table: Table, names: Sequence[str], family: Family) -> tuple[Family, Array]:
    """The family, with its levels if it is ordinal, and the responses as an (n, R) array."""
    if family.response_type.is_ordinal:
        codes, levels = table.ordinal(*names)
        return get_family(family.name, levels=levels), codes[:, None]
    y = read_counts(table, names, family)
    for name, column in zip(names, y.T, strict=True):
        if not column.any():
            raise InputError(f"The response {name!r} is all zeros, so there is no rate to model.")
    return family, y


def read_counts(table: Table, names: Sequence[str], family: Family) -> Array:
    """The checked responses (n, R) of a family that is not ordinal."""
    is_count = family.response_type.is_count
    columns = [table.counts(n) if is_count else table.amounts(n, "An outcome") for n in names]
    y = np.column_stack(columns)
    family.response_type.require_tractable(family, y)
    return y


def read_new_rows(
    data: Any, equations: Equations, needs_levels: bool, history: History | None = None
) -> Table:
    """The columns that a prediction reads, which must be complete.

    Without `needs_levels`, a grouping's column is taken only if it is there and is complete.
    """
    needed = [*equations.inputs, *equations.group_columns]
    frame = as_new_rows(data, needed if needs_levels else equations.inputs)
    if history is not None:
        frame = history.with_lagged_columns(frame, equations.inputs)
    if not needs_levels:
        usable = (n for n in equations.group_columns if n in frame and frame[n].notna().all())
        needed = [*equations.inputs, *usable]
    for name in needed:
        if name in frame.columns or name in equations.predictors:
            continue
        purpose = "for their exposure or offset."
        if name not in equations.inputs:
            purpose = (
                "for their groups. Or pass effects='zero' for a typical group, or "
                "effects='average' for the mean over groups."
            )
        raise InputError(f"The new rows need a column {name!r}, {purpose}")
    table = Table.select(frame, needed)
    table.require_complete("Fill it in, or remove the row, to predict.")
    return table
