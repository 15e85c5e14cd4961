"""The posterior precision H of a part's effects whose prior is a GMRF, as one sparse factor.

It has the same methods as `BlockPrecision`.
"""

import numpy as np
from scipy.sparse import csr_array

from bayescount.latent.sparse.system import Factor
from bayescount.numerics.laplace.indexed import sums
from bayescount.numerics.laplace.parts import SparsePart
from bayescount.support.compilation import Array
from bayescount.support.threads import in_threads

_STEP = 1e-6
#: A factor with fewer entries than this takes less time than handing it to a thread does.
_WORTH_A_THREAD = 10_000


class SparsePrecision:
    """H = Q + the sum of row blocks. Raises LinAlgError unless it is positive definite."""

    def __init__(
        self, part: SparsePart, prior_values: Array, prior_log_pivots: Array, row_blocks: Array
    ) -> None:
        self.part = part
        self._values = prior_values + self._summed(row_blocks)
        self._factor = Factor(part.system, self._values)
        #: ln det H - ln det Q, as a sum with a term for each effect.
        self.log_pivots = self._factor.log_pivots - prior_log_pivots
        # The anchors' terms say nothing of how flat the integrand is, so all effects share them.
        shared = self.log_pivots[part.system.anchors].sum() / part.size
        self.log_pivots[part.system.anchors] = 0
        self.log_pivots += shared
        if not np.isfinite(self.log_pivots).all():
            raise np.linalg.LinAlgError

    def _summed(self, row_blocks: Array) -> Array:
        """The values in the system of the sum of the rows' blocks (..., r, r, n)."""
        is_lower = np.tri(row_blocks.shape[-2], dtype=bool)
        places, size = self.part.row_places[is_lower], len(self.part.system.border)
        return sums(places, row_blocks[..., is_lower, :], size)

    def solve(self, vectors: Array) -> Array:
        """H⁻¹ times vectors along the last axis."""
        return self._factor.solve(vectors)

    def correlate_noise(self, noise: Array) -> Array:
        """A normal vector with the precision H, from a standard normal one."""
        return self._factor.correlate_noise(noise)

    def variances(self, rows: csr_array) -> Array:
        """The diagonal of rows @ H⁻¹ @ rows', for sparse rows (N, m)."""
        return self._factor.variances(rows)

    def inverse_by_row(self) -> Array:
        """The entries of H⁻¹ between each row's own effects, of shape (r, r, n)."""
        return np.asarray(self._factor.covariances[self.part.row_places])

    @property
    def trace_weights(self) -> Array:
        """The vector whose inner product with the values of any symmetric A is tr(H⁻¹A)."""
        return np.asarray(self._factor.covariances * self.part.system.multiplicities)

    def _moved_inverse(self, change: Array) -> Array:
        """The entries of (H + change)⁻¹, or NaN if that matrix is not positive definite."""
        try:
            return Factor(self.part.system, self._values + change).covariances
        except np.linalg.LinAlgError:
            return np.full(change.size, np.nan)

    def _sandwiched(self, change: Array, is_central: bool) -> Array:
        """The entries of H⁻¹AH⁻¹, by a finite difference: it is minus H⁻¹'s derivative along A."""
        ahead = self._moved_inverse(_STEP * change)
        if is_central:
            return np.asarray((self._moved_inverse(-_STEP * change) - ahead) / (2 * _STEP))
        return np.asarray((self._factor.covariances - ahead) / _STEP)

    def trace_products(
        self, changes: Array, is_exact: bool, of_prior: Array | float = 0.0
    ) -> Array:
        """tr(H⁻¹ Aⱼ H⁻¹ Aₖ) for every two of k matrices.

        Each is the sum of its row blocks in `changes` (k, r, r, n) and its values in `of_prior`.
        """
        values = self._summed(changes) + of_prior
        weighted = values * self.part.system.multiplicities
        # Where Q changes, the trace all but cancels against ln det Q's, so it needs more digits.
        is_central = [bool(own.any()) for own in np.broadcast_to(of_prior, values.shape)]
        apply = in_threads if len(self._values) >= _WORTH_A_THREAD else map
        each = apply(lambda j: self._sandwiched(values[j], is_central[j]), range(len(values)))
        products = np.array([weighted @ own for own in each])
        return np.asarray((products + products.T) / 2)
