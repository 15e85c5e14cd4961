"""The functions that a formula can call."""

import ast
import builtins
import inspect
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Real
from types import FrameType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from bayescount.design.formulas.expression import Expression, column_of, local_names
from bayescount.errors import InputError, in_package, unknown


@dataclass(frozen=True, eq=False)
class Categories:
    """Values that are declared to be categories, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True
    #: The level to put first.
    reference: Any = None


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categories:
    """``C(g)``: take values as categories."""
    known = data if isinstance(data, Categories) else Categories(data)
    return replace(
        known,
        contrasts=contrasts,
        levels=known.levels if levels is None else list(levels),
        spans_intercept=spans_intercept,
    )


def factor(x: Any, levels: Any = None) -> Categories:
    """R's ``factor(g)``."""
    return categorical(x, levels=levels)


def relevel(x: Any, ref: Any) -> Categories:
    """R's ``relevel(g, "b")``: categories, with `ref` as the first level."""
    return replace(categorical(x), reference=ref)


#: The functions that take their first argument as categories, whatever its type.
DECLARING = {"C": categorical, "factor": factor, "as.factor": factor, "relevel": relevel}

FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    **DECLARING,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's own gives x¹⁰
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "TRUE": True,
    "FALSE": False,
}

_EQUIVALENTS = {
    "as.numeric": "x.astype(float)",
    "c": "a list, such as [1, 2]",
    "epidemic": "epidemic(...) as a term of its own, with any function inside it",
    "ifelse": "np.where(condition, a, b)",
    "ln": "log(x)",
    "mean": "x.mean()",
    "median": "x.median()",
    "nearby": "it in a Model that has time=, series= and neighbours=",
    "ns": "cr(x, df=3, constraints='center')",
    "offset": "offset(...) as a term of its own",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "s": "cr(x, df=3, constraints='center'), which is not penalised",
    "sd": "x.std()",
    "shared": "shared(...) as a term of its own, with any function inside it",
}


def lookup(name: str) -> Any:
    """The function or constant of a name that is not a column."""
    return FUNCTIONS[name] if name in FUNCTIONS else getattr(builtins, name)


def _callers_value(name: str) -> Any:
    """The caller's own variable of that name, or None."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and in_package(frame):
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))


def not_a_column(name: str, columns: Collection[str]) -> InputError:
    """The error for a name that the table lacks."""
    value = _callers_value(name)
    error = unknown("column", name, columns)
    if value is None:
        return error
    remedy = "Write its value in the formula" if isinstance(value, Real | str) else "Add a column"
    return InputError(
        f"{name!r} is a variable of yours, and a formula sees only the table's columns. "
        f"{remedy} in its place. {error}"
    )


def _not_a_function(name: str) -> InputError:
    if _callers_value(name) is not None:
        return InputError(
            f"{name!r} is a function of yours, and a formula sees only its own functions and np. "
            "Add the result to the table as a column."
        )
    if name in _EQUIVALENTS:
        return InputError(f"Unknown function {name!r}. Write {_EQUIVALENTS[name]}.")
    if isinstance(getattr(np, name, None), np.ufunc):
        return InputError(f"Unknown function {name!r}. Write np.{name}.")
    return unknown("function", name, [n for n, value in FUNCTIONS.items() if callable(value)])


def require_known_names(expression: Expression, columns: Collection[str]) -> None:
    """Refuse a name that is neither a column nor a function."""
    if expression.column is not None and expression.column in columns:
        return
    local = local_names(expression.tree)
    nodes = list(ast.walk(expression.tree))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in local:
            continue
        if (column := column_of(node)) is not None:
            if column not in columns:
                raise not_a_column(column, columns)
        elif node.id not in FUNCTIONS and not hasattr(builtins, node.id):
            raise _not_a_function(node.id) if node in functions else not_a_column(node.id, columns)
