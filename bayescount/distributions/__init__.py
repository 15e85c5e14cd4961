"""PyMC distributions for counts and pairs of counts, for use in any model.

Each has its latent variable summed or integrated out, and works like PyMC's own: ``.dist()``,
``observed=``, ``dims=``, broadcasting, ``logp`` with two derivatives, and draws. A pair is the last
axis of the value, and has one log-probability. Those of one count also have a log CDF and a log
survival function that are accurate far into both tails, for ``pm.Censored`` and ``pm.Truncated``.
"""

from bayescount.distributions.composed import (
    FrankCopula,
    GaussianCopula,
    MultivariateNegativeBinomial,
    MultivariatePoissonInverseGaussian,
    OrderedLogit,
    OrderedProbit,
    Sarmanov,
)
from bayescount.distributions.pairs import (
    BivariateGeneralizedPoisson,
    BivariateNegativeBinomial,
    BivariatePoisson,
    BivariatePoissonInverseGaussian,
    BivariateZeroInflatedPoisson,
)
from bayescount.distributions.single import (
    ComPoisson,
    GeneralizedPoisson,
    GeneralizedPoisson2,
    NegativeBinomial,
    NegativeBinomial1,
    NegativeBinomialP,
    Poisson,
    PoissonInverseGaussian,
)
from bayescount.distributions.zeros import (
    HurdleComPoisson,
    HurdleGeneralizedPoisson,
    HurdleGeneralizedPoisson2,
    HurdleNegativeBinomial,
    HurdleNegativeBinomial1,
    HurdleNegativeBinomialP,
    HurdlePoisson,
    HurdlePoissonInverseGaussian,
    ZeroInflatedComPoisson,
    ZeroInflatedGeneralizedPoisson,
    ZeroInflatedGeneralizedPoisson2,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedNegativeBinomial1,
    ZeroInflatedNegativeBinomialP,
    ZeroInflatedPoisson,
    ZeroInflatedPoissonInverseGaussian,
)

__all__ = [
    "BivariateGeneralizedPoisson",
    "BivariateNegativeBinomial",
    "BivariatePoisson",
    "BivariatePoissonInverseGaussian",
    "BivariateZeroInflatedPoisson",
    "ComPoisson",
    "FrankCopula",
    "GaussianCopula",
    "GeneralizedPoisson",
    "GeneralizedPoisson2",
    "HurdleComPoisson",
    "HurdleGeneralizedPoisson",
    "HurdleGeneralizedPoisson2",
    "HurdleNegativeBinomial",
    "HurdleNegativeBinomial1",
    "HurdleNegativeBinomialP",
    "HurdlePoisson",
    "HurdlePoissonInverseGaussian",
    "MultivariateNegativeBinomial",
    "MultivariatePoissonInverseGaussian",
    "NegativeBinomial",
    "NegativeBinomial1",
    "NegativeBinomialP",
    "OrderedLogit",
    "OrderedProbit",
    "Poisson",
    "PoissonInverseGaussian",
    "Sarmanov",
    "ZeroInflatedComPoisson",
    "ZeroInflatedGeneralizedPoisson",
    "ZeroInflatedGeneralizedPoisson2",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedNegativeBinomial1",
    "ZeroInflatedNegativeBinomialP",
    "ZeroInflatedPoisson",
    "ZeroInflatedPoissonInverseGaussian",
]
