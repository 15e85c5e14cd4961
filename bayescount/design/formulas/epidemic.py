"""The notation ``epidemic(z)``, which adds λz to a response's mean."""

import ast
from collections.abc import Mapping, Sequence

from bayescount.design.formulas.expression import Expression, called, column_of
from bayescount.design.formulas.grammar import RightSide, Term, label
from bayescount.errors import InputError


def _is_epidemic(term: Term) -> bool:
    return any(called(factor.tree) == "epidemic" for factor in term)


def _source(term: Term, responses: Mapping[str, RightSide]) -> Expression:
    """The z of a term ``epidemic(z)``."""
    match term:
        case [Expression(label=text, tree=ast.Call(args=[tree], keywords=[]))]:
            inner = text.removeprefix("epidemic(").removesuffix(")")
            source = Expression(column_of(tree) or inner, column_of(tree), tree)
        case _:
            raise InputError(
                f"Cannot read {label(term)}: epidemic() takes one argument, and is a term of its "
                "own. For an effect that differs by group, write a term such as "
                "epidemic(z * (g == 'a')) for each."
            )
    if not source.columns:
        raise InputError(f"{text} reads no column. The intercept already gives a constant rate.")
    if source.column in responses:
        raise InputError(
            f"{text} would explain the counts by themselves. For the count one step earlier, write "
            f"epidemic(lag({source.label})), and give time=."
        )
    return source


def split_epidemic(
    responses: Mapping[str, RightSide], elsewhere: Sequence[RightSide]
) -> tuple[dict[str, RightSide], dict[str, tuple[Expression, ...]]]:
    """Each response's endemic terms, and the z of each epidemic term for those that have any."""
    for term in (term for right in elsewhere for term in filter(_is_epidemic, right.terms)):
        raise InputError(
            f"{label(term)} belongs among a response's ordinary terms, not in a group term or "
            "another parameter's formula."
        )
    endemic, epidemic = {}, {}
    for name, right in responses.items():
        if own := [_source(term, responses) for term in filter(_is_epidemic, right.terms)]:
            epidemic[name] = tuple(own)
        endemic[name] = right._replace(terms=tuple(t for t in right.terms if not _is_epidemic(t)))
        if not endemic[name].terms:
            raise InputError(
                f"The formula of {name} has only epidemic terms, so no count could follow a zero. "
                "Keep the intercept."
            )
    return endemic, epidemic
