"""Estimates side by side, and models side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.mle.criteria import criteria
from bayescount.mle.nesting import require_same_rows
from bayescount.postestimation.diagnostics.loo import Unit, unit_of
from bayescount.results.base import Result, fit_of
from bayescount.results.local import LocalResult, local_fit_of
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.results.point import estimate_of
from bayescount.results.posterior import PosteriorResult, loo_of
from bayescount.results.prior import PriorResult
from bayescount.results.sampled import SampledResult
from bayescount.support import compat
from bayescount.support.display import with_printable_labels
from bayescount.workflow.disagreement import Explained, explain


class ResultsByKind(NamedTuple):
    """Results of one model. None stands for a kind that is left out."""

    mle: MLEResult | None
    mode: MAPResult | None
    posterior: PosteriorResult | None
    prior: PriorResult | None


def one_of_each(results: Sequence[Any]) -> ResultsByKind:
    """Sort results of one model by kind."""
    given = [result for result in results if result is not None]
    kinds = {type(result): result for result in given}
    if not given or len(kinds) < len(given) or not all(isinstance(r, Result) for r in given):
        raise InputError(
            "Give at most one each of an MLEResult, a MAPResult, a PosteriorResult and a prior. "
            "compare_estimates and plots.estimates also take {name: result}, for any others."
        )
    first = fit_of(given[0]).design
    for result in given[1:]:
        if (fit_of(result).design.family.key, fit_of(result).design.parameters.labels) != (
            first.family.key,
            first.parameters.labels,
        ):
            raise InputError("The results have different families or terms. Use compare_models.")
        require_same_rows([fit_of(result).design], [first])
    return ResultsByKind(*map(kinds.get, (MLEResult, MAPResult, PosteriorResult, PriorResult)))


def named_results(results: Any) -> dict[str, Result]:
    """Check a mapping from names to results."""
    is_mapping = isinstance(results, Mapping) and len(results) > 0
    if not is_mapping or not all(isinstance(result, Result) for result in results.values()):
        raise InputError("Give a mapping from names to results: {'nb': fit, 'zip': other}.")
    return {str(name): result for name, result in results.items()}


def merged_labels(lists: Sequence[Sequence[str]]) -> list[str]:
    """Every label once. One that a later list adds goes before the label that follows it there."""
    merged: list[str] = []
    for labels in lists:
        position = len(merged)
        for label in reversed(labels):
            if label in merged:
                position = merged.index(label)
            else:
                merged.insert(position, label)
    return merged


def estimates_of(result: Result, alpha: float) -> pd.DataFrame:
    """``estimate``, ``se``, ``lower`` and ``upper`` of any result. A MAP has only the first."""
    table = result.params.to_frame("estimate")
    if isinstance(result, MLEResult | SampledResult):
        errors = result.bse if isinstance(result, MLEResult) else result.draws.std()
        table = table.assign(se=errors).join(result.conf_int(alpha))
    return table.reindex(columns=["estimate", "se", "lower", "upper"])


def _by_name(results: Mapping[str, Result], alpha: float) -> pd.DataFrame:
    tables = [
        estimates_of(result, alpha)
        .add_prefix(f"{name}_")
        .rename(columns={f"{name}_estimate": name})
        for name, result in results.items()
    ]
    return pd.concat(tables, axis=1).reindex(merged_labels([list(t.index) for t in tables]))


@with_printable_labels
def compare_estimates(
    *results: Result | Mapping[str, Result] | None, alpha: float = 0.05
) -> pd.DataFrame:
    """The MLE, the MAP and the posterior of one model, one row per parameter.

    Parameters
    ----------
    *results : MLEResult, MAPResult or PosteriorResult, or one mapping
        Any of the three, in any order. Or one mapping from names to results of any models: each
        then has the columns ``name``, ``name_se``, ``name_lower`` and ``name_upper``.
    alpha : float
        The intervals have coverage 1 - alpha.

    Returns
    -------
    DataFrame
        ``mle``, ``mle_se``, ``mle_lower``, ``mle_upper``; ``map``; ``posterior_mean``,
        ``posterior_sd``, ``posterior_lower``, ``posterior_upper``; and ``map_distance``, which is
        (MAP - MLE) / SE. Both intervals have coverage 1 - alpha. Where they disagree, the table's
        ``notes`` say why, and it prints them.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> both = bc.compare_estimates(model.fit_mle(), model.fit_map())
    >>> both.columns.tolist()
    ['mle', 'mle_se', 'mle_lower', 'mle_upper', 'map', 'map_distance']
    """
    if len(results) == 1 and isinstance(results[0], Mapping):
        return _by_name(named_results(results[0]), alpha)
    mle, mode, posterior, prior = one_of_each(results)
    columns: dict[str, Any] = {}
    if mle:
        columns |= {"mle": mle.params, "mle_se": mle.bse, **mle.conf_int(alpha).add_prefix("mle_")}
    if mode:
        columns["map"] = mode.params
    if posterior:
        columns |= {"posterior_mean": posterior.params, "posterior_sd": posterior.draws.std()}
        columns |= {**posterior.conf_int(alpha).add_prefix("posterior_")}
    if mle and mode:
        columns["map_distance"] = (mode.params - mle.params) / mle.bse.replace(np.inf, np.nan)
    if prior:
        columns |= {**prior.conf_int(alpha).add_prefix("prior_")}
    table = Explained(columns)
    table.notes = explain(table, [fit for fit in (mle, mode) if fit], posterior)
    return table


def _design_of(result: Result | LocalResult) -> Design:
    return local_fit_of(result).design if isinstance(result, LocalResult) else fit_of(result).design


def _size(name: str, part: MLEResult | LocalResult) -> float:
    """A fit's number of parameters. Raises InputError if it cannot be compared by AIC."""
    if isinstance(part, LocalResult):
        if np.isnan(part.llf):
            raise InputError(f"Some places of {name!r} have no fit, so it has no log-likelihood.")
        return part.effective_parameters
    fit_of(part).design.family.require_distribution(f"Comparing {name!r} by AIC")
    estimate_of(part).require_converged(f"Comparing {name!r}")
    return len(part.params)


def _by_likelihood(entries: Mapping[str, list[MLEResult | LocalResult]]) -> pd.DataFrame:
    rows = {}
    for name, parts in entries.items():
        k, llf = sum(_size(name, part) for part in parts), sum(part.llf for part in parts)
        rows[name] = {"llf": llf, "k": k, **criteria(llf, k, parts[0].nobs)}
    table = pd.DataFrame(list(rows.values()), list(rows)).sort_values("aic", kind="stable")
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def _by_loo(
    entries: Mapping[str, list[PosteriorResult]], unit: Unit | None, refit: bool
) -> pd.DataFrame:
    pointwise, rows = {}, {}
    for name, parts in entries.items():
        loos = [loo_of(part, unit, refit) for part in parts]
        terms, effective = zip(*map(compat.elpd_parts, loos), strict=True)
        pointwise[name] = np.sum(terms, axis=0)  # independent fits: their log densities add
        unreliable = np.any([~(loo.pareto_k.values <= loo.good_k) for loo in loos], axis=0)
        rows[name] = {"p_loo": float(sum(effective)), "high_pareto_k": int(unreliable.sum())}
    terms = pd.DataFrame(pointwise)
    differences, sqrt_n = terms.sub(terms[terms.sum().idxmax()], axis=0), np.sqrt(len(terms))
    table = pd.DataFrame(
        {
            "elpd_loo": terms.sum(),
            "se": sqrt_n * terms.std(ddof=0),
            "elpd_diff": differences.sum(),
            "se_diff": sqrt_n * differences.std(ddof=0),
        }
    ).join(pd.DataFrame(list(rows.values()), list(rows)))
    return table.sort_values("elpd_loo", ascending=False, kind="stable")


def _by_evidence(entries: Mapping[str, list[PosteriorResult]]) -> pd.DataFrame:
    found = [[part.marginal_likelihood() for part in parts] for parts in entries.values()]
    logs = np.array([sum(each.log for each in parts) for parts in found])
    errors = [np.linalg.norm([each.se for each in parts]) for parts in found]
    columns = {"log_marginal": logs, "se_marginal": errors, "log_bayes_factor": logs - logs.max()}
    return pd.DataFrame(columns, list(entries))


@with_printable_labels
def compare_models(
    results: Mapping[str, Result | LocalResult | Sequence[Result | LocalResult]],
    *,
    leave_out: str = "row",
    refit: bool = False,
    bayes_factor: bool = False,
) -> pd.DataFrame:
    """Rank fits to the same rows and responses, best first.

    Parameters
    ----------
    results : mapping
        A name for each fit. A list of single-response fits stands as one entry, in which the
        responses are independent.
    leave_out : "row", "group" or the name of a grouping
        For posteriors: what LOO leaves out. Only one of the models needs to have the grouping.
    refit : bool
        For posteriors: refit where Pareto k is too high, as ``loo(refit=True)`` does.
    bayes_factor : bool
        For posteriors: add ``log_marginal``, its Monte Carlo error ``se_marginal``, and
        ``log_bayes_factor``, which is against the model with the highest.

    Returns
    -------
    DataFrame
        For maximum-likelihood fits: ``llf``, ``k``, ``aic``, ``aicc``, ``bic``, ``delta_aic``.
        The ``k`` of a local fit is its effective number of parameters.
        For posteriors, from ArviZ's PSIS-LOO: ``elpd_loo``, ``se``, ``elpd_diff`` (0 for the best
        and negative for the rest), ``se_diff``, ``p_loo``, and ``high_pareto_k``, the number of
        rows whose estimate is unreliable.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> formula = "satellites ~ width"
    >>> fits = {name: bc.Model(formula, crabs, name).fit_mle() for name in ("poisson", "nb")}
    >>> bc.compare_models(fits)[["aic", "delta_aic"]].round(1)
               aic  delta_aic
    model
    nb       757.3        0.0
    poisson  927.2      169.9
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("Give a mapping from names to results: {'nb': fit, 'zip': other}.")
    entries: dict[str, list[Any]] = {
        name: list(entry) if isinstance(entry, list | tuple) else [entry]
        for name, entry in results.items()
    }
    kinds = {type(part) for parts in entries.values() for part in parts}
    kinds = {MLEResult if kind is LocalResult else kind for kind in kinds}
    if kinds not in ({MLEResult}, {PosteriorResult}) or not all(entries.values()):
        raise InputError("Compare either maximum-likelihood fits, or posteriors, and nothing else.")
    designs = [list(map(_design_of, parts)) for parts in entries.values()]
    for group in designs:
        require_same_rows(group, designs[0])
    unit = unit_of([design for group in designs for design in group], leave_out)
    if kinds == {MLEResult}:
        for name, given in (("leave_out", unit), ("refit", refit), ("bayes_factor", bayes_factor)):
            if given:
                raise InputError(f"{name}= applies to posteriors.")
        return _by_likelihood(entries).rename_axis("model")
    evidence = _by_evidence(entries) if bayes_factor else pd.DataFrame()
    return _by_loo(entries, unit, refit).join(evidence).rename_axis("model")
