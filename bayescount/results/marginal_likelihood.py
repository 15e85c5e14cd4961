"""A marginal likelihood, with what the reader must know of it."""

from dataclasses import dataclass

import numpy as np

from bayescount.bayes.convergence import sampler_problems
from bayescount.bayes.evidence import log_marginal
from bayescount.errors import SamplingWarning, warn
from bayescount.results.base import priors_of
from bayescount.results.sampled import SampledResult, chains_of
from bayescount.support import compat
from bayescount.support.display import Displayed, Summary

#: A larger standard error than this is over a tenth of the value itself.
_ROUGH = 0.1
_DEFAULT_PRIORS = (
    "A marginal likelihood depends on the priors, however many rows there are. The default ones "
    "are made for estimation, and take their centres from the data. Give priors you would defend."
)


@dataclass(frozen=True, repr=False)
class MarginalLikelihood(Displayed):
    """The probability of the data under a model and its priors.

    Attributes
    ----------
    log, se : float
        Its natural logarithm, and the Monte Carlo standard error of that.
    notes : list of str
    """

    log: float
    se: float
    notes: list[str]

    def _display(self) -> Summary:
        facts = {"log marginal likelihood": self.log, "Monte Carlo SE": self.se}
        return Summary("Marginal likelihood, by bridge sampling", [facts, *self.notes])


def marginal_likelihood(
    posterior: SampledResult, generator: np.random.Generator
) -> MarginalLikelihood:
    """Estimate the marginal likelihood by bridge sampling, and warn if it is in doubt."""
    priors, chains, alarms = priors_of(posterior), chains_of(posterior), []
    log, se = log_marginal(priors, chains, generator)
    statistics = compat.groups_of(posterior.idata).get("sample_stats", {})
    if problems := sampler_problems(priors.design, chains, statistics):
        alarms.append(f"The marginal likelihood is only as good as the draws. {problems[0]}")
    if se > _ROUGH:
        alarms.append(
            f"The log marginal likelihood is uncertain by {se:.2g} or more, because the posterior "
            "is far from normal for so few draws. Sample with more draws."
        )
    for alarm in alarms:
        warn(alarm, SamplingWarning)
    return MarginalLikelihood(log, se, alarms + [_DEFAULT_PRIORS] * (not priors.is_custom.all()))
