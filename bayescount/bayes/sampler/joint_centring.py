"""`centring` for a model with a map, where neighbours tie all effects together.

The effects are b = Rx, where x holds each u of an ordinary grouping, and the v and u of a map. With
the log-likelihood about a'b - b'Ab/2, x is about normal, with the precision H = P + R'AR and the
constraints of the map. One sparse factor LSL' of that system gives

    x = L⁻ᵀS(y + w),    y = L⁻¹R'a,

where w is z, but for the multipliers' entries, which `Factor.correlate_noise` solves for. Those are
standard normal if z is, and are given that density, since x has fewer dimensions than z.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayescount.latent.sparse.loops import loops
from bayescount.support.compilation import Array, joining


class JointCentring(NamedTuple):
    """The arrays that the passes work from. The first six are the factor's `Pattern`."""

    starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    row_places: Array
    signs: Array
    #: The system's values where R and the coefficients of the prior precision are 0.
    prior: Array
    #: A row for each entry of P that has such a coefficient: its place in the system, the
    #: coefficient's place after the roots, and its two x. And the entry without its coefficient.
    varying: Array
    varying_entries: Array
    #: A row for each entry of R: its b, its x, and which of the roots' entries it is.
    loadings: Array
    #: A row for each term of R'AR: its place in the system and two entries of the roots. And its A.
    terms: Array
    information: Array
    #: Each a where all coefficients are 0, and the sparse entries of how it falls with them.
    pulls: Array
    falls: Array
    rates: Array


def _subtract_outer(starts: Array, rows: Array, left: Array, right: Array, out: Array) -> None:
    """out -= left · right', within the pattern."""
    for j in range(len(right)):
        for at in range(starts[j], starts[j + 1]):
            out[at] -= left[rows[at]] * right[j]


def _prior_slopes(c: JointCentring, prior: Array, x: Array) -> Array:
    """-Px, for an x whose multipliers do not count."""
    slopes = np.zeros(len(x))
    for j in range(len(x)):
        for at in range(c.starts[j], c.starts[j + 1]):
            i = c.rows[at]
            if prior[at] != 0 and c.signs[i] + c.signs[j] > 0:
                slopes[i] -= prior[at] * x[j]
                slopes[j] -= prior[at] * x[i] * (i != j)
    return slopes


joining(_subtract_outer, "subtract_outer")
joining(_prior_slopes, "prior_slopes")


@cache
def passes() -> tuple[Any, Any]:
    """The forward and the backward pass."""
    _, factor, pull_back, solve, solve_back = loops()

    def forward(c: JointCentring, roots: Array, z: Array, values: Array) -> tuple[float, Any]:
        """Write the effects to the end of `values`. Gives their log prior with the log Jacobian."""
        size, first = len(c.signs), len(values) - len(c.pulls)
        prior, pulls = c.prior.copy(), c.pulls.copy()
        for t in range(len(c.varying)):
            prior[c.varying[t, 0]] += c.varying_entries[t] * roots[c.varying[t, 1]]
        lower = prior.copy()
        for t in range(len(c.terms)):
            lower[c.terms[t, 0]] += c.information[t] * roots[c.terms[t, 1]] * roots[c.terms[t, 2]]
        for t in range(len(c.falls)):
            pulls[c.falls[t, 0]] -= c.rates[t] * values[c.falls[t, 1]]
        y, w, x = np.zeros(size), np.zeros(size), np.zeros(size)
        every, is_multiplier, taken = np.ones(size), np.zeros(size), 0
        is_definite = factor(*c[:6], lower, np.empty(size))
        for t in range(len(c.loadings)):
            y[c.loadings[t, 1]] += roots[c.loadings[t, 2]] * pulls[c.loadings[t, 0]]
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
            values[first + c.loadings[t, 0]] += roots[c.loadings[t, 2]] * x[c.loadings[t, 1]]
        by_x, total = _prior_slopes(c, prior, x), 0.0 if is_definite else -math.inf
        for j in range(size):
            total += (x[j] * by_x[j] - is_multiplier[j] * w[j] ** 2) / 2
            total -= math.log(abs(lower[c.starts[j]]))
        return total, (lower, pulls, y, w, x, by_x, every, is_multiplier)

    def backward(
        c: JointCentring, roots: Array, kept: Any, by_values: Array, by_roots: Array
    ) -> Array:
        """The chain rule through `forward`, from what it kept. Gives the derivatives in z."""
        lower, pulls, y, w, x, by_x, every, is_multiplier = kept
        size, first = len(x), len(by_values) - len(pulls)
        for t in range(len(c.loadings)):
            effect, own, entry = c.loadings[t, 0], c.loadings[t, 1], c.loadings[t, 2]
            by_x[own] += roots[entry] * by_values[first + effect]
            by_roots[entry] += x[own] * by_values[first + effect]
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
        pull_back(*c[:6], lower, by_lower, np.empty(size))

        for t in range(len(c.terms)):
            place, one, other = c.terms[t, 0], c.terms[t, 1], c.terms[t, 2]
            by_roots[one] += by_lower[place] * c.information[t] * roots[other]
            by_roots[other] += by_lower[place] * c.information[t] * roots[one]
        for t in range(len(c.varying)):
            place, coefficient = c.varying[t, 0], c.varying[t, 1]
            i, j = c.varying[t, 2], c.varying[t, 3]
            of_density = -x[i] * x[j] * (0.5 if i == j else 1.0)
            by_roots[coefficient] += c.varying_entries[t] * (by_lower[place] + of_density)
        by_pulls = np.zeros(len(pulls))
        for t in range(len(c.loadings)):
            effect, own, entry = c.loadings[t, 0], c.loadings[t, 1], c.loadings[t, 2]
            by_pulls[effect] += roots[entry] * by_y[own]
            by_roots[entry] += pulls[effect] * by_y[own]
        for t in range(len(c.falls)):
            by_values[c.falls[t, 1]] -= c.rates[t] * by_pulls[c.falls[t, 0]]
        return by_z[:taken].copy()

    return joining(forward, "joint_forward"), joining(backward, "joint_backward")
