"""Notes on lack of fit, made cheaply from the residuals, where a fit is at odds with its data."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayescount.design.design import Design
from bayescount.numerics.laplace.accuracy import sample_of
from bayescount.numerics.laplace.conditional import modes_at, with_effects
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.support.compilation import Array

_MOST_ROWS = 10_000
#: The least Pearson dispersion, and the least gap between two correlations, that are worth a note.
_DISPERSION = 1.6
_CORRELATION_GAP = 0.2


class _Residuals(NamedTuple):
    """The residuals of a sample of the rows, given any fitted random effects."""

    #: The raw residuals y - mean (R, n), and their SDs under the fit.
    raw: Array
    deviations: Array
    arguments: Array
    means: Array
    weights: Array
    #: The number of random-effect levels per observation. Fitted effects absorb part of the
    #: residuals, so the tests allow more when it is large.
    level_share: float

    @classmethod
    def at(cls, design: Design, theta: Array) -> "_Residuals":
        rows, effects = design.likelihood, 0
        if design.groups:
            sample = sample_of(design.integrated)
            rows = with_effects(sample, modes_at(sample, theta))
            effects = sum(term.levels for term in sample.terms)
        level_share = effects / rows.weights.sum()
        rows = rows.take(slice(None, None, 1 + len(rows) // _MOST_ROWS))
        arguments, family = rows.predictors.arguments(theta), design.family
        means = np.array(family.moments.mean(*arguments.T))
        raw = expected_counts(rows, arguments).T - means
        deviations = np.sqrt(family.variances(*arguments.T))
        return cls(raw, deviations, arguments, means, rows.weights, level_share)

    def correlations(self, scales: Array) -> Array:
        """The correlations (R, R) between the responses' residuals, each divided by its scale."""
        scaled = np.nan_to_num(self.raw / scales * np.sqrt(self.weights))
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        return np.asarray(scaled @ scaled.T)


def _negative_dependence(design: Design, residuals: _Residuals) -> Iterator[str]:
    """Alarms on negatively correlated residuals, if the family allows only positive dependence."""
    if not any(parameter.couples for parameter in design.family.parameters):
        return
    correlations = residuals.correlations(np.sqrt(residuals.means))
    for j, k in combinations(range(design.family.responses), 2):
        if (correlations[j, k] + 2 * residuals.level_share) * np.sqrt(residuals.weights.sum()) < -2:
            yield (
                f"The residuals of {design.responses[j]} and {design.responses[k]} are negatively "
                f"correlated ({correlations[j, k]:.2f}), and this family cannot express negative "
                "dependence. A copula can: use a family for one count, such as 'poisson' or 'nb', "
                "with dependence='gaussian' or 'frank'."
            )


def _excess_variance(design: Design, residuals: _Residuals) -> Iterator[str]:
    """Notes on overdispersion, by Pearson's χ² test.

    The test leaves out the two largest residuals, which a long tail can give by chance.
    """
    size, family = residuals.weights.sum(), design.family
    advice = "Try nb or pig" if not family.parameters else "Try another family or more terms"
    for response, name in enumerate(design.responses):
        squares = np.nan_to_num((residuals.raw[response] / residuals.deviations[response]) ** 2)
        coefficients = len(design.likelihood.predictors.members(response))
        df, total = max(size * (1 - coefficients / design.nobs), 1), residuals.weights @ squares
        trimmed = total - np.sort(squares)[-2:].sum()
        if trimmed > _DISPERSION * df and chdtrc(df, trimmed) < 1e-3:
            yield (
                f"{name} varies {total / df:.3g} times as much as this fit allows (the Pearson "
                "dispersion), so errors and tests that trust the family are too hopeful. "
                f"{advice}, and see check()."
            )


def _other_correlation(design: Design, residuals: _Residuals) -> Iterator[str]:
    """Notes on pairs whose residuals' correlation is far from the one that the fit implies."""
    moments = design.family.moments
    if moments.variances:  # its dependence is free, and its covariance costly
        return
    deviations, weights = residuals.deviations, residuals.weights
    covariance: Array = np.array(moments.covariance(*residuals.arguments.T))
    observed = residuals.correlations(deviations)
    for j, k in combinations(range(design.family.responses), 2):
        by_row = np.nan_to_num(covariance[j, k] / deviations[j] / deviations[k])
        implied = np.average(by_row, weights=weights)
        allowed = max(_CORRELATION_GAP, 4 / np.sqrt(weights.sum())) + residuals.level_share
        if abs(observed[j, k] - implied) > allowed:
            yield (
                f"The fit implies a correlation of about {implied:.2f} between "
                f"{design.responses[j]} and {design.responses[k]}, but their residuals have "
                f"{observed[j, k]:.2f}. It does not describe how they go together: see explore()."
            )


@np.errstate(all="ignore")
def misfits(
    design: Design, theta: Array, trusts_variance: bool = True
) -> tuple[list[str], list[str]]:
    """The notes and the alarms on how a model of counts fails to fit its data at θ."""
    if not design.response_type.is_count:
        return [], []
    design = design.sample
    residuals = _Residuals.at(design, theta)
    alarms = list(_negative_dependence(design, residuals))
    notes = list(_excess_variance(design, residuals)) if trusts_variance else []
    return notes + ([] if alarms else list(_other_correlation(design, residuals))), alarms
