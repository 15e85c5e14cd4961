"""The likelihood ratio test: G² = 2(ℓ - ℓ₀), against a model that is refitted or given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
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
from bayescount.fits.default_search import find_maximum
from bayescount.fits.fit import SANDWICHES, Estimate
from bayescount.mle.alignment import aligned, zeroed
from bayescount.mle.bootstrap import (
    Fitted,
    bootstrap_test,
    replicate_ratio,
    require_fixed_predictors,
    successes,
)
from bayescount.mle.nesting import restriction
from bayescount.mle.references import (
    BoundaryParameter,
    Restriction,
    chi_square_test,
    f_test,
    small_sample_notes,
)
from bayescount.numerics.curvature import examine
from bayescount.numerics.objectives.regression import RegressionObjective
from bayescount.numerics.optimize.multistart import search
from bayescount.numerics.optimize.starts import feasible
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest
from bayescount.support.replication import replicate

#: A log-likelihood this far above the full fit's is beyond the tolerance of any method.
_LLF_TOLERANCE = 5e-3
_NO_ZERO_CUT = "A cut cannot be 0: the first cut is fixed there."


class Restricted(NamedTuple):
    """A restricted fit: one part, or one for each of some independent sets of responses."""

    designs: list[Design]
    fits: list[Fitted]
    llf: float
    #: Its free parameters whose estimates lie on the boundary or diverge.
    irregular: list[str]
    #: The highest log-likelihood that its search met, which may be at infinity.
    highest_llf: float = -np.inf


class Null(NamedTuple):
    """A null hypothesis: its statement in words, the fit under it, and what it restricts."""

    claim: str
    fit: Restricted
    restriction: Restriction
    #: The model under the alternative hypothesis, if it is not the full fit itself.
    against: Restricted | None = None
    notes: tuple[str, ...] = ()


def _refit(
    design: Design,
    objective: RegressionObjective,
    transform: Array,
    merge: bool = False,
    start: Array | None = None,
) -> Restricted:
    searched = objective.merged() if merge else objective
    path = search(searched, start, transform=transform)
    if path.value.llf == -np.inf:
        raise InputError("The data have probability 0 under the restricted model.")
    if path.failure:
        warn(f"The restricted model did not converge: {path.failure}.", ConvergenceWarning)
    curvature = examine(searched, path.theta, path.value)
    is_irregular = curvature.on_boundary | curvature.unbounded(transform)
    is_free = (objective.space.lower < objective.space.upper) & ~objective.space.unidentified(
        path.theta
    )
    irregular = design.parameters.named(is_irregular & is_free)
    fitted = Fitted(objective, path.theta, transform)
    return Restricted([design], [fitted], path.value.llf, irregular, path.highest_llf)


def null_model(fit: Estimate) -> Restricted:
    """Refit the model with no slopes.

    Without offsets or random effects, all rows have one covariate pattern, so equal counts are
    merged. Offsets usually differ between rows, and looking for equal rows then costs more than it
    saves.
    """
    family = fit.design.family
    null = fit.design.variant(family.name, fit.design.equations.intercepts_only(family))
    objective, start = null.objective_by(fit.outcome.nodes), None
    if fit.outcome.nodes > 1:  # the random effects now vary more, and may need more nodes
        outcome = find_maximum(null, integration="auto")
        objective = null.objective_by(max(outcome.nodes, fit.outcome.nodes))
        start = null.parameters.working(outcome.params)
    has_one_pattern = not null.offsets and not null.groups
    return _refit(null, objective, null.parameters.transform, has_one_pattern, start)


def without_slopes(full: Estimate, null: Restricted) -> Null:
    """The hypothesis of the maximum likelihood ratio test, given the `null_model`."""
    blocks = [block for block in full.design.parameters.blocks if not block.is_epidemic]
    if all(len(block.labels) == 1 and not block.is_shared for block in blocks):
        raise InputError("The model has no slopes to test.")
    return Null("all slopes are 0", null, restriction(full.design, null.designs))


def removable(design: Design) -> list[str]:
    """The labels whose neutral value leaves a simpler family, mean or set of random effects."""
    labels = [label for label in design.parameters.labels if label in design.family.removable]
    labels += [label for block in design.parameters.epidemic for label in block.labels]
    for group in design.groups:
        labels += compress(group.labels, ~group.parameterisation.is_correlation)
    return labels


def held_at_zero(full: Estimate, label: str) -> Null:
    """The hypothesis that one parameter is 0, or has its neutral value.

    An SD of 0 also removes its correlations. If it is a latent term's only SD, it removes the
    parameters of the term's structure too, such as BYM2's φ.
    """
    design, parameters = full.design, full.design.parameters
    position = parameters.position(label)
    if design.response_type.is_ordinal and parameters.constant[position]:
        raise InputError(_NO_ZERO_CUT)
    coordinates, value, df = aligned(full, position), parameters.neutral[position], 1
    fit = _refit(design, coordinates.held(value), parameters.transform @ coordinates.reflection)
    is_on_boundary = parameters.lower[position] == value
    if is_on_boundary and (owner := parameters.group_of(position)) is not None:
        group, span = parameters.groups[owner]
        df += int(np.isin(group.parameterisation.pairs, position - span.start).sum())
        if len(group.effects) == 1 and position == span.start:
            df += len(group.structure.parameters)
    on_boundary = [BoundaryParameter.at(design, position)] if is_on_boundary else []
    return Null(f"{label} = {value:g}", fit, Restriction(df, on_boundary))


def without(full: Estimate, positions: Sequence[int]) -> Restricted:
    """Refit with several fixed-effect parameters held at 0."""
    objective, rotation = zeroed(full, positions)
    # A search cannot come back from a start at an estimate that has diverged.
    is_usable = not full.outcome.findings.unbounded
    start = feasible(objective, rotation @ full.theta) if is_usable else None
    return _refit(
        full.design, objective, full.design.parameters.transform @ rotation.T, start=start
    )


def all_zero(full: Estimate, labels: Sequence[str]) -> Null:
    """The hypothesis that several parameters are 0."""
    design, parameters = full.design, full.design.parameters
    positions = list(dict.fromkeys(map(parameters.position, labels)))
    if len(positions) == 1:
        return held_at_zero(full, labels[0])
    if not positions:
        raise InputError("There is no slope to test.")
    if max(positions) >= parameters.of_rows.stop:
        raise InputError(
            "To test group effects with other parameters, give the smaller model's fit."
        )
    if design.response_type.is_ordinal and parameters.constant[positions].any():
        raise InputError(_NO_ZERO_CUT)
    on_boundary = [
        BoundaryParameter.at(design, j)
        for j in positions
        if parameters.lower[j] == parameters.neutral[j]
    ]
    restriction = Restriction(len(positions), on_boundary)
    claim = f"{listing(labels)} are all 0"
    if parameters.neutral[positions].any():
        claim = listing(f"{parameters.labels[j]} = {parameters.neutral[j]:g}" for j in positions)
    return Null(claim, without(full, positions), restriction)


def _integrated_like(full: Estimate, part: Estimate) -> Estimate:
    """The restricted fit, refitted if need be to integrate random effects as the full fit does.

    Otherwise a test would take the error of Laplace's approximation for a difference between
    models.
    """
    if not part.design.groups or (part.outcome.nodes > 1) == (full.outcome.nodes > 1):
        return part
    integration = "auto" if full.outcome.nodes > 1 else "laplace"
    return Estimate.of(part.design, find_maximum(part.design, part.params, integration=integration))


def nested_fits(full: Estimate, parts: Sequence[Estimate]) -> Null:
    """The hypothesis that a smaller model holds, which may be one fit per response."""
    for part in parts:
        part.require_converged("A likelihood ratio test")
    order = {name: j for j, name in enumerate(full.design.responses)}
    parts = sorted(parts, key=lambda part: order.get(part.design.responses[0], len(order)))
    removed = restriction(full.design, [part.design for part in parts])
    parts = [_integrated_like(full, part) for part in parts]
    fit = Restricted(
        [part.design for part in parts],
        [Fitted.of(part) for part in parts],
        sum(part.llf for part in parts),
        [label for part in parts for label in part.irregular],
    )
    return Null("the restricted model holds", fit, removed)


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
    is_f_test = full.design.response_type.has_estimated_scale
    if full.cov_type not in SANDWICHES and (is_f_test or full.cov_type != "quasi"):
        return test
    note = (
        f"{'F' if is_f_test else 'G²'} ignores cov_type={full.cov_type!r}, and trusts the family. "
        "wald_test() uses it."
    )
    return replace(test, notes=(*test.notes, note))


def _require_full_is_higher(full: Estimate, restricted: Restricted) -> None:
    """Refuse a test whose restricted fit is the higher: the full fit is then a local maximum."""
    if restricted.llf > full.llf + _LLF_TOLERANCE:
        is_known = restricted.llf <= full.outcome.maxima[:, 0].max() + _LLF_TOLERANCE
        advice = (
            "It climbs toward the point at infinity that the fit set aside: see maxima."
            if is_known
            else "Refit with start= the restricted estimates."
        )
        raise InputError(
            f"The restricted model climbs above this fit, to {restricted.llf:.4f}, so this fit is "
            f"only a local maximum and there is no test. {advice}"
        )
    if restricted.highest_llf > full.llf + _LLF_TOLERANCE:
        warn(
            f"The restricted model climbs above this fit, to {restricted.highest_llf:.4f}, at "
            "infinity. The test compares two finite local maxima, and is only a rough guide.",
            EstimateWarning,
        )


def lr_test(
    full: Estimate, null: Null, method: str = "asymptotic", **options: Any
) -> HypothesisTest:
    """G² against its asymptotic distribution, or against a parametric bootstrap."""
    statistic, df = 2 * ((null.against or full).llf - null.fit.llf), null.restriction.df
    _require_full_is_higher(full, null.fit)
    name, statistic = f"Likelihood ratio test that {null.claim}", max(statistic, 0.0)
    if method == "bootstrap":
        require_fixed_predictors(full.design)
        parts = [part.one_row_each() for part in null.fit.fits]
        larger = null.against.fits[0] if null.against else Fitted.of(full)
        task = partial(replicate_ratio, larger.one_row_each(), parts)
        outcomes = replicate(task, description="Bootstrap", **{"replicates": 1000, **options})
        test = bootstrap_test(name, statistic, df, *successes(outcomes))
    elif full.design.response_type.has_estimated_scale:
        scaled = statistic / full.uncertainty.dispersion
        test = f_test(f"F test that {null.claim}", scaled, df, full.df_resid)
    else:
        irregular = null.fit.irregular
        if not null.restriction.on_boundary:  # a caution must be true of the fit that the user sees
            irregular = [label for label in irregular if label in full.irregular]
        removed = null.restriction._replace(irregular=irregular)
        test = chi_square_test(name, statistic, removed)
        test = replace(test, notes=(*test.notes, *small_sample_notes(full.design)))
    return _with_covariance_note(full, replace(test, notes=(*test.notes, *null.notes)))
