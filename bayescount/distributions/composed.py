"""Distributions whose family depends on their arguments: on their margins, or on a length."""

from functools import cache
from typing import Any, ClassVar

import pytensor.tensor as pt
from pymc.util import check_dist_not_registered

from bayescount.distributions.variable import CountDistribution, FamilyRV, random_variable
from bayescount.errors import InputError
from bayescount.families import get_family, joint_name
from bayescount.families.base import Family


@cache
def _distribution_of(family: Family) -> Any:
    metaclass: Any = type(CountDistribution)
    return metaclass("Counts", (CountDistribution,), {"rv_op": random_variable(family)})


def _variable(family: Family, parameters: list[Any], kwargs: dict[str, Any]) -> Any:
    return _distribution_of(family)._dist(*parameters, **kwargs)  # noqa: SLF001 (a sibling class)


def _along_last_axis(name: str, given: Any) -> list[Any]:
    """A list as it is, or the slices of an array whose last axis has a known length."""
    if isinstance(given, list | tuple):
        return list(given)
    tensor = pt.as_tensor_variable(given)
    try:
        length = tensor.type.shape[-1] or int(tensor.shape[-1].eval(mode="FAST_COMPILE"))
    except IndexError as error:
        raise InputError(f"{name} must be a list, or an array along its last axis.") from error
    return [tensor[..., j] for j in range(length)]


class _Joined(CountDistribution):
    dependence: ClassVar[str]

    @classmethod
    def _join(cls, first: Any, second: Any, value: Any, kwargs: dict[str, Any]) -> Any:
        names, means, others = [], [], []
        for margin in (first, second):
            op = getattr(getattr(margin, "owner", None), "op", None)
            if not isinstance(op, FamilyRV):
                raise InputError(
                    "Each margin must be the .dist() of one of bayescount.distributions, such as "
                    "NegativeBinomial.dist(mu, alpha)."
                )
            check_dist_not_registered(margin)
            mean, *rest = op.dist_params(margin.owner)
            names.append(op.family.name)
            means.append(mean if margin.ndim == 0 else pt.broadcast_to(mean, margin.shape))
            others += rest
        family = get_family(joint_name(names, cls.dependence))
        return _variable(family, [*means, *others, value], kwargs)


class GaussianCopula(_Joined):
    """Two counts of any distributions, joined by a Gaussian copula.

    The pmf is the mass that the copula C gives to the rectangle
    (F₁(y₁ - 1), F₁(y₁)] × (F₂(y₂ - 1), F₂(y₂)], where Fⱼ is a margin's CDF. C is the bivariate
    normal CDF of the two normal scores.

    The support is all pairs of counts from 0 up, along the last axis. Each count keeps the
    distribution of its margin, and so its mean and variance.

    Parameters
    ----------
    first : tensor
        The first margin: the ``.dist()`` of a distribution here for one count. A generalized
        Poisson margin cannot be underdispersed.
    second : tensor
        The second margin, of the same kind as `first` or of another.
    rho : float, array or tensor
        The correlation ρ of the normal scores, in (-1, 1). That of the counts is nearer 0.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import GaussianCopula, NegativeBinomial, Poisson
    >>> first, second = Poisson.dist(2.0), NegativeBinomial.dist(1.0, 0.5)
    >>> counts = GaussianCopula.dist(first, second, rho=0.4)
    >>> with pm.Model():
    ...     rho = pm.Uniform("rho", -1, 1)
    ...     y = GaussianCopula("y", first, second, rho=rho, observed=[[0, 1], [3, 2]])
    """

    dependence = "gaussian"

    @classmethod
    def dist(cls, first: Any, second: Any, rho: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, rho, kwargs)


class FrankCopula(_Joined):
    """Two counts of any distributions, joined by Frank's copula.

    The pmf is the mass that the copula C gives to the rectangle
    (F₁(y₁ - 1), F₁(y₁)] × (F₂(y₂ - 1), F₂(y₂)], where Fⱼ is a margin's CDF. Here
    C(u, v) = -ln[1 + (e^(-θu) - 1)(e^(-θv) - 1)/(e^(-θ) - 1)]/θ.

    The support is all pairs of counts from 0 up, along the last axis. Each count keeps the
    distribution of its margin, and so its mean and variance.

    Parameters
    ----------
    first : tensor
        The first margin: the ``.dist()`` of a distribution here for one count. A generalized
        Poisson margin cannot be underdispersed.
    second : tensor
        The second margin, of the same kind as `first` or of another.
    theta : float, array or tensor
        The dependence θ, in [-150, 150]. At 0 the counts are independent.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import FrankCopula, NegativeBinomial, Poisson
    >>> first, second = Poisson.dist(2.0), NegativeBinomial.dist(1.0, 0.5)
    >>> counts = FrankCopula.dist(first, second, theta=2.0)
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", 0, 5)
    ...     y = FrankCopula("y", first, second, theta=theta, observed=[[0, 1], [3, 2]])
    """

    dependence = "frank"

    @classmethod
    def dist(cls, first: Any, second: Any, theta: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, theta, kwargs)


class Sarmanov(_Joined):
    """Two counts of any distributions, joined in Sarmanov's form.

    The pmf is P(y₁, y₂) = P₁(y₁) P₂(y₂) [1 + θ(e^-y₁ - c₁)(e^-y₂ - c₂)], where Pⱼ is a margin's pmf
    and cⱼ = E e^-Yⱼ.

    The support is all pairs of counts from 0 up, along the last axis. Each count keeps the
    distribution of its margin, and so its mean and variance.

    Parameters
    ----------
    first : tensor
        The first margin: the ``.dist()`` of a distribution here for one count. A generalized
        Poisson margin cannot be underdispersed.
    second : tensor
        The second margin, of the same kind as `first` or of another.
    theta : float, array or tensor
        The dependence θ. At 0 the counts are independent. Its range depends on the margins, and
        always includes [-1, 1].
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Famoye (2010).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import NegativeBinomial, Poisson, Sarmanov
    >>> first, second = Poisson.dist(2.0), NegativeBinomial.dist(1.0, 0.5)
    >>> counts = Sarmanov.dist(first, second, theta=0.5)
    >>> with pm.Model():
    ...     theta = pm.Uniform("theta", -1, 1)
    ...     y = Sarmanov("y", first, second, theta=theta, observed=[[0, 1], [3, 2]])
    """

    dependence = "sarmanov"

    @classmethod
    def dist(cls, first: Any, second: Any, theta: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, theta, kwargs)


def _multivariate_mixture(name: str, mu: Any, variance: Any, kwargs: dict[str, Any]) -> Any:
    means = _along_last_axis("mu", mu)
    if len(means) < 2:
        raise InputError("mu must hold two means or more, along its last axis.")
    return _variable(get_family(name, responses=len(means)), [*means, variance], kwargs)


class MultivariateNegativeBinomial(CountDistribution):
    """The multivariate negative binomial distribution, for 2 to 12 counts.

    The Poisson counts share a gamma random effect, which multiplies every mean. The pmf is
    P(y) = Π_{r<s}(1 + αr) · (1 + αΣμⱼ)^-(s + 1/α) · Π μⱼ^yⱼ / yⱼ!, where s = Σyⱼ.

    The support is all vectors of counts from 0 up, along the last axis. The means are μⱼ, the
    variances are μⱼ + αμⱼ², and Cov(Yⱼ, Yₖ) = αμⱼμₖ.

    Parameters
    ----------
    mu : list, array or tensor
        The means μⱼ ≥ 0, as a list or along the last axis.
    alpha : float, array or tensor
        The variance α ≥ 0 of the shared random effect, whose mean is 1.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Ghitany et al. (2012).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import MultivariateNegativeBinomial
    >>> counts = MultivariateNegativeBinomial.dist(mu=[2.0, 1.0, 4.0], alpha=0.5)
    >>> with pm.Model():
    ...     alpha = pm.Exponential("alpha", 1)
    ...     y = MultivariateNegativeBinomial(
    ...         "y", mu=[2.0, 1.0, 4.0], alpha=alpha, observed=[[0, 1, 5], [3, 2, 4]]
    ...     )
    """

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return _multivariate_mixture("mnb", mu, alpha, kwargs)


class MultivariatePoissonInverseGaussian(CountDistribution):
    """The multivariate Poisson-inverse Gaussian distribution, for 2 to 12 counts.

    The Poisson counts share an inverse Gaussian random effect, which multiplies every mean. The pmf
    is P(y) = √(2z/π) e^(1/τ) K_{s-½}(z) (zτ)^-s Π μⱼ^yⱼ / yⱼ!, where s = Σyⱼ, z = √(1 + 2τΣμⱼ)/τ
    and K is the modified Bessel function of the second kind.

    The support is all vectors of counts from 0 up, along the last axis. The means are μⱼ, the
    variances are μⱼ + τμⱼ², and Cov(Yⱼ, Yₖ) = τμⱼμₖ.

    Parameters
    ----------
    mu : list, array or tensor
        The means μⱼ ≥ 0, as a list or along the last axis.
    tau : float, array or tensor
        The variance τ ≥ 0 of the shared random effect, whose mean is 1.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    References
    ----------
    Ghitany et al. (2012).

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import MultivariatePoissonInverseGaussian
    >>> counts = MultivariatePoissonInverseGaussian.dist(mu=[2.0, 1.0, 4.0], tau=0.5)
    >>> with pm.Model():
    ...     tau = pm.Exponential("tau", 1)
    ...     y = MultivariatePoissonInverseGaussian(
    ...         "y", mu=[2.0, 1.0, 4.0], tau=tau, observed=[[0, 1, 5], [3, 2, 4]]
    ...     )
    """

    @classmethod
    def dist(cls, mu: Any, tau: Any, **kwargs: Any) -> Any:
        return _multivariate_mixture("mpig", mu, tau, kwargs)


def _ordered(name: str, eta: Any, cuts: Any, kwargs: dict[str, Any]) -> Any:
    later = _along_last_axis("cuts", cuts)
    family = get_family(name, levels=tuple(map(str, range(len(later) + 2))))
    return _variable(family, [eta, *later], kwargs)


class OrderedLogit(CountDistribution):
    """The ordered logit distribution, for an ordinal response.

    The CDF is P(Y ≤ k) = 1/(1 + exp(η - γₖ)). So the pmf is P(k) = P(Y ≤ k) - P(Y ≤ k - 1).

    The support is the levels 0, 1, ..., K, where K is one more than the number of `cuts`. The mean
    is m = Σ k P(k), and the variance is Σ (k - m)² P(k).

    Parameters
    ----------
    eta : float, array or tensor
        The linear predictor η.
    cuts : list, array or tensor
        The cut points γ₁, γ₂ and so on, which rise, as a list or along the last axis. The first cut
        point, γ₀, is 0 and is left out.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import OrderedLogit
    >>> counts = OrderedLogit.dist(eta=0.5, cuts=[1.0, 2.5])
    >>> with pm.Model():
    ...     eta = pm.Normal("eta", 0, 2)
    ...     y = OrderedLogit("y", eta=eta, cuts=[1.0, 2.5], observed=[0, 3, 1])
    """

    @classmethod
    def dist(cls, eta: Any, cuts: Any, **kwargs: Any) -> Any:
        return _ordered("ordered_logit", eta, cuts, kwargs)


class OrderedProbit(CountDistribution):
    """The ordered probit distribution, for an ordinal response.

    The CDF is P(Y ≤ k) = Φ(γₖ - η), where Φ is the standard normal CDF. So the pmf is
    P(k) = P(Y ≤ k) - P(Y ≤ k - 1).

    The support is the levels 0, 1, ..., K, where K is one more than the number of `cuts`. The mean
    is m = Σ k P(k), and the variance is Σ (k - m)² P(k).

    Parameters
    ----------
    eta : float, array or tensor
        The linear predictor η.
    cuts : list, array or tensor
        The cut points γ₁, γ₂ and so on, which rise, as a list or along the last axis. The first cut
        point, γ₀, is 0 and is left out.
    **kwargs
        PyMC's usual arguments, such as ``shape``. A named variable in a model also takes
        ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> from bayescount.distributions import OrderedProbit
    >>> counts = OrderedProbit.dist(eta=0.5, cuts=[1.0, 2.5])
    >>> with pm.Model():
    ...     eta = pm.Normal("eta", 0, 2)
    ...     y = OrderedProbit("y", eta=eta, cuts=[1.0, 2.5], observed=[0, 3, 1])
    """

    @classmethod
    def dist(cls, eta: Any, cuts: Any, **kwargs: Any) -> Any:
        return _ordered("ordered_probit", eta, cuts, kwargs)
