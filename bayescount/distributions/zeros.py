"""Distributions of one count with a part of their own for the zeros."""

from typing import Any

from bayescount.distributions.variable import CountDistribution, random_variable
from bayescount.families import get_family


class ZeroInflatedPoisson(CountDistribution):
    """A Poisson count that is replaced by 0 with probability `omega`.

    P(y) = ω[y = 0] + (1 - ω) e^-μ μ^y / y!, for μ ≥ 0 and 0 ≤ ω ≤ 1.
    The mean is (1 - ω)μ and the variance (1 - ω)μ(1 + ωμ). PyMC's ``psi`` is 1 - ω.
    """

    rv_op = random_variable(get_family("zip"))

    @classmethod
    def dist(cls, mu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, omega, **kwargs)


class ZeroInflatedNegativeBinomial(CountDistribution):
    """A `NegativeBinomial` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedGeneralizedPoisson(CountDistribution):
    """A `GeneralizedPoisson` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, omega, **kwargs)


class ZeroInflatedPoissonInverseGaussian(CountDistribution):
    """A `PoissonInverseGaussian` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, omega, **kwargs)


class ZeroInflatedNegativeBinomial1(CountDistribution):
    """A `NegativeBinomial1` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedNegativeBinomialP(CountDistribution):
    """A `NegativeBinomialP` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, omega, **kwargs)


class ZeroInflatedGeneralizedPoisson2(CountDistribution):
    """A `GeneralizedPoisson2` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class ZeroInflatedComPoisson(CountDistribution):
    """A `ComPoisson` count that is replaced by 0 with probability `omega`."""

    rv_op = random_variable(get_family("zero_inflated_com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, omega, **kwargs)


class HurdlePoisson(CountDistribution):
    """0 with probability `omega`, or else a positive `Poisson` count."""

    rv_op = random_variable(get_family("hurdle_poisson"))

    @classmethod
    def dist(cls, mu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, omega, **kwargs)


class HurdleNegativeBinomial(CountDistribution):
    """0 with probability `omega`, or else a positive `NegativeBinomial` count."""

    rv_op = random_variable(get_family("hurdle_nb"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleGeneralizedPoisson(CountDistribution):
    """0 with probability `omega`, or else a positive `GeneralizedPoisson` count."""

    rv_op = random_variable(get_family("hurdle_gp"))

    @classmethod
    def dist(cls, mu: Any, delta: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, delta, omega, **kwargs)


class HurdlePoissonInverseGaussian(CountDistribution):
    """0 with probability `omega`, or else a positive `PoissonInverseGaussian` count."""

    rv_op = random_variable(get_family("hurdle_pig"))

    @classmethod
    def dist(cls, mu: Any, tau: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, tau, omega, **kwargs)


class HurdleNegativeBinomial1(CountDistribution):
    """0 with probability `omega`, or else a positive `NegativeBinomial1` count."""

    rv_op = random_variable(get_family("hurdle_nb1"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleNegativeBinomialP(CountDistribution):
    """0 with probability `omega`, or else a positive `NegativeBinomialP` count."""

    rv_op = random_variable(get_family("hurdle_nbp"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, power: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, power, omega, **kwargs)


class HurdleGeneralizedPoisson2(CountDistribution):
    """0 with probability `omega`, or else a positive `GeneralizedPoisson2` count."""

    rv_op = random_variable(get_family("hurdle_gp2"))

    @classmethod
    def dist(cls, mu: Any, alpha: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, alpha, omega, **kwargs)


class HurdleComPoisson(CountDistribution):
    """0 with probability `omega`, or else a positive `ComPoisson` count."""

    rv_op = random_variable(get_family("hurdle_com_poisson"))

    @classmethod
    def dist(cls, mu: Any, nu: Any, omega: Any, **kwargs: Any) -> Any:
        return cls._dist(mu, nu, omega, **kwargs)
