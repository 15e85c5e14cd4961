"""The likelihood ratio test: G² = 2(ℓ - ℓ₀), against a model that is refitted or given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import (
    ConvergenceWarning,
    EstimateWarning,
    InputError,
    listing,
    unknown,
    warn,
)
from bayescount.fits.fit import SANDWICHES, Estimate
from bayescount.mle.bootstrap import Fitted, bootstrap_test, replicate_ratio, successes
from bayescount.mle.nesting import restriction
from bayescount.mle.profile import aligned
from bayescount.mle.references import Restriction, chi_square_test, f_test
from bayescount.numerics.curvature import examine
from bayescount.numerics.objective import Objective
from bayescount.numerics.search.multistart import search
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest
from bayescount.support.replication import replicate

#: A rise above the full fit that is more than the tolerance of any method.
_RISE = 5e-3


class Restricted(NamedTuple):
    """A restricted fit: one part, or one for each of some independent sets of responses."""

    designs: list[Design]
    fits: list[Fitted]
    llf: float
    #: Its free parameters that lie on a limit or have no finite estimate.
    irregular: list[str]
    #: The highest log-likelihood that its search met, which may be at infinity.
    highest: float = -np.inf


class Null(NamedTuple):
    """A null hypothesis: in words, as a fit, and by what it removes."""

    claim: str
    fit: Restricted
    restriction: Restriction


def _refit(
    design: Design, objective: Objective, transform: Array, merge: bool = False
) -> Restricted:
    searched = objective.with_likelihood(objective.likelihood.merged()) if merge else objective
    path = search(searched, transform=transform)
    if path.value.llf == -np.inf:
        raise InputError("The data have probability 0 under the restricted model.")
    if path.failure:
        warn(f"The restricted model did not converge: {path.failure}.", ConvergenceWarning)
    curvature = examine(searched, path.theta, path.value)
    is_irregular = curvature.on_limit | curvature.unbounded(transform)
    irregular = design.parameters.named(is_irregular & (objective.lower < objective.upper))
    fitted = Fitted(objective, path.theta, transform)
    return Restricted([design], [fitted], path.value.llf, irregular, path.highest_llf)


def null_model(fit: Estimate) -> Restricted:
    """Refit with no slopes. Without offsets all rows are alike, so equal counts are merged."""
    null = fit.design.variant(fit.design.family.name, fit.design.equations.intercepts_only())
    return _refit(null, null.objective, null.parameters.transform, merge=not null.offsets)


def without_slopes(full: Estimate, null: Restricted) -> Null:
    """The hypothesis of the maximum likelihood ratio test, given the `null_model`."""
    if all(len(block.labels) == 1 for block in full.design.parameters.blocks):
        raise InputError("The model has no slopes to test.")
    return Null("all slopes are 0", null, restriction(full.design, null.designs))


def held_at_zero(full: Estimate, label: str) -> Null:
    """The hypothesis that one parameter is 0."""
    design, position = full.design, full.design.parameters.position(label)
    block = next(block for block in design.parameters.blocks if label in block.labels)
    if design.family.ordinal and block.parameter:
        raise InputError("A cut cannot be 0: the first cut is fixed there.")
    objective, mirror = aligned(full, position)
    fit = _refit(design, objective.pinned([position], 0), design.parameters.transform @ mirror)
    on_limit = [block] if design.parameters.lower[position] == 0 else []
    return Null(f"{label} = 0", fit, Restriction(1, on_limit))


def nested_fits(full: Estimate, parts: Sequence[Estimate]) -> Null:
    """The hypothesis that a smaller model holds, which may be one fit per response."""
    for part in parts:
        part.require_converged("A likelihood ratio test")
    order = {name: j for j, name in enumerate(full.design.responses)}
    parts = sorted(parts, key=lambda part: order.get(part.design.responses[0], len(order)))
    fit = Restricted(
        [part.design for part in parts],
        [Fitted.of(part) for part in parts],
        sum(part.llf for part in parts),
        [label for part in parts for label in part.irregular],
    )
    return Null("the restricted model holds", fit, restriction(full.design, fit.designs))


def require_testable(full: Estimate, method: str, options: dict[str, Any]) -> None:
    """Check the arguments of a test, before any refit is spent on it."""
    if method not in ("asymptotic", "bootstrap"):
        raise unknown("method", method, ["asymptotic", "bootstrap"])
    if options and method != "bootstrap":
        raise InputError(f"{listing(options)}: only method='bootstrap' takes further options.")
    if method == "bootstrap":
        full.design.family.require_distribution("A parametric bootstrap")
    full.require_converged("A likelihood ratio test")


def _with_covariance_note(full: Estimate, test: HypothesisTest) -> HypothesisTest:
    is_quasi = full.design.family.quasi
    if full.cov_type not in SANDWICHES and (is_quasi or full.cov_type != "quasi"):
        return test
    note = (
        f"{'F' if is_quasi else 'G²'} ignores cov_type={full.cov_type!r}, and trusts the family. "
        "wald_test() uses it."
    )
    return replace(test, notes=(*test.notes, note))


def _require_full_is_higher(full: Estimate, restricted: Restricted) -> None:
    """A restricted model that climbs above the full fit shows that to be a local maximum."""
    if restricted.llf > full.llf + _RISE:
        is_known = restricted.llf <= full.outcome.maxima[:, 0].max() + _RISE
        advice = (
            "It climbs toward the point at infinity that the fit set aside: see maxima."
            if is_known
            else "Refit with start= the restricted estimates."
        )
        raise InputError(
            f"The restricted model climbs above this fit, to {restricted.llf:.4f}, so this fit is "
            f"only a local maximum and there is no test. {advice}"
        )
    if restricted.highest > full.llf + _RISE:
        warn(
            f"The restricted model climbs above this fit, to {restricted.highest:.4f}, at "
            "infinity. The test compares two finite local maxima, and is only a rough guide.",
            EstimateWarning,
        )


def lr_test(
    full: Estimate, null: Null, method: str = "asymptotic", **options: Any
) -> HypothesisTest:
    """G² against its asymptotic distribution, or against a parametric bootstrap."""
    statistic, df = 2 * (full.llf - null.fit.llf), null.restriction.df
    _require_full_is_higher(full, null.fit)
    name, statistic = f"Likelihood ratio test that {null.claim}", max(statistic, 0.0)
    if method == "bootstrap":
        parts = [part.one_row_each() for part in null.fit.fits]
        task = partial(replicate_ratio, Fitted.of(full).one_row_each(), parts)
        outcomes = replicate(task, description="Bootstrap", **{"replicates": 1000, **options})
        test = bootstrap_test(name, statistic, df, *successes(outcomes))
    elif full.uncertainty.df is not None:
        scaled = statistic / full.uncertainty.dispersion
        test = f_test(f"F test that {null.claim}", scaled, df, full.uncertainty.df)
    else:
        removed = null.restriction._replace(irregular=null.fit.irregular)
        test = chi_square_test(name, statistic, removed, full.design)
    return _with_covariance_note(full, test)
