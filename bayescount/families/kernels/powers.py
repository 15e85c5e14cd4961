"""The logarithms of μ^y and of μ^y / y!, which many pmfs have as a factor."""

from bayescount.families.kernels.staged import log_factorial
from bayescount.support.compilation import jitable


@jitable
def times_count(y: float, eta: float) -> float:
    """yη, which is ln μ^y for μ = exp(η). It is 0 at y = 0, even if μ = 0 and so η = -inf."""
    return y * eta if y > 0 else 0.0


@jitable
def log_power(y: float, eta: float) -> float:
    """ln(μ^y / y!), for μ = exp(η)."""
    return times_count(y, eta) - log_factorial(y)
