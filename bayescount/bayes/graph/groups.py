"""Latent terms in the PyMC model.

A term's effects are b = Λ(a₁x₁ + a₂x₂). Any second component x₂ is a variable of its own, and b is
normal around a₂Λx₂, with the covariance a₁²ΛΛ' within a level and that of x₁ among levels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayescount.bayes.graph.data import effect_dimensions, term_dimension
from bayescount.bayes.graph.gmrf import SumToZero, gmrf_variable
from bayescount.bayes.graph.random_variables import lkj_variable
from bayescount.bayes.graph.transforms import ScalarTransform, finite
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT, LKJ
from bayescount.design.parameters.groups import Group
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.iid import IID


class _NonCentred(Transform):
    """The non-centred parameterisation, which has no funnel where the effects' SD is small."""

    name, ndim_supp = "noncentred", 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


class _JointlyNonCentred(Transform):
    """The non-centred form of correlated effects. The last inputs are a mean and a covariance."""

    name, ndim_supp = "noncentred", 1

    @staticmethod
    def _cholesky(inputs: Any) -> Any:
        covariance = inputs[-1]
        return pt.linalg.cholesky(covariance[(0,) * (covariance.ndim - 2)])

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.linalg.solve_triangular(
            self._cholesky(inputs), (value - inputs[-2]).T, lower=True
        ).T

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value @ self._cholesky(inputs).T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(self._cholesky(inputs))).sum() + pt.zeros_like(value[..., 0])


class _NonCentredGMRF(_JointlyNonCentred):
    """The non-centred form of a `GMRFVariable`, whose density is one number for all levels."""

    ndim_supp = 2

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs).sum()


def _times(left: Any, right: Any) -> Any:
    """A product of small matrices, which compiles far faster than a BLAS call."""
    return (left[:, :, None] * right).sum(axis=1)


def covariance_factor(
    parameterisation: CovarianceParameterisation, basis: Any, deviations: Any, partials: Any = None
) -> Any:
    """`CovarianceParameterisation.factor` as a graph: the factor Λ of the effects' covariance.

    It takes a basis with a unit diagonal, and the prior coordinates: SDs and partial correlations.
    """
    size, (earlier, later) = parameterisation.effects, parameterisation.pairs
    if partials is None:
        return basis * deviations
    places = np.zeros((len(earlier), size, size))
    places[np.arange(len(earlier)), later, earlier] = 1
    sines = (partials[:, None, None] * places).sum(axis=0)
    before = np.triu(np.ones((size, size)), 1)
    cosines = pt.exp(_times(pt.log1p(-(sines**2)), before) / 2)
    return _times(basis, deviations[:, None] * (sines + np.eye(size)) * cosines)


def has_common_prior(priors: Priors, span: slice) -> bool:
    """Whether some parameters all have one kind of prior, which their range does not truncate."""
    kinds = {prior.kind for prior in priors.priors[span]}
    is_truncated = any(map(priors.is_truncated, range(span.start, span.stop)))
    kind = next(iter(kinds))
    return len(kinds) == 1 and kind.rebuildable and kind.name != FLAT.name and not is_truncated


def add_with_common_prior(name: str, priors: Priors, data: dict[str, Any]) -> Any:
    """Add SDs or correlations with one kind of prior, as one ordinary PyMC variable.

    Its graph does not grow with their number.
    """
    first = priors.design.parameters.variables[name].start
    prior, table = priors.priors[first], data[f"{name}_prior_arguments"]
    arguments = [table[:, j] for j in range(len(prior.arguments))]
    return pm.modelcontext(None).register_rv(
        lkj_variable(*arguments) if prior.name == LKJ else prior.variable(*arguments),
        priors.free_names.get(name, name),
        dims=(term_dimension(name),),
        default_transform=ScalarTransform(finite(prior.lower), finite(prior.upper)),
    )


class TermGraph(NamedTuple):
    """The formulas of a latent term, as graphs in its parameters."""

    #: The factor Λ of the covariance of one level's effects.
    factor: Any
    #: The weights a of the components.
    weights: Sequence[Any]
    #: The coefficients c₁, c₂, … of the components' precisions, as a list of vectors.
    coefficients: Sequence[Any]
    #: ln det Q - ln det B₀ for each component.
    log_determinants: Sequence[Any]

    @classmethod
    def of(cls, group: Group, data: Any, free: Sequence[Any]) -> "TermGraph":
        """The graphs, from the term's parameters `free` and each `pm.Data` by name in `data`."""
        structure, first = group.structure, len(free) - len(group.structure.parameters)
        own, values = {name: data[group.variable(name)] for name in structure.data}, free[first:]
        log_determinants = [terms.sum() for terms in structure.log_determinants(own, *values)]
        return cls(
            covariance_factor(group.parameterisation, data[group.variable("basis")], *free[:first]),
            structure.weights(*values),
            structure.coefficients(own, *values),
            log_determinants or [0.0] * structure.count,
        )


def _add_component(
    group: Group, graph: TermGraph, position: int, mean: Any, covariance: Any
) -> Any:
    """Add a component's variable (levels, q): the effects at position 0, or x₂ at position 1."""
    gmrf = group.structure.components[position]
    coefficients = pt.concatenate([np.ones(1), *graph.coefficients])
    mean = pt.broadcast_to(mean, (len(gmrf), len(group.effects)))
    return pm.modelcontext(None).register_rv(
        gmrf_variable(gmrf, coefficients, graph.log_determinants[position], mean, covariance),
        group.variable("structured" if position else "b"),
        dims=effect_dimensions(group),
        default_transform=SumToZero() if position else _NonCentredGMRF(),
    )


def _add_reported(group: Group, priors: Priors, covariance: Any) -> None:
    """Add the reported SDs and correlations, where they are not free variables themselves."""
    earlier, later = group.parameterisation.pairs
    deviations = pt.sqrt(pt.diagonal(covariance))
    correlations = covariance[earlier, later] / (deviations[earlier] * deviations[later])
    for kind, value in (("sd", deviations), ("cor", correlations)):
        if (name := group.variable(kind)) in priors.free_names:
            pm.Deterministic(name, value, dims=term_dimension(name))


def add_effects(group: Group, priors: Priors, data: dict[str, Any], free: list[Any]) -> Any:
    """Add the random effects' variable, given the variables of the term's parameters.

    It returns what each effect adds to its linear predictor in each row, of shape (n, q).
    """
    name, dims, width = group.variable("b"), effect_dimensions(group), len(group.effects)
    graph = TermGraph.of(group, data, free)
    mean, weight = np.zeros(width), graph.weights[0]
    if group.structure.count == 2:
        second = _add_component(group, graph, 1, mean, np.eye(width))
        mean = graph.weights[1] * _times(second, graph.factor.T)
    covariance = _times(graph.factor, graph.factor.T)
    if group.pairs:
        _add_reported(group, priors, covariance)
    if group.structure.components[0].name != IID:
        effects = _add_component(group, graph, 0, mean, weight**2 * covariance)
    elif group.pairs:
        transform = _JointlyNonCentred()
        effects = pm.MvNormal(
            name, mean, weight**2 * covariance, dims=dims, default_transform=transform
        )
    else:
        effects = pm.Normal(
            name, mean, weight * free[0], dims=dims, default_transform=_NonCentred()
        )
    return effects[data[group.variable("index")]] * data[group.variable("columns")]
