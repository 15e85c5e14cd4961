"""From the arguments of `Model` and a Dask DataFrame to a design."""

from collections.abc import Mapping
from typing import Any

from bayescount.design.building import cautions, checked_equations, specify
from bayescount.design.design import Design
from bayescount.design.equations import Equations
from bayescount.design.evaluation import Computation, not_learnable
from bayescount.design.table import Table
from bayescount.design.variables import learn_variables
from bayescount.errors import DataWarning, InputError, warn
from bayescount.partitions.design import PartitionedDesign
from bayescount.partitions.facts import learn_facts
from bayescount.partitions.sample import completed, survey
from bayescount.partitions.source import Choice, Source
from bayescount.support.threads import one_thread_at_a_time

_BY_ROW = ("exposure", "offset", "weights", "censored")


def _with_columns(frame: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Options that are Dask Series become columns of the table."""
    import dask.dataframe as dd

    def named(option: str, given: Any) -> Any:
        nonlocal frame
        if isinstance(given, Mapping):
            return {key: named(option, each) for key, each in given.items()}
        if isinstance(given, list | tuple) and all(
            isinstance(g, str | dd.Series | None) for g in given
        ):
            return [named(option, each) for each in given]
        if given is None or isinstance(given, str | int):
            return given
        if not isinstance(given, dd.Series):
            raise InputError(
                f"With a Dask table, {option} must be a column, an expression or a Dask Series."
            )
        while option in frame.columns:
            option += "_"
        frame = frame.assign(**{option: given})
        return option

    options = options | {option: named(option, options[option]) for option in _BY_ROW}
    return frame, options


def _require_row_by_row(equations: Equations, table: Table) -> None:
    for expression in equations.expressions():
        if expression.columns:
            variables = learn_variables([expression], table)
            computation = Computation(expression, variables, table, legacy=False)
            computation(table)
            if not computation.is_row_by_row:
                raise not_learnable(expression)


def partitioned_design(formula: Any, frame: Any, family: Any, **options: Any) -> PartitionedDesign:
    """It reads the table at least twice: for the sample, and to lay the design on the workers."""
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns={name: str(name) for name in frame.columns})
    frame, options = _with_columns(frame, options)
    with one_thread_at_a_time():
        empty = frame._meta  # noqa: SLF001 (Dask's documented name for it)
        has_map = options.pop("neighbours") is not None
        specification = specify(formula, empty, family, **options)[0]
        chosen, equations = checked_equations(specification, empty.columns)
    if equations.groups or has_map:
        raise InputError(
            "Group effects tie rows together across partitions, so they need a table in memory. "
            "Use data.compute(), or an ordinary factor."
        )
    source = Source(frame, Choice(equations, chosen, specification))
    found = survey(source)
    first = source.choice.rows({}, found.sample)
    assert first is not None
    facts = learn_facts(source, first.table)
    table = completed(source, found, facts)
    with one_thread_at_a_time():
        raw = Table.select(table, source.choice.columns)
        _require_row_by_row(equations, Table(raw.columns, raw.index, facts=facts))
        rows = source.choice.rows(facts, table)
        assert rows is not None
        sample = Design(specification, equations, rows.table, rows.weights)
        alarms = [*found.alarms, *cautions(sample)]
    for alarm in alarms:
        warn(alarm, DataWarning)
    sample.notes = [*alarms, *found.notes]
    return PartitionedDesign(sample, source)
