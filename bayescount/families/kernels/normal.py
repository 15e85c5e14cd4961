"""The standard normal distribution in compiled code, accurate far into both tails."""

import math

from bayescount.support.compilation import jitable

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
#: Below this x, the erfc in Φ(x) underflows.
_FAR = -35.0


@jitable
def log_density(x: float) -> float:
    return -0.5 * x * x - _LOG_ROOT_TWO_PI


@jitable
def _cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@jitable
def _far_mills(x: float) -> float:
    """Φ(x)/φ(x) by its asymptotic series."""
    r = 1 / (x * x)
    return (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r))))) / -x


@jitable
def log_cdf(x: float) -> float:
    """ln Φ(x)."""
    if x > 0:
        return math.log1p(-_cdf(-x))
    return math.log(_cdf(x)) if x > _FAR else log_density(x) + math.log(_far_mills(x))


@jitable
def log_between(low: float, high: float) -> float:
    """ln(Φ(high) - Φ(low)), taken on the nearer tail."""
    near, far = (high, low) if low + high < 0 else (-low, -high)
    if near > 0:
        return math.log1p(-_cdf(-near) - _cdf(far))
    if near > _FAR + 2:
        return math.log(_cdf(near) - _cdf(far))
    return log_cdf(near) + math.log(-math.expm1(log_cdf(far) - log_cdf(near)))


@jitable
def between_times(low: float, high: float, log_factor: float) -> float:
    """(Φ(high) - Φ(low))·exp(log_factor), without a logarithm unless one would underflow."""
    near, far = (high, low) if low + high < 0 else (-low, -high)
    if near > _FAR + 2 and log_factor < 600:
        return (_cdf(near) - _cdf(far)) * math.exp(log_factor)
    return math.exp(log_between(low, high) + log_factor)


@jitable
def score(logp: float) -> tuple[float, float]:
    """The normal score z with ln Φ(z) = logp, and dz/dlogp, which is Φ(z)/φ(z).

    Hastings's approximation (Abramowitz and Stegun 26.2.23) is good to 4.5e-4, and each of Halley's
    steps cubes that.
    """
    is_upper = logp > -math.log(2)
    smaller = math.log(-math.expm1(logp)) if is_upper else logp
    t = math.sqrt(-2 * smaller)
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    if z > -4:  # the series of Φ⁻¹ about this point is exact to rounding, at half the cost
        u = (math.exp(smaller) - _cdf(z)) * math.exp(-log_density(z))
        z += u * (1 + u * (z / 2 + u * ((1 + 2 * z * z) / 6 + u * z * (7 + 6 * z * z) / 24)))
    else:
        for _ in range(2):
            log_cdf_z = log_cdf(z)
            mills = math.exp(log_cdf_z - log_density(z)) if z > _FAR else _far_mills(z)
            residual = smaller - log_cdf_z
            z += residual * mills / (1 - residual * (1 + z * mills) / 2)
    if is_upper:
        return -z, math.exp(logp - log_density(z))
    return z, math.exp(logp - log_density(z)) if z > _FAR else _far_mills(z)
