"""PyMC distributions for counts and pairs of counts, for use in any model.

Each has its latent variable summed or integrated out, and works like PyMC's own: ``.dist()``,
``observed=``, ``dims=``, broadcasting, ``logp`` with two derivatives, and draws. A pair is the last
axis of the value, and has one log-probability. Those of one count also have a log CDF and a log
survival function that are accurate far into both tails, for ``pm.Censored`` and ``pm.Truncated``.
"""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family

__all__ = [
    "BivariateGeneralizedPoisson",
    "BivariatePoisson",
    "BivariatePoissonInverseGaussian",
    "GeneralizedPoisson",
    "NegativeBinomial",
    "PoissonInverseGaussian",
    "ZeroInflatedPoisson",
]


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


class ZeroInflatedPoisson(CountDistribution):
    """A Poisson count that is replaced by 0 with probability `omega`.

    P(y) = ω[y = 0] + (1 - ω) e^-μ μ^y / y!, for μ ≥ 0 and 0 ≤ ω ≤ 1.
    The mean is (1 - ω)μ and the variance (1 - ω)μ(1 + ωμ). PyMC's ``psi`` is 1 - ω.
    """

    rv_op = random_variable(get_family("zip"))

    @classmethod
    def dist(cls, mu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, omega, **kwargs)


class BivariatePoisson(CountDistribution):
    """The pair (Z₁ + Z₀, Z₂ + Z₀), with independent Zⱼ ~ Poisson(λⱼ) and λⱼ ≥ 0.

    P(y₁, y₂) = Σₖ P(Z₁ = y₁ - k) P(Z₂ = y₂ - k) P(Z₀ = k).
    Each mean and variance is λⱼ + λ₀, and the covariance is λ₀.
    """

    rv_op = random_variable(get_family("bp"))

    @classmethod
    def dist(cls, lambda1: Any, lambda2: Any, lambda0: Any, **kwargs: Any) -> Any:
        return cls._dist(lambda1, lambda2, lambda0, **kwargs)


class BivariateGeneralizedPoisson(CountDistribution):
    """The pair (Z₁ + Z₀, Z₂ + Z₀), with independent generalized Poisson Zⱼ.

    P(Zⱼ = z) = λⱼ(λⱼ + δⱼz)^(z-1) exp(-λⱼ - δⱼz) / z!, for λⱼ ≥ 0 and 0 ≤ δⱼ < 1.
    Zⱼ has mean λⱼ/(1 - δⱼ) and variance λⱼ/(1 - δⱼ)³, and the covariance is that of Z₀.
    """

    rv_op = random_variable(get_family("bgp"))

    @classmethod
    def dist(
        cls,
        lambda1: Any,
        lambda2: Any,
        lambda0: Any,
        delta1: Any,
        delta2: Any,
        delta0: Any,
        **kwargs: Any,
    ) -> Any:
        return cls._dist(lambda1, lambda2, lambda0, delta1, delta2, delta0, **kwargs)


class BivariatePoissonInverseGaussian(CountDistribution):
    """Two Poisson counts that share an inverse Gaussian random effect of variance `tau`.

    P(y) = √(2z/π) e^(1/τ) K_{s-½}(z) (zτ)^-s Π μⱼ^yⱼ / yⱼ!, with s = y₁ + y₂,
    z = √(1 + 2τ(μ₁ + μ₂))/τ, μⱼ ≥ 0 and τ ≥ 0.
    The means are μⱼ, the variances μⱼ + τμⱼ², and the covariance is τμ₁μ₂.
    """

    rv_op = random_variable(get_family("bpig"))

    @classmethod
    def dist(cls, mu1: Any, mu2: Any, tau: Any, **kwargs: Any) -> Any:
        return cls._dist(mu1, mu2, tau, **kwargs)
