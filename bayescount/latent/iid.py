"""Independent random effects, as in a generalised linear mixed model (GLMM): w ~ N(0, I)."""

from functools import cached_property

import numpy as np
from scipy.sparse import eye_array

from bayescount.latent.gmrf import GMRF
from bayescount.latent.structure import Structure
from bayescount.support.compilation import Array

#: The name of a component whose elements are independent standard normals.
IID = "iid"


def white_noise(size: int) -> GMRF:
    """Independent standard normals, as a field."""
    return GMRF.fixed(IID, eye_array(size, format="csr"))


class Independent(Structure):
    """The structure of a term such as (1 | g). It has no parameter."""

    is_independent = True

    def __init__(self, size: int) -> None:
        self.size = size

    @cached_property
    def components(self) -> list[GMRF]:
        return [white_noise(self.size)]

    @property
    def blocks(self) -> Array:
        return np.arange(self.size)

    def subset(self, levels: Array) -> "Independent":
        return Independent(len(levels))

    def correlate_noise(self, values: Array, noise: Array, generator: np.random.Generator) -> Array:
        return noise
