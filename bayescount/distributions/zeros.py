"""Distributions of one count with a part of their own for the zeros."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


class ZeroInflatedPoisson(CountDistribution):
    """The zero-inflated Poisson distribution.

    A `Poisson` count is replaced by 0 with probability ω. The pmf is P(0) = ω + (1 - ω) f(0), and
    P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `Poisson`, whose mean is μ and whose variance V is μ: f(y) = e^-μ μ^y / y!.

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)μ(1 + ωμ).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedPoisson
    >>> counts = ZeroInflatedPoisson.dist(mu=2.0, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedPoisson("y", mu=mu, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("zip"))

    @classmethod
    def dist(cls, mu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, omega, **kwargs)


class ZeroInflatedNegativeBinomial(CountDistribution):
    """The zero-inflated negative binomial distribution.

    A `NegativeBinomial` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `NegativeBinomial`, whose mean is μ and whose variance V is μ + αμ²: f(y) =
    Π_{r<y}(1 + αr) · μ^y / y! · (1 + αμ)^-(y + 1/α).

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0, which is the variance of the gamma random effect. PyMC's own ``alpha``
        is the reciprocal of this one.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedNegativeBinomial
    >>> counts = ZeroInflatedNegativeBinomial.dist(mu=2.0, alpha=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedNegativeBinomial("y", mu=mu, alpha=0.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("zero_inflated_nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedGeneralizedPoisson(CountDistribution):
    """The zero-inflated generalized Poisson distribution.

    A `GeneralizedPoisson` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `GeneralizedPoisson`, whose mean is μ and whose variance V is μ/(1 - δ)²:
    f(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ(1 - δ). For δ < 0, f(y) = 0 where
    λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and variance are
    approximate.

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    delta : float, array or tensor
        The dispersion δ, with max(-1, -λ/4) ≤ δ < 1. Below 0 it gives underdispersion.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedGeneralizedPoisson
    >>> counts = ZeroInflatedGeneralizedPoisson.dist(mu=2.0, delta=0.3, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedGeneralizedPoisson("y", mu=mu, delta=0.3, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("zero_inflated_gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, omega, **kwargs)


class ZeroInflatedPoissonInverseGaussian(CountDistribution):
    """The zero-inflated Poisson-inverse Gaussian distribution.

    A `PoissonInverseGaussian` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `PoissonInverseGaussian`, whose mean is μ and whose variance V is μ + τμ²:
    f(y) = √(2z/π) e^(1/τ) K_{y-½}(z) (zτ)^-y μ^y / y!, where z = √(1 + 2τμ)/τ and K is the modified
    Bessel function of the second kind.

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    tau : float, array or tensor
        The dispersion τ ≥ 0, which is the variance of the inverse Gaussian random effect.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedPoissonInverseGaussian
    >>> counts = ZeroInflatedPoissonInverseGaussian.dist(mu=2.0, tau=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedPoissonInverseGaussian(
    ...         "y", mu=mu, tau=0.5, omega=0.2, observed=[0, 3, 1]
    ...     )
    """

    rv_op = random_variable(get_family("zero_inflated_pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, omega, **kwargs)


class ZeroInflatedNegativeBinomial1(CountDistribution):
    """The zero-inflated NB1 distribution.

    A `NegativeBinomial1` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `NegativeBinomial1`, whose mean is μ and whose variance V is μ(1 + α): f(y)
    = Π_{r<y}(μ + αr) / y! · (1 + α)^-(y + μ/α).

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedNegativeBinomial1
    >>> counts = ZeroInflatedNegativeBinomial1.dist(mu=2.0, alpha=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedNegativeBinomial1("y", mu=mu, alpha=0.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("zero_inflated_nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedNegativeBinomialP(CountDistribution):
    """The zero-inflated NB-P distribution.

    A `NegativeBinomialP` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `NegativeBinomialP`, whose mean is μ and whose variance V is μ + αμ^P: f(y)
    = Π_{r<y}(1 + ar) · μ^y / y! · (1 + aμ)^-(y + 1/a), with a = αμ^(P-2).

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    power : float, array or tensor
        The power P of the mean in the variance, from 0 to 5.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedNegativeBinomialP
    >>> counts = ZeroInflatedNegativeBinomialP.dist(mu=2.0, alpha=0.5, power=1.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedNegativeBinomialP(
    ...         "y", mu=mu, alpha=0.5, power=1.5, omega=0.2, observed=[0, 3, 1]
    ...     )
    """

    rv_op = random_variable(get_family("zero_inflated_nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, omega, **kwargs)


class ZeroInflatedGeneralizedPoisson2(CountDistribution):
    """The zero-inflated GP-2 distribution.

    A `GeneralizedPoisson2` count is replaced by 0 with probability ω. The pmf is
    P(0) = ω + (1 - ω) f(0), and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `GeneralizedPoisson2`, whose mean is μ and whose variance V is μ(1 + αμ)²:
    f(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ/(1 + αμ) and δ = αλ. For α < 0, f(y) = 0
    where λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and variance are
    approximate.

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    alpha : float, array or tensor
        The dispersion α ≥ max(-1/4, -1/(2μ)). Below 0 it gives underdispersion.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Famoye (1993).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedGeneralizedPoisson2
    >>> counts = ZeroInflatedGeneralizedPoisson2.dist(mu=2.0, alpha=0.2, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedGeneralizedPoisson2(
    ...         "y", mu=mu, alpha=0.2, omega=0.2, observed=[0, 3, 1]
    ...     )
    """

    rv_op = random_variable(get_family("zero_inflated_gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedComPoisson(CountDistribution):
    """The zero-inflated Conway-Maxwell-Poisson distribution.

    A `ComPoisson` count is replaced by 0 with probability ω. The pmf is P(0) = ω + (1 - ω) f(0),
    and P(y) = (1 - ω) f(y) for y > 0.

    Here f is the pmf of `ComPoisson`, whose mean is μ and whose variance V is about μ/ν: f(y) =
    λ^y / (y!)^ν / Z, where Z makes the sum 1 and λ is such that the mean is μ.

    The support is y = 0, 1, 2, and so on. The mean is (1 - ω)μ, and the variance is
    (1 - ω)(V + ωμ²).

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ ≥ 0 of the count, before any is replaced by 0.
    nu : float, array or tensor
        The dispersion ν, in [0, 50]. At 1 it gives the Poisson, at 0 the geometric, and above 1
        underdispersion.
    omega : float, array or tensor
        The probability ω of an extra zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Huang (2017).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import ZeroInflatedComPoisson
    >>> counts = ZeroInflatedComPoisson.dist(mu=2.0, nu=1.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = ZeroInflatedComPoisson("y", mu=mu, nu=1.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("zero_inflated_com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, omega, **kwargs)


class HurdlePoisson(CountDistribution):
    """The hurdle Poisson distribution.

    The count is 0 with probability ω, or else a positive `Poisson` count. The pmf is P(0) = ω, and
    P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `Poisson`, whose mean is μ and whose variance V is μ: f(y) = e^-μ μ^y / y!.

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdlePoisson
    >>> counts = HurdlePoisson.dist(mu=2.0, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdlePoisson("y", mu=mu, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_poisson"))

    @classmethod
    def dist(cls, mu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, omega, **kwargs)


class HurdleNegativeBinomial(CountDistribution):
    """The hurdle negative binomial distribution.

    The count is 0 with probability ω, or else a positive `NegativeBinomial` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `NegativeBinomial`, whose mean is μ and whose variance V is μ + αμ²: f(y) =
    Π_{r<y}(1 + αr) · μ^y / y! · (1 + αμ)^-(y + 1/α).

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0, which is the variance of the gamma random effect. PyMC's own ``alpha``
        is the reciprocal of this one.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleNegativeBinomial
    >>> counts = HurdleNegativeBinomial.dist(mu=2.0, alpha=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleNegativeBinomial("y", mu=mu, alpha=0.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleGeneralizedPoisson(CountDistribution):
    """The hurdle generalized Poisson distribution.

    The count is 0 with probability ω, or else a positive `GeneralizedPoisson` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `GeneralizedPoisson`, whose mean is μ and whose variance V is μ/(1 - δ)²:
    f(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ(1 - δ). For δ < 0, f(y) = 0 where
    λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and variance are
    approximate.

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    delta : float, array or tensor
        The dispersion δ, with max(-1, -λ/4) ≤ δ < 1. Below 0 it gives underdispersion.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleGeneralizedPoisson
    >>> counts = HurdleGeneralizedPoisson.dist(mu=2.0, delta=0.3, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleGeneralizedPoisson("y", mu=mu, delta=0.3, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, omega, **kwargs)


class HurdlePoissonInverseGaussian(CountDistribution):
    """The hurdle Poisson-inverse Gaussian distribution.

    The count is 0 with probability ω, or else a positive `PoissonInverseGaussian` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `PoissonInverseGaussian`, whose mean is μ and whose variance V is μ + τμ²:
    f(y) = √(2z/π) e^(1/τ) K_{y-½}(z) (zτ)^-y μ^y / y!, where z = √(1 + 2τμ)/τ and K is the modified
    Bessel function of the second kind.

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    tau : float, array or tensor
        The dispersion τ ≥ 0, which is the variance of the inverse Gaussian random effect.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdlePoissonInverseGaussian
    >>> counts = HurdlePoissonInverseGaussian.dist(mu=2.0, tau=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdlePoissonInverseGaussian("y", mu=mu, tau=0.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, omega, **kwargs)


class HurdleNegativeBinomial1(CountDistribution):
    """The hurdle NB1 distribution.

    The count is 0 with probability ω, or else a positive `NegativeBinomial1` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `NegativeBinomial1`, whose mean is μ and whose variance V is μ(1 + α): f(y)
    = Π_{r<y}(μ + αr) / y! · (1 + α)^-(y + μ/α).

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleNegativeBinomial1
    >>> counts = HurdleNegativeBinomial1.dist(mu=2.0, alpha=0.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleNegativeBinomial1("y", mu=mu, alpha=0.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleNegativeBinomialP(CountDistribution):
    """The hurdle NB-P distribution.

    The count is 0 with probability ω, or else a positive `NegativeBinomialP` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `NegativeBinomialP`, whose mean is μ and whose variance V is μ + αμ^P: f(y)
    = Π_{r<y}(1 + ar) · μ^y / y! · (1 + aμ)^-(y + 1/a), with a = αμ^(P-2).

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    alpha : float, array or tensor
        The dispersion α ≥ 0.
    power : float, array or tensor
        The power P of the mean in the variance, from 0 to 5.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleNegativeBinomialP
    >>> counts = HurdleNegativeBinomialP.dist(mu=2.0, alpha=0.5, power=1.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleNegativeBinomialP(
    ...         "y", mu=mu, alpha=0.5, power=1.5, omega=0.2, observed=[0, 3, 1]
    ...     )
    """

    rv_op = random_variable(get_family("hurdle_nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, omega, **kwargs)


class HurdleGeneralizedPoisson2(CountDistribution):
    """The hurdle GP-2 distribution.

    The count is 0 with probability ω, or else a positive `GeneralizedPoisson2` count. The pmf is
    P(0) = ω, and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `GeneralizedPoisson2`, whose mean is μ and whose variance V is μ(1 + αμ)²:
    f(y) = λ(λ + δy)^(y-1) exp(-λ - δy) / y!, with λ = μ/(1 + αμ) and δ = αλ. For α < 0, f(y) = 0
    where λ + δy ≤ 0, the probabilities sum to 1 only within 0.5%, and the mean and variance are
    approximate.

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    alpha : float, array or tensor
        The dispersion α ≥ max(-1/4, -1/(2μ)). Below 0 it gives underdispersion.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Famoye (1993).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleGeneralizedPoisson2
    >>> counts = HurdleGeneralizedPoisson2.dist(mu=2.0, alpha=0.2, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleGeneralizedPoisson2("y", mu=mu, alpha=0.2, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleComPoisson(CountDistribution):
    """The hurdle Conway-Maxwell-Poisson distribution.

    The count is 0 with probability ω, or else a positive `ComPoisson` count. The pmf is P(0) = ω,
    and P(y) = c f(y) for y > 0, with c = (1 - ω)/(1 - f(0)).

    Here f is the pmf of `ComPoisson`, whose mean is μ and whose variance V is about μ/ν: f(y) =
    λ^y / (y!)^ν / Z, where Z makes the sum 1 and λ is such that the mean is μ.

    The support is y = 0, 1, 2, and so on. The mean is cμ, and the variance is c(V + μ²) - c²μ².

    Parameters
    ----------
    mu : float, array or tensor
        The mean μ of the count, before it is truncated at 0.
    nu : float, array or tensor
        The dispersion ν, in [0, 50]. At 1 it gives the Poisson, at 0 the geometric, and above 1
        underdispersion.
    omega : float, array or tensor
        The probability ω of a zero, in [0, 1]. PyMC's ``psi`` is 1 - ω.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Huang (2017).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import HurdleComPoisson
    >>> counts = HurdleComPoisson.dist(mu=2.0, nu=1.5, omega=0.2)
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     y = HurdleComPoisson("y", mu=mu, nu=1.5, omega=0.2, observed=[0, 3, 1])
    """

    rv_op = random_variable(get_family("hurdle_com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, omega, **kwargs)
