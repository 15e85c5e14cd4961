"""Group effects in the PyMC model: each level's are drawn from one normal distribution.

On a map it is centred on the area's own spatial part, and keeps 1 - φ of the variance.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayescount.bayes.graph.data import MAP_PARTS, effect_dimensions, term_dimension
from bayescount.bayes.graph.gmrf import Centred, field_variable
from bayescount.bayes.graph.random_variables import lkj_variable
from bayescount.bayes.graph.transforms import ScalarTransform, finite
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.priors.scalar import FLAT, LKJ
from bayescount.design.parameters.groups import Group
from bayescount.latent.covariance import Chart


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


def _times(left: Any, right: Any) -> Any:
    """A product of small matrices, which compiles far faster than a BLAS call."""
    return (left[:, :, None] * right).sum(axis=1)


def covariance_root(chart: Chart, basis: Any, deviations: Any, partials: Any = None) -> Any:
    """`Chart.root` as a graph, from the prior coordinates and a basis with a unit diagonal."""
    size, (earlier, later) = chart.effects, chart.pairs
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


def _add_structured(group: Group, data: dict[str, Any]) -> Any:
    """A map's u, (areas, q)."""
    zeros = np.zeros((len(group.levels), len(group.effects)))
    return pm.modelcontext(None).register_rv(
        field_variable(zeros, *(data[group.variable(part)] for part in MAP_PARTS)),
        group.variable("structured"),
        dims=effect_dimensions(group),
        default_transform=Centred(),
    )


def _add_reported(group: Group, priors: Priors, covariance: Any) -> None:
    """The SDs and correlations, where those are not the free variables themselves."""
    earlier, later = group.chart.pairs
    deviations = pt.sqrt(pt.diagonal(covariance))
    correlations = covariance[earlier, later] / (deviations[earlier] * deviations[later])
    for kind, value in (("sd", deviations), ("cor", correlations)):
        if (name := group.variable(kind)) in priors.free_names:
            pm.Deterministic(name, value, dims=term_dimension(name))


def add_effects(group: Group, priors: Priors, data: dict[str, Any], free: list[Any]) -> Any:
    """Add the effects' variable, given the grouping's free ones. Gives each row's share (n, q)."""
    name, dims = group.variable("b"), effect_dimensions(group)
    of_root = free[:-1] if group.field else free
    root = covariance_root(group.chart, data[group.variable("basis")], *of_root)
    centre, kept = np.zeros(group.chart.effects), 1
    if group.field:
        centre, kept = (
            pt.sqrt(free[-1]) * _times(_add_structured(group, data), root.T),
            1 - free[-1],
        )
    if group.pairs:
        covariance, transform = _times(root, root.T), _JointlyNonCentred()
        _add_reported(group, priors, covariance)
        effects = pm.MvNormal(
            name, centre, kept * covariance, dims=dims, default_transform=transform
        )
    else:
        deviations = kept**0.5 * free[0]
        effects = pm.Normal(name, centre, deviations, dims=dims, default_transform=_NonCentred())
    return effects[data[group.variable("index")]] * data[group.variable("columns")]
