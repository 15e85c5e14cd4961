"""A checksum of a table's rows, to tell whether a Dask table is the same when it is read again.

It is the sum of a hash of each row. So it does not depend on the order of the rows, on the index or
on where the partitions are cut, all of which a shuffle may change from one reading to the next.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.errors import InputError

#: The last bits of a float are left out, since they depend on the order in which sums were taken.
_IGNORED_BITS = 20
_MODULUS = 2**64


class Fingerprint(NamedTuple):
    """The number of rows, and the sum of their hashes."""

    rows: int
    checksum: int


def _hashable(column: pd.Series) -> pd.Series:
    """A column in a form that is the same for 1 and 1.0, and that pandas can hash."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
        bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
        return pd.Series((bits + np.uint64(2 ** (_IGNORED_BITS - 1))) >> np.uint64(_IGNORED_BITS))
    return (column.astype(str) if column.dtype == object else column).reset_index(drop=True)


def fingerprint(frame: pd.DataFrame) -> Fingerprint:
    """The fingerprint of all of a table's columns."""
    columns = pd.DataFrame(dict(enumerate(_hashable(column) for _, column in frame.items())))
    hashes = pd.util.hash_pandas_object(columns, index=False).to_numpy()
    return Fingerprint(len(frame), int(hashes.sum(dtype=np.uint64)))


class FirstReading:
    """Remembers the rows that a table first gave, and refuses any later reading that differs."""

    def __init__(self) -> None:
        self._first: Fingerprint | None = None

    def require_same(self, partitions: Iterable[Fingerprint]) -> None:
        """Check one reading, given the fingerprint of each of its partitions."""
        rows, checksum = map(sum, zip(*partitions, strict=True))
        found = Fingerprint(rows, checksum % _MODULUS)
        first = self._first = self._first or found
        if found != first:
            how = "other values" if rows == first.rows else f"{rows:,} rows, not {first.rows:,},"
            raise InputError(
                f"The Dask table gave {how} when it was read again: its files have changed, or "
                "one of its steps is random. Make a new Model of data.persist(), which keeps one "
                "reading, or give the random step a seed."
            )
