"""Simulation studies: how the MLE and the MAP behave when the truth is known."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.defaults import Scheme
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.penalty import penalised
from bayescount.bayes.priors.scalar import Prior
from bayescount.design.building import restore_design
from bayescount.design.design import Design
from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.specification import Specification
from bayescount.errors import InputError, require_count
from bayescount.fits.paths import require_no_feedback
from bayescount.fits.uncertainty import normal_quantile
from bayescount.model import Model, parts_of
from bayescount.numerics.curvature import examine
from bayescount.numerics.likelihood.censoring import Rule
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.objectives.wrappers import pinned
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.starts import feasible
from bayescount.support.compilation import Array
from bayescount.support.replication import Seed, generator_from, replicate

_METHODS = ("mle", "map")


class _Plan(NamedTuple):
    """A model with its terms already computed, so that a resample cannot move centres or knots."""

    specification: Specification
    columns: pd.DataFrame
    probabilities: Array
    #: Each row's kernel arguments at the truth.
    arguments: Array
    truth: Array
    labels: list[str]
    priors: dict[int, Prior]
    scheme: Scheme
    z: float
    censoring: Rule


def _computed_terms(design: Design) -> tuple[list[str], dict[str, Array]]:
    """Formulas that read each design column as it is, and those columns."""
    formulas = []
    columns: dict[str, Array] = {}
    shared = []
    if (block := design.parameters.shared) and isinstance(block.terms, SharedTerms):
        for j, by_response in enumerate(
            np.transpose(block.terms.matrices(design.table), (2, 0, 1))
        ):
            named = {f"shared{j}_{k}": column for k, column in enumerate(by_response)}
            shared.append(f"shared({', '.join(named)})")
            columns |= named
    epidemic: dict[int, list[str]] = {}
    for response, block in zip(design.family.epidemic, design.parameters.epidemic, strict=True):
        raw = block.terms.columns(design.table) if block.terms else []
        named = {f"z{response}_{j}": column for j, column in enumerate(raw)}
        epidemic[response] = [f"epidemic({name})" for name in named]
        columns |= named
    for block in design.parameters.blocks:
        if block.terms and not block.is_shared and not block.is_epidemic:
            raw = block.terms.columns(design.table)[block.terms.has_intercept :]
            named = {f"x{block.linear_predictor}_{j}": column for j, column in enumerate(raw)}
            target = block.parameter.name if block.parameter else f"y{block.linear_predictor}"
            terms = [str(int(block.terms.has_intercept)), *named, *shared * (not block.parameter)]
            terms += epidemic.get(block.linear_predictor, [])
            formulas.append(f"{target} ~ {' + '.join(terms)}")
            columns |= named
    return formulas, columns


def _plan(design: Design, priors: PriorChoice, truth: Array, alpha: float) -> _Plan:
    formulas, columns = _computed_terms(design)
    predictors, scales = design.likelihood.predictors, design.equations.scales
    # Responses with the same offset must name the same column, if they share a rate.
    offsets = [f"offset{scales.index(own)}" for own in scales]
    columns |= {name: predictors.offset(k) for k, name in enumerate(offsets)}
    return _Plan(
        Specification(
            tuple(formulas),
            design.family.name,
            offset=offsets,
            rates=design.family.rates,
            truncated=design.specification.truncated,
            censored="upper" if design.response_type.is_censored else None,
        ),
        pd.DataFrame(columns),
        design.weights.frequencies / design.nobs,
        predictors.arguments(design.parameters.working(truth)),
        truth,
        design.parameters.labels,
        {design.parameters.position(label): prior for label, prior in priors.custom.items()},
        priors.scheme,
        normal_quantile(alpha),
        Rule.of(design.likelihood),
    )


def _measure(plan: _Plan, design: Design, objective: RegressionObjective) -> Array:
    """Each parameter's error and whether its interval covers (2, k). NaN if the fit fails."""
    transform = design.parameters.transform
    path = search(objective, transform=transform)
    curvature = examine(objective, path.theta, path.value)
    if path.failure or not curvature.is_maximum or curvature.flat.size:
        return np.full((2, len(plan.truth)), np.nan)
    error = design.parameters.reported(path.theta) - plan.truth
    covered = error**2 <= plan.z**2 * np.diag(transform @ curvature.covariance @ transform.T)
    for j in np.flatnonzero(curvature.on_boundary):  # these have a profile interval instead
        held = pinned(objective, [int(j)], plan.truth[j] / transform[j, j])
        best = search(held, feasible(held, path.theta), scatter=False).value.llf
        covered[j] = 2 * (path.value.llf - best) <= plan.z**2
    return np.array([error, covered])


def _summary(outcomes: Array, labels: list[str], truth: Array) -> pd.DataFrame:
    """One method's table, from each replicate's errors and whether it covered."""
    errors, covered = (pd.DataFrame(outcomes[:, j], columns=labels) for j in range(2))
    measures = {
        "bias": errors.mean(),
        "rmse": (errors**2).mean() ** 0.5,
        "coverage": covered.mean(),
    }
    return pd.DataFrame({"truth": truth, **measures, "failed": errors.isna().sum()})


def _replicate(plan: _Plan, family: Any, size: int, generator: np.random.Generator) -> Array:
    rows = generator.choice(len(plan.columns), size, p=plan.probabilities)
    y, upper = plan.censoring.ends(family.sample(generator, plan.arguments[rows])).T
    table = plan.columns.iloc[rows].assign(
        upper=upper[0], **{f"y{j}": each for j, each in enumerate(y)}
    )
    failed = np.full((2, 2, len(plan.truth)), np.nan)
    try:
        design = restore_design(plan.specification, table, [])
    except InputError:  # such as a response of all zeros, or a level that was not drawn
        return failed
    if len(design.parameters) != len(plan.labels):
        return failed
    custom = {design.parameters.labels[j]: prior for j, prior in plan.priors.items()}
    priors = Priors(design, PriorChoice(custom, plan.scheme))
    return np.array(
        [
            _measure(plan, design, each)
            for each in (design.objective, penalised(priors, design.objective))
        ]
    )


def simulation_study(
    model: Model,
    params: Any,
    sizes: Sequence[int],
    replicates: int = 200,
    *,
    alpha: float = 0.05,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Bias, RMSE and coverage of the MLE and the MAP at chosen sample sizes.

    Each replicate draws rows of the model's predictors with replacement, simulates responses at
    `params`, and fits both ways. Intervals are Wald's for the MLE, and the normal approximation at
    the mode for the MAP. An estimate on the boundary gets its profile interval.

    Parameters
    ----------
    model : Model
        Gives the family, the predictors and the priors. It cannot have random effects.
    params : sequence or mapping
        The true parameters, such as a fit's ``params``.
    sizes : list of int
        The sample sizes, such as ``[30, 100]``.
    replicates : int
        The number of tables to simulate at each size.
    alpha : float
        The intervals have nominal coverage 1 - alpha.
    random_seed : int, numpy.random.Generator or None
        The seed of the random numbers. The same seed gives the same result.
    executor : concurrent.futures.Executor, optional
        Runs the replicates in parallel, with the same results as the serial run.
    progressbar : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        Indexed by ``n``, ``method`` and ``parameter``, with ``truth``, ``bias``, ``rmse``,
        ``coverage``, and ``failed``: the replicates without a finite estimate, which the other
        columns leave out.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> truth = model.fit_mle().params
    >>> study = bc.simulation_study(model, truth, [100], 10, random_seed=1, progressbar=False)
    >>> study.columns.tolist()
    ['truth', 'bias', 'rmse', 'coverage', 'failed']
    """
    design, priors = parts_of(model)
    design.family.require_distribution("A simulation study")
    design.require_no_groups(
        "A simulation study, which resamples single rows,", "A fit's bootstrap() draws new groups."
    )
    require_no_feedback(
        design,
        "A simulation study, which resamples single rows,",
        "A fit's bootstrap() draws whole paths.",
    )
    truth = design.parameters.vector(params)
    if cause := design.outside(truth):
        raise InputError(f"params are outside the parameter space: {cause}.")
    if not isinstance(sizes, Sequence | np.ndarray) or not len(sizes):
        raise InputError("sizes must be a list of sample sizes, such as [30, 100].")
    for size in sizes:
        require_count("A sample size", size, least=len(truth))
        limits.require_within(
            size * len(truth), limits.TABLE_CELLS, "Simulated cells", "Use fewer rows."
        )
    sizes = list(dict.fromkeys(sizes))
    plan, generator, tables = _plan(design, priors, truth, alpha), generator_from(random_seed), {}
    penalised(Priors(design, priors), design.objective)  # compile once, before any thread does
    for size in sizes:
        task = partial(_replicate, plan, design.family, size)
        outcomes = replicate(
            task,
            replicates,
            f"n = {size}",
            random_seed=generator,
            executor=executor,
            progressbar=progressbar,
        )
        for j, method in enumerate(_METHODS):
            tables[size, method] = _summary(np.array(outcomes)[:, j], plan.labels, truth)
    # The levels keep this order, which MultiIndex.from_product would sort.
    levels: list[Any] = [sizes, _METHODS, design.parameters.labels]
    codes = np.indices([len(level) for level in levels]).reshape(3, -1)
    index = pd.MultiIndex(levels, list(codes), names=["n", "method", "parameter"])
    return pd.concat(tables.values()).set_axis(index)
