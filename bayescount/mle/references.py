"""The null distributions of G² and W."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from bayescount.design.blocks import Block
from bayescount.design.design import Design
from bayescount.errors import listing
from bayescount.support.display import HypothesisTest

#: With fewer observations than this for each parameter, χ² is too kind: see docs/benchmarks.md.
_ENOUGH_ROWS = 10


def small_sample_notes(design: Design) -> list[str]:
    """A statement, if there are too few rows for χ² and z.

    The fault lies mostly in a dispersion that is estimated too low, so a Poisson fit gets none.
    """
    size = len(design.parameters)
    if design.nobs >= _ENOUGH_ROWS * size or not (design.family.parameters or design.groups):
        return []
    return [
        f"A sample of {design.nobs:,} is too small for χ² and z with {size:,} parameters: p-values "
        "tend to be too low, and intervals too short. Use lr_test(method='bootstrap'), or sample()."
    ]


class Limited(NamedTuple):
    """A parameter that a null hypothesis puts on the end of its range."""

    name: str
    #: What would then mean nothing, if anything.
    vanishing: str = ""

    @classmethod
    def of_block(cls, design: Design, block: Block) -> "Limited":
        """A parameter of the family."""
        name = block.parameter.name if block.parameter else block.name
        needing = listing(p.name for p in design.family.parameters if p.needs == name)
        return cls(block.name, needing or f"the coefficients of {block.name}" * bool(block.terms))

    @classmethod
    def at(cls, design: Design, position: int) -> "Limited":
        """A constant, or a group effect's SD."""
        parameters = design.parameters
        if parameters.group_of(position) is not None:
            return cls(parameters.labels[position])
        block = next(block for block in parameters.blocks if block.span.start == position)
        return cls.of_block(design, block)


class Restriction(NamedTuple):
    """What a null hypothesis removes."""

    df: int
    on_limit: Sequence[Limited]
    #: Labels that it leaves free, but whose estimates lie on a limit or run to infinity.
    irregular: Sequence[str] = ()


def chi_square_test(name: str, statistic: float, null: Restriction) -> HypothesisTest:
    """Refer G² or W to χ², or on a limit to the mixture of Self and Liang (1987)."""
    df, limit_names = null.df, listing(limited.name for limited in null.on_limit)
    advice = "Use lr_test(..., method='bootstrap')."
    if not null.on_limit:
        caution = (
            f"With {listing(null.irregular)} on a limit or infinite, χ² is only a rough guide."
        )
        notes = (f"{caution} {advice}",) if null.irregular else ()
        return HypothesisTest(name, statistic, df, float(chdtrc(df, statistic)), f"χ²({df})", notes)

    if len(null.on_limit) > 1:
        obstacle = f"several parameters ({limit_names}) are on their limits at once"
    elif null.on_limit[0].vanishing:
        obstacle = f"{null.on_limit[0].vanishing} would mean nothing"
    elif null.irregular:
        obstacle = f"another estimate ({listing(null.irregular)}) is on a limit or infinite too"
    else:
        fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic <= 1e-9)
        pvalue = float(fewer + chdtrc(df, statistic)) / 2 if statistic > 1e-9 else 1.0
        note = (
            f"{limit_names} is on its limit under the null hypothesis, so this mixture replaces χ²."
        )
        return HypothesisTest(
            name, statistic, df, pvalue, f"½χ²({df - 1}) + ½χ²({df}) mixture", (note,)
        )
    note = f"Under the null {obstacle}, so χ² and the ½χ² mixture are not valid. {advice}"
    return HypothesisTest(name, statistic, df, np.nan, "none", (note,))


def f_test(name: str, chi_square: float, df: int, residual_df: int) -> HypothesisTest:
    """Refer a χ² statistic that is scaled by an estimated dispersion to the F distribution."""
    statistic = chi_square / df
    pvalue = float(fdtrc(df, residual_df, statistic))
    return HypothesisTest(name, statistic, df, pvalue, f"F({df}, {residual_df})")
