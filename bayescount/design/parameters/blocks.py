"""Blocks: the reported parameters behind each of a kernel's arguments."""

from collections.abc import Mapping
from typing import NamedTuple

from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.matrices.terms import Terms
from bayescount.errors import InputError, printable
from bayescount.families.base import Family, Link, Parameter


class Block(NamedTuple):
    """The coefficients of one formula, or one constant."""

    #: ArviZ's variable name: beta_hiv, logit_omega or tau.
    name: str
    linear_predictor: int
    #: Where its parameters stand among the labels.
    span: slice
    #: Its formula's terms, or None for a constant.
    terms: Terms | None
    #: The family's parameter that it models, or None for a response's coefficients.
    parameter: Parameter | None

    @property
    def labels(self) -> list[str]:
        """The labels of the block's parameters."""
        if self.terms is None:
            return [self.name]
        return [f"{self.name}[{printable(name)}]" for name in self.terms.names]

    @property
    def slopes(self) -> list[str]:
        """The labels of its coefficients other than an intercept. A λ is not among them."""
        if self.terms is None or self.is_epidemic:
            return []
        return self.labels[self.terms.has_intercept :]

    @property
    def variable(self) -> str:
        """The ArviZ variable that it belongs to. The cuts together make one."""
        return self.name if self.terms else self.name.partition("[")[0]

    @property
    def is_shared(self) -> bool:
        """Whether it adds to every response. Its `linear_predictor` is then `family.size`."""
        return isinstance(self.terms, SharedTerms)

    @property
    def is_epidemic(self) -> bool:
        """Whether it holds the λ's of a response's epidemic terms."""
        return bool(self.parameter and self.parameter.is_epidemic)

    @property
    def is_rate(self) -> bool:
        """Whether an exposure or an offset applies to it."""
        return self.parameter is None or self.parameter.is_rate

    @property
    def link(self) -> Link | None:
        """The link function of its formula, with "log" for any response."""
        return self.parameter.link if self.parameter else "log"


def safe_name(name: str) -> str:
    """A name that netCDF can hold, which reserves the slash."""
    return printable(name).replace("/", "_")


def arrange(
    family: Family,
    responses: Mapping[str, Terms],
    others: Mapping[str, Terms],
    shared: SharedTerms | None,
    epidemic: Mapping[int, Terms],
) -> list[Block]:
    """The blocks in label order: responses, what they share, epidemic and zero parts, the rest.

    `epidemic` holds the epidemic terms by the position of their response.
    """
    blocks: list[Block] = []

    def add(name: str, k: int, terms: Terms | None, parameter: Parameter | None) -> None:
        first = blocks[-1].span.stop if blocks else 0
        size = len(terms.names) if terms else 1
        blocks.append(Block(name, k, slice(first, first + size), terms, parameter))

    for k, (response, terms) in enumerate(responses.items()):
        add(safe_name(f"beta_{response}"), k, terms, None)
    if shared:
        if "shared" in responses:
            raise InputError("A response named 'shared' cannot go with shared(). Rename it.")
        add("beta_shared", family.size, shared, None)
    for parameter in sorted(family.parameters, key=lambda p: (not p.is_epidemic, not p.of_zeros)):
        if parameter.is_epidemic and parameter.response is not None:
            name = safe_name(f"epidemic_{list(responses)[parameter.response]}")
            add(name, family.position_of(parameter.name), epidemic[parameter.response], parameter)
            continue
        own = others.get(parameter.name)
        is_linked = own and parameter.link != "identity"
        name = f"{parameter.link}_{parameter.name}" if is_linked else parameter.name
        add(name, family.position_of(parameter.name), own, parameter)
    return blocks
