"""The families that could suit some counts, each fitted quickly."""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from bayescount.design.design import Design
from bayescount.errors import InputError, listing
from bayescount.families import ALIASES, FAMILIES, joint_name, takes_any_number
from bayescount.families.base import Family
from bayescount.fits.fit import Estimate
from bayescount.fits.integration import by_quadrature
from bayescount.fits.outcome import conclude
from bayescount.mle.criteria import criteria
from bayescount.numerics.optimize.multistart import search
from bayescount.workflow.advice import TIE

#: The shared-count families are left out if one pass over their sums has more terms than this.
_SHARED_TERMS = 2 * 10**6
#: The Conway-Maxwell-Poisson is left out above this many rows. A large count costs 15 rows.
_SOLVED_ROWS = 30_000
#: A copula sums over each margin, so it is tried on at most this many rows of a costly one.
_COSTLY_MARGIN_ROWS = 2_000
_SARMANOV_ROWS = 5_000
#: Sarmanov's dependence fades as exp(-y), so it needs some pairs that are this small.
_SARMANOV_COUNT = 5
_TOLERANCE = 1e-3
_MAXITER = 100
#: The quadrature nodes for a single random effect. Several get Laplace's approximation.
_NODES = 15
_SHORT_NAMES = {name: alias for alias, name in ALIASES.items() if not alias.startswith("hurdle")}


class Entry(NamedTuple):
    """A row of the ranking: one fit, or one for each response."""

    name: str
    fits: tuple[Estimate, ...]

    @property
    def measures(self) -> dict[str, float]:
        """The total log-likelihood ``llf``, the number of parameters ``k``, and ``aicc``."""
        llf, k = sum(fit.llf for fit in self.fits), sum(len(fit.params) for fit in self.fits)
        return {"llf": llf, "k": k, "aicc": criteria(llf, k, self.fits[0].design.nobs)["aicc"]}


def without_zeros(design: Design) -> list[str]:
    """The responses in which no count is 0, or could be within a censored range."""
    has_zero = (design.likelihood.y == 0).any(axis=0)
    return [name for name, has in zip(design.responses, has_zero, strict=True) if not has]


def has_unidentified_zero_part(entry: Entry, never_zero: Collection[str]) -> bool:
    """Whether some zero part of a fit is for a response that is never 0."""
    for design in (fit.design for fit in entry.fits):
        for part in (each for each in design.family.parameters if each.of_zeros):
            own = design.responses if part.response is None else [design.responses[part.response]]
            if set(own) & set(never_zero):
                return True
    return False


def _short(family: Family) -> str:
    return _SHORT_NAMES.get(family.name, family.name)


def _is_costly(name: str) -> bool:
    return "com_poisson" in name


@np.errstate(all="ignore")
def _quick_fit(design: Design, nodes: int) -> Estimate:
    """The default search, without its costliest starts and without any warning."""
    path = search(design.objective, None, _TOLERANCE, _MAXITER, False, design.parameters.transform)
    if nodes > 1 and path.value.finite():
        path = by_quadrature(
            design, lambda objective: objective, path, nodes, _TOLERANCE, _MAXITER
        )[0]
    outcome = conclude(design, design.objective_by(nodes), "auto", path, [])
    return Estimate.of(design, outcome._replace(nodes=nodes))


def _fitted(design: Design, names: Iterable[str], nodes: int = 1) -> Iterator[Entry]:
    """Fit each named family to the rows and terms of a design, skipping those that fail."""
    for name in dict.fromkeys(names):
        try:
            fit = _quick_fit(design.variant(name), nodes)
        except InputError:  # such as more parameters than rows
            continue
        # A search that is still creeping toward a bound has all but reached its log-likelihood.
        if np.isfinite(fit.llf) and (not fit.outcome.failure or fit.outcome.steps >= _MAXITER):
            yield Entry(name, (fit,))


def _single_families(design: Design) -> tuple[list[str], list[str]]:
    """The one-response families to try, and a note on any that are left out."""
    usable = (f for f in FAMILIES.values() if f.responses == 1 and f.response_type.is_count)
    names = list(map(_short, usable))
    cost = np.where(design.likelihood.y > 60, 15, 1).sum(axis=0).max()
    # A search for random effects can try means so large that one sum over a range takes minutes.
    slowing = [bool(design.groups), design.response_type.is_partly_observed]
    if not all(slowing) and cost * (10 if any(slowing) else 1) <= _SOLVED_ROWS:
        return names, []
    left_out = "com_poisson and its zero forms were not tried, because they are slow on this table."
    return [name for name in names if not _is_costly(name)], [left_out]


def _joint_families(design: Design) -> tuple[list[str], list[str]]:
    """The families with a shared count or a shared risk to try, and a note on any left out."""
    if len(design.responses) > 2:
        return [_short(f) for f in FAMILIES.values() if takes_any_number(f.name)], []
    pairs = [f for f in FAMILIES.values() if f.responses == 2 and not takes_any_number(f.name)]
    names = list(map(_short, pairs))
    shared = [_short(family) for family in pairs if any(p.is_rate for p in family.parameters)]
    if len(set(design.equations.scales)) > 1:
        cause = "they take one exposure for both counts"
    elif design.likelihood.y.min(axis=1).sum() > _SHARED_TERMS:
        cause = "counts this large make them slow"
    else:
        return names, []
    return [n for n in names if n not in shared], [
        f"{listing(shared)} were not tried, because {cause}."
    ]


def _good_choices(margins: list[list[Entry]]) -> list[Entry]:
    """Separate fits, best first: each response's best, or the simplest that is about as good."""
    if not all(margins):
        return []
    kept = []
    for own in margins:
        ranked = sorted(own, key=lambda entry: entry.measures["aicc"])
        near = [e for e in ranked if e.measures["aicc"] <= ranked[0].measures["aicc"] + TIE]
        simplest = min(near, key=lambda entry: entry.measures["k"])
        kept.append(near[:1] if simplest is near[0] else [near[0], simplest])
    entries = (
        Entry("+".join(part.name for part in parts), tuple(part.fits[0] for part in parts))
        for parts in product(*kept)
    )
    return sorted(entries, key=lambda entry: entry.measures["aicc"])


def _choices_among(
    margins: list[list[Entry]], is_quick: Callable[[Family], bool]
) -> list[list[str]]:
    """The names of the best margins and of the simplest good ones, among the quick families."""
    choices = _good_choices(
        [[e for e in own if is_quick(e.fits[0].design.family)] for own in margins]
    )
    if not choices:
        return []
    simplest = min(choices, key=lambda entry: entry.measures["k"])
    return [entry.name.split("+") for entry in (choices[0], simplest)]


def _under_dependences(design: Design, margins: list[list[Entry]]) -> tuple[list[str], list[str]]:
    """The pairs of margins to try under each dependence, and a note on any that are left out."""
    rows = len(design.table) * (10 if design.groups else 1)
    pairs = _choices_among(margins, lambda f: rows <= _COSTLY_MARGIN_ROWS or not _is_costly(f.name))
    names = [joint_name(pair, copula) for copula in ("gaussian", "frank") for pair in pairs]
    if design.likelihood.y.max(axis=1).min() > _SARMANOV_COUNT:
        return names, []
    if rows > _SARMANOV_ROWS:
        return names, ["dependence='sarmanov' was not tried, because it is slow on this table."]
    pairs = _choices_among(
        margins, lambda family: bool(family.distribution and family.distribution.thins)
    )
    return [*names, *(joint_name(pair, "sarmanov") for pair in pairs[:1])], []


def candidates(design: Design, never_zero: Collection[str]) -> tuple[list[Entry], list[str]]:
    """The fits to rank, and statements on what was not tried.

    The responses in `never_zero` get no margin with a zero part in a joint model.
    """
    count = len(design.responses)
    has_one_effect = sum(len(term.stacked().linear_predictors) for term in design.latent_terms) == 1
    nodes = _NODES if count == 1 and has_one_effect and not design.integrated.is_structured else 1
    singles = (design.variant("poisson", design.equations.single(j)) for j in range(count))
    names, notes = _single_families(design)
    margins = [list(_fitted(single, names, nodes)) for single in singles]
    if count == 1 or not all(margins):
        return margins[0] if count == 1 else [], notes
    margins = [[e for e in own if not has_unidentified_zero_part(e, never_zero)] for own in margins]
    separate = _good_choices(margins)[:4]
    if design.equations.shared:  # separate fits cannot share a coefficient
        separate = list(_fitted(design, (entry.name for entry in separate)))
    joint, of_joint = _joint_families(design)
    joined, of_joined = _under_dependences(design, margins) if count == 2 else ([], [])
    return [*_fitted(design, [*joint, *joined]), *separate], [*notes, *of_joint, *of_joined]
