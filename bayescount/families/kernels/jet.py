"""Exact first and second derivatives of NumPy expressions, by forward propagation.

A family states its mean and its constraints as plain formulas. Called on jets instead of arrays,
the same formulas give the derivatives for the delta method and for constrained Newton steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import expit, ndtr

from bayescount.families.kernels.loops import Rows
from bayescount.support.compilation import Array


def _normal_density(x: Array) -> Array:
    return np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)


def _whole_power(x: Array, n: Array) -> tuple[Array, Array, Array]:
    """xⁿ and its two derivatives, for whole n ≥ 1. They are finite at x = 0 too."""
    return x**n, n * x ** (n - 1), n * (n - 1) * x ** np.maximum(n - 2, 0)


_DERIVATIVES: dict[Any, Any] = {
    np.exp: lambda x: (np.exp(x), np.exp(x)),
    np.expm1: lambda x: (np.exp(x), np.exp(x)),
    np.log: lambda x: (1 / x, -1 / x**2),
    np.log1p: lambda x: (1 / (1 + x), -1 / (1 + x) ** 2),
    np.sin: lambda x: (np.cos(x), -np.sin(x)),
    np.reciprocal: lambda x: (-1 / x**2, 2 / x**3),
    np.negative: lambda x: (-np.ones_like(x), np.zeros_like(x)),
    expit: lambda x: (expit(x) * expit(-x), expit(x) * expit(-x) * np.tanh(-x / 2)),
    ndtr: lambda x: (_normal_density(x), -x * _normal_density(x)),
}


@dataclass(eq=False)
class Jet(NDArrayOperatorsMixin):
    """Values (n,) with their gradients (K, n) and Hessians (K, K, n) in K arguments."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def joined(cls, jets: Sequence["Jet"]) -> "Jet":
        """The values of several jets, laid end to end."""
        return cls(
            np.concatenate([jet.value for jet in jets]),
            np.concatenate([jet.gradient for jet in jets], axis=-1),
            np.concatenate([jet.hessian for jet in jets], axis=-1),
        )

    def composed(self, value: Array, first: Array, second: Array) -> "Jet":
        """The jet of f(x) by the chain rule, given f and its two derivatives at this jet, x."""
        hessian = first * self.hessian + second * self.gradient * self.gradient[:, None]
        return Jet(value, first * self.gradient, hessian)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any) -> "Jet":
        if ufunc in _DERIVATIVES:
            return self.composed(ufunc(self.value), *_DERIVATIVES[ufunc](self.value))
        if ufunc is np.power and not isinstance(inputs[1], Jet):
            return self.composed(*_whole_power(self.value, inputs[1]))
        a, b = (self._lift(term) for term in inputs)
        if ufunc in (np.add, np.subtract):
            return Jet(
                ufunc(a.value, b.value), ufunc(a.gradient, b.gradient), ufunc(a.hessian, b.hessian)
            )
        if ufunc is np.multiply:
            cross = a.gradient * b.gradient[:, None]
            return Jet(
                a.value * b.value,
                a.value * b.gradient + b.value * a.gradient,
                a.value * b.hessian + b.value * a.hessian + cross + cross.swapaxes(0, 1),
            )
        if ufunc is np.true_divide:
            return a * np.reciprocal(b)
        return NotImplemented

    def _lift(self, term: Any) -> "Jet":
        if isinstance(term, Jet):
            return term
        return Jet(term + np.zeros_like(self.value), 0 * self.gradient, 0 * self.hessian)


def seeds(arguments: Array) -> list[Jet]:
    """The K columns of an (n, K) array as independent variables."""
    n, size = arguments.shape
    flat = np.broadcast_to(0.0, (size, size, n))
    return [
        Jet(column, np.broadcast_to(unit[:, None], (size, n)), flat)
        for column, unit in zip(arguments.T, np.eye(size), strict=True)
    ]


def through(function: Callable[[Array], Rows], columns: Sequence[Any]) -> Any:
    """The log-probabilities that `function` gives for some argument columns.

    If the columns are jets, the result is a jet too.
    """
    rows = function(np.column_stack([getattr(column, "value", column) for column in columns]))
    if not isinstance(columns[0], Jet):
        return rows.logp
    units = np.array([column.gradient for column in columns])
    hessian = np.einsum("nab,ain,bjn->ijn", rows.symmetric_hessian(), units, units)
    for derivative, column in zip(rows.gradient.T, columns, strict=True):
        if column.hessian.any():  # most columns are `seeds`, which have no curvature
            hessian += derivative * column.hessian
    return Jet(rows.logp, np.einsum("na,ain->in", rows.gradient, units), hessian)
