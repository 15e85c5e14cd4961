"""Ranking the families that could suit some counts by AICc, each with its checks."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import InputError
from bayescount.fits.fit import Estimate, Fit
from bayescount.postestimation.diagnostics.checks import check
from bayescount.workflow.advice import advice, no_zeros_advice
from bayescount.workflow.candidates import (
    Entry,
    candidates,
    has_unidentified_zero_part,
    without_zeros,
)

#: A longer table is ranked on a random sample of this many rows, or of whole groups.
_MOST_ROWS = 30_000
_REPLICATES = 199
_CHECKED_ROWS = 2_000


class Ranking(NamedTuple):
    """The table of families by AICc, and the advice that follows from it."""

    table: pd.DataFrame
    advice: str


def _joined(design: Design, fits: tuple[Estimate, ...]) -> Fit:
    """Separate fits as one, at their estimates, so that their correlation can be checked."""
    joint = design.variant("+".join(fit.design.family.name for fit in fits))
    values = dict.fromkeys(joint.parameters.labels, 0.0)
    for number, fit in enumerate(fits, 1):
        for label, value in zip(fit.design.parameters.labels, fit.params, strict=True):
            values[label if label in values else f"{label}{number}"] = value
    params = joint.parameters.vector(values)
    effects = np.zeros((1, sum(term.size for term in joint.latent_terms)))
    return Fit.of_draws(joint, params[None], effects)


def _pvalues(design: Design, entry: Entry) -> pd.Series:
    """Each predictive check's least p-value over the responses."""
    fit = entry.fits[0] if len(entry.fits) == 1 else _joined(design, entry.fits)
    try:
        table = check(fit, _REPLICATES, np.random.default_rng(0), _CHECKED_ROWS, with_serial=False)
    except InputError:  # no single censoring rule fits all rows
        return pd.Series(dtype=float)
    return table["pvalue"].groupby(level="check", sort=False).min()


def _sampled(design: Design) -> tuple[Design, list[str]]:
    """A Poisson design of the responses' formulas, and a note if it is on a sample of the rows."""
    name, equations = "+".join(["poisson"] * len(design.responses)), design.equations.of_responses()
    size, generator = len(design.table), np.random.default_rng(0)
    if size > _MOST_ROWS:
        units = (
            max(design.latent_terms, key=lambda term: term.levels).codes
            if design.groups
            else np.arange(size)
        )
        is_chosen = generator.permutation(units.max() + 1) < (units.max() + 1) * _MOST_ROWS / size
        with suppress(InputError):  # a rare value can be missing from the sample
            sample = design.variant(name, equations, np.flatnonzero(is_chosen[units]))
            return sample, [f"The ranking is of a random {len(sample.table):,} of the rows."]
    return design.variant(name, equations), []


def rank_families(design: Design) -> Ranking:
    """Rank the candidate families for the responses and terms of any count model."""
    never_zero = without_zeros(design)
    design, of_rows = _sampled(design)
    entries, left_out = candidates(design, never_zero)
    if never_zero:
        left_out.insert(0, no_zeros_advice(never_zero, design))
    entries = [entry for entry in entries if np.isfinite(entry.measures["aicc"])]
    is_ranked = [not has_unidentified_zero_part(entry, never_zero) for entry in entries]
    if not any(is_ranked):
        empty = pd.DataFrame(columns=["llf", "k", "aicc", "delta_aicc"])
        return Ranking(empty, "There are too few rows to choose a family. Use fewer terms.")
    names = pd.Index([entry.name for entry in entries], name="family")
    table = pd.DataFrame([entry.measures for entry in entries], names)
    table["delta_aicc"] = table["aicc"][is_ranked] - table["aicc"][is_ranked].min()
    table = table.join(pd.DataFrame([_pvalues(design, entry) for entry in entries], names))
    table = table.sort_values(["delta_aicc", "aicc"], kind="stable").rename_axis(columns=None)
    return Ranking(
        table, " ".join([*advice(table.dropna(subset="delta_aicc")), *left_out, *of_rows])
    )
