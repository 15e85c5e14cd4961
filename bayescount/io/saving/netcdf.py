"""Groups of arrays in one netCDF file, sealed with a checksum."""

import hashlib
import io
import math
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayescount import limits
from bayescount.errors import InputError
from bayescount.support.files import replacing

# HDF5 checks little of what it reads, and ignores bytes past its end. So the file closes with this
# mark and the SHA-256 of all before it, which is checked before HDF5 sees anything.
_SEAL = b"bayescount-sha256:"
_SEAL_SIZE = len(_SEAL) + 64
#: zlib, at the level that `write` uses, packs nothing tighter than about 230 to 1.
_BEST_COMPRESSION = 300


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Samplers leave messages and settings in types that netCDF lacks. Keep them as text."""
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "O":
            text = np.where(np.equal(variable.values, np.array(None)), "", variable.values).astype(
                str
            )
            dataset[name] = (variable.dims, text)
    plain = (str, int, float)
    dataset.attrs = {k: v if type(v) in plain else str(v) for k, v in dataset.attrs.items()}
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


class _Foreign(Exception):
    """The file has a part that could make HDF5 read something else."""


def _unpacked_size(group: h5py.Group, depth: int = 0) -> int:
    """The bytes that a file's arrays declare. HDF5 can also point at other files: we never do."""
    total = 0
    for name in group:
        if depth > 1 or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise _Foreign
        member = group[name]
        if isinstance(member, h5py.Group):
            total += _unpacked_size(member, depth + 1)
        elif isinstance(member, h5py.Dataset):
            if member.is_virtual or member.external:
                raise _Foreign
            total += math.prod(member.shape) * member.dtype.itemsize
    return total


def _require_modest(content: bytes) -> None:
    """Refuse a file that would unpack to too much, before any array is read."""
    with h5py.File(io.BytesIO(content)) as file:
        size = _unpacked_size(file)
    # An array that is declared but never written takes no room at all in the file.
    largest = min(limits.SAVED_BYTES, 10**8 + _BEST_COMPRESSION * len(content))
    limits.require_within(size, largest, "Unpacked bytes", "No saved result is that large.")


def read(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """A file's attributes and groups, all in memory."""
    remedy = "No saved result is that large."
    try:
        source = Path(path).expanduser()
        if source.exists() and not source.is_file():
            raise OSError(0, "it is not a regular file")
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
    try:
        _require_modest(content)
        with xr.open_datatree(
            io.BytesIO(content), engine="h5netcdf", create_default_indexes=False, decode_times=False
        ) as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            return {str(key): value for key, value in tree.attrs.items()}, {
                name: g.assign_coords({c: g[c].values for c in g.dims if c in g.coords})
                for name, g in groups.items()
            }
    except InputError:
        raise
    except _Foreign:
        raise damaged(path, "it has links, or refers to other files") from None
    except Exception as error:  # HDF5, h5netcdf and xarray each have errors of their own
        raise damaged(path, "it is not a whole netCDF file") from error
