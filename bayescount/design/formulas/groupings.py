"""The columns behind the factors of a grouping, such as ``g`` in ``(1 | factor(g))``."""

import ast

from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.functions import DECLARING
from bayescount.design.formulas.grammar import GroupTerm, Term


def undeclared(factor: Expression) -> Expression:
    """``g`` for ``factor(g)``: a grouping is categories anyway."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and called(tree) in DECLARING and tree.args:
        return Expression(factor.label, column_of(tree.args[0]), tree.args[0])
    return factor


def sole_column(by: Term) -> str | None:
    """The column that a grouping is, if it is one."""
    return column_of(undeclared(by[0]).tree) if len(by) == 1 else None


def area_column(term: GroupTerm) -> str | None:
    """The column whose values an adjacency graph would name, if the term can have one."""
    if not term.is_serial:
        return sole_column(term.by)
    return sole_column(term.by[:1]) if term.is_spatial else None
