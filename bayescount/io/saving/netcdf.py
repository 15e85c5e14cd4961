"""Groups of arrays in one netCDF file, sealed with a checksum."""

import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayescount import limits
from bayescount.errors import InputError
from bayescount.io.saving.attribute_codec import is_plain
from bayescount.io.saving.inspection import (
    LONGEST_LIST,
    Declared,
    inspect_arrays,
    netcdf_variables,
    read_attributes,
)
from bayescount.io.saving.schema import Malformed
from bayescount.support.files import replacing

# HDF5 checks little of what it reads, and ignores bytes past its end. So the file closes with this
# mark and the SHA-256 of all before it, which is checked before HDF5 sees anything.
_SEAL = b"bayescount-sha256:"
_SEAL_SIZE = len(_SEAL) + 64
#: zlib, at the level that `write` uses, packs nothing tighter than about 230 to 1.
_BEST_COMPRESSION = 300


def _storable_attribute(value: Any) -> Any:
    """An attribute in a type that netCDF can hold.

    A list of texts, such as ArviZ's sample_dims, stays a list for the file's other readers.
    """
    is_list = isinstance(value, list | tuple) and 1 < len(value) <= LONGEST_LIST
    if is_list and all(type(item) is str for item in value):
        return list(value)
    return value if is_plain(value) else str(value)


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset in which types that netCDF lacks, such as samplers' messages, are text."""
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "O":
            text = np.where(np.equal(variable.values, np.array(None)), "", variable.values).astype(
                str
            )
            dataset[name] = (variable.dims, text)
    dataset.attrs = {key: _storable_attribute(value) for key, value in dataset.attrs.items()}
    return dataset


def write(
    path: str | PathLike[str], attributes: dict[str, Any], groups: Mapping[str, xr.Dataset]
) -> None:
    """Write and seal a file, atomically."""
    stored = {name: _storable(dataset) for name, dataset in groups.items()}
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        f"/{group}": {
            name: packed
            for name, v in dataset.data_vars.items()
            if v.dtype.kind in "biuf" and v.size > 500
        }
        for group, dataset in stored.items()
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **stored})
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        with temporary.open("r+b") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
            stream.write(_SEAL + digest.encode())


def damaged(path: str | PathLike[str], cause: object) -> InputError:
    """The error for a file that cannot be read back."""
    return InputError(f"{fspath(path)!r} is damaged, or is not a saved bayescount result: {cause}.")


def _content(path: str | PathLike[str]) -> bytes:
    """A file's bytes, once they are known to match any seal."""
    try:
        source = Path(path).expanduser()
        if source.exists() and not source.is_file():
            raise OSError(0, "it is not a regular file")
        remedy = "No saved result is that large."
        limits.require_within(
            source.stat().st_size, limits.SAVED_BYTES, "Bytes in the file", remedy
        )
        content = source.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {fspath(path)!r}: {error.strerror}.") from error
    body, seal = memoryview(content)[:-_SEAL_SIZE], content[-_SEAL_SIZE:]
    # Another netCDF tool drops the seal when it rewrites the file, which is no damage.
    if seal.startswith(_SEAL) and seal != _SEAL + hashlib.sha256(body).hexdigest().encode():
        raise damaged(path, "its checksum does not match")
    return content


@contextmanager
def _as_malformed() -> Iterator[None]:
    try:
        yield
    except (InputError, Malformed):
        raise
    except Exception as error:  # HDF5, h5netcdf and xarray each have errors of their own
        raise Malformed("it is not a whole netCDF file") from error


class SavedFile:
    """A file that is read in steps, so that each part can be checked before the next is touched."""

    def __init__(self, path: str | PathLike[str], trusted: bool) -> None:
        self._content = _content(path)
        self._trusted = trusted

    def _room(self, allowance: int) -> int:
        """The bytes that the file may unpack to: an allowance, and what compression can explain."""
        untrusted = allowance + _BEST_COMPRESSION * len(self._content)
        return limits.SAVED_BYTES if self._trusted else min(limits.SAVED_BYTES, untrusted)

    def require_room(self, size: float, allowance: int, what: str) -> None:
        """Refuse a part that would unpack to too many bytes for a file of this size."""
        room = self._room(allowance)
        remedy = "The file is damaged, or asks for far more memory than it holds."
        if size <= limits.SAVED_BYTES:
            remedy += " If you know it to be sound, pass trusted=True."
        limits.require_within(size, room, what, remedy)

    @_as_malformed()
    def attributes(self) -> dict[str, Any]:
        """The attributes of the root."""
        with h5py.File(io.BytesIO(self._content)) as file:
            return read_attributes(file, self._room(limits.UNPACKED_BYTES))[0]

    @_as_malformed()
    def declared(self) -> dict[str, dict[str, Declared]]:
        """Each group's variables, unread. It refuses a file that would unpack to too much."""
        with h5py.File(io.BytesIO(self._content)) as file:
            arrays, size = inspect_arrays(file, self._content, self._room(limits.UNPACKED_BYTES))
        self.require_room(size, limits.UNPACKED_BYTES, "Unpacked bytes")
        return netcdf_variables(self._content, arrays)

    @_as_malformed()
    def groups(self) -> dict[str, xr.Dataset]:
        """All groups, in memory. Check what `declared` gives first."""
        with xr.open_datatree(
            io.BytesIO(self._content),
            engine="h5netcdf",
            create_default_indexes=False,
            decode_times=False,
        ) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return {
            name: group.assign_coords({c: group[c].values for c in group.dims if c in group.coords})
            for name, group in groups.items()
        }
