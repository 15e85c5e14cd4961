"""What the caller asked for with ``priors=``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayescount.bayes.priors.defaults import Scheme
from bayescount.bayes.priors.scalar import FLAT, Prior, from_pymc
from bayescount.design.design import Design
from bayescount.errors import InputError, unknown
from bayescount.support.compilation import Array


class PriorChoice(NamedTuple):
    """What the caller asked for: priors by label, and the defaults for the rest."""

    custom: dict[str, Prior]
    scheme: Scheme = "invariant"
    #: From a saved file: every coordinate's prior and the coordinates' matrix, as they were used.
    recorded: tuple[list[Prior], Array] | None = None


def _checked_correlations(design: Design, custom: dict[str, Prior]) -> dict[str, Prior]:
    """The caller's priors without any flat ones on correlations, whose default is flat already.

    Among three or more correlated effects, that default is the only prior allowed.
    """
    kept = dict(custom)
    for group in design.groups:
        blocks, labels = (
            group.parameterisation.blocks,
            group.labels[group.parameterisation.correlations],
        )
        for label, effect in zip(labels, group.parameterisation.pairs[0], strict=True):
            if kept.get(label) == FLAT:
                del kept[label]
            elif label in kept and (blocks == blocks[effect]).sum() > 2:
                raise InputError(
                    f"{label} is among three or more correlated effects, whose correlations limit "
                    "one another, so it cannot have a prior of its own."
                )
    return kept


def has_group_priors(priors: Any) -> bool:
    """Whether `Model`'s argument ``priors`` names an SD or a correlation of random effects."""
    return isinstance(priors, Mapping) and any(str(k).startswith(("sd_", "cor_")) for k in priors)


def choose_priors(design: Design, priors: Any) -> PriorChoice:
    """Read `Model`'s argument ``priors``."""
    if priors is None:
        return PriorChoice({})
    design.family.require_distribution("A prior")
    if isinstance(priors, str) and priors == "flat":
        return PriorChoice(
            _checked_correlations(design, dict.fromkeys(design.parameters.labels, FLAT))
        )
    for scheme in ("independent", "shrinkage"):
        if isinstance(priors, str) and priors == scheme:
            return PriorChoice({}, scheme)
    if not isinstance(priors, Mapping):
        raise InputError(
            "priors must be None, 'shrinkage', 'independent', 'flat' or a mapping by name, not "
            f"{priors!r}."
        )
    labels_by_name = {
        name: design.parameters.labels[span] for name, span in design.parameters.variables.items()
    }
    labels_by_name |= {label: [label] for label in design.parameters.labels}
    custom: dict[str, Prior] = {}
    blocks_first = sorted(priors, key=lambda name: name in design.parameters.labels)
    for key in blocks_first:
        if key not in labels_by_name:
            raise unknown("parameter in priors", key, labels_by_name)
        custom |= dict(
            zip(
                labels_by_name[key],
                from_pymc(key, priors[key], len(labels_by_name[key])),
                strict=True,
            )
        )
    for label, prior in custom.items():
        at, parameters = design.parameters.position(label), design.parameters
        if prior.upper <= parameters.lower[at] or prior.lower >= parameters.upper[at]:
            raise InputError(f"The prior {prior} puts no mass within the range of {label}.")
    return PriorChoice(_checked_correlations(design, custom))
