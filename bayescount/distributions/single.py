"""Distributions of one count."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


class NegativeBinomial(CountDistribution):
    """Poisson counts with a gamma random effect of variance `alpha`.

    P(y) = Π_{r<y}(1 + αr) · μ^y / y! · (1 + αμ)^-(y + 1/α), for μ ≥ 0 and α ≥ 0.
    The mean is μ and the variance μ + αμ². PyMC's own ``alpha`` is the reciprocal of this one.
    """

    rv_op = random_variable(get_family("nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class GeneralizedPoisson(CountDistribution):
    """Consul's generalized Poisson, by its mean.

    P(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ(1 - δ) and max(-1, -λ/4) ≤ δ < 1.
    The mean is μ and the variance μ/(1 - δ)². For δ < 0, P(y) = 0 where λ + δy ≤ 0, and the
    probabilities sum to 1 only within 0.5%.
    """

    rv_op = random_variable(get_family("gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, **kwargs)


class PoissonInverseGaussian(CountDistribution):
    """Poisson counts with an inverse Gaussian random effect of variance `tau`.

    P(y) = √(2z/π) e^(1/τ) K_{y-½}(z) (zτ)^-y μ^y / y!, with z = √(1 + 2τμ)/τ, μ ≥ 0 and τ ≥ 0.
    The mean is μ and the variance μ + τμ².
    """

    rv_op = random_variable(get_family("pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, **kwargs)


class NegativeBinomial1(CountDistribution):
    """The negative binomial whose variance is a multiple of its mean.

    It is `NegativeBinomial` with α/μ in place of α. The mean is μ and the variance μ(1 + α).
    """

    rv_op = random_variable(get_family("nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class NegativeBinomialP(CountDistribution):
    """The negative binomial whose extra variance is a power of its mean, from 0 to 5.

    It is `NegativeBinomial` with αμ^(P-2) in place of α. The mean is μ and the variance μ + αμ^P.
    """

    rv_op = random_variable(get_family("nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, **kwargs)


class GeneralizedPoisson2(CountDistribution):
    """Famoye's generalized Poisson, with λ = μ/(1 + αμ) and δ = αλ.

    The mean is μ and the variance μ(1 + αμ)², for α ≥ max(-1/4, -1/(2μ)).
    """

    rv_op = random_variable(get_family("gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class ComPoisson(CountDistribution):
    """The Conway-Maxwell-Poisson, by its mean.

    P(y) ∝ λ^y / (y!)^ν for ν in [0, 50], with λ such that the mean is μ. The variance is about μ/ν.
    """

    rv_op = random_variable(get_family("com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, **kwargs)


class Poisson(CountDistribution):
    """P(y) = e^-μ μ^y / y!, with tails that keep their digits."""

    rv_op = random_variable(get_family("poisson"))

    @classmethod
    def dist(cls, mu: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, **kwargs)
