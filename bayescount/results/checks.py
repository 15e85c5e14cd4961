"""Whether tables that are simulated from a fit look like the one that it was fitted to."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.errors import require_count
from bayescount.fits.fit import Fit
from bayescount.numerics.censoring import Rule
from bayescount.numerics.groups.indexed import sums
from bayescount.results.means import ordered_index
from bayescount.results.predictive import Predictive
from bayescount.support.compilation import Array

#: A table with more observations than this is checked on a random sample of as many.
MOST_ROWS = 20_000
_ROWS_AT_ONCE = 200_000


class _Sample(NamedTuple):
    """Observations, and the levels within which their residuals are taken, if any."""

    rows: Predictive
    y: Array
    codes: Array | None

    def residuals(self, y: Array, mean: Array, variance: Array) -> Array:
        """Pearson's, for tables (S, R, n).

        With groups, each level's means are first scaled to its total. That stands in for a refit
        of its effect, so that the spread between groups does not hide the spread within them.
        """
        if self.codes is not None:
            totals = (sums(self.codes, each, int(self.codes.max()) + 1) for each in (y, mean))
            mean = variance = mean * np.divide(*totals)[..., self.codes]
        return np.asarray((y - mean) / np.sqrt(np.maximum(variance, 1e-300)))


def _sample(fit: Fit, generator: np.random.Generator, most: int) -> _Sample:
    design = fit.design
    ends, is_large = np.cumsum(design.frequencies), design.nobs > most
    chosen = (
        np.sort(generator.choice(design.nobs, most, replace=False))
        if is_large
        else np.arange(design.nobs)
    )
    rows = np.searchsorted(ends, chosen, side="right")
    shared = [g for g in design.groupings if 2 * len(np.unique(g.codes[rows])) <= len(rows)]
    codes = max(shared, key=lambda grouping: grouping.levels).codes[rows] if shared else None
    return _Sample(
        Predictive.of(fit, effects="average").take(rows), design.likelihood.y[rows].T, codes
    )


def _moments(rows: Predictive, point: Array) -> Array:
    """(2, R, n): means and variances, with any group effects at 0."""
    columns = rows.linear.arguments(point).T
    return np.array([rows.family.moments.mean(*columns), rows.family.variances(*columns)])


def _statistics(sample: _Sample, y: Array, moments: Array) -> Array:
    """(S, statistics): three for each response, then a correlation for each pair."""
    residuals = sample.residuals(y, *moments)
    freedom = y.shape[-1] - (0 if sample.codes is None else len(np.unique(sample.codes)))
    own = np.stack([(y == 0).sum(axis=2), (residuals**2).sum(axis=2) / freedom, y.max(axis=2)], 2)
    residuals -= residuals.mean(axis=2, keepdims=True)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=2, keepdims=True), 1e-300)
    earlier, later = np.triu_indices(y.shape[1], 1)
    correlations = (residuals[:, earlier] * residuals[:, later]).sum(axis=2)
    return np.hstack([own.reshape(len(y), -1), correlations])


def _index(responses: list[str]) -> pd.Index:
    keys = [(name, each) for name in responses for each in ("zeros", "dispersion", "largest")]
    keys += [(f"{a}|{b}", "correlation") for a, b in combinations(responses, 2)]
    index = ordered_index(keys, ["response", "check"])
    return index if len(responses) > 1 else index.droplevel(0)


@np.errstate(all="ignore")
def check(
    fit: Fit,
    replicates: int,
    generator: np.random.Generator,
    most: int = MOST_ROWS,
    has_long_tails: bool = False,
) -> pd.DataFrame:
    """The table behind `Result.check`. A censored count stands as the lower end of its range."""
    design, points = fit.design, fit.uncertainty.points()
    design.family.require_distribution("A check by simulation")
    require_count("replicates", replicates)
    sample, rule = _sample(fit, generator, most), Rule.of(design.likelihood)
    (responses, size), rows = sample.y.shape, sample.rows
    # A posterior is checked draw by draw, against each draw's own means and variances.
    is_by_draw = len(points) > 1 and not design.groups
    fixed = _moments(rows, fit.uncertainty.point)[:, None]
    observed, simulated = [], []
    for batch in np.array_split(
        np.arange(replicates), min(replicates, 1 + replicates * size // _ROWS_AT_ONCE)
    ):
        chosen = points[generator.integers(len(points), size=len(batch))]
        arguments = np.concatenate([rows.linear.drawn(point, generator) for point in chosen])
        y = design.family.sample(generator, arguments).reshape(len(batch), size, -1).swapaxes(1, 2)
        moments = np.stack([_moments(rows, point) for point in chosen], 1) if is_by_draw else fixed
        simulated.append(_statistics(sample, rule.ends(y)[..., 0], moments))
        own = _statistics(sample, np.broadcast_to(sample.y, moments.shape[1:]), moments)
        observed.append(np.broadcast_to(own, simulated[-1].shape))
    ours, theirs = np.concatenate(observed), np.concatenate(simulated)
    if not is_by_draw and not design.groups:  # the estimate was fitted to the observed table alone
        coefficients = np.bincount(design.likelihood.predictors.slot_of)[:responses]
        ours[:, 1 : 3 * responses : 3] *= design.nobs / np.maximum(design.nobs - coefficients, 1)
    tails = [1 + (theirs >= ours).sum(axis=0), 1 + (theirs <= ours).sum(axis=0)]
    typical = np.median if has_long_tails or design.groups else np.mean
    columns = {
        "observed": typical(ours, axis=0) if is_by_draw else ours[0],
        "expected": typical(theirs, axis=0),
        "pvalue": np.minimum(2 * np.min(tails, axis=0) / (replicates + 1), 1),
    }
    table = pd.DataFrame(columns, _index(design.responses))
    return table.rename_axis(columns=f"of a random {size:,}") if size < design.nobs else table
