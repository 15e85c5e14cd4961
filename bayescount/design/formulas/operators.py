"""What the operators in a term mean, and the sizes that its operands may have.

They are Python's, except where Python would silently give what no analyst means: whole numbers do
not overflow, conditions add up as 0 and 1, and ``~``, ``&`` and ``|`` are always logical.
"""

import ast
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, collection: item in collection,
    ast.NotIn: lambda item, collection: item not in collection,
}
LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_LARGEST_EXACT = 2**53


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of an array or a column, and "" for anything else."""
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def _is_text(value: Any) -> bool:
    """Whether a value is text or arbitrary objects.

    Periods and categories do not count, because they have their own arithmetic.
    """
    if isinstance(getattr(value, "dtype", None), pd.PeriodDtype | pd.CategoricalDtype):
        return False
    return isinstance(value, str) or kind_of(value) in ("O", "S", "T", "U")


def bounded(value: Any) -> Any:
    """A value, with a huge whole number as a float, since Python's own have no size limit."""
    return float(value) if type(value) is int and abs(value) > _LARGEST_EXACT else value


def widened(value: Any) -> Any:
    """Conditions and narrow whole numbers as 64-bit ones, in which arithmetic is safe."""
    return value.astype(np.int64) if kind_of(value) in ("b", "i", "u") else value


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape that a value would have as an array."""
    if isinstance(value, list | tuple):
        return (len(value), *max(map(shape_of, value), key=math.prod, default=()))
    return tuple(getattr(value, "shape", ()))


def require_modest(operands: Iterable[Any], rows: int) -> None:
    """Refuse operands that would broadcast to more than the largest design."""
    shapes = [shape_of(operand) for operand in operands]
    try:
        size = math.prod(np.broadcast_shapes(*shapes))
    except ValueError:  # the function does not broadcast them
        size = max(map(math.prod, shapes))
    largest = min(max(rows, limits.FUNCTION_COLUMNS) * limits.FUNCTION_COLUMNS, limits.DESIGN_CELLS)
    limits.require_within(size, largest, "Numbers in one step of a term", "Simplify the term.")


def require_no_text(operands: Iterable[Any]) -> None:
    """Refuse text in arithmetic, where text times a number would repeat the text."""
    for operand in operands:
        if _is_text(operand):
            raise TypeError("text cannot be computed with. Convert the column to numbers")
        if isinstance(operand, list | tuple):
            require_no_text(operand)


def _condition(value: Any) -> Any:
    """A value as a condition. A float column of 0 and 1 serves as one."""
    if kind_of(value) != "f":
        return value
    if not np.isin(value, (0, 1)).all():
        raise TypeError("~, & and | take conditions, such as (x > 0), or columns of 0 and 1")
    return value == 1


def _power(base: Any, exponent: Any) -> Any:
    if type(base) is int and type(exponent) is int:
        value = math.pow(base, exponent)
        return int(value) if exponent >= 0 else value
    if kind_of(base) == "i" and np.max(np.abs(base)) > 1:
        base = base.astype(float)
    return base**exponent


def unary(op: ast.unaryop, value: Any) -> Any:
    """Apply an operator to one operand."""
    if not isinstance(op, ast.Invert):
        return _OPERATORS[type(op)](widened(value))
    return value == 0 if kind_of(value) in ("i", "u") else np.logical_not(_condition(value))


def binary(op: ast.operator, left: Any, right: Any, rows: int) -> Any:
    """Apply an operator to two operands."""
    function = _OPERATORS[type(op)]
    require_modest([left, right], rows)
    if isinstance(op, LOGICAL):
        return function(_condition(left), _condition(right))
    if isinstance(op, ast.Add) and _is_text(left) and _is_text(right):
        return left + right
    if isinstance(op, ast.Mult) and kind_of(left) == kind_of(right) == "b":
        return left & right
    if not (isinstance(op, ast.Add) and isinstance(left, list)):
        require_no_text([left, right])
    for sequence, times in ((left, right), (right, left)):
        if isinstance(sequence, list | tuple) and isinstance(times, int | np.integer):
            repeated = (abs(int(times)), *shape_of(sequence))
            require_modest([np.broadcast_to(0, repeated)], rows)
    function = _power if isinstance(op, ast.Pow) else function
    return bounded(function(widened(left), widened(right)))


def compare(ops: list[ast.cmpop], operands: list[Any], rows: int) -> Any:
    """Apply a chain of comparisons, such as 1 < x < 5."""
    require_modest(operands, rows)
    outcome: Any = None
    for op, left, right in zip(ops, operands, operands[1:], strict=False):
        link = _OPERATORS[type(op)](left, right)
        outcome = link if outcome is None else outcome & link
    return outcome
