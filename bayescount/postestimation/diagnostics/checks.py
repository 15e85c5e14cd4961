"""Predictive checks: whether tables simulated from a fit look like the observed one."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.errors import require_count
from bayescount.families import fully_observed
from bayescount.families.partly_observed import moment_between
from bayescount.fits.fit import Fit
from bayescount.fits.paths import ROWS_AT_ONCE, feeds_back
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.likelihood.censoring import Rule
from bayescount.postestimation.diagnostics.serial import Serial
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array
from bayescount.support.display import ordered_index, with_printable_labels

#: A table with more observations than this is checked on a random sample of as many.
MOST_ROWS = 20_000
_ROWS_AT_ONCE = 200_000
_OF_EACH_RESPONSE = ("zeros", "dispersion", "largest", "serial")


class _Tables(NamedTuple):
    """Tables (S, R, n) of counts, censored by the same rule as the observed table."""

    #: The lower end of each count's range, which for an exact count is the count.
    lowest: Array
    #: The mean and the variance of each count within its range, under the fit.
    expected: Array
    variance_within: Array | float

    @classmethod
    def of(cls, counts: Array, rows: Predictive, rule: Rule) -> "_Tables":
        if not len(rule.ranges):
            return cls(counts, counts, 0.0)
        ends, size = rule.ends(counts), counts.shape[-1]
        lowest, is_censored = ends[..., 0], ends[..., 0] < ends[..., 1]
        expected, variance_within = lowest.copy(), np.zeros(lowest.shape)
        if is_censored.any():
            # Many tables have the same range in the same row, and its moments are found once.
            keys = (lowest.astype(np.int64) * size + np.arange(size))[is_censored]
            distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            ranges, family = ends[is_censored][first], fully_observed(rows.family)
            arguments = rows.linear.arguments(rows.uncertainty.point)[distinct % size].T
            columns = rows.family.combined(*arguments)
            mean, square = (moment_between(family, ranges, power, columns) for power in (1, 2))
            expected[is_censored] = np.where(np.isfinite(mean), mean, ranges[:, 0])[inverse]
            variance_within[is_censored] = np.nan_to_num(square - mean**2, posinf=0).clip(0)[
                inverse
            ]
        return cls(lowest, expected, variance_within)


class _Sample(NamedTuple):
    """The observations that are checked, and the levels within which to take residuals."""

    rows: Predictive
    y: Array
    codes: Array | None
    #: The row of the fit that each observation is.
    positions: Array
    serial: Serial | None = None

    def residuals(self, tables: _Tables, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Pearson residuals (S, R, n), and their squares as `pearson_chi2` counts them.

        With groups, each level's means are first scaled to its total. That stands in for a refit
        of its effect, so that the spread between groups does not hide the spread within them.
        """
        y = tables.expected
        if self.codes is not None:
            totals = (sums(self.codes, each, int(self.codes.max()) + 1) for each in (y, mean))
            mean = variance = mean * np.divide(*totals)[..., self.codes]
        variance = np.maximum(variance, 1e-300)
        residuals = (y - mean) / np.sqrt(variance)
        return residuals, residuals**2 + tables.variance_within / variance


def _sample(fit: Fit, generator: np.random.Generator, most: int) -> _Sample:
    design = fit.design
    ends, is_large = np.cumsum(design.weights.frequencies), design.nobs > most
    chosen = (
        np.sort(generator.choice(design.nobs, most, replace=False))
        if is_large
        else np.arange(design.nobs)
    )
    rows = np.searchsorted(ends, chosen, side="right")
    shared = [
        term for term in design.latent_terms if 2 * len(np.unique(term.codes[rows])) <= len(rows)
    ]
    codes = max(shared, key=lambda term: term.levels).codes[rows] if shared else None
    return _Sample(
        Predictive.of(fit, effects="average").take(rows), design.likelihood.y[rows].T, codes, rows
    )


def _moments(rows: Predictive, point: Array) -> Array:
    """The means and the variances (2, R, n), with any random effects at 0."""
    columns = rows.linear.arguments(point).T
    return np.array([rows.family.moments.mean(*columns), rows.family.variances(*columns)])


def _simulated(
    sample: _Sample, points: Array, generator: np.random.Generator
) -> tuple[Array, Array | None]:
    """A table (S, R, n) at each point.

    With lagged counts each is a whole path, and its moments (2, S, R, n) given its own past follow.
    """
    rows, family, shape = sample.rows, sample.rows.family, (len(points), len(sample.positions), -1)
    if not feeds_back(rows.design):
        arguments = np.concatenate([rows.linear.drawn(point, generator) for point in points])
        return family.sample(generator, arguments).reshape(shape).swapaxes(1, 2), None
    paths = Predictive.of(rows.fit, effects="average").paths(points, generator)
    columns = paths.typical_arguments[:, sample.positions].reshape(-1, family.size).T
    moments = np.array([family.moments.mean(*columns), family.variances(*columns)])
    by_table = moments.reshape(2, family.responses, *shape[:2]).swapaxes(1, 2)
    return paths.counts[:, sample.positions].swapaxes(1, 2), by_table


def _statistics(sample: _Sample, tables: _Tables, moments: Array) -> Array:
    """The test statistics of S tables, of shape (S, statistics).

    Each response has those of `_OF_EACH_RESPONSE`. A correlation for each pair of them follows.
    """
    residuals, squares = sample.residuals(tables, *moments)
    y = np.broadcast_to(tables.lowest, residuals.shape)
    df = y.shape[-1] - (0 if sample.codes is None else len(np.unique(sample.codes)))
    serial = sample.serial(residuals) if sample.serial else np.full(y.shape[:2], np.nan)
    by_response = np.stack(
        [(y == 0).sum(axis=2), squares.sum(axis=2) / df, y.max(axis=2), serial], 2
    )
    residuals -= residuals.mean(axis=2, keepdims=True)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=2, keepdims=True), 1e-300)
    earlier, later = np.triu_indices(y.shape[1], 1)
    correlations = (residuals[:, earlier] * residuals[:, later]).sum(axis=2)
    return np.hstack([by_response.reshape(len(y), -1), correlations])


def _index(responses: list[str]) -> pd.Index:
    keys = [(name, each) for name in responses for each in _OF_EACH_RESPONSE]
    keys += [(f"{a}|{b}", "correlation") for a, b in combinations(responses, 2)]
    index = ordered_index(keys, ["response", "check"])
    return index if len(responses) > 1 else index.droplevel(0)


def _blank_what_is_hidden(table: pd.DataFrame, rule: Rule, largest: float) -> None:
    """Set to NaN, in place, a number of zeros or a largest count that censoring hides."""
    if 0 in rule.ranges[:, 0]:
        table.loc["zeros"] = np.nan
    if largest in rule.ranges[:, 0]:
        table.loc["largest", ["observed", "expected"]] = np.nan  # its range can still be tested


@np.errstate(all="ignore")
@with_printable_labels
def check(
    fit: Fit,
    replicates: int,
    generator: np.random.Generator,
    most: int = MOST_ROWS,
    has_long_tails: bool = False,
    with_serial: bool = True,
) -> pd.DataFrame:
    """The table behind `Result.check`. Simulated tables are censored as the observed one is."""
    design, points = fit.design, fit.uncertainty.points()
    design.family.require_distribution("A check by simulation")
    require_count("replicates", replicates)
    sample, rule = _sample(fit, generator, most), Rule.of(design.likelihood)
    (responses, size), rows = sample.y.shape, sample.rows
    # A posterior is checked draw by draw, against each draw's own means and variances.
    is_by_draw = len(points) > 1 and not design.groups
    fixed = _moments(rows, fit.uncertainty.point)[:, None]
    if with_serial:
        sample = sample._replace(serial=Serial.of(fit, sample.positions, fixed[:, 0]))
    observed_table = _Tables.of(sample.y[None], rows, rule)
    observed, simulated = [], []
    batches = replicates * size // _ROWS_AT_ONCE
    if feeds_back(design):  # a step costs the same for one path as for many
        batches = replicates * len(design.table) // ROWS_AT_ONCE
    for batch in np.array_split(np.arange(replicates), min(replicates, 1 + batches)):
        chosen = points[generator.integers(len(points), size=len(batch))]
        moments = np.stack([_moments(rows, point) for point in chosen], 1) if is_by_draw else fixed
        y, given_past = _simulated(sample, chosen, generator)
        own = moments if given_past is None else given_past
        simulated.append(_statistics(sample, _Tables.of(y, rows, rule), own))
        statistics = _statistics(sample, observed_table, moments)
        observed.append(np.broadcast_to(statistics, simulated[-1].shape))
    of_observed, of_simulated = np.concatenate(observed), np.concatenate(simulated)
    if not is_by_draw and not design.groups:  # the estimate was fitted to the observed table alone
        coefficients = np.bincount(design.likelihood.predictors.linear_predictor_of)[:responses]
        width, first = len(_OF_EACH_RESPONSE), _OF_EACH_RESPONSE.index("dispersion")
        of_observed[:, first : width * responses : width] *= design.nobs / np.maximum(
            design.nobs - coefficients, 1
        )
    tails = [
        1 + (of_simulated >= of_observed).sum(axis=0),
        1 + (of_simulated <= of_observed).sum(axis=0),
    ]
    centre = np.median if has_long_tails or design.groups else np.mean
    columns = {
        "observed": centre(of_observed, axis=0) if is_by_draw else of_observed[0],
        "expected": centre(of_simulated, axis=0),
        "pvalue": np.minimum(2 * np.min(tails, axis=0) / (replicates + 1), 1),
    }
    table = pd.DataFrame(columns, _index(design.responses))
    _blank_what_is_hidden(table, rule, sample.y.max())
    is_serial = table.index.get_level_values("check") == "serial"
    table.loc[is_serial & table["observed"].isna()] = np.nan
    if sample.serial is None:
        table = table[~is_serial]
    return table.rename_axis(columns=f"of a random {size:,}") if size < design.nobs else table
