"""Which expressions are safe to evaluate when they come from a file.

The list is of what is allowed. Each function on it computes from its arguments and does nothing
else, and no argument can name a function, a type or a place to write.
"""

import ast

from bayescount.design.formulas.expression import Expression, column_of, dotted_name
from bayescount.errors import InputError

_UFUNCS = (
    "abs absolute arcsin arcsinh arctan cbrt ceil cos exp expm1 floor log log10 log1p log2 maximum "
    "minimum power sign sin sqrt square tan tanh"
)
_CONTRASTS = (
    "Diff Helmert Poly Sum Treatment contr.diff contr.helmert contr.poly contr.sum contr.treatment"
)
_TRANSFORMS = (
    "C I as.factor bs cc center cr cs exp exp10 exp2 factor log log10 log1p log2 poly relevel "
    "scale sqrt standardize"
)
_STATISTICS = "max mean median min std sum var"

#: The functions and the methods, with the most arguments that each may take by position.
FUNCTIONS = {
    **dict.fromkeys([*_TRANSFORMS.split(), *_CONTRASTS.split()], 8),
    **{f"np.{name}": 2 for name in _UFUNCS.split()},
    **{f"np.{name}": 1 for name in _STATISTICS.split()},
    **{"np.clip": 3, "np.round": 2, "np.where": 3, "np.quantile": 2, "np.percentile": 2},
    **{"abs": 1, "len": 1, "max": 1, "min": 1},
}
METHODS = {
    **dict.fromkeys([*_STATISTICS.split(), "abs", "len", "lower", "strip", "upper"], 0),
    **dict.fromkeys(["endswith", "isin", "quantile", "round", "startswith"], 1),
    **dict.fromkeys(["between", "clip"], 2),
}
_DATE_PARTS = "day day_of_week day_of_year dayofweek dayofyear days hour month quarter weekday year"
ATTRIBUTES = frozenset(["dt", "str", *_DATE_PARTS.split()])
_CONSTANTS = frozenset([*_CONTRASTS.split(), "FALSE", "TRUE", "np.e", "np.pi"])
_KEYWORDS = frozenset(
    "a_max a_min backward base center constraints contrasts ddof decimals degree df extrapolation "  # noqa: SIM905
    "include_intercept knots levels lower lower_bound max min q raw ref reference rescale reverse "
    "scale scores spans_intercept upper upper_bound".split()
)
_REFUSED_OPERATORS = (ast.LShift, ast.MatMult, ast.RShift)
_LONGEST_TEXT = 1_000


def _call_parts(node: ast.Call) -> list[ast.expr] | None:
    """The operands of a call that is on the list, and None for any other."""
    name, owner = dotted_name(node.func), []
    if name is not None:
        most = FUNCTIONS.get(name)
    elif isinstance(node.func, ast.Attribute):
        most, owner = METHODS.get(node.func.attr), [node.func.value]
    else:
        return None
    if most is None or len(node.args) > most or any(k.arg not in _KEYWORDS for k in node.keywords):
        return None
    return [*owner, *node.args, *(keyword.value for keyword in node.keywords)]


def _parts(node: ast.expr) -> list[ast.expr] | None:
    """The operands of a node that is safe if they are, and None for any other."""
    if (name := dotted_name(node)) is not None:
        return [] if name in _CONSTANTS else None
    match node:
        case ast.Name() if column_of(node) is not None:
            return []
        case ast.Constant(value=str() as text):
            return [] if len(text) <= _LONGEST_TEXT else None
        case ast.Constant(value=int() | float() | None):
            return []
        case ast.Attribute() if node.attr in ATTRIBUTES:
            return [node.value]
        case ast.Call():
            return _call_parts(node)
        case ast.BinOp() if not isinstance(node.op, _REFUSED_OPERATORS):
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.List() | ast.Tuple():
            return node.elts
    return None


def _is_safe(node: ast.expr) -> bool:
    parts = _parts(node)
    return parts is not None and all(map(_is_safe, parts))


def require_safe(expression: Expression) -> None:
    """Refuse an expression that is more than columns, literals, operators and listed functions."""
    if not _is_safe(expression.tree):
        raise InputError(
            f"The saved formula has the term {expression.label[:200]!r}, which would run as Python "
            "code. If you trust the file's author, load it with trusted=True."
        )
