"""The result of `Model.sample`."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount.bayes.draws import stacked
from bayescount.bayes.priors.joint import PriorChoice
from bayescount.design.design import Design
from bayescount.errors import require_fraction
from bayescount.fits.fit import Fit
from bayescount.io.saving.stored import Stored
from bayescount.results.base import Result
from bayescount.results.loo import Unit, loo, unit_of
from bayescount.support import compat
from bayescount.support.display import Summary


class PosteriorResult(Result):
    """Draws from the posterior. `params` holds their means.

    Attributes
    ----------
    idata
        ArviZ's container: the posterior, sampler statistics, the observed counts, one joint
        log-likelihood per row, and prior and posterior predictive draws. The effects of a grouping
        ``g`` are the posterior's ``b_g``, along ``g_level`` and ``g_effect``.
    """

    def __init__(
        self, model: Any, design: Design, prior_choice: PriorChoice, idata: Any, notes: list[str]
    ) -> None:
        self.idata = idata
        self.notes = [*notes, *design.notes]
        self._own_notes = notes
        posterior, size = compat.groups_of(idata)["posterior"], len(design.parameters)
        self._posterior = posterior[list(design.parameters.variables)]
        self._draws, effects = np.hsplit(np.vstack(list(stacked(design, posterior))), [size])
        super().__init__(model, Fit.of_draws(design, self._draws, effects), prior_choice)

    def _stored(self) -> Stored:
        groups = compat.groups_of(self.idata)
        return Stored("posterior", self._design, self._prior_choice, None, groups, self._own_notes)

    @property
    def draws(self) -> pd.DataFrame:
        """All draws, one column per label."""
        return pd.DataFrame(self._draws, columns=self._design.parameters.labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals that hold 1 - alpha of the posterior."""
        require_fraction("alpha", alpha)
        ends = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(ends.T, self._design.parameters.labels, ["lower", "upper"])

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior median of exp(coefficient), with its credible interval."""
        return self._ratios(np.median(self._draws, axis=0), self.conf_int(alpha))

    def summary(self) -> pd.DataFrame:
        """ArviZ's table by label, with 95% equal-tailed intervals under every version of ArviZ."""
        with np.errstate(all="ignore"):
            table = compat.arviz().summary(self._posterior, round_to="none")
        table = pd.DataFrame(table).set_axis(self._design.parameters.labels)
        ends = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        checks = ["ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd"]
        return pd.concat([table[["mean", "sd"]], ends, table[checks]], axis=1).astype(float)

    def loo(self, *, leave_out: str = "row") -> Any:
        """ArviZ's PSIS-LOO.

        Parameters
        ----------
        leave_out : "row", "group" or the name of a grouping
            One observation at a time, with all of its responses; or one whole group, whose own
            effects are then integrated out.
        """
        return self._loo(unit_of([self._design], leave_out))

    def _loo(self, unit: Unit | None) -> Any:
        return loo(self._fit, self._posterior, self.idata, unit)

    def _display(self) -> Summary:
        sizes = self._posterior.sizes
        facts = self._design.facts() | {"draws": f"{sizes['chain']} chains of {sizes['draw']:,}"}
        table = self.summary().drop(columns=["mcse_mean", "mcse_sd"])
        for column in ("ess_bulk", "ess_tail"):
            table[column] = table[column].map("{:.0f}".format)
        return Summary(self._title("posterior"), [facts, table, *self.notes])


def loo_of(result: PosteriorResult, unit: Unit | None) -> Any:
    """LOO, perhaps by the groups of another model of the same rows."""
    return result._loo(unit)  # noqa: SLF001
