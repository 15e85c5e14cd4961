"""The notation ``shared(x)`` and ``shared(a, b)``, for coefficients that all responses have."""

import ast
from collections.abc import Mapping, Sequence

from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.grammar import INTERCEPT, RightSide, Term, label
from bayescount.errors import InputError


def is_shared(factor: Expression) -> bool:
    """Whether a factor is a call of shared()."""
    return called(factor.tree) == "shared"


def inner_label(factor: Expression) -> str:
    """The text between the brackets of ``shared()``, or the whole label of any other factor."""
    return factor.label.removeprefix("shared(")[:-1] if is_shared(factor) else factor.label


def by_response(factor: Expression, count: int) -> list[Expression]:
    """What a factor of a shared term reads for each of some responses."""
    if not is_shared(factor):
        return [factor] * count
    call = factor.tree
    assert isinstance(call, ast.Call)
    if call.keywords or len(call.args) not in (1, count):
        raise InputError(
            f"{factor.label} must have one argument, or one for each of the {count} responses."
        )
    if any(isinstance(argument, ast.BinOp) for argument in call.args):
        raise InputError(
            f"{factor.label} could mean several terms, or arithmetic. Write shared(a) + shared(b) "
            "and shared(a):shared(b) for terms, or shared(I(a + b)) for arithmetic."
        )
    if not factor.columns:
        raise InputError(f"{factor.label} reads no column. Each response has its own intercept.")
    parts = [
        Expression(column_of(tree) or ast.unparse(tree).replace("`", ""), column_of(tree), tree)
        for tree in call.args
    ]
    return parts * (count // len(parts))


def _shared_terms(right: RightSide) -> list[Term]:
    return [term for term in right.terms if any(map(is_shared, term))]


def split_shared(
    responses: Mapping[str, RightSide], elsewhere: Sequence[RightSide]
) -> tuple[dict[str, RightSide], tuple[Term, ...]]:
    """Each response's own terms, and those that they share."""
    for term in (term for right in elsewhere for term in _shared_terms(right)):
        raise InputError(
            f"{label(term)} belongs among the responses' ordinary terms, not in a group term or "
            "another parameter's formula."
        )
    shared = tuple(dict.fromkeys(t for right in responses.values() for t in _shared_terms(right)))
    if shared and len(responses) == 1:
        raise InputError(f"{label(shared[0])} needs two responses or more to share it.")
    own = {}
    for name, right in responses.items():
        if lacking := [term for term in shared if term not in right.terms]:
            raise InputError(f"The formula of {name} lacks {label(lacking[0])}. All must have it.")
        if shared and INTERCEPT not in right.terms:
            raise InputError(
                f"With shared(), each response needs its intercept, and {name} has none."
            )
        own[name] = right._replace(terms=tuple(t for t in right.terms if t not in shared))
    return own, shared
