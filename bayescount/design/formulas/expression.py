"""One factor of a formula, such as ``x`` or ``log(t + 1)``, as a syntax tree.

Text is parsed once, here, and never again. In the tree, a column is a name in backticks, which no
typed identifier can be. So the check of an untrusted formula and its evaluation see the same thing.
"""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from bayescount import limits
from bayescount.design.formulas.tokens import BACKTICKED, STRING, require_short
from bayescount.errors import InputError

_REWRITTEN = re.compile(rf"{STRING}|{BACKTICKED}|\^|\bas\.(?=[a-z])", re.DOTALL)
_PLACEHOLDER = "_bayescount_column_"
#: R's functions ``as.factor`` and the like begin with a Python keyword.
_AS = "_bayescount_as_"
_MODULES = ("np", "contr")
_LOGICAL = (ast.BitAnd, ast.BitOr)


def column_node(name: str) -> ast.Name:
    """The node that stands for a column."""
    return ast.Name(f"`{name}`", ast.Load())


def column_of(node: ast.AST) -> str | None:
    """The column that a node stands for, if it stands for one."""
    if isinstance(node, ast.Name) and node.id.startswith("`"):
        return node.id[1:-1]
    return None


def dotted_name(node: ast.AST) -> str | None:
    """The text of a chain of names, such as np.log, that does not begin with a column."""
    match node:
        case ast.Name(id=name) if column_of(node) is None:
            return name
        case ast.Attribute(value=owner, attr=attribute) if prefix := dotted_name(owner):
            return f"{prefix}.{attribute}"
    return None


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it calls one by name."""
    return dotted_name(node.func) if isinstance(node, ast.Call) else None


@dataclass(frozen=True)
class Expression:
    """A parsed factor. Two are equal if they have the same label and are the same column."""

    label: str
    #: The column, if the expression is nothing more.
    column: str | None
    tree: ast.expr = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """The expression that is one column and nothing more."""
        return cls(name, name, column_node(name))

    @property
    def is_number(self) -> bool:
        """Whether it is a literal, such as the 1 that stands for the intercept."""
        return isinstance(self.tree, ast.Constant)

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        names = (column_of(node) for node in ast.walk(self.tree))
        return list(dict.fromkeys(name for name in names if name is not None))


def _syntax(text: str, caret: str) -> ast.expr:
    """Parse code, with `caret` in place of ^. Backticked names become column nodes."""
    quoted: dict[str, str] = {}

    def rewrite(found: re.Match[str]) -> str:
        piece = found.group()
        if piece.startswith("`"):
            placeholder = f"{_PLACEHOLDER}{len(quoted)}"
            quoted[placeholder] = piece
            return f" {placeholder} "
        return {"^": caret, "as.": _AS}.get(piece, piece)

    tree = ast.parse(_REWRITTEN.sub(rewrite, text).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id) or node.id.replace(_AS, "as.")
    return tree


def _is_condition(node: ast.expr) -> bool:
    """Whether a node is written like a condition. A method, such as isin, may be one."""
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Invert()):
            return True
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
            return True
        case ast.Call(func=ast.Attribute()):
            return not str(called(node)).startswith("np.")
    return False


def _caret_is_power(tree: ast.expr) -> bool:
    """Whether ^ is a power, as in R. Between two conditions it is Python's exclusive or."""
    return any(
        not (_is_condition(node.left) and _is_condition(node.right))
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    )


def _require_shallow(tree: ast.expr) -> None:
    level: list[ast.AST] = [tree]
    for _ in range(limits.FORMULA_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"A term is nested more than {limits.FORMULA_DEPTH} deep. Simplify it.")


def _require_bracketed_comparisons(tree: ast.expr, text: str) -> None:
    """Refuse ``a & x > 1``, which Python reads as ``(a & x) > 1``."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            for operand in (node.left, *node.comparators):
                if not (isinstance(operand, ast.BinOp) and isinstance(operand.op, _LOGICAL)):
                    continue
                reaches_an_end = (
                    operand.col_offset == node.col_offset
                    or operand.end_col_offset == node.end_col_offset
                )
                if reaches_an_end or len(node.comparators) > 1:
                    raise InputError(
                        f"In {text!r}, put each comparison in brackets, as in (x > 1) & (z < 2)."
                    )


class _Binder(ast.NodeTransformer):
    """Turns every name that means a column into a column node."""

    def __init__(self, columns: Collection[str], tree: ast.expr) -> None:
        self.columns = columns
        self.local = local_names(tree)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str() | int() as name)], []):
                return column_node(str(name))
        function = node.func
        if isinstance(function, ast.Attribute) and not str(called(node)).startswith(
            tuple(f"{module}." for module in _MODULES)
        ):
            function.value = self.visit(function.value)
        elif called(node) is None:
            node.func = self.visit(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted_name(node)
        if name is not None and name in self.columns:  # such as R's Sepal.Length
            return column_node(name)
        return node if dotted_name(node.value) in _MODULES else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        is_column = node.id in self.columns and node.id not in self.local
        return column_node(node.id) if is_column and column_of(node) is None else node


def local_names(tree: ast.expr) -> set[str]:
    """The names that a lambda or a comprehension binds."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            found.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.add(node.id)
    return found


def parse_expression(text: str, columns: Collection[str]) -> Expression:
    """Parse a piece of code, given the table's column names. Nothing is evaluated."""
    require_short(text)
    try:
        tree = _syntax(text, "^")
        if _caret_is_power(tree):
            tree = _syntax(text, "**")
        _require_shallow(tree)
        label = ast.unparse(tree)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read the term {text[:200]!r}. Write a name with spaces as `my column`, a "
            "keyword in a function as Q('lambda'), and R's ! as ~."
        ) from error
    _require_bracketed_comparisons(tree, text)
    tree = ast.fix_missing_locations(_Binder(columns, tree).visit(tree))
    return Expression(label, column_of(tree), tree)
