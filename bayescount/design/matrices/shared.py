"""Terms whose coefficients all responses share.

They are ordinary terms of a *stacked* table, which has a copy of the rows for each response. So
their levels, centres and knots are learned from all responses at once.
"""

import ast
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.table import Table
from bayescount.design.data.variables import learn_variables
from bayescount.design.formulas.expression import Expression, column_node, column_of
from bayescount.design.formulas.grammar import INTERCEPT, RightSide, Term
from bayescount.design.formulas.sharing import by_response, inner_label
from bayescount.design.matrices.basis import Basis
from bayescount.design.matrices.sparse import as_matrix
from bayescount.design.matrices.terms import Terms
from bayescount.errors import InputError
from bayescount.support.compilation import Array

#: table -> one response's part of a stacked column.
_Reader = Callable[[Table], pd.Series]


def _column_nodes(tree: ast.expr) -> list[ast.Name]:
    return [n for n in ast.walk(tree) if isinstance(n, ast.Name) and column_of(n) is not None]


def _form(expression: Expression) -> str:
    """An expression's syntax tree as text, without the names of the columns that it reads."""
    tree = deepcopy(expression.tree)
    for node in _column_nodes(tree):
        node.id = ""
    return ast.dump(tree)


def _reader(expression: Expression, table: Table) -> _Reader:
    if isinstance(expression.tree, ast.Constant):
        value = expression.tree.value
        return lambda rows: pd.Series([value] * len(rows))
    column = OptionColumn(expression, table)
    return lambda rows: column(rows).columns[expression.label]


def _kind(column: pd.Series) -> str:
    return (
        "numbers"
        if column.dtype.kind in "biuf"
        else "dates"
        if column.dtype.kind in "mM"
        else "categories"
    )


class SharedTerms(Terms):
    """The terms in ``shared()``. A `Block` treats them as any terms without an intercept."""

    has_intercept = False

    def __init__(self, terms: tuple[Term, ...], table: Table, responses: int) -> None:
        self.right = RightSide(terms)
        self.responses = responses
        parts = {f: by_response(f, responses) for f in self.right.factors}
        self.variables = learn_variables([each for own in parts.values() for each in own], table)
        self.factors = {}
        self._readers: dict[str, list[_Reader]] = {}
        stacked = {f: self._stacked_factor(inner_label(f), own, table) for f, own in parts.items()}
        self._written = {tuple(stacked.get(f, f) for f in term): term for term in terms}
        self._training = self.stack(table)
        self.stacked = Terms(RightSide((INTERCEPT, *self._written)), self._training, legacy=False)

    def _stacked_column(self, parts: Sequence[Expression], table: Table) -> str:
        name = parts[0].label if len(set(parts)) == 1 else ", ".join(part.label for part in parts)
        self._readers[name] = [_reader(part, table) for part in parts]
        return name

    def _stacked_factor(self, label: str, parts: list[Expression], table: Table) -> Expression:
        """A factor of the stacked table, from each response's part of it.

        Parts that differ only in their columns become one function of stacked columns. Any others
        are computed one by one, and their values are stacked.
        """
        if len(set(map(_form, parts))) > 1:
            name = self._stacked_column(parts, table)
            return Expression(label, name, column_node(name))
        tree = deepcopy(parts[0].tree)
        for node, *others in zip(
            _column_nodes(tree), *(_column_nodes(p.tree) for p in parts), strict=True
        ):
            columns = [Expression.of_column(str(column_of(each))) for each in others]
            node.id = column_node(self._stacked_column(columns, table)).id
        return Expression(label, column_of(tree), tree)

    def stack(self, table: Table) -> Table:
        """The stacked table of any rows."""
        stacked = table.only([]).take(np.tile(np.arange(len(table)), self.responses))
        if table.facts:  # these statistics describe the original rows, not the stacked ones
            stacked = replace(stacked, facts={})
        for name, readers in self._readers.items():
            pieces = [read(table) for read in readers]
            if len(kinds := dict.fromkeys(map(_kind, pieces))) > 1:
                raise InputError(f"shared({name}) mixes {' with '.join(kinds)}.")
            stacked = stacked.with_column(name, pd.concat(pieces).set_axis(stacked.index))
        return stacked

    def learn(self, table: Table, share: Array) -> Sequence[Array]:
        """The stacked table's columns. The first is an intercept, which has no coefficient."""
        columns = self.stacked.learn(
            self._training, np.tile(share, self.responses) / self.responses
        )
        whole = self.stacked.basis
        self.names = self.stacked.names[1:]
        self.owners = [self._written[term] for term in self.stacked.owners[1:]]
        #: The means that are subtracted from the columns. The responses' intercepts absorb them.
        self.centre = whole.centre[1:]
        self.basis = Basis(0 * self.centre, whole.spread[1:], whole.whitening[1:, 1:], False)
        return columns

    def columns(self, table: Table) -> Sequence[Array]:
        return self.stacked.columns(self.stack(table))

    def matrices(self, table: Table) -> list[Array]:
        """Each response's columns (n, p), as written."""
        return np.split(as_matrix(self.columns(table))[:, 1:], self.responses)

    def cautions(self) -> list[str]:
        return self.stacked.cautions()
