"""What can be said of random effects before any fit."""

from bayescount.design.design import Design
from bayescount.design.formulas.groupings import sole_column
from bayescount.design.parameters.groups import Group
from bayescount.errors import InputError, listing

_FEWEST_LEVELS = 5


def dispersions_beside(design: Design, linear_predictor: int) -> list[str]:
    """A response's dispersion parameters, which an observation-level random effect would mimic."""
    return [
        parameter.name
        for parameter in design.family.parameters
        if linear_predictor < design.family.responses
        and parameter.prior in ("dispersion", "scaled_dispersion", "delta")
        and parameter.response in (None, linear_predictor)
    ]


def _observation_level(design: Design, group: Group) -> list[str]:
    """A warning if nearly every level has one row, and the family has a dispersion already."""
    with_rows = int(group.levels.codes.max()) + 1
    if with_rows < 0.9 * design.nobs or group.series:  # its correlation tells a series apart
        return []
    is_exact = with_rows == design.nobs
    if design.response_type.is_ordinal and is_exact:
        raise InputError(
            f"Each level of {group.name} has one row, so its effect cannot be told from the "
            "latent variable's own noise. Remove it."
        )
    dispersions = dict.fromkeys(
        n for k in group.linear_predictors for n in dispersions_beside(design, k)
    )
    if not dispersions:
        return []
    return [
        f"{'Each' if is_exact else 'Nearly every'} level of {group.name} has one row, so its "
        "effect is a kind of overdispersion, and "
        f"can hardly be told from {listing(dispersions)}. Keep one of the two: remove the effect, "
        "or use the Poisson family."
    ]


def _also_fixed(design: Design, group: Group) -> list[str]:
    """A warning if a grouping with a random intercept is also a fixed factor."""
    for block in design.parameters.blocks:
        factors = (
            block.terms.factors
            if block.terms and block.linear_predictor in group.linear_predictors
            else {}
        )
        for expression, factor in factors.items():
            is_main_effect = block.terms and (expression,) in block.terms.right.terms
            if (
                is_main_effect
                and factor.levels is not None
                and sole_column((expression,)) == group.name
            ):
                return [
                    f"{group.name} is both an ordinary factor and a grouping. The factor fits "
                    "each level exactly, and leaves nothing for a varying intercept. Keep one."
                ] * any(effect.endswith(":Intercept") for effect in group.effects)
    return []


def group_cautions(design: Design) -> list[str]:
    """Warnings about random effects that other parts of the model already explain."""
    checks = (_observation_level, _also_fixed)
    return [text for group in design.groups for check in checks for text in check(design, group)]


def _structure_notes(group: Group) -> list[str]:
    """Notes on the map of a grouping that has one."""
    if group.area_graph is None:
        return []
    if group.series:
        return group.series.map_notes()
    return group.structure.notes(group.name, group.levels.labels, group.levels.codes.max() + 1)


def _few_levels_note(group: Group) -> str:
    if group.series:
        return (
            f"{group.name} has only {len(group.levels)} time points, too few to estimate how a "
            "series varies. Remove ar1(), or use sample(), which allows for the doubt."
        )
    return (
        f"{group.name} has only {len(group.levels)} levels, too few to estimate how much groups "
        f"vary: with under {_FEWEST_LEVELS}, an SD is often 0 and the standard errors too small. "
        "Use it as an ordinary factor, or use sample(), which allows for the doubt."
    )


def group_notes(design: Design) -> list[str]:
    """Notes for the summary, on each grouping's structure and on any with too few levels."""
    notes = [note for group in design.groups for note in _structure_notes(group)]
    few = [group for group in design.groups if len(group.levels) < _FEWEST_LEVELS]
    return notes + list(map(_few_levels_note, few))
