"""The Bayes factor, the posterior's counterpart of the likelihood ratio test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayescount.bayes.evidence import under_other_priors
from bayescount.bayes.priors.choice import PriorChoice
from bayescount.bayes.priors.measure import Measured
from bayescount.errors import InputError, listing
from bayescount.mle.nesting import require_same_rows
from bayescount.model import parts_of, restored_model
from bayescount.results.base import fit_of, priors_of
from bayescount.results.marginal_likelihood import MarginalLikelihood
from bayescount.results.posterior import PosteriorResult
from bayescount.results.sampled import chains_of
from bayescount.support.display import Displayed, Summary
from bayescount.support.replication import Seed, generator_from

#: The least factor that earns each word (Kass and Raftery 1995).
_WORDS = ((150, "very strong"), (20, "strong"), (3, "positive"))


@np.errstate(over="ignore")
def _factor(log: Any) -> Any:
    return np.exp(log)


def _verdict(log: float) -> str:
    for least, word in _WORDS:
        if abs(log) >= math.log(least):
            return f"{word} evidence for the {'full' if log > 0 else 'restricted'} model"
    return "little evidence either way"


@dataclass(frozen=True, repr=False, eq=False)
class BayesFactor(Displayed):
    """How many times as probable the data are under the full model as under the restricted one.

    Attributes
    ----------
    log, se : float
        The natural logarithm of `factor`, and its Monte Carlo standard error.
    sensitivity : DataFrame
        ``log``, ``se``, ``factor`` and ``verdict``, by the ``width`` that multiplies every prior's
        scale in both models.
    notes : list of str
    """

    log: float
    se: float
    sensitivity: pd.DataFrame
    notes: list[str]

    @property
    def factor(self) -> float:
        """The Bayes factor itself. Above 1 it favours the full model."""
        return float(_factor(self.log))

    def _display(self) -> Summary:
        facts = {"factor": self.factor, "log": self.log, "Monte Carlo SE of the log": self.se}
        table = self.sensitivity.rename(index="priors {:g}× as wide".format)
        sections: list[Any] = [facts | {"verdict": _verdict(self.log)}, *[table] * (len(table) > 1)]
        return Summary("Bayes factor, full over restricted", [*sections, *self.notes])


def _without_slopes(full: PosteriorResult, generator: np.random.Generator) -> PosteriorResult:
    """The posterior of the model without slopes, under whichever custom priors still apply."""
    design, choice = parts_of(full.model)
    null = design.variant(design.family.name, design.equations.intercepts_only(design.family))
    if len(null.parameters) == len(design.parameters):
        raise InputError("The model has no slopes to test. Give a restricted posterior.")
    custom = {label: p for label, p in choice.custom.items() if label in null.parameters.labels}
    chains, draws, _ = chains_of(full).shape
    model = restored_model(null, PriorChoice(custom, choice.scheme))
    method = "laplace" if design.is_partitioned else "nuts"
    return model.sample(draws, chains, generator, False, method=method, predictive=False)


def _at_width(
    part: PosteriorResult, found: MarginalLikelihood, width: float, generator: np.random.Generator
) -> Measured:
    priors, known = priors_of(part), Measured(found.log, found.se)
    if width == 1:
        return known
    return under_other_priors(priors, chains_of(part), known, priors.widened(width), generator)


def _checked_widths(widths: Any) -> list[float]:
    given = list(widths) if isinstance(widths, list | tuple | np.ndarray) else [widths]
    if not all(isinstance(width, Real) and 1e-3 <= float(width) <= 1e6 for width in given):
        raise InputError(f"widths must be numbers from 0.001 to 1e6, such as (0.5, 2): {widths!r}.")
    return sorted({1.0, *map(float, given)})


def _width_notes(parts: list[PosteriorResult], table: pd.DataFrame) -> list[str]:
    notes = []
    if (np.sign(table["log"]) * (table["log"].abs() >= math.log(_WORDS[-1][0]))).nunique() > 1:
        notes.append(
            "The verdict changes with the width of the priors. Wider priors on what the restricted "
            "model leaves out come to favour it, whatever a p-value says (Lindley's paradox)."
        )
    unscaled = {
        label: None
        for priors in map(priors_of, parts)
        for j, label in enumerate(priors.design.parameters.labels)
        if not priors.priors[j].has_scale
    }
    if unscaled and len(table) > 1:
        notes.append(f"The priors of {listing(unscaled, 4)} have no scale, and are not widened.")
    return notes


def bayes_factor(
    full: PosteriorResult,
    restricted: PosteriorResult | Sequence[PosteriorResult] | None = None,
    *,
    widths: Sequence[float] = (0.5, 2),
    random_seed: Seed = 0,
) -> BayesFactor:
    """The Bayes factor: the ratio of two models' marginal likelihoods.

    The models need not be nested. The factor depends on the priors, however many rows there are,
    and flat priors are refused.

    Parameters
    ----------
    full : PosteriorResult
        The posterior of the model in the numerator.
    restricted : PosteriorResult or list of PosteriorResult, optional
        A posterior for the same rows; a list of single-response ones, for independence; or None for
        the model without slopes, which is then sampled here.
    widths : sequence of float
        The factor is found again with the scale of every prior multiplied by each of these.
    random_seed : int, numpy.random.Generator or None
        The seed of the random numbers. The same seed gives the same result.

    Returns
    -------
    BayesFactor
        An object with the ``factor``, which favours `full` if it is above 1; its natural logarithm
        ``log``; the Monte Carlo standard error ``se`` of that; the ``sensitivity`` to `widths`; and
        ``notes``.

    References
    ----------
    Meng and Wong (1996), for bridge sampling.

    Kass and Raftery (1995), for the words of the verdict.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> options = {"random_seed": 1, "progressbar": False, "method": "laplace"}
    >>> full = bc.Model("satellites ~ width", crabs, "nb").sample(1000, 2, **options)
    >>> null = bc.Model("satellites ~ 1", crabs, "nb").sample(1000, 2, **options)
    >>> bc.bayes_factor(full, null, widths=[1]).factor > 10
    True
    """
    generator, widths = generator_from(random_seed), _checked_widths(widths)
    others = list(restricted) if isinstance(restricted, list | tuple) else [restricted]
    parts: list[Any] = [full, *others * (restricted is not None)]
    if not others or not all(isinstance(part, PosteriorResult) for part in parts):
        raise InputError("A Bayes factor compares results of sample(). For MLEs, use lr_test().")
    for part in parts:
        priors_of(part).require_proper("A Bayes factor")
    if restricted is None:
        parts.append(_without_slopes(full, generator))
    require_same_rows([fit_of(part).design for part in parts[1:]], [fit_of(full).design])

    found, rows = [part.marginal_likelihood(random_seed=generator) for part in parts], []
    for width in widths:
        each = (_at_width(*pair, width, generator) for pair in zip(parts, found, strict=True))
        log, se = reduce(lambda total, other: total.plus(other, -1), each)
        rows.append({"log": log, "se": se, "factor": _factor(log), "verdict": _verdict(log)})
    table = pd.DataFrame(rows, pd.Index(widths, name="width"))
    notes = ["The restricted model has no slopes."] * (restricted is None)
    notes += [*_width_notes(parts, table), *dict.fromkeys(n for one in found for n in one.notes)]
    return BayesFactor(float(table.loc[1, "log"]), float(table.loc[1, "se"]), table, notes)
