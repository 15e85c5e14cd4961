"""How a latent term varies from level to level: the interface that each kind of term fills in.

One effect's values over the levels are a weighted sum of one or two independent *components*,

    w = a₁x₁ + a₂x₂,    a₁² + a₂² = 1,

each of which is a `GMRF` with variances of about 1. The first has no constraints. The structure's
parameters set the weights a, the coefficients of the precisions, or both.

A subclass states its components and those formulas. The formulas must work on NumPy numbers, on
jets and on PyTensor variables, so that every engine uses the same ones. Draws and conditional
distributions follow from them here. Arrays have the levels last.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayescount.families.kernels.jet import Jet
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.latent.sparse.system import Factor, System
from bayescount.support.compilation import Array


class StructureParameter(NamedTuple):
    """A parameter of a structure. It lies between two bounds, and at 0 it ties no levels."""

    #: The stem of its label, such as spatial in spatial_county.
    name: str
    lower: float
    upper: float
    #: Its default prior: a key of the constants' priors in `bayes.priors.defaults`.
    prior: str
    #: What to tell the user of an estimate on the lower bound, and of one on the upper.
    at_lower: str
    at_upper: str
    #: Where a search starts it.
    start: float

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound."""
        return self.lower, self.upper


class Structure(ABC):
    """The joint distribution of one standardised effect over the levels of a term."""

    #: The number of levels.
    size: int
    parameters: tuple[StructureParameter, ...] = ()
    #: Follows the number of levels in a summary.
    description = "levels"
    #: Whether the levels are independent, which allows block elimination and quadrature.
    is_independent = False
    #: The number of components.
    count = 1
    #: Which levels are neighbouring areas, for the tools that work on any map.
    adjacency: csr_array | None = None

    @property
    @abstractmethod
    def components(self) -> Sequence[GMRF]:
        """The independent fields x, each with an element for every level."""

    @property
    def blocks(self) -> Array:
        """A number for each level, counted from 0. Levels in different blocks are independent."""
        return np.zeros(self.size, int)

    @property
    def ties(self) -> Mapping[str, csr_array]:
        """For each parameter's name, the pairs of levels that it makes dependent."""
        return {}

    @property
    def data(self) -> Mapping[str, Array]:
        """The vectors that `coefficients` and `log_determinants` read, by name.

        They are passed in, so that one compiled sampler can serve any table.
        """
        return {}

    def weights(self, *values: Any) -> Sequence[Any]:
        """The weights a of the components, at the parameters' values."""
        return [1.0]

    def weight_jets(self, *angles: Jet) -> Sequence[Jet]:
        """The weights of two components, with their derivatives in the parameters' angles."""
        raise NotImplementedError

    def coefficients(self, data: Mapping[str, Any], *values: Any) -> Sequence[Any]:
        """Vectors which, laid end to end, are c₁, c₂, … of every component's precision."""
        return []

    def log_determinants(self, data: Mapping[str, Any], *values: Any) -> Sequence[Any]:
        """For each component, a vector whose sum is ln det Q - ln det B₀.

        Only a structure that has coefficients states them.
        """
        return []

    def subset(self, levels: Array) -> "Structure | None":
        """The marginal distribution of some levels, in rising order, if it is of the same kind."""
        return None

    def notes(self, name: str, labels: Sequence[Any], with_rows: int) -> list[str]:
        """Statements for a summary, given the levels' labels. The first `with_rows` have data."""
        return []

    def extra_parameters(self, other: "Structure") -> list[StructureParameter] | None:
        """Those that must be 0 to give another structure, or None if that is not nested in this."""
        for name, pairs in other.ties.items():
            own = self.ties.get(name)
            if own is None or own.shape != pairs.shape or (own != pairs).nnz:
                return None
        return [parameter for parameter in self.parameters if parameter.name not in other.ties]

    def coefficient_vector(self, values: Array | Sequence[float]) -> Array:
        """c₀ = 1, c₁, c₂, … at the parameters' values."""
        return np.concatenate([FIXED, *self.coefficients(self.data, *values)])

    def correlate_noise(self, values: Array, noise: Array, generator: np.random.Generator) -> Array:
        """Draws of w (..., q, levels), for parameters' values along the last axis of (..., s).

        Standard normal `noise` gives the first component, and the generator any second.
        """
        noises = [noise, *(generator.standard_normal(noise.shape) for _ in self.components[1:])]
        weights = self.weights(*np.moveaxis(values, -1, 0)[..., None, None])
        fields = map(self._field, self.components, [values] * self.count, noises)
        return np.asarray(sum(a * x for a, x in zip(weights, fields, strict=True)))

    def _field(self, component: GMRF, values: Array, noise: Array) -> Array:
        if component.coefficient_count == 1:
            return component.factor(FIXED).correlate_noise(noise)
        drawn = np.empty(noise.shape)
        for at in np.ndindex(values.shape[:-1]):
            factor = component.factor(self.coefficient_vector(values[at]))
            drawn[at] = factor.correlate_noise(noise[at])
        return drawn

    @cached_property
    def _joint_pattern(self) -> tuple[System, csr_array, csr_array]:
        """A system that holds both components' precisions, and the loadings of each in it."""
        first, second = self.components
        system = second.system
        if (first.rows != first.columns).any():  # any pattern holds the diagonal
            rows, columns = np.r_[first.rows, second.rows], np.r_[first.columns, second.columns]
            system = System(rows, columns, second.sets, second.times)
        return system, first.loadings(system), second.loadings(system)

    def _second_given_sum(self, values: Array, least_share: float) -> tuple[float, Factor]:
        """The share a₁² of the first component, and the factor of x₂'s precision given w.

        That precision is Q₂ + rQ₁, with r = a₂²/a₁². The share is at least `least_share`.
        """
        share = max(float(self.weights(*values)[0]) ** 2, least_share)
        (system, first, second), coefficients = self._joint_pattern, self.coefficient_vector(values)
        entries = second @ coefficients + (1 - share) / share * (first @ coefficients)
        return share, Factor(system, system.border + entries)

    def components_given(self, values: Array, w: Array, generator: np.random.Generator) -> Array:
        """A draw (components, ..., levels) of the components, given their weighted sum w."""
        if self.count == 1:
            return w[None]
        share, factor = self._second_given_sum(values, 1e-12)
        first_weight, second_weight = np.sqrt([share, 1 - share])
        precision = self.components[0].precision(self.coefficient_vector(values))
        second = factor.solve(w @ precision) * second_weight / share
        second += factor.correlate_noise(generator.standard_normal(w.shape))
        return np.array([(w - second_weight * second) / first_weight, second])

    def full_conditionals(
        self, values: Array, w: Array, least_share: float = 1e-6
    ) -> tuple[Array, Array]:
        """The mean and the SD of each level's w, given the w of all the other levels.

        With two components, the precision of w is (Q₁ - rQ₁(Q₂ + rQ₁)⁻¹Q₁)/a₁², where r = a₂²/a₁².
        The share a₁² is taken to be at least `least_share`.
        """
        precision = self.components[0].precision(self.coefficient_vector(values))
        share, diagonal, product = 1.0, precision.diagonal(), w @ precision
        if self.count == 2:
            share, factor = self._second_given_sum(values, least_share)
            ratio = (1 - share) / share
            diagonal = diagonal - ratio * factor.variances(precision)
            product = product - ratio * factor.solve(product) @ precision
        return w - product / diagonal, np.sqrt(share / diagonal)
