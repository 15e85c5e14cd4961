"""The notation ``lag(x, 2)`` and ``nearby(z)``, in a model whose rows have times.

Each such call becomes a *lagged column*, which is named by the call's text. The rest of the package
then reads it as it reads any other column, and `design.history` fills it in.
"""

import ast
from collections.abc import Collection
from copy import deepcopy
from typing import NamedTuple

from bayescount.design.formulas.expression import (
    Expression,
    called,
    column_node,
    column_of,
    parse_expression,
)
from bayescount.errors import InputError

_FUNCTIONS = ("lag", "nearby")


class _AsTyped(ast.NodeTransformer):
    """Takes the backticks off the names of columns that need none."""

    def visit_Name(self, node: ast.Name) -> ast.Name:
        name = column_of(node)
        return ast.Name(name, ast.Load()) if name and name.isidentifier() else node


def text_of(tree: ast.expr) -> str:
    """The code of a syntax tree, which can be parsed again."""
    return ast.unparse(_AsTyped().visit(deepcopy(tree)))


class _ToColumns(ast.NodeTransformer):
    """Puts a column in the place of each outermost call of ``lag`` or ``nearby``."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return (
            column_node(text_of(node)) if called(node) in _FUNCTIONS else self.generic_visit(node)
        )


def with_lagged_columns(expression: Expression) -> Expression:
    """An expression that reads lagged columns where it called ``lag`` or ``nearby``."""
    tree = ast.fix_missing_locations(_ToColumns().visit(deepcopy(expression.tree)))
    return Expression(expression.label, column_of(tree), tree)


def is_lagged(name: str, columns: Collection[str]) -> bool:
    """Whether a name that a model reads is a lagged column, given the table's own columns."""
    return name not in columns and name.startswith(tuple(f"{each}(" for each in _FUNCTIONS))


class Lagged(NamedTuple):
    """What a lagged column holds."""

    #: The value that is taken from other rows. It may read further lagged columns.
    inner: Expression
    #: How many steps earlier it is taken, or None for the sum over neighbouring series.
    steps: int | None

    @classmethod
    def named(cls, name: str, columns: Collection[str]) -> "Lagged":
        """The definition that the name of a lagged column states."""
        call = parse_expression(name, columns).tree
        match called(call), call:
            case "nearby", ast.Call(args=[inner], keywords=[]):
                steps = None
            case "lag", ast.Call(args=[inner], keywords=[]):
                steps = 1
            case "lag", (
                ast.Call(args=[inner, ast.Constant(int() as steps)], keywords=[])
                | ast.Call(
                    args=[inner], keywords=[ast.keyword("offset", ast.Constant(int() as steps))]
                )
            ):
                pass
            case _:
                raise InputError(
                    f"Cannot read {name[:200]}. Write lag(x), lag(x, 2) or nearby(x). The steps "
                    "of a lag are a whole number of 0 or more."
                )
        return cls(with_lagged_columns(Expression(text_of(inner), None, inner)), steps)
