"""Partial non-centring for structured latent terms, whose levels depend on one another.

`centring` works level by level. Here all the random effects are transformed together. They are b =
Rx, where x holds every component of every term, and is a GMRF with the prior precision Q. With the
log-likelihood about a'b - b'Ab/2, x is about normal, with the precision H = Q + R'AR and any
sum-to-zero constraints of the components. One sparse factorisation LSL' of that system, in which
each constraint has a Lagrange multiplier, gives

    x = L⁻ᵀS(y + w),    y = L⁻¹R'a.

w is z, except for the multipliers' entries, which are solved for as in `Factor.correlate_noise`.
Those entries are standard normal if z is, and are given that density, since x has fewer dimensions
than z.

The *inputs* are all that depends on the terms' parameters: the distinct entries of R, and then the
coefficients of Q. In the backward pass, a name by_x holds the gradient in x.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayescount.latent.sparse.loops import loops
from bayescount.latent.sparse.system import Pattern
from bayescount.support.compilation import Array, jitable, joining

#: How many of `JointCentring`'s fields make up the `Pattern` of the Cholesky factor.
_PATTERN_FIELDS = len(Pattern._fields)
#: The columns of `JointCentring.varying`: an entry's place in the system, the input that is its
#: coefficient, and its row and its column in Q.
VARYING_PLACE, VARYING_INPUT, VARYING_ROW, VARYING_COLUMN = range(4)
#: The columns of `JointCentring.loadings`: an entry's row (of b) and column (of x) in R, and the
#: input that is its value.
LOADING_EFFECT, LOADING_LATENT, LOADING_INPUT = range(3)
#: The columns of `JointCentring.products`: a product's place in the system, and its two inputs.
PRODUCT_PLACE, PRODUCT_LEFT, PRODUCT_RIGHT = range(3)
#: The columns of `JointCentring.coupled`: an effect, and the coefficient that its a moves with.
COUPLED_EFFECT, COUPLED_SOURCE = range(2)


class JointCentring(NamedTuple):
    """The arrays that the passes work from. They begin with the Cholesky factor's `Pattern`."""

    starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    row_places: Array
    signs: Array
    #: The system's values where all inputs are 0.
    prior: Array
    #: A row for each entry of Q that depends on parameters.
    varying: Array
    #: Each of the varying entries of Q, without its coefficient.
    varying_entries: Array
    #: A row for each entry of R.
    loadings: Array
    #: A row for each of the products that add up to R'AR.
    products: Array
    #: The entry of A in each product.
    information: Array
    #: Each precision-weighted mean a, where all regression coefficients are 0.
    weighted_means: Array
    #: A row for each nonzero entry of the information between effects and coefficients.
    coupled: Array
    #: The values of the coupled entries: how fast a falls as the coefficient rises.
    couplings: Array


@jitable
def _loading(loadings: Array, t: int) -> tuple[int, int, int]:
    """The effect, the element of x and the input of one entry of R."""
    return loadings[t, LOADING_EFFECT], loadings[t, LOADING_LATENT], loadings[t, LOADING_INPUT]


def _subtract_outer(starts: Array, rows: Array, left: Array, right: Array, out: Array) -> None:
    """out -= left · right', within the pattern."""
    for j in range(len(right)):
        for at in range(starts[j], starts[j + 1]):
            out[at] -= left[rows[at]] * right[j]


def _prior_gradient(c: JointCentring, prior: Array, x: Array) -> Array:
    """-Qx, the gradient of the log prior. The multipliers' entries of x are left out."""
    gradient = np.zeros(len(x))
    for j in range(len(x)):
        for at in range(c.starts[j], c.starts[j + 1]):
            i = c.rows[at]
            if prior[at] != 0 and c.signs[i] + c.signs[j] > 0:
                gradient[i] -= prior[at] * x[j]
                gradient[j] -= prior[at] * x[i] * (i != j)
    return gradient


joining(_subtract_outer, "subtract_outer")
joining(_prior_gradient, "prior_gradient")


@cache
def passes() -> tuple[Any, Any]:
    """The forward and the backward pass."""
    _, factor, pull_back, solve, solve_back = loops()

    def forward(c: JointCentring, inputs: Array, z: Array, values: Array) -> tuple[float, Any]:
        """Write the effects to the end of `values`. Gives their log prior with the log Jacobian."""
        size, first = len(c.signs), len(values) - len(c.weighted_means)
        prior, weighted_means = c.prior.copy(), c.weighted_means.copy()
        for t in range(len(c.varying)):
            place, coefficient = c.varying[t, VARYING_PLACE], c.varying[t, VARYING_INPUT]
            prior[place] += c.varying_entries[t] * inputs[coefficient]
        lower = prior.copy()
        for t in range(len(c.products)):
            left, right = inputs[c.products[t, PRODUCT_LEFT]], inputs[c.products[t, PRODUCT_RIGHT]]
            lower[c.products[t, PRODUCT_PLACE]] += c.information[t] * left * right
        for t in range(len(c.coupled)):
            effect, source = c.coupled[t, COUPLED_EFFECT], c.coupled[t, COUPLED_SOURCE]
            weighted_means[effect] -= c.couplings[t] * values[source]
        y, w, x = np.zeros(size), np.zeros(size), np.zeros(size)
        every, is_multiplier, taken = np.ones(size), np.zeros(size), 0
        is_definite = factor(*c[:_PATTERN_FIELDS], lower, np.empty(size))
        for t in range(len(c.loadings)):
            effect, latent, entry = _loading(c.loadings, t)
            y[latent] += inputs[entry] * weighted_means[effect]
        for j in range(size):
            if c.signs[j] < 0:
                is_multiplier[j] = 1
            else:
                w[j], taken = z[taken], taken + 1
        solve(c.starts, c.rows, lower, every, y)
        solve(c.starts, c.rows, lower, is_multiplier, w)
        for j in range(size):
            x[j] = c.signs[j] * (y[j] + w[j])
        solve_back(c.starts, c.rows, lower, every, x)
        for t in range(len(c.loadings)):
            effect, latent, entry = _loading(c.loadings, t)
            values[first + effect] += inputs[entry] * x[latent]
        by_x, total = _prior_gradient(c, prior, x), 0.0 if is_definite else -math.inf
        for j in range(size):
            total += (x[j] * by_x[j] - is_multiplier[j] * w[j] ** 2) / 2
            total -= math.log(abs(lower[c.starts[j]]))
        return total, (lower, weighted_means, y, w, x, by_x, every, is_multiplier)

    def backward(
        c: JointCentring, inputs: Array, kept: Any, by_values: Array, by_inputs: Array
    ) -> Array:
        """Apply the chain rule through `forward`, from what it kept, and give the gradient in z.

        It adds to `by_inputs`, and to the parameters' part of `by_values`.
        """
        lower, weighted_means, y, w, x, by_x, every, is_multiplier = kept
        size, first = len(x), len(by_values) - len(weighted_means)
        for t in range(len(c.loadings)):
            effect, latent, entry = _loading(c.loadings, t)
            by_x[latent] += inputs[entry] * by_values[first + effect]
            by_inputs[entry] += x[latent] * by_values[first + effect]
        by_lower, by_y, by_w = np.zeros(len(lower)), np.empty(size), np.empty(size)
        solve(c.starts, c.rows, lower, every, by_x)
        _subtract_outer(c.starts, c.rows, x, by_x, by_lower)
        for j in range(size):
            by_y[j] = c.signs[j] * by_x[j]
            by_w[j] = by_y[j] - is_multiplier[j] * w[j]
            by_lower[c.starts[j]] -= 1 / lower[c.starts[j]]
        solve_back(c.starts, c.rows, lower, every, by_y)
        _subtract_outer(c.starts, c.rows, by_y, y, by_lower)
        solve_back(c.starts, c.rows, lower, is_multiplier, by_w)
        by_z, taken = np.empty(size), 0
        for j in range(size):
            if not is_multiplier[j]:
                by_z[taken], by_w[j], taken = by_w[j], 0.0, taken + 1
        _subtract_outer(c.starts, c.rows, by_w, w, by_lower)
        pull_back(*c[:_PATTERN_FIELDS], lower, by_lower, np.empty(size))

        for t in range(len(c.products)):
            place = c.products[t, PRODUCT_PLACE]
            one, other = c.products[t, PRODUCT_LEFT], c.products[t, PRODUCT_RIGHT]
            by_inputs[one] += by_lower[place] * c.information[t] * inputs[other]
            by_inputs[other] += by_lower[place] * c.information[t] * inputs[one]
        for t in range(len(c.varying)):
            place, coefficient = c.varying[t, VARYING_PLACE], c.varying[t, VARYING_INPUT]
            i, j = c.varying[t, VARYING_ROW], c.varying[t, VARYING_COLUMN]
            of_density = -x[i] * x[j] * (0.5 if i == j else 1.0)
            by_inputs[coefficient] += c.varying_entries[t] * (by_lower[place] + of_density)
        by_weighted_means = np.zeros(len(weighted_means))
        for t in range(len(c.loadings)):
            effect, latent, entry = _loading(c.loadings, t)
            by_weighted_means[effect] += inputs[entry] * by_y[latent]
            by_inputs[entry] += weighted_means[effect] * by_y[latent]
        for t in range(len(c.coupled)):
            effect, source = c.coupled[t, COUPLED_EFFECT], c.coupled[t, COUPLED_SOURCE]
            by_values[source] -= c.couplings[t] * by_weighted_means[effect]
        return by_z[:taken].copy()

    return joining(forward, "joint_forward"), joining(backward, "joint_backward")
