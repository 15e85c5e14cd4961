"""The result of `Model.fit_mle`."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.errors import InputError, listing
from bayescount.families import without_epidemic
from bayescount.fits.fit import Estimate, pearson_chi2, total_pearson_chi2
from bayescount.io.saving.stored import Stored
from bayescount.mle import likelihood_ratio
from bayescount.mle.bootstrap import Bootstrap, bootstrap
from bayescount.mle.covariance import DESCRIPTIONS
from bayescount.mle.criteria import criteria, poisson_deviance
from bayescount.mle.intervals import confidence_intervals
from bayescount.mle.profile import profile_at
from bayescount.mle.random_effect import random_effect_test
from bayescount.mle.references import small_sample_notes
from bayescount.mle.term_tests import anova, labels_of, named_term, term_null, term_wald_test
from bayescount.mle.wald import wald_test
from bayescount.results.base import in_memory, with_all_rows
from bayescount.results.point import PointResult, estimate_of
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest, Summary, brief
from bayescount.support.replication import Seed


def _is_names(given: Any) -> bool:
    """Whether a hypothesis is a name, or a list of them."""
    items = given if isinstance(given, list | tuple | pd.Index) else [given]
    return len(items) > 0 and all(isinstance(item, str) for item in items)


class MLEResult(PointResult):
    """A maximum-likelihood fit, as `Model.fit_mle` returns it, with statsmodels' names.

    A parameter in `boundary` has NaN for its standard error and p-value. One in `unbounded` has an
    infinite standard error. A ``quasipoisson`` fit has NaN for `llf` and all that follows from it.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    converged : bool
        Whether the search reached a maximum.
    method, message : str
        The method of the search, and how it ended.
    llf : float
        The log-likelihood at the estimate.
    aic, aicc, bic : float
        Akaike's information criterion, its small-sample correction, and the Bayesian one.
    cov_type : str
        The kind of covariance behind the standard errors.
    integration : "laplace", int or None
        How random effects were integrated out: a number is that of the quadrature nodes.
    boundary : list of str
        The labels whose estimates lie on the boundary of their range.
    unbounded : list of str
        The labels that have no finite estimate, as under separation.
    notes : list of str
        What the reader must know about this fit. The summary prints them.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> fit.converged, round(float(fit.aic), 1)
    (True, 757.3)
    """

    def __init__(self, model: Any, fit: Estimate, prior_choice: PriorChoice) -> None:
        super().__init__(model, fit, prior_choice)
        self.cov_type = fit.cov_type
        if fit.unsupported:
            source = "one cluster" if fit.cov_type == "cluster" else "one row"
            self.notes.append(
                f"There is no {fit.cov_type} standard error or p-value for "
                f"{listing(fit.unsupported)}: the estimate rests on {source}, or on rows that "
                "are fitted exactly, which cannot show how much it varies. Merge the level, or "
                "use the default cov_type."
            )
        if fit.cov_type == "cluster" and fit.clusters is None:
            self.notes.append(
                "The saved file says only that there are 30 clusters or more. Without their "
                "number, G, tests and intervals cannot use t(G - 1), and 95% intervals are up to "
                "4% too short. Refit to correct them."
            )
        if self.converged:
            self.notes += small_sample_notes(fit.design)
        if not fit.design.response_type.has_likelihood:
            self.llf = np.nan
        self.aic, self.aicc, self.bic = criteria(self.llf, len(fit.params), self.nobs).values()

    def _stored(self) -> Stored:
        if self._design.is_partitioned:
            self._measures()  # its sums over all rows are saved with it
        return Stored("mle", self._design, self._prior_choice, self._fit)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            A row and a column for each label. It is of the kind that `cov_type` names.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.cov_params().loc["alpha"].round(4)
        beta_satellites[Intercept]   -0.0070
        beta_satellites[width]        0.0003
        alpha                         0.0388
        Name: alpha, dtype: float64
        """
        labels = self._design.parameters.labels
        return pd.DataFrame(self._fit.covariance(), labels, labels)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates, by label."""
        return self._series(self._fit.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The z or t statistics: each estimate over its standard error."""
        return self.params / self.bse.replace(np.inf, np.nan)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of two-sided plain z tests of each parameter against 0.

        They are t tests on G - 1 degrees of freedom for G clusters, and otherwise on `df_resid`
        for ``quasipoisson``.
        """
        return self._series(self._fit.uncertainty.pvalues(self.tvalues.to_numpy()))

    @property
    def _statistic_name(self) -> str:
        return "z" if self._fit.uncertainty.df is None else "t"

    @cached_property
    def _null(self) -> likelihood_ratio.Restricted:
        return likelihood_ratio.null_model(self._fit)

    @property
    def llnull(self) -> float:
        """The log-likelihood of the refitted model with no slopes."""
        return self._null.llf if self._design.response_type.has_likelihood else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R², 1 - llf/llnull."""
        return 0.0 if self.llnull >= -1e-9 else 1 - self.llf / self.llnull

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: the number of rows less that of parameters."""
        return self._fit.df_resid

    @property
    def pearson_chi2(self) -> float:
        """Pearson's χ², Σ (y - mean)² / variance, for one response, at any fitted random effects.

        A censored count adds the expected value of its term, given its range. That is its squared
        Pearson residual plus the variance left within the range, over the whole variance. So χ²
        is the sum of squared `residuals` only if no count is censored, and is larger otherwise.
        """
        if len(self._design.responses) > 1:
            raise AttributeError("pearson_chi2 is for one response. Use residuals() for several.")
        if self._design.groups:
            return pearson_chi2(self._fit.rows, self._fit.theta)
        return total_pearson_chi2(self._design, self._fit.params) / self._design.sample.weights.unit

    @property
    def deviance(self) -> float:
        """Twice the log-likelihood ratio of the saturated model to this one, for a Poisson fit."""
        design = self._design
        is_poisson = without_epidemic(design.family).size == 1 and design.response_type.has_rates
        if not is_poisson or design.response_type.is_partly_observed or design.groups:
            raise AttributeError("deviance is for plain Poisson fits. Use residuals('deviance').")
        return poisson_deviance(self._fit)

    def profile(self, label: str, values: Sequence[float] | Array) -> pd.Series:
        """The profile log-likelihood of one parameter at the given values.

        Parameters
        ----------
        label : str
            The parameter to hold at each value, while the others are estimated again.
        values : sequence of float
            The values, on the reported scale.

        Returns
        -------
        Series
            The maximised log-likelihood, indexed by the values.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.profile("alpha", [0.5, 1.0, 2.0]).round(1)
        alpha
        0.5   -384.4
        1.0   -375.8
        2.0   -381.5
        Name: llf, dtype: float64
        """
        points = np.asarray(values, float).ravel()
        llfs = profile_at(self._fit, self._design.parameters.position(label), points)
        return pd.Series(llfs, pd.Index(points, name=label), name="llf")

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        parameters: str | Sequence[str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have coverage 1 - alpha.
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are cut to the parameter's range. A parameter on the boundary has none,
            and gets its profile interval instead. A quasi fit's profile is scaled by its
            dispersion. The bootstrap is parametric, with percentile intervals.
        parameters : str or list of str, optional
            The labels to give intervals for. By default, all.
        **options
            For ``"bootstrap"``, the arguments of `bootstrap`.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by label.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.conf_int(method="profile").round(2)
                                    lower  upper
        beta_satellites[Intercept]  -6.60  -1.59
        beta_satellites[width]       0.10   0.29
        alpha                        0.77   1.56
        """
        every = self._design.parameters
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or every.labels)
        positions = [every.position(label) for label in chosen]
        fit = estimate_of(in_memory(self) if method == "bootstrap" else self)
        ends = confidence_intervals(fit, positions, alpha, method, options)
        return pd.DataFrame(ends, chosen, ["lower", "upper"])

    def rate_ratios(
        self, alpha: float = 0.05, method: str = "wald", **options: Any
    ) -> pd.DataFrame:
        """Each exp(coefficient) with its interval: a rate ratio, or an odds ratio in a zero part.

        An intercept's row is the baseline rate or odds.

        Parameters
        ----------
        alpha : float
            The intervals have coverage 1 - alpha.
        method : {"wald", "profile", "bootstrap"}
            The kind of interval, as in `conf_int`.
        **options
            For ``"bootstrap"``, the arguments of `bootstrap`.

        Returns
        -------
        DataFrame
            The columns ``ratio``, ``lower`` and ``upper``, and the ``kind`` of ratio, for each
            coefficient on a log or logit link.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.rate_ratios().round(2)
                                    ratio  lower  upper        kind
        beta_satellites[Intercept]   0.02    0.0   0.21  rate ratio
        beta_satellites[width]       1.21    1.1   1.33  rate ratio
        """
        labels = [
            label
            for block in self._design.parameters.blocks
            if block.terms and not block.is_epidemic
            for label in block.labels
        ]
        return self._ratios(
            self._fit.params, self.conf_int(alpha, method, parameters=labels, **options)
        )

    def wald_test(
        self, hypothesis: Any, value: Any = 0.0, *, mixture: bool = True
    ) -> HypothesisTest:
        """The Wald test of linear restrictions, with the fit's covariance.

        The statistic is W, against χ². With G clusters it is W/q for q restrictions, against
        F(q, G - 1). ``quasipoisson`` gets an F test too.

        Parameters
        ----------
        hypothesis : str, list of str, mapping or array
            A label, a term (tested as in `anova`), a block name such as ``"beta_hiv"`` (its
            slopes), a list of those, a mapping from labels to values, or a matrix R with one
            column per parameter.
        value : float or sequence
            The right side of ``R @ params = value``.
        mixture : bool
            Whether a parameter tested on the boundary of its range gets the ½χ² mixture. False
            gives the plain test, whose statistic is z².

        Returns
        -------
        HypothesisTest
            The test, with ``statistic``, ``df``, ``pvalue``, ``reference`` and ``notes``.

        References
        ----------
        Self and Liang (1987), for tests on the boundary.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> test = fit.wald_test("width")
        >>> round(float(test.statistic), 1), int(test.df)
        (16.3, 1)
        """
        if (term := named_term(self._design, hypothesis)) and not np.any(value):
            return term_wald_test(self._fit, term)
        if _is_names(hypothesis):
            hypothesis = labels_of(self._design, np.atleast_1d(hypothesis).tolist())
        return wald_test(self._fit, hypothesis, value, mixture)

    def anova(self, test: str = "lr", *, formula: str | None = None) -> pd.DataFrame:
        """A Type II test of each term: given all others, but for those that contain it.

        Parameters
        ----------
        test : {"lr", "wald", "f"}
            ``"wald"`` follows ``cov_type``, and with clusters gives F tests. ``"f"`` is for quasi
            fits, and ``quasipoisson`` always gets F tests.
        formula : str, optional
            A response or a parameter, to test the terms of its formula alone. By default a term is
            tested in all formulas at once.

        Returns
        -------
        DataFrame
            A row per term, with ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> bc.Model("satellites ~ dark * width", crabs, "nb").fit_mle().anova().index.tolist()
        ['dark', 'width', 'dark:width']
        """
        return anova(self._fit, test, formula)

    def lr_test(
        self, restricted: Any = None, *, method: str = "asymptotic", **options: Any
    ) -> HypothesisTest:
        """The likelihood ratio test, G² = 2(llf - restricted llf).

        For ``quasipoisson`` it is the F test of the change in deviance.

        Parameters
        ----------
        restricted : MLEResult, str or list, optional
            The null hypothesis. None for the refitted model without slopes; a nested `MLEResult`; a
            list of single-response fits, for independence; a term, tested as in `anova`; or a
            label, a block's slopes or a list of such names, to hold at 0. ``nu`` is held at 1 and
            ``power`` at 2, which give the Poisson and the usual negative binomial.
        method : {"asymptotic", "bootstrap"}
            Where the p-value comes from: χ², or a mixture of χ² for a parameter on the boundary; or
            a parametric bootstrap.
        **options
            For ``"bootstrap"``, the arguments of `bootstrap`.

        Returns
        -------
        HypothesisTest
            The test, with ``statistic``, ``df``, ``pvalue``, ``reference``, ``notes`` and
            ``failed``. The p-value is NaN where no asymptotic one is valid, and the notes say why.

        References
        ----------
        Self and Liang (1987), for tests on the boundary.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> test = fit.lr_test("alpha")  # against the Poisson regression
        >>> round(float(test.statistic), 1), bool(test.pvalue < 0.001)
        (171.9, True)
        """
        likelihood_ratio.require_testable(self._fit, method, options)
        if method == "bootstrap" and self._design.is_partitioned:
            is_list = isinstance(restricted, list | tuple)
            restricted = list(map(in_memory, restricted)) if is_list else in_memory(restricted)
            return in_memory(self).lr_test(restricted, method=method, **options)
        return likelihood_ratio.lr_test(self._fit, self._hypothesis(restricted), method, **options)

    def _hypothesis(self, restricted: Any) -> likelihood_ratio.Null:
        if restricted is None:
            return likelihood_ratio.without_slopes(self._fit, self._null)
        if term := named_term(self._design, restricted):
            return term_null(self._fit, term)
        if _is_names(restricted):
            labels = labels_of(self._design, np.atleast_1d(restricted).tolist())
            return likelihood_ratio.all_zero(self._fit, labels)
        parts = list(restricted) if isinstance(restricted, list | tuple) else [restricted]
        if not parts or not all(isinstance(part, MLEResult) for part in parts):
            raise InputError(
                "restricted must be an MLEResult, a label or a term, or a list of them."
            )
        return likelihood_ratio.nested_fits(self._fit, list(map(estimate_of, parts)))

    @with_all_rows
    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        random_seed: Seed = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """The parametric bootstrap: refit to tables that are simulated from this fit.

        Parameters
        ----------
        replicates : int
            The number of tables to simulate and refit.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.
        executor : concurrent.futures.Executor, optional
            Runs the replicates in parallel, with the same results as the serial run.
        progressbar : bool
            Whether to show a progress bar.

        Returns
        -------
        Bootstrap
            The replicates' ``params``, their standard deviations ``bse``, percentile intervals from
            ``conf_int()``, and the number that ``failed``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> replicates = fit.bootstrap(20, random_seed=1, progressbar=False)
        >>> replicates.params.shape
        (20, 3)
        """
        options = {"random_seed": random_seed, "executor": executor, "progressbar": progressbar}
        return bootstrap(self._fit, replicates, **options)

    @with_all_rows
    def random_effect_test(self, replicates: int = 500, **options: Any) -> HypothesisTest:
        """The Anderson-Darling test that each row's random effect is inverse Gaussian.

        It is for the families ``pig``, ``bpig`` and ``mpig``, and is calibrated by a parametric
        bootstrap.

        Parameters
        ----------
        replicates : int
            The number of tables to simulate and refit.
        **options
            ``random_seed``, ``executor`` and ``progressbar``, as in `bootstrap`.

        Returns
        -------
        HypothesisTest
            The test, with A² as its ``statistic``, and ``pvalue``, ``notes`` and ``failed``.

        Examples
        --------
        >>> import bayescount as bc
        >>> cases = bc.datasets.load("hiv_aids")
        >>> fit = bc.Model("hiv + aids ~ insured", cases, "bpig").fit_mle()
        >>> test = fit.random_effect_test(19, random_seed=1, progressbar=False)
        >>> round(float(test.statistic), 2)
        2.47
        """
        return random_effect_test(self._fit, replicates, options)

    def _coefficients(self) -> pd.DataFrame:
        columns = {"estimate": self.params, "SE": self.bse, self._statistic_name: self.tvalues}
        table = pd.DataFrame(columns | {"p": self.pvalues}).join(self.conf_int().add_prefix("95% "))
        remarks = {
            **dict.fromkeys(self.boundary, "on limit"),
            **dict.fromkeys(self.unbounded, "not finite"),
            **dict.fromkeys(self._fit.unsupported, "no SE"),
        }
        if remarks:
            table[""] = [remarks.get(label, "") for label in table.index]
        return table

    def _measures(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"standard errors": DESCRIPTIONS[self.cov_type]}
        if clusters := self._fit.clusters:
            facts["clusters"] = f"{clusters:,}, so t and F have {self._fit.uncertainty.df:,} df"
        if self._design.response_type.has_likelihood:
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
        """Notes on tests against 0 where 0 is not the neutral value, or is on the boundary."""
        design, name = self._design, self._statistic_name
        neutral = design.parameters.neutral
        ends = design.parameters.named((design.parameters.lower == 0) & (neutral == 0))
        tested = set(likelihood_ratio.removable(design)) - {*self.boundary, *self.unbounded}
        elsewhere = [
            f"p for {label} is the {name} test of 0, but the simpler family has {label} = "
            f"{value:g}. lr_test({label!r}) tests that."
            for label, value in zip(design.parameters.labels, neutral, strict=True)
            if value and label in tested
        ]
        return (
            elsewhere
            + [
                f"p for {label} is the plain {name} test, although 0 is the end of its range. "
                f"lr_test({label!r}) allows for that."
                for label in ends
                if label in tested
            ][:1]
        )

    def summary(self) -> Summary:
        """Summarise the estimates, tests and criteria, with anything unusual stated in words.

        Returns
        -------
        Summary
            A report that prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> print(fit.summary())  # doctest: +ELLIPSIS
        Negative binomial regression, maximum likelihood
        =====...
        """
        facts, notes = self._facts() | self._measures(), list(self.notes)
        response_type = self._design.response_type
        with suppress(InputError):  # no slopes, no intercept, or no convergence
            test = self.lr_test()
            if response_type.has_estimated_scale:
                facts["F test of all slopes"] = brief(test, "F")
            else:
                facts["null log-likelihood"] = f"{self.llnull:.4f} (pseudo-R² {self.prsquared:.4f})"
                facts["LR test of all slopes"] = brief(test, "G²")
            notes += [note for note in test.notes if note not in notes]
        if self._fit.clusters:
            with suppress(InputError):  # no slopes, or too few clusters for so many
                slopes = [
                    label for block in self._design.parameters.blocks for label in block.slopes
                ]
                facts["clustered test of all slopes"] = brief(self.wald_test(slopes), "F")
        how = "maximum likelihood" if response_type.has_likelihood else "quasi-likelihood"
        title = self._title(how)
        return Summary(title, [facts, self._coefficients(), *notes, *self._plain_test_note()])
