"""What can be said of group effects before any fit."""

from bayescount.design.design import Design
from bayescount.design.parameters.groups import Group
from bayescount.errors import InputError, listing

_FEWEST_LEVELS = 5


def dispersions_beside(design: Design, slot: int) -> list[str]:
    """The parameters that spread a response's counts, as an effect for each row would."""
    return [
        parameter.name
        for parameter in design.family.parameters
        if slot < design.family.responses
        and parameter.prior in ("dispersion", "scaled_dispersion", "delta")
        and parameter.response in (None, slot)
    ]


def _of_single_rows(design: Design, group: Group) -> list[str]:
    with_rows = int(group.levels.codes.max()) + 1
    if with_rows < 0.9 * design.nobs:
        return []
    is_exact = with_rows == design.nobs
    if design.response_type.is_ordinal and is_exact:
        raise InputError(
            f"Each level of {group.name} has one row, so its effect cannot be told from the "
            "latent variable's own noise. Remove it."
        )
    rivals = dict.fromkeys(
        n for slot in group.linear_predictors for n in dispersions_beside(design, slot)
    )
    if not rivals:
        return []
    return [
        f"{'Each' if is_exact else 'Nearly every'} level of {group.name} has one row, so its "
        "effect is a kind of overdispersion, and "
        f"can hardly be told from {listing(rivals)}. Keep one of the two: remove the effect, or "
        "use the Poisson family."
    ]


def _also_fixed(design: Design, group: Group) -> list[str]:
    for block in design.parameters.blocks:
        factors = (
            block.terms.factors
            if block.terms and block.linear_predictor in group.linear_predictors
            else {}
        )
        for expression, factor in factors.items():
            is_main_effect = block.terms and (expression,) in block.terms.right.terms
            if is_main_effect and factor.levels is not None and expression.columns == [group.name]:
                return [
                    f"{group.name} is both an ordinary factor and a grouping. The factor fits "
                    "each level exactly, and leaves nothing for a varying intercept. Keep one."
                ] * any(effect.endswith(":Intercept") for effect in group.effects)
    return []


def group_cautions(design: Design) -> list[str]:
    """Statements that deserve a warning."""
    checks = (_of_single_rows, _also_fixed)
    return [text for group in design.groups for check in checks for text in check(design, group)]


def group_notes(design: Design) -> list[str]:
    """Statements for the summary."""
    notes = []
    for group in design.groups:
        with_rows = group.levels.codes.max() + 1
        notes += group.structure.notes(group.name, group.levels.labels, with_rows)
    return notes + [
        f"{group.name} has only {len(group.levels)} levels, too few to estimate how much groups "
        f"vary: with under {_FEWEST_LEVELS}, an SD is often 0 and the standard errors too small. "
        "Use it as an ordinary factor, or use sample(), which allows for the doubt."
        for group in design.groups
        if len(group.levels) < _FEWEST_LEVELS
    ]
