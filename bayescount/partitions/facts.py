"""What a formula learns from its rows, such as a mean or a spline's knots, from all partitions.

Each such *fact* is a plain JSON value, keyed by the text of the call that needs it. A call that
needs a fact and gets none here is refused when it is evaluated.
"""

import ast
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayescount.design.data.evaluation import as_rows, fact_key, is_stateful, step_value
from bayescount.design.data.table import Table
from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.functions import FUNCTIONS
from bayescount.design.rows import Rows
from bayescount.partitions.source import Source
from bayescount.partitions.statistics import Numbers
from bayescount.support.compilation import Array

Arguments = dict[str, Any]

#: The statistics that can be found over partitions, by the name of the method or NumPy function.
#: Each takes (numbers, default ddof, *arguments).
_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": lambda x, _: x.sum(),
    "len": lambda x, _: x.count(),
    "count": lambda x, _: x.count(),
    "min": lambda x, _: x.min(),
    "max": lambda x, _: x.max(),
    "mean": lambda x, _: x.mean(),
    "var": lambda x, default_ddof, *, ddof=None: x.mean_square(
        x.mean(), default_ddof if ddof is None else ddof
    ),
    "std": lambda x, default_ddof, **ddof: _STATISTICS["var"](x, default_ddof, **ddof) ** 0.5,
    "median": lambda x, _: x.quantiles(0.5),
    "quantile": lambda x, _, q=0.5: x.quantiles(q),
    "percentile": lambda x, _, q: x.quantiles(np.divide(q, 100)),
}


def _scaling(name: str, x: Numbers, given: Arguments, _: Arguments) -> Arguments:
    centre, ddof = given.get("center", True), given.get("ddof", 1)
    scale = given.get("scale", given.get("rescale", False))
    centre = x.mean() if centre is True else None if centre is False else centre
    scale = (
        x.mean_square(centre or 0, ddof) ** 0.5
        if scale is True
        else None
        if scale is False
        else scale
    )
    return {"ddof": ddof, "center": centre, "scale": scale}


def _polynomial_sums(state: Arguments, x: Array) -> Array:
    """ΣP² and ΣxP², where P is the next orthogonal polynomial of the three-term recurrence."""
    degree, unscaled = len(state["alpha"]), state | {"norms2": [*state["norms2"], 1.0]}
    own = np.asarray(FUNCTIONS["poly"](x, degree, _state=unscaled))[:, -1] if degree else 1 + 0 * x
    return np.array([(own**2).sum(), (x * own**2).sum()])


def _polynomials(name: str, x: Numbers, given: Arguments, _: Arguments) -> Arguments:
    state: Arguments = {"alpha": [], "norms2": []}
    for _degree in range(0 if given["raw"] else given["degree"] + 1):
        squares, moment = x.total(partial(_polynomial_sums, state))
        state = {
            "alpha": [*state["alpha"], moment / squares],
            "norms2": [*state["norms2"], squares],
        }
    return state


def _column_sums(name: str, settings: Arguments, x: Array) -> Array:
    return np.asarray(as_rows(FUNCTIONS[name](x, **settings, _state={})).sum(axis=0))


def _spline(name: str, x: Numbers, given: Arguments, of_sample: Arguments) -> Arguments:
    """A spline's state, which formulaic makes from the knots that it would choose on all rows."""
    lower = x.min() if given["lower_bound"] is None else given["lower_bound"]
    upper = x.max() if given["upper_bound"] is None else given["upper_bound"]
    settings = given | {"lower_bound": lower, "upper_bound": upper, "df": None}
    if given["df"] is not None:
        count = len(of_sample["knots"]) - 2 - 2 * given.get("degree", 0)
        among = x if name == "bs" and given["extrapolation"] == "extend" else x.within(lower, upper)
        among = among if name == "bs" else among.distinct()
        settings["knots"] = among.quantiles(np.linspace(0, 1, count + 2)[1:-1]).tolist()
    if isinstance(given.get("constraints"), str):
        beyond = "clip" if given["extrapolation"] == "clip" else "extend"
        free = settings | {"constraints": None, "extrapolation": beyond}
        settings["constraints"] = x.total(partial(_column_sums, name, free))[None] / x.count()
    state: Arguments = {}
    FUNCTIONS[name](np.array([lower, upper], float), **settings, _state=state)
    return state


_STATES: dict[str, Callable[..., Arguments]] = {"poly": _polynomials}
_STATES.update((name, _scaling) for name in ("center", "scale", "standardize"))
_STATES.update((name, _spline) for name in ("bs", "cc", "cr", "cs"))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return None if value is None else np.asarray(value).tolist()


def _inside_out(node: ast.AST) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        yield from _inside_out(child)
    if isinstance(node, ast.Call):
        yield node


def _values(expression: Expression, node: ast.expr, rows: Rows) -> Array:
    return np.asarray(step_value(expression, node, rows.table), float)


class _Learner:
    """Collects facts. Inner calls come first, since the outer ones are computed from them."""

    def __init__(self, source: Source, sample: Table) -> None:
        self.facts: dict[str, Any] = {}
        self._source = source
        self._sample = replace(sample, facts=self.facts)

    def _numbers(self, expression: Expression, node: ast.expr) -> Numbers | None:
        """A step's values in every partition, if it gives a number for each row."""
        values = np.asarray(step_value(expression, node, self._sample))
        if values.shape != (len(self._sample),) or values.dtype.kind not in "biuf":
            return None
        each = self._source.rows(self.facts).then(partial(_values, expression, node))
        return Numbers(each, fact_key(node).replace("`", ""))

    def _arguments(
        self, expression: Expression, nodes: Any, call: ast.Call
    ) -> tuple[list, Arguments]:
        value = partial(step_value, expression, table=self._sample)
        return list(map(value, nodes)), {str(each.arg): value(each.value) for each in call.keywords}

    def _state(self, expression: Expression, call: ast.Call, name: str) -> Any:
        if name not in _STATES or (numbers := self._numbers(expression, call.args[0])) is None:
            return None
        # On the sample, the transform itself says what is wrong with its arguments.
        step_value(expression, call, replace(self._sample, facts=None))
        (first, *others), options = self._arguments(expression, call.args, call)
        of_sample: Arguments = {}
        FUNCTIONS[name](first, *others, **options, _state=of_sample)
        bound = inspect.signature(FUNCTIONS[name]).bind(first, *others, **options)
        bound.apply_defaults()
        given = {key: value for key, value in list(bound.arguments.items())[1:] if key != "_state"}
        return _plain(_STATES[name](name, numbers, given, of_sample))

    def _statistic(self, expression: Expression, call: ast.Call) -> Any:
        name, nodes, ddof = str(called(call)).removeprefix("np."), call.args, 0
        if called(call) is None and isinstance(call.func, ast.Attribute):  # a method
            name, nodes, ddof = call.func.attr, [call.func.value, *call.args], 1
        if name not in _STATISTICS or not nodes:
            return None
        (first, *others), options = self._arguments(expression, nodes, call)
        if name in ("min", "max") and column_of(nodes[0]) and first.dtype.kind == "M":
            return {"time": getattr(first, name)().isoformat()}  # the sample has a column's ends
        try:
            inspect.signature(_STATISTICS[name]).bind(None, ddof, *others, **options)
        except TypeError:
            return None
        numbers = self._numbers(expression, nodes[0])
        return numbers and _plain(_STATISTICS[name](numbers, ddof, *others, **options))

    def learn(self, expression: Expression) -> None:
        """Add the facts that one expression needs."""
        for call in _inside_out(expression.tree):
            if fact_key(call) in self.facts:
                continue
            if is_stateful(call) and call.args:
                fact = self._state(expression, call, str(called(call)))
            else:
                fact = self._statistic(expression, call)
            if fact is not None:
                self.facts[fact_key(call)] = fact


def learn_facts(source: Source, sample: Table) -> dict[str, Any]:
    """The facts that the formula's terms and the offsets need, from all partitions."""
    equations, learner = source.choice.equations, _Learner(source, sample)
    for expression in equations._replace(shared=(), weights=None, censored=None).expressions():
        learner.learn(expression)
    return learner.facts
