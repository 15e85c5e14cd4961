"""Relative risks: each area's fitted rate, over a reference rate."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, kron

from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import Slopes
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

#: A posterior is thinned to about this many risks in all.
_MOST_DRAWN = 4 * 10**7


class _Pools(NamedTuple):
    """Each row's area, and the areas' names."""

    codes: Array
    index: pd.Index


def _pools(design: Design, by: Any) -> _Pools:
    groups = {group.name: group for group in design.groups}
    if by is None:
        by = next((name for name, group in groups.items() if group.field), "row")
    if isinstance(by, str) and by in groups:
        levels = groups[by].levels
        return _Pools(levels.codes, levels.labels[: levels.codes.max() + 1].rename(by))
    if by != "row":
        raise unknown("value of by", by, ["row", *groups])
    return _Pools(np.arange(len(design.table)), design.table.index)


def expected_counts(design: Design, reference: Any = None) -> Array:
    """(R, n): what each row's exposure would give at the reference rate, by default the overall."""
    if design.family.ordinal:
        raise InputError("Ordered levels have no relative risk. Use their means.")
    likelihood, weights = design.likelihood, design.frequencies
    offsets = np.array([likelihood.predictors.offset(j) for j in range(len(design.responses))])
    if reference is None:
        exposures = np.exp(offsets - offsets.max(axis=1, keepdims=True))
        return np.asarray(exposures * (weights @ likelihood.y / (exposures @ weights))[:, None])
    rates = list(reference) if isinstance(reference, list | tuple) else [reference] * len(offsets)
    is_rate = [isinstance(rate, Real) and 0 < float(rate) < np.inf for rate in rates]
    if len(rates) != len(offsets) or not all(is_rate):
        raise InputError(
            f"reference must be a rate above 0, or one for each response, not {reference!r}."
        )
    return np.asarray(np.exp(offsets) * np.array(rates, float)[:, None])


def relative_risks(fit: Fit, by: Any, reference: Any, alpha: float) -> pd.DataFrame:
    """The table behind `Result.relative_risks`."""
    design, uncertainty, fitted = fit.design, fit.uncertainty, Predictive.of(fit)
    (codes, index), responses = _pools(design, by), design.responses
    pooling = csr_array((design.frequencies, (codes, np.arange(len(codes)))))
    pooling = csr_array(kron(eye_array(len(responses)), pooling))
    expected = pooling @ expected_counts(design, reference).ravel()
    observed, to_risks = pooling @ fitted.counts().T.ravel(), csr_array(pooling / expected[:, None])
    most = max(_MOST_DRAWN // len(expected), 1000)

    def risks(point: Array) -> Array:
        return np.asarray(to_risks @ fitted.mean_at(point).ravel())

    def slopes(point: Array) -> Slopes:
        return fitted.mean_slopes(point).combined(to_risks)

    risk, _, lower, upper = uncertainty.summarise(risks, slopes, alpha, positive=True, most=most)
    columns = {"observed": observed, "expected": expected, "raw": observed / expected}
    columns |= {"risk": risk, "lower": lower, "upper": upper}
    if uncertainty.draws is not None:
        columns["probability"] = uncertainty.average(lambda point: risks(point) > 1, most)
    table = pd.DataFrame(columns, index[np.tile(np.arange(len(index)), len(responses))])
    if len(responses) == 1:
        return table
    each = {name: table[j * len(index) : (j + 1) * len(index)] for j, name in enumerate(responses)}
    return pd.concat(each, names=["response"])
