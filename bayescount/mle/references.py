"""The null distributions of G² and W."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.errors import listing
from bayescount.support.display import HypothesisTest

#: With fewer observations than this for each parameter, χ² is too liberal: see docs/benchmarks.md.
_ENOUGH_ROWS = 10


def small_sample_notes(design: Design) -> list[str]:
    """A note, if there are too few rows for the asymptotic χ² and z.

    The fault lies mostly in a dispersion that is estimated too low, so a Poisson fit gets none.
    """
    size = len(design.parameters)
    if design.nobs >= _ENOUGH_ROWS * size or not (design.family.parameters or design.groups):
        return []
    return [
        f"A sample of {design.nobs:,} is too small for χ² and z with {size:,} parameters: p-values "
        "tend to be too low, and intervals too short. Use lr_test(method='bootstrap'), or sample()."
    ]


class BoundaryParameter(NamedTuple):
    """A parameter that a null hypothesis puts on the boundary of its range."""

    name: str
    #: The other parameters that are then unidentified, in words, or "" if there are none.
    vanishing: str = ""

    @classmethod
    def of_block(cls, design: Design, block: Block) -> "BoundaryParameter":
        """The record for the family's parameter that a block describes."""
        name = block.parameter.name if block.parameter else block.name
        needing = listing(p.name for p in design.family.parameters if p.needs == name)
        return cls(block.name, needing or f"the coefficients of {block.name}" * bool(block.terms))

    @classmethod
    def at(cls, design: Design, position: int) -> "BoundaryParameter":
        """The record for the constant, the λ or the random effect's SD at a position."""
        parameters = design.parameters
        is_epidemic = any(parameters.labels[position] in b.labels for b in parameters.epidemic)
        if is_epidemic or parameters.group_of(position) is not None:
            return cls(parameters.labels[position])
        block = next(block for block in parameters.blocks if block.span.start == position)
        return cls.of_block(design, block)


class Restriction(NamedTuple):
    """What a null hypothesis removes."""

    df: int
    on_boundary: Sequence[BoundaryParameter]
    #: Labels that it leaves free, but whose estimates lie on the boundary or diverge.
    irregular: Sequence[str] = ()


class _Reference(NamedTuple):
    """The distribution of G² or W: χ², or q times F if the covariance has degrees of freedom."""

    denominator_df: int | None

    @property
    def symbol(self) -> str:
        return "χ²" if self.denominator_df is None else "F"

    def name(self, df: int) -> str:
        return f"χ²({df})" if self.denominator_df is None else f"F({df}, {self.denominator_df})"

    def tail(self, df: int, chi_square: float) -> float:
        if self.denominator_df is None:
            return float(chdtrc(df, chi_square))
        return float(fdtrc(df, self.denominator_df, chi_square / df))


def _obstacle(null: Restriction) -> str | None:
    """Why no mixture holds for a null hypothesis on the boundary, or None if one does."""
    if len(null.on_boundary) > 1:
        names = listing(parameter.name for parameter in null.on_boundary)
        return f"several parameters ({names}) are on their limits at once"
    if null.on_boundary[0].vanishing:
        return f"{null.on_boundary[0].vanishing} would mean nothing"
    if null.irregular:
        return f"another estimate ({listing(null.irregular)}) is on a limit or infinite too"
    return None


def chi_square_test(
    name: str, chi_square: float, null: Restriction, denominator_df: int | None = None
) -> HypothesisTest:
    """Refer G² or W to χ², or on the boundary to the mixture of Self and Liang (1987).

    With `denominator_df`, F takes the place of χ², and the statistic is divided by its own df.
    """
    df, reference = null.df, _Reference(denominator_df)
    statistic = chi_square if denominator_df is None else chi_square / df
    symbol, tail = reference.symbol, reference.tail(df, chi_square)
    advice = "Use lr_test(..., method='bootstrap')."
    if not null.on_boundary:
        caution = (
            f"With {listing(null.irregular)} on a limit or infinite, {symbol} is only a rough "
            f"guide. {advice}"
        )
        notes = (caution,) if null.irregular else ()
        return HypothesisTest(name, statistic, df, tail, reference.name(df), notes)
    if obstacle := _obstacle(null):
        note = (
            f"Under the null {obstacle}, so {symbol} and the ½{symbol} mixture are not valid. "
            f"{advice}"
        )
        return HypothesisTest(name, statistic, df, np.nan, "none", (note,))
    fewer = reference.tail(df - 1, chi_square) if df > 1 else 0.0
    pvalue = (fewer + tail) / 2 if chi_square > 1e-9 else 1.0
    mixture = f"½{reference.name(df - 1)} + ½{reference.name(df)} mixture"
    note = (
        f"{null.on_boundary[0].name} is on its limit under the null hypothesis, so this mixture "
        f"replaces {symbol}."
    )
    return HypothesisTest(name, statistic, df, pvalue, mixture, (note,))


def f_test(name: str, chi_square: float, df: int, residual_df: int) -> HypothesisTest:
    """Refer a χ² statistic that is scaled by an estimated dispersion to the F distribution."""
    return chi_square_test(name, chi_square, Restriction(df, ()), residual_df)
