"""The families: all of the mathematics, and nothing that knows of tables, fitting or PyMC."""

import re
from functools import cache

from bayescount import limits
from bayescount.errors import InputError, choose, unknown
from bayescount.families.base import WITH_GROUPS, Family
from bayescount.families.bivariate_generalized_poisson import BIVARIATE_GENERALIZED_POISSON
from bayescount.families.bivariate_poisson import BIVARIATE_POISSON
from bayescount.families.com_poisson import COM_POISSON
from bayescount.families.epidemic import with_epidemic
from bayescount.families.generalized_poisson import GENERALIZED_POISSON
from bayescount.families.generalized_poisson_2 import GENERALIZED_POISSON_2
from bayescount.families.hurdle import hurdle
from bayescount.families.independent import independent
from bayescount.families.joint.frank import FRANK
from bayescount.families.joint.gaussian import GAUSSIAN
from bayescount.families.joint.pair import joined
from bayescount.families.joint.sarmanov import SARMANOV
from bayescount.families.negative_binomial import GAMMA_MIXTURE, NEGATIVE_BINOMIAL
from bayescount.families.negative_binomial_p import NEGATIVE_BINOMIAL_1, NEGATIVE_BINOMIAL_P
from bayescount.families.ordered import LATENT, ordered
from bayescount.families.partly_observed import partly_observed
from bayescount.families.poisson import POISSON
from bayescount.families.poisson_inverse_gaussian import (
    INVERSE_GAUSSIAN_MIXTURE,
    POISSON_INVERSE_GAUSSIAN,
)
from bayescount.families.quasipoisson import QUASIPOISSON
from bayescount.families.response import EVERY_COUNT
from bayescount.families.total_rates import with_total_rates
from bayescount.families.zero_inflated import zero_inflated

#: The families of one count, each with its short name and that of its zero-inflated form.
_COUNTS = (
    (POISSON, None, "zip"),
    (NEGATIVE_BINOMIAL, "nb", "zinb"),
    (GENERALIZED_POISSON, "gp", "zigp"),
    (POISSON_INVERSE_GAUSSIAN, "pig", "zipig"),
    (NEGATIVE_BINOMIAL_1, "nb1", "zinb1"),
    (NEGATIVE_BINOMIAL_P, "nbp", "zinbp"),
    (GENERALIZED_POISSON_2, "gp2", "zigp2"),
    (COM_POISSON, None, None),
)
#: The families for any number of responses, each with its mixing distribution and its margin.
_MULTIVARIATE_MIXTURES = {
    "multivariate_poisson_inverse_gaussian": (INVERSE_GAUSSIAN_MIXTURE, POISSON_INVERSE_GAUSSIAN),
    "multivariate_negative_binomial": (GAMMA_MIXTURE, NEGATIVE_BINOMIAL),
}


@cache
def _multivariate(name: str, responses: int) -> Family:
    limits.require_within(responses, limits.RESPONSES, "Responses", "Fit fewer together.")
    mixture, single = _MULTIVARIATE_MIXTURES[name]
    return mixture.several(single, "multivariate", responses)


_ordered = cache(ordered)
_REGISTRY = (
    *((family, alias) for family, alias, _ in _COUNTS),
    *((zero_inflated(family), alias) for family, _, alias in _COUNTS),
    *((hurdle(family), alias and f"hurdle_{alias}") for family, alias, _ in _COUNTS),
    (BIVARIATE_POISSON, "bp"),
    (BIVARIATE_GENERALIZED_POISSON, "bgp"),
    (INVERSE_GAUSSIAN_MIXTURE.several(POISSON_INVERSE_GAUSSIAN, "bivariate", 2), "bpig"),
    (GAMMA_MIXTURE.several(NEGATIVE_BINOMIAL, "bivariate", 2), "bnb"),
    (zero_inflated(BIVARIATE_POISSON, "bivariate_zero_inflated_poisson"), "bzip"),
    (_multivariate("multivariate_poisson_inverse_gaussian", 2), "mpig"),
    (_multivariate("multivariate_negative_binomial", 2), "mnb"),
    *((_ordered(name, ()), None) for name in LATENT),
    (QUASIPOISSON, None),
)

RATES = ("component", "total")
FAMILIES = {family.name: family for family, _ in _REGISTRY}
ALIASES = {alias: family.name for family, alias in _REGISTRY if alias}
DEPENDENCES = {dependence.name: dependence for dependence in (GAUSSIAN, FRANK, SARMANOV)}
#: Other packages' names for the same families.
_OTHER_NAMES = {
    POISSON: ("pois",),
    NEGATIVE_BINOMIAL: ("nb2", "nbinom", "nbinom2", "negbin", "negbinomial"),
    GENERALIZED_POISSON: ("genpois", "genpoisson", "gp1"),
    NEGATIVE_BINOMIAL_1: ("nbinom1",),
    COM_POISSON: ("cmp", "compois", "compoisson"),
}
_SYNONYMS = {
    **{
        f"{prefix}{name}": f"{whole}{family.name}"
        for family, alias, _ in _COUNTS
        for name in filter(None, (family.name, alias, *_OTHER_NAMES.get(family, ())))
        for prefix, whole in (
            *(
                (each, each)
                for each in ("", "hurdle_", "zero_inflated_", "bivariate_", "multivariate_")
            ),
            ("zi", "zero_inflated_"),
            ("zi_", "zero_inflated_"),
        )
        if f"{whole}{family.name}" in FAMILIES
    },
    **dict.fromkeys(["oprobit", "ordinal_probit"], "ordered_probit"),
    **dict.fromkeys(["ologit", "ordinal_logit", "proportional_odds"], "ordered_logit"),
}
_TOTAL_RATES = {
    family.name: with_total_rates(family)
    for family in (BIVARIATE_POISSON, BIVARIATE_GENERALIZED_POISSON)
}
_JOINED = re.compile(rf"({'|'.join(DEPENDENCES)})\((.*)\)")


@cache
def _for_any_rates(family: Family) -> Family:
    return family.for_any_rates() if family.constraints else family


def _require_one_count(family: Family, what: str) -> None:
    if family.responses > 1 or not family.response_type.is_count:
        raise InputError(f"{what}, and {family.name} is not one.")


@cache
def _of_margins(names: tuple[str, ...], dependence: str | None) -> Family:
    margins = [FAMILIES[name] for name in names]
    for margin in margins:
        _require_one_count(margin, "dependence= joins distributions of one count each")
    limits.require_within(len(margins), limits.RESPONSES, "Responses", "Fit fewer together.")
    if dependence is None:
        return independent(margins)
    if len(margins) != 2:
        raise InputError(
            f"dependence={dependence!r} joins two responses, not {len(margins)}. For more, use the "
            "family mpig or mnb, or dependence='none' with an effect for each row, (1 | row)."
        )
    return joined(DEPENDENCES[dependence], list(map(_for_any_rates, margins)))


@cache
def _partly_observed(family: Family, ends: tuple[float, float], censored: bool) -> Family:
    _require_one_count(family, "truncated= and censored= apply to the distribution of one count")
    if ends[0] > 0 and any(parameter.of_zeros for parameter in family.parameters):
        raise InputError(
            f"With no zeros to observe, the omega of {family.name} has no effect. Truncate the "
            "family without its zero part."
        )
    return partly_observed(family, ends, censored)


@cache
def _with_epidemic(family: Family, responses: tuple[int, ...]) -> Family:
    if not family.response_type.has_rates:
        raise InputError(
            "epidemic() adds to the mean of a count, and ordered levels have no such mean. Write "
            "its argument as an ordinary term."
        )
    return with_epidemic(family, responses)


def full_name(name: str) -> str:
    """A family's full name, from any alias or synonym."""
    name = choose("family", name, [*FAMILIES, *ALIASES], _SYNONYMS)
    return ALIASES.get(name, name)


def joint_name(margins: list[str], dependence: str) -> str:
    """The name of some margins under a dependence, such as ``frank(poisson+nb)``."""
    return "+".join(margins) if dependence == "none" else f"{dependence}({'+'.join(margins)})"


def takes_any_number(name: str) -> bool:
    """Whether the formula decides how many responses a family has."""
    return name in _MULTIVARIATE_MIXTURES


def _named(name: str, levels: tuple[str, ...], responses: int) -> Family:
    if isinstance(name, str) and "+" in name:
        found = _JOINED.fullmatch(name)
        margins = found[2] if found else name
        return _of_margins(tuple(map(full_name, margins.split("+"))), found and found[1])
    name = full_name(name)
    if takes_any_number(name):
        return _multivariate(name, max(responses, 2))
    return _ordered(name, levels) if name in LATENT else FAMILIES[name]


def get_family(
    name: str,
    rates: str = "component",
    levels: tuple[str, ...] = (),
    responses: int = 0,
    ends: tuple[float, float] = EVERY_COUNT,
    censored: bool = False,
    epidemic: tuple[int, ...] = (),
) -> Family:
    """Look a family up by any of its names, or by a `joint_name`. Equal keys give one object."""
    family = _named(name, levels, responses)
    if rates == WITH_GROUPS:
        family = _for_any_rates(family)
    elif rates not in RATES:
        raise unknown("rates", rates, RATES)
    elif rates == "total":
        if family.name not in _TOTAL_RATES:
            raise InputError(
                f"rates='total' applies to {' and '.join(_TOTAL_RATES)}, not {family.name}."
            )
        family = _TOTAL_RATES[family.name]
    if censored or ends != EVERY_COUNT:
        family = _partly_observed(family, ends, censored)
    return _with_epidemic(family, epidemic) if epidemic else family


def without_epidemic(family: Family) -> Family:
    """The family without any epidemic parts. `Family.combined` gives its arguments."""
    return get_family(*family.key._replace(epidemic=()))


def fully_observed(family: Family) -> Family:
    """The family before any truncation, censoring or epidemic parts: see `Family.combined`."""
    return get_family(*family.key[:4])
