"""The parametric bootstrap: simulate from a fit, refit, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.design.design import Design
from bayescount.design.parameters.layout import Reporting
from bayescount.errors import ConvergenceWarning, InputError, require_fraction, warn
from bayescount.families.base import Family
from bayescount.fits.fit import SANDWICHES, Estimate
from bayescount.fits.paths import (
    ROWS_AT_ONCE,
    feeds_back,
    fitted_paths,
    predictors_on_path,
    require_no_feedback,
)
from bayescount.latent.term import add_all_effects
from bayescount.mle.covariance import warn_if_ignored
from bayescount.numerics.curvature import examine
from bayescount.numerics.likelihood.censoring import with_counts
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.numerics.objectives.plain import Plain
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.batch import Batch, maximize_each, regular_inverses
from bayescount.numerics.optimize.multistart import are_doubtful, search
from bayescount.numerics.optimize.newton import TOLERANCE
from bayescount.numerics.optimize.path import Path
from bayescount.numerics.optimize.starts import family_starts
from bayescount.support.compilation import Array
from bayescount.support.display import Displayed, HypothesisTest, Summary
from bayescount.support.replication import replicate_batches

#: Small tables are refitted together. A batch has at most `_LARGEST_BATCH` tables, and about
#: `_BATCH_CELLS` rows × parameters in all.
_LARGEST_BATCH, _BATCH_CELLS = 125, 500_000


class Fitted(NamedTuple):
    """An objective and its maximum: all that a worker needs."""

    objective: RegressionObjective
    theta: Array
    #: Takes θ to the reported parameters. A refit needs it to choose among maxima as the fit did.
    transform: Array

    @classmethod
    def of(cls, fit: Estimate) -> "Fitted":
        """The part of a fit that a refit needs."""
        return cls(fit.objective, fit.theta, fit.design.parameters.transform)

    def one_row_each(self) -> "Fitted":
        """Repeat each row as often as its weight says, so that each copy gets its own draw."""
        likelihood = self.objective.likelihood
        if not likelihood.is_weighted:
            return self
        cells = likelihood.weights.sum() * len(likelihood.predictors.columns)
        limits.require_within(cells, limits.TABLE_CELLS, "Weighted design cells", "Use Wald tests.")
        rows = likelihood.observation_rows()
        return self._replace(objective=self.objective.take(rows, np.ones(len(rows))))

    def simulate(self, generator: np.random.Generator) -> Array:
        """New responses for the same rows, with newly drawn random effects."""
        return self.objective.simulate(self.theta, generator).astype(float)

    def refit(self, y: Array) -> tuple[RegressionObjective, Path] | None:
        """The fit to other responses, or None if a model could not be fitted to them."""
        likelihood = with_counts(self.objective.likelihood, y)
        if not _is_usable(likelihood.family, likelihood.y):
            return None
        objective = self.objective.with_likelihood(likelihood)
        # A search cannot come back from a start at an estimate that has diverged.
        start = self.theta if objective.space.magnitudes(self.theta).max() < 10 else None
        path = search(objective, start, transform=self.transform)
        return None if path.failure else (objective, path)


def _is_usable(family: Family, y: Array) -> bool:
    """Whether `Model` would accept these responses."""
    try:
        family.response_type.require_tractable(family, y)
    except InputError:
        return False
    levels = family.response_type.levels
    has_every_level = not levels or len(np.unique(y)) == len(levels)
    return bool(has_every_level and y.any(axis=0).all() and y.max() <= limits.LARGEST_COUNT)


def _estimate_alone(fit: Fitted, reported: Reporting, y: Array) -> Array | None:
    """The reported estimates for one table, or None if it cannot be fitted.

    An estimate that diverges, as under separation, is ±inf.
    """
    refit = fit.refit(y)
    if refit is None:
        return None
    objective, path = refit
    params = reported(path.theta)
    diverging = examine(objective, path.theta, path.value).unbounded(fit.transform)
    return np.where(diverging, np.copysign(np.inf, params), params)


def _batch_size(fit: Fitted) -> int:
    """How many tables to refit at once: 1, unless they are small and plain Newton steps will do."""
    rows, family = fit.objective.likelihood, fit.objective.likelihood.family
    is_plain = type(fit.objective) is Plain and type(rows.predictors) is Predictors
    is_hard = family.starts.multimodal or family.constraints or family.response_type.is_censored
    if not is_plain or is_hard or fit.objective.space.magnitudes(fit.theta).max() >= 10:
        return 1
    return int(np.clip(_BATCH_CELLS // (len(rows) * len(fit.theta)), 1, _LARGEST_BATCH))


def _maximize_together(fit: Fitted, tables: list[Array]) -> tuple[Array, Array]:
    """Each table's maximum θ, and whether it is regular and the one that `search` would find."""
    rows, count = fit.objective.likelihood, len(tables)
    stacked = replace(rows.take(np.tile(np.arange(len(rows)), count)), y=np.vstack(tables))
    batch = Batch(stacked, len(rows) * np.arange(count + 1))
    thetas, values, converged = maximize_each(batch, np.tile(fit.theta, (count, 1)), TOLERANCE)
    is_clear = converged & regular_inverses(stacked, thetas, values)[1]
    is_doubtful = are_doubtful((thetas <= rows.lower) | (thetas >= rows.upper), values.hessian)
    for start in islice(family_starts(fit.objective), 1, None) if is_doubtful.any() else ():
        starts = np.tile(start, (int(is_doubtful.sum()), 1))
        _, others, others_converged = maximize_each(
            batch.only(is_doubtful), starts, 1e-3, is_cautious=True
        )
        is_clear[is_doubtful] &= others_converged & (others.llf <= values.llf[is_doubtful] + 1e-7)
    return thetas, is_clear


@np.errstate(all="ignore")
def _replicate_estimates(
    fit: Fitted, reported: Reporting, generators: list[np.random.Generator]
) -> list[Array | None]:
    """The estimates for one simulated table per generator, with None where the refit fails.

    Tables are refitted as a batch where possible. The safeguarded search takes the difficult ones.
    """
    tables, family = list(map(fit.simulate, generators)), fit.objective.likelihood.family
    if _batch_size(fit) == 1:
        return [_estimate_alone(fit, reported, y) for y in tables]
    found: list[Array | None] = [None] * len(tables)
    if usable := [j for j, y in enumerate(tables) if _is_usable(family, y)]:
        thetas, is_clear = _maximize_together(fit, [tables[j] for j in usable])
        for j, params, clear in zip(usable, reported(thetas), is_clear, strict=True):
            found[j] = params if clear else _estimate_alone(fit, reported, tables[j])
    return found


def _estimates_on_paths(
    fit: Fitted, design: Design, generators: list[np.random.Generator]
) -> list[Array | None]:
    """The estimates for one whole path per generator, each fitted with its own lagged counts."""
    rows, count = design.likelihood, len(generators)
    effects = np.zeros((count, design.family.size, len(rows)))
    for own, generator in zip(effects, generators, strict=True) if design.groups else ():
        drawn = design.integrated.draw_effects(fit.theta, generator)
        add_all_effects(design.latent_terms, own, drawn)
    paths = fitted_paths(design, np.tile(fit.theta, (count, 1)), effects, generators[0])
    found = []
    for path, y in enumerate(paths.counts.astype(float)):
        lagged = replace(rows, predictors=predictors_on_path(design, paths, path))
        own_fit = fit._replace(objective=fit.objective.with_likelihood(lagged))
        found.append(_estimate_alone(own_fit, design.parameters.reported, y))
    return found


def require_fixed_predictors(design: Design) -> None:
    """Refuse a bootstrap test, which holds the design fixed, for a model with lagged counts."""
    require_no_feedback(design, "A bootstrap test", "Use the asymptotic test, or bootstrap().")


def replicate_ratio(
    full: Fitted, parts: Sequence[Fitted], generator: np.random.Generator
) -> float | None:
    """G² for one table simulated from a restricted model, or None if a refit fails.

    The restricted model's `parts` are one fit, or one fit per response.
    """
    draws = [part.simulate(generator) for part in parts]
    refits = [
        full.refit(np.hstack(draws)),
        *(p.refit(y) for p, y in zip(parts, draws, strict=True)),
    ]
    llf = [refit[1].value.llf for refit in refits if refit]
    return max(2 * (llf[0] - sum(llf[1:])), 0) if len(llf) == len(refits) else None


def successes(outcomes: list) -> tuple[list, int]:
    """The usable replicates and the number of the others, with a warning if those are many."""
    kept = [outcome for outcome in outcomes if outcome is not None]
    failed = len(outcomes) - len(kept)
    if not kept:
        raise InputError(f"None of the {failed} bootstrap replicates could be fitted.")
    if failed > 0.05 * len(outcomes):
        warn(
            f"{failed} of {len(outcomes)} bootstrap replicates failed and were left out, which can "
            "bias the result.",
            ConvergenceWarning,
        )
    return kept, failed


def bootstrap_test(
    name: str, statistic: float, df: int | None, simulated: Sequence[float], failed: int
) -> HypothesisTest:
    """A Monte Carlo p-value. The observed statistic counts as a replicate, so it is never 0."""
    extreme = int(np.sum(np.array(simulated) >= statistic - 1e-7))
    reference = f"parametric bootstrap, {len(simulated):,} replicates used and {failed:,} failed"
    pvalue = (extreme + 1) / (len(simulated) + 1)
    return HypothesisTest(name, statistic, df, pvalue, reference, failed=failed)


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Displayed):
    """Parametric bootstrap replicates of a fit.

    Attributes
    ----------
    params : DataFrame
        One row per usable replicate. ±inf marks a parameter with no finite estimate in it.
    failed : int
        Replicates that could not be fitted, and are left out.
    """

    params: pd.DataFrame
    failed: int

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        finite = np.isfinite(self.params)
        return self.params.where(finite).std().where(finite.all(), np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals with coverage 1 - alpha."""
        require_fraction("alpha", alpha)
        lower = np.quantile(self.params, alpha / 2, axis=0, method="lower")
        upper = np.quantile(self.params, 1 - alpha / 2, axis=0, method="higher")
        return pd.DataFrame({"lower": lower, "upper": upper}, self.params.columns)

    def _display(self) -> Summary:
        facts = {
            "replicates used": len(self.params),
            "failed": self.failed,
            "with an infinite estimate": int(np.isinf(self.params).any(axis=1).sum()),
        }
        table = pd.concat([self.bse.rename("SE"), self.conf_int()], axis=1)
        return Summary("Parametric bootstrap, 95% percentile intervals", [facts, table])


def bootstrap(fit: Estimate, replicates: int = 1000, **options: Any) -> Bootstrap:
    """Refit to tables simulated from a fit. The options are those of `replicate`."""
    fit.design.family.require_distribution("A parametric bootstrap")
    fit.require_converged("A bootstrap")
    warn_if_ignored(fit, "The parametric bootstrap", [*SANDWICHES, "quasi"])
    fitted, design = Fitted.of(fit).one_row_each(), fit.design
    task, size = (
        partial(_replicate_estimates, fitted, design.parameters.reported),
        _batch_size(fitted),
    )
    if feeds_back(design):
        task = partial(_estimates_on_paths, fitted, design)
        size = int(np.clip(ROWS_AT_ONCE // len(design.table), 1, _LARGEST_BATCH))
    outcomes = replicate_batches(task, size, replicates, "Bootstrap", **options)
    kept, failed = successes(outcomes)
    return Bootstrap(pd.DataFrame(kept, columns=fit.design.parameters.labels), failed)
