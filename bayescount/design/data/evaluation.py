"""Computing an expression: once on the training rows, and from then on with what those decided.

On the training rows, any step that sums the rows up (``x.mean()``, ``np.quantile(x, 0.9)``) is
recorded, and so is the state of transforms such as ``scale`` and ``bs``. New rows reuse the record.
An expression that still depends on other rows, such as ``x.rank()``, is refused for new rows.
"""

import ast
import datetime
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.data.variables import Variable, learn_variables
from bayescount.design.formulas import operators
from bayescount.design.formulas.expression import Expression, called, column_node, column_of
from bayescount.design.formulas.functions import DECLARING, FUNCTIONS, Categories, lookup
from bayescount.errors import InputError, NoPrediction
from bayescount.support.compilation import Array

_SCALARS = (Number, str, np.generic, datetime.date, datetime.timedelta, pd.Period)
_COLLECTIONS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, list, tuple, set)
#: The arguments that decide how many columns a transform makes.
_WIDTHS = {"poly": ["degree"], "hashed": ["levels"], "bs": ["df", "knots", "degree"]}
_WIDTHS |= {name: ["df", "knots"] for name in ("cc", "cr", "cs")}
_HIGHEST_SPLINE_DEGREE = 50
_PROBED_ROWS = 20


def _is_summary(value: Any, rows: int) -> bool:
    """Whether a value is plain data, and has no entry for each row."""
    if isinstance(value, pd.Series):
        return len(value) != rows or value.index.dtype.kind != "i"
    if isinstance(value, Categories):
        return False
    if isinstance(value, _COLLECTIONS):
        return getattr(value, "ndim", 1) == 0 or len(value) != rows
    return isinstance(value, _SCALARS) or type(value) is dict


def _require_narrow(name: str, arguments: list[Any], options: dict[str, Any], rows: int) -> None:
    """Refuse a basis with too many columns, before it is made."""
    given = inspect.signature(FUNCTIONS[name]).bind_partial(*arguments, **options).arguments
    remedy = f"Ask {name}() for fewer."
    for argument in _WIDTHS[name]:
        value = given.get(argument, 0)
        width = np.size(value) if np.ndim(value) else value or 0
        limits.require_within(
            width, limits.FUNCTION_COLUMNS, "Design columns from one function", remedy
        )
        limits.require_within(width * rows, limits.DESIGN_CELLS, "Design cells", remedy)
    if name == "bs":
        degree = given.get("degree", 3)
        limits.require_within(degree, _HIGHEST_SPLINE_DEGREE, "The degree of bs()", "Lower it.")


def fact_key(node: ast.expr) -> str:
    """A step of an expression as text, which is its key in `Table.facts`."""
    return ast.unparse(node)


def is_stateful(node: ast.expr) -> bool:
    """Whether a step is a transform that learns from its rows, such as ``scale``."""
    return getattr(FUNCTIONS.get(str(called(node))), "__is_stateful_transform__", False)


def not_learnable(expression: Expression) -> InputError:
    """The error for a term that cannot be learned from a Dask table's partitions."""
    return InputError(
        f"{expression.label} depends on the other rows in a way that cannot be learned partition "
        "by partition. Add it to the Dask table as a column, and use that."
    )


def _statistic(fact: Any) -> Any:
    """A statistic of the training rows, restored from its plain JSON value."""
    if isinstance(fact, dict):
        return pd.Timestamp(fact["time"])
    return np.array(fact) if isinstance(fact, list) else np.float64(fact)


class _Pass:
    """One walk over an expression's tree, on some rows."""

    def __init__(self, owner: "Computation", table: Table, learning: bool) -> None:
        self.owner = owner
        self.table = table
        self.learning = learning
        self._is_in_part = learning and table.facts is not None
        self._facts = table.facts or {}

    def value(self, node: ast.expr) -> Any:
        if node in self.owner.summaries:
            return self.owner.summaries[node]
        if self._is_in_part and not is_stateful(node) and fact_key(node) in self._facts:
            self.owner.summaries[node] = _statistic(self._facts[fact_key(node)])
            return self.owner.summaries[node]
        value = self._compute(node)
        if self.learning and _is_summary(value, len(self.table)):
            if self._is_in_part and self._reads_rows(node):
                raise not_learnable(self.owner.expression)
            self.owner.summaries[node] = value
        return value

    def _reads_rows(self, node: ast.AST) -> bool:
        """Whether a node reads a column other than through a statistic."""
        if node in self.owner.summaries:
            return False
        return column_of(node) is not None or any(map(self._reads_rows, ast.iter_child_nodes(node)))

    def _state(self, node: ast.Call) -> dict[str, Any]:
        """A transform's record of what it has learned."""
        if self._is_in_part:
            if fact_key(node) not in self._facts:
                raise not_learnable(self.owner.expression)
            state = self.owner.states[node] = dict(self._facts[fact_key(node)])
            if state.get("constraints") is not None:
                state["constraints"] = np.array(state["constraints"])
        return self.owner.states.setdefault(node, {})

    def _compute(self, node: ast.expr) -> Any:
        rows = len(self.table)
        match node:
            case ast.Constant():
                return operators.bounded(node.value)
            case ast.Name():
                name = column_of(node)
                return lookup(node.id) if name is None else self._column(name)
            case ast.Attribute(attr="cat") if (name := column_of(node.value)) is not None:
                return self.owner.variables[name].coded(self.table).cat
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.List() | ast.Tuple() if _has_no_star(node.elts):
                items = [self.value(item) for item in node.elts]
                return items if isinstance(node, ast.List) else tuple(items)
            case ast.UnaryOp():
                operand = _operand(node.operand, self.value(node.operand), node.op)
                return operators.unary(node.op, operand)
            case ast.BinOp():
                return self._binary(node)
            case ast.Compare():
                operands = [self.value(part) for part in (node.left, *node.comparators)]
                return operators.compare(node.ops, operands, rows)
            case ast.Call() if _has_no_star([*node.args, *node.keywords]):
                return self._call(node)
        return self._in_python(node)

    def _column(self, name: str) -> pd.Series:
        variable = self.owner.variables[name]
        if self.owner.legacy and variable.kind == "text":
            return variable.coded(self.table)
        column = variable.read(self.table)
        return column.astype(float) if self.owner.legacy and variable.kind == "boolean" else column

    def _binary(self, node: ast.BinOp) -> Any:
        left, right = self.value(node.left), self.value(node.right)
        both_conditions = operators.kind_of(left) == operators.kind_of(right) == "b"
        if both_conditions and isinstance(node.op, ast.Pow):
            raise TypeError("^ is a power here. For one condition or the other, write a != b")
        if both_conditions and isinstance(node.op, ast.Add) and self.owner.legacy:
            return left | right
        left = _operand(node.left, left, node.op)
        right = _operand(node.right, right, node.op)
        return operators.binary(node.op, left, right, len(self.table))

    def _call(self, node: ast.Call) -> Any:
        name, rows = called(node), len(self.table)
        function = self.value(node.func)
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if name in DECLARING and node.args and (column := column_of(node.args[0])) is not None:
            own = self.owner.variables[column].coded(self.table)
            return function(own, *map(self.value, node.args[1:]), **options)

        arguments = [self.value(argument) for argument in node.args]
        receiver = getattr(function, "__self__", None)
        operators.require_modest([receiver, *arguments, *options.values()], rows)
        if name in _WIDTHS:
            _require_narrow(name, arguments, options, rows)
        if isinstance(function, np.ufunc) or name == "exp10":
            arguments = self._numeric_arguments(name, function, arguments)
        if name == "exp10" and self.owner.legacy:
            return np.power(arguments[0], 10)
        if is_stateful(node):
            options["_state"] = self._state(node)
            arguments[0] = operators.widened(arguments[0])
        return function(*arguments, **options)

    @staticmethod
    def _numeric_arguments(name: str | None, function: Any, arguments: list[Any]) -> list[Any]:
        """A ufunc's arguments, counted and widened.

        NumPy would take a further argument as a place to write, and a condition as float16.
        """
        wanted = getattr(function, "nin", 1)
        if len(arguments) != wanted:
            advice = ". For another base, write log(x) / log(2)" if name == "log" else ""
            raise TypeError(f"{name} takes {wanted} argument{'s' * (wanted > 1)}{advice}")
        operators.require_no_text(arguments)
        if "logical" in str(name) or "bitwise" in str(name) or name == "np.invert":
            return arguments
        return [operators.widened(argument) for argument in arguments]

    def _in_python(self, node: ast.expr) -> Any:
        """Evaluate a lambda, a comprehension or the like. No untrusted expression holds one."""
        columns = {column_node(name).id: self._column(name) for name in self.owner.variables}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), FUNCTIONS | columns)


def _operand(node: ast.expr, value: Any, op: ast.AST) -> Any:
    """In arithmetic, a boolean column is a column of floats like any other."""
    is_boolean_column = column_of(node) is not None and operators.kind_of(value) == "b"
    is_arithmetic = not isinstance(op, operators.LOGICAL)
    return value.astype(float) if is_boolean_column and is_arithmetic else value


def _has_no_star(nodes: list[Any]) -> bool:
    return not any(
        isinstance(node, ast.Starred) or (isinstance(node, ast.keyword) and node.arg is None)
        for node in nodes
    )


def as_rows(value: Any) -> Array:
    """Any value of an expression as an array, whose first axis is the table's rows."""
    value = value.values if isinstance(value, Categories) else value
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Mapping):
        return np.column_stack([np.asarray(column) for column in value.values()])
    return np.asarray(value)


def _agree(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool((first == second).all())
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(second).max()))


@contextmanager
def _as_input_error(expression: Expression) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # a term is any Python expression, and can raise anything
        cause = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
        raise InputError(f"Cannot compute {expression.label}: {cause}.") from error


class Computation:
    """An expression, with what it has learned from the training rows.

    Parameters
    ----------
    legacy : bool
        Compute as the fits in saved files of format 1 were computed. See docs/saving.md.
    """

    def __init__(
        self, expression: Expression, variables: Mapping[str, Variable], table: Table, legacy: bool
    ) -> None:
        self.expression = expression
        self.variables = {name: variables[name] for name in expression.columns}
        self.legacy = legacy
        self.summaries: dict[ast.expr, Any] = {}
        self.states: dict[ast.expr, dict[str, Any]] = {}
        self._training = table
        self._has_learned = False

    def __call__(self, table: Table) -> Any:
        """The expression's value. The first call must be on the training rows."""
        if self._has_learned and not self._is_training(table) and not self.is_row_by_row:
            raise NoPrediction(
                f"The term {self.expression.label} depends on the other rows of the table, so it "
                "has no value for new rows. Add it to the table as a column, and use that."
            )
        value = self._evaluate(table, learning=not self._has_learned)
        self._has_learned = True
        return value

    def _evaluate(self, table: Table, learning: bool = False) -> Any:
        with _as_input_error(self.expression):
            value = _Pass(self, table, learning).value(self.expression.tree)
            rows = as_rows(value)
        if rows.shape[:1] != (len(table),) or rows.ndim > 2:
            raise InputError(f"{self.expression.label} does not give one value for each row.")
        return value

    def _is_training(self, table: Table) -> bool:
        """Whether a table has all of the training rows, in order, as far as this term can see."""
        return table is self._training or (
            len(table) == len(self._training)
            and all(v.read(table).equals(v.read(self._training)) for v in self.variables.values())
        )

    def _probes(self, values: Array) -> Iterator[Array]:
        """Selections of the training rows: reordered, repeated, halved, and one at a time."""
        every = np.arange(len(values))
        yield from (every[::-1], np.tile(every, 2), every[::2], every[len(every) // 2 :])
        ranked = np.argsort(pd.factorize(values.reshape(len(every), -1)[:, 0], sort=True)[0])
        spaced = np.linspace(0, len(every) - 1, _PROBED_ROWS).astype(int)
        yield from np.unique([every[spaced], ranked[spaced]])[:, None]

    @cached_property
    def is_row_by_row(self) -> bool:
        """Whether selections of the training rows get the values that they have in the whole."""
        if self.expression.column is not None:
            return True
        table = self._training.only(self.variables)
        values = as_rows(self._evaluate(table))
        try:
            return all(
                _agree(as_rows(self._evaluate(table.take(rows))), values[rows])
                for rows in self._probes(values)
            )
        except InputError:
            return False


def step_value(expression: Expression, node: ast.expr, table: Table) -> Any:
    """The value of one step of an expression, on a part of a Dask table."""
    computation = Computation(expression, learn_variables([expression], table), table, legacy=False)
    with _as_input_error(expression):
        return _Pass(computation, table, learning=True).value(node)


class OptionColumn:
    """The column that an option such as ``offset=`` names or computes."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = expression
        self._computation = None
        if expression.column is None:
            variables = learn_variables([expression], table)
            self._computation = Computation(expression, variables, table, legacy=False)

    def __call__(self, table: Table) -> Table:
        """A table of that one column, named by the expression's label."""
        label, empty = self.expression.label, table.only([])
        if self._computation is None:
            return empty.with_column(label, table.columns[str(self.expression.column)])
        values = as_rows(self._computation(table))
        if values.ndim > 1:
            raise InputError(f"{label} gives several columns, where one is needed.")
        return empty.with_column(label, pd.Series(values, table.index))
