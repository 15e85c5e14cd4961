"""Distributions of a pair with a shared count or a shared risk."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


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


class BivariateNegativeBinomial(CountDistribution):
    """Two Poisson counts that share a gamma random effect of variance `alpha`.

    The means are μⱼ, the variances μⱼ + αμⱼ², and the covariance is αμ₁μ₂.
    """

    rv_op = random_variable(get_family("bnb"))

    @classmethod
    def dist(cls, mu1: Any, mu2: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu1, mu2, alpha, **kwargs)


class BivariateZeroInflatedPoisson(CountDistribution):
    """A `BivariatePoisson` pair that is replaced by (0, 0) with probability `omega`."""

    rv_op = random_variable(get_family("bzip"))

    @classmethod
    def dist(cls, lambda1: Any, lambda2: Any, lambda0: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(lambda1, lambda2, lambda0, omega, **kwargs)
