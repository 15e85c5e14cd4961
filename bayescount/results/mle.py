"""The result of `Model.fit_mle`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from bayescount.compilation import Array
from bayescount.display import HypothesisTest, Summary
from bayescount.errors import EstimateWarning, InputError, listing, unknown, warn
from bayescount.mle import covariance
from bayescount.mle.bootstrap import Bootstrap, Fitted, replicate_estimate, successes
from bayescount.mle.covariance import Covariance
from bayescount.mle.profile import Profile
from bayescount.replication import Seed, replicate
from bayescount.results import hypotheses
from bayescount.results.mode import Mode, Outcome
from bayescount.results.uncertainty import normal_quantile

if TYPE_CHECKING:
    from bayescount.model import Model


def criteria(llf: float, k: int, n: int) -> dict[str, float]:
    """AIC, AICc and BIC for k parameters and n rows. AICc is infinite when n ≤ k + 1."""
    aic = 2 * k - 2 * llf
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf
    return {"aic": aic, "aicc": aicc, "bic": float(k * np.log(n) - 2 * llf)}


class MLEResult(Mode):
    """A maximum-likelihood fit, with statsmodels' names.

    A parameter in `boundary` has NaN for its standard error and p-value. One in `unbounded` has an
    infinite standard error. A ``quasipoisson`` fit has NaN for `llf` and all that follows from it.

    Attributes
    ----------
    aic, aicc, bic : float
    cov_type : str
    """

    def __init__(self, model: "Model", outcome: Outcome, chosen: Covariance) -> None:
        super().__init__(model, outcome)
        design = self._design
        self.cov_type = chosen.kind
        #: The height of the objective at the estimate, which for a quasi family is no `llf`.
        self._height = self.llf
        is_scaled = chosen.kind == "quasi" or design.family.quasi
        self._uncertainty = replace(
            self._uncertainty,
            covariance=chosen.matrix,
            blind=chosen.blind if chosen.kind in covariance.SANDWICHES else None,
            dispersion=covariance.dispersion(design, self._theta) if is_scaled else 1.0,
            df=self.df_resid if design.family.quasi else None,
        )
        lacking = np.array(design.labels, object)[self._uncertainty.lacks_error(design.transform)]
        self._unsupported = [x for x in lacking if x not in [*self.boundary, *self.unbounded]]
        if self._unsupported:
            source = "one cluster" if chosen.kind == "cluster" else "one row"
            self.notes.append(
                f"There is no {chosen.kind} standard error or p-value for "
                f"{listing(self._unsupported)}: the estimate rests on {source}, or on rows that "
                "are fitted exactly, which cannot show how much it varies. Merge the level, or "
                "use the default cov_type."
            )
        if design.family.quasi:
            self.llf = np.nan
        self.aic, self.aicc, self.bic = criteria(self.llf, len(self._params), self.nobs).values()

    def _covariance(self) -> Array:
        labels, transform = self._design.labels, self._design.transform
        matrix = transform @ self._uncertainty.covariance @ transform.T
        for label in [*self.boundary, *self.unbounded, *self._unsupported]:
            j = labels.index(label)
            matrix[j] = matrix[:, j] = np.nan
            matrix[j, j] = np.inf if label in self.unbounded else np.nan
        return matrix

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._covariance(), self._design.labels, self._design.labels)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(np.sqrt(np.abs(self._covariance().diagonal())))

    @property
    def tvalues(self) -> pd.Series:
        """z = estimate / standard error."""
        return self.params / self.bse.replace(np.inf, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided plain z tests of each parameter against 0; t tests for ``quasipoisson``."""
        df = self._uncertainty.df
        return 2 * (ndtr(-self.tvalues.abs()) if df is None else stdtr(df, -self.tvalues.abs()))

    @cached_property
    def _null(self) -> hypotheses.Restricted:
        return hypotheses.null_model(self._design)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the refitted model with no slopes."""
        return np.nan if self._design.family.quasi else self._null.llf

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R², 1 - llf/llnull."""
        return 0.0 if self.llnull >= -1e-9 else 1 - self.llf / self.llnull

    @property
    def df_resid(self) -> int:
        """Rows less parameters."""
        return self.nobs - len(self._params)

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals, for one response."""
        if len(self._design.responses) > 1:
            raise AttributeError("pearson_chi2 is for one response. Use residuals() for a pair.")
        return covariance.pearson_chi2(self._design, self._theta) / self._design.weight_unit

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood ratio of the saturated model to this one, for a Poisson fit."""
        family, likelihood = self._design.family, self._design.likelihood
        if family.parameters or family.ordinal:
            raise AttributeError("deviance is defined for Poisson fits only.")
        with np.errstate(divide="ignore"):
            saturated = family.logpmf(likelihood.y, np.log(likelihood.y))
        return float(2 * (likelihood.weights @ saturated - self._height) / self._design.weight_unit)

    def _require_converged(self, what: str) -> None:
        if not self.converged:
            raise InputError(f"{what} needs a converged fit. {self.message}")

    def _warn_if_ignored(self, what: str, cov_types: Sequence[str]) -> None:
        if self.cov_type in cov_types:
            warn(
                f"{what} trusts the family, and ignores cov_type={self.cov_type!r}. Wald intervals "
                "follow it.",
                EstimateWarning,
            )

    def profile(self, label: str, values: Sequence[float] | Array) -> pd.Series:
        """The profile log-likelihood of one parameter at the given values."""
        self._design.family.require_distribution("A profile log-likelihood")
        self._require_converged("A profile")
        profile = Profile(self._design, self._theta, self._design.position(label))
        points, (lower, upper) = np.asarray(values, float).ravel(), profile.range
        if not (np.isfinite(points) & (points >= lower) & (points <= upper)).all():
            raise InputError(
                f"Values of {label} must be finite, and within [{lower:g}, {upper:g}]."
            )
        found = {v: profile(v) for v in sorted(points, key=lambda v: abs(v - profile.estimate))}
        return pd.Series([found[v] for v in points], pd.Index(points, name=label), name="llf")

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        parameters: str | Sequence[str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals with coverage 1 - alpha, in columns ``lower`` and ``upper``.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are cut to the parameter's range. A parameter on a limit has none, and
            gets its profile interval instead. A quasi fit's profile is scaled by its dispersion.
        parameters : label or labels, optional
        **options
            For ``"bootstrap"``, the arguments of `bootstrap`.
        """
        design, z = self._design, normal_quantile(alpha)
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or design.labels)
        positions = [design.position(label) for label in chosen]
        if method not in ("wald", "profile", "bootstrap"):
            raise unknown("method", method, ["wald", "profile", "bootstrap"])
        if method == "bootstrap":
            return self.bootstrap(**options).conf_int(alpha).loc[chosen]
        if options:
            raise InputError(
                f"{', '.join(options)}: only method='bootstrap' takes further options."
            )
        if method == "profile":
            self._require_converged("A profile interval")
            self._warn_if_ignored("A profile interval", covariance.SANDWICHES)
        level = self._height - self._uncertainty.dispersion * z**2 / 2
        half = self._uncertainty.quantile(alpha) * self.bse.to_numpy()
        ends = np.column_stack([self._params - half, self._params + half])
        ends = ends.clip(design.likelihood.lower[:, None], design.likelihood.upper[:, None])
        for j in positions:
            if method == "profile" or (design.labels[j] in self.boundary and self.converged):
                ends[j] = Profile(design, self._theta, j).interval(level, half[j])
        return pd.DataFrame(ends[positions], chosen, ["lower", "upper"])

    def rate_ratios(
        self, alpha: float = 0.05, method: str = "wald", **options: Any
    ) -> pd.DataFrame:
        """exp(coefficient) with its interval: a rate ratio, or an odds ratio in a zero part.

        The arguments are those of `conf_int`. An intercept's row is the baseline rate or odds.
        """
        labels = [label for block in self._design.blocks if block.terms for label in block.labels]
        return self._ratios(
            self._params, self.conf_int(alpha, method, parameters=labels, **options)
        )

    def wald_test(
        self, hypothesis: Any, value: Any = 0.0, *, mixture: bool = True
    ) -> HypothesisTest:
        """Test linear restrictions with the fit's covariance.

        Parameters
        ----------
        hypothesis
            A label, a block name such as ``"beta_hiv"`` (its slopes), a list of those, a mapping
            from labels to values, or a matrix R with one column per parameter.
        value : float or sequence
            The right side of ``R @ params = value``.
        mixture : bool
            Whether a parameter tested on the end of its range gets the ½χ² mixture. False gives
            the plain test, whose statistic is z².
        """
        return hypotheses.wald_test(self, hypothesis, value, mixture)

    def lr_test(
        self, restricted: Any = None, *, method: str = "asymptotic", **options: Any
    ) -> HypothesisTest:
        """The likelihood ratio test, G² = 2(llf - restricted llf).

        For ``quasipoisson`` it is the F test of the change in deviance.

        Parameters
        ----------
        restricted
            None for the refitted model without slopes; a nested `MLEResult`; a list of two
            single-response fits, for independence; or the name of a parameter to hold at 0.
        method : {"asymptotic", "bootstrap"}
        **options
            For ``"bootstrap"``, the arguments of `bootstrap`.
        """
        return hypotheses.lr_test(self, restricted, method, options)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        random_seed: Seed = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Refit to tables simulated from this fit.

        Any `concurrent.futures` executor gives the same results as the serial run.
        """
        self._design.family.require_distribution("A parametric bootstrap")
        self._require_converged("A bootstrap")
        self._warn_if_ignored("The parametric bootstrap", [*covariance.SANDWICHES, "quasi"])
        task = partial(replicate_estimate, self._for_workers(), self._design.transform)
        kept, failed = successes(
            replicate(
                task,
                replicates,
                "Bootstrap",
                random_seed=random_seed,
                executor=executor,
                progressbar=progressbar,
            )
        )
        return Bootstrap(pd.DataFrame(kept, columns=self._design.labels), failed)

    def _for_workers(self) -> Fitted:
        return Fitted(self._design.likelihood, self._theta, self._design.transform).one_row_each()

    def random_effect_test(self, replicates: int = 500, **options: Any) -> HypothesisTest:
        """For PIG and BPIG fits: the Anderson-Darling check that the effect is inverse Gaussian.

        It is calibrated by a parametric bootstrap, and takes the arguments of `bootstrap`.
        """
        return hypotheses.random_effect_test(self, replicates, options)

    def _coefficients(self) -> pd.DataFrame:
        statistic = "z" if self._uncertainty.df is None else "t"
        columns = {"estimate": self.params, "SE": self.bse, statistic: self.tvalues}
        table = pd.DataFrame(columns | {"p": self.pvalues}).join(self.conf_int().add_prefix("95% "))
        remarks = {
            **dict.fromkeys(self.boundary, "on limit"),
            **dict.fromkeys(self.unbounded, "not finite"),
            **dict.fromkeys(self._unsupported, "no SE"),
        }
        if remarks:
            table[""] = [remarks.get(label, "") for label in table.index]
        return table

    def _measures(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"standard errors": covariance.DESCRIPTIONS[self.cov_type]}
        if not self._design.family.quasi:
            facts["log-likelihood"] = self.llf
            facts["AIC, AICc, BIC"] = f"{self.aic:.3f}, {self.aicc:.3f}, {self.bic:.3f}"
        if hasattr(self, "deviance"):
            facts["deviance, Pearson χ²"] = (
                f"{self.deviance:.3f}, {self.pearson_chi2:.3f} on {self.df_resid} df"
            )
        if self.cov_type == "quasi":
            facts["dispersion φ"] = self.pearson_chi2 / self.df_resid
        return facts

    def _plain_test_note(self) -> list[str]:
        """A reminder, for the first parameter whose test against 0 is on the end of its range."""
        tested = self._design.family.removable - {*self.boundary, *self.unbounded}
        for block in self._design.blocks:
            if block.parameter and block.parameter.lower == 0 and block.name in tested:
                return [
                    f"p for {block.name} is the plain z test, although 0 is the end of its range. "
                    f"lr_test({block.name!r}) allows for that."
                ]
        return []

    def summary(self) -> Summary:
        """Estimates, tests and criteria, with anything unusual stated in words."""
        facts, notes = self._facts() | self._measures(), list(self.notes)
        is_quasi = self._design.family.quasi
        with suppress(InputError):  # no slopes, no intercept, or no convergence
            test = self.lr_test()
            if is_quasi:
                facts["F test of all slopes"] = test._brief("F")
            else:
                facts["null log-likelihood"] = f"{self.llnull:.4f} (pseudo-R² {self.prsquared:.4f})"
                facts["LR test of all slopes"] = test._brief("G²")
            notes += test.notes
        title = self._title("quasi-likelihood" if is_quasi else "maximum likelihood")
        return Summary(title, [facts, self._coefficients(), *notes, *self._plain_test_note()])
