"""A component of a latent term as a PyMC random variable: see `latent.gmrf`."""

import math
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Transform
from pymc.logprob.abstract import _logprob

from bayescount.distributions.variable import PythonDraws
from bayescount.latent.gmrf import FIXED, GMRF
from bayescount.support.compat import new_variable
from bayescount.support.compilation import Array


class GMRFVariable(PythonDraws):
    """A matrix (levels, q) that is normal, with a sparse precision Q among its rows.

    Its inputs are, in order:

    - the row and the column of each entry of Q, each pair once, and those entries;
    - the set that each level sums to 0 with, or -1;
    - the log of the normalising constant for one of the q columns;
    - the mean, and the covariance matrix among the columns.
    """

    def rng_fn(self, generator: np.random.Generator, *inputs: Any) -> Array:
        pairs, entries, sets, _, mean, covariance, size = inputs
        (levels, effects), (rows, columns) = mean.shape[-2:], pairs.reshape(-1, 2).T
        gmrf = GMRF("", rows, columns, entries.ravel(), np.zeros_like(rows), sets.ravel())
        noise = generator.standard_normal((*(size or ()), effects, levels))
        standardised = gmrf.factor(FIXED).correlate_noise(noise).mT
        return np.asarray(mean + standardised @ np.linalg.cholesky(covariance).mT)


@cache
def _operation(name: str) -> GMRFVariable:
    """The variable's Op, which a printed model shows under the component's own name."""
    signature = "(e,two),(e),(n),(),(n,q),(q,q)->(n,q)"
    operation = GMRFVariable(name=name.lower(), signature=signature, dtype="float64")
    operation._print_name = (name, rf"\operatorname{{{name}}}")  # noqa: SLF001 (PyMC reads this)
    return operation


def gmrf_variable(
    gmrf: GMRF, coefficients: Any, log_determinant: Any, mean: Any, covariance: Any
) -> Any:
    """A new variable. `log_determinant` is ln det Q - ln det B₀ at the given coefficients."""
    return new_variable(
        _operation(gmrf.name),
        np.column_stack([gmrf.rows, gmrf.columns]).astype(np.int64),
        gmrf.entries * coefficients[gmrf.bases],
        gmrf.sets.astype(np.int64),
        gmrf.log_constant + log_determinant / 2,
        mean,
        covariance,
    )


@_logprob.register(GMRFVariable)
def _logp(op: GMRFVariable, values: Any, generator: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    [value], (pairs, entries, _sets, constant, mean, covariance) = values, inputs
    factor, rows, columns = pt.linalg.cholesky(covariance), pairs[:, 0], pairs[:, 1]
    x = pt.linalg.solve_triangular(factor, (value - mean).T, lower=True).T
    squares = (((2 - pt.eq(rows, columns)) * entries)[:, None] * x[rows] * x[columns]).sum()
    return constant * x.shape[1] - x.shape[0] * pt.log(pt.diagonal(factor)).sum() - squares / 2


@_support_point.register(GMRFVariable)
def _mean(op: GMRFVariable, variable: Any, generator: Any, size: Any, *inputs: Any) -> Any:
    return inputs[-2]


class SumToZero(Transform):
    """A sum-to-zero constraint: samplers move freely, and each set's mean is subtracted.

    That mean gets a normal density of its own, which keeps the distribution proper.
    """

    name, ndim_supp = "centred", 2

    @staticmethod
    def _means(value: Any, sets: Any) -> Any:
        """For each level, the mean over its set, or 0 if it is in none."""
        is_member = (sets >= 0)[:, None]
        totals = pt.inc_subtensor(pt.zeros_like(value)[sets], value * is_member)
        sizes = pt.inc_subtensor(pt.zeros_like(value)[sets], pt.ones_like(value) * is_member)
        return totals[sets] / pt.maximum(sizes[sets], 1) * is_member

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value - self._means(value, inputs[-4])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        sets = inputs[-4]
        count = (sets.max() + 1) * value.shape[1]
        return -((self._means(value, sets) ** 2).sum() + count * math.log(2 * math.pi)) / 2
