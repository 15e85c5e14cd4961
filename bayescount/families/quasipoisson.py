"""Wedderburn's (1974) quasi-Poisson: E Y = μ and Var Y = φμ/w, for any outcome of 0 or more.

There is no distribution. The kernel is minus half the Poisson deviance, y ln(μ/y) - (μ - y), whose
maximum solves the Poisson score equations.
"""

import math
from dataclasses import replace

from bayescount.families.base import Variance
from bayescount.families.poisson import POISSON
from bayescount.families.response import ResponseType
from bayescount.support.compilation import Array, jitable


@jitable
def kernel(y: Array, p: Array, g: Array, h: Array) -> float:
    mu = math.exp(p[0])
    g[0] = y[0] - mu
    h[0, 0] = -mu
    return y[0] - mu + (y[0] * (p[0] - math.log(y[0])) if y[0] > 0 else 0.0)


QUASIPOISSON = replace(
    POISSON,
    name="quasipoisson",
    title="quasi-Poisson",
    kernel=kernel,
    moments=POISSON.moments._replace(formula=Variance("φμ / weight")),
    distribution=None,
    response_type=ResponseType("quasi"),
)
