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
    """Two counts whose normal scores have the correlation `rho`, in (-1, 1).

    Each margin is the ``.dist()`` of a distribution here for one count. A generalized Poisson
    margin cannot be underdispersed.
    """

    dependence = "gaussian"

    @classmethod
    def dist(cls, first: Any, second: Any, rho: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, rho, kwargs)


class FrankCopula(_Joined):
    """Two margins, as for `GaussianCopula`, under Frank's copula with |`theta`| ≤ 150."""

    dependence = "frank"

    @classmethod
    def dist(cls, first: Any, second: Any, theta: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, theta, kwargs)


class Sarmanov(_Joined):
    """Two margins, as for `GaussianCopula`, times 1 + θ(e^-y₁ - c₁)(e^-y₂ - c₂), c = E e^-Y.

    The range of `theta` depends on the margins, and always includes [-1, 1].
    """

    dependence = "sarmanov"

    @classmethod
    def dist(cls, first: Any, second: Any, theta: Any, **kwargs: Any) -> Any:
        return cls._join(first, second, theta, kwargs)


def _shared_risk(name: str, mu: Any, variance: Any, kwargs: dict[str, Any]) -> Any:
    means = _along_last_axis("mu", mu)
    if len(means) < 2:
        raise InputError("mu must hold two means or more, along its last axis.")
    return _variable(get_family(name, responses=len(means)), [*means, variance], kwargs)


class MultivariateNegativeBinomial(CountDistribution):
    """Poisson counts that share a gamma random effect of variance `alpha`.

    `mu` is a list of their means, or has those along its last axis. Cov(Yⱼ, Yₖ) = αμⱼμₖ.
    """

    @classmethod
    def dist(cls, mu: Any, alpha: Any, **kwargs: Any) -> Any:
        return _shared_risk("mnb", mu, alpha, kwargs)


class MultivariatePoissonInverseGaussian(CountDistribution):
    """The same with an inverse Gaussian random effect of variance `tau`."""

    @classmethod
    def dist(cls, mu: Any, tau: Any, **kwargs: Any) -> Any:
        return _shared_risk("mpig", mu, tau, kwargs)


def _ordered(name: str, eta: Any, cuts: Any, kwargs: dict[str, Any]) -> Any:
    later = _along_last_axis("cuts", cuts)
    family = get_family(name, levels=tuple(map(str, range(len(later) + 2))))
    return _variable(family, [eta, *later], kwargs)


class OrderedLogit(CountDistribution):
    """Levels 0, 1, ..., with P(Y ≤ k) = 1/(1 + exp(η - γₖ)).

    γ₀ is 0, and `cuts` holds the later ones, which rise.
    """

    @classmethod
    def dist(cls, eta: Any, cuts: Any, **kwargs: Any) -> Any:
        return _ordered("ordered_logit", eta, cuts, kwargs)


class OrderedProbit(CountDistribution):
    """The same with P(Y ≤ k) = Φ(γₖ - η)."""

    @classmethod
    def dist(cls, eta: Any, cuts: Any, **kwargs: Any) -> Any:
        return _ordered("ordered_probit", eta, cuts, kwargs)
