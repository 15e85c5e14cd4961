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
from bayescount.mle.local import LocalFit
from bayescount.mle.variation import variation_test
from bayescount.numerics.local.fits import FAILED, TOO_FEW_ROWS
from bayescount.results import diagnostics, prediction
from bayescount.results.base import source_of
from bayescount.results.local_rows import local_predictive, local_spatial_test
from bayescount.results.mle import MLEResult
from bayescount.results.moran import areas_of, nearest_areas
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
    """A geographically weighted fit. Its tables have a row per place and a column per label.

    Attributes
    ----------
    bandwidth : int or float
        A number of nearest rows if `adaptive`, and otherwise a distance: in km along the globe.
    kernel, distance : str
    adaptive : bool
    llf : float
        The sum of each row's log-probability, under the estimate at its own place.
    effective_parameters, aic, aicc, bic : float
    notes : list of str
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
        """The same model with one set of parameters for the whole map."""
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
        """Their standard errors, which are also NaN on a limit."""
        fits, transform = self._fit.fits, self._fit.design.parameters.transform
        variances = self._table((transform @ fits.covariances * transform).sum(axis=-1))
        return variances.mask(fits.unbounded | fits.on_limit | (variances <= 0)) ** 0.5

    @property
    def tvalues(self) -> pd.DataFrame:
        """z = estimate / standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald tests against 0. Judge them by `adjusted_level`, and not by 0.05."""
        return 2 * ndtr(-self.tvalues.abs())

    def adjusted_level(self, alpha: float = 0.05) -> float:
        """The level for each local test, so that a whole map of one parameter has about alpha.

        It is alpha times the parameters over the effective ones (da Silva and Fotheringham 2016).
        """
        require_fraction("alpha", alpha)
        return float(
            alpha * np.minimum(len(self._fit.overall.params) / self.effective_parameters, 1)
        )

    def significant(self, alpha: float = 0.05) -> pd.DataFrame:
        """Where each p-value is below `adjusted_level`."""
        return self.pvalues < self.adjusted_level(alpha)

    @property
    def flags(self) -> pd.Series:
        """What is wrong at each place, or "".

        It is ``"too few rows"``, ``"not converged"``, ``"collinear"`` (a predictor does not vary
        around the place), ``"no finite estimate"`` or ``"on a limit"``.
        """
        fits = self._fit.fits
        cases = [fits.status == TOO_FEW_ROWS, fits.status == FAILED, self._fit.is_collinear]
        cases += [fits.unbounded.any(axis=1), fits.on_limit.any(axis=1)]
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
        """As for a global fit, but without intervals. New rows need coordinates too."""
        predictive, has_fit = local_predictive(self._fit, data)
        table = prediction.predict(predictive, kind, None, max_count, given, "mean")
        table[~has_fit] = np.nan
        return table.set_axis(predictive.index)

    def residuals(self, kind: str = "pearson", *, random_seed: Seed = None) -> pd.DataFrame:
        """As for a global fit."""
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
        """Test that the parameters are the same everywhere. Local maps show patterns in noise too.

        Parameters
        ----------
        method : {"permutation", "bootstrap"}
            Shuffle the rows among the places, or simulate from the global fit. The bootstrap trusts
            the family, and so takes overdispersion that it lacks for variation.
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
        """Moran's I of the residuals, by default among the fit's own coordinates.

        Each simulated table is refitted. The options are those of `test_variation`.
        """
        if coordinates is None and neighbours is None:
            found = nearest_areas(self._fit.located.places), list[str]()
        else:
            found = areas_of(self._fit.design, source_of(self.model), coordinates, neighbours)
        return local_spatial_test(self._fit, *found, replicates, **{"random_seed": 0, **options})

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file that `bayescount.load` reads back. It holds the fitted rows."""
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
        """Each parameter's spread over the places, beside its global estimate."""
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


def flag_notes(result: LocalResult, with_limits: bool = True) -> list[str]:
    """A statement for each flag that some place has."""
    fit, flags, notes = local_fit_of(result), result.flags.to_numpy(), []
    masks = {"no finite estimate": fit.fits.unbounded, "on a limit": fit.fits.on_limit}
    masks["collinear"] = fit.fits.unbounded
    for flag, meaning in _FLAGS.items():
        if (at := np.flatnonzero(flags == flag)).size and (with_limits or flag != "on a limit"):
            labels = (
                fit.design.parameters.named(masks[flag][at].any(axis=0)) if flag in masks else []
            )
            notes.append(
                f"{len(at):,} of {len(flags):,} places are flagged '{flag}'"
                f"{f' ({listing(labels, 4)})' * bool(labels)}, the first in "
                f"{fit.design.table.row(at[0])}. {meaning}."
            )
    return notes
