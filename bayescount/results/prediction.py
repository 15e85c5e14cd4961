"""The tables behind `Result.predict` and `Result.simulate`."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.errors import InputError, require_count, require_fraction, unknown
from bayescount.results.predictive import Predictive

_OF_SEVERAL = ("joint_pmf", "correlation", "conditional")
KINDS = ("mean", "variance", "zero", "pmf", *_OF_SEVERAL)


def _known_counts(predictive: Predictive, given: Any) -> dict[int, int]:
    """The counts of all responses but one, by their positions."""
    responses = predictive.design.responses
    if not isinstance(given, Mapping) or len(given) != len(responses) - 1:
        example = dict.fromkeys(responses[:-1], 2)
        raise InputError(f"kind='conditional' needs every count but one, as in given={example}.")
    for name, count in given.items():
        if name not in responses:
            raise unknown("response", name, responses)
        require_count("The given count", count, least=0)
    return {responses.index(name): count for name, count in given.items()}


def _conditional(predictive: Predictive, given: Any, max_count: int | None) -> pd.DataFrame:
    """The joint probabilities over their sum, which is taken further until it stops growing."""
    responses, known = predictive.design.responses, _known_counts(predictive, given)
    [other] = set(range(len(responses))) - set(known)
    largest = max(predictive.reach(other), max_count or 0)
    for _ in range(6):  # a large given count moves the other one beyond its usual reach
        axes = [[known[j]] if j in known else range(largest + 1) for j in range(len(responses))]
        joint = predictive.joint(axes)
        total = joint.sum(axis=1, keepdims=True)
        if (joint[:, -1:] * largest < 1e-6 * total).all():
            break
        largest = 2 * largest + sum(known.values())
    if len(known) == 1:  # its margin is exact, however heavy the other's tail
        [(response, count)] = known.items()
        total = predictive.marginal(response, count)[:, -1:]
    if (total < 1e-290).any():
        raise InputError(f"{dict(given)} has probability 0 in some row, to machine precision.")
    pmf = (joint / total)[:, : None if max_count is None else max_count + 1]
    return pd.DataFrame(pmf).rename_axis(columns=responses[other])


def _pmf(predictive: Predictive, max_count: int | None, joint: bool) -> pd.DataFrame:
    responses, levels = predictive.design.responses, predictive.family.levels
    tops = [
        predictive.reach(j) if max_count is None or levels else max_count
        for j in range(len(responses))
    ]
    if joint:
        axes = [range(top + 1) for top in tops]
        cells = predictive.joint(axes)
        return pd.DataFrame(cells, columns=pd.MultiIndex.from_product(axes, names=responses))
    tables = {
        name: pd.DataFrame(predictive.marginal(j, tops[j]), columns=levels or None)
        for j, name in enumerate(responses)
    }
    if len(tables) > 1:
        return pd.concat(tables, axis=1, names=["response", "count"])
    return tables[responses[0]].rename_axis(columns=responses[0])


def _correlations(predictive: Predictive) -> pd.DataFrame:
    """A column for every two responses. A lone one needs no names."""
    names, covariance = predictive.design.responses, predictive.moments()[1]
    columns = {
        f"{names[j]}|{names[k]}": covariance[j, k]
        / np.sqrt(np.maximum(covariance[j, j] * covariance[k, k], 1e-300))
        for j, k in combinations(range(len(names)), 2)
    }
    table = pd.DataFrame(columns)
    return table.set_axis(["correlation"], axis=1) if len(columns) == 1 else table


def _means(predictive: Predictive, interval: float | None) -> pd.DataFrame:
    responses = predictive.design.responses
    if interval is None:
        return pd.DataFrame(predictive.mean().T, columns=responses)
    require_fraction("interval", interval)
    mean, _, lower, upper = predictive.mean_interval(1 - interval)
    ends = {"": mean, "_lower": lower, "_upper": upper}
    return pd.DataFrame(
        {name + end: v[j] for j, name in enumerate(responses) for end, v in ends.items()}
    )


def predict(
    predictive: Predictive, kind: str, interval: float | None, max_count: int | None, given: Any
) -> pd.DataFrame:
    """The table behind `Result.predict`, without its index."""
    responses = predictive.design.responses
    if kind not in KINDS:
        raise unknown("kind", kind, KINDS)
    if kind in _OF_SEVERAL and len(responses) == 1:
        raise InputError(f"kind={kind!r} needs a model with two responses or more.")
    if interval is not None and kind != "mean":
        raise InputError("interval= applies to kind='mean' only.")
    if given is not None and kind != "conditional":
        raise InputError("given= applies to kind='conditional' only.")
    if max_count is not None:
        require_count("max_count", max_count, least=0)
    match kind:
        case "conditional":
            return _conditional(predictive, given, max_count)
        case "pmf" | "joint_pmf":
            return _pmf(predictive, max_count, joint=kind == "joint_pmf")
        case "zero":
            zeros = [predictive.marginal(j, 0)[:, 0] for j in range(len(responses))]
            return pd.DataFrame(np.transpose(zeros), columns=responses)
        case "variance":
            return pd.DataFrame(predictive.moments()[1].diagonal(), columns=responses)
        case "correlation":
            return _correlations(predictive)
    return _means(predictive, interval)


def simulate(
    predictive: Predictive, draws: int | None, generator: np.random.Generator
) -> pd.DataFrame:
    """The table behind `Result.simulate`."""
    design, index, count = predictive.design, predictive.index, 1 if draws is None else draws
    require_count("draws", count)
    limits.require_within(count * len(index), limits.TABLE_CELLS, "Simulated rows", "Draw fewer.")
    y = predictive.draw(generator, count)
    if draws is not None:
        index = pd.concat(dict.fromkeys(range(count), pd.Series(0, index)), names=["draw"]).index
    table = pd.DataFrame(y, index, design.responses)
    if design.family.ordinal:
        table[table.columns[0]] = design.ordinal_values(y[:, 0])
    return table
