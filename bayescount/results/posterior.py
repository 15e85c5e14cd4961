"""The result of `Model.sample`."""

from typing import Any

import numpy as np
import pandas as pd

from bayescount.bayes.sensitivity import power_scaling
from bayescount.fits.epidemic import epidemic_facts
from bayescount.postestimation.diagnostics.loo import Posterior, Unit, loo, unit_of
from bayescount.postestimation.diagnostics.loo_pit import loo_pit
from bayescount.results.base import in_memory, priors_of, with_all_rows
from bayescount.results.marginal_likelihood import MarginalLikelihood, marginal_likelihood
from bayescount.results.sampled import SampledResult
from bayescount.support import compat
from bayescount.support.display import Summary, printable_columns
from bayescount.support.replication import Seed, generator_from


class PosteriorResult(SampledResult):
    """Draws from the posterior, as `Model.sample` returns them. `params` holds their means.

    Attributes
    ----------
    model : Model
        The model that was sampled.
    idata : arviz.InferenceData or xarray.DataTree
        ArviZ's container: the posterior, sampler statistics, the observed counts, the log prior,
        one joint log-likelihood per row, and prior and posterior predictive draws. The random
        effects of a grouping ``g`` are the posterior's ``b_g``, along ``g_level`` and ``g_effect``.
    notes : list of str
        What the reader must know about these draws. Printing the result shows them.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
    >>> round(float(posterior.params["beta_satellites[width]"]), 1)
    0.2
    """

    _kind = "posterior"

    def summary(self) -> pd.DataFrame:
        """Summarise each parameter's posterior, with ArviZ's convergence diagnostics.

        Returns
        -------
        DataFrame
            By label: ``mean``, ``sd``, ``2.5%``, ``97.5%``, ``ess_bulk``, ``ess_tail``, ``r_hat``,
            ``mcse_mean`` and ``mcse_sd``. The intervals are 95% and equal-tailed under every
            version of ArviZ.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> bool(posterior.summary()["r_hat"].max() < 1.05)
        True
        """
        with np.errstate(all="ignore"):
            table = compat.arviz().summary(self._variables, round_to="none")
        table = pd.DataFrame(table).set_axis(self._design.parameters.labels)
        ends = self.conf_int().set_axis(["2.5%", "97.5%"], axis=1)
        checks = ["ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd"]
        return pd.concat([table[["mean", "sd"]], ends, table[checks]], axis=1).astype(float)

    @with_all_rows
    def loo(self, *, leave_out: str = "row", refit: bool = False, random_seed: Seed = 0) -> Any:
        """Leave-one-out cross-validation, by ArviZ's Pareto-smoothed importance sampling.

        Parameters
        ----------
        leave_out : "row", "group" or the name of a grouping
            One observation at a time, with all of its responses; or one whole group, whose own
            effects are then integrated out.
        refit : bool
            Where Pareto k is too high, sample the posterior again without that observation or
            group, under the same priors. Their positions are the result's ``refitted``.
        random_seed : int, numpy.random.Generator or None
            The seed for any refits.

        Returns
        -------
        arviz.ELPDData
            ArviZ's PSIS-LOO result: the expected log predictive density, its standard error, and
            each ``pareto_k``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> posterior.loo().pareto_k.size
        173
        """
        return loo_of(self, unit_of([self._design], leave_out), refit, random_seed)

    @with_all_rows
    def loo_pit(self, *, refit: bool = False, random_seed: Seed = 0) -> pd.DataFrame:
        """Where each count falls in its predictive distribution, given the other rows.

        The whole row is left out. The values are randomized, to be uniform on (0, 1) if the model
        is right.

        Parameters
        ----------
        refit : bool
            Whether to sample again without each row whose Pareto k is too high, as in
            `PosteriorResult.loo`.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        DataFrame
            The leave-one-out probability integral transform (LOO-PIT), with a column for each
            response and the index of the fitted rows.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> posterior.loo_pit().shape
        (173, 1)
        """
        values = loo_pit(self._record(), refit, generator_from(random_seed))
        return printable_columns(
            pd.DataFrame(values, self._design.table.index, self._design.responses)
        )

    def marginal_likelihood(self, *, random_seed: Seed = 0) -> MarginalLikelihood:
        """The probability of the data under the model and its priors, by bridge sampling.

        Parameters
        ----------
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        MarginalLikelihood
            An object with the logarithm ``log``, its Monte Carlo standard error ``se``, and
            ``notes``.

        References
        ----------
        Meng and Wong (1996).

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> bool(posterior.marginal_likelihood().se < 0.1)
        True
        """
        return marginal_likelihood(self, generator_from(random_seed))

    def prior_sensitivity(self) -> pd.DataFrame:
        """How far each parameter moves when the prior or the likelihood is given more weight.

        Returns
        -------
        DataFrame
            By label: the power-scaling sensitivity to the ``prior`` and to the ``likelihood``, and
            a ``diagnosis``. Above 0.05 counts as sensitive.

        References
        ----------
        Kallioinen et al. (2024).

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> posterior.prior_sensitivity().columns.tolist()
        ['prior', 'likelihood', 'diagnosis']
        """
        return power_scaling(priors_of(self), self._chains)

    def _record(self) -> Posterior:
        pointwise = compat.groups_of(self.idata).get("log_likelihood")
        return Posterior(self._fit, priors_of(self), self._chains, self._variables, pointwise)

    def _display(self) -> Summary:
        chains, draws, _ = self._chains.shape
        facts = self._design.facts() | {"draws": f"{chains} chains of {draws:,}"}
        facts |= epidemic_facts(self._design, self._fit.params)
        table = self.summary().drop(columns=["mcse_mean", "mcse_sd"])
        for column in ("ess_bulk", "ess_tail"):
            table[column] = table[column].map("{:.0f}".format)
        return Summary(self._title("posterior"), [facts, table, *self.notes])


def loo_of(result: PosteriorResult, unit: Unit | None, refit: bool, random_seed: Seed = 0) -> Any:
    """LOO, perhaps by the groups of another model of the same rows."""
    return loo(in_memory(result)._record(), unit, generator_from(random_seed) if refit else None)  # noqa: SLF001
