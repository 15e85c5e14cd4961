"""Distributions of a pair with a shared count or a shared random effect."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


class BivariatePoisson(CountDistribution):
    """The bivariate Poisson distribution: two counts that have a count in common.

    The pair is (Z₁ + Z₀, Z₂ + Z₀), with independent Zⱼ ~ Poisson(λⱼ). The pmf is
    P(y₁, y₂) = Σₖ P(Z₁ = y₁ - k) P(Z₂ = y₂ - k) P(Z₀ = k), for k from 0 to the smaller count.

    The support is all pairs of counts from 0 up, along the last axis. Each mean and variance is
    λⱼ + λ₀, and the covariance is λ₀.

    Parameters
    ----------
    lambda1 : float, array or tensor
        The rate λ₁ ≥ 0 of the first count's own part.
    lambda2 : float, array or tensor
        The rate λ₂ ≥ 0 of the second count's own part.
    lambda0 : float, array or tensor
        The rate λ₀ ≥ 0 of the shared count.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Karlis and Ntzoufras (2005).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import BivariatePoisson
    >>> counts = BivariatePoisson.dist(lambda1=2.0, lambda2=1.0, lambda0=0.5)
    >>> with pm.Model():
    ...     lambda1 = pm.Gamma("lambda1", 2, 1)
    ...     y = BivariatePoisson(
    ...         "y", lambda1=lambda1, lambda2=1.0, lambda0=0.5, observed=[[0, 1], [3, 2]]
    ...     )
    """

    rv_op = random_variable(get_family("bp"))

    @classmethod
    def dist(cls, lambda1: Any, lambda2: Any, lambda0: Any, **kwargs: Any) -> Any:
        return cls._dist(lambda1, lambda2, lambda0, **kwargs)


class BivariateGeneralizedPoisson(CountDistribution):
    """The bivariate generalized Poisson distribution: two counts that have a count in common.

    The pair is (Z₁ + Z₀, Z₂ + Z₀), with independent generalized Poisson Zⱼ, for which
    P(Zⱼ = z) = λⱼ(λⱼ + δⱼz)^(z-1) exp(-λⱼ - δⱼz) / z!. The pmf is
    P(y₁, y₂) = Σₖ P(Z₁ = y₁ - k) P(Z₂ = y₂ - k) P(Z₀ = k), for k from 0 to the smaller count.

    The support is all pairs of counts from 0 up, along the last axis. Zⱼ has mean λⱼ/(1 - δⱼ) and
    variance λⱼ/(1 - δⱼ)³. Each count's mean and variance are those of its own part plus those of
    Z₀, and the covariance is the variance of Z₀.

    Parameters
    ----------
    lambda1 : float, array or tensor
        The rate λ₁ ≥ 0 of the first count's own part.
    lambda2 : float, array or tensor
        The rate λ₂ ≥ 0 of the second count's own part.
    lambda0 : float, array or tensor
        The rate λ₀ ≥ 0 of the shared count.
    delta1 : float, array or tensor
        The dispersion δ₁ of the first count's own part, in [0, 1).
    delta2 : float, array or tensor
        The dispersion δ₂ of the second count's own part, in [0, 1).
    delta0 : float, array or tensor
        The dispersion δ₀ of the shared count, in [0, 1).
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Vernic (1997).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import BivariateGeneralizedPoisson
    >>> counts = BivariateGeneralizedPoisson.dist(
    ...     lambda1=2.0, lambda2=1.0, lambda0=0.5, delta1=0.2, delta2=0.2, delta0=0.2
    ... )
    >>> with pm.Model():
    ...     lambda1 = pm.Gamma("lambda1", 2, 1)
    ...     y = BivariateGeneralizedPoisson(
    ...         "y", lambda1=lambda1, lambda2=1.0, lambda0=0.5, delta1=0.2, delta2=0.2, delta0=0.2,
    ...         observed=[[0, 1], [3, 2]],
    ...     )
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
    """The bivariate Poisson-inverse Gaussian distribution.

    Two Poisson counts share an inverse Gaussian random effect, which multiplies both means. The pmf
    is P(y) = √(2z/π) e^(1/τ) K_{s-½}(z) (zτ)^-s Π μⱼ^yⱼ / yⱼ!, where s = Σyⱼ, z = √(1 + 2τΣμⱼ)/τ
    and K is the modified Bessel function of the second kind.

    The support is all pairs of counts from 0 up, along the last axis. The means are μⱼ, the
    variances are μⱼ + τμⱼ², and the covariance is τμ₁μ₂.

    Parameters
    ----------
    mu1 : float, array or tensor
        The mean μ₁ ≥ 0 of the first count.
    mu2 : float, array or tensor
        The mean μ₂ ≥ 0 of the second count.
    tau : float, array or tensor
        The variance τ ≥ 0 of the shared random effect, whose mean is 1.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import BivariatePoissonInverseGaussian
    >>> counts = BivariatePoissonInverseGaussian.dist(mu1=2.0, mu2=1.0, tau=0.5)
    >>> with pm.Model():
    ...     mu1 = pm.Gamma("mu1", 2, 1)
    ...     y = BivariatePoissonInverseGaussian(
    ...         "y", mu1=mu1, mu2=1.0, tau=0.5, observed=[[0, 1], [3, 2]]
    ...     )
    """

    rv_op = random_variable(get_family("bpig"))

    @classmethod
    def dist(cls, mu1: Any, mu2: Any, tau: Any, **kwargs: Any) -> Any:
        return cls._dist(mu1, mu2, tau, **kwargs)


class BivariateNegativeBinomial(CountDistribution):
    """The bivariate negative binomial distribution.

    Two Poisson counts share a gamma random effect, which multiplies both means. The pmf is
    P(y) = Π_{r<s}(1 + αr) · (1 + αΣμⱼ)^-(s + 1/α) · Π μⱼ^yⱼ / yⱼ!, where s = Σyⱼ.

    The support is all pairs of counts from 0 up, along the last axis. The means are μⱼ, the
    variances are μⱼ + αμⱼ², and the covariance is αμ₁μ₂.

    Parameters
    ----------
    mu1 : float, array or tensor
        The mean μ₁ ≥ 0 of the first count.
    mu2 : float, array or tensor
        The mean μ₂ ≥ 0 of the second count.
    alpha : float, array or tensor
        The variance α ≥ 0 of the shared random effect, whose mean is 1.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import BivariateNegativeBinomial
    >>> counts = BivariateNegativeBinomial.dist(mu1=2.0, mu2=1.0, alpha=0.5)
    >>> with pm.Model():
    ...     mu1 = pm.Gamma("mu1", 2, 1)
    ...     y = BivariateNegativeBinomial(
    ...         "y", mu1=mu1, mu2=1.0, alpha=0.5, observed=[[0, 1], [3, 2]]
    ...     )
    """

    rv_op = random_variable(get_family("bnb"))

    @classmethod
    def dist(cls, mu1: Any, mu2: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu1, mu2, alpha, **kwargs)


class BivariateZeroInflatedPoisson(CountDistribution):
    """The bivariate zero-inflated Poisson distribution.

    A `BivariatePoisson` pair, with pmf f, is replaced by (0, 0) with probability ω. The pmf is
    P(0, 0) = ω + (1 - ω) f(0, 0), and P(y₁, y₂) = (1 - ω) f(y₁, y₂) for any other pair.

    The support is all pairs of counts from 0 up, along the last axis. With mⱼ = λⱼ + λ₀, the means
    are (1 - ω)mⱼ, the variances are (1 - ω)mⱼ(1 + ωmⱼ), and the covariance is (1 - ω)(λ₀ + ωm₁m₂).

    Parameters
    ----------
    lambda1 : float, array or tensor
        The rate λ₁ ≥ 0 of the first count's own part.
    lambda2 : float, array or tensor
        The rate λ₂ ≥ 0 of the second count's own part.
    lambda0 : float, array or tensor
        The rate λ₀ ≥ 0 of the shared count.
    omega : float, array or tensor
        The probability ω of an extra (0, 0), in [0, 1].
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import BivariateZeroInflatedPoisson
    >>> counts = BivariateZeroInflatedPoisson.dist(lambda1=2.0, lambda2=1.0, lambda0=0.5, omega=0.2)
    >>> with pm.Model():
    ...     lambda1 = pm.Gamma("lambda1", 2, 1)
    ...     y = BivariateZeroInflatedPoisson(
    ...         "y", lambda1=lambda1, lambda2=1.0, lambda0=0.5, omega=0.2, observed=[[0, 1], [3, 2]]
    ...     )
    """

    rv_op = random_variable(get_family("bzip"))

    @classmethod
    def dist(cls, lambda1: Any, lambda2: Any, lambda0: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(lambda1, lambda2, lambda0, omega, **kwargs)
