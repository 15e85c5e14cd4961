"""Leave-one-out cross-validation, of rows or of whole groups."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayescount import limits
from bayescount.bayes.graph.data import coordinates, effect_dimensions
from bayescount.design.design import Design
from bayescount.design.groups import Group, is_nested
from bayescount.errors import InputError, listing, unknown
from bayescount.fits.fit import Fit
from bayescount.numerics.groups.accuracy import ladder_of, sufficient_rule
from bayescount.numerics.groups.conditional import holding_others, with_effects
from bayescount.numerics.groups.indexed import sums
from bayescount.numerics.groups.parts import clusters_of
from bayescount.support import compat
from bayescount.support.compilation import Array

#: Each draw costs an integral for each group, so a posterior is thinned to about this many.
_GROUP_DRAWS = 2000


class Unit(NamedTuple):
    """What is left out: the levels of a grouping of some design."""

    design: Design
    group: Group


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


def _by_level(fit: Fit, codes: Array, points: Array) -> Array:
    """(S, levels): each level's log-likelihood, with the effects within it integrated out."""
    design, size, levels = fit.design, len(fit.params), int(codes.max()) + 1
    within = [j for j, own in enumerate(design.groupings) if is_nested(own.codes, codes)]
    if not within:

        def heights(point: Array) -> Array:
            rows = (
                with_effects(design.integrated, point[size:])
                if design.groups
                else design.likelihood
            )
            return sums(codes, rows.weights * rows.rows(point).logp, levels)

        return np.array([heights(point) for point in points])
    objective, centre = design.integrated, fit.uncertainty.point
    own = np.r_[design.parameters.of_rows, *(objective.spans[j] for j in within)]
    inner = holding_others(objective, within, centre[size:])
    if ladder_of(inner):
        inner = inner.with_nodes(sufficient_rule(inner, centre[own]).nodes)
    level_of_cluster = codes[np.unique(clusters_of(inner.groupings), return_index=True)[1]]
    found = []
    for point in points:
        if len(within) < len(design.groups):
            inner = inner.with_likelihood(with_effects(objective, point[size:], within))
        found.append(sums(level_of_cluster, inner.by_cluster(point[own]), levels))
    return np.array(found)


def _of_groups(fit: Fit, posterior: xr.Dataset, unit: Unit) -> dict[str, xr.Dataset]:
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    kept = np.arange(0, draws, -(-chains * draws // _GROUP_DRAWS))
    points = fit.uncertainty.points().reshape(chains, draws, -1)[:, kept]
    heights = _by_level(fit, unit.group.levels.codes, points.reshape(chains * len(kept), -1))
    posterior, dimension = posterior.isel(draw=kept), effect_dimensions(unit.group)[0]
    pointwise = xr.Dataset(
        {"y": (("chain", "draw", dimension), heights.reshape(chains, len(kept), -1))},
        {
            **{d: posterior[d] for d in ("chain", "draw")},
            dimension: coordinates(unit.design)[dimension],
        },
    )
    return {"posterior": posterior, "log_likelihood": pointwise}


@np.errstate(all="ignore")
def loo(fit: Fit, posterior: xr.Dataset, idata: Any, unit: Unit | None) -> Any:
    """ArviZ's PSIS-LOO. With groups, it says in print and in ``leave_out`` what was left out."""
    if unit is not None:
        groups = _of_groups(fit, posterior, unit)
    elif (pointwise := compat.groups_of(idata).get("log_likelihood")) is None:
        raise InputError("This posterior has no log-likelihood by row. Sample with fewer draws.")
    else:
        groups = {"posterior": posterior, "log_likelihood": _by_observation(fit, pointwise)}
    found = compat.arviz().loo(compat.inference_data(groups), pointwise=True)
    if unit is not None:
        name = unit.group.name
        remark = f"Each {name} is left out whole: this is about predicting a new group."
        return compat.with_remark(found, remark, leave_out=name)
    remark = (
        "Each row is left out alone: this is about predicting a new row of a known group. For a "
        "new group, use loo(leave_out='group')."
    )
    return compat.with_remark(found, remark, leave_out="row") if fit.design.groups else found
