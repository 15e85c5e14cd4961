"""Choosing the sample: some random rows, and *witnesses* of all that is rare in the table.

A witness is a row with some level or combination of levels, or with the least or the greatest value
of some number. The witnesses among all partitions' witnesses are those of the whole table.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.evaluation import as_rows, step_value
from bayescount.design.data.table import Table
from bayescount.design.data.variables import uses_of
from bayescount.design.equations import Equations
from bayescount.design.formulas.expression import Expression
from bayescount.design.formulas.grammar import Term
from bayescount.design.formulas.sharing import by_response
from bayescount.design.matrices.factors import as_categories
from bayescount.design.rows import dropped_note, weightless_note
from bayescount.errors import NoRows
from bayescount.partitions.source import Choice, Source, joined
from bayescount.support.compilation import Array

#: The approximate number of rows that are taken at random.
_RANDOM_ROWS = 20_000
#: The number of rows that are kept for each level, and for each cell of an interaction.
_PER_CELL = 4
#: More cells than this would be too many columns, and the design says so.
_MOST_CELLS = limits.DESIGN_COLUMNS + 1


def _witnesses(categories: Sequence[Any], numbers: Sequence[Array]) -> Array:
    """The positions of some rows of each cell, among them those where each number is extreme."""
    if not categories:
        return np.array([end for own in numbers for end in (own.argmin(), own.argmax())], int)
    cells = np.zeros(len(categories[0]), int)
    for own in categories:
        codes, distinct = pd.factorize(own, use_na_sentinel=False)
        cells = pd.factorize(cells * len(distinct) + codes)[0]
    by_cell = pd.Series(cells).groupby(cells)
    found = [by_cell.head(_PER_CELL).index.to_numpy()]
    for own in numbers:
        values = pd.Series(np.nan_to_num(own)).groupby(cells)
        found += [values.idxmin().to_numpy(), values.idxmax().to_numpy()]
    positions = np.concatenate(found)
    return np.asarray(positions[cells[positions] < _MOST_CELLS])


def _witnesses_of_columns(choice: Choice, table: Table) -> Iterator[Array]:
    """The positions of the witnesses of each column: its extremes, or its levels."""
    uses = uses_of(choice.equations.expressions())
    for name, column in table.columns.items():
        own, is_response = uses.get(name, set()), name in choice.equations.responses
        if is_ordered := column.dtype.kind in "biufmM":
            is_plain = isinstance(column.dtype, np.dtype)  # and so quicker in NumPy
            yield _witnesses([], [column.to_numpy() if is_plain else column.array])
        is_taken_apart = own and own <= {".str", ".astype"}
        is_declared = "declared" in own or (is_response and choice.family.response_type.is_ordinal)
        if is_declared or not (is_ordered or is_taken_apart):
            yield _witnesses([column], [])


def _derived_terms(equations: Equations) -> list[Term]:
    """The terms that are interactions or are computed, and so are not one plain column."""
    terms = [term for right in equations.right_sides for term in right.terms]
    for term in equations.shared:
        terms += zip(
            *(by_response(factor, len(equations.responses)) for factor in term), strict=True
        )
    terms = [tuple(factor for factor in term if factor.columns) for term in terms]
    return [term for term in terms if len(term) > 1 or (term and term[0].column is None)]


def _factor_value(factor: Expression, table: Table) -> tuple[Any, bool]:
    """A factor's values, and whether they are categories."""
    value = step_value(factor, factor.tree, table)
    categories, rows = as_categories(value), as_rows(value)
    return (
        (rows, True) if categories or rows.dtype.kind not in "biuf" else (rows.astype(float), False)
    )


def _witnesses_of_terms(choice: Choice, table: Table) -> Iterator[Array]:
    """The positions of each term's witnesses: the extremes of its numbers' product, by cell."""
    for term in _derived_terms(choice.equations):
        categories, product = [], np.ones((len(table), 1))
        for factor in term:
            values, is_categories = _factor_value(factor, table)
            if is_categories:
                categories += list(values.reshape(len(table), -1).T)
            else:
                values = values.reshape(len(table), -1)
                product = product * (values if product.shape[1] == 1 else values[:, :1])
        yield _witnesses(categories, list(product.T))


def _among_kept(find: Any, choice: Choice, facts: Mapping[str, Any], frame: pd.DataFrame) -> Array:
    """The positions in a frame of the witnesses among its fitted rows."""
    rows = choice.rows(facts, frame)
    found = [] if rows is None else list(find(choice, rows.table))
    if rows is None or not found:
        return np.zeros(0, int)
    positions = np.unique(np.concatenate(found))
    return positions if rows.table.positions is None else rows.table.positions[positions]


class _Seen(NamedTuple):
    """What the first pass finds in one partition."""

    random: pd.DataFrame
    witnesses: pd.DataFrame
    rows: int
    incomplete: int
    kept: int
    gaps: list[str]


def _survey(choice: Choice, count: int, frame: pd.DataFrame) -> _Seen:
    rows = choice.rows({}, frame)
    kept = 0 if rows is None else len(rows.table)
    chosen = np.sort(np.random.default_rng(0).choice(kept, min(count, kept), replace=False))
    witnesses, incomplete, gaps = np.zeros(0, int), 0, []
    if rows is not None:
        witnesses = np.setdiff1d(
            np.concatenate(list(_witnesses_of_columns(choice, rows.table))), chosen
        )
        if (positions := rows.table.positions) is not None:
            chosen, witnesses = positions[chosen], positions[witnesses]
    if kept < len(frame):
        table = Table.select(frame, choice.columns)
        masks = {name: mask for name in table.columns if (mask := table.missing(name)).any()}
        incomplete, gaps = int(np.any(list(masks.values()), axis=0).sum()), list(masks)
    return _Seen(frame.iloc[chosen], frame.iloc[witnesses], len(frame), incomplete, kept, gaps)


class Survey(NamedTuple):
    """The sample so far, and statements on the rows that are left out."""

    sample: pd.DataFrame
    alarms: list[str]
    notes: list[str]
    #: Whether the sample is the whole table.
    is_whole: bool


def survey(source: Source) -> Survey:
    """Make the first pass over the table, for the random rows and the columns' witnesses."""
    frames, choice = source.frames(), source.choice
    work = partial(_survey, choice, -(-_RANDOM_ROWS // len(frames)))
    seen = frames.gather(work, "Levels and ranges")
    rows, incomplete, kept = np.sum([(s.rows, s.incomplete, s.kept) for s in seen], axis=0).tolist()
    if not kept:
        cause = " that is complete and has weight" if rows else ""
        raise NoRows(f"The table has no row{cause or 's'}.")
    random, witnesses = joined([s.random for s in seen]), joined([s.witnesses for s in seen])
    sample = joined(
        [random, witnesses.iloc[_among_kept(_witnesses_of_columns, choice, {}, witnesses)]]
    )
    gaps = dict.fromkeys(name for each in seen for name in each.gaps)
    alarms = [dropped_note(incomplete, rows, gaps)] if incomplete else []
    notes = [weightless_note(rows - incomplete - kept)] if rows > incomplete + kept else []
    return Survey(sample, alarms, notes, len(random) == kept)


def _term_witness_rows(
    choice: Choice, facts: Mapping[str, Any], frame: pd.DataFrame
) -> pd.DataFrame:
    return frame.iloc[_among_kept(_witnesses_of_terms, choice, facts, frame)]


def completed(source: Source, found: Survey, facts: Mapping[str, Any]) -> pd.DataFrame:
    """The sample, with the witnesses of any computed terms and interactions, from another pass."""
    if found.is_whole or not _derived_terms(source.choice.equations):
        return found.sample
    work = partial(_term_witness_rows, source.choice, facts)
    return joined([found.sample, work(joined(source.frames().gather(work, "Terms and cells")))])
