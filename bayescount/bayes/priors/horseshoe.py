"""The regularised horseshoe (Piironen and Vehtari 2017), with a fixed slab.

    βⱼ ~ Normal(0, cⱼ·hⱼ/√(1 + hⱼ²)),    hⱼ = τλⱼ,    λⱼ ~ HalfCauchy(1),    τ ~ HalfCauchy(1/√n)

The global scale τ shrinks all slopes toward 0, and a large local scale λⱼ lets one of them escape,
as far as its slab Normal(0, cⱼ) allows. *Scales* are τ and then each λⱼ, along the last axis.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayescount.design.design import Design
from bayescount.design.parameters.blocks import Block
from bayescount.support.compilation import Array

#: The names of τ and λ among a posterior's variables, and of λ's dimension.
GLOBAL, LOCAL, SLOPE = "shrinkage_global", "shrinkage_local", "shrinkage_slope"
#: Steps of the trapezoid rule in ln h and ln τ. Its error falls exponentially as they shrink.
_LOCAL_STEP, _GLOBAL_STEP = 0.4, 0.2


def is_shrinkable(block: Block) -> bool:
    """Whether a block's slopes can be shrunk toward 0.

    Without an intercept they cannot, because the coefficients then hold the overall level.
    """
    return bool(block.terms and (block.terms.has_intercept or block.is_shared))


def shrunk_positions(design: Design) -> Array:
    """Where the slopes that are shrunk stand among the labels."""
    blocks = filter(is_shrinkable, design.parameters.blocks)
    return np.array(
        [j for b in blocks for j in range(b.span.stop - len(b.slopes), b.span.stop)], int
    )


def shares(global_scale: Any, local_scales: Any) -> Any:
    """Each slope's SD as a share of its slab's, for arrays or PyTensor variables."""
    return (1 + (global_scale * local_scales) ** -2) ** -0.5


def _log_half_cauchy(logs: Array) -> Array:
    """The density of the logarithm of a HalfCauchy(1) variable."""
    return np.asarray(1 / (np.pi * np.cosh(logs)))


class Horseshoe(NamedTuple):
    """The slopes' positions, their slabs' SDs, and the scale of τ's prior."""

    positions: Array
    slabs: Array
    global_scale: float

    def draw_scales(self, generator: np.random.Generator, size: int) -> Array:
        """Prior draws of τ and each λ, of shape (size, 1 + slopes)."""
        scales = np.abs(generator.standard_cauchy((size, 1 + len(self.positions))))
        scales[:, 0] *= self.global_scale
        return scales

    def log_ratio(self, coordinates: Array) -> Array:
        """ln of the slopes' joint density over that of their slabs, with the scales integrated out.

        Given h, that ratio is √(1 + 1/h²)·exp(-(β/c)²/2h²) for each slope.
        """
        log_h, log_tau = np.arange(-18, 14, _LOCAL_STEP), np.arange(-11, 11, _GLOBAL_STEP)
        given_tau = _LOCAL_STEP * _log_half_cauchy(
            log_h[:, None] - log_tau - np.log(self.global_scale)
        )
        h, total = np.exp(log_h), np.zeros((*coordinates.shape[:-1], len(log_tau)))
        for position, slab in zip(self.positions, self.slabs, strict=True):
            given_h = np.exp(-((coordinates[..., position, None] / slab / h) ** 2) / 2)
            total += np.log((given_h / shares(1.0, h)) @ given_tau)
        return np.asarray(logsumexp(total, axis=-1, b=_GLOBAL_STEP * _log_half_cauchy(log_tau)))
