"""The result of `Model.fit_local`."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.errors import listing, require_fraction
from bayescount.io.saving.stored import Stored
from bayescount.mle.criteria import criteria
from bayescount.postestimation.diagnostics import residuals as diagnostics
from bayescount.postestimation.diagnostics.local_rows import local_predictive, local_spatial_test
from bayescount.postestimation.prediction import tables as prediction
from bayescount.results.base import source_of
from bayescount.results.mle import MLEResult
from bayescount.spatial.gwr.fit import LocalFit
from bayescount.spatial.gwr.local_fits import FAILED, TOO_FEW_ROWS
from bayescount.spatial.gwr.variation import variation_test
from bayescount.spatial.moran import areas_of, nearest_areas
from bayescount.support.compilation import Array
from bayescount.support.display import Displayed, HypothesisTest, Summary
from bayescount.support.replication import Seed, generator_from

#: Each flag, and what it means for the tables. A place gets the first that holds.
_FLAGS = {
    "too few rows": "They have no estimates, so there is no log-likelihood. Use a wider bandwidth",
    "not converged": "They have no estimates, so there is no log-likelihood. Use a wider bandwidth",
    "collinear": (
        "A predictor is constant around them, or a combination of the others, so those parameters "
        "are NaN there. Use a wider bandwidth, or drop the term"
    ),
    "no finite estimate": "Those parameters are NaN there, as for a place among zeros alone",
    "on a limit": "Those parameters have no standard error there",
}


class LocalResult(Displayed):
    """A geographically weighted fit, as `Model.fit_local` returns it.

    Its tables have a row per place and a column per label.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    bandwidth : int or float
        A number of nearest rows if `adaptive`, and otherwise a distance: in km along the globe.
    kernel, distance : str
        The names of the kernel and of the measure of distance.
    adaptive : bool
        Whether the kernel's width follows the distance to the nearest rows.
    nobs : int
        The number of rows, each counted as often as its weight says.
    llf : float
        The sum of each row's log-probability, under the estimate at its own place.
    effective_parameters : float
        The effective number of parameters of all local fits together.
    aic, aicc, bic : float
        The information criteria, from `llf` and `effective_parameters`.
    notes : list of str
        What the reader must know about this fit. The summary prints them.

    References
    ----------
    Nakaya et al. (2005).

    Examples
    --------
    >>> import bayescount as bc
    >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
    >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
    >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
    >>> local.params.head(2).round(2)
       beta_deaths_74[Intercept]  beta_deaths_74[share]
    0                      -6.78                   1.32
    1                      -6.80                   1.32
    """

    def __init__(self, model: Any, fit: LocalFit, prior_choice: PriorChoice) -> None:
        self.model = model
        self._fit = fit
        self._prior_choice = prior_choice
        self.kernel, self.adaptive, width = fit.window
        self.bandwidth = int(width) if self.adaptive else width
        self.distance = fit.located.places.distance
        self.nobs = fit.design.nobs
        self.llf, self.effective_parameters = fit.llf_and_size
        values = criteria(*fit.llf_and_size, self.nobs).values()
        self.aic, self.aicc, self.bic = (np.nan if np.isnan(self.llf) else v for v in values)
        self.notes = [
            *flag_notes(self),
            *self._bandwidth_notes(),
            *fit.located.notes,
            *fit.design.notes,
        ]

    def _table(self, values: Array) -> pd.DataFrame:
        design = self._fit.design
        return pd.DataFrame(values, design.table.index, design.parameters.labels)

    @cached_property
    def global_fit(self) -> MLEResult:
        """The same model with one set of parameters for all places."""
        return MLEResult(self.model, self._fit.overall, self._prior_choice)

    @property
    def coordinates(self) -> pd.DataFrame:
        """Each row's place, with the horizontal coordinate first."""
        places, names, _ = self._fit.located
        return pd.DataFrame(places.coordinates, self._fit.design.table.index, names, copy=True)

    @property
    def params(self) -> pd.DataFrame:
        """The local estimates. They are NaN where there is none, or no finite one."""
        fits = self._fit.fits
        return self._table(self._fit.design.parameters.reported(fits.thetas)).mask(fits.unbounded)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the local estimates, which are also NaN on the boundary."""
        fits, transform = self._fit.fits, self._fit.design.parameters.transform
        variances = self._table((transform @ fits.covariances * transform).sum(axis=-1))
        return variances.mask(fits.unbounded | fits.on_boundary | (variances <= 0)) ** 0.5

    @property
    def tvalues(self) -> pd.DataFrame:
        """The local z statistics: each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald tests against 0. Judge them by `adjusted_level`, and not by 0.05."""
        return 2 * ndtr(-self.tvalues.abs())

    def adjusted_level(self, alpha: float = 0.05) -> float:
        """The level for each local test, so that one parameter's tests together have about alpha.

        Parameters
        ----------
        alpha : float
            The significance level for the tests at all places together.

        Returns
        -------
        float
            `alpha` times the number of parameters over the effective number, and at most `alpha`.

        References
        ----------
        da Silva and Fotheringham (2016).

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> round(local.adjusted_level(), 3)
        0.017
        """
        require_fraction("alpha", alpha)
        return float(
            alpha * np.minimum(len(self._fit.overall.params) / self.effective_parameters, 1)
        )

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Whether each local p-value is below `adjusted_level`.

        Parameters
        ----------
        alpha : float
            The significance level for one parameter's tests at all places together.

        Returns
        -------
        DataFrame
            True or false, with a row per place and a column per label.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> int(local.significant()["beta_deaths_74[share]"].sum())
        100
        """
        return self.pvalues < self.adjusted_level(alpha)

    @property
    def flags(self) -> pd.Series:
        """What is wrong at each place, or "".

        It is ``"too few rows"``, ``"not converged"``, ``"collinear"`` (a predictor does not vary
        around the place), ``"no finite estimate"`` or ``"on a limit"``.
        """
        fits = self._fit.fits
        cases = [fits.status == TOO_FEW_ROWS, fits.status == FAILED, self._fit.is_collinear]
        cases += [fits.unbounded.any(axis=1), fits.on_boundary.any(axis=1)]
        return pd.Series(
            np.select(cases, list(_FLAGS), ""), self._fit.design.table.index, name="flag"
        )

    @property
    def search(self) -> pd.Series:
        """The AICc of each bandwidth that was tried.

        It is infinite where a place has no fit, or has a predictor that does not vary around it.
        """
        widths, values = self._fit.curve.T
        return pd.Series(
            values, pd.Index(widths.astype(type(self.bandwidth)), name="bandwidth"), name="aicc"
        )

    def _bandwidth_notes(self) -> list[str]:
        notes, widths = [], self.search.index[np.isfinite(self.search)]
        if self.aicc > self.global_fit.aicc - 2:
            notes.append(
                f"The global fit's AICc, {self.global_fit.aicc:.1f}, is about as good or better. "
                "The differences between places may be noise: see test_variation()."
            )
        if len(widths) > 1 and self.bandwidth == widths[0]:
            notes.append(
                "AICc is still falling at the narrowest bandwidth that leaves every place enough "
                "rows, with predictors that vary. Some estimates rest on very few, and the pattern "
                "may be finer than this."
            )
        return notes

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        max_count: int | None = None,
        given: Mapping[str, int] | None = None,
    ) -> pd.DataFrame:
        """Predict from the local estimates, for new rows or for the fitted ones.

        There are no intervals.

        Parameters
        ----------
        data : table, optional
            The new rows. They need coordinates, as well as the predictors and any exposure or
            offset.
        kind : str
            What to predict, such as ``"mean"``, ``"variance"``, ``"zero"`` or ``"pmf"``: see
            `MLEResult.predict`.
        max_count : int, optional
            The last count of a pmf. By default it reaches far into the tail.
        given : mapping, optional
            For ``"conditional"``, the known counts: ``{"hiv": 2}``.

        Returns
        -------
        DataFrame
            A row for each row of the data, which is NaN where the place has no fit.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> local.predict().head(2).round(2)
           deaths_74
        0       1.25
        1       0.56
        """
        predictive, has_fit = local_predictive(self._fit, data)
        table = prediction.predict(predictive, kind, None, max_count, given, "mean")
        table[~has_fit] = np.nan
        return table.set_axis(predictive.index)

    def residuals(self, kind: str = "pearson", *, random_seed: Seed = None) -> pd.DataFrame:
        """The residual of each row, under the estimate at its own place.

        Parameters
        ----------
        kind : {"pearson", "deviance", "quantile", "response"}
            The kind of residual, as in `MLEResult.residuals`.
        random_seed : int, numpy.random.Generator or None
            The seed for quantile residuals.

        Returns
        -------
        DataFrame
            A column for each response, which is NaN where the place has no fit.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> local.residuals().head(2).round(2)
           deaths_74
        0      -0.23
        1      -0.75
        """
        predictive, has_fit = local_predictive(self._fit)
        values = diagnostics.residuals(predictive, kind, generator_from(random_seed))
        values[~has_fit] = np.nan
        return pd.DataFrame(values, predictive.index, self._fit.design.responses)

    def test_variation(
        self,
        replicates: int = 199,
        *,
        method: str = "permutation",
        random_seed: Seed = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> HypothesisTest:
        """Test that the parameters are the same everywhere. Even noise gives local patterns.

        Parameters
        ----------
        replicates : int
            The number of shuffled or simulated tables. Each repeats any search for the bandwidth.
        method : {"permutation", "bootstrap"}
            Shuffle the rows among the places, or simulate from the global fit. The bootstrap trusts
            the family, and so takes overdispersion that it lacks for variation.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.
        executor : concurrent.futures.Executor, optional
            Runs the replicates in parallel, with the same results as the serial run.
        progressbar : bool
            Whether to show a progress bar.

        Returns
        -------
        HypothesisTest
            The test, with ``statistic``, ``pvalue``, ``reference``, ``notes`` and ``failed``.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> test = local.test_variation(19, random_seed=1, progressbar=False)
        >>> round(float(test.statistic), 1)
        5.0
        """
        options = {"random_seed": random_seed, "executor": executor, "progressbar": progressbar}
        return variation_test(self._fit, method, replicates, **options)

    def spatial_test(
        self,
        coordinates: Any = None,
        neighbours: Any = None,
        *,
        replicates: int = 199,
        **options: Any,
    ) -> HypothesisTest:
        """Test the residuals of the local fit for spatial autocorrelation, by Moran's I.

        Each simulated table is refitted, at the same bandwidth.

        Parameters
        ----------
        coordinates : list of str, table, array or geometry, optional
            The places, as in `Model.fit_local`. By default they are the fit's own.
        neighbours : table, mapping, matrix, graph or path, optional
            The adjacency graph, in any form that `Model` takes, in place of coordinates.
        replicates : int
            The number of tables to simulate.
        **options
            ``random_seed``, which is 0 by default, ``executor`` and ``progressbar``, as in
            `test_variation`.

        Returns
        -------
        HypothesisTest
            The test, with ``statistic``, a one-sided ``pvalue``, ``notes`` and ``failed``.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> test = local.spatial_test(replicates=19, progressbar=False)
        >>> round(float(test.statistic), 2)
        0.01
        """
        if coordinates is None and neighbours is None:
            found = nearest_areas(self._fit.located.places), list[str]()
        else:
            found = areas_of(self._fit.design, source_of(self.model), coordinates, neighbours)
        return local_spatial_test(self._fit, *found, replicates, **{"random_seed": 0, **options})

    def save(self, path: str | PathLike[str]) -> None:
        """Save the result as one netCDF file, which `bayescount.load` reads back.

        The file holds the fitted rows.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> local.save("local.nc")
        >>> bc.load("local.nc").bandwidth
        60
        """
        from bayescount.io.saving.record import write  # xarray is slow to import

        fit = self._fit
        write(Stored("local", fit.design, self._prior_choice, fit.overall, local=fit), path)

    def _bandwidth_in_words(self) -> str:
        unit = " km" if self.distance == "great_circle" else ""
        width = (
            f"the {self.bandwidth:,} nearest rows"
            if self.adaptive
            else f"{self.bandwidth:.5g}{unit}"
        )
        return width + f", the best by AICc of {len(self._fit.curve)}" * bool(len(self._fit.curve))

    def summary(self) -> Summary:
        """Summarise each parameter's spread over the places, beside its global estimate.

        Returns
        -------
        Summary
            A report that prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> local.summary().title
        'Geographically weighted Poisson regression'
        """
        fit, overall = self._fit, self.global_fit
        facts = fit.design.facts() | {
            "coordinates": ", ".join(fit.located.names),
            "distance": self.distance.replace("_", " "),
            "kernel": f"{self.kernel}, {'adaptive' if self.adaptive else 'fixed'}",
            "bandwidth": self._bandwidth_in_words(),
            "effective parameters": self.effective_parameters,
            "log-likelihood": self.llf,
            "AICc, local and global": f"{self.aicc:.3f}, {overall.aicc:.3f}",
            "level of a local test, for 5%": self.adjusted_level(),
        }
        names = ["lowest", "25%", "median", "75%", "highest"]
        spread = self.params.quantile(np.linspace(0, 1, 5)).set_axis(names).T
        counts = self.significant().sum().astype(str) + f" of {len(fit.design.table):,}"
        is_tested = ~fit.design.parameters.constant & np.isfinite(self.llf)
        table = (
            overall.params.to_frame("global")
            .join(spread)
            .assign(significant=counts.where(is_tested, "-"))
        )
        title = f"Geographically weighted {fit.design.family.title} regression"
        return Summary(title, [facts, table, *self.notes])

    def _display(self) -> Summary:
        return self.summary()


def local_fit_of(result: LocalResult) -> LocalFit:
    """The record behind a result: all that code outside its class may use."""
    return result._fit  # noqa: SLF001


def flag_notes(result: LocalResult, with_boundary: bool = True) -> list[str]:
    """A statement for each flag that some place has."""
    fit, flags, notes = local_fit_of(result), result.flags.to_numpy(), []
    masks = {"no finite estimate": fit.fits.unbounded, "on a limit": fit.fits.on_boundary}
    masks["collinear"] = fit.fits.unbounded
    for flag, meaning in _FLAGS.items():
        if (at := np.flatnonzero(flags == flag)).size and (with_boundary or flag != "on a limit"):
            labels = (
                fit.design.parameters.named(masks[flag][at].any(axis=0)) if flag in masks else []
            )
            notes.append(
                f"{len(at):,} of {len(flags):,} places are flagged '{flag}'"
                f"{f' ({listing(labels, 4)})' * bool(labels)}, the first in "
                f"{fit.design.table.row(at[0])}. {meaning}."
            )
    return notes
