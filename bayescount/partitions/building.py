"""From the arguments of `Model` and a Dask DataFrame to a design."""

from typing import Any

from bayescount.design.building import cautions, checked_equations, specify
from bayescount.design.data.evaluation import Computation, not_learnable
from bayescount.design.data.table import Table
from bayescount.design.data.variables import learn_variables
from bayescount.design.design import Design
from bayescount.design.equations import Equations
from bayescount.errors import DataWarning, InputError, warn
from bayescount.partitions.design import PartitionedDesign
from bayescount.partitions.facts import learn_facts
from bayescount.partitions.parquet import naming_faulty_file, with_folder_types
from bayescount.partitions.sample import completed, survey
from bayescount.partitions.series import with_option_columns
from bayescount.partitions.source import Choice, Source
from bayescount.support.threads import one_thread_at_a_time


def _require_row_by_row(equations: Equations, table: Table) -> None:
    for expression in equations.expressions():
        if expression.columns:
            variables = learn_variables([expression], table)
            computation = Computation(expression, variables, table, legacy=False)
            computation(table)
            if not computation.is_row_by_row:
                raise not_learnable(expression)


def partitioned_design(formula: Any, frame: Any, family: Any, **options: Any) -> PartitionedDesign:
    """Build the design of a Dask table.

    This reads the table at least twice: for the sample, and to lay the design on the workers.
    """
    if not all(isinstance(name, str) for name in frame.columns):
        frame = frame.rename(columns={name: str(name) for name in frame.columns})
    frame, options = with_option_columns(with_folder_types(frame), options)
    with one_thread_at_a_time():
        empty = frame._meta  # noqa: SLF001 (Dask's documented name for it)
        has_neighbours = options.pop("neighbours") is not None
        specification = specify(formula, empty, family, **options)[0]
        chosen, equations = checked_equations(specification, empty.columns)
    if equations.time_columns:
        raise InputError(
            "A series ties rows together across partitions, so time= and ar1() need a table in "
            "memory. Use data.compute()."
        )
    if equations.epidemic:
        raise InputError("epidemic() needs a table in memory. Use data.compute().")
    if equations.groups or has_neighbours:
        raise InputError(
            "Group effects tie rows together across partitions, so they need a table in memory. "
            "Use data.compute(), or an ordinary factor."
        )
    source = Source(frame, Choice(equations, chosen, specification))
    with naming_faulty_file(frame, source.choice.columns):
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
