"""The Poisson family. It is the simplest, and the others follow its pattern.

With the log link, the mean is μ = exp(η), where η is the linear predictor. For one count y:

    pmf              P(y) = μ^y exp(-μ) / y!
    log-likelihood   ℓ = yη - μ - ln y!
    score            ∂ℓ/∂η = y - μ
    Hessian          ∂²ℓ/∂η² = -μ

A family has two parts. Its *kernel* computes those last three for one row, and is all that the
estimators need: they sum over the rows, and apply the chain rule from η to the coefficients. Its
`Family` record adds the moments, a way to draw counts, and starting values.
"""

import numpy as np

from bayescount.families.base import Distribution, Family, Moments, Start, Starts, Variance
from bayescount.families.draws import draw_poisson, draw_positive_poisson
from bayescount.families.kernels.elementary import exp
from bayescount.families.kernels.powers import times_count
from bayescount.families.kernels.staged import with_log_factorial
from bayescount.support.compilation import Array, jitable


@jitable  # Numba may compile it
def _log_likelihood(y: Array, p: Array, g: Array, h: Array) -> float:
    """Return yη - μ for one row, and write the score to `g` and the Hessian to `h`.

    `y` holds the row's counts and `p` its parameters, of which the Poisson has one each. The term
    -ln y! has no parameter in it, and `with_log_factorial` adds it below.
    """
    count, eta = y[0], p[0]
    mu = exp(eta)
    g[0] = count - mu
    h[0, 0] = -mu
    return times_count(count, eta) - mu


POISSON = Family(
    name="poisson",
    title="Poisson",
    kernel=with_log_factorial(_log_likelihood, size=1),
    # A family can have several responses, so the means are a list and the covariance a matrix.
    moments=Moments(
        mean=lambda eta: [np.exp(eta)],
        covariance=lambda eta: [[np.exp(eta)]],
        formula=Variance("μ"),
    ),
    distribution=Distribution(
        draw=lambda generator, eta: [draw_poisson(generator, np.exp(eta))],
        draw_positive=draw_positive_poisson,
        thins=True,
    ),
    # One starting point: the rate is the whole of the mean, and there is no other parameter.
    starts=Starts(lambda sample: [Start(shares=[1.0], others=[])]),
)
