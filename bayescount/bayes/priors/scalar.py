"""One scalar prior, as plain data that PyMC turns into a density when it is needed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayescount.errors import InputError
from bayescount.support.compat import new_variable
from bayescount.support.compilation import Array

#: The names of the arguments of PyTensor's random variables, where they are worth showing.
_ARGUMENTS = {"Exponential": ("mean",), "HalfNormal": ("", "sigma"), "Gamma": ("shape", "scale")}


#: A partial correlation's share of a prior that is uniform over correlation matrices (Lewandowski,
#: Kurowicka and Joe 2009): Beta(a, a) on [-1, 1].
LKJ = "LKJ"
#: Draws of the default priors, without the wait for PyMC.
_QUICK_DRAWS: dict[str, Callable[..., Array]] = {
    "Normal": lambda generator, size, centre, scale: generator.normal(centre, scale, size),
    "HalfNormal": lambda generator, size, start, scale: (
        start + np.abs(generator.standard_normal(size)) * scale
    ),
    "Beta": lambda generator, size, a, b: generator.beta(a, b, size),
    "HalfCauchy": lambda generator, size, scale: np.abs(generator.standard_cauchy(size)) * scale,
    "Cauchy": lambda generator, size, centre, scale: (
        centre + generator.standard_cauchy(size) * scale
    ),
    "HalfStudentT": lambda generator, size, nu, scale: (
        np.abs(generator.standard_t(nu, size)) * scale
    ),
    LKJ: lambda generator, size, shape: 2 * generator.beta(shape, shape, size) - 1,
}
#: Log densities of common priors, without PyMC. The first argument is `scipy.stats`.
_QUICK_DENSITIES: dict[str, Callable[..., Array]] = {
    "Beta": lambda stats, x, a, b: stats.beta.logpdf(x, a, b),
    "Cauchy": lambda stats, x, centre, scale: stats.cauchy.logpdf(x, centre, scale),
    "Exponential": lambda stats, x, mean: stats.expon.logpdf(x, 0, mean),
    "Flat": lambda stats, x: np.zeros(x.shape),
    "HalfCauchy": lambda stats, x, scale: stats.halfcauchy.logpdf(x, 0, scale),
    "HalfNormal": lambda stats, x, start, scale: stats.halfnorm.logpdf(x, start, scale),
    "HalfStudentT": lambda stats, x, nu, scale: stats.t.logpdf(x, nu, 0, scale) + math.log(2),
    "Normal": lambda stats, x, centre, scale: stats.norm.logpdf(x, centre, scale),
    "Uniform": lambda stats, x, low, high: stats.uniform.logpdf(x, low, high - low),
    LKJ: lambda stats, x, shape: stats.beta.logpdf(x, shape, shape, -1, 2),
}
#: The priors whose last argument is a scale.
_SCALED = {"Normal", "HalfNormal", "Cauchy", "HalfCauchy", "StudentT", "HalfStudentT"}
_SCALED |= {"Exponential", "Gamma", "Laplace", "Logistic", "LogNormal"}


class Prior(NamedTuple):
    """A PyMC distribution by class name, with the arguments of its random variable."""

    name: str
    arguments: tuple[float, ...] = ()
    lower: float = -math.inf
    upper: float = math.inf
    #: The caller's own variable, where a name and numbers cannot rebuild it.
    source: Any = None
    rebuildable: bool = True

    def __str__(self) -> str:
        if self.name == FLAT.name:
            return "flat"
        if self.name == LKJ:
            return "LKJ(1)"
        names = _ARGUMENTS.get(self.name)
        values = [f"{value:.4g}" for value in self.arguments]
        shown = [f"{n}={v}" for n, v in zip(names, values, strict=True) if n] if names else values
        return f"{self.name}({', '.join(shown) if self.rebuildable else '...'})"

    @property
    def kind(self) -> "Prior":
        """This prior with its arguments blanked, as a key for code that serves any arguments."""
        return self._replace(arguments=(0.0,) * len(self.arguments))

    def variable(self, *arguments: Any) -> Any:
        """A fresh random variable, with the stored arguments or with symbolic ones."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.distributions.shape_utils import change_dist_size

        if self.source is not None:
            return change_dist_size(self.source, ())
        kind: Any = getattr(pm.distributions.continuous, self.name, None)
        if (
            not self.rebuildable
            or not isinstance(kind, type)
            or not issubclass(kind, pm.Continuous)
        ):
            raise InputError(
                f"The prior {self} could not be saved with this fit. To fit again, make a new "
                "Model with that prior."
            )
        numbers = [pt.constant(value, dtype="float64") for value in self.arguments]
        return new_variable(vars(kind)["rv_op"], *(arguments or numbers))

    def logp(self, value: Any, *arguments: Any) -> Any:
        """The log density as a graph, with the stored arguments or with symbolic ones."""
        import pymc as pm
        import pytensor.tensor as pt

        if self.name == LKJ:
            [shape] = arguments or self.arguments
            return pm.Beta.logp((value + 1) / 2, shape, shape) - pt.log(2.0)
        return pm.logp(self.variable(*arguments), value)

    def log_density(self, values: Array) -> Array:
        """The log density at an array of values within the support."""
        from scipy import stats

        if self.rebuildable and self.name in _QUICK_DENSITIES:
            return np.asarray(_QUICK_DENSITIES[self.name](stats, values, *self.arguments))
        return np.asarray(self.logp(values).eval(mode="FAST_COMPILE"))

    @property
    def has_scale(self) -> bool:
        """Whether it has a scale argument, which `widened` can multiply."""
        return self.rebuildable and self.name in _SCALED

    def widened(self, factor: float) -> "Prior":
        """This prior with its scale multiplied by a factor, if it has a scale."""
        if not self.has_scale:
            return self
        return self._replace(arguments=(*self.arguments[:-1], factor * self.arguments[-1]))

    def draw(self, generator: np.random.Generator, size: int) -> Array:
        """Independent draws from this prior."""
        if self.rebuildable and self.name in _QUICK_DRAWS:
            return np.asarray(_QUICK_DRAWS[self.name](generator, size, *self.arguments))
        import pymc as pm
        from pymc.distributions.shape_utils import change_dist_size

        kind = getattr(pm.distributions.continuous, self.name, None)
        operation: Any = getattr(kind, "rv_op", None)
        if self.rebuildable and hasattr(operation, "rng_fn"):
            return np.asarray(operation.rng_fn(generator, *map(np.array, self.arguments), (size,)))
        many = change_dist_size(self.variable(), (size,))
        return np.asarray(pm.draw(many, random_seed=generator, mode="FAST_COMPILE"))

    def draw_within(self, generator: np.random.Generator, lower: Array, upper: Array) -> Array:
        """One draw between each pair of bounds, by rejection sampling."""
        values = np.full(lower.shape, np.nan)
        for _ in range(1000):
            if not (count := int((waiting := np.isnan(values)).sum())):
                return values
            tries = self.draw(generator, count * max(1, 5000 // count)).reshape(-1, count)
            good = (tries >= lower[waiting]) & (tries <= upper[waiting])
            values[waiting] = np.where(good, tries, np.nan)[good.argmax(axis=0), range(count)]
        # So narrow a range that the prior is as good as uniform on it.
        if not np.isfinite(upper - lower)[np.isnan(values)].all():
            raise InputError(f"The prior {self} has almost no mass within its parameter's range.")
        uniform = lower + (upper - lower) * generator.random(lower.shape)
        return np.where(np.isnan(values), uniform, values)


FLAT = Prior("Flat")


def _support(variable: Any) -> list[Array]:
    """The ends of a variable's support, read from the transform that PyMC would sample it with."""
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform

    transform = _default_transform(variable.owner.op, variable)
    ends = [pt.as_tensor(np.array(end)) for end in (-1e300, 1e300)]
    if transform is not None:
        ends = [transform.backward(end, *variable.owner.inputs) for end in ends]
    with np.errstate(all="ignore"):
        values = np.sort(np.broadcast_arrays(*(e.eval(mode="FAST_COMPILE") for e in ends)), axis=0)
    return list(np.where(np.abs(values) >= 1e300, np.copysign(np.inf, values), values))


def from_pymc(key: str, variable: Any, size: int) -> list[Prior]:
    """The caller's prior for `size` parameters, as one scalar prior each."""
    if isinstance(variable, str) and variable == "flat":
        return [FLAT] * size
    import pymc as pm
    from pymc.pytensorf import rvs_in_graph

    operation: Any = getattr(getattr(variable, "owner", None), "op", None)
    if not hasattr(operation, "ndim_supp") or operation.ndim_supp or "float" not in variable.dtype:
        raise InputError(
            f"The prior for {key} must be 'flat' or a continuous, univariate PyMC distribution, "
            "such as pm.Normal.dist(0, 1)."
        )
    kinds = vars(pm.distributions.continuous).items()
    name = next((n for n, kind in kinds if getattr(kind, "rv_type", None) is type(operation)), None)
    parameters = operation.dist_params(variable.owner) if name else []
    if rvs_in_graph(parameters):
        raise InputError(
            f"The prior for {key} depends on another random variable. Build a hierarchical model "
            "in PyMC, with bayescount.distributions."
        )
    values = [p.eval(mode="FAST_COMPILE") for p in parameters]
    try:
        columns = [
            np.broadcast_to(value, size).tolist() for value in [*_support(variable), *values]
        ]
    except ValueError as error:
        raise InputError(f"The prior for {key} must be a scalar, or have length {size}.") from error
    if name is None:
        if variable.ndim:
            raise InputError(f"This kind of prior for {key} must be a scalar.")
        label = getattr(operation, "_print_name", ["Custom"])[0]
        return [Prior(label, (), columns[0][0], columns[1][0], variable, False)] * size
    if name in ("Flat", "HalfFlat"):
        return [Prior("Flat", (), lower) for lower in columns[0]]
    return [Prior(name, tuple(rest), low, high) for low, high, *rest in zip(*columns, strict=True)]
