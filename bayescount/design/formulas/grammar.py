"""Wilkinson's notation: from the text of one formula to its targets and its terms.

    formula = targets "~" sum ["|" sum]
    sum     = (product | group | series) {("+" | "-") (product | group | series)}
    group   = "(" sum ("|" | "||") sum ")"
    series  = "ar1(" name ["|" sum] ["," "spatial=True"] ")"
    product = crossing {("*" | "/" | "%in%") crossing}
    crossing = power {":" power}
    power   = primary [("**" | "^") whole number]
    primary = name | code | "." | "(" sum ")"

No library sees the text, because formula libraries evaluate parts of it while they parse.
"""

import ast
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from bayescount import limits
from bayescount.design.formulas.expression import Expression, called, column_of, parse_expression
from bayescount.design.formulas.lags import with_lagged_columns
from bayescount.design.formulas.tokens import Token, tokenize, unreadable
from bayescount.errors import InputError

#: The factors whose product makes a term's columns.
Term = tuple[Expression, ...]

_NUMBER = re.compile(r"\d+\.?\d*|\.\d+", re.ASCII)
_BRACKETS = {"(": ")", "[": "]"}
_GROUP_ALONE = "a group term such as (1 + x | g) stands on its own, and is joined to others by +"
_SERIES_FORM = (
    "a latent series is written ar1(t), ar1(t | g) or ar1(t | g, spatial=True). It stands on its "
    "own, and is joined to other terms by +"
)
_SPATIAL = re.compile(r",\s*spatial\s*=\s*(True|TRUE|False|FALSE)\s*$")
#: The operators that bind more tightly than +.
_BINDING = ("*", "/", ":", "%in%", "**", "^")


def _is_series(token: Token | None) -> bool:
    return token is not None and token.kind == "code" and bool(re.match(r"ar1\s*\(", token.text))


def _number(text: str) -> Expression:
    return Expression(text, None, ast.Constant(float(text)))


INTERCEPT: Term = (_number("1"),)


class Doubt(NamedTuple):
    """An operator that was probably meant as arithmetic, if all of these factors are numbers."""

    factors: Term
    message: str


class RightSide(NamedTuple):
    """Terms, main effects first, and the arguments of any ``offset()`` among them."""

    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    @property
    def factors(self) -> list[Expression]:
        """Each factor that is not a literal, once."""
        return list(dict.fromkeys(f for term in self.terms for f in term if not f.is_number))


class GroupTerm(NamedTuple):
    """``(terms | by)``: random effects of some terms, which differ between the levels of `by`."""

    right: RightSide
    by: Term
    #: Whether the effects are correlated: True for ``|``, and False for ``||``.
    correlated: bool
    #: Whether it is an ``ar1`` term. The last factor of `by` is then the time.
    is_serial: bool = False
    #: Whether the series of an ``ar1`` term are areas whose effects are alike between neighbours.
    is_spatial: bool = False


class Side(NamedTuple):
    """The ordinary terms and the group terms between two separators of a formula."""

    right: RightSide
    groups: tuple[GroupTerm, ...]


class Equation(NamedTuple):
    """One formula."""

    targets: tuple[str, ...]
    main: Side
    #: The model for the zeros, which follows a ``|`` that is outside any brackets.
    zero_part: Side | None


def label(term: Term) -> str:
    """A term's name, such as ``x:g``."""
    return ":".join(factor.label for factor in term)


def degree(term: Term) -> int:
    """How many variables a term crosses."""
    return sum(not factor.is_number for factor in term)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats, where the order of a term's factors does not matter."""
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > limits.FORMULA_TERMS:
            limit = limits.FORMULA_TERMS
            raise InputError(f"Terms in a formula: above the limit of {limit:,}. Use fewer.")
    return list(found.values())


def _crossed(left: Sequence[Term], right: Sequence[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _arithmetic(term: Term) -> str:
    """A single factor as it would be written inside I()."""
    [factor] = term
    plain = factor.column is None or factor.label.isidentifier() or factor.label.startswith("Q(")
    return factor.label if plain else f"`{factor.label}`"


class _Parser:
    """Reads one formula from left to right, with a method for each rule of the grammar."""

    def __init__(
        self, text: str, columns: frozenset[str], dot: tuple[str, ...], has_time: bool = False
    ) -> None:
        self.has_time = has_time
        self.text = text
        self.columns = columns
        self.dot = dot
        self.tokens = tokenize(text)
        self.position = 0
        self.depth = 0
        self.doubts: list[Doubt] = []
        self.groups: list[GroupTerm] = []

    def _take(self, *operators: str) -> str | None:
        """Step over the next token if it is one of these operators."""
        token = self._peek()
        if token is None or token.kind != "operator" or token.text not in operators:
            return None
        self.position += 1
        return token.text

    def _peek(self) -> Token | None:
        return self.tokens[self.position] if self.position < len(self.tokens) else None

    def _next(self) -> Token:
        token = self._peek()
        if token is None:
            raise unreadable(self.text, "it ends where a term should follow")
        self.position += 1
        return token

    def targets(self) -> tuple[str, ...]:
        if Token("operator", "~") not in self.tokens[1:]:
            raise InputError(f"The formula {self.text[:200]!r} must have the form 'y ~ terms'.")
        names: list[str | None] = []
        while not self._take("~"):
            if self._take("+", "(", ")"):
                continue
            token = self._next()
            if token.kind == "code":
                names += self._bound_columns(token.text)
            else:
                names.append(None if token.kind == "operator" else token.text)
        if not names or None in names:
            raise InputError(
                f"Only column names, joined by + or in cbind(), can stand left of ~ in "
                f"{self.text[:200]!r}. To transform a response, add a column to the table."
            )
        return tuple(dict.fromkeys(map(str, names)))

    def _bound_columns(self, code: str) -> list[str | None]:
        """The names in cbind(a, b), or the one in Q("a")."""
        tree = parse_expression(code, self.columns).tree
        is_cbind = isinstance(tree, ast.Call) and called(tree) == "cbind" and not tree.keywords
        parts = tree.args if isinstance(tree, ast.Call) and is_cbind else [tree]
        return [column_of(part) or getattr(part, "id", None) for part in parts]

    def equation(self) -> Equation:
        targets = self.targets()
        main = self._side()
        zero_part = self._side() if self._take("|") else None
        if (token := self._peek()) is not None:
            raise unreadable(
                self.text,
                f"{token.text!r} is out of place. Join terms with +, and write a name with spaces "
                "as `my column`",
            )
        return Equation(targets, main, zero_part)

    def _side(self) -> Side:
        self.groups = []
        right = self._right_side()
        return Side(right, tuple(self.groups))

    def _right_side(self) -> RightSide:
        self.doubts = []
        terms, offsets = [], []
        for term in self._sum([INTERCEPT]):
            if any(called(factor.tree) == "offset" for factor in term):
                offsets.append(self._offset(term))
            else:
                terms.append(term)
        if not terms:
            raise InputError(
                f"The formula {self.text!r} has no terms. Write '~ 1' for an intercept alone."
            )
        self._require_no_arithmetic(terms)
        return RightSide(tuple(sorted(terms, key=degree)), tuple(offsets), tuple(self.doubts))

    def _offset(self, term: Term) -> Expression:
        match term:
            case [Expression(label=text, tree=ast.Call(args=[argument], keywords=[]))]:
                inner = text.removeprefix("offset(").removesuffix(")")
                return Expression(column_of(argument) or inner, column_of(argument), argument)
        raise unreadable(self.text, "offset() takes one argument, and is a term of its own")

    def _require_no_arithmetic(self, terms: list[Term]) -> None:
        """Refuse a number that is neither the intercept nor a term's scale, as in ``2:x``."""
        variables = [frozenset(f for f in term if not f.is_number) for term in terms]
        lone = any(degree(term) == 0 and term != INTERCEPT for term in terms)
        if lone or len(set(variables)) < len(variables):
            raise unreadable(
                self.text,
                "a number has no meaning between terms. Put arithmetic inside I(), as I(x / 100)",
            )

    def _sum(self, terms: list[Term]) -> list[Term]:
        is_first = True
        while True:
            signs = list(iter(lambda: self._take("+", "-"), None))
            if not signs and not is_first:
                return terms
            is_first = False
            removes = signs.count("-") % 2 == 1
            if self.depth == 0 and not removes and self._is_at_group():
                self.groups += self._group()
                continue
            if self.depth == 0 and not removes and _is_series(self._peek()):
                self.groups.append(self._series())
                continue
            if self._peek() == Token("word", "0"):  # 0 is short for -1
                self.position += 1
                removes, operand = not removes, [INTERCEPT]
            else:
                operand = self._product()
            terms = self._without(terms, operand) if removes else _distinct([*terms, *operand])

    def _is_at_group(self) -> bool:
        """Whether a bracket opens here that has a bar directly inside it."""
        depth = 0
        for position in range(self.position, len(self.tokens)):
            kind, text = self.tokens[position]
            if kind == "operator":
                if depth == 1 and text in ("|", "||"):
                    return True
                depth += (text == "(") - (text == ")")
            if depth <= 0:
                break
        return False

    def _group(self) -> list[GroupTerm]:
        """One term for each grouping: ``(1 | a / b)`` has a and a:b."""
        self._take("(")
        self.depth, outer_doubts = 1, self.doubts
        right = self._right_side()
        correlated = self._take("|", "||") == "|"
        groupings = self._sum([])
        if not self._take(")"):
            raise unreadable(self.text, "a group term has the form (1 + x | g), with one bar")
        if right.offsets:
            raise unreadable(self.text, "offset() cannot stand in a group term")
        if not groupings or any(factor.is_number for by in groupings for factor in by):
            raise unreadable(self.text, "a column of groups must follow the bar in (1 | g)")
        if (token := self._peek()) and token.text in _BINDING:
            raise unreadable(self.text, _GROUP_ALONE)
        self.depth, self.doubts = 0, outer_doubts
        return [GroupTerm(right, by, correlated) for by in groupings]

    def _series(self) -> GroupTerm:
        """A latent series: ``ar1(t)``, ``ar1(t | g)`` or ``ar1(t | g, spatial=True)``."""
        inside = self._next().text.partition("(")[2].removesuffix(")")
        option = _SPATIAL.search(inside)
        parser = _Parser(inside[: option.start()] if option else inside, self.columns, ())
        times, series = parser.times_and_series()
        is_spatial = bool(option and option[1].lower() == "true")
        if len(times) != 1 or len(times[0]) != 1 or len(series) > 1 or times[0][0].is_number:
            raise unreadable(self.text, _SERIES_FORM)
        if is_spatial and list(map(len, series)) != [1]:
            raise unreadable(self.text, "spatial=True needs one column of areas after the bar")
        if (token := self._peek()) and token.text in _BINDING:
            raise unreadable(self.text, _SERIES_FORM)
        by = (*(factor for term in series for factor in term), *times[0])
        return GroupTerm(RightSide((INTERCEPT,)), by, True, is_serial=True, is_spatial=is_spatial)

    def times_and_series(self) -> tuple[list[Term], list[Term]]:
        """The terms before and after the bar, in the text between the brackets of ``ar1``."""
        self.depth = 1
        times = self._sum([])
        series = self._sum([]) if self._take("|") else []
        return ([], []) if self._peek() else (times, series)

    def _without(self, terms: list[Term], removed: list[Term]) -> list[Term]:
        unwanted = set(map(frozenset, removed))
        kept = [term for term in terms if frozenset(term) not in unwanted]
        # R's . holds the columns of groups and offsets too, so its users remove them from it.
        is_habit = self.dot and all(f.column in self.columns for term in removed for f in term)
        if len(kept) == len(terms) and removed and removed != [INTERCEPT] and not is_habit:
            message = (
                f"'- {label(removed[0])}' removes nothing, because the formula has no such term "
                "before it. For a difference, write I(a - b)."
            )
            self.doubts.append(Doubt((), message))
        return kept

    def _product(self) -> list[Term]:
        terms = self._crossing()
        while operator := self._take("*", "/", "%in%"):
            other = self._crossing()
            if operator == "*":
                self._doubt_square(terms, other)
                terms = _distinct([*terms, *other, *_crossed(terms, other)])
                continue
            outer, inner = (terms, other) if operator == "/" else (other, terms)
            if operator == "/":
                self._doubt_ratio(outer, inner)
            together = tuple(dict.fromkeys(factor for term in outer for factor in term))
            terms = _distinct([*outer, *_crossed([together], inner)])
        return terms

    def _crossing(self) -> list[Term]:
        terms = self._power()
        while self._take(":"):
            other = self._power()
            self._doubt_square(terms, other)
            terms = _crossed(terms, other)
        return terms

    def _power(self) -> list[Term]:
        base = self._primary()
        if not self._take("**", "^"):
            return base
        exponent = self._next().text
        if not re.fullmatch(r"[1-9][0-9]{0,8}", exponent):
            raise unreadable(
                self.text,
                "between terms, a power is a whole number of interactions. For the power of a "
                "number, write I(x**0.5)",
            )
        if len(base) == 1 and len(base[0]) == 1 and int(exponent) > 1:
            self._doubt_power(base[0], int(exponent))
        terms = base
        for _ in range(min(int(exponent), len(base)) - 1):
            terms = _crossed(terms, base)
        return terms

    def _primary(self) -> list[Term]:
        if opening := self._take(*_BRACKETS):
            return self._bracketed(_BRACKETS[opening])
        if self._take("."):
            return _distinct((Expression.of_column(name),) for name in self.dot)
        token = self._next()
        if token.kind == "operator":
            raise unreadable(self.text, f"{token.text!r} stands where a term should")
        return [(self._factor(token),)]

    def _bracketed(self, closing: str) -> list[Term]:
        self.depth += 1
        limits.require_within(self.depth, limits.FORMULA_DEPTH, "Nested brackets", "Use fewer.")
        terms = self._sum([])
        if self._take("|", "||"):
            raise unreadable(self.text, _GROUP_ALONE)
        if not self._take(closing):
            raise unreadable(self.text, "a bracket is not closed")
        self.depth -= 1
        return terms

    def _factor(self, token: Token) -> Expression:
        text = token.text
        if _is_series(token):
            raise unreadable(self.text, _SERIES_FORM)
        if token.kind == "code":
            expression = parse_expression(text, self.columns)
            return with_lagged_columns(expression) if self.has_time else expression
        if token.kind == "word" and (text == "1" or text not in self.columns):
            if _NUMBER.fullmatch(text):
                return _number(text)
            if text.partition(".")[0] in self.columns:  # such as day.dt.month
                return parse_expression(text, self.columns)
        return Expression.of_column(text)

    def _doubt_power(self, term: Term, exponent: int) -> None:
        name = _arithmetic(term)
        message = (
            f"Between terms, {name} crossed with itself is only {name}, so the model has no power "
            f"of it. For that, write I({name}**{exponent})."
        )
        self.doubts.append(Doubt(term, message))

    def _doubt_square(self, left: list[Term], right: list[Term]) -> None:
        """Note x*x and x*(x + z), which lose a square, but not the idiom (x + z)*(x + z)."""
        for alone, other in ((left, right), (right, left)):
            if len(alone) == 1:
                for factor in set(alone[0]).intersection(f for term in other for f in term):
                    if not factor.is_number:
                        self._doubt_power((factor,), 2)
                return

    def _doubt_ratio(self, outer: list[Term], inner: list[Term]) -> None:
        if [len(term) for term in [*outer, *inner]] == [1, 1]:
            ratio = f"{_arithmetic(outer[0])} / {_arithmetic(inner[0])}"
            message = (
                f"Between terms, {ratio} nests one in the other, and does not divide. "
                f"For the ratio, write I({ratio})."
            )
            factors = tuple(f for f in outer[0] + inner[0] if not f.is_number)
            self.doubts.append(Doubt(factors, message))


def formula_list(formula: Any) -> tuple[str, ...]:
    """One formula or several, as a tuple."""
    texts = (formula,) if isinstance(formula, str) else formula
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(t, str) for t in texts):
        raise InputError(f"formula must be like 'y ~ x', or a list of such strings: {formula!r}.")
    return tuple(texts)


def uses_dot(text: str) -> bool:
    """Whether ``.`` is among a formula's terms."""
    return "." in text and Token("operator", ".") in tokenize(text)


@lru_cache(maxsize=256)
def targets_of(text: str, columns: frozenset[str]) -> tuple[str, ...]:
    """The names to the left of ~."""
    return _Parser(text, columns, ()).targets()


@lru_cache(maxsize=256)
def parse(
    text: str, columns: frozenset[str], dot: tuple[str, ...] = (), has_time: bool = False
) -> Equation:
    """Parse one formula, given the table's column names and those that ``.`` stands for.

    If the rows have times, calls of ``lag`` and ``nearby`` become lagged columns.
    """
    return _Parser(text, columns, dot, has_time).equation()
