"""The front door: a formula, a table and a family."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescount.bayes.priors.choice import PriorChoice, choose_priors, has_group_priors
from bayescount.bayes.priors.descriptions import descriptions
from bayescount.bayes.priors.joint import Priors
from bayescount.design.building import new_design
from bayescount.design.clusters import cluster_codes
from bayescount.design.data.frames import as_frame
from bayescount.design.design import Design
from bayescount.errors import EstimateWarning, InputError, choose, warn
from bayescount.fits.default_search import find_maximum
from bayescount.fits.fit import Estimate
from bayescount.fits.integration import objective_at
from bayescount.mle.covariance import adjusted, choose_covariance, few_clusters_notes
from bayescount.mle.hac import chosen_lags, hac_note
from bayescount.mle.methods import maximize_likelihood
from bayescount.numerics.objectives.base import Value
from bayescount.partitions.building import partitioned_design
from bayescount.partitions.design import PartitionedDesign
from bayescount.results.base import source_of
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.spatial.coordinates import locate
from bayescount.support import compat
from bayescount.support.compilation import Array
from bayescount.support.display import Displayed, Summary
from bayescount.support.partitions import is_dask_frame
from bayescount.support.replication import Seed

if TYPE_CHECKING:
    import pymc as pm

    from bayescount.results.local import LocalResult
    from bayescount.results.posterior import PosteriorResult
    from bayescount.results.prior import PriorResult


class Model(Displayed):
    """A regression for one or more counts, or for an ordinal response.

    Parameters
    ----------
    formula : str or list of str
        ``"y1 + y2 ~ x"`` gives both responses the same terms, and ``["y1 ~ x", "y2 ~ z"]`` gives
        each its own. Any other parameter is a constant unless the list gives it a formula, as in
        ``["y ~ x", "omega ~ z"]``. docs/formulas.md has the notation. ``(1 + x | g)`` adds random
        effects (group effects), which differ between the groups in a column ``g``: see
        docs/groups.md. ``ar1(t)`` and ``ar1(t | g)`` add latent series: see docs/time.md.
        ``shared(x)`` is one coefficient for all responses.
    data : pandas, Polars, Arrow or Dask table
        The responses and the predictors. It is never changed. A Dask table stays on its workers:
        see docs/large-tables.md.
    family : str or list of str
        A name or an alias, such as ``"negative_binomial"`` or ``"nb"``. With `dependence`, a list
        gives each response its own.
    exposure, offset : column name, expression, Series or array, optional
        What multiplies every rate, or what is added to every log rate. A Series is matched by the
        names in its index: see docs/matching.md.
        Families without ``lambda0`` also take a list, or a mapping, with one per response.
    weights : column name, expression, Series or array, optional
        Frequencies. For ``quasipoisson``, any positive numbers that divide the variance.
    priors : None, "shrinkage", "independent", "flat" or mapping
        The priors of `fit_map` and `sample`: see docs/priors.md. ``"shrinkage"`` is a regularised
        horseshoe on the slopes, for many predictors and few rows. A mapping takes a label
        (``"beta_y[x]"``) or a block (``"beta_y"``, ``"tau"``) to a PyMC ``.dist()`` or to
        ``"flat"``. Parameters that it leaves out keep their default priors.
    rates : {"component", "total"}
        For ``bp`` and ``bgp``: whether exp(x'β) is a response's own rate, or that plus ``lambda0``.
    missing : {"raise", "drop"}
        ``"drop"`` leaves rows with missing values out of the fit, and predicts NaN for new ones.
    dependence : {"gaussian", "frank", "sarmanov", "none"}, optional
        Joins two responses of one-response families, with a dependence of either sign: see
        docs/pairs.md. ``"none"`` takes two or more, which are then independent, apart from any
        random effects that a joint formula gives them.
    truncated : (lowest, highest), optional
        The counts that can be observed, ends included. ``(1, None)`` says that no zero can.
    censored : column name, expression, Series or array, optional
        Each count lies between the response and this, ends included. Infinity, or any value above
        1e8, is no upper end.
    neighbours : mapping, optional
        ``{"county": edges}`` makes the effects of ``(1 | county)`` alike between neighbours (BYM2):
        see docs/districts.md. `edges` is a table or a list of pairs of areas, a mapping from each
        area to its neighbours, a square matrix, a libpysal ``W`` or ``Graph``, a GeoDataFrame of
        polygons, or the path of a ``.gal``, ``.gwt``, ``.adj`` or ``.graph`` file.
    time : column name, optional
        The column that orders the rows: whole numbers, dates, periods or ordered categories. It
        allows forecasts and lagged terms: see docs/time.md. A model with one ``ar1`` term takes
        this and `series` from that term.
    series : column name, optional
        The column that separates several series. Each has at most one row at each time.

    References
    ----------
    Piironen and Vehtari (2017), for the regularised horseshoe.

    Riebler et al. (2016), for BYM2.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    >>> print(fit.params.round(4).to_dict())
    {'beta_satellites[Intercept]': -4.0525, 'beta_satellites[width]': 0.1921, 'alpha': 1.1055}
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        family: str | Sequence[str],
        *,
        exposure: Any = None,
        offset: Any = None,
        weights: Any = None,
        priors: str | Mapping[str, Any] | None = None,
        rates: str = "component",
        missing: str = "raise",
        dependence: str | None = None,
        truncated: tuple[int | None, int | None] | None = None,
        censored: Any = None,
        neighbours: Any = None,
        time: Any = None,
        series: Any = None,
    ) -> None:
        is_dask = is_dask_frame(data)
        frame = data if is_dask else as_frame(data).copy(deep=False)
        #: The whole table, for columns of clusters or places that are named later.
        self._source: pd.DataFrame | None = None if is_dask else frame
        self._design = (partitioned_design if is_dask else new_design)(
            formula,
            frame,
            family,
            exposure=exposure,
            offset=offset,
            weights=weights,
            rates=rates,
            missing=missing,
            dependence=dependence,
            truncated=truncated,
            censored=censored,
            neighbours=neighbours,
            time=time,
            series=series,
            raw_effects=has_group_priors(priors),
        )
        self._prior_choice = choose_priors(self._design, priors)

    def __getstate__(self) -> tuple[Design, PriorChoice]:
        return self._design, self._prior_choice

    def __setstate__(self, state: tuple[Design, PriorChoice]) -> None:
        self._design, self._prior_choice = state
        self._source = None

    @cached_property
    def _collected(self) -> "Model":
        assert isinstance(self._design, PartitionedDesign)
        design, frame = self._design.collected
        model = restored_model(design, self._prior_choice)
        vars(model)["_source"] = frame
        return model

    @property
    def _in_memory(self) -> "Model":
        """This model or, for a Dask table, a copy with all rows brought into this process."""
        return self._collected if self._design.is_partitioned else self

    @property
    def family(self) -> str:
        """The family's full name. Under a dependence it is like ``frank(poisson+poisson)``."""
        return self._design.family.name

    @property
    def labels(self) -> list[str]:
        """The parameters' labels, in the order of every result."""
        return list(self._design.parameters.labels)

    @property
    def responses(self) -> list[str]:
        """The names of the response columns."""
        return list(self._design.responses)

    @property
    def nobs(self) -> int:
        """The number of rows, each counted as often as its weight says."""
        return self._design.nobs

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses."""
        return parts_of(self._in_memory)[0].table.frame()

    def _display(self) -> Summary:
        facts = self._design.facts() | {"parameters": ", ".join(self.labels)}
        return Summary(f"Model: {self._design.family.title}", [facts, *self._design.notes])

    def _checked(self, params: Any) -> Array:
        self._design.family.require_distribution("A log-likelihood")
        return self._design.parameters.vector(params)

    def _derivatives(self, params: Any, integration: str | int) -> Value:
        """The log-likelihood and its derivatives in the reported parameters."""
        design, values = self._design, self._checked(params)
        if cause := design.outside(values):
            raise InputError(f"There are no derivatives outside the parameter space: {cause}.")
        theta = design.parameters.working(values)
        value = objective_at(design, theta, integration)(theta)
        if not value.finite():
            raise InputError("There are no derivatives where the data have probability 0.")
        return design.parameters.in_reported(theta, value)

    def loglike(self, params: Any, *, integration: str | int = "auto") -> float:
        """The log-likelihood at the given parameters.

        Parameters
        ----------
        params : sequence, Series or mapping
            The parameters on the reported scale, in the order of `labels` or by label.
        integration : {"auto", "laplace"} or int
            How random effects are integrated out, as in `fit_mle`.

        Returns
        -------
        float
            The log-likelihood, which is -inf if the parameters are out of range.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> round(float(model.loglike([-4.0, 0.19, 1.1])), 2)
        -375.65
        """
        design, values = self._design, self._checked(params)
        if design.outside(values):
            return -np.inf
        theta = design.parameters.working(values)
        return objective_at(design, theta, integration).value_at(theta)

    def score(self, params: Any, *, integration: str | int = "auto") -> pd.Series:
        """The score: the analytic gradient of the log-likelihood at the given parameters.

        Parameters
        ----------
        params : sequence, Series or mapping
            The parameters on the reported scale, in the order of `labels` or by label.
        integration : {"auto", "laplace"} or int
            How random effects are integrated out, as in `fit_mle`.

        Returns
        -------
        Series
            The derivative of `loglike` with respect to each parameter, by label.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> model.score([-4.0, 0.19, 1.1]).round(2)
        beta_satellites[Intercept]    0.28
        beta_satellites[width]        8.32
        alpha                         0.14
        dtype: float64
        """
        return pd.Series(self._derivatives(params, integration).gradient, self.labels)

    def hessian(self, params: Any, *, integration: str | int = "auto") -> pd.DataFrame:
        """The Hessian of the log-likelihood at the given parameters.

        It is analytic, or with random effects partly numerical.

        Parameters
        ----------
        params : sequence, Series or mapping
            The parameters on the reported scale, in the order of `labels` or by label.
        integration : {"auto", "laplace"} or int
            How random effects are integrated out, as in `fit_mle`.

        Returns
        -------
        DataFrame
            The second derivatives of `loglike`, with a row and a column for each label. Its
            negative is the observed information.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> model.hessian([-4.0, 0.19, 1.1]).loc["alpha"].round(1)
        beta_satellites[Intercept]    -0.4
        beta_satellites[width]        -7.2
        alpha                        -26.1
        Name: alpha, dtype: float64
        """
        hessian = self._derivatives(params, integration).hessian
        return pd.DataFrame(hessian, self.labels, self.labels)

    def fit_mle(
        self,
        method: str = "auto",
        start: Any = None,
        tol: float | None = None,
        maxiter: int | None = None,
        cov_type: str = "observed",
        *,
        groups: Any = None,
        lags: int | None = None,
        integration: str | int = "auto",
    ) -> MLEResult:
        """Fit by maximum likelihood.

        Parameters
        ----------
        method : {"auto", "newton-raphson", "em", "bfgs", "nelder-mead"}
            ``"auto"`` is safeguarded Newton, from several starts where there can be several
            maxima. ``"newton-raphson"`` and ``"em"`` are the textbook iterations.
        start : sequence or mapping, optional
            The starting values, in label order or by label. A mapping may leave parameters to their
            default start.
        tol : float, optional
            The convergence tolerance. Each method has its own rule and default: see
            docs/estimation.md.
        maxiter : int, optional
            The largest number of iterations. Each method has its own default.
        cov_type : {"observed", "robust", "cluster", "hac", "quasi", "complete"}
            The covariance of the estimates. ``"observed"`` is the inverse of the observed
            information, ``"robust"`` the HC0 sandwich, and ``"cluster"`` the sandwich over the
            clusters in `groups`. ``"quasi"`` scales a Poisson fit's by the Pearson dispersion.
            ``"complete"`` is for the zero-inflated Poisson: it uses EM's complete-data Hessians,
            and understates the errors.
        groups : column name, expression, Series or array, optional
            The clusters, for ``cov_type="cluster"``. With G of them, Wald tests and intervals use
            t and F on G - 1 degrees of freedom.
        lags : int, optional
            For ``cov_type="hac"``, which gives Newey-West standard errors: the number of steps over
            which rows of one series may be correlated. The default is 4(T/100)^(2/9), rounded down,
            for series of length T.
        integration : {"auto", "laplace"} or int
            How random effects are integrated out. A number is that of adaptive Gauss-Hermite nodes.
            ``"auto"`` takes enough for an error under 0.001 in ``llf`` if there is one grouping
            with up to three effects and no `neighbours`, and is Laplace's approximation otherwise.

        Returns
        -------
        MLEResult
            The estimates, with their standard errors, tests and predictions.

        Warns
        -----
        ConvergenceWarning
            If the search stops early. The result then holds its last iterate.
        EstimateWarning
            If a parameter has no finite estimate, the family cannot express the dependence, or
            Laplace's approximation is likely to be off.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> fit = model.fit_mle(cov_type="robust")
        >>> fit.bse.round(3)
        beta_satellites[Intercept]    1.130
        beta_satellites[width]        0.041
        alpha                         0.199
        dtype: float64
        """
        design = self._design
        cov_type = choose_covariance(design, cov_type)
        lags = chosen_lags(design, cov_type, lags)
        if design.is_partitioned and (
            cov_type in ("cluster", "complete") or str(method).lower() == "em"
        ):
            return self._in_memory.fit_mle(method, start, tol, maxiter, cov_type, groups=groups)
        clusters = cluster_codes(design, self._source, cov_type, groups)
        with design.threads():
            outcome = maximize_likelihood(design, method, start, tol, maxiter, integration)
        outcome.announce(
            design,
            trusts_variance=cov_type in ("observed", "complete"),
            trusts_independence=cov_type not in ("cluster", "hac"),
        )
        chosen = adjusted(design, outcome, cov_type, clusters, lags)
        if lags is not None:
            outcome.findings.notes.append(hac_note(design, lags))
        if chosen.clusters is not None:
            outcome.findings.notes.extend(few_clusters_notes(chosen.clusters))
        return MLEResult(self, Estimate.of(design, outcome, chosen), self._prior_choice)

    def fit_local(
        self,
        coordinates: Any,
        *,
        kernel: str = "bisquare",
        bandwidth: float | None = None,
        adaptive: bool = True,
        distance: str | None = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> "LocalResult":
        """Fit a geographically weighted regression: a fit at each row's place.

        Each local fit gives more weight to nearer rows. The model cannot have random effects.

        Parameters
        ----------
        coordinates : list of str, table, array or geometry
            The names of two columns, a table or an array with two columns, a list of (x, y), or a
            geometry, such as a GeoDataFrame's. The centroids of polygons are taken.
        kernel : {"bisquare", "gaussian"}
            The weight of a row at the distance d, for a kernel of width h. The bisquare is
            (1 - (d/h)²)², and 0 beyond h. The Gaussian is exp(-(d/h)²/2).
        bandwidth : number, optional
            If `adaptive`, the kernel is as wide as the distance to this many nearest rows, the row
            itself included. Otherwise it is that width. By default, the one with the lowest AICc.
        adaptive : bool
            Whether `bandwidth` is a number of nearest rows, and not a distance.
        distance : {"euclidean", "great_circle"}, optional
            The second is in km. By default it is used for coordinates that look like degrees.
        executor : concurrent.futures.Executor, optional
            Runs the search for a bandwidth in parallel.
        progressbar : bool
            Whether to show the progress of the search for a bandwidth.

        Returns
        -------
        LocalResult
            The estimates and their standard errors at every place.

        Warns
        -----
        EstimateWarning
            If some place has too few rows, no fit or no finite estimate.

        References
        ----------
        Nakaya et al. (2005).

        Examples
        --------
        >>> import bayescount as bc
        >>> sids = bc.datasets.load("nc_sids").eval("share = nonwhite_births_74 / births_74")
        >>> model = bc.Model("deaths_74 ~ share", sids, "poisson", exposure="births_74")
        >>> local = model.fit_local(["lon", "lat"], bandwidth=60)
        >>> local.params.shape
        (100, 2)
        """
        from bayescount.results.local import LocalResult, flag_notes
        from bayescount.spatial.gwr.fit import checked_window, fit_local, require_local

        model = self._in_memory
        design = parts_of(model)[0]
        require_local(design)
        window = checked_window(kernel, adaptive, bandwidth, len(design.table))
        located = locate(design, source_of(model), coordinates, distance)
        fit = fit_local(design, located, window, executor, progressbar)
        result = LocalResult(model, fit, self._prior_choice)
        for alarm in flag_notes(result, with_boundary=False):
            warn(alarm, EstimateWarning)
        return result

    def describe_priors(self) -> pd.Series:
        """Each parameter's prior, in words.

        Returns
        -------
        Series
            A description of the prior, by label.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> model.describe_priors().index.tolist()
        ['beta_satellites[Intercept]', 'beta_satellites[width]', 'alpha']
        """
        return pd.Series(descriptions(self._priors), self.labels, name="prior")

    @cached_property
    def _priors(self) -> Priors:
        return Priors(self._design, self._prior_choice)

    def to_pymc(self) -> "pm.Model":
        """Build a new PyMC model with the same likelihood and priors.

        Returns
        -------
        pymc.Model
            Its free variables are the parameters, and it observes ``y``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> [variable.name for variable in model.to_pymc().observed_RVs]
        ['y']
        """
        compat.arviz()
        from bayescount.bayes.graph.builder import build

        return build(_priors_of(self._in_memory))

    def fit_map(
        self,
        start: Any = None,
        tol: float | None = None,
        maxiter: int | None = None,
        *,
        integration: str | int = "auto",
    ) -> MAPResult:
        """Find the maximum a posteriori (MAP) estimate.

        It is the mode of the posterior density of the reported parameters, with no Jacobian. With
        ``priors="flat"`` it is the MLE. Random effects are integrated out, as for the MLE.

        Parameters
        ----------
        start : sequence or mapping, optional
            The starting values, in label order or by label, as in `fit_mle`.
        tol : float, optional
            The convergence tolerance, as for the default method of `fit_mle`.
        maxiter : int, optional
            The largest number of iterations.
        integration : {"auto", "laplace"} or int
            How random effects are integrated out, as in `fit_mle`.

        Returns
        -------
        MAPResult
            The posterior mode, with its predictions and effects.

        Warns
        -----
        EstimateWarning
            If a prior conflicts with the data.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> model.fit_map().params.round(1)
        beta_satellites[Intercept]   -4.0
        beta_satellites[width]        0.2
        alpha                         1.1
        dtype: float64
        """
        compat.arviz()
        from bayescount.bayes.priors.conflict import conflicts
        from bayescount.bayes.priors.penalty import penalised

        design = self._design
        goal = partial(penalised, self._priors)
        outcome = find_maximum(design, start, tol, maxiter, integration, goal)
        outcome.findings.alarms.extend(
            conflicts(self._priors, design.parameters.working(outcome.params))
        )
        outcome.announce(design)
        return MAPResult(self, Estimate.of(design, outcome), self._prior_choice)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        method: str = "nuts",
        **kwargs: Any,
    ) -> "PosteriorResult":
        """Sample the posterior.

        Parameters
        ----------
        draws : int
            The number of draws to keep from each chain.
        chains : int
            The number of Markov chains.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.
        progressbar : bool
            Whether to show a progress bar.
        method : {"nuts", "laplace"}
            ``"nuts"`` is the No-U-Turn sampler. ``"laplace"`` proposes from a t distribution that
            is built on the normal approximation at the mode, and corrects it by Metropolis steps.
            It is far quicker on large tables, and takes no random effects.
        **kwargs
            ``tune``, ``target_accept`` and ``cores``; and ``predictive=False`` to leave prior and
            posterior predictive draws out of the result. ``discard_tuned_samples=False`` keeps the
            tuning draws. Any other argument, such as
            ``nuts_sampler="pymc"``, sends the model through ``pymc.sample`` with that argument.

        Returns
        -------
        PosteriorResult
            The draws, with their summaries, predictions and checks.

        Warns
        -----
        SamplingWarning
            On poor R-hat, low ESS or divergences, under flat priors, and where the normal
            approximation is poor.

        References
        ----------
        Tierney (1994), for the Metropolis steps of ``"laplace"``.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> posterior = model.sample(1000, 2, random_seed=1, progressbar=False, method="laplace")
        >>> posterior.draws.shape
        (2000, 3)
        """
        compat.arviz()
        from bayescount.bayes.sampling import sample
        from bayescount.results.posterior import PosteriorResult

        settings: dict[str, Any] = {
            "draws": draws,
            "chains": chains,
            "progressbar": progressbar,
            "predictive": True,
        }
        method = choose("method", method, ["nuts", "laplace"], {})
        model = self._in_memory if method == "nuts" else self
        priors = _priors_of(model)
        found = sample(priors, random_seed, method, **settings | kwargs)
        return PosteriorResult(model, priors.design, self._prior_choice, *found)

    def sample_prior(self, draws: int = 1000, random_seed: Seed = None) -> "PriorResult":
        """Draw parameters from the prior, and tables of responses from those.

        The result prints those tables beside the data, and predicts and plots as a posterior does.

        Parameters
        ----------
        draws : int
            The number of draws. Flat priors cannot be drawn from.
        random_seed : int, numpy.random.Generator or None
            The seed of the random numbers. The same seed gives the same result.

        Returns
        -------
        PriorResult
            The draws from the prior and from the prior predictive distribution.

        Examples
        --------
        >>> import bayescount as bc
        >>> crabs = bc.datasets.load("horseshoe_crabs")
        >>> model = bc.Model("satellites ~ width", crabs, "nb")
        >>> prior = model.sample_prior(200, random_seed=1)
        >>> prior.draws.shape
        (200, 3)
        """
        compat.arviz()
        from bayescount.bayes.sampling import sample_prior
        from bayescount.results.prior import PriorResult

        priors = _priors_of(self._in_memory)
        found = sample_prior(priors, draws, random_seed)
        return PriorResult(self._in_memory, priors.design, self._prior_choice, *found)


def _priors_of(model: Model) -> Priors:
    return model._priors  # noqa: SLF001


def parts_of(model: Model) -> tuple[Design, PriorChoice]:
    """The records behind a model: all that code outside its class may use."""
    return model.__getstate__()


def restored_model(design: Design, prior_choice: PriorChoice) -> Model:
    """A model from the records that `parts_of` returns."""
    model = Model.__new__(Model)
    model.__setstate__((design, prior_choice))
    return model
