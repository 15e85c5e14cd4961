"""Any family as a PyMC random variable, with its log-probability and support point."""

import inspect
import operator
import re
import warnings
from functools import cache, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, _support_point
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.graph import Variable
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from bayescount.distributions.op import Between, Kernel
from bayescount.errors import InputError
from bayescount.families import get_family
from bayescount.families.base import Family
from bayescount.families.generalized_poisson import ROUNDING
from bayescount.families.tails.sums import UNWEIGHTED, Weighting, log_sum
from bayescount.support.compilation import Array


class PythonDraws(RandomVariable):
    """A random variable that draws whole arrays with NumPy, also inside a Numba function."""


@numba_core_rv_funcify.register(PythonDraws)
def _stay_in_python(op: PythonDraws, node: Any) -> None:
    """Make PyTensor fall back on `rng_fn`, without its warning: on arrays that is not slow."""
    warnings.filterwarnings("ignore", re.escape(f"Numba will use object mode to run {op}"))
    raise NotImplementedError


def _in_range(family: Family, parameters: Any, log: Any) -> tuple[list[Any], list[Any]]:
    """Kernel arguments, and the conditions that the parameters must meet, in NumPy or PyTensor."""
    rates, others = parameters[: family.responses], parameters[family.responses : family.size]
    conditions = [rate >= 0 for rate in rates] if family.response_type.has_rates else []
    for parameter, value in zip(family.parameters, others, strict=True):
        conditions.append((value >= parameter.lower) & (value <= parameter.upper))
    takes_logs = family.takes_log_means
    arguments = [*(map(log, rates) if takes_logs else rates), *others]
    scale = 1 + sum(abs(rate) for rate in rates)
    return arguments, conditions + [slack >= -ROUNDING * scale for slack in family.slack(arguments)]


def _ranges_text(family: Family) -> str:
    parts = [f"{p.lower:g} <= {p.name} <= {p.upper:g}" for p in family.parameters]
    return ", ".join(
        ["rates >= 0", *parts, *(constraint.text for constraint in family.constraints)]
    )


class FamilyRV(PythonDraws):
    """A family as a PyTensor random variable.

    Its parameters are the kernel's arguments, with means in place of their logarithms. A censored
    family has one more: the upper end of the range whose lower end is the value.
    """

    __props__ = (*RandomVariable.__props__, "family_key")

    def __init__(self, family_key: tuple[Any, ...], **properties: Any) -> None:
        self.family_key = family_key
        self.family = get_family(*family_key)
        self._print_name = (self.family.title, rf"\operatorname{{{self.family.title}}}")
        super().__init__(**properties)

    @property
    def response_shape(self) -> tuple[int, ...]:
        """The shape of one observation: (R,) for several responses, and otherwise ()."""
        return (self.family.responses,) * self.ndim_supp

    def _supp_shape_from_params(
        self, dist_params: Any, param_shapes: Any = None
    ) -> tuple[int, ...]:
        return (self.family.responses,)

    def rng_fn(self, generator: np.random.Generator, *inputs: Any) -> Array:
        *parameters, size = inputs
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        flat = [np.broadcast_to(value, shape).astype(float).ravel() for value in parameters]
        with np.errstate(all="ignore"):
            arguments, conditions = _in_range(self.family, flat, np.log)
        if not np.all(conditions):
            raise InputError(
                f"Cannot draw from {self.family.name}: it needs {_ranges_text(self.family)}."
            )
        draws = self.family.sample(generator, np.column_stack(arguments))
        return draws.reshape((*shape, *self.response_shape))


@cache
def random_variable(family: Family) -> FamilyRV:
    """The family's random variable Op."""
    signature = ",".join(["()"] * (family.size + family.response_type.is_censored)) + (
        "->(r)" if family.responses > 1 else "->()"
    )
    return FamilyRV(tuple(family.key), name=family.name, signature=signature, dtype="int64")


def kernel_logp(family: Family, y: Any, arguments: list[Any]) -> Any:
    """Log-probabilities of counts, one variable per response, broadcast against the arguments."""
    return _row_by_row(Kernel(family), y, arguments)


def _row_by_row(op: Kernel, y: Any, arguments: list[Any]) -> Any:
    columns = pt.broadcast_arrays(*y, *arguments)
    like = columns[0]
    # Stacked before they are broadcast: PyTensor 2 breaks a stack of equal broadcast constants.
    counts = pt.broadcast_to(pt.stack(pt.broadcast_arrays(*y), axis=-1), (*like.shape, len(y)))
    rest = pt.stack([column.ravel() for column in columns[len(y) :]], axis=1)
    logp = op(counts.reshape((-1, len(y))), rest)[0]
    logp = logp if like.ndim == 1 else logp.reshape(like.shape, ndim=like.ndim)
    return pt.specify_shape(logp, like.type.shape)  # a length of 1 must stay able to broadcast


@_logprob.register(FamilyRV)
def _logp(op: FamilyRV, values: Any, generator: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    [value], family = values, op.family
    y = [value[..., j] for j in range(family.responses)] if family.responses > 1 else [value]
    possible = [(count >= 0) & pt.eq(count, pt.floor(count)) for count in y]
    arguments, conditions = _in_range(family, [pt.cast(p, "float64") for p in parameters], pt.log)
    counts = [pt.maximum(count, 0) for count in y]
    if family.response_type.is_censored:
        counts.append(pt.maximum(counts[0], parameters[-1]))
    logp = kernel_logp(family, counts, arguments)
    logp = pt.switch(reduce(operator.and_, possible), logp, -np.inf)
    return check_parameters(logp, *conditions, msg=_ranges_text(family)) if conditions else logp


@log_sum.register(Variable)
def _log_sum(
    first: Any, others: Any, family: Family, ends: Any, weighting: Weighting = UNWEIGHTED
) -> Any:
    bounds = [pt.constant(end, dtype="float64") for end in ends]
    return _row_by_row(Between(family, weighting), bounds, [first, *others])


def _log_between(family: Family, low: Any, high: Any, parameters: Any) -> Any:
    """ln P(low ≤ Y ≤ high)."""
    if family.responses > 1 or family.response_type.is_partly_observed:
        raise NotImplementedError(f"The {family.title} family has no CDF here.")
    arguments, conditions = _in_range(family, [pt.cast(p, "float64") for p in parameters], pt.log)
    ends = [pt.cast(pt.as_tensor_variable(end), "float64") for end in (low, high)]
    if family.response_type.is_ordinal:  # it can have several modes, and has few levels
        levels = [
            pt.constant(float(level), dtype="float64")
            for level in range(len(family.response_type.levels))
        ]
        terms = [
            pt.switch((ends[0] <= k) & (k <= ends[1]), kernel_logp(family, [k], arguments), -np.inf)
            for k in levels
        ]
        logp = pt.logsumexp(pt.stack(terms), axis=0)
    else:
        logp = _row_by_row(Between(family), ends, arguments)
    return check_parameters(logp, *conditions, msg=_ranges_text(family)) if conditions else logp


def _at_most_certain(logp: Any) -> Any:
    """Cap a log-probability at 0, since an underdispersed GP's pmf can sum to just over 1."""
    return pt.switch(logp > 0, 0, logp)


@_logcdf.register(FamilyRV)
def _log_cdf(
    op: FamilyRV, value: Any, generator: Any, size: Any, *parameters: Any, **_: Any
) -> Any:
    return _at_most_certain(_log_between(op.family, 0, value, parameters))


@_logccdf.register(FamilyRV)
def _log_survival(
    op: FamilyRV, value: Any, generator: Any, size: Any, *parameters: Any, **_: Any
) -> Any:
    following = pt.floor(pt.cast(value, "float64")) + 1
    return _at_most_certain(_log_between(op.family, following, np.inf, parameters))


_pymc_truncated_logp = _logprob.dispatch(TruncatedRV)


@_logprob.register(TruncatedRV)
def _truncated_logp(op: TruncatedRV, values: Any, *inputs: Any, **options: Any) -> Any:
    """Sum between the bounds. PyMC subtracts two CDFs, which far above the mean are both 1.

    PyMC has one class for all truncated variables, so those of other distributions go back to it.
    """
    base = op.base_rv_op
    if not isinstance(base, FamilyRV):
        return _pymc_truncated_logp(op, values, *inputs, **options)
    [value] = values
    generator, size, *parameters, lower, upper = inputs
    logp = _logp(base, values, generator, size, *parameters)
    logp -= _log_between(base.family, lower, upper, parameters)
    logp = pt.switch((value >= lower) & (value <= upper), logp, -np.inf)
    return check_parameters(logp, lower <= upper, msg="lower <= upper")


@_support_point.register(FamilyRV)
def _support(op: FamilyRV, variable: Any, generator: Any, size: Any, *parameters: Any) -> Any:
    """A starting value: the rates rounded down, or 0 where that has no probability."""
    family = op.family
    rates = pt.broadcast_arrays(*parameters)[: family.responses]
    y = [
        pt.clip(pt.floor(rate), 0, np.inf if family.response_type.has_rates else 0)
        for rate in rates
    ]
    point = pt.stack(y, axis=-1) if family.responses > 1 else y[0]
    possible = kernel_logp(family, y, _in_range(family, parameters, pt.log)[0]) > -np.inf
    point = point * (possible[..., None] if family.responses > 1 else possible)
    point = pt.maximum(point, family.response_type.ends[0])
    batch = rates[0].shape if isinstance(size.type, NoneTypeT) else size
    shape = [*(batch[j] for j in range(op.batch_ndim(variable.owner))), *op.response_shape]
    return pt.broadcast_to(point, shape).astype(variable.dtype)


class CountDistribution(Discrete):
    """A PyMC distribution that checks observations before PyMC silently casts them to integers."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        known = observed.get_value() if hasattr(observed, "get_value") else observed
        if known is not None and not isinstance(known, pt.TensorVariable):
            try:
                values = np.ma.asarray(known, float).filled(np.nan)
            except (TypeError, ValueError) as error:
                raise InputError(f"The observed values of {name!r} must be numbers.") from error
            op = cls.rv_op if isinstance(cls.rv_op, FamilyRV) else cls._op_of(*args, **kwargs)
            if op.ndim_supp and values.shape[-1:] != op.response_shape:
                raise InputError(
                    f"The last axis of observed {name!r} must be a pair, or as long as there are "
                    f"responses: {values.shape}."
                )
            # NaN is PyMC's mark for a value to impute.
            bad = ((values < 0) | (values != np.floor(values)) | np.isinf(values)) & ~np.isnan(
                values
            )
            if bad.any():
                at = tuple(map(int, np.argwhere(bad)[0]))
                raise InputError(
                    f"Observed {name!r} has {values[at]} at position {at}. A count must be a whole "
                    "number that is not negative."
                )
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def _op_of(cls, *args: Any, **kwargs: Any) -> Any:
        """The random variable Op of a distribution whose arguments decide its family."""
        names = inspect.signature(cls.dist).parameters
        return cls.dist(*args, **{n: v for n, v in kwargs.items() if n in names}).owner.op

    @classmethod
    def _dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        # A Python float would otherwise become float32 wherever that loses nothing but its type.
        cast = [pt.cast(pt.as_tensor_variable(value), "float64") for value in parameters]
        return Discrete.dist.__func__(cls, cast, **kwargs)


Discrete.register(FamilyRV)
