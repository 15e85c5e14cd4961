"""The curvature H of a part's effects where some lie on a map, as one sparse factor.

It answers to the same calls as `precision.Precision`.
"""

import numpy as np
from scipy.sparse import csr_array

from bayescount.latent.sparse.system import Factor
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.parts import FieldPart
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads

_STEP = 1e-6


class FieldPrecision:
    """H = P + the sum of row blocks. Raises LinAlgError unless it is positive definite."""

    def __init__(self, part: FieldPart, row_blocks: Array) -> None:
        self.part = part
        self._values = part.prior_values + self._summed(row_blocks)
        self._factor = Factor(part.system, self._values)
        #: ln det H - ln det P, as a sum with a term for each effect.
        self.log_pivots = self._factor.log_pivots - part.prior_log_pivots
        # The anchors' terms say nothing of how flat the integrand is, so all effects share them.
        shared = self.log_pivots[part.system.anchors].sum() / part.size
        self.log_pivots[part.system.anchors] = 0
        self.log_pivots += shared
        if not np.isfinite(self.log_pivots).all():
            raise np.linalg.LinAlgError

    def _summed(self, row_blocks: Array) -> Array:
        lower = np.tril_indices(len(row_blocks))
        return sums(self.part.row_places[lower], row_blocks[lower], len(self.part.prior_values))

    def solve(self, vectors: Array) -> Array:
        """H⁻¹ times vectors along the last axis."""
        return self._factor.solve(vectors)

    def coloured(self, noise: Array) -> Array:
        """A normal vector with the precision H, from a standard normal one."""
        return self._factor.coloured(noise)

    def variances(self, rows: csr_array) -> Array:
        """The diagonal of rows @ H⁻¹ @ rows', for sparse rows (N, m)."""
        return self._factor.variances(rows)

    def inverse_by_row(self) -> Array:
        """(Q, Q, n): the entries of H⁻¹ between each row's own effects."""
        return np.asarray(self._factor.covariances[self.part.row_places])

    def _sandwiched(self, change: Array) -> Array:
        """The same entries of H⁻¹AH⁻¹, which is how H⁻¹ falls as H moves along A: numerically."""
        try:
            moved = Factor(self.part.system, self._values + self._summed(_STEP * change))
        except np.linalg.LinAlgError:
            return np.full(change.size, np.nan)
        places = self.part.row_places.ravel()
        return np.asarray((self._factor.covariances[places] - moved.covariances[places]) / _STEP)

    def trace_products(self, changes: Array, is_exact: bool) -> Array:
        """tr(H⁻¹ Aⱼ H⁻¹ Aₖ) for every two of the matrices whose row blocks are (k, Q, Q, n)."""
        flat = changes.reshape(len(changes), -1)
        products = np.array([flat @ own for own in in_threads(self._sandwiched, list(changes))])
        return np.asarray((products + products.T) / 2)
