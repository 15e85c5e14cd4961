"""The checks that come before a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, stdtr

from bayescount.design.building import new_design
from bayescount.design.data.frames import as_frame
from bayescount.design.design import Design
from bayescount.design.formulas.grammar import formula_list, targets_of
from bayescount.errors import InputError, listing
from bayescount.fits.fit import Estimate, pearson_chi2
from bayescount.fits.outcome import conclude
from bayescount.mle.criteria import poisson_deviance
from bayescount.numerics.likelihood.censoring import expected_counts
from bayescount.numerics.optimize.multistart import search
from bayescount.postestimation.diagnostics.deviance import deviance_residuals
from bayescount.postestimation.prediction.predictive import Predictive
from bayescount.support.compilation import Array
from bayescount.support.display import (
    Displayed,
    HypothesisTest,
    Section,
    Summary,
    brief,
    printable_index,
)
from bayescount.workflow.ranking import rank_families

_HIGH_VIF = 10


@dataclass(frozen=True, repr=False, eq=False)
class Exploration(Displayed):
    """What `explore` found.

    Attributes
    ----------
    describe : DataFrame
        Mean, SD, variance, range and adjusted Fisher-Pearson skewness of each numeric column.
        For censored counts, the moments are those expected under the Poisson regression, given
        each row's range, and ``min`` and ``max`` are the outermost ends.
    correlation, dispersion_index : test or None
        For two responses: the t test of their correlation, whose ``estimate`` is r, and Loukas and
        Kemp's test of the bivariate Poisson. Neither adjusts for the predictors.
    vif : Series
        Each design column's variance inflation factor.
    dispersion : DataFrame
        Each response's deviance and Pearson χ² under a Poisson regression, and both per df.
    zeros : DataFrame
        Each response's observed zeros, and those that the Poisson regression expects.
    ranking : DataFrame
        The families that could be fitted, best first: ``llf``, ``k``, ``aicc``, ``delta_aicc``, and
        the p-values of ``check()``, the least over the responses. ``nb+gp`` is two separate fits,
        and ``frank(nb+gp)`` those margins with ``dependence="frank"``. `Model` takes each name.
        If the counts have no zero, families with a zero part are not ranked: they come last, with
        no ``delta_aicc``, and are not printed.
    advice : str
        The simplest family within 2 of the best AICc, any that tie with it, and what it misses.
    data : DataFrame
        The rows and columns used.
    """

    describe: pd.DataFrame
    correlation: HypothesisTest | None
    dispersion_index: HypothesisTest | None
    vif: pd.Series
    dispersion: pd.DataFrame
    zeros: pd.DataFrame
    advice: str
    data: pd.DataFrame
    ranking: pd.DataFrame
    _design: Design

    def _display(self) -> Summary:
        sections: list[Section] = [self.describe]
        if self._design.response_type.is_censored:
            sections.append(
                f"Some counts are censored. The moments of {self._design.responses[0]} are those "
                "that a Poisson regression expects, given each row's range."
            )
        if self.correlation and self.dispersion_index:
            r, index = self.correlation, self.dispersion_index
            facts = {
                "correlation": f"r = {r.estimate:.3f}, {brief(r, 't')}",
                "dispersion index": brief(index, "I"),
            }
            sections += [
                facts
                if np.isfinite(index.statistic + r.statistic)
                else {"correlation": r.estimate},
                *index.notes,
            ]
        if len(self.vif):
            sections.append(self.vif.to_frame())
        if (high := self.vif.index[self.vif > _HIGH_VIF]).size:
            sections.append(
                f"VIF is above {_HIGH_VIF} for {listing(high)}: their effects will be imprecise."
            )
        ranked = self.ranking.dropna(subset="delta_aicc")
        sections += [
            f"Under a Poisson regression{', without the groups' * bool(self._design.groups)}:",
            self.dispersion,
            self.zeros.add_suffix(" zeros"),
            *(
                ["Families by AICc, with the p-values of their checks:", ranked]
                * bool(len(self.ranking))
            ),
            self.advice,
            *self._design.notes,
        ]
        return Summary("Checks before a fit", sections)


def design_of(explored: Exploration) -> Design:
    """The design that was explored."""
    return explored._design  # noqa: SLF001


def _describe(values: Array, weights: Array, hidden: Any = (0, 0)) -> dict[str, float]:
    """The weighted moments and the range of a column.

    Where values are conditional means of censored counts, `hidden` holds their conditional second
    and third central moments.
    """
    n, mean = weights.sum(), np.average(values, weights=weights)
    gaps, (hidden_second, hidden_third) = values - mean, hidden
    second = np.average(gaps**2 + hidden_second, weights=weights)
    third = np.average(gaps**3 + 3 * gaps * hidden_second + hidden_third, weights=weights)
    variance = second * n / max(n - 1, 1)
    skewness = (
        third / second**1.5 * np.sqrt(n * (n - 1)) / (n - 2) if second > 0 and n > 2 else np.nan
    )
    spread = {
        "sd": np.sqrt(variance),
        "variance": variance,
        "min": values.min(),
        "max": values.max(),
    }
    return {"mean": mean, **spread, "skewness": skewness}


def _describe_censored(fit: Estimate) -> dict[str, float]:
    """Describe a censored response by the moments that a fit expects within each row's range."""
    rows = fit.rows
    arguments = rows.predictors.arguments(fit.theta)
    mean, square, cube = (expected_counts(rows, arguments, power)[:, 0] for power in (1, 2, 3))
    hidden = np.array([square - mean**2, cube - 3 * mean * square + 2 * mean**3])
    found = _describe(mean, rows.weights, hidden * (np.ptp(rows.observed, axis=1) > 0))
    return found | {"min": rows.observed.min(), "max": rows.observed.max()}


@np.errstate(all="ignore")
def _correlation(pair: Array, weights: Array) -> HypothesisTest:
    (first, cross), (_, second) = np.cov(pair.T, aweights=weights, ddof=0)
    r, df = np.clip(cross / np.sqrt(first * second), -1, 1), int(weights.sum()) - 2
    t = r * np.sqrt(df / (1 - r**2))
    pvalue = float(2 * stdtr(df, -abs(t)))
    return HypothesisTest(
        "Test of no correlation", float(t), df, pvalue, f"t({df})", estimate=float(r)
    )


def _dispersion_index(pair: Array, weights: Array) -> HypothesisTest:
    n, (mean1, mean2) = int(weights.sum()), np.average(pair, axis=0, weights=weights)
    (first, cross), (_, second) = np.cov(pair.T, aweights=weights, ddof=0)
    name, df, denominator = (
        "Bivariate dispersion index (Loukas and Kemp)",
        2 * n - 3,
        mean1 * mean2 - cross**2,
    )
    if denominator <= 0:
        note = (
            "The dispersion index is undefined: the covariance is beyond any bivariate Poisson's."
        )
        return HypothesisTest(name, np.inf, df, np.nan, "none", (note,))
    index = float(n * (mean2 * first - 2 * cross**2 + mean1 * second) / denominator)
    note = f"The dispersion index has a 5% critical value of {chdtri(df, 0.05):.3f}."
    return HypothesisTest(name, index, df, float(chdtrc(df, index)), f"χ²({df})", (note,))


def _vif(designs: Sequence[Design]) -> pd.Series:
    """Each column's variance inflation factor 1/(1 - R²), from the inverse correlation matrix.

    A column that is in several formulas gets its largest.
    """
    found: dict[str, float] = {}
    for design in designs:
        terms = design.terms[0]  # any other holds epidemic terms
        basis = terms.basis
        factors = np.sum((basis.whitening * basis.spread) ** 2, axis=0)
        for name, factor in list(zip(terms.names, factors, strict=True))[terms.has_intercept :]:
            found[name] = max(found.get(name, 1.0), factor)
    vif = pd.Series(found, name="VIF", dtype=float)
    return vif.set_axis(printable_index(vif.index))


def _poisson_fit(design: Design) -> Estimate:
    path = search(design.objective, transform=design.parameters.transform)
    return Estimate.of(design, conclude(design, design.objective, "auto", path, []))


def _zeros(fit: Estimate) -> dict[str, float]:
    weights, likelihood = fit.design.weights.frequencies, fit.design.likelihood
    probability = Predictive.of(fit).marginal(0, 0)[:, 0]
    known = (likelihood.y[:, 0] > 0) | (likelihood.observed[:, -1] == 0)
    if not known.all():  # some zeros are hidden within a censored range
        return {"observed": np.nan, "expected": float(weights @ probability)}
    observed, expected = int(weights @ (likelihood.y[:, 0] == 0)), float(weights @ probability)
    return {"observed": observed, "expected": expected}


def _dispersion(fit: Estimate) -> dict[str, float]:
    pearson = pearson_chi2(fit.rows, fit.theta)
    if fit.design.response_type.is_partly_observed:
        deviance = float(
            fit.design.weights.frequencies @ deviance_residuals(Predictive.of(fit))[:, 0] ** 2
        )
    else:
        deviance = poisson_deviance(fit)
    df = max(fit.df_resid, 1)
    return {
        "deviance": deviance,
        "pearson_chi2": pearson,
        "df": fit.df_resid,
        "deviance_dispersion": deviance / df,
        "pearson_dispersion": pearson / df,
    }


def explore(
    formula: str | Sequence[str],
    data: Any,
    *,
    exposure: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "raise",
    truncated: tuple[int | None, int | None] | None = None,
    censored: Any = None,
    neighbours: Any = None,
) -> Exploration:
    """Describe counts and their predictors, fit the families that could suit them, and rank those.

    The first call on a machine compiles every family, which takes about a minute.

    Parameters
    ----------
    formula : str or list of str
        The responses and their predictors, as in `Model`, without formulas for other parameters.
    data : pandas, Polars or Arrow table
        The responses and the predictors.
    exposure : column name, expression, Series or array, optional
        What multiplies every rate, as in `Model`.
    offset : column name, expression, Series or array, optional
        What is added to every log rate, as in `Model`.
    weights : column name, expression, Series or array, optional
        The frequency of each row.
    missing : {"raise", "drop"}
        Whether rows with missing values are refused or left out.
    truncated : (lowest, highest), optional
        The counts that can be observed, ends included, as in `Model`.
    censored : column name, expression, Series or array, optional
        The upper end of each count's range, as in `Model`.
    neighbours : mapping, optional
        The adjacency graph of a grouping with spatial random effects, as in `Model`.

    Returns
    -------
    Exploration
        An object that prints as a report. It has the descriptive statistics ``describe``; the tests
        ``correlation`` and ``dispersion_index`` for a pair; the variance inflation factors ``vif``;
        the ``dispersion`` and ``zeros`` under a Poisson regression; the ``ranking`` of the families
        by AICc; ``advice`` in words; and the ``data`` used.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> explored = bc.explore("satellites ~ width", crabs)
    >>> explored.zeros.round(1)
                observed  expected
    satellites        62      14.0
    """
    frame = as_frame(data)
    names = [
        n for text in formula_list(formula) for n in targets_of(text, frozenset(frame.columns))
    ]
    for name in names:
        if name not in frame.columns:
            raise InputError(
                f"The table has no column {name!r}. explore takes formulas for responses, and none "
                "for another parameter."
            )
    family = "+".join(["poisson"] * len(names))
    options = {"exposure": exposure, "offset": offset, "weights": weights, "missing": missing}
    options |= {"truncated": truncated, "censored": censored, "neighbours": neighbours}
    return explore_design(new_design(formula, frame, family, **options))


def explore_design(joint: Design) -> Exploration:
    """Explore the rows and responses of any count model."""
    frame, names, frequencies = joint.table.frame(), joint.responses, joint.likelihood.weights
    singles = (joint.equations.single(j)._replace(groups=()) for j in range(len(names)))
    designs = [joint.variant("poisson", equations) for equations in singles]
    fits, ranking = list(map(_poisson_fit, designs)), rank_families(joint)
    variables = map(joint.variable, joint.equations.predictors)
    numeric = [*names, *(v.name for v in variables if v.levels is None and v.kind != "date")]
    describe = {
        name: _describe(joint.table.numbers(name, "A value"), frequencies) for name in numeric
    }
    if joint.response_type.is_censored:
        describe[names[0]] = _describe_censored(fits[0])
    dispersion, zeros = (
        pd.DataFrame(map(measure, fits), printable_index(pd.Index(names)))
        for measure in (_dispersion, _zeros)
    )
    pair = (joint.likelihood.y, frequencies)
    return Exploration(
        describe=pd.DataFrame(describe).T.set_axis(printable_index(pd.Index(describe))),
        correlation=_correlation(*pair) if len(names) == 2 else None,
        dispersion_index=_dispersion_index(*pair) if len(names) == 2 else None,
        vif=_vif(designs),
        dispersion=dispersion,
        zeros=zeros,
        advice=ranking.advice,
        ranking=ranking.table,
        data=frame,
        _design=joint,
    )
