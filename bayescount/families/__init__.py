"""The families: all of the mathematics, and nothing that knows of tables, fitting or PyMC."""

from functools import cache

from bayescount import limits
from bayescount.errors import InputError, choose, unknown
from bayescount.families.base import WITH_GROUPS, Family
from bayescount.families.bivariate_generalized_poisson import BIVARIATE_GENERALIZED_POISSON
from bayescount.families.bivariate_poisson import BIVARIATE_POISSON
from bayescount.families.generalized_poisson import GENERALIZED_POISSON, overdispersed_only
from bayescount.families.hurdle import hurdle
from bayescount.families.independent import independent
from bayescount.families.negative_binomial import BIVARIATE_NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL
from bayescount.families.ordered_probit import ordered_probit
from bayescount.families.poisson import POISSON
from bayescount.families.poisson_inverse_gaussian import (
    BIVARIATE_POISSON_INVERSE_GAUSSIAN,
    POISSON_INVERSE_GAUSSIAN,
)
from bayescount.families.quasipoisson import QUASIPOISSON
from bayescount.families.total_rates import with_total_rates
from bayescount.families.zero_inflated import zero_inflated

_REGISTRY = (
    (POISSON, None),
    (NEGATIVE_BINOMIAL, "nb"),
    (GENERALIZED_POISSON, "gp"),
    (POISSON_INVERSE_GAUSSIAN, "pig"),
    (zero_inflated(POISSON), "zip"),
    (zero_inflated(NEGATIVE_BINOMIAL), "zinb"),
    (zero_inflated(GENERALIZED_POISSON), "zigp"),
    (zero_inflated(POISSON_INVERSE_GAUSSIAN), "zipig"),
    (hurdle(POISSON), None),
    (hurdle(NEGATIVE_BINOMIAL), None),
    (BIVARIATE_POISSON, "bp"),
    (BIVARIATE_GENERALIZED_POISSON, "bgp"),
    (BIVARIATE_POISSON_INVERSE_GAUSSIAN, "bpig"),
    (BIVARIATE_NEGATIVE_BINOMIAL, "bnb"),
    (zero_inflated(BIVARIATE_POISSON, "bivariate_zero_inflated_poisson"), "bzip"),
    (ordered_probit(()), None),
    (QUASIPOISSON, None),
)

RATES = ("component", "total")
FAMILIES = {family.name: family for family, _ in _REGISTRY}
ALIASES = {alias: family.name for family, alias in _REGISTRY if alias}
#: What other packages call the very same models.
_NEGATIVE_BINOMIAL = (
    "nb",
    "nb2",
    "nbinom",
    "nbinom2",
    "negbin",
    "negbinomial",
    "negative_binomial",
)
_SYNONYMS = {
    **{
        f"{prefix}{name}": family
        for name in _NEGATIVE_BINOMIAL
        for prefix, family in {
            "": "nb",
            "hurdle_": "hurdle_negative_binomial",
            "zero_inflated_": "zinb",
            "bivariate_": "bnb",
        }.items()
    },
    "genpois": "gp",
    "genpoisson": "gp",
    "gp1": "gp",
    "hurdle_pois": "hurdle_poisson",
    "oprobit": "ordered_probit",
    "ordinal_probit": "ordered_probit",
    "pois": "poisson",
    "zipoisson": "zip",
}
_TOTAL_RATES = {
    family.name: with_total_rates(family)
    for family in (BIVARIATE_POISSON, BIVARIATE_GENERALIZED_POISSON)
}
_ordered_probit = cache(ordered_probit)
_overdispersed_only = cache(overdispersed_only)


@cache
def _independent(names: tuple[str, ...]) -> Family:
    margins = [get_family(name) for name in names]
    for margin in margins:
        if margin.responses > 1 or margin.ordinal or margin.quasi:
            raise InputError(
                f"dependence= joins distributions of one count each, and {margin.name} is not one."
            )
    limits.require_within(len(margins), limits.RESPONSES, "Responses", "Fit fewer together.")
    return independent(margins)


def full_name(name: str) -> str:
    """A family's own name, from any name that it goes by."""
    name = choose("family", name, [*FAMILIES, *ALIASES], _SYNONYMS)
    return ALIASES.get(name, name)


def get_family(name: str, rates: str = "component", levels: tuple[str, ...] = ()) -> Family:
    """Look a family up by any of its names. Names joined by + are independent responses."""
    if isinstance(name, str) and "+" in name:
        family = _independent(tuple(map(full_name, name.split("+"))))
    else:
        family = _ordered_probit(levels) if levels else FAMILIES[full_name(name)]
    if rates == WITH_GROUPS:
        return _overdispersed_only(family) if family.constraints else family
    if rates not in RATES:
        raise unknown("rates", rates, RATES)
    if rates == "total" and family.name not in _TOTAL_RATES:
        raise InputError(
            f"rates='total' applies to {' and '.join(_TOTAL_RATES)}, not {family.name}."
        )
    return _TOTAL_RATES[family.name] if rates == "total" else family
