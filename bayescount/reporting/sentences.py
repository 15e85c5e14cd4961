"""What a fit says of each predictor, in words.

Each sentence compares two adjusted means, and so is true whatever the terms. A step of a fixed
size is used only where its rate ratio is the same everywhere.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.design.formulas.grammar import Term
from bayescount.design.formulas.sharing import is_shared
from bayescount.errors import InputError, collected, listing
from bayescount.postestimation.margins.cells import levels_of, shown_values
from bayescount.postestimation.margins.means import shown
from bayescount.results.base import Result, fit_of

#: A category with more levels than this gets no sentences, and does not stratify others.
MOST_LEVELS = 8


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.columns}


def _interacting_predictors(design: Design, name: str) -> list[str]:
    """The other predictors that are in a term with the named one."""
    sides = design.equations.every_side
    terms = (_columns(t) for side in sides for t in side.terms if len(t) > 1 or not is_shared(t[0]))
    return sorted({other for term in terms if name in term for other in term} - {name})


def _has_constant_rate_ratio(design: Design, name: str) -> bool:
    """Whether a predictor only multiplies the means, through a term of its own."""
    family, equations = design.family, design.equations
    is_hurdle = "hurdle" in family.name
    elsewhere = [*equations.others.values(), *(each.term.right for each in equations.groups)]
    used = {n for side in elsewhere for term in side.terms for n in _columns(term)}
    used |= {n for scales in equations.scales for scale in scales for n in scale.expression.columns}
    return (
        family.takes_log_means
        and not is_hurdle
        and not equations.epidemic
        and not family.response_type.is_truncated
        and name not in used
        and not _interacting_predictors(design, name)
    )


def _is_linear(design: Design, name: str) -> bool:
    terms = (
        term
        for side in design.equations.every_side
        for term in side.terms
        if name in _columns(term)
    )
    return design.variable(name).kind == "number" and all(
        factor.column is not None or factor.label == f"shared({name})"
        for term in terms
        for factor in term
    )


def _change(row: pd.Series) -> str:
    """A comparison in words, such as "12% higher (ratio 1.120, 95% interval 1.010 to 1.240)"."""
    value, is_ratio = row.iloc[0], "ratio" in row
    direction = "higher" if value >= is_ratio else "lower"
    size = (
        f"{100 * abs(value - 1):.3g}% {direction}" if is_ratio else f"{abs(value):.3g} {direction}"
    )
    if is_ratio and value >= 10:
        size = f"{value:.3g} times as high"
    ends = f"95% interval {row['lower']:.3f} to {row['upper']:.3f}"
    verdict = "; the data are also compatible with no association"
    if np.isnan(row["lower"]):
        ends, verdict = "with no interval", ""
    covers = row["lower"] <= is_ratio <= row["upper"]
    return f"{size} ({row.index[0]} {value:.3f}, {ends}){verdict * bool(covers)}"


def _compared(
    result: Result, name: str, step: str, values: list[Any], within: Mapping[str, Any]
) -> Iterator[str]:
    """A sentence for each response whose mean changes between two values of a predictor."""
    design = fit_of(result).design
    scale = design.response_type.effect_scale
    conditions = (f"{n} is {shown(v, shown_values(design, n))}" for n, v in within.items())
    where = f"Where {listing(conditions)}, " if within else ""
    opening = f"{where}{step}" if where else step[0].upper() + step[1:]
    try:
        with collected():  # a mean that is left out shows in the sentence
            table = result.pairwise(name, scale=scale, at={**within, name: values})
    except InputError:
        table = pd.DataFrame({scale: [np.nan] * len(design.responses), "upper": np.inf})
    for response, (_, row) in zip(design.responses, table.iterrows(), strict=True):
        subject = f"mean {'level ' * design.response_type.is_ordinal}of {response}"
        if np.isnan(row[scale]) or np.isinf(row["upper"]):
            yield f"{opening} has an association with the {subject} that cannot be estimated."
        elif row["lower"] != row["upper"]:  # it is not in this response's formula otherwise
            yield f"{opening} is associated with a {subject} that is {_change(row)}."


def _unit(design: Design, name: str) -> float:
    """A step whose rate ratio is readable: 1, or a power of 10 if the SD is far from 1."""
    sd = design.table.numbers(name, "A predictor").std()
    return 1.0 if 0.1 <= sd < 100 else float(10 ** np.floor(np.log10(sd)))


def _steps(design: Design, name: str) -> dict[str, list[Any]]:
    """Each change of a predictor in words, with the values before and after it."""
    if (levels := levels_of(design, name)) is not None:
        first, *later = levels
        return {
            f"being at level {shown(level, levels)} of {name}, against {shown(first, levels)},": [
                first,
                level,
            ]
            for level in later
        }
    values, is_linear = shown_values(design, name), _is_linear(design, name)
    low, middle, high = values[0], values[len(values) // 2], values[-1]
    if is_linear and _has_constant_rate_ratio(design, name):
        unit = _unit(design, name)
        size = "one unit" if unit == 1 else f"{unit:,.15g} units"
        return {f"{size} more of {name}": [middle, middle + unit]}
    ends = [(low, high)] if is_linear else [(low, middle), (middle, high)]
    return {
        f"going from {shown(a, values)} to {shown(b, values)} in {name}": [a, b]
        for a, b in ends
        if a != b
    }


def _strata(design: Design, name: str) -> list[dict[str, Any]]:
    """The strata within which to describe a predictor, or one empty stratum.

    They are the values of the first predictor that interacts with it and has few enough values.
    """
    for other_predictor in _interacting_predictors(design, name):
        values = shown_values(design, other_predictor)
        if levels_of(design, other_predictor) is None:
            values = list(dict.fromkeys([values[0], values[-1]]))
        if len(values) <= MOST_LEVELS:
            return [{other_predictor: value} for value in values]
    return [{}]


def over_time_cautions(design: Design) -> Iterator[str]:
    """What the sentences do not say of a model in which earlier counts drive later ones."""
    if design.equations.epidemic:
        yield (
            "The ratios here are of the whole mean, with its epidemic part. The exponential of a "
            "coefficient is the ratio of the endemic part alone, and is usually further from 1."
        )
    if design.table.history is not None and design.table.history.feedback:
        yield (
            "The earlier counts are held as they were, so these are changes within one step. A "
            "change that lasts also passes through the lagged counts to later steps."
        )


def sentences(result: Result) -> Iterator[str]:
    """Yield the sentences about each of a fit's predictors in turn."""
    design = fit_of(result).design
    for name in design.equations.predictors:
        if len(levels := levels_of(design, name) or ()) > MOST_LEVELS:
            yield f"{name} has {len(levels):,} levels, too many for words. See means()."
            continue
        is_time = design.timeline is not None and name == design.timeline.time
        if is_time and not levels and not _is_linear(design, name):
            # Two times would say little of a season, and could fall at the same point of it.
            yield f"{name} does not enter as a straight line. See the plot of the series."
            continue
        for within in _strata(design, name):
            for step, values in _steps(design, name).items():
                yield from _compared(result, name, step, values, within)
