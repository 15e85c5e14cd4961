"""What every result can do, whether it holds an estimate or a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, wraps
from os import PathLike
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.joint import Priors
from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.fits.fit import Fit
from bayescount.io.saving.stored import Stored
from bayescount.postestimation.diagnostics import residuals as diagnostics
from bayescount.postestimation.diagnostics.checks import check
from bayescount.postestimation.diagnostics.moran import spatial_test
from bayescount.postestimation.margins.cells import Cells
from bayescount.postestimation.margins.effects import contrast, marginal_effects, tabulate
from bayescount.postestimation.margins.group_effects import group_effects
from bayescount.postestimation.margins.means import means, pairwise
from bayescount.postestimation.margins.risks import pools_by, relative_risks
from bayescount.postestimation.prediction import tables as prediction
from bayescount.postestimation.prediction.by_row import by_row, is_on_dask
from bayescount.postestimation.prediction.forecast import forecast
from bayescount.postestimation.prediction.incomplete import for_complete_rows
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.spatial.moran import areas_of
from bayescount.support.compilation import Array
from bayescount.support.display import (
    Displayed,
    HypothesisTest,
    printable_columns,
    printable_index,
    with_printable_labels,
)
from bayescount.support.replication import Seed, generator_from

Function = TypeVar("Function", bound=Callable[..., Any])


def in_memory(given: Any) -> Any:
    """A result of a Dask table with all rows brought into this process. Anything else as it is."""
    is_partitioned = isinstance(given, Result) and fit_of(given).design.is_partitioned
    return given._collected if is_partitioned else given  # noqa: SLF001


def with_all_rows(function: Function) -> Function:
    """Decorate a function that needs all rows, so that its arguments go through `in_memory`."""

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        named = {name: in_memory(value) for name, value in options.items()}
        return function(*map(in_memory, arguments), **named)

    return cast(Function, wrapped)


def _as_table(columns: Callable[[Fit], dict[str, Array]], fit: Fit, *unused: Any) -> pd.DataFrame:
    return pd.DataFrame(columns(fit), fit.design.table.index)


class Result(Displayed):
    """The common part of `MLEResult`, `MAPResult` and `PosteriorResult`.

    Attributes
    ----------
    model : Model
    notes : list of str
        What the reader must know about this fit. The summary prints them.
    """

    notes: list[str]

    def __init__(self, model: Any, fit: Fit, prior_choice: PriorChoice) -> None:
        self.model = model
        self._fit = fit
        self._design = fit.design
        self._prior_choice = prior_choice

    @property
    def params(self) -> pd.Series:
        """The estimates of the parameters, by label. For draws, these are their means."""
        return self._series(self._fit.params)

    @property
    def nobs(self) -> int:
        """The number of rows, each counted as often as its weight says."""
        return self._design.nobs

    @cached_property
    def _collected(self) -> "Result":
        model = self.model._in_memory  # noqa: SLF001 (a model is built on results, so is not known here)
        return self._of_model(model, model.__getstate__()[0])

    def _of_model(self, model: Any, design: Design) -> "Result":
        """This result, attached to another design of the same model."""
        raise NotImplementedError

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._design.parameters.index.view(), copy=True)

    def _title(self, how: str) -> str:
        title = self._design.family.title
        return f"{title[0].upper()}{title[1:]} regression, {how}"

    @property
    def _fitted(self) -> Predictive:
        return Predictive.of(self._fit)

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        interval: float | None = None,
        max_count: int | None = None,
        given: Mapping[str, int] | None = None,
        effects: str = "fitted",
        of: str = "mean",
    ) -> pd.DataFrame:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        data : table, optional
            The new rows. They need the predictors, and any exposure or offset. One row can be a
            mapping or a Series. If the model has ``missing="drop"``, a row that lacks one of those
            values gets NaN.
        kind : str
            ``"mean"``, ``"variance"`` and ``"zero"`` (the probability of 0) give one column per
            response, and ``"pmf"`` one per count. ``"parameters"`` gives each row's value of every
            parameter of the family, such as ``mu`` and ``omega``. Several responses also have
            ``"joint_pmf"``, ``"correlation"``, and ``"conditional"``: the pmf of one count given
            the rest.
        interval : float, optional
            A coverage such as 0.95. Adds ``_lower`` and ``_upper`` columns. A pmf gets an outer
            level of columns in their place: ``probability``, ``lower`` and ``upper``.
        max_count : int, optional
            The last count of a pmf. By default it reaches far into the tail.
        given : mapping, optional
            For ``"conditional"``, the known counts: ``{"hiv": 2}``.
        effects : {"fitted", "zero", "average"}
            Which random effects to use: those of each row's own groups; none, for a typical group;
            or the average over all groups that there could be. Under ``"fitted"``, a level that the
            fit did not see is a new group: it gets the average, and an interval for that one group.
        of : {"mean", "count"}
            Whether the interval is for the mean of many such rows, or for the count of one.

        Returns
        -------
        DataFrame
            A row for each row of the data, with the columns that `kind` and `interval` describe.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.predict({"width": 26.0}, interval=0.95).round(2)
           satellites  satellites_lower  satellites_upper
        0        2.56              2.13              3.09
        """
        is_dask = is_on_dask(self._fit, data)
        if is_dask and max_count is None and kind in ("pmf", "joint_pmf", "conditional"):
            raise InputError("Give max_count, so that all partitions get the same columns.")

        def make(fit: Fit, rows: Any, _: np.random.Generator) -> pd.DataFrame:
            def predicted(complete: Any) -> pd.DataFrame:
                predictive = Predictive.of(fit, complete, effects)
                table = prediction.predict(predictive, kind, interval, max_count, given, of)
                return printable_columns(table.set_axis(predictive.index))

            return for_complete_rows(predicted, fit.design, rows, effects)

        return by_row(self._fit, data, make)

    def simulate(
        self,
        data: Any = None,
        draws: int | None = None,
        *,
        random_seed: Seed = None,
        effects: str = "fitted",
    ) -> pd.DataFrame:
        """Simulate new responses, for new rows or for the fitted ones.

        A posterior uses a random one of its own draws for each table.

        Parameters
        ----------
        data : table, optional
            The new rows, as in `predict`, which also says how missing values are treated.
        draws : int, optional
            The number of tables to simulate. By default there is one.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.
        effects : {"fitted", "zero", "average"}
            Which random effects to use, as in `predict`. With ``"average"``, every table draws new
            effects for its groups.

        Returns
        -------
        DataFrame
            A column for each response. With `draws`, the tables are stacked under an outer index
            level ``draw``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.simulate(crabs.head(5), draws=3, random_seed=1).shape
        (15, 1)
        """
        fit, generator = self._fit, generator_from(random_seed)
        if is_on_dask(fit, data):
            if draws is not None:
                raise InputError(
                    "On a Dask table, simulate gives one table at a time: leave out draws."
                )
            fit = replace(fit, uncertainty=fit.uncertainty.at_one_draw(generator))

        def make(fit: Fit, rows: Any, generator: np.random.Generator) -> pd.DataFrame:
            def drawn(complete: Any) -> pd.DataFrame:
                return prediction.simulate(Predictive.of(fit, complete, effects), draws, generator)

            return printable_columns(for_complete_rows(drawn, fit.design, rows, effects, draws))

        return by_row(fit, data, make, generator)

    def forecast(
        self,
        horizon: int,
        data: Any = None,
        interval: float = 0.95,
        *,
        draws: int = 2000,
        random_seed: Seed = 0,
        paths: bool = False,
    ) -> pd.DataFrame:
        """Forecast the counts of every series at the times after the last one in the table.

        The forecast simulates paths. Each has its own draw of the parameters, and carries latent
        series and lagged counts forward. The model needs ``time=``, or one ``ar1`` term.

        Parameters
        ----------
        horizon : int
            The number of steps ahead.
        data : table, optional
            The future values of the predictors, with a row for each time, or for each series and
            time. Terms in the time column alone need none, and nor does a column that never changed
            within a series. If it has the column of series, only those that it names are forecast.
        interval : float
            The probability that a new count lies within its interval.
        draws : int
            The number of paths.
        random_seed : int or numpy.random.Generator, optional
            Makes the paths repeatable.
        paths : bool
            Whether to give the simulated counts themselves. They are joint over times, series and
            responses, so any total can be forecast from them.

        Returns
        -------
        pandas.DataFrame
            A row for each time, or for each series and time. For a response ``y`` it has the mean
            ``y`` and the interval ``y_lower`` to ``y_upper``. With `paths`, it has a row for each
            draw too, and the simulated count ``y``.

        Examples
        --------
        >>> import bayescount as bc
        >>> import pandas as pd
        >>> cases = [3, 5, 4, 8, 12, 9, 14, 11, 7, 5, 2, 3, 1, 4, 6, 9, 13, 15, 12, 16]
        >>> table = pd.DataFrame({"year": range(2001, 2021), "cases": cases})
        >>> fit = bc.Model("cases ~ ar1(year)", table, "poisson").fit_mle()
        >>> list(fit.forecast(3).index)
        [2021, 2022, 2023]
        """
        generator = generator_from(random_seed)
        table = forecast(self._fit, horizon, data, interval, draws, generator, paths)
        return printable_columns(table.set_axis(printable_index(table.index)))

    def residuals(
        self, kind: str = "pearson", *, random_seed: Seed = None, effects: str = "fitted"
    ) -> pd.DataFrame:
        """The residuals of the fitted rows.

        A censored count stands at its expected value in its range, or for a quantile residual at a
        random place in it.

        Parameters
        ----------
        kind : {"pearson", "deviance", "quantile", "response"}
            ``"response"`` is the count less its mean, and ``"pearson"`` is that over its standard
            deviation. Randomized ``"quantile"`` residuals are standard normal if the model is
            right, however small the counts.
        random_seed : int, numpy.random.Generator or None
            The seed for quantile residuals.
        effects : {"fitted", "zero", "average"}
            Which random effects to use, as in `predict`.

        Returns
        -------
        DataFrame
            A column for each response, with the index of the fitted rows.

        References
        ----------
        Dunn and Smyth (1996), for quantile residuals.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.residuals().head(2).round(2)
           satellites
        0        0.86
        1        0.46
        """

        def make(fit: Fit, _: Any, generator: np.random.Generator) -> pd.DataFrame:
            values = diagnostics.residuals(Predictive.of(fit, effects=effects), kind, generator)
            return printable_columns(
                pd.DataFrame(values, fit.design.table.index, fit.design.responses)
            )

        return by_row(self._fit, None, make, generator_from(random_seed))

    @with_printable_labels
    def group_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's random effects, on the link scale, as deviations from the typical group.

        Parameters
        ----------
        alpha : float
            The intervals have coverage 1 - alpha.

        Returns
        -------
        DataFrame
            Indexed by ``group``, ``level`` and ``effect``, with ``estimate``, ``se``, ``lower`` and
            ``upper``. An MLE or a MAP gives the conditional modes (BLUPs), whose errors allow for
            those of the parameters. A posterior gives means, SDs and equal-tailed intervals.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs").assign(size=lambda t: t["width"].round())
        >>> fit = bc.Model("satellites ~ 1 + (1 | size)", crabs, "poisson").fit_mle()
        >>> fit.group_effects().index.names
        FrozenList(['group', 'level', 'effect'])
        """
        return group_effects(self._fit, alpha)

    @with_all_rows
    def relative_risks(
        self, by: Any = None, *, reference: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each area's relative risk: its fitted rate over a reference rate.

        Random effects smooth the risks.

        Parameters
        ----------
        by : "row", a grouping, a column's name, a Series or an array, optional
            The areas into which rows are pooled. By default the grouping that has neighbours, or
            else the rows.
        reference : number, or one for each response, optional
            The rate per unit of exposure that has a risk of 1. By default it is that of all rows.
            Give 1 if the exposure holds expected counts from another population.
        alpha : float
            The intervals have coverage 1 - alpha.

        Returns
        -------
        DataFrame
            The ``observed`` and ``expected`` counts, their ``raw`` ratio, and the fitted ``risk``
            with its ``lower`` and ``upper`` limits. A posterior adds the ``probability`` that it
            exceeds 1. Several responses get an outer index level.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids, edges = bc.datasets.load("nc_sids"), bc.datasets.load("nc_sids_neighbours")
        >>> formula, on_map = "deaths_74 ~ (1 | county)", {"county": edges}
        >>> model = bc.Model(formula, sids, "poisson", exposure="births_74", neighbours=on_map)
        >>> model.fit_mle().relative_risks()["risk"].idxmax()
        'Northampton'
        """
        pools = pools_by(self._design, source_of(self.model), by)
        table = relative_risks(self._fit, pools, reference, alpha)
        return table.set_axis(printable_index(table.index))

    def influence(self) -> pd.DataFrame:
        """Each row's leverage and Cook's distance.

        They are the usual ones for a Poisson fit. For other families they are one-step
        generalisations, in which the leverage can leave [0, 1].

        Returns
        -------
        DataFrame
            The columns ``leverage`` and ``cooks_distance``, with the index of the fitted rows.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.influence().head(2).round(3)
           leverage  cooks_distance
        0     0.020           0.004
        1     0.001           0.002
        """
        return by_row(self._fit, None, partial(_as_table, diagnostics.influence))

    def latent(self) -> pd.DataFrame:
        """The expected value of each row's latent variable, given its counts.

        This is what the E-step of EM computes.

        Returns
        -------
        DataFrame
            Depending on the family: ``extra_zero``, the probability of being one; ``shared_count``,
            the expected count common to a pair; or ``random_effect``, its expected value.

        Examples
        --------
        >>> import bayescount as bc
        >>> cases = bc.datasets.load("hiv_aids")
        >>> fit = bc.Model("hiv + aids ~ insured", cases, "bpig").fit_mle()
        >>> fit.latent().head(2).round(2)
           random_effect
        0           1.13
        1           0.56
        """
        return by_row(self._fit, None, partial(_as_table, diagnostics.latent))

    def generalized_variance_ratio(self) -> pd.Series:
        """Each row's det(Cov Y) over the product of its means: 1 for independent Poisson counts.

        For the Poisson-inverse Gaussian families it is 1 + tau·Σμ.

        Returns
        -------
        Series
            The ratio, with the index of the fitted rows.

        Examples
        --------
        >>> import bayescount as bc
        >>> cases = bc.datasets.load("hiv_aids")
        >>> fit = bc.Model("hiv + aids ~ insured", cases, "bpig").fit_mle()
        >>> fit.generalized_variance_ratio().head(2).round(1).tolist()
        [1.8, 2.1]
        """
        table = by_row(self._fit, None, partial(_as_table, diagnostics.variance_ratio))
        return table["generalized_variance_ratio"]

    @with_all_rows
    @with_printable_labels
    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        by: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """How much the mean count changes with each predictor, averaged over the fitted rows.

        The column ``kind`` says what each row is. A number gives a ``slope`` per unit. A boolean or
        a column of 0 and 1 gives the ``difference`` between the two, and a category that of each
        level from the first. Every part of the model counts, the zero part included. Each row keeps
        its fitted random effects.

        Parameters
        ----------
        variables : str or list of str, optional
            The predictors. By default, all that are not in `by`.
        alpha : float
            The intervals have coverage 1 - alpha.
        by : str or list of str, optional
            Predictors or groupings. The effects are averaged within each level, over the rows that
            have that level.

        Returns
        -------
        DataFrame
            ``effect``, ``se``, ``lower``, ``upper`` and ``kind``, indexed by ``response``, any
            columns in `by`, and ``term``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width * dark", crabs, "nb").fit_mle()
        >>> fit.marginal_effects(by="dark").index.tolist()
        [('satellites', 0, 'width'), ('satellites', 1, 'width')]
        """
        return marginal_effects(self._fitted, variables, by, alpha)

    @with_all_rows
    @with_printable_labels
    def contrast(
        self, variable: str, value: Any, baseline: Any, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The change in the average count when a predictor goes from `baseline` to `value`.

        Parameters
        ----------
        variable : str
            A predictor, or a grouping as in `means`.
        value : scalar
            The value or level that every fitted row is given.
        baseline : scalar
            The value or level with which that is compared.
        alpha : float
            The intervals have coverage 1 - alpha.

        Returns
        -------
        DataFrame
            The difference as ``effect``, with ``se``, ``lower`` and ``upper``, indexed by
            ``response`` and ``term``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.contrast("width", 28, 24).round(2)
                                    effect    se  lower  upper
        response   term
        satellites width: 28 vs 24    2.02  0.51   1.01   3.03
        """
        effect = contrast(self._fitted, variable, value, baseline)
        return tabulate(self._fitted, [effect], alpha)

    @with_all_rows
    @with_printable_labels
    def means(
        self,
        by: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        over: str = "rows",
        *,
        effects: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Adjusted means: the mean count at each value of some predictors, all else being alike.

        Parameters
        ----------
        by : str or list of str
            The predictors or groupings whose values get a mean each. A number with over ten values
            is taken at its quartiles, unless `at` says otherwise. For a grouping, every row is
            given each level's fitted effects in turn.
        at : mapping, optional
            Values for predictors, groupings or an exposure. Several for one that is not in `by`
            are averaged over.
        over : {"rows", "grid"}
            ``"rows"`` averages the predictions for the fitted rows. ``"grid"`` is emmeans' way: the
            linear predictors are averaged over all combinations of the other categories, with
            numbers at their means.
        effects : {"fitted", "zero", "average"}, optional
            Which random effects to use, as in `predict`. By default it is ``"fitted"`` over the
            rows, and ``"zero"`` on the grid. It does not apply to a grouping in `by` or `at`.
        alpha : float
            The intervals have coverage 1 - alpha.

        Returns
        -------
        DataFrame
            ``mean``, ``se``, ``lower`` and ``upper``, by response if there are several.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ dark", crabs, "nb").fit_mle()
        >>> fit.means("dark").columns.tolist()
        ['mean', 'se', 'lower', 'upper']
        """
        return means(Cells(self._fit, at, over, effects), by, alpha)

    @with_all_rows
    @with_printable_labels
    def pairwise(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        scale: str = "ratio",
        adjust: str | None = "holm",
        *,
        at: Mapping[str, Any] | None = None,
        over: str = "rows",
        effects: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the adjusted `means` of a predictor's levels, two at a time.

        Each later level is compared with each earlier one: B/A, C/A, C/B, D/A and so on.

        Parameters
        ----------
        variable : str
            The predictor or grouping whose levels are compared.
        by : str or list of str, optional
            Predictors or groupings. The levels are compared within each of their values.
        scale : {"ratio", "difference"}
            How two means are compared. An ordinal response has only differences.
        adjust : {"holm", "bonferroni", "tukey", "fdr", "none"}
            The adjustment of the p-values for multiple comparisons, within each response and value
            of `by`. Intervals are not adjusted.
        at : mapping, optional
            Values for predictors, groupings or an exposure, as in `means`.
        over : {"rows", "grid"}
            What the means are averaged over, as in `means`.
        effects : {"fitted", "zero", "average"}, optional
            Which random effects to use, as in `means`.
        alpha : float
            The intervals have coverage 1 - alpha.

        Returns
        -------
        DataFrame
            ``ratio`` or ``difference``, ``lower``, ``upper`` and ``pvalue``. A posterior has the
            median ratio, and in place of ``pvalue`` the ``probability`` that the later is higher.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> bc.Model("satellites ~ dark", crabs, "nb").fit_mle().pairwise("dark").index.tolist()
        ['1 / 0']
        """
        return pairwise(Cells(self._fit, at, over, effects), variable, by, scale, adjust, alpha)

    @with_all_rows
    def check(self, replicates: int = 1000, *, random_seed: Seed = 0) -> pd.DataFrame:
        """Set the data beside tables that are simulated from the fit.

        Parameters
        ----------
        replicates : int
            The number of tables to simulate.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        DataFrame
            A row each for the number of ``zeros``, the Pearson ``dispersion``, the ``largest``
            count and, for two responses, the ``correlation`` of their residuals. The columns are
            ``observed``, ``expected`` and a two-sided ``pvalue``. A small one shows a misfit.
            The number of zeros or the largest count is NaN if censoring hides it. The row
            ``serial`` has the residuals' autocorrelation at one step, by ``time=`` or else in the
            table's order: see docs/time.md.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> checks = bc.Model("satellites ~ width", crabs, "poisson").fit_mle().check()
        >>> checks.loc["zeros", ["observed", "pvalue"]].round(3).tolist()
        [62.0, 0.002]
        """
        return check(self._fit, replicates, generator_from(random_seed))

    @with_all_rows
    def spatial_test(
        self,
        coordinates: Any = None,
        neighbours: Any = None,
        *,
        replicates: int = 999,
        random_seed: Seed = 0,
    ) -> HypothesisTest:
        """Test the Pearson residuals for spatial autocorrelation, by Moran's I.

        The test asks whether the residuals of neighbours are alike. Its one-sided p-value comes
        from tables that are simulated from the fit.

        Parameters
        ----------
        coordinates : list of str, table, array or geometry, optional
            The places, as in `Model.fit_local`. Each place's neighbours are then its 6 nearest.
        neighbours : table, mapping, matrix, graph or path, optional
            The adjacency graph, in any form that `Model` takes. ``{"county": edges}`` says which
            column names the areas. A model with neighbours of its own needs neither argument.
        replicates : int
            The number of tables to simulate.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        HypothesisTest
            The test, with ``statistic``, ``pvalue``, ``reference`` and ``notes``.

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> test = model.fit_mle().spatial_test(["lon", "lat"], replicates=99)
        >>> round(float(test.statistic), 2)
        0.05
        """
        found = areas_of(self._design, source_of(self.model), coordinates, neighbours)
        return spatial_test(self._fit, *found, replicates, generator_from(random_seed))

    def _ratios(self, centre: Array, ends: pd.DataFrame) -> pd.DataFrame:
        """exp() of every coefficient on a log or logit link."""
        family = self._design.family
        if not family.has_log_ratios:
            raise InputError("Probit coefficients are not log ratios. Use marginal_effects().")
        kinds: dict[str, str] = {}
        for block in self._design.parameters.blocks:
            if block.terms and (block.link == "logit" or family.response_type.is_ordinal):
                kinds |= dict.fromkeys(block.labels, "odds ratio")
            elif block.terms and block.link == "log":
                kind = "rate ratio" if block.is_rate else "ratio"
                is_endemic = block.linear_predictor in family.epidemic or (
                    block.is_shared and family.epidemic
                )
                kinds |= dict.fromkeys(block.labels, f"endemic {kind}" if is_endemic else kind)
        with np.errstate(over="ignore"):
            table = np.exp(pd.concat([self._series(centre).rename("ratio"), ends], axis=1))
        return table.loc[list(kinds)].assign(kind=kinds)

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
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
        >>> fit.save("crabs.nc")
        >>> bc.load("crabs.nc").nobs
        173
        """
        from bayescount.io.saving.record import write  # xarray is slow to import

        write(self._stored(), path)

    def _stored(self) -> Stored:
        raise NotImplementedError


def fit_of(result: Result) -> Fit:
    """The record behind a result: all that code outside its class may use."""
    if not isinstance(result, Result):
        raise InputError("Give the result of fit_mle, fit_map or sample.")
    return result._fit  # noqa: SLF001


def source_of(model: Any) -> pd.DataFrame | None:
    """The whole table that a model was made from. A loaded or an unpickled one has none."""
    return model._source  # noqa: SLF001


def priors_of(result: Result) -> Priors:
    """The priors of a result's model."""
    return Priors(fit_of(result).design, result._prior_choice)  # noqa: SLF001
