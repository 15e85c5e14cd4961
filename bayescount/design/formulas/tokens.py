"""Cutting a formula into names, numbers, operators and pieces of code. Nothing is evaluated."""

import re
from typing import Literal, NamedTuple

from bayescount import limits
from bayescount.errors import InputError

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
BACKTICKED = r"`(?:\\.|[^`\\])+`"

_QUOTED_OR_BRACKET = re.compile(rf"{STRING}|{BACKTICKED}|[()\[\]{{}}]", re.DOTALL)
_TOKEN = re.compile(
    rf"(?P<quoted>{BACKTICKED})|(?P<word>[\w.]+)|(?P<brace>\{{)"
    r"|(?P<operator>\*\*|%in%|\|\||[-~+*/:^|()\[\]])|(?P<space>\s+)",
    re.DOTALL,
)
_OPENING = re.compile(r"\s*\(|\[")
_ATTRIBUTES = re.compile(r"(\.\w+)*")


class Token(NamedTuple):
    """A quoted name is given without its backticks, and code without its braces."""

    kind: Literal["word", "quoted", "code", "operator"]
    text: str


def unreadable(text: str, cause: str) -> InputError:
    """The error for a formula that breaks the grammar."""
    shown = text if len(text) <= 200 else text[:200] + "..."
    return InputError(f"Cannot read the formula {shown!r}: {cause}.")


def require_short(text: str) -> None:
    """Refuse a formula too long for any model."""
    limits.require_within(
        len(text), limits.FORMULA_CHARACTERS, "Characters in a formula", "Use fewer terms."
    )


def _after_closing(text: str, start: int) -> int:
    """The position after the bracket that closes the first one from `start` on."""
    depth = 0
    for found in _QUOTED_OR_BRACKET.finditer(text, start):
        if found.group() in ("(", "[", "{"):
            depth += 1
        elif found.group() in (")", "]", "}"):
            depth -= 1
            if depth == 0:
                return found.end()
    raise unreadable(text, "a bracket is not closed")


def _after_calls(text: str, end: int) -> int:
    """The position after any calls, subscripts and attributes that continue a word."""
    while _OPENING.match(text, end):
        attributes = _ATTRIBUTES.match(text, _after_closing(text, end))
        assert attributes is not None
        end = attributes.end()
    return end


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula."""
    require_short(text)
    tokens, position = [], 0
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None:
            raise unreadable(
                text,
                f"{text[position]!r} has no meaning between terms. Put a calculation inside I(), "
                "and a name with spaces or signs in backticks, as `my column`",
            )
        end = found.end()
        if found.lastgroup == "quoted":
            tokens.append(Token("quoted", found.group()[1:-1]))
        elif found.lastgroup == "operator" or found.group() == ".":
            tokens.append(Token("operator", found.group()))
        elif found.lastgroup == "brace":
            end = _after_closing(text, position)
            tokens.append(Token("code", text[position + 1 : end - 1]))
        elif found.lastgroup == "word":
            end = _after_calls(text, end)
            tokens.append(Token("word" if end == found.end() else "code", text[position:end]))
        position = end
    return tokens
