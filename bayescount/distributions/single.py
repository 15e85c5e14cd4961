"""Distributions of one count."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


class NegativeBinomial(CountDistribution):
    """The negative binomial (NB2): a Poisson count with a gamma random effect.

    The pmf is P(y) = Π_{r<y}(1 + αr) · μ^y / y! · (1 + αμ)^-(y + 1/α).

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ + αμ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0, which is the variance of the gamma random effect. PyMC's own ``alpha``
        is the reciprocal of this one.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import NegativeBinomial
    >>> counts = NegativeBinomial.dist(mu=2.0, alpha=0.5)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = NegativeBinomial("y", mu=mu, alpha=0.5, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class GeneralizedPoisson(CountDistribution):
    """Consul's generalized Poisson distribution, parameterised by its mean.

    The pmf is P(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ(1 - δ).

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ/(1 - δ)². For δ < 0,
    P(y) = 0 where λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and
    variance are approximate.

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    delta : float, array or tensor
        The dispersion δ, with max(-1, -λ/4) ≤ δ < 1. Below 0 it gives underdispersion.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import GeneralizedPoisson
    >>> counts = GeneralizedPoisson.dist(mu=2.0, delta=0.3)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = GeneralizedPoisson("y", mu=mu, delta=0.3, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, **kwargs)


class PoissonInverseGaussian(CountDistribution):
    """The Poisson-inverse Gaussian: a Poisson count with an inverse Gaussian random effect.

    The pmf is P(y) = √(2z/π) e^(1/τ) K_{y-½}(z) (zτ)^-y μ^y / y!, where z = √(1 + 2τμ)/τ and K is
    the modified Bessel function of the second kind.

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ + τμ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    tau : float, array or tensor
        The dispersion τ ≥ 0, which is the variance of the inverse Gaussian random effect.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import PoissonInverseGaussian
    >>> counts = PoissonInverseGaussian.dist(mu=2.0, tau=0.5)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = PoissonInverseGaussian("y", mu=mu, tau=0.5, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, **kwargs)


class NegativeBinomial1(CountDistribution):
    """The negative binomial whose variance is a multiple of its mean (NB1).

    It is `NegativeBinomial` with α/μ in place of α.

    The pmf is P(y) = Π_{r<y}(μ + αr) / y! · (1 + α)^-(y + μ/α).

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ(1 + α).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import NegativeBinomial1
    >>> counts = NegativeBinomial1.dist(mu=2.0, alpha=0.5)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = NegativeBinomial1("y", mu=mu, alpha=0.5, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class NegativeBinomialP(CountDistribution):
    """The negative binomial whose extra variance is a power of its mean (NB-P).

    It is `NegativeBinomial` with αμ^(P-2) in place of α.

    The pmf is P(y) = Π_{r<y}(1 + ar) · μ^y / y! · (1 + aμ)^-(y + 1/a), with a = αμ^(P-2).

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ + αμ^P.

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    power : float, array or tensor
        The power P of the mean in the variance, from 0 to 5.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import NegativeBinomialP
    >>> counts = NegativeBinomialP.dist(mu=2.0, alpha=0.5, power=1.5)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = NegativeBinomialP("y", mu=mu, alpha=0.5, power=1.5, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, **kwargs)


class GeneralizedPoisson2(CountDistribution):
    """Famoye's generalized Poisson distribution (GP-2).

    The pmf is P(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ/(1 + αμ) and δ = αλ.

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ(1 + αμ)². For α < 0,
    P(y) = 0 where λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and
    variance are approximate.

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    alpha : float, array or tensor
        The dispersion α ≥ max(-1/4, -1/(2μ)). Below 0 it gives underdispersion.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Famoye (1993).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import GeneralizedPoisson2
    >>> counts = GeneralizedPoisson2.dist(mu=2.0, alpha=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = GeneralizedPoisson2("y", mu=mu, alpha=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, **kwargs)


class ComPoisson(CountDistribution):
    """The Conway-Maxwell-Poisson distribution, parameterised by its mean.

    The pmf is P(y) = λ^y / (y!)^ν / Z, where Z makes the sum 1 and λ is such that the mean is μ.

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is about μ/ν.

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    nu : float, array or tensor
        The dispersion ν, in [0, 50]. At 1 it gives the Poisson, at 0 the geometric, and above 1
        underdispersion.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Huang (2017).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ComPoisson
    >>> counts = ComPoisson.dist(mu=2.0, nu=1.5)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ComPoisson("y", mu=mu, nu=1.5, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, **kwargs)


class Poisson(CountDistribution):
    """The Poisson distribution, with tail probabilities that keep their digits.

    The pmf is P(y) = e^-μ μ^y / y!.

    The support is y = 0, 1, 2, and so on. The mean is μ, and the variance is μ.

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import Poisson
    >>> counts = Poisson.dist(mu=2.0)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = Poisson("y", mu=mu, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("poisson"))

    @classmethod
    def dist(cls, mu: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, **kwargs)
