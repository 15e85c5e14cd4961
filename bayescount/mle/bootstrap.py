"""The parametric bootstrap: simulate from a fit, refit, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.compilation import Array
from bayescount.display import Displayed, HypothesisTest, Summary
from bayescount.errors import ConvergenceWarning, InputError, require_fraction, warn
from bayescount.likelihood import Likelihood
from bayescount.mle.curvature import examine
from bayescount.mle.path import Path
from bayescount.mle.search import search


class Fitted(NamedTuple):
    """A likelihood and its maximum: all that a worker needs."""

    likelihood: Likelihood
    theta: Array
    #: From θ to the reported parameters, by which a refit chooses among maxima as the fit did.
    transform: Array | None = None

    def one_row_each(self) -> "Fitted":
        """Repeat each row as often as its weight says, so that each copy gets its own draw."""
        if not self.likelihood.is_weighted:
            return self
        cells = self.likelihood.weights.sum() * len(self.likelihood.predictors.columns)
        limits.require_within(cells, limits.TABLE_CELLS, "Weighted design cells", "Use Wald tests.")
        rows = self.likelihood.observation_rows()
        return self._replace(likelihood=self.likelihood.take(rows, np.ones(len(rows))))

    def simulate(self, generator: np.random.Generator) -> Array:
        """New responses for the same rows."""
        arguments = self.likelihood.predictors.arguments(self.theta)
        return self.likelihood.family.sample(generator, arguments).astype(float)

    def refit(self, y: Array) -> tuple[Likelihood, Path] | None:
        """The fit to other responses, or None if a model could not be fitted to them."""
        family = self.likelihood.family
        too_large = limits.LARGEST_SHARED_COUNT if family.sums_over_shared else limits.LARGEST_COUNT
        if not y.any(axis=0).all() or y.min(axis=1).max() > too_large:
            return None
        if family.ordinal and len(np.unique(y)) < len(family.levels):
            return None
        likelihood = replace(self.likelihood, y=np.ascontiguousarray(y))
        # An estimate that has run to infinity is a start that a search cannot come back from.
        start = self.theta if np.abs(self.theta).max() < 10 else None
        path = search(likelihood, start, transform=self.transform)
        return None if path.failure else (likelihood, path)


def replicate_estimate(
    fit: Fitted, transform: Array, generator: np.random.Generator
) -> Array | None:
    """One replicate's reported parameters, infinite where they have no finite estimate."""
    refit = fit._replace(transform=transform).refit(fit.simulate(generator))
    if refit is None:
        return None
    likelihood, path = refit
    params, curvature = transform @ path.theta, examine(likelihood, path.theta, path.value)
    return np.where(curvature.unbounded(transform), np.copysign(np.inf, params), params)


def replicate_ratio(
    full: Fitted, parts: Sequence[Fitted], generator: np.random.Generator
) -> float | None:
    """One replicate's G² under a restricted model, which may be one fit per response."""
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
