"""What a family is: a record of its mathematics, around one of the `kernels`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from importlib import import_module
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from bayescount.errors import InputError
from bayescount.families.kernels.loops import (
    HESSIAN,
    Kernel,
    Rows,
    blank_rows,
    loop_over,
    short_loop_over,
)
from bayescount.families.response import ResponseType
from bayescount.support.compilation import STACK_SIDE, Array, joining

Link = Literal["identity", "log", "logit", "atanh"]

#: The upper bound of a parameter whose range excludes 1.
BELOW_ONE = 1 - 1e-6
#: The value of `Family.rates` for the form that random effects need, in which no bound depends on
#: the rates. That form has the same kernel.
WITH_GROUPS = "groups"
#: The least that an endemic and an epidemic part are taken to add up to. 1/μ² is then a float.
LEAST_MEAN = 1e-100


@dataclass(frozen=True)
class Parameter:
    """A parameter other than a response's own rate."""

    name: str
    #: The link function, if the parameter is given a formula. None if it cannot have one.
    link: Link | None
    lower: float
    upper: float
    #: What it means when the estimate lies on the lower bound.
    at_lower: str = ""
    #: The default prior: a key of `bayes.priors.DEFAULTS`.
    prior: str = ""
    #: Whether it is a rate, which the exposure multiplies.
    is_rate: bool = False
    #: Whether it makes the responses of a pair positively dependent.
    couples: bool = False
    #: The parameter without which this one has no effect.
    needs: str | None = None
    #: Whether it governs the zeros, so that exp(x'β) is not the mean. It is then reported first.
    of_zeros: bool = False
    #: In a family made of margins, the index of the response that the parameter belongs to.
    response: int | None = None
    #: What it means when the estimate lies on the upper bound.
    at_upper: str = "the tail is heavier than this family can express"
    #: The value at which the family reduces to a simpler one.
    neutral: float = 0.0
    #: Whether it is the epidemic part of the mean of its `response`: see `families.epidemic`.
    is_epidemic: bool = False


class Constraint(NamedTuple):
    """A bound on one parameter that depends on others, and so differs from row to row."""

    parameter: str
    #: +1 for upper bounds, -1 for lower bounds.
    side: int
    #: (*the arguments before the parameter) -> its bounds. Must work on jets and tensors too.
    bounds: Callable[..., Sequence[Any]]
    text: str
    #: The fields of the parameter that keep it within the bounds, whatever the other arguments.
    for_any_rates: Mapping[str, Any] = {}
    #: What to tell the user if the constraint is active at the estimate.
    advice: str = ""
    #: The positions of any later arguments that `bounds` takes, after those before the parameter.
    also_reads: tuple[int, ...] = ()


class Start(NamedTuple):
    """A starting point: each response's rate as a share of its mean, then the other parameters."""

    shares: Sequence[float] | Array
    others: Sequence[float] | Array


class Sample(NamedTuple):
    """What starting values are made from: counts and rough means (n, R), and row shares (n,)."""

    y: Array
    mu: Array
    share: Array
    #: The number of observations, and of coefficients behind each response's means.
    size: float
    coefficients: Array

    def average(self, values: Array) -> Any:
        """The weighted mean over rows."""
        return self.share @ values


class Variance(NamedTuple):
    """A variance formula, in pieces that a wrapper can build on."""

    expression: str
    remarks: tuple[str, ...] = ()
    #: The subscript of a response, if there are several.
    subscript: str = ""

    def statement(self, symbol: str | None = None) -> str:
        """The formula as text, such as "Var Y = μ". A `symbol` replaces "Var Y"."""
        first = (
            [f"{symbol or f'Var Y{self.subscript}'} = {self.expression}"] if self.expression else []
        )
        return ", ".join([*first, *self.remarks])


class Moments(NamedTuple):
    """Means and covariances, as functions of the arguments."""

    #: (*arguments) -> one mean per response. Must also work on jets.
    mean: Callable[..., Sequence[Any]]
    #: (*arguments) -> the covariance matrix, as nested sequences of columns.
    covariance: Callable[..., Sequence[Sequence[Array]]]
    formula: Variance
    #: (*arguments) -> one variance per response, for when the covariances are costly to compute.
    variances: Callable[..., Sequence[Array]] | None = None


class Distribution(NamedTuple):
    """What a distribution offers beyond its kernel."""

    #: (generator, *arguments) -> one column of draws per response.
    draw: Callable[..., Sequence[Array]]
    #: (generator, *arguments) -> draws given that the count is positive, for hurdles.
    draw_positive: Callable[..., Array] | None = None
    #: (response, largest count, *arguments) -> that response's marginal pmf (n, largest + 1).
    #: A family with one response can leave it out.
    margin: Callable[..., Array] | None = None
    #: (family, y, arguments) -> expected values of the latent variables given y, by name.
    latent: Callable[["Family", Array, Array], dict[str, Array]] | None = None
    #: A kernel for a tail probability, quicker than summing the pmf: see `tails.sums.smaller_tail`.
    tail: Kernel | None = None
    #: Whether it is closed under binomial thinning: keeping each event with probability c only
    #: multiplies the mean by c.
    thins: bool = False


class Starts(NamedTuple):
    """The starting values of the search for a maximum."""

    #: Gives the usual starting points, with the best guess first.
    ordinary: Callable[[Sample], list[Start]]
    #: The start of the published procedure, where it is not the first ordinary one.
    published: Callable[[Sample], list[Start]] | None = None
    #: Whether every start is worth running, because the likelihood can have several maxima.
    multimodal: bool = False


class Key(NamedTuple):
    """The arguments of `get_family` that give a family back."""

    name: str
    rates: str
    levels: tuple[str, ...]
    responses: int
    ends: tuple[float, float]
    censored: bool
    epidemic: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution for one or more responses, with all that fitting and prediction need."""

    name: str
    title: str
    kernel: Kernel
    moments: Moments
    #: None for a quasi family, which states only its moments.
    distribution: Distribution | None
    starts: Starts
    responses: int = 1
    #: The link from a response's argument to its linear predictor. With "log", it is a rate.
    response_link: Link = "identity"
    response_type: ResponseType = field(default_factory=ResponseType)
    #: The parameters besides the responses' own, in the order of the kernel's arguments.
    parameters: tuple[Parameter, ...] = ()
    #: Families that are special cases, with the parameters that are neutral or fixed in them.
    nests: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    #: The parameterisation of the rates: "component", "total" or `WITH_GROUPS`.
    rates: str = "component"
    #: Makes the loop over rows from the loops of the parts, which are then compiled only once
    #: for all their combinations. Such a family has no kernel of its own.
    assemble: Callable[[], Callable[..., None]] | None = None
    #: The positions of the responses that have an epidemic part. Those are the last arguments.
    epidemic: tuple[int, ...] = ()

    @property
    def has_log_ratios(self) -> bool:
        """Whether a response's coefficients are logs of rate ratios or of odds ratios."""
        return self.name != "ordered_probit"

    @property
    def takes_log_means(self) -> bool:
        """Whether a response's argument is the log of a count's mean, before any zero part."""
        is_log = self.response_link == "identity" and self.response_type.has_rates
        return is_log and not self.epidemic

    @property
    def size(self) -> int:
        """The number of kernel arguments."""
        return self.responses + len(self.parameters)

    @property
    def key(self) -> Key:
        """The arguments of `get_family` that give this family."""
        own = self.response_type
        observed = own.ends, own.is_censored
        return Key(self.name, self.rates, own.levels, self.responses, *observed, self.epidemic)

    @property
    def symbol(self) -> str:
        """The name under which the family's compiled loops are cached."""
        name = f"{self.name}_{self.responses}"
        if self.response_type.is_partly_observed:
            name += str((self.key.ends, self.key.censored))
        name += "".join(f"_epidemic{response}" for response in self.epidemic)
        if not name.isidentifier():
            name = "family_" + sha256(name.encode()).hexdigest()[:16]
        return f"{name}_{'component' if self.rates == WITH_GROUPS else self.rates}"

    @property
    def removable(self) -> set[str]:
        """The parameters at whose neutral value the family reduces to a simpler one."""
        return {name for zeroed in self.nests.values() for name in zeroed}

    def require_distribution(self, what: str) -> Distribution:
        """The family's distribution. For a quasi family, raise an error about `what`."""
        if self.distribution is None:
            raise InputError(
                f"{what} needs a distribution, and {self.name} states only a mean and a variance. "
                "For overdispersed counts, gp has the same variance, and nb is the usual choice."
            )
        return self.distribution

    def position_of(self, name: str) -> int:
        """The position of a named parameter among the kernel's arguments."""
        return self.responses + [parameter.name for parameter in self.parameters].index(name)

    def combined(self, *arguments: Any) -> list[Any]:
        """The arguments of the family without epidemic parts, which are added to the rates.

        They may be arrays, jets or tensors.
        """
        inner = list(arguments[: len(arguments) - len(self.epidemic)])
        for response, part in zip(self.epidemic, arguments[len(inner) :], strict=True):
            if self.response_link == "log":  # the argument is the rate itself
                inner[response] = inner[response] + part
            else:
                inner[response] = np.log(np.exp(inner[response]) + part + LEAST_MEAN)
        return inner

    def bounds_of(self, constraint: Constraint, columns: Any) -> Sequence[Any]:
        """A constraint's bounds in each row, from argument columns that are found by position."""
        read = (*range(self.position_of(constraint.parameter)), *constraint.also_reads)
        return constraint.bounds(*(columns[position] for position in read))

    def slack(
        self, columns: Sequence[Any] | Array, constraints: Sequence[Constraint] | None = None
    ) -> list[Any]:
        """Each row's distance inside each bound of some constraints, by default of all."""
        return [
            constraint.side * (bound - columns[self.position_of(constraint.parameter)])
            for constraint in (self.constraints if constraints is None else constraints)
            for bound in self.bounds_of(constraint, columns)
        ]

    def constraints_on(self, position: int) -> list[Constraint]:
        """The constraints on the argument at a position: at most a lower and an upper one."""
        return [each for each in self.constraints if self.position_of(each.parameter) == position]

    def for_any_rates(self) -> "Family":
        """The form whose parameters have ranges that keep every constraint, at any rates."""
        changes = {each.parameter: each.for_any_rates for each in self.constraints}
        parameters = tuple(replace(p, **changes.get(p.name, {})) for p in self.parameters)
        return replace(self, parameters=parameters, constraints=(), rates=WITH_GROUPS)

    def variances(self, *arguments: Array) -> Array:
        """Each response's variance in each row, of shape (R, n)."""
        if self.moments.variances:
            return np.array(self.moments.variances(*arguments))
        return np.array(self.moments.covariance(*arguments)).diagonal().T

    def __reduce__(self) -> tuple[Any, ...]:
        """Kernels are closures, so a pickle holds the key by which the registry finds them."""
        return _look_up, self.key

    @property
    def is_staged(self) -> bool:
        """Whether `compile` can give a loop of the order `SMOOTH`: see `kernels.staged`."""
        return hasattr(self.kernel, "loop") and self._has_lower_orders

    @property
    def _has_lower_orders(self) -> bool:
        """Whether a loop can skip derivatives. It needs a kernel, and room on the stack."""
        return not self.assemble and self.size <= STACK_SIDE

    def compile(self, order: int = HESSIAN) -> Any:
        """The kernel compiled into a loop over rows: ``loop(y, p, logp, g, h)``.

        The arrays are contiguous, and no wider than the family's counts and arguments.
        A lower order gives a quicker loop, which need not fill the higher derivatives.
        """
        if not self._has_lower_orders:
            order = HESSIAN
        if order not in self._loops:
            self._loops[order] = self._new_loop(order)
        return self._loops[order]

    @cached_property
    def _loops(self) -> dict[int, Any]:
        return {}

    def _new_loop(self, order: int) -> Any:
        if self.assemble:
            return joining(self.assemble(), self.symbol)
        if staged := getattr(self.kernel, "loop", None):
            return staged(f"{self.symbol}_{order}", order)
        if order == HESSIAN:
            return loop_over(self.kernel, self.symbol)
        return short_loop_over(self.kernel, f"{self.symbol}_{order}", self.size, order)

    def evaluate(self, y: Array, arguments: Array) -> Rows:
        """Log-probabilities and their derivatives for counts (n, R) and arguments (n, K)."""
        n, size = arguments.shape
        rows = Rows(*blank_rows(n, size))
        self.compile()(
            np.ascontiguousarray(y, float), np.ascontiguousarray(arguments, float), *rows
        )
        return rows

    def logpmf(self, y: Array, arguments: Array) -> Array:
        """Log-probabilities alone, without holding every row's derivatives."""
        step = 16_384
        pieces = [
            self.evaluate(y[i : i + step], arguments[i : i + step]).logp
            for i in range(0, len(y), step)
        ]
        return np.concatenate(pieces)

    def pmf_at(self, outcomes: Array, arguments: Array) -> Array:
        """The probability (n, m) of each of m outcomes in each of n rows."""
        y = np.tile(outcomes, (len(arguments), 1))
        logp = self.logpmf(y, np.repeat(arguments, len(outcomes), axis=0))
        return np.exp(logp).reshape(len(arguments), -1)

    def marginal_pmf(self, response: int, largest: int, arguments: Array) -> Array:
        """One response's probabilities of 0, 1, ..., `largest` in each row."""
        margin = self.require_distribution("A probability").margin
        if margin is not None:
            return margin(response, largest, *arguments.T)
        return self.pmf_at(np.arange(largest + 1.0)[:, None], arguments)

    def sample(self, generator: np.random.Generator, arguments: Array) -> Array:
        """One random outcome (n, R) for each row of arguments."""
        distribution = self.require_distribution("Drawing new counts")
        with np.errstate(over="ignore", invalid="ignore"):
            return np.column_stack(distribution.draw(generator, *arguments.T))


def _look_up(*key: Any) -> Family:
    return cast(Family, import_module("bayescount.families").get_family(*key))
