"""Fitting every family that could suit some counts, and ranking them by AICc."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError, listing
from bayescount.families import ALIASES, FAMILIES
from bayescount.families.base import Family
from bayescount.fits.fit import Estimate, Fit
from bayescount.fits.integration import by_quadrature
from bayescount.fits.outcome import conclude
from bayescount.mle.criteria import criteria
from bayescount.numerics.search.multistart import search
from bayescount.results.checks import check

#: A longer table is ranked on a random sample of this many rows, or of whole groups.
_MOST_ROWS = 30_000
#: The shared-count families are left out if one pass over their sums has more terms than this.
_SHARED_TERMS = 2 * 10**6
_REPLICATES = 399
_CHECKED_ROWS = 2_000
_TOLERANCE = 1e-3
_MAXITER = 100
#: For a lone group effect. Any more are integrated by Laplace's approximation.
_NODES = 15
#: Models within this much AICc of one another fit about as well (Burnham and Anderson 2002).
_TIE = 2.0
_FAILS = 0.01
_CHECKS = {
    "zeros": "the number of zeros",
    "dispersion": "the dispersion",
    "largest": "the largest count",
    "correlation": "the correlation",
}
_SHORT_NAMES = {name: alias for alias, name in ALIASES.items()}


class _Candidate(NamedTuple):
    name: str
    fit: Estimate

    @property
    def aicc(self) -> float:
        return criteria(self.fit.llf, len(self.fit.params), self.fit.design.nobs)["aicc"]


class Ranking(NamedTuple):
    """The table, and what it says."""

    table: pd.DataFrame
    advice: str


def _families(responses: int) -> list[Family]:
    usable = (f for f in FAMILIES.values() if not (f.ordinal or f.quasi))
    return [family for family in usable if family.responses == responses]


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


def _candidates(design: Design, families: list[Family], nodes: int) -> list[_Candidate]:
    """Those that can be fitted to the rows and terms of a design."""
    found = []
    for family in families:
        try:
            fit = _quick_fit(design.variant(family.name), nodes)
        except InputError:  # such as more parameters than rows
            continue
        # A search that is still creeping toward a limit has all but reached its height.
        if np.isfinite(fit.llf) and (not fit.outcome.failure or fit.outcome.steps >= _MAXITER):
            found.append(_Candidate(_SHORT_NAMES.get(family.name, family.name), fit))
    return found


def _simplest_of_best(candidates: list[_Candidate]) -> _Candidate:
    best = min(each.aicc for each in candidates)
    near = [each for each in candidates if each.aicc <= best + _TIE]
    return min(near, key=lambda each: (len(each.fit.params), each.aicc))


def _joint_families(design: Design) -> tuple[list[Family], list[str]]:
    """Those that the counts allow, and a statement on any that are left out."""
    families = _families(len(design.responses))
    shared = [family for family in families if any(p.is_rate for p in family.parameters)]
    names = listing(_SHORT_NAMES.get(family.name, family.name) for family in shared)
    if shared and len(set(design.equations.scales)) > 1:
        cause = "they take one exposure for both counts"
    elif shared and design.likelihood.y.min(axis=1).sum() > _SHARED_TERMS:
        cause = "counts this large make them slow"
    else:
        return families, []
    return [f for f in families if f not in shared], [f"{names} were not tried, because {cause}."]


class _Entry(NamedTuple):
    """A row of the table: one fit, or one for each response."""

    parts: tuple[_Candidate, ...]

    @property
    def name(self) -> str:
        return "+".join(part.name for part in self.parts)

    @property
    def measures(self) -> dict[str, float]:
        fits = [part.fit for part in self.parts]
        llf, k = sum(fit.llf for fit in fits), sum(len(fit.params) for fit in fits)
        return {"llf": llf, "k": k, "aicc": criteria(llf, k, fits[0].design.nobs)["aicc"]}

    def pvalues(self, design: Design) -> pd.Series:
        """The least over the responses."""
        fit = self.parts[0].fit if len(self.parts) == 1 else _joined(design, self.parts)
        table = check(fit, _REPLICATES, np.random.default_rng(0), _CHECKED_ROWS)
        return table["pvalue"].groupby(level="check", sort=False).min()


def _joined(design: Design, parts: tuple[_Candidate, ...]) -> Fit:
    """Separate fits as one, at their estimates, so that their correlation can be checked."""
    joint = design.variant("+".join(part.fit.design.family.name for part in parts))
    values = dict.fromkeys(joint.parameters.labels, 0.0)
    for number, part in enumerate(parts, 1):
        for label, value in zip(part.fit.design.parameters.labels, part.fit.params, strict=True):
            values[label if label in values else f"{label}{number}"] = value
    params = joint.parameters.vector(values)
    effects = np.zeros((1, sum(grouping.size for grouping in joint.groupings)))
    return Fit.of_draws(joint, params[None], effects)


def _entries(design: Design) -> tuple[list[_Entry], list[str]]:
    count = len(design.responses)
    nodes = _NODES if count == 1 and sum(len(group.effects) for group in design.groups) == 1 else 1
    singles = (design.variant("poisson", design.equations.single(slot)) for slot in range(count))
    margins = [_candidates(single, _families(1), nodes) for single in singles]
    if count == 1 or not all(margins):
        return [_Entry((candidate,)) for candidate in margins[0] if count == 1], []
    # Separate fits: the best for each response, and the simplest that is about as good.
    choices = [
        {min(own, key=lambda c: c.aicc).name, _simplest_of_best(own).name} for own in margins
    ]
    kept = [
        [c for c in own if c.name in names] for own, names in zip(margins, choices, strict=True)
    ]
    separate = sorted(map(_Entry, product(*kept)), key=lambda entry: entry.measures["aicc"])[:4]
    families, notes = _joint_families(design)
    return [*(_Entry((c,)) for c in _candidates(design, families, nodes)), *separate], notes


def _sampled(design: Design) -> tuple[Design, list[str]]:
    """The responses' formulas, on a sample if the table is long."""
    name, equations = "+".join(["poisson"] * len(design.responses)), design.equations.of_responses()
    size, generator = len(design.table), np.random.default_rng(0)
    if size > _MOST_ROWS:
        units = (
            max(design.groupings, key=lambda g: g.levels).codes
            if design.groups
            else np.arange(size)
        )
        is_chosen = generator.permutation(units.max() + 1) < (units.max() + 1) * _MOST_ROWS / size
        with suppress(InputError):  # a rare value can be missing from the sample
            sample = design.variant(name, equations, np.flatnonzero(is_chosen[units]))
            return sample, [f"The ranking is of a random {len(sample.table):,} of the rows."]
    return design.variant(name, equations), []


def _named(name: str) -> str:
    return f"separate fits ({' and '.join(name.split('+'))})" if "+" in name else name


def _advice(table: pd.DataFrame) -> list[str]:
    near = table[table["delta_aicc"] <= _TIE]
    choice = str(near["k"].idxmin())
    row, others = table.loc[choice], table.drop(choice)
    # One more parameter that adds nothing leaves a model 2 behind, and is no rival.
    is_idle = (others["k"] > row["k"]) & (others["llf"] < row["llf"] + 0.5)
    rivals = others.index[(others["aicc"] <= row["aicc"] + _TIE) & ~is_idle]
    if len(rivals):
        found = [
            f"The evidence points to {_named(choice)}, but the data cannot choose between it and "
            f"{listing(map(_named, rivals))}: they are within {_TIE:g} in AICc."
        ]
    else:
        behind = others["aicc"][~is_idle] - row["aicc"]
        margin = f", by {behind.min():.1f} over {_named(behind.idxmin())}" if len(behind) else ""
        found = [f"The evidence points to {_named(choice)}, with the lowest AICc{margin}."]
    if failed := [text for name, text in _CHECKS.items() if row.get(name, 1) <= _FAILS]:
        remedy = "A term may be missing, or another parameter may need a formula."
        if row.get("correlation", 1) <= _FAILS:
            remedy = "An effect for each row, (1 | row), allows a correlation of either sign."
        found.append(f"Even it does not reproduce {listing(failed)}. {remedy}")
    return found


def rank_families(design: Design) -> Ranking:
    """For the responses and terms of any count model."""
    design, of_rows = _sampled(design)
    entries, left_out = _entries(design)
    entries = [entry for entry in entries if np.isfinite(entry.measures["aicc"])]
    if not entries:
        empty = pd.DataFrame(columns=["llf", "k", "aicc", "delta_aicc"])
        return Ranking(empty, "There are too few rows to choose a family. Use fewer terms.")
    names = pd.Index([entry.name for entry in entries], name="family")
    table = pd.DataFrame([entry.measures for entry in entries], names)
    table["delta_aicc"] = table["aicc"] - table["aicc"].min()
    table = table.join(pd.DataFrame([entry.pvalues(design) for entry in entries], names))
    table = table.sort_values("aicc", kind="stable").rename_axis(columns=None)
    return Ranking(table, " ".join([*_advice(table), *left_out, *of_rows]))
