"""Arrays of draws by rows that are computed when they are first read."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayescount.support.compilation import Array


class _ByDraw(BackendArray):
    def __init__(self, make: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> None:
        self.make = make
        self.shape = shape
        self.dtype = np.dtype(dtype)

    def _read(self, key: tuple[Any, ...]) -> Array:
        draws = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape[:2])[key[0]][
            ..., key[1]
        ]
        values = (
            self.make(draws.ravel()) if draws.size else np.zeros((0, self.shape[2]), self.dtype)
        )
        return np.asarray(values.reshape(*draws.shape, self.shape[2])[..., key[2]])

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


def by_draw(make: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> Any:
    """Data (chain, draw, row) for xarray. `make` takes draws, counted through all chains, to rows.

    A selection of draws computes those alone. The whole is kept once it has been read.
    """
    lazy: Any = indexing.LazilyIndexedArray(_ByDraw(make, shape, dtype))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
