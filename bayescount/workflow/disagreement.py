"""Why the MLE, the MAP and the posterior of one model differ, in words."""

from collections import defaultdict
from typing import ClassVar

import numpy as np
import pandas as pd

from bayescount.bayes.priors.measure import coordinates_of, log_density
from bayescount.errors import InputError, listing
from bayescount.results.base import priors_of
from bayescount.results.point import PointResult
from bayescount.results.posterior import PosteriorResult
from bayescount.results.sampled import chains_of
from bayescount.support.display import Summary, as_html, as_text

#: Estimates disagree if they are further apart than this many standard deviations.
_APART = 0.4
#: A cause is named if it accounts for this many standard deviations.
_SHARE = 0.2
#: A maximum counts if its log-likelihood is within this of the estimate's, or higher.
_RIVAL = 6.0

#: The explanation of each cause, in the order in which they are printed.
_CAUSES = {
    "failed": "The search did not converge, so there is no estimate to compare",
    "unbounded": "The data give no finite estimate. Only a prior can keep it finite",
    "boundary": "An estimate is on a limit of its range. A posterior spreads over the values that "
    "the data allow, and those all lie on one side",
    "modes": "There are several modes. A search reports one of them, and the posterior weighs each "
    "by its width as well as its height. See maxima",
    "prior": "The prior matters, because the data say little or disagree with it. See "
    "prior_sensitivity()",
    "skew": "The posterior is skewed, so its mean lies toward the long tail from the mode. Report "
    "its median, and prefer profile intervals to Wald's",
    "averaging": "The posterior averages over the other parameters, where a search takes their "
    "best values. That tends to raise a dispersion or an SD",
}


class Explained(pd.DataFrame):
    """A table that prints its `notes` below it. A table derived from it is a plain DataFrame."""

    _metadata: ClassVar = ["notes"]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *map(as_text, self.notes)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if not table or not self.notes:
            return table
        return f"{table}{as_html(Summary('Where they disagree', self.notes))}"


def _has_rival(fit: PointResult, scale: pd.Series) -> pd.Series:
    """Whether another maximum, that is not far lower, puts each parameter somewhere else."""
    rivals = fit.maxima.loc[fit.maxima["llf"] > fit.llf - _RIVAL, scale.index]
    return ((rivals - fit.params).abs() > scale).any()


def _of_posterior(posterior: PosteriorResult, mode: pd.Series) -> dict[str, pd.Series]:
    """For each cause that a posterior's draws can show, the parameters that it applies to."""
    draws, chains, priors = posterior.draws, chains_of(posterior), priors_of(posterior)
    standard = (draws - draws.mean()) / draws.std()
    by_chain = standard.groupby(np.arange(len(draws)) // chains.shape[1]).mean()
    skewness, kurtosis = (standard**3).mean(), (standard**4).mean()
    # A single mode keeps this below 1.5 (Klaassen, Mokveld and van Es 2000).
    is_bimodal = kurtosis - skewness**2 < 1.45
    causes = {
        "modes": is_bimodal | (by_chain.std() > 0.5),
        # Near a normal, the mean is half the skewness from the mode, in standard deviations.
        "skew": skewness / 2 * np.sign(draws.mean() - mode) > _SHARE,
    }
    try:
        log_prior = log_density(priors, coordinates_of(priors, draws.to_numpy()))
    except InputError:  # a prior that could not be saved
        return causes
    # A mean moves with the power of the prior at the rate of its covariance with the log prior.
    sensitivity = standard.mul(log_prior - log_prior.mean(), axis=0).mean()
    return causes | {"prior": sensitivity * np.sign(draws.mean() - mode) > _SHARE}


def explain(
    table: pd.DataFrame, fits: list[PointResult], posterior: PosteriorResult | None
) -> list[str]:
    """A statement for each cause, with its labels. `table` is that of `compare_estimates`."""
    estimates = table.filter(["mle", "map", "posterior_mean"])
    if estimates.shape[1] < 2:
        return []
    if not all(fit.converged for fit in fits):
        return [f"{_CAUSES['failed']}."]
    scale = table["posterior_sd" if posterior else "mle_se"]
    causes: dict[str, pd.Series] = defaultdict(lambda: pd.Series(False, table.index))
    for fit in fits:
        causes["unbounded"] |= table.index.isin(fit.unbounded)
        causes["boundary"] |= table.index.isin(fit.boundary)
        causes["modes"] |= _has_rival(fit, scale)
    if len(fits) == 2:
        causes["prior"] |= (table["map"] - table["mle"]).abs() > _SHARE * scale
    if posterior:
        for cause, holds in _of_posterior(posterior, fits[0].params).items():
            causes[cause] |= holds
    gaps = estimates.sub(fits[0].params, axis=0).abs().max(axis=1)
    is_irregular = causes["unbounded"] | causes["boundary"]
    disagree = (gaps > _APART * scale) | (is_irregular & (gaps > 0))
    for cause in ("modes", "prior", "skew"):
        causes[cause] &= ~is_irregular
    causes["averaging"] = ~pd.DataFrame(causes).any(axis=1)
    found = {cause: table.index[disagree & causes[cause]] for cause in _CAUSES}
    return [
        f"{listing(labels, 6)}: {_CAUSES[cause]}." for cause, labels in found.items() if len(labels)
    ]
