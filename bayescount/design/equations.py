"""A specification's formulas, parsed, and each given to its response or parameter."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from bayescount.design.formulas.epidemic import split_epidemic
from bayescount.design.formulas.expression import Expression, parse_expression
from bayescount.design.formulas.functions import not_a_column
from bayescount.design.formulas.grammar import (
    INTERCEPT,
    Equation,
    GroupTerm,
    RightSide,
    Side,
    Term,
    degree,
    label,
    parse,
    targets_of,
    uses_dot,
)
from bayescount.design.formulas.groupings import sole_column
from bayescount.design.formulas.lags import with_lagged_columns
from bayescount.design.formulas.sharing import by_response, split_shared
from bayescount.design.specification import Scaling, Specification
from bayescount.errors import InputError, listing, unknown
from bayescount.families.base import Family


class Scale(NamedTuple):
    """One part of a response's offset. An exposure adds its logarithm."""

    expression: Expression
    is_exposure: bool


class Varying(NamedTuple):
    """A random-effects term, and the positions of the linear predictors that it adds to."""

    term: GroupTerm
    linear_predictors: tuple[int, ...]


class Equations(NamedTuple):
    """Everything that a model reads from a table."""

    responses: dict[str, RightSide]
    #: The right side of each other parameter that has a formula.
    others: dict[str, RightSide]
    #: For each response, the parts of its offset.
    scales: list[tuple[Scale, ...]]
    weights: Expression | None
    groups: tuple[Varying, ...] = ()
    #: The terms whose coefficients all responses share.
    shared: tuple[Term, ...] = ()
    #: The upper ends of a censored count.
    censored: Expression | None = None
    #: The columns that separate series, and last the one of times. Empty if rows have no order.
    time_columns: tuple[str, ...] = ()
    #: The z of each term ``epidemic(z)``, for each response that has any.
    epidemic: Mapping[str, tuple[Expression, ...]] = {}

    @property
    def epidemic_sources(self) -> list[Expression]:
        """The z of every term ``epidemic(z)``, once each."""
        return list(dict.fromkeys(z for own in self.epidemic.values() for z in own))

    @property
    def right_sides(self) -> list[RightSide]:
        """The distinct right sides of the responses and of the other parameters."""
        return list(dict.fromkeys([*self.responses.values(), *self.others.values()]))

    @property
    def every_side(self) -> list[RightSide]:
        """`right_sides`, then the shared and epidemic terms, and those of each random effect."""
        within = (group.term.right for group in self.groups)
        epidemic = RightSide(tuple((source,) for source in self.epidemic_sources))
        return [*self.right_sides, RightSide(self.shared), epidemic, *within]

    @property
    def predictors(self) -> list[str]:
        """The columns that the terms read."""
        factors = (factor for right in self.every_side for factor in right.factors)
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))

    @property
    def group_columns(self) -> list[str]:
        """The columns that say which groups a row is in."""
        factors = (factor for group in self.groups for factor in group.term.by)
        return list(dict.fromkeys(name for factor in factors for name in factor.columns))

    @property
    def inputs(self) -> list[str]:
        """The columns that a prediction needs, apart from `group_columns`."""
        scaled = (name for scales in self.scales for s in scales for name in s.expression.columns)
        return list(dict.fromkeys([*self.predictors, *scaled]))

    def expressions(self) -> Iterator[Expression]:
        """Every expression that the model will evaluate."""
        for right in self.right_sides:
            yield from right.factors
        for group in self.groups:
            yield from (*group.term.right.factors, *group.term.by)
        for scales in self.scales:
            yield from (scale.expression for scale in scales)
        for factor in RightSide(self.shared).factors:
            yield from by_response(factor, len(self.responses))
        yield from self.epidemic_sources
        yield from filter(None, [self.weights, self.censored])

    def intercepts_only(self, family: Family) -> "Equations":
        """The null model: the same offsets, random effects and epidemic terms, and no slope."""
        intercept = RightSide((INTERCEPT,))
        varying = {k for group in self.groups for k in group.linear_predictors}
        return self._replace(
            responses=dict.fromkeys(self.responses, intercept),
            others={name: intercept for name in self.others if family.position_of(name) in varying},
            shared=(),
        )

    def single(self, response: int) -> "Equations":
        """One response's formula alone, with its own coefficients for any shared terms."""
        name, right = list(self.responses.items())[response]
        count = len(self.responses)
        own = (tuple(by_response(f, count)[response] for f in term) for term in self.shared)
        added = [term for term in own if all(factor.columns for factor in term)]
        terms = sorted(dict.fromkeys([*right.terms, *added]), key=degree)
        groups = tuple(Varying(term, (0,)) for term, targets in self.groups if response in targets)
        responses = {name: right._replace(terms=tuple(terms))}
        return self._replace(
            responses=responses,
            others={},
            scales=[self.scales[response]],
            groups=groups,
            shared=(),
            epidemic={name: self.epidemic[name]} if name in self.epidemic else {},
        )

    def of_responses(self) -> "Equations":
        """The responses' formulas, with every other parameter a constant."""
        count = len(self.responses)
        groups = tuple(each for each in self.groups if max(each.linear_predictors) < count)
        return self._replace(others={}, groups=groups)


def option_expression(text: str, columns: Collection[str]) -> Expression:
    """The value of an option such as ``offset=``: a column's name, or else an expression."""
    if text in columns:
        return Expression.of_column(text)
    try:
        return parse_expression(text, columns)
    except InputError as error:
        raise not_a_column(text, columns) from error


def _per_response(option: str, given: Scaling, responses: Sequence[str]) -> list[str | None]:
    """What `exposure` or `offset` says for each response."""
    if isinstance(given, Mapping):
        for name in given:
            if name not in responses:
                raise unknown(f"response in {option}", name, responses)
        return [given.get(response) for response in responses]
    if given is None or isinstance(given, str):
        return [given] * len(responses)
    if len(given) != len(responses):
        raise InputError(f"{option} must be the name of a column, or one name per response.")
    return list(given)


def _scales(
    specification: Specification,
    family: Family,
    responses: dict[str, RightSide],
    columns: Collection[str],
) -> list[tuple[Scale, ...]]:
    found: list[list[Scale]] = [[] for _ in responses]
    for option in ("exposure", "offset"):
        texts = _per_response(option, getattr(specification, option), list(responses))
        if option == "exposure" and any(texts) and not family.response_type.has_rates:
            raise InputError(
                "An ordinal response has no rate for an exposure to scale. Use offset."
            )
        for scales, text in zip(found, texts, strict=True):
            if text is not None:
                scales.append(Scale(option_expression(text, columns), option == "exposure"))
    for scales, right in zip(found, responses.values(), strict=True):
        scales += [Scale(expression, False) for expression in right.offsets]
    if len(set(map(tuple, found))) > 1 and any(p.is_rate for p in family.parameters):
        raise InputError(
            f"{family.name} takes one exposure or offset for all responses, because they share "
            "a rate."
        )
    return list(map(tuple, found))


def _zero_parts(equation: Equation, family: Family, responses: Sequence[str]) -> list[str]:
    """The parameters whose formula follows the bar: omega, or each target's own omega."""
    names = [parameter.name for parameter in family.parameters]
    own = [f"omega{responses.index(name) + 1}" for name in equation.targets if name in responses]
    found = [name for name in ["omega", *own] if name in names]
    if not found:
        raise InputError(
            f"What follows | is the zero part, which the family {family.name} does not have. "
            "Give another parameter its own formula in a list: ['y ~ x', 'alpha ~ z']. "
            "A group effect goes in brackets: y ~ x + (1 | g)."
        )
    return found


def _sides(equations: Sequence[Equation], family: Family) -> list[tuple[Sequence[str], Side]]:
    """Each side of each formula, with the names that it is for."""
    parameters = [parameter.name for parameter in family.parameters]
    responses = [name for each in equations for name in each.targets if name not in parameters]
    return [
        *((equation.targets, equation.main) for equation in equations),
        *((_zero_parts(e, family, responses), e.zero_part) for e in equations if e.zero_part),
    ]


def _varying(
    sides: list[tuple[Sequence[str], Side]],
    family: Family,
    responses: Sequence[str],
    others: Collection[str],
) -> tuple[Varying, ...]:
    def linear_predictor(name: str) -> int:
        if name in responses and name in others:
            raise InputError(f"{name!r} is both a response and a parameter. Rename the column.")
        return responses.index(name) if name in responses else family.position_of(name)

    return tuple(
        Varying(term, tuple(map(linear_predictor, names)))
        for names, side in sides
        for term in side.groups
    )


def _assign(
    pairs: list[tuple[str, RightSide]], family: Family, columns: Collection[str]
) -> tuple[dict[str, RightSide], dict[str, RightSide]]:
    """The terms of each response, and those of each other parameter that has a formula.

    A name that is both a column and a parameter is a response only while one is still needed.
    """
    parameters = [parameter.name for parameter in family.parameters if parameter.link]
    wanted = family.responses - sum(name not in parameters for name, _ in pairs)
    responses: dict[str, RightSide] = {}
    others: dict[str, RightSide] = {}
    for name, right in pairs:
        if name not in parameters and name not in columns:
            raise unknown("column or parameter", name, [*columns, *parameters])
        is_response = name not in parameters or (wanted > 0 and name in columns)
        if is_response and name in parameters:
            wanted -= 1
        owner = responses if is_response else others
        if name in owner:
            raise InputError(f"{name!r} stands left of ~ in more than one formula.")
        if right.offsets and not is_response:
            raise InputError(f"offset() belongs in a response's formula, not in that of {name}.")
        owner[name] = right
    if len(responses) != family.responses:
        example, hint = "one response", ""
        if family.responses == 1 < len(responses) and family.response_type.is_count:
            hint = " Choose a family of pairs, or pass dependence='gaussian' or dependence='none'."
        if family.responses > 1:
            count = {2: "two"}.get(family.responses, family.responses)
            example = f"{count} responses, as in 'y1 + y2 ~ x'"
            hint = " For more, use mpig or mnb." * (len(responses) > family.responses == 2)
        raise InputError(
            f"The family {family.name} takes {example}, but the formula has "
            f"{listing(responses) or 'none'}.{hint}"
        )
    return responses, others


def _time_columns(
    specification: Specification, terms: Sequence[GroupTerm], columns: Collection[str]
) -> tuple[str, ...]:
    """The columns of ``series=`` and ``time=``, or else those of the model's only ``ar1`` term."""
    of_terms = set()
    for term in (each for each in terms if each.is_serial):
        names = tuple(sole_column((factor,)) or "" for factor in term.by)
        if not all(names) or len(set(names)) < len(names):
            raise InputError(
                f"ar1() takes different columns for its time and its series, and not "
                f"{label(term.by)}. Add any computed values to the table as a column."
            )
        of_terms.add(names)
    time, series = specification.time, specification.series
    only = next(iter(of_terms)) if len(of_terms) == 1 else ()
    if time is None and series is None:
        return only
    if time is None and not only:
        raise InputError("series= needs time=, the column that orders the rows of each series.")
    time = only[-1] if time is None else time
    for name in (time, series):
        if name is not None and name not in columns:
            raise not_a_column(name, columns)
    if time == series:
        raise InputError(f"time= and series= are both {time!r}, and must be different columns.")
    if series is None:
        return only if only[-1:] == (time,) else (time,)
    return series, time


def read_equations(
    specification: Specification, family: Family, columns: Collection[str]
) -> Equations:
    """Parse a specification, given the table's column names. Nothing is evaluated."""
    names, dot = frozenset(columns), tuple(specification.dot or ())
    parsed = [parse(text, names, dot) for text in specification.formula]
    terms = [term for _, side in _sides(parsed, family) for term in side.groups]
    if ordering := _time_columns(specification, terms, columns):
        parsed = [parse(text, names, dot, has_time=True) for text in specification.formula]
    sides = _sides(parsed, family)
    pairs = [(name, side.right) for targets, side in sides for name in targets]
    responses, others = _assign(pairs, family, columns)
    groups = _varying(sides, family, list(responses), others)
    elsewhere = [*others.values(), *(each.term.right for each in groups)]
    responses, epidemic = split_epidemic(responses, elsewhere)
    responses, shared = split_shared(responses, elsewhere)
    weights, censored = (
        None if text is None else option_expression(text, columns)
        for text in (specification.weights, specification.censored)
    )
    scales = _scales(specification, family, responses, columns)
    if ordering:
        scales = [
            tuple(Scale(with_lagged_columns(s.expression), s.is_exposure) for s in own)
            for own in scales
        ]
    return Equations(
        responses, others, scales, weights, groups, shared, censored, ordering, epidemic
    )


def with_dot(specification: Specification, family: Family, columns: Sequence[str]) -> Specification:
    """Decide what ``.`` stands for: each column but responses, offsets, weights, groups, times."""
    names = frozenset(columns)
    if not any(uses_dot(text) for text in specification.formula):
        return specification
    targets = [name for text in specification.formula for name in targets_of(text, names)]
    others = tuple(name for name in columns if name not in targets)
    equations = read_equations(specification._replace(dot=others), family, columns)
    scaling = [scale.expression for scales in equations.scales for scale in scales]
    scaling += filter(None, [equations.weights, equations.censored])
    taken = {name for expression in scaling for name in expression.columns}
    taken.update(equations.group_columns, equations.time_columns)
    return specification._replace(dot=tuple(name for name in others if name not in taken))
