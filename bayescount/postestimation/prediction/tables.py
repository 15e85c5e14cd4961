"""The tables behind `Result.predict` and `Result.simulate`."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.errors import InputError, choose, require_count, require_fraction, unknown
from bayescount.families import without_epidemic
from bayescount.families.base import Family
from bayescount.postestimation.prediction.averaging import IntegrandShape, TrapezoidRule
from bayescount.postestimation.prediction.incomplete import stacked_index
from bayescount.postestimation.prediction.intervals import Quantity, count_interval, interval_of
from bayescount.postestimation.prediction.predictive import Predictive, Probabilities
from bayescount.support.compilation import Array
from bayescount.support.display import ordered_index

_OF_SEVERAL = ("joint_pmf", "correlation", "conditional")
KINDS = ("mean", "variance", "zero", "pmf", "parameters", *_OF_SEVERAL)


def _known_counts(predictive: Predictive, given: Any) -> dict[int, int]:
    """The counts of all responses but one, by their positions."""
    responses = predictive.design.responses
    if not isinstance(given, Mapping) or len(given) != len(responses) - 1:
        example = dict.fromkeys(responses[:-1], 2)
        raise InputError(f"kind='conditional' needs every count but one, as in given={example}.")
    given = {str(name): count for name, count in given.items()}
    for name, count in given.items():
        if name not in responses:
            raise unknown("response", name, responses)
        require_count("The given count", count, least=0)
    return {responses.index(name): count for name, count in given.items()}


def _with_ends(
    predictive: Predictive, table: pd.DataFrame, quantity: Quantity, alpha: float | None
) -> pd.DataFrame:
    """A table of probabilities, and for an interval its ends, under an outer level of columns."""
    if alpha is None:
        return table
    depends_on = range(predictive.family.size)
    ends = interval_of(predictive, quantity, depends_on, table.shape[1], "logit", alpha)
    lower, upper = (pd.DataFrame(end, columns=table.columns) for end in ends)
    return pd.concat({"probability": table, "lower": lower, "upper": upper}, axis=1)


def _beside(names: Sequence[str], values: Sequence[Array], ends: Sequence[Any]) -> pd.DataFrame:
    """A column for each name, followed by any ends of its interval."""
    suffixes = ("", "_lower", "_upper")
    return pd.DataFrame(
        {
            name + suffix: column
            for name, value, own in zip(names, values, ends, strict=True)
            for suffix, column in zip(suffixes, [value, *own], strict=False)
        }
    )


def _conditional(
    predictive: Predictive, given: Any, max_count: int | None, alpha: float | None
) -> pd.DataFrame:
    """The conditional pmf of one response, given the others' counts.

    It is the joint pmf over its sum, which is extended until it stops growing.
    """
    responses, known = predictive.design.responses, _known_counts(predictive, given)
    [other] = set(range(len(responses))) - set(known)
    largest = max(predictive.largest_count(other), max_count or 0)
    for _ in range(6):  # a large given count moves the other one beyond its usual range
        axes = [[known[j]] if j in known else range(largest + 1) for j in range(len(responses))]
        joint = predictive.joint(axes)
        total = joint.sum(axis=1, keepdims=True)
        if (joint[:, -1:] * largest < 1e-6 * total).all():
            break
        largest = 2 * largest + sum(known.values())
    if len(known) == 1:  # its marginal pmf is exact, however heavy the other's tail
        [(response, count)] = known.items()
        total = predictive.marginal(response, count)[:, -1:]
    if (total < 1e-290).any():
        raise InputError(f"{dict(given)} has probability 0 in some row, to machine precision.")
    shown = slice(None if max_count is None else max_count + 1)
    pmf = Probabilities.joint(predictive.family, axes)

    def quantity(rows: Predictive, point: Array) -> Array:
        both = pmf(rows, point)
        return np.asarray(both / both.sum(axis=1, keepdims=True))[:, shown]

    table = pd.DataFrame((joint / total)[:, shown]).rename_axis(columns=responses[other])
    return _with_ends(predictive, table, quantity, alpha)


def _pmf(
    predictive: Predictive, max_count: int | None, joint: bool, alpha: float | None
) -> pd.DataFrame:
    responses, family = predictive.design.responses, predictive.family
    largest_counts = [
        predictive.largest_count(j)
        if max_count is None or family.response_type.levels
        else max_count
        for j in range(len(responses))
    ]
    if joint:
        axes = [range(largest + 1) for largest in largest_counts]
        parts = [Probabilities.joint(family, axes)]
        columns = pd.MultiIndex.from_product(axes, names=responses)
    else:
        parts = [
            Probabilities.marginal(family, j, largest) for j, largest in enumerate(largest_counts)
        ]
        keys = [
            (name, n)
            for name, largest in zip(responses, largest_counts, strict=True)
            for n in range(largest + 1)
        ]
        columns = ordered_index(keys, ["response", "count"])
        if len(responses) == 1:
            columns = pd.Index(
                family.response_type.levels or range(largest_counts[0] + 1), name=responses[0]
            )

    def quantity(rows: Predictive, point: Array) -> Array:
        return np.hstack([pmf(rows, point) for pmf in parts])

    table = pd.DataFrame(np.hstack(list(map(predictive.probabilities, parts))), columns=columns)
    return _with_ends(predictive, table, quantity, alpha)


def _zeros(predictive: Predictive, alpha: float | None) -> pd.DataFrame:
    responses = predictive.design.responses
    parts = [Probabilities.marginal(predictive.family, j, 0) for j in range(len(responses))]
    values = [predictive.probabilities(pmf)[:, 0] for pmf in parts]
    depends_on = [predictive.linear_predictors_of([j]) for j in range(len(responses))]
    ends = [
        interval_of(predictive, part, positions, 1, "logit", alpha)[..., 0] if alpha else ()
        for part, positions in zip(parts, depends_on, strict=True)
    ]
    return _beside(responses, values, ends)


def _parameter(k: int, rows: Predictive, point: Array) -> Array:
    is_log = without_epidemic(rows.family).takes_log_means and k < rows.family.responses

    def value(arguments: Array) -> Array:
        column = rows.family.combined(*arguments.T)[k][:, None]
        return np.asarray(np.exp(column) if is_log else column)

    return TrapezoidRule(rows.linear, point, [k], IntegrandShape()).average(value)


def _sources(family: Family, k: int) -> list[int]:
    """The linear predictors behind an argument: its own, and that of any epidemic part."""
    parameters = enumerate(family.parameters, family.responses)
    return [k, *(at for at, each in parameters if each.is_epidemic and each.response == k)]


def _parameters(predictive: Predictive, alpha: float | None) -> pd.DataFrame:
    """The family's arguments, by the names that its distribution gives them.

    A mean or a rate includes its epidemic part.
    """
    family = without_epidemic(predictive.family)
    has_rates = family.response_type.has_rates
    stem = ("mu" if family.takes_log_means else "lambda") if has_rates else "eta"
    names = [f"{stem}{j + 1}" for j in range(family.responses)] if family.responses > 1 else [stem]
    scales = ["log" if has_rates else "identity"] * family.responses
    for parameter in family.parameters:
        names.append(parameter.name)
        can_be_negative = parameter.link == "log" and parameter.lower < 0
        scales.append("identity" if can_be_negative else parameter.link or "identity")
    quantities = [partial(_parameter, k) for k in range(family.size)]
    values = [predictive.uncertainty.average(partial(q, predictive))[:, 0] for q in quantities]
    ends = [
        interval_of(predictive, quantity, _sources(predictive.family, k), 1, scale, alpha)[..., 0]
        if alpha
        else ()
        for k, (quantity, scale) in enumerate(zip(quantities, scales, strict=True))
    ]
    return _beside(names, values, ends)


def _correlations(predictive: Predictive) -> pd.DataFrame:
    """A column for each pair of responses. A single pair's column is called correlation."""
    names, covariance = predictive.design.responses, predictive.moments()[1]
    columns = {
        f"{names[j]}|{names[k]}": covariance[j, k]
        / np.sqrt(np.maximum(covariance[j, j] * covariance[k, k], 1e-300))
        for j, k in combinations(range(len(names)), 2)
    }
    table = pd.DataFrame(columns)
    return table.set_axis(["correlation"], axis=1) if len(columns) == 1 else table


def _means(predictive: Predictive, alpha: float | None, of: str) -> pd.DataFrame:
    responses = predictive.design.responses
    if alpha is None:
        return pd.DataFrame(predictive.mean().T, columns=responses)
    if of == "mean":
        mean, _, lower, upper = predictive.mean_interval(alpha)
        return _beside(responses, list(mean), list(zip(lower, upper, strict=True)))
    predictive.family.require_distribution("An interval for a new count")
    means = list(predictive.mean())
    ends = [count_interval(predictive, j, mean, alpha) for j, mean in enumerate(means)]
    return _beside(responses, means, ends)


def predict(
    predictive: Predictive,
    kind: str,
    interval: float | None,
    max_count: int | None,
    given: Any,
    of: str,
) -> pd.DataFrame:
    """The table behind `Result.predict`, without its index."""
    responses, of = predictive.design.responses, choose("value of of", of, ["mean", "count"], {})
    if kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    if kind in _OF_SEVERAL and len(responses) == 1:
        raise InputError(f"kind={kind!r} needs a model with two responses or more.")
    if interval is not None and kind in ("variance", "correlation"):
        raise InputError("interval= applies to means, probabilities and parameters.")
    if of == "count" and (kind != "mean" or interval is None):
        raise InputError("of='count' goes with a coverage such as interval=0.95, and no kind=.")
    if given is not None and kind != "conditional":
        raise InputError("given= applies to kind='conditional' only.")
    if max_count is not None:
        require_count("max_count", max_count, least=0)
    if interval is not None:
        require_fraction("interval", interval)
    if patterns := predictive.covariate_patterns():
        table = predict(predictive.take(patterns.firsts), kind, interval, max_count, given, of)
        cells = len(patterns.of_rows) * table.shape[1]
        limits.require_within(cells, limits.TABLE_CELLS, "Predicted numbers", "Predict fewer rows.")
        return table.take(patterns.of_rows)
    alpha = None if interval is None else 1 - interval
    match kind:
        case "conditional":
            return _conditional(predictive, given, max_count, alpha)
        case "pmf" | "joint_pmf":
            return _pmf(predictive, max_count, kind == "joint_pmf", alpha)
        case "zero":
            return _zeros(predictive, alpha)
        case "parameters":
            return _parameters(predictive, alpha)
        case "variance":
            return pd.DataFrame(predictive.variances()[1].T, columns=responses)
        case "correlation":
            return _correlations(predictive)
    return _means(predictive, alpha, of)


def simulate(
    predictive: Predictive, draws: int | None, generator: np.random.Generator
) -> pd.DataFrame:
    """The table behind `Result.simulate`."""
    design, index, count = predictive.design, predictive.index, 1 if draws is None else draws
    require_count("draws", count)
    limits.require_within(count * len(index), limits.TABLE_CELLS, "Simulated rows", "Draw fewer.")
    y = predictive.simulate(generator, count)
    table = pd.DataFrame(y, stacked_index(index, draws), design.responses)
    if design.response_type.is_ordinal:
        table[table.columns[0]] = design.ordinal_values(y[:, 0])
    return table
