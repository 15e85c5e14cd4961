"""The Poisson family, and the pieces of it that other families build on."""

import numpy as np

from bayescount.families.base import Distribution, Family, Moments, Start, Starts, Variance
from bayescount.families.kernels.elementary import exp
from bayescount.families.kernels.staged import Stages, log_factorial
from bayescount.support.compilation import Array, jitable

# A wide prior can ask for rates beyond any integer type. Draws are capped far above real counts.
LARGEST_RATE = 1e15


@jitable
def times_count(y: float, eta: float) -> float:
    """ln μ^y for μ = exp(η), which is 0 at y = 0 even if μ = 0."""
    return y * eta if y > 0 else 0.0


@jitable
def log_power(y: float, eta: float) -> float:
    """ln(μ^y / y!)."""
    return times_count(y, eta) - log_factorial(y)


@jitable
def _without_factorial(y: Array, p: Array, g: Array, h: Array) -> float:
    mu = exp(p[0])
    g[0] = y[0] - mu
    h[0, 0] = -mu
    return times_count(y[0], p[0]) - mu


kernel = Stages(_without_factorial, counts=1, size=1).kernel()


def draw_poisson(generator: np.random.Generator, rate: Array) -> Array:
    """Poisson draws at any rate."""
    return generator.poisson(np.fmin(rate, LARGEST_RATE))


def _draw_positive(generator: np.random.Generator, eta: Array) -> Array:
    """Place the first event of the process, given that there is one; then count the rest."""
    mu = np.exp(eta)
    used = -np.log1p(generator.random(mu.shape) * np.expm1(-mu))
    return 1 + draw_poisson(generator, np.maximum(mu - used, 0))


POISSON = Family(
    name="poisson",
    title="Poisson",
    kernel=kernel,
    moments=Moments(
        mean=lambda eta: [np.exp(eta)],
        covariance=lambda eta: [[np.exp(eta)]],
        formula=Variance("μ"),
    ),
    distribution=Distribution(
        lambda generator, eta: [draw_poisson(generator, np.exp(eta))], _draw_positive, thins=True
    ),
    starts=Starts(lambda sample: [Start([1.0], [])]),
)
