"""Poisson draws, on which the draws of the other families are built."""

import numpy as np

from bayescount.support.compilation import Array

#: A wide prior can ask for rates beyond any integer type. Draws are capped far above real counts.
LARGEST_RATE = 1e15


def draw_poisson(generator: np.random.Generator, rate: Array) -> Array:
    """Poisson draws, with each rate capped at `LARGEST_RATE`."""
    return generator.poisson(np.fmin(rate, LARGEST_RATE))


def draw_positive_poisson(generator: np.random.Generator, eta: Array) -> Array:
    """Draws from the zero-truncated Poisson with the rate exp(η).

    It places the first event of a Poisson process, given that there is one, and counts the rest.
    """
    mu = np.exp(eta)
    used = -np.log1p(generator.random(mu.shape) * np.expm1(-mu))
    return 1 + draw_poisson(generator, np.maximum(mu - used, 0))
