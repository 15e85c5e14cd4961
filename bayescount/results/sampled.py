"""What a posterior and a prior share: draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescount.bayes.draws import point_size, stacked
from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampling import row_groups
from bayescount.design.design import Design
from bayescount.errors import require_fraction
from bayescount.fits.epidemic import epidemic_notes
from bayescount.fits.fit import Fit
from bayescount.io.saving.stored import Stored
from bayescount.results.base import Result
from bayescount.support import compat
from bayescount.support.compilation import Array


class SampledResult(Result):
    """Draws of the parameters. `params` holds their means."""

    #: The group of `idata` that holds the draws.
    _kind: Any

    def __init__(
        self, model: Any, design: Design, prior_choice: PriorChoice, idata: Any, notes: list[str]
    ) -> None:
        self.idata = idata
        self.notes = [*notes, *design.notes, *epidemic_notes(design)]
        self._own_notes = notes
        group, size = compat.groups_of(idata)[self._kind], len(design.parameters)
        self._variables: xr.Dataset = group[list(design.parameters.variables)]
        self._chains = stacked(design, group)[..., : point_size(design)]
        self._draws, effects = np.hsplit(np.vstack(list(self._chains)), [size])
        super().__init__(model, Fit.of_draws(design, self._draws, effects), prior_choice)

    def _of_model(self, model: Any, design: Design) -> Result:
        of_rows = row_groups(Priors(design, self._prior_choice), self._chains)
        idata = compat.inference_data(compat.groups_of(self.idata) | of_rows)
        return type(self)(model, design, self._prior_choice, idata, self._own_notes)

    def _stored(self) -> Stored:
        groups = compat.groups_of(self.idata)
        return Stored(self._kind, self._design, self._prior_choice, None, groups, self._own_notes)

    @property
    def draws(self) -> pd.DataFrame:
        """All draws, one column per label."""
        return pd.DataFrame(self._draws, columns=self._design.parameters.labels, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals that hold 1 - alpha of the draws.

        Parameters
        ----------
        alpha : float
            The share of the draws that lie outside an interval, half on each side.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by label.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> posterior.conf_int().loc["beta_satellites[width]"].round(1).tolist()
        [0.1, 0.3]
        """
        require_fraction("alpha", alpha)
        ends = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(ends.T, self._design.parameters.labels, ["lower", "upper"])

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The median of exp(coefficient), with its credible interval.

        Parameters
        ----------
        alpha : float
            The equal-tailed intervals hold 1 - alpha of the draws.

        Returns
        -------
        DataFrame
            The columns ``ratio``, ``lower`` and ``upper``, and the ``kind`` of ratio, such as a
            rate ratio or an odds ratio, for each coefficient on a log or logit link.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> round(float(posterior.rate_ratios().loc["beta_satellites[width]", "ratio"]), 1)
        1.2
        """
        return self._ratios(np.median(self._draws, axis=0), self.conf_int(alpha))


def chains_of(result: SampledResult) -> Array:
    """The draws (chain, draw, k + m) of the k reported parameters and any m random effects."""
    return result._chains  # noqa: SLF001
