"""Wald and likelihood ratio tests of a maximum-likelihood fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from bayescount.compilation import Array
from bayescount.design import Design
from bayescount.display import HypothesisTest
from bayescount.errors import ConvergenceWarning, InputError, listing, unknown, warn
from bayescount.likelihood import Likelihood
from bayescount.mle.bootstrap import Fitted, bootstrap_test, replicate_ratio, successes
from bayescount.mle.covariance import SANDWICHES
from bayescount.mle.curvature import examine
from bayescount.mle.nesting import Restriction, chi_square_test, restriction
from bayescount.mle.profile import aligned
from bayescount.mle.search import search
from bayescount.replication import replicate

if TYPE_CHECKING:
    from bayescount.results.mle import MLEResult


class Restricted(NamedTuple):
    """A restricted fit: one part, or one per response."""

    designs: list[Design]
    fits: list[Fitted]
    llf: float
    #: Its free parameters that lie on a limit or have no finite estimate.
    irregular: list[str]


def _refit(design: Design, likelihood: Likelihood, merge: bool = False) -> Restricted:
    searched = likelihood.merged() if merge else likelihood
    path = search(searched, transform=design.transform)
    if path.value.llf == -np.inf:
        raise InputError("The data have probability 0 under the restricted model.")
    if path.failure:
        warn(f"The restricted model did not converge: {path.failure}.", ConvergenceWarning)
    curvature = examine(searched, path.theta, path.value)
    odd = curvature.on_limit | curvature.unbounded(design.transform)
    irregular = list(np.array(design.labels, object)[odd & (likelihood.lower < likelihood.upper)])
    return Restricted(
        [design], [Fitted(likelihood, path.theta, design.transform)], path.value.llf, irregular
    )


def null_model(design: Design) -> Restricted:
    """Refit with no slopes. Without offsets all rows are alike, so equal counts are merged."""
    null = design.intercepts_only()
    return _refit(null, null.likelihood, merge=not null.offsets and not null.family.quasi)


def _held_at_zero(design: Design, label: str) -> tuple[Restricted, Restriction]:
    position = design.position(label)
    block = next(block for block in design.blocks if label in block.labels)
    if design.family.ordinal and block.parameter:
        raise InputError("A cut cannot be 0: the first cut is fixed there.")
    likelihood = aligned(design, position)[0]
    fit = _refit(design, likelihood.pinned([position], 0))
    return fit, Restriction(1, [block] if likelihood.lower[position] == 0 else [])


def _resolve(full: "MLEResult", restricted: Any) -> tuple[str, Restricted, Restriction]:
    design = full._design
    if isinstance(restricted, str):
        return f"{restricted} = 0", *_held_at_zero(design, restricted)
    if restricted is None:
        if all(len(block.labels) == 1 for block in design.blocks):
            raise InputError("The model has no slopes to test.")
        return "all slopes are 0", full._null, restriction(design, full._null.designs)
    parts = list(restricted) if isinstance(restricted, list | tuple) else [restricted]
    if not parts or not all(isinstance(part, type(full)) for part in parts):
        raise InputError("restricted must be an MLEResult, a list of two, or a parameter's label.")
    for part in parts:
        part._require_converged("A likelihood ratio test")
    parts.sort(key=lambda part: part._design.responses[0] != design.responses[0])
    fit = Restricted(
        [part._design for part in parts],
        [Fitted(part._design.likelihood, part._theta, part._design.transform) for part in parts],
        sum(part._height for part in parts),
        [label for part in parts for label in [*part.boundary, *part.unbounded]],
    )
    return "the restricted model holds", fit, restriction(design, fit.designs)


def lr_test(
    full: "MLEResult", restricted: Any, method: str, options: dict[str, Any]
) -> HypothesisTest:
    """See `MLEResult.lr_test`."""
    if method not in ("asymptotic", "bootstrap"):
        raise unknown("method", method, ["asymptotic", "bootstrap"])
    if options and method != "bootstrap":
        raise InputError(f"{listing(options)}: only method='bootstrap' takes further options.")
    if method == "bootstrap":
        full._design.family.require_distribution("A parametric bootstrap")
    full._require_converged("A likelihood ratio test")
    claim, fit, null = _resolve(full, restricted)
    statistic = 2 * (full._height - fit.llf)
    if statistic < -1e-2:
        raise InputError(
            f"The restricted model climbs above this fit, to {fit.llf:.4f}, so this fit is only a "
            "local maximum and there is no test. See maxima, or refit with start= the restricted "
            "estimates."
        )
    name, statistic = f"Likelihood ratio test that {claim}", max(statistic, 0.0)
    if method == "bootstrap":
        task = partial(replicate_ratio, full._for_workers(), [f.one_row_each() for f in fit.fits])
        outcomes = replicate(task, description="Bootstrap", **{"replicates": 1000, **options})
        test = bootstrap_test(name, statistic, null.df, *successes(outcomes))
    elif full._uncertainty.df is not None:
        scaled = statistic / full._uncertainty.dispersion
        test = _f_test(f"F test that {claim}", scaled, null.df, full._uncertainty.df)
    else:
        test = chi_square_test(
            name, statistic, null._replace(irregular=fit.irregular), full._design
        )
    if full.cov_type in SANDWICHES or (full.cov_type == "quasi" and not full._uncertainty.df):
        symbol = "F" if full._uncertainty.df else "G²"
        note = (
            f"{symbol} ignores cov_type={full.cov_type!r}, and trusts the family. "
            "wald_test() uses it."
        )
        return replace(test, notes=(*test.notes, note))
    return test


def _f_test(name: str, chi_square: float, df: int, residual_df: int) -> HypothesisTest:
    """Refer a χ² statistic that is scaled by an estimated dispersion to the F distribution."""
    statistic = chi_square / df
    pvalue = float(fdtrc(df, residual_df, statistic))
    return HypothesisTest(name, statistic, df, pvalue, f"F({df}, {residual_df})")


def _restrictions(design: Design, hypothesis: Any, value: Any) -> tuple[Array, Array]:
    """R and q of R @ params = q."""
    if isinstance(hypothesis, Mapping):
        hypothesis, value = list(hypothesis), list(hypothesis.values())
    items = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        slopes = {b.name: b.labels[b.terms.has_intercept :] for b in design.blocks if b.terms}
        labels = [label for item in items for label in slopes.get(item, [item])]
        items = np.eye(len(design.labels))[[design.position(label) for label in labels]]
    try:
        matrix = np.atleast_2d(np.array(items, float))
        target = np.broadcast_to(np.array(value, float), len(matrix))
    except (TypeError, ValueError):
        matrix = target = np.empty((0, 0))
    if (
        not matrix.size
        or matrix.shape[1:] != (len(design.labels),)
        or not np.isfinite(matrix.sum() + target.sum())
    ):
        raise InputError(
            f"A hypothesis is one or more labels, or a matrix with {len(design.labels)} columns, "
            "with one value or one per row."
        )
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError("The restrictions repeat one another.")
    return matrix, target


def wald_test(fit: "MLEResult", hypothesis: Any, value: Any, mixture: bool) -> HypothesisTest:
    """See `MLEResult.wald_test`."""
    design = fit._design
    matrix, target = _restrictions(design, hypothesis, value)
    involved = [
        label for label, used in zip(design.labels, matrix.any(axis=0), strict=True) if used
    ]
    odd = [*fit.boundary, *fit.unbounded]
    if blocked := [label for label in involved if label in odd]:
        raise InputError(
            f"There is no Wald test for {listing(blocked)}: the estimate is on a limit, or is not "
            "finite. Use lr_test()."
        )
    rows, gap = matrix @ design.transform, matrix @ fit._params - target
    if fit._uncertainty.lacks_error(rows).any():
        raise InputError(
            f"There is no {fit.cov_type} Wald test of {listing(involved)}: the estimate rests on "
            "one row or cluster, or on rows that are fitted exactly. Use the default cov_type."
        )
    spread = rows @ fit._uncertainty.covariance @ rows.T
    scale = np.sqrt(np.abs(spread.diagonal()))
    if not (scale > 0).all() or np.linalg.cond(spread / scale / scale[:, None]) > 1e13:
        raise InputError(
            "The covariance is singular: the fit did not converge, or has too few clusters."
        )
    alone = (matrix != 0).sum(axis=1) == 1
    at_zero = matrix[alone & (target == 0)].any(axis=0) & (design.likelihood.lower == 0)
    on_limit = [block for block in design.blocks if mixture and at_zero[block.span].any()]
    statistic = float(gap @ np.linalg.solve(spread, gap))
    name = f"Wald test of {listing(involved)}"
    if fit._uncertainty.df is not None:
        return _f_test(name, statistic, len(matrix), fit._uncertainty.df)
    return chi_square_test(name, statistic, Restriction(len(matrix), on_limit, odd), design)


def random_effect_test(
    fit: "MLEResult", replicates: int, options: dict[str, Any]
) -> HypothesisTest:
    """See `MLEResult.random_effect_test`."""
    from bayescount.mle.random_effect import FAMILIES, anderson_darling, replicate_statistic

    if fit._design.family not in FAMILIES:
        raise InputError(f"This test is for the families {listing(f.name for f in FAMILIES)}.")
    fit._require_converged("This test")
    statistic = anderson_darling(fit._for_workers())
    if statistic is None:
        raise InputError("tau is 0, so there is no random effect to check.")
    task = partial(replicate_statistic, fit._for_workers())
    kept, failed = successes(replicate(task, replicates, "Bootstrap", **options))
    usable = [value for value in kept if not np.isnan(value)]
    name = "Anderson-Darling test that the random effect is inverse Gaussian"
    note = f"A further {len(kept) - len(usable):,} replicates had tau = 0, and so no statistic."
    return replace(bootstrap_test(name, statistic, None, usable, failed), notes=(note,))
