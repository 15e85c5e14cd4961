"""Leave-one-out cross-validation, of rows or of whole groups."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from tqdm import tqdm

from bayescount import limits
from bayescount.bayes.draws import log_probabilities, points_of
from bayescount.bayes.graph.data import coordinates, effect_dimensions
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampling import redrawn
from bayescount.design.design import Design
from bayescount.design.parameters.groups import Group, is_nested
from bayescount.errors import InputError, SamplingWarning, ignoring, listing, unknown, warn
from bayescount.fits.fit import Fit
from bayescount.fits.paths import require_no_feedback
from bayescount.latent.term import LatentTerm
from bayescount.numerics.laplace.accuracy import candidate_node_counts, sufficient_rule
from bayescount.numerics.laplace.conditional import holding_others, with_effects
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.integrated import Integrated
from bayescount.numerics.laplace.parts import clusters_of
from bayescount.support import compat
from bayescount.support.compilation import Array
from bayescount.support.indexing import first_rows

#: Each draw costs an integral for each group, so a posterior is thinned to about this many.
_GROUP_DRAWS = 2000


class Unit(NamedTuple):
    """The grouping whose levels are left out one at a time, and the design that it belongs to."""

    design: Design
    group: Group


WHY_NOT_WITH_LAGS = (
    "Later rows hold the count that is left out among their predictors. Compare models by AIC, by "
    "Bayes factors or by their forecasts."
)


class Posterior(NamedTuple):
    """What cross-validation needs of a posterior."""

    fit: Fit
    priors: Priors
    #: The draws (chain, draw, k + m) of the k parameters and the m random effects.
    chains: Array
    #: The posterior as ArviZ's variables.
    variables: xr.Dataset
    #: Each row's weighted log-likelihood, unless the table is too large.
    pointwise: xr.Dataset | None


def unit_of(designs: list[Design], leave_out: Any) -> Unit | None:
    """The grouping that ``leave_out=`` names, or None for rows."""
    units = {group.name: Unit(design, group) for design in designs for group in design.groups}
    if leave_out == "row":
        return None
    if isinstance(leave_out, str) and leave_out in units:
        return units[leave_out]
    if leave_out != "group":
        raise unknown("value of leave_out", leave_out, ["row", "group", *units])
    if not units:
        raise InputError("leave_out='group' needs a model with group effects, such as (1 | g).")
    if len(units) > 1:
        raise InputError(f"Name the grouping to leave out: leave_out= one of {listing(units)}.")
    return next(iter(units.values()))


def _by_observation(fit: Fit, pointwise: xr.Dataset) -> xr.Dataset:
    likelihood = fit.design.likelihood
    if not likelihood.is_weighted:
        return pointwise
    size = fit.design.nobs * len(fit.uncertainty.points())
    limits.require_within(size, limits.TABLE_CELLS, "Observations × draws", "Draw fewer.")
    rows = likelihood.observation_rows()
    each = pointwise.map(lambda values: values / likelihood.weights).isel(row=rows)
    return each.assign_coords(row=np.arange(len(rows)))


def _is_within(term: LatentTerm, codes: Array) -> bool:
    """Whether a term's effects can be integrated out separately for each level of `codes`."""
    is_separable = term.structure.is_independent or is_nested(codes, term.codes)
    return is_nested(term.codes, codes) and is_separable


def _by_level(fit: Fit, codes: Array, points: Array) -> Array:
    """Each level's log-likelihood (S, levels), with the random effects in it integrated out."""
    design, size, levels = fit.design, len(fit.params), int(codes.max()) + 1
    within = [j for j, term in enumerate(design.latent_terms) if _is_within(term, codes)]
    if not within:

        def log_likelihoods(point: Array) -> Array:
            rows = (
                with_effects(design.integrated, point[size:])
                if design.groups
                else design.likelihood
            )
            return sums(codes, rows.weights * rows.rows(point).logp, levels)

        return np.array([log_likelihoods(point) for point in points])
    objective, centre = design.integrated, fit.uncertainty.point
    inner, free = holding_others(objective, within, centre)
    if candidate_node_counts(inner):
        inner = inner.with_nodes(sufficient_rule(inner, centre[free]).nodes)
    level_of_cluster = codes[first_rows(clusters_of(inner.terms))]
    found = []
    for point in points:
        if objective.is_structured:
            moved = holding_others(objective, within, point)[0]
            inner = Integrated(moved.likelihood, moved.terms, inner.nodes)
        elif len(within) < len(design.groups):
            inner = inner.with_likelihood(with_effects(objective, point[size:], within))
        found.append(sums(level_of_cluster, inner.by_cluster(point[free]), levels))
    return np.array(found)


def _of_groups(fit: Fit, posterior: xr.Dataset, unit: Unit) -> dict[str, xr.Dataset]:
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    kept = np.arange(0, draws, -(-chains * draws // _GROUP_DRAWS))
    points = fit.uncertainty.points().reshape(chains, draws, -1)[:, kept]
    log_likelihoods = _by_level(
        fit, unit.group.levels.codes, points.reshape(chains * len(kept), -1)
    )
    posterior, dimension = posterior.isel(draw=kept), effect_dimensions(unit.group)[0]
    pointwise = xr.Dataset(
        {"y": (("chain", "draw", dimension), log_likelihoods.reshape(chains, len(kept), -1))},
        {
            **{d: posterior[d] for d in ("chain", "draw")},
            dimension: coordinates(unit.design)[dimension][
                : log_likelihoods.shape[1]
            ],  # those with rows
        },
    )
    return {"posterior": posterior, "log_likelihood": pointwise}


def refits(
    posterior: Posterior, removals: Sequence[Array], generator: np.random.Generator
) -> Iterator[Array]:
    """Yield the draws of a new posterior for each vector of weights that is taken off the rows."""
    design, troubled = posterior.fit.design, 0
    for removed in tqdm(removals, "Refits", leave=False, delay=5):
        priors = posterior.priors.on(design.with_weights(design.likelihood.weights - removed))
        params, problems = redrawn(priors, posterior.chains, generator)
        troubled += bool(problems)
        yield points_of(design, params)
    if troubled:
        warn(
            f"{troubled} of {len(removals)} refits had divergences, a poor R-hat or a low ESS, so "
            "their terms are less exact than the rest.",
            SamplingWarning,
        )


def _exact_terms(
    posterior: Posterior, unit: Unit | None, positions: Array, generator: np.random.Generator
) -> Array:
    """The log predictive density of some observations or levels, each from a fit without it."""
    fit, likelihood, found = posterior.fit, posterior.fit.design.likelihood, []
    if unit is None:  # the observations of one row are all alike
        codes, weights = np.arange(len(likelihood)), np.ones(len(likelihood))
        positions = likelihood.observation_rows()[positions]
    else:
        codes, weights = unit.group.levels.codes, likelihood.weights
    distinct, inverse = np.unique(positions, return_inverse=True)
    removals = [weights * (codes == code) for code in distinct]
    for points, code in zip(refits(posterior, removals, generator), distinct, strict=True):
        if unit is None:
            log_likelihoods = log_probabilities(fit.design, points, np.array([code]))[:, 0]
        else:
            thinned = points[:: -(-len(points) // _GROUP_DRAWS)]
            log_likelihoods = _by_level(fit, codes, thinned)[:, code]
        found.append(logsumexp(log_likelihoods, b=1 / len(log_likelihoods)))
    return np.array(found)[inverse]


def _remarks(design: Design, unit: Unit | None) -> list[str]:
    if unit is not None and not unit.group.structure.is_independent:
        others = "other time points" if unit.group.series else "other areas"
        return [f"Each {unit.group.name} is left out whole, and is predicted from the {others}."]
    if unit is not None:
        return [f"Each {unit.group.name} is left out whole: this is about predicting a new group."]
    remark = (
        "Each row is left out alone: this is about predicting a new row of a known group. For a "
        "new group, use loo(leave_out='group')."
    )
    if any(group.series for group in design.groups):
        remark = (
            "Each row is left out alone, and is predicted from the rows before and after it: this "
            "is about filling a gap in a series, and not about forecasting."
        )
    return [remark] * bool(design.groups)


@np.errstate(all="ignore")
def loo(posterior: Posterior, unit: Unit | None, generator: np.random.Generator | None) -> Any:
    """ArviZ's PSIS-LOO, with exact refits if there is a generator.

    The result says, when it is printed, what was left out.
    """
    require_no_feedback(posterior.fit.design, "Leave-one-out", WHY_NOT_WITH_LAGS)
    fit, variables = posterior.fit, posterior.variables
    if unit is not None:
        groups = _of_groups(fit, variables, unit)
    elif posterior.pointwise is None:
        raise InputError("This posterior has no log-likelihood by row. Sample with fewer draws.")
    else:
        groups = {
            "posterior": variables,
            "log_likelihood": _by_observation(fit, posterior.pointwise),
        }
    with ignoring("Estimated shape parameter") if generator else nullcontext():
        found = compat.arviz().loo(compat.inference_data(groups), pointwise=True)
    remarks, facts = _remarks(fit.design, unit), dict[str, Any]()
    if remarks:
        facts["leave_out"] = unit.group.name if unit else "row"
    unreliable = np.flatnonzero(~(found.pareto_k.values <= found.good_k))
    if generator:
        terms = compat.elpd_parts(found)[0].copy()
        terms[unreliable] = _exact_terms(posterior, unit, unreliable, generator)
        compat.with_exact_terms(found, terms, unreliable)
        facts["refitted"] = unreliable.tolist()
        remarks.append(f"Terms with a high Pareto k, now from exact refits: {len(unreliable)}.")
    elif len(unreliable):
        remarks.append("loo(refit=True) replaces the terms with a high Pareto k by exact refits.")
    return compat.with_remark(found, "\n".join(remarks), **facts) if remarks else found
