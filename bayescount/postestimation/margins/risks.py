"""Relative risks: each area's fitted rate, over a reference rate."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, kron

from bayescount.design.data.labels import unified
from bayescount.design.design import Design
from bayescount.design.fitted_rows import FittedRows
from bayescount.errors import InputError, printable, unknown
from bayescount.families import fully_observed
from bayescount.fits.default_search import find_maximum
from bayescount.fits.fit import Estimate, Fit
from bayescount.fits.uncertainty import Jacobian
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array

#: A posterior is thinned to about this many risks in all.
_MOST_DRAWN = 4 * 10**7


class Pools(NamedTuple):
    """Sets of rows that get one value each: each row's set, and the sets' names."""

    codes: Array
    index: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> "Pools":
        """Pool the rows by a column's values, in the order of those values."""
        coded = pd.Categorical(unified(column)).remove_unused_categories()
        if (coded.codes < 0).any():
            raise InputError(f"{column.name or 'by'} has a missing value, in a row of the fit.")
        return cls(np.asarray(coded.codes, int), coded.categories.rename(column.name))


class ReferenceCounts(NamedTuple):
    """The counts (R, n) that the fitted rows are compared with."""

    #: What each row's exposure would give at the reference rate.
    expected: Array
    #: What each row's fitted mean is divided by, to give its relative risk.
    baseline: Array


def pools_by(design: Design, source: pd.DataFrame | None, by: Any) -> Pools:
    """Pool the fitted rows by a grouping or by a column, or leave each row on its own.

    With `by=None` they are pooled by the grouping that has an adjacency graph, if there is one.
    """
    groups = {group.name: group for group in design.groups}
    if by is None:
        by = next(
            (name for name, group in groups.items() if group.structure.adjacency is not None), "row"
        )
    if isinstance(by, str) and printable(by) in groups:
        levels = groups[printable(by)].levels
        return Pools(levels.codes, levels.labels[: levels.codes.max() + 1].rename(by))
    if isinstance(by, str) and by == "row":
        return Pools(np.arange(len(design.table)), design.table.index)
    fitted = FittedRows.of(design, source)
    known = ["row", *groups, *fitted.table.columns, *filter(None, fitted.table.index.names)]
    if isinstance(by, str) and by not in known and not fitted.is_partial:
        raise unknown("value of by", by, dict.fromkeys(known))
    return Pools.of(fitted.column("by", by))


def _log_exposures(design: Design) -> Array:
    """Each response's offsets, of shape (R, n)."""
    predictors = design.likelihood.predictors
    return np.array([predictors.offset(j) for j in range(len(design.responses))])


def _at_one_rate(design: Design) -> Predictive:
    """The fitted rows under the same family with intercepts alone, and no random effects."""
    equations = design.equations._replace(groups=(), epidemic={}).intercepts_only(design.family)
    null = design.variant(design.family.name, equations)
    return Predictive.of(Estimate.of(null, find_maximum(null)))


def _at_overall_rate(fitted: Predictive) -> Array:
    """The expected counts (R, n) by indirect standardisation: the total, shared by exposure.

    A truncated or a hurdle mean is not proportional to the exposure. There the expected counts are
    the means of the model that gives every row one rate.
    """
    design, offsets = fitted.design, _log_exposures(fitted.design)
    weights, exposures = design.weights.values, np.exp(offsets - offsets.max(axis=1, keepdims=True))
    shared = exposures * (weights @ fitted.counts() / (exposures @ weights))[:, None]
    is_nonlinear = design.response_type.is_truncated or "hurdle" in design.family.name
    if not is_nonlinear or (exposures == 1).all():
        return np.asarray(shared)
    means = _at_one_rate(design).mean()
    rates = means / exposures
    is_proportional = np.isclose(rates, rates[:, :1], rtol=1e-9, atol=0).all(axis=1)
    return np.where(is_proportional[:, None], shared, means)


def _at_rates(design: Design, reference: Any) -> Array:
    """The mean counts (R, n) at given rates. Under truncation, they are the truncated means."""
    count = len(design.responses)
    if isinstance(reference, Mapping | pd.Series):
        by_name = dict(reference.items())
        reference = [by_name.get(name) for name in design.responses]
    rates = list(reference) if isinstance(reference, list | tuple) else [reference] * count
    is_rate = [isinstance(rate, Real) and 0 < float(rate) < np.inf for rate in rates]
    if len(rates) != count or not all(is_rate):
        raise InputError(
            f"reference must be a rate above 0, or one for each response, not {reference!r}."
        )
    means = np.exp(_log_exposures(design)) * np.array(rates, float)[:, None]
    if not design.response_type.is_truncated:
        return np.asarray(means)
    null = _at_one_rate(design)
    point = null.uncertainty.point
    [untruncated] = fully_observed(design.family).moments.mean(*null.linear.arguments(point).T)
    shift = np.zeros_like(null.linear.at(point))
    shift[0] = np.log(means[0] / untruncated)
    return null.shifted(shift).mean()


def reference_counts(
    fitted: Predictive, reference: Any = None, is_local: bool = False
) -> ReferenceCounts:
    """The counts at a reference rate, by default the overall one.

    Toward the overall rate, a censored count stands at its expected value within its range.

    The means of a Poisson fit add up to the counts, and random effects or local estimates hold any
    family's close to them. The means of other fits can miss by several percent, which would raise
    or lower every area's risk. So their baseline is at the overall fitted rate, not the crude one.
    """
    design = fitted.design
    if not design.response_type.has_rates:
        raise InputError("Ordered levels have no relative risk. Use their means.")
    expected = _at_overall_rate(fitted) if reference is None else _at_rates(design, reference)
    if reference is not None or design.groups or is_local:
        return ReferenceCounts(expected, expected)
    weights = design.weights.values
    fitted_to_crude = fitted.mean() @ weights / (expected @ weights)
    return ReferenceCounts(expected, expected * fitted_to_crude[:, None])


def relative_risks(fit: Fit, pools: Pools, reference: Any, alpha: float) -> pd.DataFrame:
    """The table behind `Result.relative_risks`."""
    design, uncertainty, fitted = fit.design, fit.uncertainty, Predictive.of(fit)
    (codes, index), responses = pools, design.responses
    pooling = csr_array((design.weights.frequencies, (codes, np.arange(len(codes)))))
    pooling = csr_array(kron(eye_array(len(responses)), pooling))
    by_row, baseline = reference_counts(fitted, reference)
    observed, expected = pooling @ fitted.counts().T.ravel(), pooling @ by_row.ravel()
    to_risks = csr_array(pooling / (pooling @ baseline.ravel())[:, None])
    most = max(_MOST_DRAWN // len(expected), 1000)

    def risks(point: Array) -> Array:
        return np.asarray(to_risks @ fitted.mean_at(point).ravel())

    def jacobian(point: Array) -> Jacobian:
        return fitted.mean_jacobian(point).combined(to_risks)

    risk, _, lower, upper = uncertainty.summarise(risks, jacobian, alpha, positive=True, most=most)
    columns = {"observed": observed, "expected": expected, "raw": observed / expected}
    columns |= {"risk": risk, "lower": lower, "upper": upper}
    if uncertainty.draws is not None:
        columns["probability"] = uncertainty.average(lambda point: risks(point) > 1, most)
    table = pd.DataFrame(columns, index[np.tile(np.arange(len(index)), len(responses))])
    if len(responses) == 1:
        return table
    each = {name: table[j * len(index) : (j + 1) * len(index)] for j, name in enumerate(responses)}
    return pd.concat(each, names=["response"])
