"""The result of `Model.sample_prior`."""

import numpy as np
import pandas as pd

from bayescount.bayes.draws import new_responses
from bayescount.postestimation.diagnostics.checks import check
from bayescount.results.sampled import SampledResult
from bayescount.support.compilation import Array
from bayescount.support.display import Summary
from bayescount.support.replication import Seed, generator_from

_LEVELS = {"2.5%": 0.025, "median": 0.5, "97.5%": 0.975}
#: The summary simulates about this many counts, in at least 40 tables.
_COUNTS = 2_000_000


def _features(tables: Array, share: Array) -> dict[str, Array]:
    return {
        "mean": tables @ share,
        "share of zeros": (tables == 0) @ share,
        "largest": tables.max(axis=-1),
    }


class PriorResult(SampledResult):
    """Draws from the prior, as `Model.sample_prior` returns them.

    It predicts, simulates and plots as a posterior does.

    Attributes
    ----------
    model : Model
        The model whose prior was drawn from.
    idata : arviz.InferenceData or xarray.DataTree
        ArviZ's container: ``prior``, ``prior_predictive`` and the observed counts.
    notes : list of str
        What the reader must know about these draws.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> prior = model.sample_prior(200, random_seed=1)
    >>> prior.draws.columns.tolist()
    ['beta_satellites[Intercept]', 'beta_satellites[width]', 'alpha']
    """

    _kind = "prior"

    def summary(self) -> pd.DataFrame:
        """Each label's median and middle 95%, beside its prior in words.

        Returns
        -------
        DataFrame
            The columns ``2.5%``, ``median``, ``97.5%`` and ``prior``, by label.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> prior = model.sample_prior(200, random_seed=1)
        >>> prior.summary().columns.tolist()
        ['2.5%', 'median', '97.5%', 'prior']
        """
        quantiles = np.quantile(self._draws, list(_LEVELS.values()), axis=0).T
        table = pd.DataFrame(quantiles, self._design.parameters.labels, list(_LEVELS))
        return table.join(self.model.describe_priors())

    def check(self, replicates: int = 1000, *, random_seed: Seed = 0) -> pd.DataFrame:
        """The prior predictive check: set the data beside tables simulated from the prior.

        Parameters
        ----------
        replicates : int
            The number of tables to simulate.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        DataFrame
            The rows of `MLEResult.check`, with the columns ``observed``, ``expected`` and a
            two-sided ``pvalue``. Here ``expected`` is a median.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> prior = model.sample_prior(200, random_seed=1)
        >>> prior.check(100).index.tolist()
        ['zeros', 'dispersion', 'largest']
        """
        return check(
            self._fit,
            replicates,
            generator_from(random_seed),
            has_long_tails=True,
            with_serial=False,
        )

    def _tables(self) -> pd.DataFrame:
        """Features of tables that are simulated from the prior, beside those of the data."""
        design, rows = self._design, {}
        points = self._fit.uncertainty.points(max(40, _COUNTS // len(design.table)))
        tables = new_responses(design, points, np.random.default_rng(0))
        share = design.weights.frequencies / design.nobs
        bounds, headings = [design.likelihood.y], ["observed"]
        if (ends := design.likelihood.ends) is not None:
            bounds, headings = [ends[:, :1], ends[:, 1:]], ["observed at least", "at most"]
        for j, response in enumerate(design.responses):
            observed = [_features(counts[:, j], share) for counts in bounds]
            for name, values in _features(tables[..., j], share).items():
                rows[response, name] = [
                    *np.quantile(values, list(_LEVELS.values())),
                    *sorted(each[name] for each in observed),
                ]
        return pd.DataFrame(list(rows.values()), list(rows), [*_LEVELS, *headings])

    def _display(self) -> Summary:
        facts = self._design.facts() | {"draws": f"{len(self._draws):,}"}
        remark = (
            "Tables simulated from the prior. They should reach well past the observed values on "
            "both sides, but not far into counts that the subject rules out."
        )
        sections = [facts, self.summary(), remark, self._tables(), *self.notes]
        return Summary(self._title("prior"), sections)
