"""Rules that sum a smooth function over a long run of whole numbers from a few of its values.

    Σ_{k=0..N-1} f(k) ≈ Σⱼ wⱼ f(kⱼ),     N = 2^level

This is Gauss's rule for sums, with its nodes rounded so that a pmf can be evaluated at them. The
weights make it exact for polynomials of degree below `POINTS`.
"""

import numpy as np

from bayescount.support.compilation import Array

#: A run of up to 2^EXACT_LEVEL numbers is summed term by term.
EXACT_LEVEL = 4
POINTS = 2**EXACT_LEVEL
LEVELS = 53


def _rule(length: int) -> tuple[Array, Array]:
    """Nodes and weights, from the polynomials that are orthogonal on 0, ..., length - 1."""
    if length <= POINTS:
        return np.arange(float(POINTS)), np.ones(POINTS)
    # With the run scaled to (-1, 1) they obey x·Pₙ = bₙ₊₁Pₙ₊₁ + bₙPₙ₋₁.
    n = np.arange(POINTS)
    b = n * np.sqrt((1 - (n / length) ** 2) / np.abs(4 * n**2 - 1))
    zeros = np.linalg.eigvalsh(np.diag(b[1:], -1))
    nodes = np.rint((length * zeros + length - 1) / 2)

    x = (2 * nodes + 1 - length) / length
    polynomials = [np.ones(POINTS), x / b[1]]
    for k in range(1, POINTS - 1):
        polynomials.append((x * polynomials[k] - b[k] * polynomials[k - 1]) / b[k + 1])
    sums = np.where(n == 0, float(length), 0)  # all but the constant sum to 0
    return nodes, np.linalg.solve(polynomials, sums)


_RULES = [_rule(2**level) for level in range(LEVELS)]
#: The rules, one row for each level. A run shorter than `POINTS` uses only the first entries.
NODES = np.array([nodes for nodes, _ in _RULES])
WEIGHTS = np.array([weights for _, weights in _RULES])
