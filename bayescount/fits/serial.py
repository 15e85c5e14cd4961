"""Serial correlation of residuals, and the warning of a fit that ignores it."""

import numpy as np
from scipy.special import ndtri

from bayescount.design.design import Design
from bayescount.design.timeline import Timeline
from bayescount.errors import printable
from bayescount.numerics.laplace.conditional import modes_at, with_effects
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.support.compilation import Array

#: A fit warns of an autocorrelation that is above this, and significant at this one-sided level.
_NOTABLE, _LEVEL = 0.1, 0.005


def autocorrelation(residuals: Array, pairs: tuple[Array, Array]) -> Array:
    """The correlation between the earlier and the later residual (..., n) of some pairs of rows.

    It is NaN where there is no pair.
    """
    centred = residuals - residuals.mean(axis=-1, keepdims=True)
    earlier, later = (centred[..., rows] for rows in pairs)
    squares = (earlier**2).sum(axis=-1) * (later**2).sum(axis=-1)
    with np.errstate(invalid="ignore"):
        return np.asarray((earlier * later).sum(axis=-1) / np.sqrt(squares))


@np.errstate(all="ignore")
def pearson_residuals_at(design: Design, arguments: Array) -> Array:
    """The rows' Pearson residuals (R, n), given their kernel arguments (n, K)."""
    family = design.family
    raw = expected_counts(design.likelihood, arguments).T - family.moments.mean(*arguments.T)
    scaled = raw * np.sqrt(design.weights.precisions / family.variances(*arguments.T))
    return np.asarray(np.nan_to_num(scaled, posinf=0, neginf=0))


def _latent_series(timeline: Timeline) -> str:
    """The ``ar1`` term for a timeline, as it would be typed."""
    columns = (*timeline.series_columns, timeline.time)
    *series, time = (name if name.isidentifier() else f"`{name}`" for name in columns)
    return printable(f"ar1({time} | {':'.join(series)})" if series else f"ar1({time})")


@np.errstate(all="ignore")
def serial_alarms(design: Design, theta: Array) -> list[str]:
    """Warnings of positive autocorrelation at one step, for a model with times and no ``ar1``."""
    timeline = design.timeline
    if timeline is None or any(group.series for group in design.groups):
        return []
    rows, pairs = design.likelihood, timeline.pairs(1)
    if design.groups:
        rows = with_effects(design.integrated, modes_at(design.integrated, theta))
    pearson = pearson_residuals_at(design, rows.predictors.arguments(theta))
    remedy = f"Add {_latent_series(timeline)} or a lagged count"
    if not design.response_type.has_likelihood:
        remedy = "Use fit_mle(cov_type='hac')"
    elif not design.groups:
        remedy += ", or use fit_mle(cov_type='hac')"
    alarms = []
    for name, own in zip(design.responses, pearson, strict=True):
        # The products' own spread keeps the test's level under skew and unequal variance.
        products, correlation = own[pairs[0]] * own[pairs[1]], autocorrelation(own, pairs)
        if correlation > _NOTABLE and products.sum() > -ndtri(_LEVEL) * np.linalg.norm(products):
            alarms.append(
                f"The residuals of {name} are correlated from one step of {timeline.axis.name} to "
                f"the next ({correlation:.2f}). The fit takes them as independent, so its standard "
                f"errors and p-values are probably too small. {remedy}."
            )
    return alarms
