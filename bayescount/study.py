"""Simulation studies: how the MLE and the MAP behave when the truth is known."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount import limits
from bayescount.bayes.defaults import Scheme
from bayescount.bayes.mode import penalised
from bayescount.bayes.prior import Prior
from bayescount.bayes.priors import PriorChoice, Priors
from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.design.building import restore_design
from bayescount.design.specification import Specification
from bayescount.errors import InputError, require_count
from bayescount.likelihood import Likelihood
from bayescount.mle.curvature import examine
from bayescount.mle.search import search
from bayescount.mle.starts import feasible
from bayescount.model import Model
from bayescount.replication import Seed, generator_from, replicate
from bayescount.results.uncertainty import normal_quantile

_METHODS = ("mle", "map")


class _Plan(NamedTuple):
    """A model with its terms already computed, so that a resample cannot move centres or knots."""

    specification: Specification
    columns: pd.DataFrame
    chances: Array
    #: Each row's kernel arguments at the truth.
    arguments: Array
    truth: Array
    labels: list[str]
    priors: dict[int, Prior]
    scheme: Scheme
    z: float


def _plan(model: Model, truth: Array, alpha: float) -> _Plan:
    design, formulas = model._design, []
    columns: dict[str, Array] = {}
    predictors = design.likelihood.predictors
    for block in design.blocks:
        if block.terms:
            raw = block.terms.columns(design.table)[block.terms.has_intercept :]
            named = {f"x{block.slot}_{j}": column for j, column in enumerate(raw)}
            target = block.parameter.name if block.parameter else f"y{block.slot}"
            formulas.append(
                f"{target} ~ {' + '.join([str(int(block.terms.has_intercept)), *named])}"
            )
            columns |= named
    scalings = (
        ["offset0"]
        if design.family.ordinal
        else [f"exposure{j}" for j in range(len(design.responses))]
    )
    if any(parameter.is_rate for parameter in design.family.parameters):
        scalings = ["exposure0"] * 2
    for slot, name in enumerate(scalings):
        columns[name] = (
            predictors.offset(slot) if design.family.ordinal else np.exp(predictors.offset(slot))
        )
    option: dict[str, Any] = {"offset" if design.family.ordinal else "exposure": scalings}
    specification = Specification(
        tuple(formulas), design.family.name, rates=design.family.rates
    )._replace(**option)
    return _Plan(
        specification,
        pd.DataFrame(columns),
        design.likelihood.weights / design.nobs,
        predictors.arguments(design.inverse @ truth),
        truth,
        design.labels,
        {design.position(label): prior for label, prior in model._prior_choice.custom.items()},
        model._prior_choice.scheme,
        normal_quantile(alpha),
    )


def _measure(plan: _Plan, design: Design, likelihood: Likelihood) -> Array:
    """Each parameter's error and whether its interval covers, or NaN with no finite estimate."""
    path = search(likelihood)
    curvature = examine(likelihood, path.theta, path.value)
    if path.failure or not curvature.is_maximum or curvature.flat.size:
        return np.full((2, len(plan.truth)), np.nan)
    error = design.transform @ path.theta - plan.truth
    covered = error**2 <= plan.z**2 * np.diag(
        design.transform @ curvature.covariance @ design.transform.T
    )
    for j in np.flatnonzero(curvature.on_limit):  # these have a profile interval instead
        held = likelihood.pinned([int(j)], plan.truth[j] / design.transform[j, j])
        best = search(held, feasible(held, path.theta), scatter=False).value.llf
        covered[j] = 2 * (path.value.llf - best) <= plan.z**2
    return np.array([error, covered])


def _replicate(plan: _Plan, family: Any, size: int, generator: np.random.Generator) -> Array:
    rows = generator.choice(len(plan.columns), size, p=plan.chances)
    y = family.sample(generator, plan.arguments[rows])
    table = plan.columns.iloc[rows].assign(**{f"y{j}": column for j, column in enumerate(y.T)})
    failed = np.full((2, 2, len(plan.truth)), np.nan)
    try:
        design = restore_design(plan.specification, table, [])
    except InputError:  # such as a response of all zeros, or a level that was not drawn
        return failed
    if len(design.labels) != len(plan.labels):
        return failed
    custom = {design.labels[j]: prior for j, prior in plan.priors.items()}
    priors = Priors(design, PriorChoice(custom, plan.scheme))
    return np.array(
        [_measure(plan, design, each) for each in (design.likelihood, penalised(design, priors))]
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
    the mode for the MAP; an estimate on a limit gets its profile interval.

    Parameters
    ----------
    model : Model
        Gives the family, the predictors and the priors.
    params : sequence or mapping
        The true parameters, such as a fit's ``params``.
    executor : concurrent.futures.Executor, optional
        Gives the same results as the serial run.

    Returns
    -------
    DataFrame
        Indexed by ``n``, ``method`` and ``parameter``, with ``truth``, ``bias``, ``rmse``,
        ``coverage``, and ``failed``: the replicates without a finite estimate, which the other
        columns leave out.
    """
    design = model._design
    design.family.require_distribution("A simulation study")
    truth = design.vector(params)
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
    plan, generator, tables = _plan(model, truth, alpha), generator_from(random_seed), {}
    penalised(design, model._priors)(design.inverse @ truth)  # compile once, before any thread does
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
        for method, (errors, covered) in zip(
            _METHODS, np.moveaxis(np.array(outcomes), 0, 2), strict=True
        ):
            errors, covered = (
                pd.DataFrame(errors, columns=design.labels),
                pd.DataFrame(covered, columns=design.labels),
            )
            measures = {
                "bias": errors.mean(),
                "rmse": (errors**2).mean() ** 0.5,
                "coverage": covered.mean(),
            }
            tables[size, method] = pd.DataFrame(
                {"truth": truth, **measures, "failed": errors.isna().sum()}
            )
    levels: list[Any] = [sizes, _METHODS, design.labels]  # in this order, and not alphabetical
    codes = np.indices([len(level) for level in levels]).reshape(3, -1)
    index = pd.MultiIndex(levels, list(codes), names=["n", "method", "parameter"])
    return pd.concat(tables.values()).set_axis(index)
