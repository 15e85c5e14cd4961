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
    """Samplers move in effects over their SD, and so meet no funnel where that is small."""

    name, ndim_supp = "noncentred", 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) + pt.zeros_like(value)


class _JointlyNonCentred(Transform):
    """The same for correlated effects, whose variable's last inputs are a mean and a covariance."""

    name, ndim_supp = "noncentred", 1

    @staticmethod
    def _root(inputs: Any) -> Any:
        covariance = inputs[-1]
        return pt.linalg.cholesky(covariance[(0,) * (covariance.ndim - 2)])

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.linalg.solve_triangular(self._root(inputs), (value - inputs[-2]).T, lower=True).T

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + value @ self._root(inputs).T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(self._root(inputs))).sum() + pt.zeros_like(value[..., 0])


class _NonCentredField(_JointlyNonCentred):
    """The non-centred form of a `GMRFVariable`, whose density is one number for all levels."""

    ndim_supp = 2

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return super().log_jac_det(value, *inputs).sum()


def _times(left: Any, right: Any) -> Any:
    """A product of small matrices, which compiles far faster than a BLAS call."""
    return (left[:, :, None] * right).sum(axis=1)


def covariance_root(
    parameterisation: CovarianceParameterisation, basis: Any, deviations: Any, partials: Any = None
) -> Any:
    """`CovarianceParameterisation.root` as a graph, from the prior coordinates and a basis with a unit diagonal."""
    size, (earlier, later) = parameterisation.effects, parameterisation.pairs
    if partials is None:
        return basis * deviations
    places = np.zeros((len(earlier), size, size))
    places[np.arange(len(earlier)), later, earlier] = 1
    sines = (partials[:, None, None] * places).sum(axis=0)
    before = np.triu(np.ones((size, size)), 1)
    cosines = pt.exp(_times(pt.log1p(-(sines**2)), before) / 2)
    return _times(basis, deviations[:, None] * (sines + np.eye(size)) * cosines)


def is_uniform(priors: Priors, span: slice) -> bool:
    """Whether some parameters have priors of one kind, which their range does not cut."""
    kinds = {prior.kind for prior in priors.priors[span]}
    is_cut = any(map(priors.is_cut, range(span.start, span.stop)))
    kind = next(iter(kinds))
    return len(kinds) == 1 and kind.rebuildable and kind.name != FLAT.name and not is_cut


def add_uniform(name: str, priors: Priors, data: dict[str, Any]) -> Any:
    """Such SDs or correlations as one ordinary variable, whose graph does not grow with them."""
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

    #: Λ.
    factor: Any
    #: The weights a of the components, and c₁, c₂, … of their precisions as a list of vectors.
    weights: Sequence[Any]
    coefficients: Sequence[Any]
    #: ln det Q - ln det B₀ for each component.
    log_determinants: Sequence[Any]

    @classmethod
    def of(cls, group: Group, data: Any, free: Sequence[Any]) -> "TermGraph":
        """`free` holds the variables of the group's parameters, and `data` any `pm.Data` by name."""
        structure, first = group.structure, len(free) - len(group.structure.parameters)
        own, values = {name: data[group.variable(name)] for name in structure.data}, free[first:]
        log_determinants = [terms.sum() for terms in structure.log_determinants(own, *values)]
        return cls(
            covariance_root(group.parameterisation, data[group.variable("basis")], *free[:first]),
            structure.weights(*values),
            structure.coefficients(own, *values),
            log_determinants or [0.0] * structure.count,
        )


def _add_component(
    group: Group, graph: TermGraph, position: int, mean: Any, covariance: Any
) -> Any:
    """The variable (levels, q) of a component: the effects themselves, or else the second."""
    field = group.structure.components[position]
    coefficients = pt.concatenate([np.ones(1), *graph.coefficients])
    mean = pt.broadcast_to(mean, (len(field), len(group.effects)))
    return pm.modelcontext(None).register_rv(
        gmrf_variable(field, coefficients, graph.log_determinants[position], mean, covariance),
        group.variable("structured" if position else "b"),
        dims=effect_dimensions(group),
        default_transform=SumToZero() if position else _NonCentredField(),
    )


def _add_reported(group: Group, priors: Priors, covariance: Any) -> None:
    """The SDs and correlations, where those are not the free variables themselves."""
    earlier, later = group.parameterisation.pairs
    deviations = pt.sqrt(pt.diagonal(covariance))
    correlations = covariance[earlier, later] / (deviations[earlier] * deviations[later])
    for kind, value in (("sd", deviations), ("cor", correlations)):
        if (name := group.variable(kind)) in priors.free_names:
            pm.Deterministic(name, value, dims=term_dimension(name))


def add_effects(group: Group, priors: Priors, data: dict[str, Any], free: list[Any]) -> Any:
    """Add the effects' variable, given those of the parameters. Gives each row's share (n, q)."""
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
